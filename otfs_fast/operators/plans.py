"""How the kernels are to apply a channel between shaped pulses; see src/pulses/pulses.h."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .. import _checks as check
from .._checks import Array
from .._kernels import pulses as kernels
from ..channel.paths import PathArrays
from ..modulation.pulses import Pulse
from ..modulation.shaping import Shaping

# The share of a path's energy that a product may get wrong, by the bytes of a sample.
EXACT = {8: 1e-10, 16: 1e-13}
# A slot's FFT may be this much longer than the slot, before one FFT of the whole stream is cheaper.
MOST_SLOTS, MOST_EXTRA = 6, 64
# Smaller Doppler shifts, in cycles a sample, barely lengthen a pulse's tails.
LEAST_SHIFT = 2.0**-8
# Multiples of 4 with small factors and few passes, which the kernels transform fastest.
FAST_SIZES = np.array(
    sorted({n << power for n in (4, 5, 6, 7, 9) for power in range(31)}), np.int64
)


class Plan(NamedTuple):
    """What the kernels take. Gains are `(frames, n_rx, n_tx, P)`."""

    shaping: Shaping
    paths: PathArrays
    spectrum: Array | None
    sizes: Array
    tolerances: Array


def _fast(sizes: Array) -> Array:
    return FAST_SIZES[np.searchsorted(FAST_SIZES, sizes)]


def reaches(pulse: Pulse, dopplers: Array, errors: Array) -> Array:
    """For each frame, the bins beyond which a path's response has no more than `errors`."""
    fastest = np.clip(abs(dopplers).max(axis=1), LEAST_SHIFT, 1)
    shifts, bins = 4.0 ** np.ceil(np.log2(fastest) / 2), np.empty(len(dopplers))
    for shift in np.unique(shifts):
        # A large shift leaves so little response that it may seem to end sooner than a small one's.
        counts = [
            _count_above(pulse.response_tails(s), errors) for s in (LEAST_SHIFT, min(shift, 0.25))
        ]
        np.copyto(bins, np.maximum(*counts), where=shifts == shift)
    return bins


def _count_above(falling: Array, levels: Array) -> Array:
    return falling.size - np.searchsorted(falling[::-1], levels)


def plan_of(shaping: Shaping, paths: PathArrays, errors: Array | float) -> Plan:
    """For products that may get this share of each frame's energy wrong."""
    gains, delays, dopplers = paths
    M, pulse, sent, received = shaping.M, shaping.pulse, shaping.sent, shaping.received
    errors = np.broadcast_to(errors, len(gains))
    longest, advance = shaping.longest_lag, sent.stop - 1 - received.start
    if pulse is not None and pulse.is_sinc:
        spectrum, sizes = None, np.full(len(gains), np.inf)
        whole = np.full(len(gains), longest + advance + 1)
    else:
        spectrum = None if pulse is None else pulse.table()
        reach = np.zeros(len(gains)) if pulse is None else reaches(pulse, dopplers, errors)
        is_active = gains.any(axis=(1, 2)) & (delays <= longest + reach[:, None])
        gains = gains if is_active.all() else gains * is_active[:, None, None]
        last = np.ceil(delays.max(axis=1, where=is_active, initial=0))
        first = np.floor(delays.min(axis=1, where=is_active, initial=0))
        sizes = _fast(M + last - first + 2 * reach)
        whole = max(longest, advance) + 1 + last - first + reach
    slots = _fast(np.maximum(np.ceil(whole / M), sent.values.shape[1]))
    sizes = np.where(sizes > MOST_SLOTS * M + MOST_EXTRA, -slots, sizes).astype(check.INT64)
    paths = PathArrays(check.contiguous(gains, np.complex128), delays, dopplers)
    return Plan(shaping, paths, spectrum, sizes, np.sqrt(errors))


def product(plan: Plan, frames: Array, threads: int, adjoint: bool = False) -> Array:
    antennas = plan.paths.gains.shape[2 if adjoint else 1]
    out = np.empty((len(frames), antennas, *frames.shape[2:]), frames.dtype)
    kernels.apply(check.contiguous(frames, frames.dtype), plan, adjoint, out, threads)
    return out


@lru_cache(maxsize=16)
def plan_at_rest(shaping: Shaping, error: float) -> Plan:
    """For one unit path at rest."""
    path = PathArrays(np.ones((1, 1, 1, 1), complex), np.zeros((1, 1)), np.zeros((1, 1)))
    return plan_of(shaping, path, error)
