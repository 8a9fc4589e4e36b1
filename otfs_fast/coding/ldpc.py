"""One code block of the 5G NR LDPC code."""

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass

from .. import _checks as check
from .._blocks import built_in
from .._checks import Array
from .base import Decoding, NrCode
from .code_block import CodeBlock, code_block
from .graphs import BASE_GRAPHS, SET_OF_SIZE, choose_base_graph, choose_lifting_size


@built_in("code")
@dataclass(frozen=True)
class LDPC(NrCode):
    """One code block of 3GPP TS 38.212, without a CRC, rate-matched and interleaved.

    The decoder is layered belief propagation on 8-bit LLRs. A block is valid once it meets every
    parity check.

    Args:
        k: Information bits, at most 8448.
        n: Bits sent. Beyond the graph's lowest rate, 1/3 or 1/5, they repeat.
        bits_per_symbol: Rows of the bit interleaver; 1 turns it off.
        rv: The redundancy version, 0 to 3.
        max_iterations: The decoder gives up after so many.
        base_graph: 1 or 2. By default, and as an attribute, the standard's choice.
        lifting_size: Likewise.

    Examples:
        >>> code = of.LDPC(k=500, n=1000)
        >>> bits = np.random.default_rng(1).integers(2, size=500)
        >>> qpsk = of.Constellation.named("qpsk")
        >>> y = of.awgn(qpsk.map(code.encode(bits)), 0.5, rng=2)
        >>> out = code.decode(qpsk.llr(y, 0.5))
        >>> bool(out.is_valid), int((out.bits != bits).sum())
        (True, 0)
    """

    _: KW_ONLY
    base_graph: int | None = None
    lifting_size: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.base_graph is not None:
            graph = check.integer("base_graph", self.base_graph, 1, 2)
        else:
            fits_both = self.k <= BASE_GRAPHS[2].most_bits
            graph = choose_base_graph(self.k, self.rate) if fits_both else 1
        if self.k > (most := BASE_GRAPHS[graph].most_bits):
            raise ValueError(
                f"k must be at most {most} for base graph {graph}, got {self.k}; "
                "TransportBlock splits longer blocks"
            )
        if self.lifting_size is None:
            size = choose_lifting_size(graph, self.k)
        else:
            size = check.integer("lifting_size", self.lifting_size)
            columns = BASE_GRAPHS[graph].systematic_columns
            sizes = [each for each in sorted(SET_OF_SIZE) if each * columns >= self.k]
            if size not in sizes:
                raise ValueError(f"lifting_size must be one of {sizes} for this k, got {size}")
        check.set_fields(self, base_graph=graph, lifting_size=size)

    @property
    def _names_graph(self) -> bool:
        return self.base_graph is not None

    @property
    def _block(self) -> CodeBlock:
        return code_block(
            self.k, self.n, self.bits_per_symbol, self.rv, self.base_graph, self.lifting_size
        )

    def _encode(self, bits: Array, threads: int) -> Array:
        return self._block.encode(bits, threads)

    def _groups(self) -> Iterator[tuple[CodeBlock, int]]:
        yield self._block, 1

    def _joined(self, parts: list[tuple[Decoding, int]], frames: int) -> Decoding:
        return parts[0][0]
