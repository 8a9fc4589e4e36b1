"""The matrix of a linear map with no known structure, column by column."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from .._checks import Array, Shape
from .blocks import check_nonzeros

CELLS_PER_STEP = 2**17
# Relative to the largest entry. A chirp's phase is only this exact on a large frame.
ROUNDING = 1e-12
# However sparse the matrix, probing takes a time that grows as the square of its size.
LEAST_SPARSITY = 64


def probes(count: int, size: int, dtype: Any, *, is_real: bool = False) -> Array:
    """Rows of unit magnitudes and random phases, which are the same in every call."""
    values = np.array([1, -1] if is_real else [1, -1, 1j, -1j], dtype)
    return values[np.random.default_rng(size).integers(values.size, size=(count, size))]


def sparse_by_probing(
    apply: Callable[[Array], Array], shape: Shape, *, may_be_dense: bool = True
) -> Any:
    """`apply` maps a batch of frames of this shape.

    Unless it `may_be_dense`, the matrix's size is judged by its first columns.
    """
    cells = math.prod(shape)
    check_nonzeros(cells * (cells if may_be_dense else cells // LEAST_SPARSITY))
    step, parts = max(16, CELLS_PER_STEP // cells), []
    for first in range(0, cells, step):
        impulses = np.eye(min(step, cells - first), cells, first, complex)
        part = apply(impulses.reshape(-1, *shape)).reshape(len(impulses), -1)
        sizes = abs(part)
        floor = max(ROUNDING, 2 * np.finfo(sizes.dtype).eps if sizes.dtype.kind == "f" else 0)
        parts.append(scipy.sparse.csr_array(part * (sizes > floor * sizes.max())))
        check_nonzeros(parts[-1].nnz * cells // len(part))
    return scipy.sparse.csr_array(scipy.sparse.vstack(parts).T)
