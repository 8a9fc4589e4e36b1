"""How shaped pulses turn OTFS's periodic stream into a signal: a window, then a filter."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import scipy

from .. import _checks as check
from .._checks import Array
from .pulses import Pulse

# The samples run on past the last pulse's peak until all pulses together leave out this much of
# one pulse's energy. A sinc never gets there, and stops at the limit, in delay bins.
LOST_ENERGY, LONGEST_RUN_OUT = 1e-4, 1024


class Window(NamedTuple):
    """Weights on samples `start` to `stop` of the stream, as `(M, slots)` from slot `first` on."""

    start: int
    stop: int
    first: int
    values: Array

    @property
    def weights(self) -> Array:
        skipped = self.start - self.first * len(self.values)
        return self.values.T.ravel()[skipped : skipped + self.stop - self.start]


def window_of(M: int, start: int, weights: Array) -> Window:
    first, stop = start // M, start + weights.size
    padded = np.pad(weights.astype(float), (start - first * M, -stop % M))
    return Window(start, stop, first, check.frozen_copy(padded.reshape(-1, M).T))


@dataclass(frozen=True, eq=False)
class Shaping:
    """Sample `n` of the stream is at the time `n + origin`, in delay bins.

    Attributes:
        pulse: In delay. None is a unit sample, for taps that already hold the pulses.
        sent: The transmitter's window.
        received: The receiver's, which lies within that.
        is_white: Whether white noise stays white.
    """

    M: int
    N: int
    pulse: Pulse | None
    sent: Window
    received: Window
    origin: int = 0
    is_white: bool = True

    @property
    def longest_lag(self) -> int:
        return self.received.stop - 1 - self.sent.start

    @cached_property
    def run_out(self) -> int:
        """The delay bins that the samples cover before the first pulse and after the last."""
        assert self.pulse is not None
        if self.pulse.is_sinc:
            return LONGEST_RUN_OUT
        lost = np.cumsum(self.pulse.tails()[::-1]) / 2
        return min(int(np.count_nonzero(lost > LOST_ENERGY)) + 1, LONGEST_RUN_OUT)

    @property
    def bins(self) -> int:
        """The length of the signal, in delay bins."""
        return self.sent.stop - self.sent.start + 2 * self.run_out

    def windowed(self, streams: Array, *, sending: bool) -> Array:
        """One period a row, repeated under the transmitter's window or the receiver's."""
        places, weights = _extension(self, sending, streams.real.dtype)
        return streams.take(places, axis=1) * weights

    def folded(self, values: Array, *, sending: bool) -> Array:
        """The adjoint of `windowed`."""
        window, period = self.sent if sending else self.received, self.M * self.N
        start, stop = window.start, window.stop
        windowed = values * _extension(self, sending, values.real.dtype)[1]
        streams = np.zeros((len(values), period), values.dtype)
        for first in range(start // period * period, stop, period):
            low, high = max(first, start), min(first + period, stop)
            streams[:, low - first : high - first] += windowed[:, low - start : high - start]
        return streams

    def send(self, streams: Array, factor: int, threads: int, *, sending: bool = True) -> Array:
        """One period a row, to samples at `factor` a bin; or else the adjoint of `receive`."""
        response = _filter(self, factor, streams.dtype)
        windowed = self.windowed(streams, sending=sending)
        first = 0 if sending else self.received.start - self.sent.start
        padded = np.zeros((len(streams), response.shape[1]), streams.dtype)
        padded[:, first : first + windowed.shape[1]] = windowed
        spectra = scipy.fft.fft(padded, overwrite_x=True, workers=threads)[:, None] * response
        spectra = spectra.reshape(len(streams), response.size)
        samples = scipy.fft.ifft(spectra, overwrite_x=True, workers=threads)
        return np.ascontiguousarray(samples[:, : self.bins * factor])

    def receive(self, samples: Array, factor: int, threads: int, *, sending: bool = False) -> Array:
        """The matched filter, a window, and the sum over the periods: the adjoint of `send`."""
        response = _filter(self, factor, samples.dtype)
        spectra = scipy.fft.fft(samples, response.size, workers=threads)
        spectra = spectra.reshape(len(samples), *response.shape)
        spectra *= response.conj() / factor
        filtered = scipy.fft.ifft(spectra.sum(axis=1), overwrite_x=True, workers=threads)
        window, first = self.sent if sending else self.received, self.sent.start
        return self.folded(filtered[:, window.start - first : window.stop - first], sending=sending)


@lru_cache(maxsize=16)
def _extension(shaping: Shaping, sending: bool, dtype: np.dtype) -> tuple[Array, Array]:
    """A window's places in one period, and its weights."""
    window = shaping.sent if sending else shaping.received
    places = np.arange(window.start, window.stop) % (shaping.M * shaping.N)
    return places, window.weights.astype(dtype)


@lru_cache(maxsize=16)
def _filter(shaping: Shaping, factor: int, dtype: np.dtype) -> Array:
    """The pulse's spectrum as `(factor, size)`, late by the run-out, for a cyclic convolution."""
    pulse, longest = shaping.pulse, shaping.bins - shaping.run_out
    assert pulse is not None
    reach = longest if pulse.is_sinc else int(np.count_nonzero(pulse.tails() > 1e-10))
    size = scipy.fft.next_fast_len(longest + max(reach, shaping.run_out), real=True)
    frequencies = scipy.fft.fftfreq(size * factor, 1 / factor)
    if pulse.is_sinc:
        spectrum = scipy.fft.fft(np.sinc(frequencies * size / factor)) / factor
    else:
        spectrum = pulse.spectrum(frequencies)
    delay = np.exp(-2j * np.pi * frequencies * shaping.run_out)
    return (spectrum * delay * math.sqrt(factor)).astype(dtype).reshape(factor, size)
