"""A BEM's products with any waveform. The BEM is paths on a lattice, so with Dopplers `f_j`

    A c = demodulate(sum_j exp(j2pi f_j t) sum_e g[e, j] s_e(t)),

where the `s_e` are a few filtered copies of what was sent, and `g` is linear in `c`.
"""

import math
from abc import ABC, abstractmethod

import numpy as np
import scipy

from ... import _checks as check
from ..._checks import Array
from ..._kernels import taps as kernels
from ...modulation.framing import Framing, from_stream, to_stream
from ...modulation.precoder import ZAK
from ...modulation.prefix import NO_PREFIX
from ...modulation.shaping import Shaping
from ...operators.adjoints import demodulate_adjoint
from ...operators.plans import EXACT, reaches
from ...operators.sample_maps import SampleMaps, phasors
from .bem import LEAST_SHARE, Basis

# The lattice's paths may together have this many taps, for an SVD of well under a second.
MOST_TAPS = 2**20
# The share of those taps' energy that the filters may leave out: far less than the BEM does.
LEFT_OUT = LEAST_SHARE / 100


class FilterBank(ABC):
    """Frames are `(frames, antennas, rows, N)`, and samples `(frames, antennas, n)`.

    Attributes:
        mixing: Each filter's gain for each delay function, `(Dopplers, filters, functions)`.
        rotations: Each Doppler shift's factor on each sample, by the bytes of a sample.
    """

    def __init__(self, maps: SampleMaps, basis: Basis, mixing: Array, rotations: Array) -> None:
        self.maps, self.basis, self.mixing = maps, basis, mixing
        self.rotations = {16: rotations, 8: rotations.astype(np.complex64)}

    @abstractmethod
    def filtered(self, x: Array, threads: int) -> Array:
        """`(frames, antennas, filters, n)`."""

    @abstractmethod
    def demodulate(self, samples: Array, threads: int) -> Array: ...

    @abstractmethod
    def demodulate_adjoint(self, y: Array, threads: int) -> Array: ...


class DelayBank(FilterBank):
    """The lattice's delays, on the waveform's own samples."""

    def __init__(self, maps: SampleMaps, basis: Basis, dopplers: Array) -> None:
        super().__init__(maps, basis, basis.delays.gains[None], maps.rotations(dopplers))

    def filtered(self, x: Array, threads: int) -> Array:
        return self.maps.delayed(x, self.basis.delays.points, threads)

    def demodulate(self, samples: Array, threads: int) -> Array:
        demodulate = self.maps.carrier.batched.demodulate
        return np.array(demodulate(samples, threads=threads), samples.dtype)

    def demodulate_adjoint(self, y: Array, threads: int) -> Array:
        return demodulate_adjoint(self.maps.carrier, y, threads)


class PulseBank(FilterBank):
    """Between shaped pulses, at one sample a bin and behind the matched filter.

    A path's taps are there the pulse's ambiguity function; see src/pulses/pulses.h. They change
    little with its Doppler shift, so a few principal components span those of the whole lattice.
    """

    def __init__(
        self, maps: SampleMaps, basis: Basis, dopplers: Array, shaping: Shaping, lags: range
    ) -> None:
        sent, received, delays = shaping.sent, shaping.received, basis.delays
        taps = _taps(shaping, delays.points, dopplers, lags)
        weights, values, filters = np.linalg.svd(taps.reshape(-1, len(lags)), full_matrices=False)
        rank = np.count_nonzero(np.cumsum(values[::-1] ** 2) > LEFT_OUT * np.sum(values**2))
        by_path = (weights[:, :rank] * values[:rank]).reshape(*taps.shape[:2], rank)
        count = received.stop - received.start
        rotations = phasors(dopplers, received.start + shaping.origin, 1, count)
        super().__init__(maps, basis, by_path.swapaxes(1, 2) @ delays.gains, rotations)

        size = scipy.fft.next_fast_len(max(sent.stop - sent.start + lags.stop, len(lags)))
        padded = np.zeros((rank, size), complex)
        padded[:, lags] = filters[:rank]
        spectra = scipy.fft.fft(padded)
        self.spectra = {16: spectra, 8: spectra.astype(np.complex64)}
        self.shaping, self.framing = shaping, Framing(shaping.M, shaping.N, NO_PREFIX, 0)

    def _windowed(self, frames: Array, threads: int, *, sending: bool) -> Array:
        grids = check.contiguous(frames.reshape(-1, *frames.shape[2:]), frames.dtype)
        streams = to_stream(self.framing, ZAK, grids, threads, sending=True)
        return self.shaping.windowed(streams, sending=sending).reshape(*frames.shape[:2], -1)

    def filtered(self, x: Array, threads: int) -> Array:
        spectra, sent, received = self.spectra[x.itemsize], self.shaping.sent, self.shaping.received
        windowed = self._windowed(x, threads, sending=True)
        products = scipy.fft.fft(windowed, spectra.shape[1], workers=threads)[:, :, None] * spectra
        signals = scipy.fft.ifft(products, overwrite_x=True, workers=threads)
        return signals[..., received.start - sent.start : received.stop - sent.start]

    def demodulate(self, samples: Array, threads: int) -> Array:
        streams = self.shaping.folded(samples.reshape(-1, samples.shape[2]), sending=False)
        y = from_stream(self.framing, ZAK, streams, threads, sending=False)
        return y.reshape(*samples.shape[:2], *y.shape[1:])

    def demodulate_adjoint(self, y: Array, threads: int) -> Array:
        return self._windowed(y, threads, sending=False)


def _taps(shaping: Shaping, delays: Array, dopplers: Array, lags: range) -> Array:
    """Of unit paths, `(dopplers, delays, lags)`."""
    pulse = shaping.pulse
    assert pulse is not None
    spectra, aliases = np.zeros((dopplers.size, delays.size, len(lags)), complex), pulse.edge + 0.5
    for alias in range(-int(aliases), int(aliases) + 1):
        frequencies = np.fft.fftfreq(len(lags)) + alias
        sizes = pulse.spectrum(frequencies) * pulse.spectrum(frequencies + dopplers[:, None])
        spectra += sizes[:, None] * np.exp(-2j * np.pi * np.outer(delays - lags.start, frequencies))
    return scipy.fft.ifft(spectra)


def bank_of(maps: SampleMaps, basis: Basis, shift: float) -> FilterBank:
    """The faster one that serves, for Dopplers that are all moved by `shift`."""
    shaping, delays = maps.carrier.shaping, basis.delays.points
    dopplers = basis.dopplers.points + shift
    if shaping and shaping.pulse and not shaping.pulse.is_sinc:
        reach = int(reaches(shaping.pulse, dopplers[None], np.array([EXACT[8]]))[0])
        lags = range(-reach, reach + math.ceil(delays.max()) + 1)
        if len(lags) * delays.size * dopplers.size <= MOST_TAPS:
            return PulseBank(maps, basis, dopplers, shaping, lags)
    return DelayBank(maps, basis, dopplers)


class Products:
    """`A` and its adjoint, for frames `x` or for one that all share.

    Coefficients are `(frames, n_rx, n_tx, delays, dopplers)`. `A` includes the noise's whitening,
    and a factor `scale`.
    """

    def __init__(self, bank: FilterBank, x: Array, scale: float, threads: int) -> None:
        self.bank, self.scale, self.threads = bank, scale, threads
        signals = check.contiguous(bank.filtered(x, threads), x.dtype)
        self.signals, self.n_tx = signals.reshape(len(x), -1, signals.shape[3]), x.shape[1]
        self.rotations = bank.rotations[x.itemsize]

    def received(self, c: Array) -> Array:
        """The frames as they come, without the whitening and the scale."""
        bank, dtype = self.bank, self.signals.dtype
        by_doppler = bank.basis.dopplers.gains @ c.swapaxes(3, 4)
        gains = check.contiguous((bank.mixing @ by_doppler[..., None]).swapaxes(3, 4), dtype)
        samples = np.empty((*c.shape[:2], self.signals.shape[2]), dtype)
        kernels.apply(self.signals, self.rotations, gains, samples, False, self.threads)
        return bank.demodulate(samples, self.threads)

    def forward(self, c: Array) -> Array:
        return self.bank.maps.whitened(self.received(self.scale * c), self.threads)

    def adjoint(self, y: Array) -> Array:
        bank, dtype, threads = self.bank, self.signals.dtype, self.threads
        samples = bank.demodulate_adjoint(bank.maps.whitened(y, threads, adjoint=True), threads)
        gains = np.empty(
            (*y.shape[:2], self.n_tx, bank.mixing.shape[1], len(self.rotations)), dtype
        )
        samples = check.contiguous(samples, dtype)
        kernels.apply(self.signals, self.rotations, gains, samples, True, threads)
        by_doppler = (gains.swapaxes(3, 4)[..., None, :] @ bank.mixing.conj())[..., 0, :]
        return self.scale * by_doppler.swapaxes(3, 4) @ bank.basis.dopplers.gains.conj()
