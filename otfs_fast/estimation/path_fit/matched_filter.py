"""The delay-Doppler matched filter of a periodic pilot."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ... import _checks as check
from ..._checks import Array
from ..._kernels import estimation as kernels
from ...runtime import resolve_threads
from ..pn.sequence import checked_pilot

MAX_OUTPUTS = 2**28


class Search(NamedTuple):
    """A window and a padded pilot; see `Search` in the kernels' kernels.h."""

    route: int
    period: int
    origin: int
    hop: int
    stride: int
    delays: int
    dopplers: int
    first_doppler: int
    pilot: Array
    hadamard: tuple[Array, Array, complex] | None


def _hadamard_tables(ones: Array) -> tuple[Array, Array] | None:
    """The permutations that turn correlation with an m-sequence into a Hadamard transform.

    Each window of `degree` bits is a state, and the bit `d` places earlier is a linear function of
    it. Returns None if the bits are no m-sequence.
    """
    bits = ones.astype(np.int32)
    length, degree = bits.size, bits.size.bit_length()
    states = np.bitwise_or.reduce([np.roll(bits, -i) << i for i in range(degree)])
    if not np.array_equal(np.sort(states), np.arange(1, length + 1)):
        return None
    units = np.argsort(states)[2 ** np.arange(degree) - 1]
    rows = [bits[(unit - np.arange(length)) % length] << i for i, unit in enumerate(units)]
    outputs = np.bitwise_or.reduce(rows)
    parity = sum((states & outputs[1]) >> i & 1 for i in range(degree)) % 2
    return (states, outputs) if np.array_equal(parity, np.roll(bits, 1)) else None


@lru_cache(maxsize=8)
def _hadamard(chips: bytes, dtype: str) -> tuple[Array, Array, complex] | None:
    pilot = np.frombuffer(chips, dtype)
    is_first = pilot == pilot[0]
    if pilot.size < 3 or pilot.size & (pilot.size + 1) or (pilot[~is_first] != -pilot[0]).any():
        return None
    ones = is_first if 2 * is_first.sum() > pilot.size else ~is_first  # there is one more 1 than 0
    tables = _hadamard_tables(ones)
    return None if tables is None else (*tables, complex(-pilot[ones][0]))


def doppler_window(period: int, max_doppler_bins: int | None) -> tuple[int, int]:
    """The number of Doppler bins and the lowest of them."""
    if max_doppler_bins is None:
        return period, -(period // 2)
    count = min(2 * check.integer("max_doppler_bins", max_doppler_bins) + 1, period)
    return count, -(count // 2)


def periodic_search(
    pilot: Array, max_delay_bins: int | None, max_doppler_bins: int | None
) -> Search:
    length = delays = pilot.size
    if max_delay_bins is not None:
        delays = min(check.integer("max_delay_bins", max_delay_bins) + 1, length)
    dopplers, first = doppler_window(length, max_doppler_bins)
    # Costs in Hadamard transforms per SIMD lane: an FFT is about 4, and a cyclic correlation 8.
    hadamard = _hadamard(pilot.tobytes(), pilot.dtype.str)
    per_delay, per_doppler = 4 * max(delays, 16), 8 * max(dopplers, 16)
    if hadamard is not None and dopplers <= per_delay:
        route = kernels.HADAMARD
    else:
        route = kernels.FFT_PER_DELAY if per_delay <= per_doppler else kernels.FFT_PER_DOPPLER
    margin = kernels.PILOT_MARGIN
    padded = pilot.take(np.arange(-delays - margin, length + margin), mode="wrap")
    return Search(route, length, 0, 0, 1, delays, dopplers, first, padded, hadamard)


def _checked_out(out: object, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    if not isinstance(out, np.ndarray):
        raise TypeError(f"out must be a NumPy array, got {check.shown(out)}")
    if out.shape != shape or out.dtype != dtype:
        raise ValueError(
            f"out must have shape {shape} and dtype {dtype}, got {out.shape} and {out.dtype}"
        )
    if not out.flags.carray:
        raise ValueError("out must be writable, aligned and in C order, got one that is not")
    return out


def matched_filter(
    received: ArrayLike,
    pilot: ArrayLike,
    *,
    max_delay_bins: int | None = None,
    max_doppler_bins: int | None = None,
    out: Array | None = None,
    threads: int | None = None,
) -> Array:
    """`A[delta, omega] = sum_n R[n] exp(-j2pi omega n / Np) conj(S[n - delta])`.

    An m-sequence is correlated by Walsh-Hadamard transforms, any other pilot by FFTs.

    Args:
        received: Shape `(..., Np)`.
        pilot: Shape `(Np,)`.
        max_delay_bins: Keep delays 0 to this.
        max_doppler_bins: Keep Dopplers up to this size, of either sign.
        out: Where to write the result, such as an earlier one. That saves the cost of new memory.
        threads: Defaults to all that the process may use.

    Returns:
        Shape `(..., delays, Dopplers)`, at most 2**28 values. Negative Dopplers come last, as in
        an FFT, so `A[delta, omega]` means the same for a signed `omega` with or without a crop.

    Examples:
        >>> pilot = of.pn_pilot(7)
        >>> received = of.pilot_channel(pilot, of.Taps(0.5, 4, -2))
        >>> A = of.matched_filter(received, pilot, max_delay_bins=7, max_doppler_bins=3)
        >>> A.shape, round(float(abs(A[4, -2])), 6)
        ((8, 7), 0.5)
    """
    sequence = checked_pilot(pilot)
    samples = check.signal("received", received, (sequence.size,))
    check.check_finite("pilot", sequence, check.LARGEST_SINGLE)
    search = periodic_search(sequence.astype(samples.dtype), max_delay_bins, max_doppler_bins)
    shape = (*samples.shape[:-1], search.delays, search.dopplers)
    if math.prod(shape) > MAX_OUTPUTS:
        raise ValueError(
            f"the matched filter may have {MAX_OUTPUTS} values, got shape {shape}; crop it with "
            "max_delay_bins and max_doppler_bins, or use estimate_taps, which stores no matrix"
        )
    if search.dopplers == search.period:
        search = search._replace(first_doppler=0)  # the same columns, with no seam to write around
    workers = resolve_threads(threads)
    out = np.empty(shape, samples.dtype) if out is None else _checked_out(out, shape, samples.dtype)
    if np.may_share_memory(out, samples):
        samples = samples.copy()
    kernels.matched_filter(samples.reshape(-1, sequence.size), search, out, workers)
    return out
