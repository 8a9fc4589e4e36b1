"""The base graphs of TS 38.212 section 5.3.2, and the choice of one and of its lifting size."""

import tomllib
from collections.abc import Sequence
from functools import cache
from importlib.resources import files
from typing import NamedTuple, TypeAlias

import numpy as np

from .._checks import Array
from .crc import CRC24B

# Each lifting size, and the index of its set of shifts.
SET_OF_SIZE = {
    base << doublings: index
    for index, base in enumerate((2, 3, 5, 7, 9, 11, 13, 15))
    for doublings in range(8)
    if base << doublings <= 384
}
# The first columns are never sent, and the first rows are needed at every rate.
PUNCTURED_COLUMNS, CORE_ROWS = 2, 4

Row: TypeAlias = list[tuple[int, int]]  # a column and a shift for each edge


class BaseGraph(NamedTuple):
    systematic_columns: int
    columns: int
    first_columns: tuple[int, ...]  # where each redundancy version starts, after the punctured

    @property
    def most_bits(self) -> int:
        return self.systematic_columns * max(SET_OF_SIZE)

    def code_blocks(self, bits: int) -> int:
        """How many hold so many bits. If there are several, each has a CRC of its own."""
        return 1 if bits <= self.most_bits else -(-bits // (self.most_bits - CRC24B.width))


BASE_GRAPHS = {1: BaseGraph(22, 68, (0, 17, 33, 56)), 2: BaseGraph(10, 52, (0, 13, 25, 43))}


class Graph(NamedTuple):
    """Rows as the kernels take them."""

    starts: Array
    columns: Array
    shifts: Array

    @classmethod
    def of(cls, rows: Sequence[Row]) -> "Graph":
        columns, shifts = np.array([edge for row in rows for edge in row], np.int32).T.copy()
        return cls(np.cumsum([0, *map(len, rows)], dtype=np.int32), columns, shifts)


def choose_base_graph(k: int, rate: float) -> int:
    """Section 7.2.2."""
    return 2 if k <= 292 or (k <= 3824 and rate <= 0.67) or rate <= 0.25 else 1


def choose_lifting_size(base_graph: int, k: int) -> int:
    """Section 5.2.2. Short blocks use fewer of the second graph's columns."""
    columns = BASE_GRAPHS[base_graph].systematic_columns
    if base_graph == 2 and k <= 640:
        columns = 9 if k > 560 else 8 if k > 192 else 6
    return min(size for size in SET_OF_SIZE if size * columns >= k)


@cache
def _tables() -> dict[str, list[list[int]]]:
    return tomllib.loads(files(__package__).joinpath("base_graphs.toml").read_text("utf-8"))


def lifted_rows(base_graph: int, lifting: int) -> list[Row]:
    """Every row of the parity-check matrix, with its edges in the order of their columns."""
    entries = _tables()[f"graph{base_graph}"]
    rows: list[Row] = [[] for _ in range(entries[-1][0] + 1)]
    for row, column, *shifts in entries:
        rows[row].append((column, shifts[SET_OF_SIZE[lifting]] % lifting))
    return rows
