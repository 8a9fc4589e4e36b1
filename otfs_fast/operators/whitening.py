"""The noise that a matched receiver colours, and the filter that whitens it.

The covariance `G` is a window, a filter and that window again, summed over the periods. A window
barely changes within the filter's reach, so `G` is close to `D^1/2 C D^1/2`, with `D` the folded
square of the window and `C` the cyclic filter. The error falls as `1 / (M N)^2`.
"""

import math
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from .._checks import Array
from ..channel.paths import PathArrays
from ..modulation.precoder import ZAK
from ..modulation.pulses import LEAST_NOISE
from ..modulation.shaping import Shaping, window_of
from .operator import Covariance, Node, Operator
from .plans import EXACT, plan_at_rest, plan_of, product

# Up to this many cells, `G^-1/2` itself is stored.
STORED_CELLS = 512


def _folded_square(matched: Shaping) -> Array:
    """The diagonal of `D`."""
    window, period = matched.received, matched.M * matched.N
    return np.bincount(np.arange(window.start, window.stop) % period, window.weights**2, period)


@lru_cache(maxsize=8)
def inverse_shaping(matched: Shaping, *, is_root: bool) -> Shaping:
    """One whose channel at rest is `D^-1/2 C^-1 D^-1/2`, or as a root `C^-1/2 D^-1/2`."""
    M, N, period = matched.M, matched.N, matched.M * matched.N
    assert matched.pulse is not None
    weights = (_folded_square(matched) + LEAST_NOISE) ** -0.5
    pulse = replace(matched.pulse, whitening=0.75 if is_root else 1.0)
    # The filter's tails must find the stream on both sides, even of a small frame.
    periods = -(-int(np.count_nonzero(pulse.response_tails(0.0) > EXACT[16])) // period)
    sent = window_of(M, -periods * period, np.tile(weights, 2 * periods + 1))
    return Shaping(M, N, pulse, sent, window_of(M, 0, np.ones(period) if is_root else weights))


def _at_rest(shaping: Shaping, frames: Array, threads: int, adjoint: bool = False) -> Array:
    plan, flat = (
        plan_at_rest(shaping, EXACT[frames.itemsize]),
        frames.reshape(-1, 1, shaping.M, shaping.N),
    )
    return product(plan, flat, threads, adjoint).reshape(frames.shape)


@lru_cache(maxsize=4)
def _rows(matched: Shaping) -> Array:
    values, vectors = np.linalg.eigh(
        _at_rest(matched, np.eye(matched.M * matched.N, dtype=complex), 1)
    )
    return vectors * np.maximum(values, LEAST_NOISE**2) ** -0.5 @ vectors.conj().T


def whitened(matched: Shaping, frames: Array, threads: int, *, adjoint: bool = False) -> Array:
    """A root of `G^-1` times each `M N` consecutive values."""
    if matched.is_white:
        return frames
    if (cells := matched.M * matched.N) > STORED_CELLS:
        return _at_rest(inverse_shaping(matched, is_root=True), frames, threads, adjoint)
    # A product for each frame, so that its rounding does not depend on the batch.
    return (
        (frames.reshape(-1, 1, cells) @ _rows(matched)).astype(frames.dtype).reshape(frames.shape)
    )


@lru_cache(maxsize=8)
def _extreme_gains(matched: Shaping) -> tuple[float, float]:
    """Those of `D`, times those of `C`."""
    in_time, pulse = _folded_square(matched), matched.pulse
    assert pulse is not None
    aliases = np.arange(-math.ceil(pulse.edge), math.ceil(pulse.edge) + 1)[:, None]
    in_frequency = np.sum(pulse.spectrum(np.fft.fftfreq(matched.M) + aliases) ** 2, axis=0)
    return in_time.min() * in_frequency.min(), in_time.max() * in_frequency.max()


class Whitener(Operator):
    def __init__(self, matched: Shaping, antennas: int) -> None:
        super().__init__((antennas, matched.M, matched.N), (antennas, matched.M, matched.N))
        self.matched = matched

    def forward(self, x: Array, threads: int) -> Array:
        return whitened(self.matched, x, threads)

    def adjoint(self, y: Array, threads: int) -> Array:
        return whitened(self.matched, y, threads, adjoint=True)


class WhiteningFilter(Operator):
    """`C^-1/2 D^-1/2` at each antenna, which the kernels can apply."""

    def __init__(self, matched: Shaping, antennas: int) -> None:
        shape = antennas, matched.M, matched.N
        super().__init__(shape, shape, precoder=ZAK)
        self.shaping = inverse_shaping(matched, is_root=True)

    def forward(self, x: Array, threads: int) -> Array:
        return _at_rest(self.shaping, x, threads)

    def adjoint(self, y: Array, threads: int) -> Array:
        return _at_rest(self.shaping, y, threads, adjoint=True)

    def compiled(self, errors: Array, dtype: Any) -> Node:
        gains = np.eye(self.sent_shape[0], dtype=complex)[None, ..., None]
        paths = PathArrays(gains, np.zeros((1, 1)), np.zeros((1, 1)))
        plan = plan_of(self.shaping, paths, EXACT[np.dtype(dtype).itemsize])
        return Node("shaped", self.sent_shape, self.sent_shape, 1, plan)


class MatchedNoise(Covariance):
    """At each antenna, it is the channel of one unit path at rest."""

    def __init__(self, matched: Shaping, antennas: int) -> None:
        shape = antennas, matched.M, matched.N
        super().__init__(shape, shape, precoder=ZAK)
        self.matched, self.antennas = matched, antennas

    def forward(self, x: Array, threads: int) -> Array:
        return _at_rest(self.matched, x, threads)

    def whitener(self) -> Whitener:
        return Whitener(self.matched, self.antennas)

    def whitening_filter(self) -> WhiteningFilter:
        return WhiteningFilter(self.matched, self.antennas)

    def extreme_gains(self) -> tuple[float, float]:
        return _extreme_gains(self.matched)

    def inverse(self) -> "MatchedNoise":
        return MatchedNoise(inverse_shaping(self.matched, is_root=False), self.antennas)

    def compiled(self, errors: Array, dtype: Any) -> Node:
        """For one antenna; the kernels repeat it."""
        error, shape = (
            max(errors.item(), EXACT[np.dtype(dtype).itemsize]),
            (1, *self.sent_shape[1:]),
        )
        return Node("shaped", shape, shape, 1, plan_at_rest(self.matched, error))
