"""Additive white Gaussian noise, and SNR conversions."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .._checks import Array
from .._kernels import signals
from .._random import NOISE, Rng, Streams, as_streams
from ..runtime import resolve_threads


def awgn(
    signal: ArrayLike, noise_var: ArrayLike, *, rng: Rng = None, threads: int | None = None
) -> Array:
    """Add circular complex Gaussian noise. The result is complex even for a real signal.

    Args:
        signal: Any shape.
        noise_var: The variance per complex sample: one value, or one per frame, in the shape
            of the signal's leading axes. `10**(-snr_db/10)` gives Es/N0.
        rng: A seed, a `numpy.random.Generator` or None.
        threads: Defaults to all that the process may use. It does not affect the noise.

    Examples:
        >>> round(float(of.awgn(np.zeros(100_000), 0.5, rng=1).var()), 1)
        0.5
    """
    samples = check.signal("signal", signal)
    variance = check.reals("noise_var", noise_var, 0)
    check.check_finite("noise_var", variance, 1e28 if samples.itemsize == 8 else 1e198)
    is_list = variance.ndim == 2 and check.vector(variance).ndim == 1
    if is_list and samples.ndim != 2 and samples.shape[1:2] != variance.shape[1:]:
        variance = check.vector(variance)  # a row or column that cannot mean two leading axes
    axes = variance.ndim
    while axes and variance.shape[axes - 1] == 1 and variance.ndim == samples.ndim:
        axes -= 1  # (frames, 1, 1) is one per frame too
    batch = samples.shape[:axes]
    variance = variance.reshape(variance.shape[:axes])
    if axes > samples.ndim or any(variance.shape[i] not in (1, batch[i]) for i in range(axes)):
        raise ValueError(
            f"noise_var must be one value or match the leading axes of signal {samples.shape}, "
            f"got shape {variance.shape}"
        )
    rows = samples.reshape(math.prod(batch), math.prod(samples.shape[axes:]))
    out = np.empty_like(rows)
    streams, variances = as_streams(rng, NOISE), check.flatten(variance, batch, 0)
    signals.add_noise(streams, rows, variances, out, resolve_threads(threads))
    return out.reshape(samples.shape)


def add_noise_in_place(frames: Array, noise_var: float, streams: Streams) -> Array:
    """For a contiguous batch that the library made itself: a stream for each frame, no copy."""
    rows = frames.reshape(len(frames), -1)
    signals.add_noise(streams, rows, np.full(len(rows), noise_var), rows, 1)
    return frames


def ebn0_to_snr_db(
    ebn0_db: ArrayLike, bits_per_symbol: int, *, overhead: float = 1.0, code_rate: float = 1.0
) -> Array:
    """Turn Eb/N0 into Es/N0 per data symbol, both in decibels.

    Args:
        ebn0_db: Energy sent per information bit, over the noise density.
        bits_per_symbol: Of the constellation.
        overhead: All energy sent over the energy of the data symbols; see `Link.overhead`.
            Cyclic prefixes and pilots count; zeros cost none.
        code_rate: Information bits per coded bit.

    Examples:
        >>> round(float(of.ebn0_to_snr_db(7.0, 2, overhead=136 / 128)), 2)
        9.75
    """
    bits = check.integer("bits_per_symbol", bits_per_symbol, 1)
    rate = check.number("code_rate", code_rate, 0, 1, above=True)
    ratio = bits * rate / check.number("overhead", overhead, 0, above=True)
    return check.reals("ebn0_db", ebn0_db) + 10 * math.log10(ratio)
