"""The exact linear step on a channel's matrix."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .._checks import INT64, Array
from .._kernels import linear as kernels
from .envelope import check_envelope, entries_of, envelope_of
from .problem import Problem
from .solution import Solution, joined
from .steps import Schedule, room_for


class SparseRows(NamedTuple):
    """A matrix by rows, with unknown `positions[cell]` standing for each cell."""

    starts: Array
    indices: Array
    values: Array
    positions: Array
    envelope: Array


def _ordered(matrix: Any) -> tuple[Array, Array]:
    """Where each unknown goes, and the envelope: as given, or bandwidth-reduced if smaller."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee  # slow to import

    entries, (rows, size) = matrix.tocoo(), matrix.shape
    # Observations and symbols as one graph, so that H^H H need not be formed.
    edges = np.ones(entries.nnz, np.int8), (entries.col, entries.row + size)
    graph = scipy.sparse.csr_matrix(edges, shape=(rows + size, rows + size))
    order = reverse_cuthill_mckee(graph)
    options = np.arange(size, dtype=np.int32), np.argsort(order[order < size]).astype(np.int32)
    pairs = [(places, envelope_of(entries.row, places[entries.col], size)) for places in options]
    return min(pairs, key=lambda pair: entries_of(pair[1]))


def _on_one_matrix(problem: Problem, schedule: Schedule) -> Solution:
    matrix = problem.operator.matrix
    places, envelope = _ordered(matrix)
    check_envelope(envelope, "MessagePassing or Gibbs")
    by_row, out = matrix.tocsr(), room_for(problem, problem.cells)
    starts, values = by_row.indptr.astype(INT64), by_row.data.astype(problem.y.dtype)
    rows = SparseRows(starts, places[by_row.indices], values, places, envelope)
    kernels.sparse(problem, schedule, out, rows)
    return out


def matrix_step(problem: Problem, schedule: Schedule) -> Solution:
    return joined(_on_one_matrix(part, schedule) for part in problem.as_matrices())
