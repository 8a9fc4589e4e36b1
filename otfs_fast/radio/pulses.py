"""Between a link's samples and a radio's, which are oversampled and band-limited.

A link's subcarriers reach the edge of its band, so no filter can interpolate its samples without
bending those at the edge. Frequencies are in cycles per link sample here.
"""

import math
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from typing import NamedTuple, Protocol

import numpy as np
import scipy

from .._checks import Array
from ..modulation.framing import Framing
from .burst import TAILS

ROLLOFF = 0.4
# The filter after slots of subcarriers falls from 1 to 0 between these. A steeper one rings for
# longer than a prefix has to spare.
SLOT_PASSBAND, SLOT_STOPBAND = 0.55, 0.8
# Link samples on each side of a frame that a pulse reads and writes.
MARGIN = 2 * TAILS
# The radio's samples on each side of a receive filter's middle. What it leaves out of a root
# raised cosine is under -50 dB.
FILTER_REACH = 32
# The filters are tabulated for these fractions of a radio's sample. The rest is a delay like any.
FRACTIONS = np.linspace(-0.5, 0.5, 257)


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
    """With zeros at both ends of the last axis. `np.pad` takes several times as long."""
    out = np.zeros((*samples.shape[:-1], before + samples.shape[-1] + after), samples.dtype)
    out[..., before : before + samples.shape[-1]] = samples
    return out


@lru_cache(maxsize=8)
def _slot_filter(size: int, oversampling: int, dtype: np.dtype) -> Array:
    frequencies = frequencies_of(size, oversampling)
    return (_quarter_cosine(frequencies, SLOT_PASSBAND, SLOT_STOPBAND) ** 2).astype(dtype)


def interpolated(chips: Array, oversampling: int) -> Array:
    """Root-raised-cosine pulses of unit energy. Their tails wrap round the ends."""
    size = oversampling * chips.shape[-1]
    spectrum = np.tile(scipy.fft.fft(chips, norm="ortho"), oversampling)
    spectrum *= root_raised_cosine(frequencies_of(size, oversampling)).astype(chips.real.dtype)
    return scipy.fft.ifft(spectrum, norm="ortho", overwrite_x=True)


def matched_taps(delays: Array, oversampling: int, reach: int) -> Array:
    """The root raised cosine, `reach` of the radio's samples to each side, late by each delay."""
    frequencies = frequencies_of(8 * reach, oversampling)
    spectra = root_raised_cosine(frequencies) * np.exp(-2j * np.pi * np.outer(delays, frequencies))
    pulses = math.sqrt(oversampling) * scipy.fft.ifft(spectra).real
    return np.ascontiguousarray(pulses[:, np.arange(-reach, reach + 1)], np.float32)


@cache
def sincs() -> Array:
    """An interpolator for each of `FRACTIONS`: a sinc in Hann's window."""
    times = np.arange(-FILTER_REACH, FILTER_REACH + 1) - FRACTIONS[:, None]
    window = np.cos(np.pi / 2 * times / (FILTER_REACH + 1)) ** 2
    return (np.sinc(times) * window).astype(np.float32)


def _nearest(table: Array, fractions: Array) -> Array:
    """The rows for these fractions of a radio's sample, from a table for `FRACTIONS`."""
    return table[np.rint((fractions + 0.5) * (FRACTIONS.size - 1)).astype(np.intp)]


class Match(NamedTuple):
    """How the kernel makes a link's samples of a radio's; see `CutJob` in its radio.h."""

    M: int = 0
    N: int = 0
    prefix: int = 0
    delays: Array | None = None
    taps: Array | None = None
    stride: int = 1


class BurstPulse(Protocol):
    """Both directions keep the energy of the signal, and the variance of white noise."""

    @property
    def oversampling(self) -> int: ...

    def shape(self, samples: Array) -> Array:
        """The radio's samples for frames `(..., n)`, with `MARGIN` on each side."""

    def match(self, fractions: Array) -> Match:
        """The reverse, for frames that are late by up to half a radio's sample each."""


@dataclass(frozen=True)
class SlotPulse:
    """With a cyclic prefix on each slot: the sum of its subcarriers, as an OFDM radio sends it.

    The receiver keeps only the link's subcarriers. Any delay within the prefix is then a phase
    ramp up to the band's edge, which is the continuous delay model.
    """

    framing: Framing
    oversampling: int

    def shape(self, samples: Array) -> Array:
        framing, factor, batch = self.framing, self.oversampling, samples.shape[:-1]
        M, negative, prefix = framing.M, framing.M // 2, factor * framing.length
        slots = samples.reshape(*batch, framing.N, framing.period)
        cells = scipy.fft.fft(slots[..., framing.length :], norm="ortho")
        wide = np.zeros((*batch, framing.N, factor * M), samples.dtype)
        wide[..., : M - negative] = cells[..., : M - negative]
        wide[..., factor * M - negative :] = cells[..., M - negative :]
        wide = scipy.fft.ifft(wide, norm="ortho", overwrite_x=True)
        length = factor * (framing.n_samples + 2 * MARGIN)
        gains = _slot_filter(scipy.fft.next_fast_len(length), factor, samples.dtype)
        stream = np.zeros((*batch, gains.size), samples.dtype)
        own = stream[..., factor * MARGIN : length - factor * MARGIN]
        own = own.reshape(*batch, framing.N, factor * framing.period)
        own[..., prefix:] = wide
        own[..., :prefix] = wide.take(np.arange(-prefix, 0), axis=-1, mode="wrap")
        spectrum = scipy.fft.fft(stream, overwrite_x=True)
        spectrum *= gains
        return scipy.fft.ifft(spectrum, overwrite_x=True)[..., :length]

    def match(self, fractions: Array) -> Match:
        framing = self.framing
        return Match(framing.M, framing.N, framing.length, fractions / self.oversampling)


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

    @cached_property
    def _taps(self) -> Array:
        return matched_taps(FRACTIONS / self.oversampling, self.oversampling, FILTER_REACH)

    def match(self, fractions: Array) -> Match:
        return Match(taps=_nearest(self._taps, fractions), stride=self.oversampling)


@dataclass(frozen=True)
class OwnPulse:
    """For a waveform whose samples are oversampled and filtered already."""

    oversampling: int

    def shape(self, samples: Array) -> Array:
        return padded(samples, self.oversampling * MARGIN, self.oversampling * MARGIN)

    def match(self, fractions: Array) -> Match:
        return Match(taps=_nearest(sincs(), fractions))
