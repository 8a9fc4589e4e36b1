"""The peak-to-average power ratio."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .._checks import Array
from .._method import checked_block
from .oversampling import oversampled
from .shaped import MAX_OVERSAMPLING, Shaped
from .waveforms import Waveform

POINTS_AT_ONCE = 2**20


def _ratios(waveform: Waveform, frames: Array, factor: int) -> Array:
    sizes = abs(oversampled(waveform, frames, factor, threads=1))
    largest = sizes.max(axis=1, keepdims=True)
    if not largest.all():
        raise ValueError("x must have some energy in each frame, got a frame of zeros")
    energy = np.sum((sizes / largest) ** 2, axis=1, dtype=float)  # scaled, so that none underflows
    length = waveform.duration * factor if isinstance(waveform, Shaped) else sizes.shape[1]
    return length / energy


def papr_db(waveform: Waveform, x: ArrayLike, oversampling: int = 4) -> Array:
    """Each frame's highest power over its mean power, prefixes and padding included, in decibels.

    The signal is that of `oversampled`. With shaped pulses the mean is the energy over the frame's
    nominal duration, so that the tails do not thin it out.

    Args:
        waveform: A built-in one, or your own.
        x: Frames `(..., M, N)`. The result has shape `(...)`.
        oversampling: Points a sample. With 1, the peaks between samples are missed.

    Examples:
        >>> float(of.papr_db(of.OFDM(of.Grid(100, 1)), np.ones((100, 1))).round(6))
        20.0
    """
    checked_block("waveform", waveform, Waveform)
    factor = check.integer("oversampling", oversampling, 1, MAX_OVERSAMPLING)
    frames = check.signal("x", x, waveform.grid.shape)
    flat = frames.reshape(-1, *waveform.grid.shape)
    ratios, step = np.empty(len(flat)), max(1, POINTS_AT_ONCE // (factor * waveform.grid.size))
    for first in range(0, len(flat), step):
        ratios[first : first + step] = _ratios(waveform, flat[first : first + step], factor)
    return 10 * np.log10(ratios).reshape(frames.shape[:-2])
