"""Constellations: bits to symbols and back."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache, lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from . import _checks as check
from ._blocks import stored
from ._checks import Array
from ._kernels import signals
from .runtime import resolve_threads

BITS_BY_NAME = {"bpsk": 1, "qpsk": 2, "8psk": 3} | {f"{2**bits}qam": bits for bits in (4, 6, 8, 10)}
MAX_POINTS = 4096
# Far beyond certainty, and small enough for any decoder's arithmetic.
MAX_LLR = 1e4


@stored
@dataclass(frozen=True, eq=False, repr=False)
class Constellation:
    """Points in label order, scaled to unit mean energy.

    Point `i` stands for the bits of `i`, most significant first.

    Args:
        points: 2, 4, ... or 4096 distinct complex numbers.
        name: For display only.

    Examples:
        >>> qpsk = of.Constellation.named("qpsk")
        >>> qpsk.demap(qpsk.map([0, 1, 1, 1]) + 0.2).tolist()
        [0, 1, 1, 1]
    """

    points: Array
    name: str = field(default="custom", kw_only=True)

    if TYPE_CHECKING:  # any array-like goes in

        def __init__(self, points: ArrayLike, *, name: str = "custom") -> None: ...

    def __post_init__(self) -> None:
        points = check.vector(check.signal("points", self.points)).astype(np.complex128)
        size = points.size
        if points.ndim != 1 or not 2 <= size <= MAX_POINTS or size & (size - 1):
            raise ValueError(
                f"points must be a list of 2, 4, ... or {MAX_POINTS} numbers, "
                f"got shape {points.shape}"
            )
        if np.unique(points).size < size:
            raise ValueError(f"points must be distinct, got {np.unique(points).size} of {size}")
        if abs(np.mean(abs(points) ** 2) - 1) > 1e-12:
            points = points / abs(points).max()
            points /= np.sqrt(np.mean(abs(points) ** 2))
        check.set_fields(self, points=check.frozen_copy(points))

    @staticmethod
    def named(name: str) -> Constellation:
        """`bpsk`, `qpsk`, `8psk`, `16qam`, `64qam`, `256qam` or `1024qam`, Gray-mapped.

        QPSK and QAM follow 3GPP TS 38.211 section 5.1. BPSK is real, with bit 0 at +1.
        `4qam`, `QAM16` and `16-QAM` are understood too.
        """
        return _standard(check.choice("constellation", name, BITS_BY_NAME))

    @property
    def bits_per_symbol(self) -> int:
        """The base-2 logarithm of the number of points."""
        return self.points.size.bit_length() - 1

    def map(self, bits: ArrayLike) -> Array:
        """Symbols `(..., n)` for bits `(..., n * bits_per_symbol)`. A column gives a column."""
        array, width = check.numeric("bits", bits, "biuf"), self.bits_per_symbol
        if check.is_column(array):
            return self.map(array[:, 0])[:, None]
        if array.ndim == 0 or array.shape[-1] % width:
            raise ValueError(
                f"bits must have a last axis that is a multiple of {width}, got shape {array.shape}"
            )
        ones = array == 1
        if np.count_nonzero(ones) != np.count_nonzero(array):
            raise ValueError(f"bits must be 0 or 1, got {array[~ones & (array != 0)][0]}")
        return self.points.take(bits_to_labels(ones, width))

    def demap(self, symbols: ArrayLike, *, threads: int | None = None) -> Array:
        """The bits `(..., n * bits_per_symbol)` of the points nearest to symbols `(..., n)`."""
        estimates = np.atleast_1d(check.signal("symbols", symbols))
        labels = decide(self, estimates, None, None, resolve_threads(threads))
        return labels_to_bits(labels, self.bits_per_symbol)

    def llr(self, symbols: ArrayLike, noise_var: ArrayLike, *, threads: int | None = None) -> Array:
        """Exact `log P(b=0) / P(b=1)` for symbols in complex Gaussian noise, shaped like `demap`.

        `noise_var` is one variance, or broadcasts against `symbols`.
        """
        estimates = np.atleast_1d(check.signal("symbols", symbols))
        variance = check.reals("noise_var", noise_var, 0)
        if check.is_column(estimates) and check.vector(variance).shape == estimates.shape[:1]:
            variance = variance.reshape(estimates.shape)
        elif estimates.ndim == 1 and variance.shape == (estimates.size, 1) != (1, 1):
            raise ValueError(
                f"noise_var is a column of {variance.size}, as many as the symbols: for one "
                "variance a symbol, flatten it; for every symbol at every variance, give the "
                "symbols the shape (1, n)"
            )
        shape = check.common_shape(symbols=estimates.shape, noise_var=variance.shape)
        precisions = (1 / np.maximum(variance, 1e-12)).astype(estimates.real.dtype)
        estimates, precisions = (check.flatten(a, shape, 0) for a in (estimates, precisions))
        llr = soft_bits(self, estimates, precisions, None, resolve_threads(threads))
        return llr.reshape(*shape[:-1], shape[-1] * self.bits_per_symbol)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Constellation) and np.array_equal(self.points, other.points)

    def __hash__(self) -> int:
        return hash((self.points.size, self.points.item(0)))

    def __repr__(self) -> str:
        if self.name in BITS_BY_NAME:
            return f"Constellation.named({self.name!r})"
        return f"Constellation({self.points!r})"


class StreamConstellations(Constellation):
    """One for each stream of a frame, for a detector of several users.

    All have labels as wide as the widest. The last bits of a narrower one change nothing, so
    `points`, which is `(streams, labels)`, repeats its points.
    """

    def __init__(self, each: Sequence[Constellation]) -> None:
        size = max(one.points.size for one in each)
        points = np.stack([one.points.repeat(size // one.points.size) for one in each])
        check.set_fields(self, points=check.frozen_copy(points), name="mixed")

    @property
    def bits_per_symbol(self) -> int:
        return self.points.shape[1].bit_length() - 1


@cache
def _standard(name: str) -> Constellation:
    width = BITS_BY_NAME[name]
    labels = np.arange(2**width)
    if name == "bpsk":
        points = 1.0 - 2 * labels
    elif name == "8psk":
        points = np.exp(2j * np.pi * np.argsort(labels ^ labels >> 1) / 8)
    else:
        signs = 1.0 - 2 * labels_to_bits(labels[:, None], width)
        # Bits alternate between the axes; each later pair picks within the earlier one's half.
        levels = signs[:, -2:]
        for pair in range(1, width // 2):
            levels = signs[:, -2 * pair - 2 : -2 * pair] * (2**pair - levels)
        points = levels[:, 0] + 1j * levels[:, 1]
    return Constellation(points, name=name)


class Alphabet(NamedTuple):
    """A constellation as the kernels take it: a sum of independent factors.

    If streams differ, `stream_points` has each one's `points`. Those are then any that are complex.
    """

    points: Array
    labels: Array
    bits: int
    stream_points: Array | None = None


@lru_cache(maxsize=32)
def alphabet(constellation: Constellation) -> Alphabet:
    """Split into two real axes if alternate bits, or the two halves of the label, pick them."""
    points, width = np.atleast_2d(constellation.points), constellation.bits_per_symbol
    labels, full = np.arange(2**width, dtype=np.int32), 2**width - 1
    alternate, half = 0x555 & full, (1 << width // 2) - 1
    factors, parts = points[:, None].copy(), labels[None]
    for mask in (alternate, full ^ alternate, half, full ^ half) if width % 2 == 0 else ():
        real, imaginary = labels & mask, labels & ~mask
        if np.array_equal(points, points.real[:, real] + 1j * points.imag[:, imaginary]):
            parts = np.stack([np.unique(real), np.unique(imaginary)])
            factors = np.stack([points.real[:, parts[0]], 1j * points.imag[:, parts[1]]], axis=1)
            break
    factors, first = np.ascontiguousarray(factors), points.imag.any(axis=1).argmax()
    return Alphabet(factors[first], parts, width, factors if len(factors) > 1 else None)


def alphabets(
    constellation: Constellation, cells: int, is_data: Array | None = None
) -> Iterator[tuple[Alphabet, slice]]:
    """Each with its run of a frame's `cells`, which with `is_data` are the data cells alone."""
    whole = alphabet(constellation)
    if (each := whole.stream_points) is None:
        yield whole, slice(None)
        return
    counts = cells // len(each) if is_data is None else is_data.reshape(len(each), -1).sum(axis=1)
    ends = np.cumsum(np.broadcast_to(counts, len(each))).tolist()
    for points, first, end in zip(each, [0, *ends], ends, strict=False):
        if end > first:
            yield Alphabet(points, whole.labels, whole.bits), slice(first, end)


def _run_of(values: Array | None, run: slice) -> Array | None:
    return values if values is None or run.stop is None else np.ascontiguousarray(values[:, run])


def _side_by_side(parts: list[Array]) -> Array:
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)


def bits_to_labels(bits: Array, width: int) -> Array:
    labels = bits[..., ::width].astype(np.uint16)
    for bit in range(1, width):
        labels += labels + bits[..., bit::width]
    return labels


def labels_to_bits(labels: Array, width: int) -> Array:
    if width == 1:
        return labels.astype(np.uint8)
    bits = np.empty((*labels.shape[:-1], labels.shape[-1] * width), np.uint8)
    for bit in range(width):
        bits[..., bit::width] = labels >> (width - 1 - bit) & 1
    return bits


def decide(
    constellation: Constellation,
    estimates: Array,
    precisions: Array | None,
    prior: Array | None,
    threads: int,
) -> Array:
    """The label of each estimate's most probable point."""
    parts = []
    for own, run in alphabets(constellation, estimates.shape[-1]):
        given: list[Any] = [_run_of(values, run) for values in (estimates, precisions, prior)]
        parts.append(np.empty(given[0].shape, np.uint16))
        signals.demap(own, given[0], given[1], given[2], parts[-1], None, MAX_LLR, threads)
    return _side_by_side(parts)


def soft_bits(
    constellation: Constellation,
    estimates: Array,
    precisions: Array,
    prior: Array | None,
    threads: int,
    is_data: Array | None = None,
) -> Array:
    """LLRs along the last axis, less each bit's own prior. See `alphabets` for `is_data`."""
    parts = []
    for own, run in alphabets(constellation, estimates.shape[-1], is_data):
        given: list[Any] = [_run_of(values, run) for values in (estimates, precisions, prior)]
        *batch, count = given[0].shape
        parts.append(np.empty((*batch, count * own.bits), precisions.dtype))
        signals.demap(own, given[0], given[1], given[2], None, parts[-1], MAX_LLR, threads)
    return _side_by_side(parts)
