"""A signal's power spectrum, and what it leaks into the neighbouring channels."""

from __future__ import annotations

import numpy as np
import scipy
from numpy.typing import ArrayLike

from .. import _checks as check
from .._checks import Array


def _frames(samples: ArrayLike) -> Array:
    signal = check.signal("samples", samples, (None,))
    signal = signal.T if check.is_column(signal) else signal
    if not signal.any():
        raise ValueError("samples must have some energy, got none")
    return (signal / abs(signal).max()).reshape(-1, signal.shape[-1])


def _energies(samples: ArrayLike, least_size: int) -> Array:
    """The mean spectrum of frames that are each sent alone, from the lowest frequency up."""
    frames = _frames(samples)
    # With this many zeros, a frame's two ends do not meet, and each shows its own step.
    size = least_size * scipy.fft.next_fast_len(-(-2 * frames.shape[1] // least_size))
    energies, step = np.zeros(size), max(2**20 // size, 1)
    for first in range(0, len(frames), step):
        energies += np.sum(abs(scipy.fft.fft(frames[first : first + step], size)) ** 2, axis=0)
    return scipy.fft.fftshift(energies / energies.sum())


def power_spectrum(samples: ArrayLike, sample_rate: float, bins: int) -> tuple[Array, Array]:
    """Frequencies in hertz, and the share of the power in the bin around each."""
    rate, count = (
        check.number("sample_rate", sample_rate, 0, above=True),
        check.integer("bins", bins, 2, 2**20),
    )
    shares = _energies(samples, count).reshape(count, -1).sum(axis=1)
    return ((np.arange(count) + 0.5) / count - 0.5) * rate, shares


def aclr_db(
    samples: ArrayLike, sample_rate: float, bandwidth: float, spacing: float | None = None
) -> float:
    """The adjacent-channel leakage ratio: a channel's power over the worse neighbour's, in dB.

    Both are measured through an ideal filter. Each frame is taken as sent alone, so a step at its
    ends counts.

    Args:
        samples: Frames `(..., n)`, from `oversampled` and perhaps an `Amplifier`.
        sample_rate: Theirs, in hertz. It must hold both neighbours: `2 spacing + bandwidth`.
        bandwidth: Of the filter, in hertz.
        spacing: From one channel's centre to the next; by default the bandwidth.

    Examples:
        >>> wave = of.ZakOTFS(of.Grid(16, 8), "rrc", rolloff=0.2)
        >>> signal, band = of.oversampled(wave, np.eye(16, 8), 4), wave.grid.sample_rate
        >>> of.aclr_db(signal, 4 * band, band, spacing=1.2 * band) > 60
        True
    """
    rate = check.number("sample_rate", sample_rate, 0, above=True)
    band = check.number("bandwidth", bandwidth, 0, above=True)
    offset = band if spacing is None else check.number("spacing", spacing, band)
    if 2 * offset + band > rate * (1 + 1e-9):
        raise ValueError(
            f"sample_rate must be at least {2 * offset + band:g} Hz to hold both neighbouring "
            f"channels, got {rate:g}; oversample more"
        )
    shares = _energies(samples, 1024)
    centres = (np.arange(shares.size) / shares.size - 0.5) * rate

    def power(centre: float) -> float:
        inside = (band / 2 - abs(centres - centre)) * (shares.size / rate) + 0.5
        return max(float(shares @ inside.clip(0, 1)), 1e-300)

    return float(10 * np.log10(power(0) / max(power(offset), power(-offset))))
