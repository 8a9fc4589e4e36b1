"""The time-variant transfer function of some paths."""

from typing import Any, NamedTuple

import numpy as np

from .._checks import Array
from ..channel.continuous import slot_model, slot_response
from ..channel.paths import PathArrays
from ..channel.propagation import as_integer_taps, interpolator_taps
from ..modulation.framing import Framing


def dirichlet(integer_part: Array, rest: Array, size: int) -> Array:
    """The mean over `n < size` of `exp(j2pi (integer_part + rest) n / size)`, with exact zeros."""
    angle = np.pi * ((integer_part + size // 2) % size - size // 2 + rest) / size
    below = np.where(angle == 0, 1, size * np.sin(angle))
    height = np.where(angle == 0, 1, np.sin(np.pi * rest) / below)
    return height * np.exp(1j * (np.pi * rest - angle))


def _phasors(turns: Array, dtype: type) -> Array:
    out: Array = np.empty(turns.shape, dtype)
    angles = (2 * np.pi * (turns - np.rint(turns))).astype(out.real.dtype)
    np.cos(angles, out=out.real)
    np.sin(angles, out=out.imag)
    return out


class Transfer(NamedTuple):
    """`H(f, t) = sum_i h_i exp(j2pi (nu_i (t - tau_i) - f tau_i))`, as a carrier meets it.

    Attributes:
        framing: Where the slots are.
        is_sampled: Whether fractional delays go through the interpolator.
        doppler_span: For ideal pulses; see `IdealChannel`.
    """

    framing: Framing
    is_sampled: bool
    doppler_span: int | None

    @property
    def lowest_subcarrier(self) -> int:
        """Ideal pulses count subcarriers from 0, and a waveform centres them on the carrier."""
        return 0 if self.framing.is_ideal else -(self.framing.M // 2)

    @property
    def subcarriers(self) -> Array:
        """Of a frame's rows."""
        M, lowest = self.framing.M, self.lowest_subcarrier
        return (np.arange(M) - lowest) % M + lowest

    def at(self, paths: PathArrays, subcarriers: Array, times: Array, dtype: type) -> Array:
        """`(frames, subcarriers, times)`, for flattened paths and times in samples."""
        gains, delays, dopplers = paths
        distinct, which = np.unique(delays, return_inverse=True)
        taps, weights = distinct[:, None], np.ones((distinct.size, 1))
        if self.is_sampled:
            taps, weights = interpolator_taps(distinct)
        ramps = _phasors(taps[..., None] * (-subcarriers / self.framing.M), dtype)
        by_frequency = (weights[..., None] * ramps).sum(axis=1).astype(dtype)
        by_time = self._rotations(dopplers, times, dtype)
        by_time *= (gains * _phasors(-dopplers * delays, dtype)).astype(dtype)[..., None]
        return by_frequency[which.reshape(delays.shape)].swapaxes(1, 2) @ by_time

    def _rotations(self, dopplers: Array, times: Array, dtype: type) -> Array:
        span, N, size = self.doppler_span, self.framing.N, self.framing.M * self.framing.N
        if span is None or 2 * span + 1 >= N:
            return _phasors(dopplers[..., None] * times, dtype)
        bins = np.round(dopplers * size, 9)[..., None]  # an integer bin stays one for `floor`
        kept, nearest = np.floor(bins) + np.arange(-span, span + 1), np.rint(bins)
        shares: Array = dirichlet(nearest - kept, bins - nearest, N)[..., None].astype(dtype)
        return (shares * _phasors(kept[..., None] * times / size, dtype)).sum(axis=-2)

    def cell_gains(self, paths: PathArrays, dtype: Any) -> Array:
        """The diagonal of a waveform's channel between cells, `(frames, n_rx, n_tx, M, N)`."""
        paths = as_integer_taps(paths) if self.is_sampled else paths
        means = _slot_means(self.framing, paths)
        return slot_response(slot_model(self.framing, paths), means, dtype)


def _slot_means(framing: Framing, paths: PathArrays) -> Array:
    """Each path's rotation, summed over the samples that it brings into their own slot, over M."""
    is_guarded = framing.prefix.is_per_slot or framing.N == 1
    before = framing.start if is_guarded else 0
    after = framing.length if is_guarded and framing.prefix.is_padding else 0
    late = np.ceil(paths.delays)
    first, end = (np.clip(late + edge, 0, framing.M + after) for edge in (-before, framing.M))
    count, turn = end - first, paths.dopplers - np.rint(paths.dopplers)
    size = count * np.sinc(turn * count) / (framing.M * np.sinc(turn))
    return size * np.exp(1j * np.pi * turn * (first + end - 1))
