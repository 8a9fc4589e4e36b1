"""What a detection tells of the symbols, apart from their own observations' noise."""

import numpy as np

from .. import _checks as check
from .._checks import Array
from .._kernels import bem as kernels
from ..constellation import Alphabet, Constellation, alphabet
from ..detection.solution import Solution
from ..estimation.data_aided.bem_fit import SoftSymbols

# Written by `python bench/estimation_tuning.py`. Taking a posterior mean's lean towards its
# observation out divides by one less the lean, and so magnifies that measurement's own error.
MOST_LEAN = 0.9


def soft_symbols(
    solution: Solution,
    llr: Array | None,
    constellation: Constellation,
    is_data: Array,
    *,
    by_cell: bool,
    threads: int,
) -> SoftSymbols:
    """From a detector's estimates and any further LLRs of the data bits, a row a frame.

    `is_data` is `(n_tx, M, N)`. Each cell gets its own variance if `by_cell`.
    """
    estimates, precisions, n_tx = solution.estimates, solution.precisions, len(is_data)
    frames, own = len(estimates), alphabet(constellation)
    if precisions.shape[1] != n_tx:
        precisions = solution.cell_precisions()
    is_joint = None
    if solution.joint_llr is not None and solution.is_joint is not None:
        joint = solution.joint_llr[:, is_data.ravel()].reshape(frames, -1)
        llr = joint + (0 if llr is None else llr.reshape(frames, -1))
        is_joint = solution.is_joint
    estimates, precisions = (one.reshape(frames, n_tx, -1) for one in (estimates, precisions))
    shared = is_joint, by_cell, threads
    if own.stream_points is None and (n_tx == 1 or (is_data == is_data[0]).all()):
        return _of_alike_streams(estimates, precisions, llr, own, is_data[0], *shared)
    ends = own.bits * np.cumsum(is_data.sum(axis=(1, 2)))
    parts = [
        _of_alike_streams(
            estimates[:, [i]],
            precisions[:, [i]],
            None if llr is None else np.split(llr.reshape(frames, -1), ends, axis=1)[i],
            own if own.stream_points is None else own._replace(points=own.stream_points[i]),
            is_data[i],
            *shared,
        )
        for i in range(n_tx)
    ]
    return SoftSymbols(*(np.concatenate(each, axis=1) for each in zip(*parts, strict=True)))


def _of_alike_streams(
    estimates: Array,
    precisions: Array,
    llr: Array | None,
    points: Alphabet,
    is_data: Array,
    is_joint: Array | None,
    by_cell: bool,
    threads: int,
) -> SoftSymbols:
    (frames, n_tx, cells), real = estimates.shape, estimates.real.dtype
    symbols = SoftSymbols(
        np.empty((frames, n_tx, *is_data.shape), estimates.dtype),
        np.empty((frames, n_tx, cells if by_cell else 1), real),
    )
    kernels.soft_symbols(
        check.contiguous(estimates, estimates.dtype).reshape(-1, cells),
        check.contiguous(precisions, real).reshape(frames * n_tx, -1),
        None if llr is None else check.contiguous(llr, real),
        points,
        check.contiguous(is_data, bool),
        symbols,
        MOST_LEAN,
        threads,
        None if is_joint is None else is_joint.astype(bool).repeat(n_tx),
    )
    return symbols
