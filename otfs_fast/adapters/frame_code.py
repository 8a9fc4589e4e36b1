"""Fits any code to a frame: its words side by side, scrambled and interleaved."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .._checks import Array
from .._method import accepts
from .._random import INTERLEAVER, SCRAMBLER, Streams, derive_key
from ..coding.base import Code, NrCode, as_bits, blocks_of
from ..coding.decoding import Decoding
from ..coding.soft_buffer import SoftBuffer
from ..constellation import MAX_LLR


@lru_cache(maxsize=16)
def _permutations(size: int) -> tuple[Array, Array]:
    """The interleaver and its inverse. Like the scrambler, it is the same for every seed."""
    order = np.argsort(Streams(derive_key(0, INTERLEAVER)).uniform(1, size)[0], kind="stable")
    return order, np.argsort(order)


@lru_cache(maxsize=32)
def _scrambler(size: int, is_on: bool, user: int) -> tuple[Array, Array]:
    """As bits, and as the signs of their LLRs."""
    bits = Streams(derive_key(0, SCRAMBLER), user).bits(1, size)[0] * is_on
    return bits, 1 - 2 * bits.astype(np.float32)


@dataclass(frozen=True)
class FrameCode:
    """As many words of `code` as fit in `n` bits, then zeros. It is itself a `Code`.

    If the code has already sorted its bits for symbols of this size, whole symbols are
    interleaved; otherwise single bits. Unless it `is_scrambled`, the words stay as they are.
    Each `user` has its own scrambler, or a stronger user's word would pass this one's checks.
    """

    code: Any
    n: int
    bits_per_symbol: int
    is_scrambled: bool = True
    user: int = 0

    def __post_init__(self) -> None:
        if isinstance(self.code, type) or not isinstance(self.code, Code):
            raise TypeError(
                "code must be an object with k, n, encode and decode, such as LDPC(k, n); "
                f"got {check.shown(self.code)}"
            )
        check.integer("the code's k", self.code.k, 1)
        if check.integer("the code's n", self.code.n, 1) > self.n:
            raise ValueError(
                f"the code's n must be at most the {self.n} bits of a frame's data cells, "
                f"got {self.code.n}"
            )

    @cached_property
    def words(self) -> int:
        return self.n // int(self.code.n)

    @cached_property
    def k(self) -> int:
        return self.words * int(self.code.k)

    def _permuted(self, values: Array, *, inverse: bool) -> Array:
        if not self.is_scrambled:
            return values.copy()
        width = self.bits_per_symbol
        unit = width if getattr(self.code, "bits_per_symbol", None) == width else 1
        order = _permutations(self.n // unit)[inverse]
        units = values.reshape(len(values), self.n // unit, unit)
        return units.take(order, axis=1, mode="clip").reshape(values.shape)

    def _call(self, method: Any, frames: Array, length: int, threads: int | None) -> Any:
        options = {"threads": threads} if accepts(method, "threads") else {}
        return method(frames[:, : self.words * length].reshape(-1, length), **options)

    def _by_frame(self, name: str, values: Any, frames: int, length: int) -> Array:
        """What the code returned, a row a frame."""
        array = check.numeric(name, values, "biuf")
        if array.size != frames * self.words * length:
            raise ValueError(
                f"{name} must have shape {(frames * self.words, length)}, got {array.shape}"
            )
        return array.reshape(frames, self.words * length)

    def _padded(self, values: Array, fill: float) -> Array:
        spare = self.n - values.shape[1]
        return np.pad(values, [(0, 0), (0, spare)], constant_values=fill) if spare else values

    def encode(self, bits: ArrayLike, *, threads: int | None = None) -> Array:
        """The bits `(..., n)` of the data cells, for information bits `(..., k)`."""
        array, name = blocks_of("bits", bits, self.k, "biuf"), "what the code's encode returns"
        rows = array.reshape(-1, self.k)
        words = self._call(self.code.encode, rows, self.code.k, threads)
        words = as_bits(name, self._by_frame(name, words, len(rows), self.code.n))
        sent = self._permuted(self._padded(words, 0), inverse=False)
        sent ^= _scrambler(self.n, self.is_scrambled, self.user)[0]
        return sent.reshape(*array.shape[:-1], self.n)

    @cached_property
    def _is_built_in(self) -> bool:
        return getattr(type(self.code), "decode", None) is NrCode.decode

    @property
    def _has_versions(self) -> bool:
        return isinstance(self.code, NrCode) and accepts(self.code.decode, "soft_buffer")

    def version(self, rv: int) -> Any:
        """The code for a HARQ transmission. Only NR's have versions; any other is repeated."""
        return replace(self.code, rv=rv) if self._has_versions and self.code.rv != rv else self.code

    def _ordered(self, llr: Array) -> Array:
        return self._permuted(
            llr * _scrambler(self.n, self.is_scrambled, self.user)[1], inverse=True
        )

    def _by_word(self, ordered: Array) -> Array:
        shape = len(ordered), self.words, self.code.n
        return ordered[:, : self.words * self.code.n].reshape(shape)

    def combine(self, llr: Array, soft_buffer: Any = None) -> SoftBuffer | Array:
        """What to keep of a detector's LLRs `(frames, n)` and of the transmissions before."""
        if self._has_versions:
            return self.code.combine(self._by_word(self._ordered(llr)), soft_buffer)
        return self._ordered(llr) + (0 if soft_buffer is None else soft_buffer)

    def _decoded_words(self, ordered: Array, threads: int | None, soft_buffer: Any) -> Any:
        if soft_buffer is not None and self._has_versions:
            return self.code.decode(self._by_word(ordered), threads, soft_buffer=soft_buffer)
        total = ordered if soft_buffer is None else ordered + soft_buffer
        return self._call(self.code.decode, total, self.code.n, threads)

    def decode(
        self,
        llr: ArrayLike,
        threads: int | None = None,
        *,
        soft_buffer: Any = None,
        with_llr: bool | None = True,
    ) -> Decoding:
        """Decode a detector's `extrinsic_llr`. A frame is valid if all its words are.

        Only feedback needs the result's `llr`. `with_llr=False` leaves it out, and None does so if
        every frame is valid.
        """
        array = blocks_of("llr", llr, self.n, "iuf")
        batch, rows = array.shape[:-1], array.reshape(-1, self.n)
        ordered = self._ordered(rows)
        out = self._decoded_words(ordered, threads, soft_buffer)
        name, frames = "the bits that the code's decode returns", len(rows)
        bits = self._by_frame(name, getattr(out, "bits", out), frames, self.code.k)
        bits = bits if self._is_built_in else as_bits(name, bits)
        is_valid = getattr(out, "is_valid", None)
        if is_valid is not None:
            is_valid = self._by_frame("the decoder's is_valid", is_valid, frames, 1)
            by_word = is_valid.astype(bool, copy=False).reshape(*batch, self.words)
            is_valid = by_word.all(axis=-1)
        if with_llr is None:
            with_llr = is_valid is None or bool(np.count_nonzero(is_valid) < frames)
        posterior = getattr(out, "llr", None) if with_llr else None
        if posterior is not None:
            posterior = self._by_frame("the decoder's llr", posterior, frames, self.code.n)
            posterior = self._padded(posterior.astype(ordered.dtype, copy=False), MAX_LLR)
            if not self.is_scrambled:  # another program may have put anything in the spare cells
                spare = slice(self.words * self.code.n, None)
                posterior = np.hstack([posterior[:, : spare.start], ordered[:, spare]])
            posterior = self._permuted(posterior, inverse=False)
            signs = _scrambler(self.n, self.is_scrambled, self.user)[1]
            posterior = np.multiply(posterior, signs, out=posterior).reshape(array.shape)
        return Decoding(bits.reshape(*batch, self.k), posterior, is_valid)
