"""The exact linear step on a channel's matrix: dense, or within its Gram matrix's envelope."""

from typing import Any, NamedTuple

import numpy as np

from .. import _checks as check
from .._checks import INT64, Array
from .._kernels import linear as kernels
from ..channel.correlation import MAX_STREAMS
from .envelope import MAX_ENVELOPE_ENTRIES, check_envelope, entries_of, envelope_of
from .problem import Problem
from .solution import Solution, joined
from .steps import Schedule, in_groups, is_iterated, joint_room_for

# The dense kernel makes about this many products in the time that the envelope's makes one.
# That is in double precision, from `python bench/dense.py systems`.
DENSE_SPEED = 8
# Up to this many columns, a dense solve costs less than the search for an envelope.
FEW_COLUMNS = 64


class SparseRows(NamedTuple):
    """A matrix by rows, with unknown `positions[cell]` standing for each cell."""

    starts: Array
    indices: Array
    values: Array
    positions: Array
    envelope: Array


def _antennas(problem: Problem, schedule: Schedule) -> int:
    """Those whose symbols the denoiser may take together."""
    count = problem.operator.sent_shape[0]
    if problem.alphabet.stream_points is not None:
        return count
    return count if count <= MAX_STREAMS and is_iterated(problem, schedule) else 1


def _fits_dense(columns: int) -> bool:
    return columns * (columns + 1) // 2 <= MAX_ENVELOPE_ENTRIES


def _is_full(nonzeros: Any, rows: int, columns: int) -> Any:
    """Whether no order of the columns could make the envelope much the cheaper."""
    return (DENSE_SPEED * nonzeros >= 2 * rows * columns) & _fits_dense(columns)


def _on_dense(problem: Problem, schedule: Schedule, matrices: Any) -> Solution:
    out = joint_room_for(problem, schedule, problem.cells)
    values = check.contiguous(matrices, problem.y.dtype)
    kernels.dense(problem, schedule, out, values, _antennas(problem, schedule))
    return out


def _ordered(matrix: Any, antennas: int) -> tuple[Array, Array]:
    """Where each unknown goes, and the envelope: as given, or bandwidth-reduced if smaller.

    A cell's antennas stay side by side, and within each other's envelope.
    """
    import scipy.sparse.csgraph  # slow to import

    entries, (rows, size) = matrix.tocoo(), matrix.shape
    cells = size // antennas
    # Observations and cells as one graph, so that H^H H need not be formed.
    edges = np.ones(entries.nnz, bool), (entries.col % cells, entries.row + cells)
    graph = scipy.sparse.csr_matrix(edges, shape=(rows + cells, rows + cells))
    order = scipy.sparse.csgraph.reverse_cuthill_mckee(graph)
    starts = np.arange(size, dtype=np.int32) // antennas * antennas

    def placed(ranks: Array) -> tuple[Array, Array]:
        places = (antennas * ranks + np.arange(antennas)[:, None]).ravel().astype(np.int32)
        return places, np.minimum(envelope_of(entries.row, places[entries.col], size), starts)

    options = map(placed, (np.arange(cells), np.argsort(order[order < cells])))
    return min(options, key=lambda pair: entries_of(pair[1]))


def _is_dense_cheaper(by_row: Any, envelope: Array, solves: int) -> bool:
    """By the products of the Gram matrix, and of each factor with its inverse's diagonal."""
    rows, size = by_row.shape
    counts, widths = np.diff(by_row.indptr) + 0.0, np.arange(size) - envelope + 0.0
    sparse = np.sum(counts**2) / 2 + solves * 1.5 * np.sum(widths**2)
    dense = rows * size**2 / 2 + solves * size**3 / 3
    return rows * size <= MAX_ENVELOPE_ENTRIES and dense < DENSE_SPEED * sparse


def _on_sparse(problem: Problem, schedule: Schedule) -> Solution:
    matrix, antennas = problem.operator.to_sparse(), _antennas(problem, schedule)
    rows, size = matrix.shape
    if _is_full(matrix.nnz, rows, size) or max(rows, size) <= FEW_COLUMNS:
        return _on_dense(problem, schedule, matrix.toarray()[None])
    places, envelope = _ordered(matrix, antennas)
    check_envelope(envelope, "MessagePassing or Gibbs")
    by_row = matrix.tocsr()
    if _fits_dense(size) and _is_dense_cheaper(by_row, envelope, schedule.iterations):
        return _on_dense(problem, schedule, by_row.toarray()[None])
    starts, values = by_row.indptr.astype(INT64), by_row.data.astype(problem.y.dtype)
    out = joint_room_for(problem, schedule, problem.cells)
    given = SparseRows(starts, places[by_row.indices], values, places, envelope)
    kernels.sparse(problem, schedule, out, given, antennas)
    return out


def matrix_step(problem: Problem, schedule: Schedule) -> Solution:
    def solve(part: Problem, is_full: bool) -> Solution:
        if is_full:
            return _on_dense(part, schedule, part.operator.dense)
        return joined(_on_sparse(run, schedule) for run in part.runs())

    problem = problem.with_white_noise()
    matrices = problem.operator.dense
    if matrices is None or problem.cells <= FEW_COLUMNS:
        return solve(problem, matrices is not None)
    nonzeros = np.count_nonzero(matrices, axis=(1, 2))
    return in_groups(problem, _is_full(nonzeros, *matrices.shape[1:]), solve)
