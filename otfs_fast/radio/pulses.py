"""Between a link's samples and a radio's, which are oversampled and band-limited.

A link's subcarriers reach the edge of its band, so no filter can interpolate its samples without
bending those at the edge. Frequencies are in cycles per link sample here.
"""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import scipy.fft

from .._checks import Array
from ..modulation.framing import Framing
from .burst import TAILS

ROLLOFF = 0.4
# The filter after slots of subcarriers falls from 1 to 0 between these. A steeper one rings for
# longer than a prefix has to spare.
SLOT_PASSBAND, SLOT_STOPBAND = 0.55, 0.8
# Link samples on each side of a frame that a pulse reads and writes.
MARGIN = 2 * TAILS


def phasors(turns: Array, dtype: np.dtype) -> Array:
    """`exp(j2pi turns)`. NumPy has SIMD for real sines only."""
    angles = (2 * np.pi * (turns - np.rint(turns))).astype(np.finfo(dtype).dtype)
    out = np.empty(angles.shape, dtype)
    out.real, out.imag = np.cos(angles), np.sin(angles)
    return out


def turned(samples: Array, frequencies: Array) -> Array:
    """`(frames, antennas, n)` times `exp(j2pi f t)`, with `f` in cycles per sample."""
    length = samples.shape[-1]
    step = math.isqrt(length) + 1
    coarse, fine = (
        phasors(np.outer(frequencies, times), samples.dtype)
        for times in (np.arange(0, length, step), np.arange(step))
    )
    turn = (coarse[:, :, None] * fine[:, None]).reshape(len(samples), 1, coarse.shape[1] * step)
    return samples * turn[..., :length]


def _quarter_cosine(frequencies: Array, passband: float, stopband: float) -> Array:
    return np.sin(np.pi / 2 * ((stopband - abs(frequencies)) / (stopband - passband)).clip(0, 1))


def root_raised_cosine(frequencies: Array) -> Array:
    return _quarter_cosine(frequencies, (1 - ROLLOFF) / 2, (1 + ROLLOFF) / 2)


def frequencies_of(size: int, oversampling: int) -> Array:
    """Of an FFT of the radio's samples."""
    return scipy.fft.fftfreq(size, 1 / oversampling)


def padded(samples: Array, before: int, after: int) -> Array:
    return np.pad(samples, [(0, 0)] * (samples.ndim - 1) + [(before, after)])


def interpolated(chips: Array, oversampling: int) -> Array:
    """Root-raised-cosine pulses of unit energy. Their tails wrap round the ends."""
    size = oversampling * chips.shape[-1]
    spectrum = np.tile(scipy.fft.fft(chips, norm="ortho"), oversampling)
    spectrum *= root_raised_cosine(frequencies_of(size, oversampling)).astype(chips.real.dtype)
    return scipy.fft.ifft(spectrum, norm="ortho", overwrite_x=True)


def _advanced_spectrum(received: Array, delays: Array, oversampling: int) -> tuple[Array, Array]:
    size = oversampling * scipy.fft.next_fast_len(received.shape[-1] // oversampling)
    spectrum = scipy.fft.fft(received, size, norm="ortho")
    frequencies = frequencies_of(size, oversampling)
    spectrum *= phasors(delays[:, None, None] * frequencies, spectrum.dtype)
    return spectrum, frequencies


class BurstPulse(Protocol):
    """Both directions keep the energy of the signal, and the variance of white noise."""

    @property
    def oversampling(self) -> int: ...

    def shape(self, samples: Array) -> Array:
        """The radio's samples for frames `(..., n)`, with `MARGIN` on each side."""

    def match(self, received: Array, delays: Array) -> Array:
        """The reverse, for `(frames, antennas, n)` that are late by under a sample each."""


@dataclass(frozen=True)
class SlotPulse:
    """With a cyclic prefix on each slot: the sum of its subcarriers, as an OFDM radio sends it.

    The receiver keeps only the link's subcarriers. Any delay within the prefix is then a phase
    ramp up to the band's edge, which is the continuous delay model.
    """

    framing: Framing
    oversampling: int

    def _bins(self) -> Array:
        return np.rint(scipy.fft.fftfreq(self.framing.M) * self.framing.M).astype(np.intp)

    def _with_prefixes(self, slots: Array, length: int) -> Array:
        extended = slots.take(np.arange(-length, slots.shape[-1]), axis=-1, mode="wrap")
        return extended.reshape(*slots.shape[:-2], extended.shape[-2] * extended.shape[-1])

    def shape(self, samples: Array) -> Array:
        framing, factor = self.framing, self.oversampling
        slots = samples.reshape(*samples.shape[:-1], framing.N, framing.period)
        wide = np.zeros((*slots.shape[:-1], factor * framing.M), samples.dtype)
        wide[..., self._bins()] = scipy.fft.fft(slots[..., framing.length :], norm="ortho")
        stream = self._with_prefixes(scipy.fft.ifft(wide, norm="ortho"), factor * framing.length)
        stream = padded(stream, factor * MARGIN, factor * MARGIN)
        size = scipy.fft.next_fast_len(stream.shape[-1])
        gains = _quarter_cosine(frequencies_of(size, factor), SLOT_PASSBAND, SLOT_STOPBAND) ** 2
        spectrum = scipy.fft.fft(stream, size) * gains.astype(samples.real.dtype)
        return scipy.fft.ifft(spectrum, overwrite_x=True)[..., : stream.shape[-1]]

    def match(self, received: Array, delays: Array) -> Array:
        framing, factor, bins = self.framing, self.oversampling, self._bins()
        slots = received[..., factor * MARGIN : -factor * MARGIN]
        slots = slots.reshape(*received.shape[:-1], framing.N, factor * framing.period)
        cells = scipy.fft.fft(slots[..., factor * framing.length :], norm="ortho").take(bins, -1)
        cells *= phasors(delays[:, None, None, None] * bins / framing.M, cells.dtype)
        return self._with_prefixes(scipy.fft.ifft(cells, norm="ortho"), framing.length)


@dataclass(frozen=True)
class NyquistPulse:
    """For any other stream: a root raised cosine at each end.

    A path on the receiver's sampling grid is one tap. A path off it is a few.
    """

    oversampling: int

    def shape(self, samples: Array) -> Array:
        length = samples.shape[-1] + 2 * MARGIN
        chips = padded(samples, MARGIN, MARGIN + scipy.fft.next_fast_len(length) - length)
        return interpolated(chips, self.oversampling)[..., : self.oversampling * length]

    def match(self, received: Array, delays: Array) -> Array:
        factor = self.oversampling
        spectrum, frequencies = _advanced_spectrum(received, delays, factor)
        spectrum *= root_raised_cosine(frequencies).astype(spectrum.real.dtype)
        folded = spectrum.reshape(*spectrum.shape[:-1], factor, spectrum.shape[-1] // factor)
        chips = scipy.fft.ifft(folded.sum(axis=-2), norm="ortho", overwrite_x=True)
        return chips[..., MARGIN : received.shape[-1] // factor - MARGIN]


@dataclass(frozen=True)
class OwnPulse:
    """For a waveform whose samples are oversampled and filtered already."""

    oversampling: int

    def shape(self, samples: Array) -> Array:
        return padded(samples, self.oversampling * MARGIN, self.oversampling * MARGIN)

    def match(self, received: Array, delays: Array) -> Array:
        spectrum, _ = _advanced_spectrum(received, delays, self.oversampling)
        samples, margin = scipy.fft.ifft(spectrum, norm="ortho"), self.oversampling * MARGIN
        return samples[..., margin : received.shape[-1] - margin]
