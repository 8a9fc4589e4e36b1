"""The error of the sample clock, from a postamble, and samples taken on the right clock."""

import math

import numpy as np
import scipy.fft

from .._checks import Array
from ..channel.paths import unchecked_paths
from ..channel.propagation import HALF_TAPS, propagate
from .burst import CLOCK_ERROR, Burst
from .pulses import frequencies_of, padded
from .timing import Timing

# The search covers this many times `CLOCK_ERROR`, in these steps of a link sample.
REACH, STEP = 5, 0.125
# Samples that are retimed by one delay. At `CLOCK_ERROR`, that is right to 0.003 samples.
BLOCK = 256


def windows(stream: Array, starts: Array, length: int) -> Array:
    """Copies `(starts, antennas, length)` of `(antennas, n)`, with zeros beyond its ends."""
    out = np.zeros((len(starts), len(stream), length), stream.dtype)
    for window, start in zip(out, starts.tolist(), strict=True):
        part = stream[:, max(start, 0) : max(start + length, 0)]
        window[:, max(-start, 0) :][:, : part.shape[1]] = part
    return out


class ClockFit:
    """Finds how much later the postamble comes than the preamble's channel says it should.

    The lag's Cramer-Rao bound, with the residual as its noise, shrinks it towards 0. A channel that
    has changed meanwhile therefore moves it little.

    Args:
        burst: The layout.
        bins: Those of `Timing.fitted`.
    """

    def __init__(self, burst: Burst, bins: Array) -> None:
        before, after = (
            np.tile(scipy.fft.fft(padded(chips, burst.guard, burst.guard)), burst.oversampling)
            for chips in (burst.preamble, burst.postamble)
        )
        self.burst, self.bins, self.ratio = burst, bins, after[bins] / before[bins]
        self.size = before.size
        self.frequencies = frequencies_of(before.size, burst.oversampling)[bins]
        steps = math.ceil(REACH * CLOCK_ERROR * burst.postamble_start / STEP) + 1
        self.lags = STEP * np.arange(-steps, steps + 1)
        self.ramps = np.exp(2j * np.pi * np.outer(self.frequencies, self.lags))

    def __call__(self, stream: Array, starts: Array, timing: Timing) -> Array:
        """The share by which the receiver's clock is fast, for postambles with their guards.

        Frames are taken one at a time, so that their rounding does not depend on each other.
        """
        centred = windows(stream, starts, self.size) - timing.dc[..., None]
        cycles = -timing.frequencies / self.burst.oversampling
        frames = zip(centred, cycles, timing.fitted, timing.noise_var, strict=True)
        return np.array([self._error(*frame) for frame in frames])

    def _error(self, segment: Array, cycles: float, fitted: Array, noise_var: float) -> float:
        turned = segment * np.exp(2j * np.pi * cycles * np.arange(self.size))
        received = scipy.fft.fft(turned, norm="ortho").take(self.bins, -1)
        expected = fitted * self.ratio
        match = abs(np.sum(received * expected.conj(), axis=0) @ self.ramps)
        best = 1 + int(match[1:-1].argmax())
        before, middle, after = match[best - 1 : best + 2].tolist()
        curvature = 2 * middle - before - after
        between = min(max((after - before) / (2 * curvature), -0.5), 0.5) if curvature > 0 else 0
        power = np.sum(abs(expected) ** 2, axis=0) + 1e-300
        explained = (middle + between * (after - before) / 4) ** 2 / power.sum()
        residual = (np.vdot(received, received).real - explained) / received.size
        centre = power @ self.frequencies / power.sum()
        spread = power @ (self.frequencies - centre) ** 2
        # The preamble has as much noise as the postamble.
        variance = max(residual, noise_var) / (4 * np.pi**2 * spread)
        distance = self.burst.postamble_start
        trust = 1 / (1 + variance / (CLOCK_ERROR * distance) ** 2)
        return trust * (self.lags[best] + STEP * between) / distance


def retimed(stream: Array, start: int, length: int, error: float) -> Array:
    """`(antennas, length)` samples of the stream, at the times `start + n (1 + error)`."""
    firsts = np.arange(0, length, BLOCK)
    drifts = error * (firsts + (BLOCK - 1) / 2)
    integers = np.ceil(drifts)
    blocks = windows(
        stream, start + firsts + integers.astype(np.intp) - HALF_TAPS, BLOCK + 2 * HALF_TAPS
    )
    delays = (integers - drifts)[:, None, None]
    paths = unchecked_paths(np.ones(delays.shape, complex), delays, np.zeros(delays.shape))
    late = propagate(blocks, paths, 1.0, threads=1)[..., HALF_TAPS:-HALF_TAPS]
    return late.swapaxes(0, 1).reshape(len(stream), -1)[:, :length]
