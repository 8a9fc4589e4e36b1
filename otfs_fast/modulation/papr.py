"""The peak-to-average power ratio."""

import numpy as np
import scipy.fft
from numpy.typing import ArrayLike

from .. import _checks as check
from .._checks import Array
from .precoded import framing_of, has_slots
from .waveforms import Waveform

MAX_OVERSAMPLING = 64
POINTS_AT_ONCE = 2**20


def _power_between(periods: Array, factor: int) -> Array:
    """The power of each row's Fourier series at `factor` points a sample: `(..., n, factor)`."""
    n = periods.shape[-1]
    shifts = np.exp(2j * np.pi * np.arange(factor)[:, None] / factor * np.fft.fftfreq(n))
    spectra = scipy.fft.fft(periods)[..., None, :] * shifts.astype(periods.dtype)
    values = scipy.fft.ifft(spectra, overwrite_x=True)
    return (values.real**2 + values.imag**2).swapaxes(-1, -2)


def _ratios(waveform: Waveform, frames: Array, factor: int) -> Array:
    samples = check.signal("the waveform's samples", waveform.modulate(frames, threads=1))
    largest = abs(samples).max(axis=1, keepdims=True)
    if not largest.all():
        raise ValueError("x must have some energy in each frame, got a frame of zeros")
    samples = samples / largest  # so that no square underflows
    if has_slots(waveform):
        framing = framing_of(waveform)
        slots = samples[:, framing.slot_times(framing.M)].reshape(-1, framing.N, framing.M)
        power, sources = _power_between(slots, factor), framing.sources()
        # A prefix repeats samples, and padding adds time but no energy.
        repeats = np.bincount(sources[sources >= 0]).reshape(framing.N, framing.M)
        energy = (power.mean(axis=-1) * repeats).sum(axis=(1, 2))
    else:
        power = _power_between(samples[:, None], factor)
        energy = power.mean(axis=-1).sum(axis=(1, 2), dtype=float)
    return power.max(axis=(1, 2, 3)) * samples.shape[1] / energy


def papr_db(waveform: Waveform, x: ArrayLike, oversampling: int = 4) -> Array:
    """Each frame's highest power over its mean power, prefixes and padding included, in decibels.

    Between samples, a slot is the sum of its `M` subcarriers, as in the continuous delay model.
    A waveform without slots is interpolated over its whole frame.

    Args:
        waveform: A built-in one, or your own.
        x: Frames `(..., M, N)`. The result has shape `(...)`.
        oversampling: Points a sample. With 1, the peaks between samples are missed.

    Examples:
        >>> float(of.papr_db(of.OFDM(of.Grid(100, 1)), np.ones((100, 1))).round(6))
        20.0
    """
    if isinstance(waveform, type) or not isinstance(waveform, Waveform):
        raise TypeError(f"waveform must be a waveform object, got {check.shown(waveform)}")
    factor = check.integer("oversampling", oversampling, 1, MAX_OVERSAMPLING)
    frames = check.signal("x", x, waveform.grid.shape)
    flat = frames.reshape(-1, *waveform.grid.shape)
    ratios, step = np.empty(len(flat)), max(1, POINTS_AT_ONCE // (factor * waveform.grid.size))
    for first in range(0, len(flat), step):
        ratios[first : first + step] = _ratios(waveform, flat[first : first + step], factor)
    return 10 * np.log10(ratios).reshape(frames.shape[:-2])
