"""Where DMRS of type 1 lies, and what it holds: 3GPP TS 38.211 section 6.4.1.1."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..._checks import Array

MAX_PORTS = 4
GOLD_OFFSET = 1600


def gold_sequence(c_init: int, length: int) -> Array:
    """The pseudo-random bits of section 5.2.1."""
    first, second = np.zeros((2, GOLD_OFFSET + length + 59), np.uint8)
    first[0], second[:31] = 1, [c_init >> bit & 1 for bit in range(31)]
    for n in range(0, GOLD_OFFSET + length, 28):  # so many bits follow from the last 31 alone
        a, b = first[n : n + 31], second[n : n + 31]
        first[n + 31 : n + 59] = a[3:] ^ a[:-3]
        second[n + 31 : n + 59] = b[3:] ^ b[2:-1] ^ b[1:-2] ^ b[:-3]
    return (first ^ second)[GOLD_OFFSET : GOLD_OFFSET + length]


def _qpsk_sequence(length: int, symbol: int, scrambling_id: int) -> Array:
    """Section 6.4.1.1.1.1, for a frame that starts with slot 0."""
    c_init = (2**17 * (symbol + 1) * (2 * scrambling_id + 1) + 2 * scrambling_id) % 2**31
    signs = 1.0 - 2 * gold_sequence(c_init, 2 * length)
    return (signs[::2] + 1j * signs[1::2]) / math.sqrt(2)


def _low_papr_sequence(length: int, scrambling_id: int) -> Array:
    """Section 5.2.2.1's Zadoff-Chu sequence, also below 36, where the standard has tables."""
    odd = range(length - 1 - length % 2, 2, -2)
    prime = next((n for n in odd if all(n % d for d in range(3, math.isqrt(n) + 1))), 3)
    root = min(max(int(prime * (scrambling_id % 30 + 1) / 31 + 0.5), 1), prime - 1)
    m = np.arange(length, dtype=np.int64) % prime
    return np.exp(-2j * np.pi * (m * (m + 1) // 2 % prime * root % prime) / prime)


class DmrsPattern(NamedTuple):
    """The pilot cells of all ports. Subcarriers are rows of a frame, in the FFT's order.

    Attributes:
        symbols: The OFDM symbols that hold pilots.
        rows: The subcarriers that do.
        sequence: Their values before the cover codes, `(rows, symbols)`.
        covers: Each port's sign on each of the rows, or 0 if it is silent there.
        is_data: `(M, N)`.
        is_spread: Whether a frame's rows are samples instead, as in DFT-s-OFDM.
    """

    symbols: Array
    rows: Array
    sequence: Array
    covers: Array
    is_data: Array
    is_spread: bool

    @property
    def cells(self) -> Array:
        """Subcarriers by symbols, `(ports, M, N)`."""
        cells = np.zeros((len(self.covers), *self.is_data.shape), complex)
        cells[:, self.rows[:, None], self.symbols] = self.covers[..., None] * self.sequence
        return cells

    @property
    def signals(self) -> Array:
        """Frames that hold the pilots alone."""
        cells = self.cells
        return np.fft.ifft(cells, axis=1, norm="ortho") if self.is_spread else cells


class Config(NamedTuple):
    """All that shapes a pattern. `is_spread` stands for transform precoding."""

    M: int
    N: int
    ports: int
    symbols: tuple[int, ...]
    cdm_groups_without_data: int
    amplitude: float
    scrambling_id: int
    is_spread: bool


@lru_cache(maxsize=16)
def pattern_of(config: Config) -> DmrsPattern:
    M, N, symbols, length = config.M, config.N, np.array(config.symbols), -(-config.M // 2)
    subcarriers = np.arange(M)  # from the lowest frequency, as the standard counts them
    rows, groups, places = (subcarriers - M // 2) % M, subcarriers % 2, subcarriers // 2
    if config.is_spread:
        columns = [_low_papr_sequence(length, config.scrambling_id)] * symbols.size
    else:
        columns = [_qpsk_sequence(length, one, config.scrambling_id) for one in config.symbols]
    ports = np.arange(config.ports)[:, None]
    covers = (groups == ports // 2) * (1.0 - 2 * (ports * places % 2))
    is_pilot, is_data = covers.any(axis=0), np.ones((M, N), bool)
    is_data[rows[groups < config.cdm_groups_without_data][:, None], symbols] = False
    sequence = config.amplitude * np.stack(columns, axis=1)[places[is_pilot]]
    return DmrsPattern(
        symbols, rows[is_pilot], sequence, covers[:, is_pilot], is_data, config.is_spread
    )
