"""The interface of all codes, and what the two NR codes share."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import KW_ONLY, dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .._blocks import Context, Setting
from .._checks import Array
from ..constellation import MAX_LLR, MAX_POINTS
from ..runtime import resolve_threads
from .code_block import CodeBlock
from .decoding import NAN_REFUSAL
from .decoding import Decoding as Decoding
from .soft_buffer import SoftBuffer, checked_copy

MAX_CODED_BITS = 2**28
TURBO_SETTING = {
    "turbo_passes": Setting(
        int, "rounds of detector and decoder; 1 is no feedback", of_link=True, tried=(2,)
    )
}


@runtime_checkable
class Code(Protocol):
    """What `Link` needs of a code: `k` information bits become `n`.

    Both methods get a block a row, and `threads` if they take it. `decode` returns the bits, or a
    `Decoding`. Turbo passes need its `llr`, and end early for a frame only with `is_valid`.
    """

    @property
    def k(self) -> int: ...

    @property
    def n(self) -> int: ...

    def encode(self, bits: Any) -> Any:
        """Bits `(blocks, k)` to bits `(blocks, n)`."""

    def decode(self, llr: Any) -> Any:
        """LLRs `(blocks, n)`, positive for 0, to bits `(blocks, k)`."""


def blocks_of(name: str, value: ArrayLike, length: int, kinds: str) -> Array:
    array = check.numeric(name, value, kinds)
    if array.shape[-1:] != (length,):
        raise ValueError(f"{name} must have shape (..., {length}), got {array.shape}")
    return array


def clipped(llr: Array) -> Array:
    if np.isnan(llr.max(initial=0)):
        raise ValueError(NAN_REFUSAL)
    return np.clip(llr, -MAX_LLR, MAX_LLR)


def wanted_rate(context: Context) -> float:
    given = context.get("code_rate")
    return check.number("code_rate", 0.5 if given is None else given, 0, 1, above=True)


def as_bits(name: str, array: Array) -> Array:
    """Contiguous `uint8`, of an array that must hold only 0 and 1."""
    if array.dtype != np.uint8 or array.max(initial=0) > 1:
        ones = array == 1
        if np.count_nonzero(ones) != np.count_nonzero(array):
            raise ValueError(f"{name} must be 0 or 1, got {array[~ones & (array != 0)][0]}")
        array = ones
    return check.contiguous(array, np.uint8)


@dataclass(frozen=True)
class NrCode(ABC):
    """Checks the arguments, and leaves a block a row to its subclass."""

    k: int
    n: int
    bits_per_symbol: int = 2
    rv: int = 0
    _: KW_ONLY
    max_iterations: int = 30

    def __post_init__(self) -> None:
        widest = MAX_POINTS.bit_length() - 1
        check.set_fields(
            self,
            k=check.integer("k", self.k, 1, MAX_CODED_BITS),
            n=check.integer("n", self.n, 1, MAX_CODED_BITS),
            bits_per_symbol=check.integer("bits_per_symbol", self.bits_per_symbol, 1, widest),
            rv=check.integer("rv", self.rv, 0, 3),
            max_iterations=check.integer("max_iterations", self.max_iterations, 1),
        )
        if self.n < self.k and not (self.rv or self._names_graph):
            raise ValueError(
                f"n, the bits sent, must be at least k, the information bits ({self.k}); "
                f"got {self.n}. A retransmission may be shorter: give it another rv, or the first "
                "one's code_rate or base_graph"
            )

    @property
    @abstractmethod
    def _names_graph(self) -> bool:
        """Whether the base graph was given, as that of an earlier transmission may be."""

    @property
    def rate(self) -> float:
        """`k / n`."""
        return self.k / self.n

    def check_link(self, link: object) -> None:
        """Warn if no block can ever be decoded."""
        if not self.decode(np.full(self.n, MAX_LLR), threads=1).is_valid:
            check.warn(
                f"at rate {self.rate:.3g} and rv={self.rv}, too few of the code's bits are sent to "
                "decode even without noise; lower the rate" + (", or use rv=0" if self.rv else "")
            )

    @abstractmethod
    def _encode(self, bits: Array, threads: int) -> Array: ...

    @abstractmethod
    def _groups(self) -> Iterable[tuple[CodeBlock, int]]:
        """Each length of code block, and how many in a row have it."""

    @abstractmethod
    def _joined(self, parts: list[tuple[Decoding, int]], frames: int) -> Decoding:
        """With a block a row, from each group's code blocks and their number."""

    def encode(self, bits: ArrayLike, *, threads: int | None = None) -> Array:
        """The bits `(..., n)` to send, as `uint8`, for information bits `(..., k)`."""
        array = as_bits("bits", blocks_of("bits", bits, self.k, "biuf"))
        sent = self._encode(array.reshape(-1, self.k), resolve_threads(threads))
        return sent.reshape(*array.shape[:-1], self.n)

    def decode(
        self, llr: ArrayLike, threads: int | None = None, *, soft_buffer: SoftBuffer | None = None
    ) -> Decoding:
        """Decode LLRs `(..., n)`, which are `log P(b=0) / P(b=1)` in the order sent.

        For the bits they may be in any units, such as a fixed-point demapper's. True LLRs are
        quickest, and feedback needs them. Zero is an erasure, anything beyond 1e4 counts as 1e4,
        and NaN is refused. Neither `threads` nor the processor affects the result.

        A `soft_buffer` from `combine` adds the earlier transmissions, and stays as it is.
        """
        array = blocks_of("llr", llr, self.n, "iuf")
        batch = array.shape[:-1]
        array = check.contiguous(array, np.float32 if array.dtype.char == "f" else np.float64)
        total = None if soft_buffer is None else self.combine(array, soft_buffer)
        parts = self._decode_blocks(array.reshape(-1, self.n), total, resolve_threads(threads))
        out = self._joined(list(parts), math.prod(batch))
        return Decoding(
            out.bits.reshape(*batch, self.k),
            out.llr.reshape(*batch, self.n),
            out.is_valid.reshape(batch)[()],
            out.iterations.reshape(batch)[()],
        )

    def combine(self, llr: ArrayLike, soft_buffer: SoftBuffer | None = None) -> SoftBuffer:
        """A HARQ soft buffer that holds the LLRs `(..., n)`, added to those of an earlier one.

        The transmissions may differ in `rv`, `n` and `bits_per_symbol`, if the base graph stays.
        A later one may have fewer bits than `k`.

        Examples:
            >>> first, second = of.LDPC(200, 240), of.LDPC(200, 240, rv=2)
            >>> bits = np.random.default_rng(1).integers(2, size=200)
            >>> kept = first.combine(4 - 8.0 * first.encode(bits))
            >>> out = second.decode(4 - 8.0 * second.encode(bits), soft_buffer=kept)
            >>> bool(out.is_valid), np.array_equal(out.bits, bits)
            (True, True)
        """
        array, groups = blocks_of("llr", llr, self.n, "iuf"), list(self._groups())
        array = clipped(array.astype(np.result_type(array, np.float32)))
        batch, first = array.shape[:-1], groups[0][0]
        shape = *batch, sum(count for _, count in groups), first.mother_length
        if soft_buffer is None:
            total = SoftBuffer(np.zeros(shape, np.float32), np.zeros(shape[-1], bool), self.k)
        else:
            total = checked_copy(soft_buffer, shape, self.k)
        words = total.llr
        for block, count in groups:
            own, array = np.split(array, [count * block.n], axis=-1)
            block.add_to(words[..., :count, :], total.is_sent, own.reshape(*batch, count, block.n))
            words = words[..., count:, :]
        return total

    def _decode_blocks(
        self, llr: Array, total: SoftBuffer | None, threads: int
    ) -> Iterator[tuple[Decoding, int]]:
        """For each group, with a code block a row. `total` takes the place of `llr`."""
        done, limits = 0, (self.max_iterations, threads)
        for block, count in self._groups():
            if total is None:
                own, llr = llr[:, : count * block.n], llr[:, count * block.n :]
                yield block.decode(np.ascontiguousarray(own).reshape(-1, block.n), *limits), count
            else:
                words = total.llr[..., done : done + count, :].reshape(-1, block.mother_length)
                words = words.astype(llr.dtype, copy=False)
                yield block.decode_words(words, total.is_sent, *limits), count
            done += count
