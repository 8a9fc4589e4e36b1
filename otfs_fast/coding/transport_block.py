"""A 5G NR transport block: CRCs, and segmentation into LDPC code blocks."""

from dataclasses import KW_ONLY, dataclass, replace
from functools import lru_cache
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from .. import _checks as check
from .._blocks import Context, Setting, Settings, built_in
from .._checks import Array
from .base import TURBO_SETTING, Decoding, NrCode, wanted_rate
from .code_block import CodeBlock, code_block
from .crc import CRC16, CRC24A, CRC24B, Crc
from .graphs import BASE_GRAPHS, choose_base_graph, choose_lifting_size
from .mcs import MCS, mcs, quantized_size

SHORT_BLOCK = 3824  # the most bits that get the shorter CRC


def crc_for(k: int) -> Crc:
    return CRC24A if k > SHORT_BLOCK else CRC16


def _side_by_side(parts: list[Array]) -> Array:
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)


class Segments(NamedTuple):
    """Each of the code `blocks` holds `bits` of the transport block and its `crc`."""

    crc: Crc
    base_graph: int
    blocks: int
    bits: int
    block_bits: int  # with the code block's own CRC
    lifting: int


@lru_cache(maxsize=128)
def _segmented(k: int, rate: float) -> Segments:
    """Section 5.2.2."""
    crc, graph = crc_for(k), choose_base_graph(k, rate)
    count = BASE_GRAPHS[graph].code_blocks(k + crc.width)
    bits = -(-(k + crc.width) // count)
    block_bits = bits + (CRC24B.width if count > 1 else 0)
    return Segments(crc, graph, count, bits, block_bits, choose_lifting_size(graph, block_bits))


@lru_cache(maxsize=128)
def _rate_matched(
    segments: Segments, n: int, width: int, layers: int, rv: int
) -> tuple[tuple[CodeBlock, int], ...]:
    """Each length of code block, and how many in a row have it: section 5.4.2.1."""
    unit, k = layers * width, segments.block_bits
    share, longer = divmod(n // unit, segments.blocks)
    lengths = [share * unit] * (segments.blocks - longer) + [(share + 1) * unit] * longer
    lengths[-1] += n % unit
    shape = width, rv, segments.base_graph, segments.lifting
    return tuple((code_block(k, size, *shape), len(list(same))) for size, same in groupby(lengths))


def chosen_mcs(get: Settings) -> MCS | None:
    """What the settings `mcs` and `mcs_table` ask for."""
    return None if get("mcs") is None else mcs(get("mcs"), *get.given("mcs_table").values())


def _filling_the_frame(context: Context) -> dict[str, Any]:
    """As in NR's choice of a transport block's size, the rate counts its CRC as information."""
    link = context.link
    n, width = link.coded_bits_per_frame, link.constellation.bits_per_symbol
    if scheme := chosen_mcs(context.get):
        sizes = {"k": quantized_size(scheme.code_rate, n), "n": n, "bits_per_symbol": width}
        return {**sizes, "code_rate": scheme.code_rate, "layers": link.streams}
    return _at_rate(wanted_rate(context), n, width)


def _at_rate(rate: float, n: int, width: int) -> dict[str, Any]:
    size = round(rate * n)
    if size <= CRC16.width:
        raise ValueError(
            f"code_rate must leave room for a CRC of {CRC16.width} bits among the frame's {n}, "
            f"got {rate:g}"
        )
    k = max(min(size - CRC16.width, SHORT_BLOCK), size - CRC24A.width)
    return {"k": k, "n": n, "bits_per_symbol": width}


@built_in(
    "code",
    "ldpc",
    note="a 5G NR transport block that fills the frame",
    settings={
        "code_rate": Setting(float, "0.5 by default", implied_only=True, tried=(0.33, 0.75)),
        "mcs": Setting(
            int, "NR's index, instead of constellation and code_rate", implied_only=True
        ),
        "mcs_table": Setting(int, "1 (the default) to 4, of TS 38.214", implied_only=True),
        "decoder_iterations": Setting(int, "the most", argument="max_iterations"),
        **TURBO_SETTING,
        "harq_transmissions": Setting(
            int, "the most for a block; 1 is no HARQ", of_link=True, tried=(2,)
        ),
        "harq_rv_order": Setting(str, "redundancy versions; 0+2+3+1 by default", of_link=True),
        "harq_round_trip": Setting(
            float, "in seconds; by default 8 frames", of_link=True, unit="s"
        ),
    },
    implied=_filling_the_frame,
)
@dataclass(frozen=True)
class TransportBlock(NrCode):
    """A transport block of 3GPP TS 38.212 section 7.2: a CRC, then one or more `LDPC` blocks.

    It is valid when its CRCs hold. Any `k` and `n` will do: zeros after the CRC even out the code
    blocks, and the last takes any odd bits of `n`.

    Args:
        k: Information bits, without CRCs.
        n: Bits sent.
        bits_per_symbol: Rows of the bit interleaver; 1 turns it off.
        rv: The redundancy version, 0 to 3.
        max_iterations: The decoder gives up on a code block after so many.
        layers: Each code block fills a multiple of so many symbols.
        code_rate: The target rate, as of an `mcs`, which picks the base graph; by default `k / n`.

    Examples:
        >>> code = of.TransportBlock(k=20000, n=30000, bits_per_symbol=4)
        >>> code.base_graph, code.code_blocks, code.lifting_size
        (1, 3, 320)
    """

    _: KW_ONLY
    layers: int = 1
    code_rate: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check.set_fields(self, layers=check.integer("layers", self.layers, 1, 64))
        if self.code_rate is not None:
            rate = check.number("code_rate", self.code_rate, 0, 1, above=True)
            check.set_fields(self, code_rate=rate)
        if self.code_blocks > 1:
            least = self.code_blocks * self.layers * self.bits_per_symbol
            check.integer("n, to give each code block a symbol,", self.n, least)

    @property
    def _names_graph(self) -> bool:
        return self.code_rate is not None

    @property
    def _segments(self) -> Segments:
        return _segmented(self.k, self.code_rate or self.rate)

    @property
    def base_graph(self) -> int:
        """1 or 2."""
        return self._segments.base_graph

    @property
    def code_blocks(self) -> int:
        """How many LDPC blocks it is split into."""
        return self._segments.blocks

    @property
    def lifting_size(self) -> int:
        """That of every code block."""
        return self._segments.lifting

    def _groups(self) -> tuple[tuple[CodeBlock, int], ...]:
        return _rate_matched(self._segments, self.n, self.bits_per_symbol, self.layers, self.rv)

    def _encode(self, bits: Array, threads: int) -> Array:
        frames, (crc, _, count, segment_bits, block_bits, _) = len(bits), self._segments
        bits = crc.attach(bits)
        if count > 1:
            bits = np.pad(bits, [(0, 0), (0, count * segment_bits - bits.shape[1])])
            bits = CRC24B.attach(bits.reshape(-1, segment_bits))
        bits, parts = bits.reshape(frames, count, block_bits), []
        for block, repeats in self._groups():
            own, bits = np.ascontiguousarray(bits[:, :repeats]), bits[:, repeats:]
            sent = block.encode(own.reshape(-1, block.k), threads)
            parts.append(sent.reshape(frames, repeats * block.n))
        return _side_by_side(parts)

    def _joined(self, parts: list[tuple[Decoding, int]], frames: int) -> Decoding:
        (crc, _, count, segment_bits, _, _), groups = self._segments, []
        for out, repeats in parts:
            passed = out.is_valid
            if np.count_nonzero(passed) < len(passed):
                passed = passed | out.bits.any(axis=1)  # erasures read as zeros, which pass a CRC
            if count == 1:
                passed = passed & crc.holds(out.bits[:, : self.k + crc.width])
                return Decoding(out.bits[:, : self.k].copy(), out.llr, passed, out.iterations)
            passed = passed & CRC24B.holds(out.bits)
            groups.append(
                (
                    out.bits[:, :segment_bits].reshape(frames, repeats * segment_bits),
                    out.llr.reshape(frames, repeats * out.llr.shape[1]),
                    passed.reshape(frames, repeats),
                    out.iterations.reshape(frames, repeats),
                )
            )
        bits, posterior, passed, iterations = map(
            _side_by_side, map(list, zip(*groups, strict=True))
        )
        is_valid = passed.all(axis=1) & crc.holds(bits[:, : self.k + crc.width])
        return Decoding(bits[:, : self.k].copy(), posterior, is_valid, iterations.max(axis=1))


def resized(code: TransportBlock, n: int, width: int, layers: int) -> TransportBlock:
    """At the same rate, for `n` bits on symbols of `width` bits."""
    if code.code_rate is None:
        return replace(code, **_at_rate((code.k + code._segments.crc.width) / code.n, n, width))
    k = quantized_size(code.code_rate, n)
    return replace(code, k=k, n=n, bits_per_symbol=width, layers=layers)
