"""Convolutional codes without feedback, and their BCJR decoder."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .._blocks import Context, Setting, built_in
from .._checks import Array
from .._kernels import trees as kernels
from ..runtime import resolve_threads
from .base import TURBO_SETTING, as_bits, blocks_of, clipped, wanted_rate
from .decoding import Decoding

MAX_GENERATORS, MAX_MEMORY = 8, 12
# A block's steps times its states, for each of which the decoder keeps a vector.
MAX_TRELLIS = 2**23
GENERATORS, THIRD_GENERATOR = (0o133, 0o171), 0o165
# For each generator, the steps of a period that are sent. They suit the default generators.
PUNCTURING = {
    "2/3": ("11", "10"),
    "3/4": ("110", "101"),
    "5/6": ("11010", "10101"),
    "7/8": ("1111010", "1000101"),
}


def _filling_the_frame(context: Context) -> dict[str, Any]:
    rate, names = wanted_rate(context), ("1/3", "1/2", *PUNCTURING)
    name = next((one for one in names if abs(Fraction(one) - rate) < 0.01), None)
    if name is None:
        raise ValueError(f"a convolutional code_rate must be {', '.join(names)}; got {rate:g}")
    generators = (*GENERATORS, THIRD_GENERATOR) if name == "1/3" else GENERATORS
    options: dict[str, Any] = {
        "generators": generators,
        "puncturing": name if name in PUNCTURING else None,
    }
    longest = filling(Convolutional(1, **options), context.link.coded_bits_per_frame)
    return {"k": longest.k, **options}


def _period(code: Convolutional) -> Array:
    """What is sent, by step and generator."""
    rows = PUNCTURING.get(code.puncturing, code.puncturing) or ["1"] * len(code.generators)
    return np.array([list(map(int, row)) for row in rows], bool).T


def filling(code: Convolutional, bits: int) -> Convolutional:
    """The longest like it whose word has at most so many bits."""
    ends, tail = np.cumsum(_period(code).sum(axis=1)), code.memory * code.terminated
    periods, rest = divmod(bits, int(ends[-1]))
    if (k := periods * len(ends) + int(np.count_nonzero(ends <= rest)) - tail) < 1:
        raise ValueError(f"a frame of {bits} bits has no room for data and a tail of {tail} steps")
    return replace(code, k=k)


def _checked_pattern(given: Any, outputs: int) -> Any:
    if isinstance(given, str):
        name = check.choice("puncturing", given, PUNCTURING)
        if outputs != 2:
            raise ValueError(f"puncturing={name!r} is for two generators, got {outputs}")
        return name
    pattern = as_bits("puncturing", check.numeric("puncturing", given, "biuf"))
    if pattern.ndim != 2 or len(pattern) != outputs or not 0 < pattern.shape[1] <= pattern.sum():
        raise ValueError(
            f"puncturing must have a row for each of the {outputs} generators, and at least as "
            f"many ones as columns; got {check.shown(given)}"
        )
    return tuple(map(tuple, pattern.tolist()))


@built_in(
    "code",
    "convolutional",
    note="64 states, terminated, filling the frame",
    settings={
        "code_rate": Setting(
            float, "1/3, 1/2, 2/3, 3/4, 5/6 or 7/8", implied_only=True, tried=(0.33, 0.75)
        ),
        **TURBO_SETTING,
    },
    implied=_filling_the_frame,
)
@dataclass(frozen=True)
class Convolutional:
    """Each step sends `sum_i g_i u[t - i] mod 2` for each generator in turn, from a state of zeros.

    The decoder gives exact posterior LLRs, by the algorithm of Bahl, Cocke, Jelinek and Raviv,
    "Optimal decoding of linear codes for minimizing symbol error rate", 1974. The code has no
    check of its own, so every turbo pass is run.

    Args:
        k: Information bits.
        generators: As numbers of as many bits as the longest has, usually written in octal. The
            highest bit meets the newest input.
        terminated: Whether zeros follow the information, to bring the state back to zero.
        puncturing: `"2/3"`, `"3/4"`, `"5/6"` or `"7/8"`, the usual patterns for the default
            generators; or your own, with a row for each generator and a 1 for each step that
            is sent.

    Examples:
        >>> code = of.Convolutional(4, generators=(0o7, 0o5))
        >>> word = code.encode([1, 0, 1, 1])
        >>> "".join(map(str, word)), code.decode(2 - 4.0 * word).bits.tolist()
        ('111000010111', [1, 0, 1, 1])
    """

    k: int
    generators: Any = GENERATORS
    terminated: bool = True
    _: KW_ONLY
    puncturing: Any = None

    def __post_init__(self) -> None:
        listed = check.numeric("generators", self.generators, "iuf").ravel()
        check.integer("the number of generators", listed.size, 1, MAX_GENERATORS)
        most = 2 ** (MAX_MEMORY + 1) - 1
        generators = tuple(check.integer("each generator", one, 1, most) for one in listed)
        check.integer("the longest generator", max(generators), 2, most)
        check.set_fields(
            self, generators=generators, terminated=check.flag("terminated", self.terminated)
        )
        longest = (MAX_TRELLIS >> self.memory) - self.memory
        check.set_fields(
            self, k=check.integer(f"k, with {2**self.memory} states,", self.k, 1, longest)
        )
        if self.puncturing is not None:
            check.set_fields(self, puncturing=_checked_pattern(self.puncturing, len(generators)))

    @property
    def memory(self) -> int:
        """The inputs that a state holds: one less than the constraint length."""
        return max(self.generators).bit_length() - 1

    @cached_property
    def _is_sent(self) -> Array:
        """By step and generator."""
        pattern = _period(self)
        return pattern[np.arange(self.k + self.memory * self.terminated) % len(pattern)]

    @cached_property
    def _words(self) -> Array:
        """For each value of the register, output `j` in bit `j`."""
        taps = np.arange(2 << self.memory)[:, None] & self.generators
        parities = sum(taps >> i for i in range(self.memory + 1)) & 1
        return np.packbits(np.asarray(parities, np.uint8), axis=1, bitorder="little").ravel()

    @property
    def n(self) -> int:
        """The bits sent."""
        return int(np.count_nonzero(self._is_sent))

    @property
    def rate(self) -> float:
        """`k / n`."""
        return self.k / self.n

    def encode(self, bits: ArrayLike, *, threads: int | None = None) -> Array:
        """The bits `(..., n)` to send, as `uint8`, for information bits `(..., k)`."""
        array, memory = as_bits("bits", blocks_of("bits", bits, self.k, "biuf")), self.memory
        inputs, steps = (
            np.pad(array.reshape(-1, self.k), [(0, 0), (memory,) * 2]),
            len(self._is_sent),
        )
        outputs = np.zeros((len(self.generators), len(inputs), steps), np.uint8)
        for output, generator in zip(outputs, self.generators, strict=True):
            for i in (i for i in range(memory + 1) if generator >> i & 1):
                output ^= inputs[:, i : i + steps]
        return np.moveaxis(outputs, 0, -1)[:, self._is_sent].reshape(*array.shape[:-1], self.n)

    def decode(self, llr: ArrayLike, threads: int | None = None) -> Decoding:
        """Decode LLRs `(..., n)`, which are `log P(b=0) / P(b=1)` in the order sent.

        They must be true LLRs, and any beyond 50 counts as 50. Each decided bit is the likelier.
        """
        array = blocks_of("llr", llr, self.n, "iuf")
        batch, real = array.shape[:-1], np.float32 if array.dtype.char == "f" else np.float64
        given = clipped(array.reshape(-1, self.n).astype(real))
        places, shape = np.flatnonzero(self._is_sent), (len(given), *self._is_sent.shape)
        whole = np.zeros((len(given), self._is_sent.size))
        whole[:, places] = given
        extrinsic, inputs, workers = (
            np.empty_like(whole),
            np.empty(shape[:2]),
            resolve_threads(threads),
        )
        kernels.bcjr(self._words, self.terminated, whole.reshape(shape), extrinsic, inputs, workers)
        bits = (inputs[:, : self.k] < 0).astype(np.uint8)
        posterior = given + extrinsic.take(places, axis=1).astype(real)
        return Decoding(bits.reshape(*batch, self.k), posterior.reshape(*batch, self.n))
