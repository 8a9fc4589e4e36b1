"""One rate-matched code block, laid out for the kernels."""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .._checks import Array
from .._kernels import coding
from ..constellation import MAX_LLR
from .decoding import NAN_REFUSAL, Decoding
from .graphs import BASE_GRAPHS, CORE_ROWS, PUNCTURED_COLUMNS, Graph, Row, lifted_rows


class CodeBlock(NamedTuple):
    """See `CodeBlock` in coding.h. `encoder` and `decoder` are the rows that each works through."""

    k: int
    n: int
    bits_per_symbol: int
    lifting: int
    columns: int
    systematic: int
    base_graph: int
    runs: Array
    encoder: Graph
    decoder: Graph

    def encode(self, bits: Array, threads: int) -> Array:
        sent = np.empty((len(bits), self.n), np.uint8)
        coding.encode(self, bits, sent, threads)
        return sent

    def decode(self, llr: Array, max_iterations: int, threads: int) -> Decoding:
        count = len(llr)
        iterations = np.empty(count, np.int32)
        bits = np.empty((count, self.k), np.uint8)
        out = Decoding(bits, np.empty_like(llr), np.empty(count, bool), iterations)
        coding.decode(
            self, llr, out, max_iterations=max_iterations, max_llr=MAX_LLR, threads=threads
        )
        if np.count_nonzero(iterations < 0):
            raise ValueError(NAN_REFUSAL)
        return out

    @property
    def mother_length(self) -> int:
        """The bits of a whole word, punctured ones and fillers included."""
        return BASE_GRAPHS[self.base_graph].columns * self.lifting

    def _spans(self) -> Iterator[tuple[slice, slice]]:
        """Each run's place in the word, and among the selected bits."""
        done = 0
        for start, length in self.runs.tolist():
            yield slice(start, start + length), slice(done, done + length)
            done += length

    def _transposed(self, values: Array, *, interleave: bool) -> Array:
        rows, columns = self.bits_per_symbol, self.n // self.bits_per_symbol
        shape, whole = ((rows, columns) if interleave else (columns, rows)), rows * columns
        table = values[..., :whole].reshape(*values.shape[:-1], *shape).swapaxes(-1, -2)
        return np.concatenate([table.reshape(*values.shape[:-1], whole), values[..., whole:]], -1)

    def add_to(self, words: Array, is_sent: Array, llr: Array) -> None:
        """Undo the rate matching of LLRs `(..., n)`, and add them to `(..., mother_length)`."""
        selected, distinct = self._transposed(llr, interleave=False), int(self.runs[:, 1].sum())
        if distinct < self.n:
            laps = np.pad(selected, [(0, 0)] * (llr.ndim - 1) + [(0, -self.n % distinct)])
            selected = laps.reshape(*llr.shape[:-1], -(-self.n // distinct), distinct).sum(axis=-2)
        for place, own in self._spans():
            words[..., place] += selected[..., own]
            is_sent[place] = True

    def selected_from(self, words: Array) -> Array:
        """The rate matching of any values of a word's bits."""
        once = np.concatenate([words[..., place] for place, _ in self._spans()], axis=-1)
        laps = np.tile(once, -(-self.n // once.shape[-1]))
        return self._transposed(laps[..., : self.n], interleave=True)

    def decode_words(
        self, words: Array, is_sent: Array, max_iterations: int, threads: int
    ) -> Decoding:
        """Decode all that `is_sent` of `words`, which change. The LLRs are of this block's bits."""
        edges = np.flatnonzero(np.diff(is_sent, prepend=False, append=False)).reshape(-1, 2)
        runs = tuple((start, end - start) for start, end in edges.tolist())
        n = sum(length for _, length in runs)
        union = _of_runs(self.k, n, 1, runs, self.base_graph, self.lifting)
        llr = np.concatenate([words[:, place] for place, _ in union._spans()], axis=1)
        out = union.decode(llr, max_iterations, threads)
        for place, own in union._spans():
            words[:, place] = out.llr[:, own]
        return replace(out, llr=self.selected_from(words))


def _selected_runs(first: int, n: int, spans: list[tuple[int, int]]) -> list[tuple[int, int]]:
    """The starts and lengths of up to `n` bits, once round the circular buffer from `first`."""
    onward = [(max(start, first), end) for start, end in spans]
    wrapped = [(start, min(end, first)) for start, end in spans]
    runs = []
    for start, end in onward + wrapped:
        if (length := min(end - start, n)) > 0:
            runs.append((start, length))
            n -= length
    return runs


def _encoding_order(rows: list[Row], first_parity: int, lifting: int) -> list[Row]:
    """In the core rows' sum all parity cancels but one shift of the first column."""
    core = [edge for row in rows[:CORE_ROWS] for edge in row]
    shifts = [shift for column, shift in core if column == first_parity]
    left = min(shifts, key=shifts.count)
    total = [(column, (shift - left) % lifting) for column, shift in core if column < first_parity]
    return [[*total, (first_parity, 0)], *rows[: CORE_ROWS - 1], *rows[CORE_ROWS:]]


def _decoding_order(rows: list[Row]) -> list[Row]:
    """A row says nothing while two of its bits are unknown, and short rows say the most."""
    return sorted(rows, key=lambda row: (sum(c < PUNCTURED_COLUMNS for c, _ in row), len(row)))


@lru_cache(maxsize=128)
def code_block(
    k: int, n: int, bits_per_symbol: int, rv: int, base_graph: int, lifting: int
) -> CodeBlock:
    graph = BASE_GRAPHS[base_graph]
    parity = graph.systematic_columns * lifting, graph.columns * lifting
    first = (PUNCTURED_COLUMNS + graph.first_columns[rv]) * lifting
    runs = _selected_runs(first, n, [(PUNCTURED_COLUMNS * lifting, k), parity])
    return _of_runs(k, n, bits_per_symbol, tuple(runs), base_graph, lifting)


@lru_cache(maxsize=128)
def _of_runs(
    k: int,
    n: int,
    bits_per_symbol: int,
    runs: tuple[tuple[int, int], ...],
    base_graph: int,
    lifting: int,
) -> CodeBlock:
    graph = BASE_GRAPHS[base_graph]
    sent = {bit // lifting for start, length in runs for bit in range(start, start + length)}
    # Beyond the core, a row whose own parity column is not sent checks nothing.
    every = lifted_rows(base_graph, lifting)
    rows = every[:CORE_ROWS] + [row for row in every[CORE_ROWS:] if row[-1][0] in sent]
    fillers = range(max(-(-k // lifting), PUNCTURED_COLUMNS), graph.systematic_columns)
    shortened = ([edge for edge in row if edge[0] not in fillers] for row in rows)
    rows = [short if len(short) > 1 else row for short, row in zip(shortened, rows, strict=True)]
    return CodeBlock(
        k=k,
        n=n,
        bits_per_symbol=bits_per_symbol,
        lifting=lifting,
        columns=1 + max(row[-1][0] for row in rows),
        systematic=graph.systematic_columns * lifting,
        base_graph=base_graph,
        runs=np.array(runs, np.int32),
        encoder=Graph.of(_encoding_order(rows, graph.systematic_columns, lifting)),
        decoder=Graph.of(_decoding_order(rows)),
    )
