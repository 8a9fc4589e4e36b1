"""One equalizer tap per time-frequency cell."""

from dataclasses import dataclass, replace

import numpy as np
import scipy

from .. import _checks as check
from .._blocks import built_in
from .._checks import Array
from .._kernels import linear as kernels
from ..modulation.precoder import Precoder
from ..operators.cells import CellWeights, from_slots, to_slots
from ..operators.paths import energies
from ..operators.probing import probes
from .base import KernelDetector
from .general_step import general_step
from .problem import Problem
from .slot_steps import on_slots
from .solution import Solution
from .steps import Schedule, room_for


def _for_each_frame(problem: Problem, frame: Array) -> Array:
    shape = problem.operator.sent_shape
    return check.flatten(frame.reshape(shape), (len(problem.y),), len(shape))


def _without_known_cells(problem: Problem) -> Problem:
    if problem.layout is None or problem.known is None or not problem.known.any():
        return problem
    slots, precoder = on_slots(problem)
    framing, delays = slots.framing, slots.paths.delays
    is_data = problem.layout.is_data.reshape(-1, framing.N)
    # Pilots in slots of their own, as NR's are, meet no data while the prefix covers the delays.
    is_covered = framing.prefix.is_per_slot and 0 <= delays.min() <= delays.max() <= framing.length
    by_slot = precoder.is_spectral or precoder.is_identity
    if by_slot and slots.is_continuous and is_covered and (is_data == is_data[0]).all():
        return problem
    response = problem.operator.forward(_for_each_frame(problem, problem.known), problem.threads)
    return replace(problem, y=problem.y - response)


def _despread(subcarriers: Solution, M: int, N: int) -> Solution:
    """The MMSE estimates of each slot's samples, which have that slot's own gain and variance."""
    frames = len(subcarriers.estimates)
    estimates, precisions = (values.reshape(frames, -1, M, N) for values in subcarriers[:2])
    errors = 1 / (1 + precisions)
    gains = precisions * errors
    gain = np.maximum(gains.mean(axis=2, keepdims=True), 1e-20)
    samples = scipy.fft.ifft(estimates * (gains / gain), axis=2, norm="ortho", overwrite_x=True)
    each = np.repeat(gain / errors.mean(axis=2, keepdims=True), M, axis=2)
    return Solution(samples.reshape(frames, -1), each.reshape(frames, -1))


def equalize_cells(problem: Problem) -> Solution:
    """For an operator on slots, whose paths tell the kernel each cell's ICI."""
    (slots, precoder), (n_tx, M, N) = on_slots(problem), problem.operator.sent_shape
    streams = _without_known_cells(problem).in_streams(slots.framing)
    on_cells = Precoder(along_samples=True) if precoder.is_identity else precoder
    groups = problem.cells if on_cells.is_spectral else n_tx * (M if precoder.keeps_rows else 1)
    out = room_for(problem, groups)
    kernels.one_tap(streams, Schedule(), out, slots, on_cells)
    return _despread(out, M, N) if precoder.is_identity else Solution(*out[:2])


def _by_cell_gains(problem: Problem, precoder: Precoder) -> Solution:
    """LMMSE on the cells' gains alone. What a probe shows that they leave out counts as noise."""
    operator, threads, y = problem.operator, problem.threads, problem.y
    taps, M = CellWeights(precoder, operator.cell_gains()), operator.sent_shape[1]

    def folded(frames: Array) -> Array:
        """Any tail of zero padding is added to its slot's start."""
        if frames.shape[2] == M:
            return frames
        slots = to_slots(precoder, M, frames, threads)
        slots = np.pad(slots, [(0, 0)] * 3 + [(0, -slots.shape[3] % M)])
        return from_slots(precoder, slots.reshape(*slots.shape[:3], -1, M).sum(axis=3), threads)

    def left_out(frame: Array) -> Array:
        frames = _for_each_frame(problem, frame)
        return folded(operator.forward(frames, threads)) - taps.forward(frames, threads)

    probe, noise_var = probes(1, problem.cells, y.dtype), problem.noise_var * y.shape[2] / M
    noise, y = problem.noise if y.shape[2] == M else None, folded(y)
    if problem.layout is not None and problem.known is not None:
        probe, y = probe * problem.layout.is_data.ravel(), y - left_out(problem.known)
    noise_var = noise_var + energies(left_out(probe), len(y)) / y[0].size
    simpler = replace(problem, y=y, operator=taps, noise=noise, noise_var=noise_var, prior=None)
    return Solution(*general_step(simpler, Schedule())[:2])


@built_in("detector", "one-tap")
@dataclass(frozen=True)
class OneTap(KernelDetector):
    """OFDM's usual receiver: divide each subcarrier by its gain, averaged over the slot.

    Inter-carrier interference (ICI) counts as noise. On any other waveform it is the
    single-tap MMSE equalizer in the time-frequency domain. With several antennas, each cell's tap
    is a small MMSE matrix.
    """

    def _solve(self, problem: Problem) -> Solution:
        operator = problem.operator
        if operator.precoder is None:
            raise ValueError(
                "OneTap needs a channel with a gain for each time-frequency cell, as a built-in or "
                "Precoded waveform has; use LMMSE or EP for this channel"
            )
        if operator.slots is not None and problem.noise is None:
            return equalize_cells(problem)
        return _by_cell_gains(problem, operator.precoder)
