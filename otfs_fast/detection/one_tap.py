"""One equalizer tap per time-frequency cell."""

from dataclasses import dataclass

import numpy as np

from .. import _checks as check
from .._blocks import built_in
from .._checks import Array
from ..channel.ideal import dirichlet
from ..channel.propagation import interpolator_taps, send
from ..modulation.transforms import isfft, sfft
from ..modulation.waveforms import OFDM, analyze, synthesize
from .base import KernelDetector
from .problem import Problem, WaveModel
from .result import Solution


def _cell_gains(model: WaveModel, dtype: np.dtype) -> tuple[Array, Array]:
    """Each subcarrier's gain averaged over each slot, and the power that leaks between them."""
    framing, (gains, delays, dopplers) = model.framing, model.paths
    cycles = dopplers * framing.M
    kept = dirichlet(np.rint(cycles), cycles - np.rint(cycles), framing.M)
    turns = dopplers[..., None] * (framing.slot_times(1) - delays[..., None])
    by_slot = (gains * kept)[..., None] * np.exp(2j * np.pi * turns)
    distinct, which = np.unique(delays, return_inverse=True)
    taps, weights = interpolator_taps(distinct)
    ramps = np.exp(-2j * np.pi / framing.M * taps[..., None] * np.arange(framing.M))
    by_subcarrier = np.einsum("dt,dtm->dm", weights, ramps)[which.reshape(delays.shape)]
    # Not matmul: BLAS would start threads of its own.
    cells = np.einsum("fpm,fpn->fmn", by_subcarrier.astype(dtype), by_slot.astype(dtype))
    return cells, (abs(gains) ** 2 * np.maximum(1 - abs(kept) ** 2, 0)).sum(axis=1)


def _without_known_cells(problem: Problem, model: WaveModel) -> Array:
    wave, threads = model.wave, problem.threads
    y = problem.y.reshape(-1, *wave.received_shape)
    if problem.layout is None:
        return y
    known = synthesize(wave, problem.layout.known.astype(y.dtype), threads, sending=True)
    heard = send(check.flatten(known, (len(y),), 1), model.paths, threads)
    return y - analyze(wave, heard, threads, sending=False)


def equalize_cells(problem: Problem, model: WaveModel) -> Solution:
    M, N = model.wave.grid.shape
    real, threads = problem.y.real.dtype, problem.threads
    gains, leakage = _cell_gains(model, problem.y.dtype)
    noise_var = (problem.noise_var + leakage).astype(real)[:, None, None]
    power = gains.real**2 + gains.imag**2
    y = _without_known_cells(problem, model)
    if isinstance(model.wave, OFDM):
        estimates = y * gains.conj() / np.maximum(power, 1e-20)
        return Solution(estimates.reshape(-1, M * N), (power / noise_var).reshape(-1, M * N))
    folded = y[:, :M].copy()
    for first in range(M, y.shape[1], M):  # adding a zero-padded slot's tail makes it cyclic
        folded[:, : y.shape[1] - first] += y[:, first : first + M]
    inverse = 1 / (power + noise_var)
    gain, error = ((share * inverse).mean(axis=(1, 2))[:, None] for share in (power, noise_var))
    estimates = sfft(isfft(folded, threads=threads) * gains.conj() * inverse, threads=threads)
    return Solution(estimates.reshape(-1, M * N) / np.maximum(gain, 1e-20), gain / error)


@built_in("detector", "one-tap")
@dataclass(frozen=True)
class OneTap(KernelDetector):
    """OFDM's usual receiver: divide each subcarrier by its gain, averaged over the slot.

    Interference between subcarriers counts as noise. On OTFS it is the single-tap MMSE equalizer
    in the time-frequency domain.
    """

    def _solve(self, problem: Problem) -> Solution:
        if not isinstance(problem.model, WaveModel):
            raise ValueError(
                "OneTap needs H to be a WaveformChannel of OFDM, or of OTFS without windows; "
                "use LMMSE or EP for this channel"
            )
        return equalize_cells(problem, problem.model)
