"""NR's modulation and coding schemes, and the size of a transport block: TS 38.214 5.1.3."""

import math
from bisect import bisect_left
from dataclasses import dataclass

from .. import _checks as check
from ..constellation import Constellation
from .crc import CRC24A
from .graphs import BASE_GRAPHS

# fmt: off
# By table, then by bits per symbol: the target rates times 1024, in the order of their indices.
_RATES: dict[int, dict[int, tuple[float, ...]]] = {
    1: {
        2: (120, 157, 193, 251, 308, 379, 449, 526, 602, 679),
        4: (340, 378, 434, 490, 553, 616, 658),
        6: (438, 466, 517, 567, 616, 666, 719, 772, 822, 873, 910, 948),
    },
    2: {
        2: (120, 193, 308, 449, 602),
        4: (378, 434, 490, 553, 616, 658),
        6: (466, 517, 567, 616, 666, 719, 772, 822, 873),
        8: (682.5, 711, 754, 797, 841, 885, 916.5, 948),
    },
    3: {
        2: (30, 40, 50, 64, 78, 99, 120, 157, 193, 251, 308, 379, 449, 526, 602),
        4: (340, 378, 434, 490, 553, 616),
        6: (438, 466, 517, 567, 616, 666, 719, 772),
    },
    4: {
        2: (120, 193, 449),
        4: (378, 490, 616),
        6: (466, 517, 567, 616, 666, 719, 772, 822, 873),
        8: (682.5, 711, 754, 797, 841, 885, 916.5, 948),
        10: (805.5, 853, 900.5, 948),
    },
}
_SHORT_SIZES = (
    *range(24, 192, 8), *range(192, 384, 16), *range(384, 576, 24), *range(576, 768, 32),
    768, 808, 848, 888, 928, 984, 1032, 1064, 1128, 1160, 1192, 1224, 1256, 1288, 1320, 1352,
    *range(1416, 1929, 64), 2024, 2088, 2152, 2216, 2280, *range(2408, 2857, 64),
    2976, 3104, 3240, 3368, 3496, 3624, 3752, 3824,
)
# fmt: on
MOST_CELLS_PER_BLOCK = 156


@dataclass(frozen=True)
class MCS:
    """A modulation and coding scheme, as `mcs` returns it.

    Attributes:
        index: Its row.
        table: 1 to 4.
        bits_per_symbol: The modulation order.
        code_rate: The target rate.
    """

    index: int
    table: int
    bits_per_symbol: int
    code_rate: float

    @property
    def constellation(self) -> Constellation:
        """QPSK or QAM."""
        return Constellation.named(f"{2**self.bits_per_symbol}qam")


def _rows(table: int) -> tuple[MCS, ...]:
    pairs = [(bits, rate / 1024) for bits, rates in _RATES[table].items() for rate in rates]
    return tuple(MCS(index, table, *pair) for index, pair in enumerate(pairs))


MCS_TABLES = {table: _rows(table) for table in _RATES}


def mcs(index: int, table: int = 1) -> MCS:
    """A row of an MCS table of 3GPP TS 38.214 section 5.1.3.1.

    Args:
        index: From 0 to 28, or to 27 in table 2 and to 26 in table 4. The rest are reserved.
        table: 1 reaches 64-QAM, 2 256-QAM and 4 1024-QAM; 3 has the lowest rates.

    Examples:
        >>> of.mcs(16)
        MCS(index=16, table=1, bits_per_symbol=4, code_rate=0.642578125)
    """
    number = check.integer("the MCS table", table, 1, len(MCS_TABLES))
    rows = MCS_TABLES[number]
    return rows[check.integer(f"the MCS index in table {number}", index, 0, len(rows) - 1)]


def quantized_size(code_rate: float, coded_bits: int) -> int:
    """Steps 2 to 4 of section 5.1.3.2. The tables' rates are binary fractions, so all is exact."""
    bits = code_rate * coded_bits
    if bits <= _SHORT_SIZES[-1]:
        step = 2 ** max(3, int(bits).bit_length() - 7)
        return _SHORT_SIZES[bisect_left(_SHORT_SIZES, bits // step * step)]
    bits -= CRC24A.width
    step = 2 ** (int(bits).bit_length() - 6)
    size = max(3840, step * math.floor(bits / step + 0.5)) + CRC24A.width
    unit = 8 * BASE_GRAPHS[2 if code_rate <= 0.25 else 1].code_blocks(size)
    return unit * -(-size // unit) - CRC24A.width


def transport_block_size(
    mcs: MCS, resource_blocks: int, cells_per_block: int, layers: int = 1
) -> int:
    """The information bits of a transport block, by 3GPP TS 38.214 section 5.1.3.2.

    That is `cells * layers * bits_per_symbol * code_rate` less the CRC, rounded so that all code
    blocks are equal and hold whole bytes.

    Args:
        mcs: What the function `mcs` returns.
        resource_blocks: Of 12 subcarriers each.
        cells_per_block: A block's data cells (resource elements) in the slot, up to 168. The
            standard counts at most 156.
        layers: That the transport block is spread over.

    Examples:
        >>> of.transport_block_size(of.mcs(16), resource_blocks=52, cells_per_block=144)
        19464
    """
    if not isinstance(mcs, MCS):
        raise TypeError(f"mcs must be a row of a table, such as mcs(16); got {check.shown(mcs)}")
    cells = min(check.integer("cells_per_block", cells_per_block, 1, 168), MOST_CELLS_PER_BLOCK)
    cells *= check.integer("resource_blocks", resource_blocks, 1, check.MAX_CELLS // 12)
    cells *= check.integer("layers", layers, 1, 8)
    return quantized_size(mcs.code_rate, cells * mcs.bits_per_symbol)
