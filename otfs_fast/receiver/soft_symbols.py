"""What a detection tells of the symbols, apart from their own observations' noise."""

import numpy as np

from .. import _checks as check
from .._checks import Array
from .._kernels import bem as kernels
from ..constellation import Constellation, alphabet
from ..detection.solution import Solution
from ..estimation.data_aided.bem_fit import SoftSymbols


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

    `is_data` is `(M, N)`, for every antenna. Each cell gets its own variance if `by_cell`.
    """
    estimates, precisions, cells = solution.estimates, solution.precisions, is_data.size
    frames, n_tx, real = len(estimates), estimates.shape[1] // cells, estimates.real.dtype
    if precisions.shape[1] != n_tx:
        precisions = solution.cell_precisions()
    if solution.joint_llr is not None and solution.is_joint is not None:
        own = solution.joint_llr.reshape(frames, n_tx, cells, -1)[:, :, is_data.ravel()]
        llr = own.reshape(frames, -1) + (0 if llr is None else llr.reshape(frames, -1))
        precisions = precisions * ~solution.is_joint[:, None]
    symbols = SoftSymbols(
        np.empty((frames, n_tx, *is_data.shape), estimates.dtype),
        np.empty((frames, n_tx, cells if by_cell else 1), real),
    )
    kernels.soft_symbols(
        check.contiguous(estimates, estimates.dtype).reshape(-1, cells),
        check.contiguous(precisions, real).reshape(frames * n_tx, -1),
        None if llr is None else check.contiguous(llr, real),
        alphabet(constellation),
        is_data,
        symbols,
        threads,
    )
    return symbols
