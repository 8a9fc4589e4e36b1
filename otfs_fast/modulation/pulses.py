"""Real, even pulses of unit energy. Time is in bins, and frequency in cycles a bin."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy

from .. import _checks as check
from .._checks import Array

PULSES = ("sinc", "rrc", "gaussian", "gaussian-sinc")
# A spectrum that never ends is taken as zero below this share of its peak.
NEGLIGIBLE = 1e-9
# Where a pulse or a window leaves less noise than this, it leaves no signal to whiten either.
LEAST_NOISE = 1e-5
TABLE_POINTS = 2**14
# Tails are tabulated this far, which is past those of the least roll-off.
LONGEST_TAIL = 2**14
# The share of the energy that defines the width of a spectrum that never ends.
OCCUPIED_SHARE = 0.99


@dataclass(frozen=True)
class Pulse:
    """`sinc(u)`; a root raised cosine; `exp(-alpha u^2)`; or `sinc(u) exp(-alpha u^2)`.

    Attributes:
        name: One of `PULSES`.
        parameter: The roll-off or `alpha`, which is positive; 0 for `sinc`.
        whitening: The spectrum is divided by this power of its square, folded. With 1/2 the pulse
            is orthogonal to its shifts; more undoes the colour that the plain pulse gives noise.
    """

    name: str
    parameter: float = 0.0
    whitening: float = 0.0

    @property
    def is_sinc(self) -> bool:
        return self.name == "sinc"

    @property
    def is_nyquist(self) -> bool:
        """Whether it is orthogonal to its shifts by whole bins. These spectra also end."""
        return self.name in ("sinc", "rrc")

    def extent(self, level: float) -> float:
        """The frequency beyond which the spectrum is below about this share of its peak."""
        if self.is_nyquist:
            return (1 + self.parameter) / 2
        spread = math.sqrt(self.parameter) / math.pi
        if self.name == "gaussian":
            return spread * math.sqrt(-math.log(level))
        peak = math.erf(0.5 / spread)
        return 0.5 + spread * float(scipy.special.erfcinv(2 * level * peak))

    @property
    def edge(self) -> float:
        return self.extent(NEGLIGIBLE)

    def _unscaled_spectrum(self, frequencies: Array) -> Array:
        size, parameter = abs(frequencies), self.parameter
        if self.is_sinc:
            return ((frequencies >= -0.5) & (frequencies < 0.5)).astype(float)
        if self.name == "rrc":
            return np.sin(np.pi / 2 * np.clip((self.edge - size) / parameter, 0, 1))
        scale = np.pi / math.sqrt(parameter)
        if self.name == "gaussian":
            return np.exp(-((scale * size) ** 2))
        return scipy.special.erfc(scale * (size - 0.5)) - scipy.special.erfc(scale * (size + 0.5))

    def spectrum(self, frequencies: Array) -> Array:
        """The Fourier transform."""
        spectrum = self._unscaled_spectrum(frequencies) * _scale(self)
        if not self.whitening:
            return spectrum
        plain, reach = Pulse(self.name, self.parameter), math.ceil(self.edge)
        within = frequencies - np.rint(frequencies)
        folded = sum(plain.spectrum(within + alias) ** 2 for alias in range(-reach, reach + 1))
        return spectrum / (folded + LEAST_NOISE) ** self.whitening

    def table(self) -> Array:
        """The spectrum at `TABLE_POINTS + 1` frequencies from 0 to the edge."""
        return _table(self)

    def band(self, share: float) -> float:
        """The width of the band that holds this share of the energy."""
        energy = np.cumsum(self.table() ** 2)
        return 2 * self.edge * int(np.searchsorted(energy, share * energy[-1])) / TABLE_POINTS

    @property
    def expansion(self) -> float:
        """The band that it takes over the grid's: all of it, or if it never ends 99% of it."""
        return 2 * self.edge if self.is_nyquist else max(self.band(OCCUPIED_SHARE), 1.0)

    def tails(self) -> Array:
        """Entry `j` is the pulse's energy further than `j` bins from its peak."""
        return _tails(self, None)

    def response_tails(self, shift: float) -> Array:
        """The same for its ambiguity function at this Doppler shift."""
        return _tails(self, shift)

    def ambiguity(self, lags: Array, shifts: Array) -> Array:
        """The integral of `w(u - lag / 2) w(u + lag / 2) exp(j2pi shift u)`, which is real."""
        lags, shifts = np.broadcast_arrays(abs(lags), abs(shifts))
        if self.is_sinc:
            band = np.maximum(1 - shifts, 0)
            return band * np.sinc(band * lags)
        # The midpoint rule on the spectra adds only the function's value one period away.
        period = 2 * int(np.count_nonzero(self.tails() > 1e-12)) + 256
        frequencies = (np.arange(math.ceil(self.edge * period)) + 0.5) / period
        pairs, places = np.unique((lags + 1j * shifts).ravel(), return_inverse=True)
        values, step = np.zeros(pairs.size), max(2**18 // frequencies.size, 1)
        for first in range(0, pairs.size, step):
            lag, shift = (part[first : first + step, None] for part in (pairs.real, pairs.imag))
            product = self.spectrum(frequencies - shift / 2) * self.spectrum(
                frequencies + shift / 2
            )
            terms = product * np.cos(2 * np.pi * frequencies * lag) * (lag < period / 2)
            values[first : first + step] = terms.sum(axis=1) * (2 / period)
        return values[places].reshape(lags.shape)


@lru_cache(maxsize=32)
def _scale(pulse: Pulse) -> float:
    if pulse.is_nyquist:
        return 1.0
    step = pulse.edge / TABLE_POINTS
    values = pulse._unscaled_spectrum((np.arange(TABLE_POINTS) + 0.5) * step)
    return float(2 * step * np.sum(values**2)) ** -0.5


@lru_cache(maxsize=32)
def _table(pulse: Pulse) -> Array:
    return check.frozen_copy(pulse.spectrum(np.linspace(0, pulse.edge, TABLE_POINTS + 1)))


@lru_cache(maxsize=64)
def _tails(pulse: Pulse, shift: float | None) -> Array:
    rate = math.floor(2 * pulse.edge) + 1
    frequencies = scipy.fft.rfftfreq(2 * LONGEST_TAIL * rate, 1 / rate)
    if shift is None:
        spectrum = pulse.spectrum(frequencies)
    else:
        spectrum = pulse.spectrum(frequencies - shift / 2) * pulse.spectrum(frequencies + shift / 2)
    powers = 2 * rate * scipy.fft.irfft(spectrum)[: LONGEST_TAIL * rate] ** 2
    return check.frozen_copy(np.cumsum(powers[::-1])[::-1][::rate])


def checked_pulse(name: str, parameter: float) -> Pulse:
    """The limits keep the tails within their table, and a window within a few periods."""
    if name == "sinc":
        return Pulse(name)
    if name != "rrc":
        return Pulse(name, check.number("alpha", parameter, 1e-4, 25))
    rolloff = check.number("rolloff", parameter, 0, 1)
    if 0 < rolloff < 0.001:
        raise ValueError(f"rolloff must be 0 or from 0.001 to 1, got {rolloff:g}")
    return Pulse(name, rolloff) if rolloff else Pulse("sinc")
