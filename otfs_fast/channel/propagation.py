"""The channel sample by sample."""

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .._checks import Array, Shape
from .._kernels import channel as kernels
from ..runtime import resolve_threads
from .paths import PathArrays, Paths, in_bins

HALF_TAPS = kernels.INTERPOLATOR_HALF_TAPS


def propagate(
    samples: ArrayLike, paths: Paths, sample_rate: float, *, threads: int | None = None
) -> Array:
    """Send samples through a channel, without noise. The output is as long as the input.

    `y(t) = sum_i h_i x(t - tau_i) exp(j2pi nu_i (t - tau_i))`, with `t = 0` at the first sample.

    A whole-sample delay is exact. Any other uses a 32-tap windowed sinc, centred so that it adds
    no delay: its error is below -60 dB up to 0.43 of the sample rate on each side, and its tails
    reach 15 samples before and 16 after `floor(delay)`.

    Args:
        samples: Shape `(..., n_samples)`. Batch axes broadcast with the paths'.
        paths: One channel, or one per row.
        sample_rate: In hertz.
        threads: Defaults to all that the process may use.

    Examples:
        >>> of.propagate([1, 2, 3, 4], of.Paths(0.5, 2e-6, 0), 1e6).real.tolist()
        [0.0, 0.0, 0.5, 1.0]
    """
    streams = check.signal("samples", samples, (None,))
    check.instance("paths", paths, Paths)
    rate = check.number("sample_rate", sample_rate, 1e-9)
    batch = check.common_shape(
        **{"samples' batch": streams.shape[:-1], "the paths' batch": paths.batch_shape}
    )
    flat = check.flatten(streams, batch, 1)
    out = send(flat, in_samples(paths, rate, batch), resolve_threads(threads))
    return out.reshape(*batch, flat.shape[1])


def in_samples(paths: Paths, sample_rate: float, batch: Shape) -> PathArrays:
    """Flattened paths with delays in samples and Dopplers in cycles per sample."""
    delays = in_bins("delays", paths.delays, sample_rate)
    check.check_finite("dopplers", paths.dopplers, 1e3 * sample_rate)
    return PathArrays(paths.gains, delays, paths.dopplers / sample_rate).flattened(batch)


def send(streams: Array, paths: PathArrays, threads: int) -> Array:
    out = np.empty_like(streams)
    kernels.propagate(streams, paths, out, threads)
    return out


def interpolator_taps(delays: Array) -> tuple[Array, Array]:
    """The whole delays and the weights, along a new last axis, that stand for each delay."""
    whole = np.floor(delays)[..., None]
    if not (delays % 1).any():
        return whole, np.ones_like(whole)
    weights = np.empty((*delays.shape, 2 * HALF_TAPS))
    kernels.interpolator(np.ascontiguousarray(delays), weights)
    return whole + np.arange(1 - HALF_TAPS, HALF_TAPS + 1), weights


def reversed_paths(paths: PathArrays) -> PathArrays:
    """Paths whose channel is the adjoint of these paths' channel."""
    taps, weights = interpolator_taps(paths.delays)
    gains, delays, dopplers = (array[..., None] for array in paths)
    gains = gains.conj() * weights * np.exp(2j * np.pi * dopplers * delays)
    shape = len(taps), taps.shape[1] * taps.shape[2]
    arrays = (gains, -taps, -dopplers + np.zeros_like(taps))
    return PathArrays(*(array.reshape(shape) for array in arrays))
