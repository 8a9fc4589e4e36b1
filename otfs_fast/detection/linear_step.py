"""Picks the structure that LMMSE, and each iteration of EP, is solved in."""

from functools import lru_cache
from typing import Any

import numpy as np
import scipy.sparse

from .._checks import Array
from .._kernels import linear as kernels
from ..channel.banded import band_pattern, tap_delays
from ..channel.ideal import IdealModel
from ..modulation.framing import Framing
from ..modulation.waveforms import OFDM
from .problem import MatrixModel, Problem
from .result import Solution

MAX_ENVELOPE_ENTRIES = 2**26
# With more entries than this, giving each SIMD lane a frame would take over 256 MB a thread.
MAX_ENTRIES_ACROSS_FRAMES = 2**20


def _entries(envelope: Array) -> int:
    return int((np.arange(envelope.size) - envelope + 1).sum())


def _envelope(rows: Array, columns: Array, size: int) -> Array:
    """For each unknown, the first unknown that shares a row of the matrix with it."""
    lowest = np.full(rows.max(initial=0) + 1, size, np.int32)
    np.minimum.at(lowest, rows, columns)
    first = np.arange(size, dtype=np.int32)
    np.minimum.at(first, columns, lowest[rows])
    return first


def _check_size(envelope: Array) -> None:
    if _entries(envelope) > MAX_ENVELOPE_ENTRIES:
        raise ValueError(
            f"H is too wide for LMMSE or EP: its factor may have {MAX_ENVELOPE_ENTRIES} entries, "
            f"got {_entries(envelope)}; use MessagePassing or Gibbs, or a smaller frame"
        )


@lru_cache(maxsize=8)
def _band_envelope(framing: Framing, taps: tuple[int, ...]) -> Array:
    pattern = band_pattern(framing, taps)
    is_entry = pattern.columns >= 0
    size = framing.M if pattern.slot_period else framing.M * framing.N
    envelope = _envelope(np.nonzero(is_entry)[0], pattern.columns[is_entry], size)
    _check_size(envelope)
    return envelope


def _ordered(matrix: Any) -> tuple[Array, Array]:
    """Where each unknown goes, and the envelope: as given, or bandwidth-reduced if smaller."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee  # slow to import

    entries, (rows, size) = matrix.tocoo(), matrix.shape
    # Observations and symbols as one graph, so that H^H H need not be formed.
    edges = np.ones(entries.nnz, np.int8), (entries.col, entries.row + size)
    graph = scipy.sparse.csr_matrix(edges, shape=(rows + size, rows + size))
    order = reverse_cuthill_mckee(graph)
    options = np.arange(size, dtype=np.int32), np.argsort(order[order < size]).astype(np.int32)
    pairs = [(places, _envelope(entries.row, places[entries.col], size)) for places in options]
    return min(pairs, key=lambda pair: _entries(pair[1]))


def _outputs(problem: Problem, groups: int) -> tuple[Array, Array, Array]:
    estimates, precisions = problem.outputs(groups)
    return estimates, precisions, np.empty_like(precisions)


def equalize(problem: Problem, iterations: int, damping: float, tolerance: float) -> Solution:
    model, prior, threads = problem.model, problem.prior, problem.threads
    settings = iterations, damping, tolerance
    if isinstance(model, IdealModel):
        out = _outputs(problem, 1)
        kernels.ep_ideal(problem.fields(), model, settings, prior, out, threads)
    elif isinstance(model, MatrixModel):
        places, envelope = _ordered(model.matrix)
        _check_size(envelope)
        by_row = model.matrix.tocsr()
        arrays = by_row.indptr.astype(np.int64), places[by_row.indices]
        fields = *arrays, by_row.data.astype(problem.y.dtype), None, None, False
        out = _outputs(problem, problem.cells)
        kernels.ep_matrix(problem.fields(), fields, envelope, places, settings, prior, out, threads)
    else:
        taps, is_ofdm = tap_delays(model.framing, model.paths), isinstance(model.wave, OFDM)
        envelope = _band_envelope(model.framing, taps)
        out = _outputs(problem, problem.cells if is_ofdm else model.framing.M)
        kernels.ep_banded(
            problem.fields(problem.stream(model)),
            model.fields(band_pattern(model.framing, taps)),
            envelope,
            is_ofdm,
            _entries(envelope) <= MAX_ENTRIES_ACROSS_FRAMES,
            settings,
            prior,
            out,
            threads,
        )
    return Solution(out[0], out[1], first_precisions=out[2])
