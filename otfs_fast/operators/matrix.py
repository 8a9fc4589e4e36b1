"""A user's matrix. It is checked whole, since kernels index it without bounds checks."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy

from .. import _checks as check
from .._checks import Array, Shape
from .._kernels import signals
from .operator import Operator
from .paths import energies


def _check_indices(name: str, indices: Array, size: int) -> None:
    if indices.dtype.kind != "i" or indices.ndim != 1:
        raise ValueError(f"H's {name} must be a list of integers, got {indices.dtype}")
    # As unsigned numbers, negative indices are too large as well.
    if indices.size and indices.view(indices.dtype.str.replace("i", "u")).max() >= size:
        bad = indices[(indices < 0) | (indices >= size)][0]
        raise ValueError(f"H's {name} must be from 0 to {size - 1}, got {bad}")


def _check_compressed(H: Any) -> None:
    block = H.blocksize if H.format == "bsr" else (1, 1)
    major, minor = (H.shape[0] // block[0], H.shape[1] // block[1])[
        :: -1 if H.format == "csc" else 1
    ]
    starts = H.indptr
    if (
        starts.dtype.kind != "i"
        or starts.shape != (major + 1,)
        or starts[0] != 0
        or (starts[1:] < starts[:-1]).any()
        or not starts[-1] <= len(H.indices) == len(H.data)
    ):
        raise ValueError(
            f"H's indptr must rise from 0 to its {len(H.data)} entries in {major + 1} values, "
            f"got {check.shown(starts)}"
        )
    _check_indices("indices", H.indices[: starts[-1]], minor)


def _check_structure(H: Any) -> None:
    if H.format in ("csr", "csc", "bsr"):
        _check_compressed(H)
    elif H.format == "coo":
        _check_indices("row indices", H.row, H.shape[0])
        _check_indices("column indices", H.col, H.shape[1])
        if not len(H.row) == len(H.col) == len(H.data):
            raise ValueError("H must have one row and column index per entry, got other counts")


def _is_ready(H: Any) -> bool:
    """Whether H is well formed and already as the kernels want it, which one pass shows."""
    if H.format != "csc" or H.indptr.shape != (H.shape[1] + 1,):
        return False
    if H.indices.ndim != 1 or H.data.shape != H.indices.shape:
        return False
    if not H.indptr.dtype == H.indices.dtype == np.int32:
        return False
    starts, rows = check.contiguous(H.indptr, np.int32), check.contiguous(H.indices, np.int32)
    return signals.is_canonical(starts, rows, H.shape[0])


def _check_shape(shape: Shape) -> None:
    if len(shape) != 2 or not 0 < min(shape) <= max(shape) <= check.MAX_CELLS:
        raise ValueError(f"H must have 1 to {check.MAX_CELLS} rows and columns, got {shape}")


def checked_matrix(H: Any) -> Any:
    """H in compressed columns, without duplicates. The user's own arrays are not changed."""
    if not scipy.sparse.issparse(H):
        dense = np.asarray(H)
        if dense.ndim != 2:
            raise TypeError(
                "H must be an IdealChannel, a WaveformChannel or a sparse or dense matrix, "
                f"or a LinearOperator; got {check.shown(H)}"
            )
        H = scipy.sparse.csc_array(check.signal("H", dense))
    _check_shape(H.shape)
    # The result is a new object, because SciPy's flag for sorted, unique indices may be stale.
    if _is_ready(H):
        matrix = object.__new__(scipy.sparse.csc_array)
        vars(matrix).update(vars(H), data=check.numeric("H", H.data))
        matrix.has_sorted_indices = matrix.has_canonical_format = True
        return matrix
    if H.format == "lil":
        H = H.tocsr()  # copies its index lists as they are
    _check_structure(H)
    columns = H.tocsc()
    count = columns.indptr[-1]
    arrays = check.numeric("H", columns.data[:count]), columns.indices[:count], columns.indptr
    matrix = scipy.sparse.csc_array(arrays, shape=H.shape)
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return matrix


class MatrixOperator(Operator):
    """One matrix, as `checked_matrix` returns it, for every frame."""

    def __init__(self, matrix: Any) -> None:
        super().__init__((1, 1, matrix.shape[1]), (1, 1, matrix.shape[0]))
        self._matrix = matrix

    @property
    def matrix(self) -> Any:
        return self._matrix

    def forward(self, x: Array, threads: int) -> Array:
        return check.contiguous((self._matrix @ x[:, 0, 0].T).T, x.dtype)[:, None, None]

    def adjoint(self, y: Array, threads: int) -> Array:
        return check.contiguous((y[:, 0, 0].conj() @ self._matrix).conj(), y.dtype)[:, None, None]

    def powers(self) -> Array:
        """A sum of ordinary size also shows that every entry is finite, and none too large."""
        values = self._matrix.data
        if values.dtype not in (np.complex64, np.complex128):
            values = check.signal("H", values)
        energy = energies(values, 1)
        if not 1e-20 < energy.item() < 1e30:
            energy = energies(check.signal("H", values).astype(np.complex128), 1)
        return energy / self.cells

    def scaled(self, factors: Array) -> "MatrixOperator":
        return MatrixOperator(self._matrix.astype(np.complex128) * factors[0])


class DenseOperator(Operator):
    """Finite complex matrices `(frames, rows, columns)`, as `check.signal` returns them."""

    def __init__(self, matrices: Array) -> None:
        frames, rows, columns = matrices.shape
        _check_shape((rows, columns))
        super().__init__((1, 1, columns), (1, 1, rows), frames)
        self._matrices = matrices

    @property
    def dense(self) -> Array:
        return self._matrices

    @cached_property
    def matrix(self) -> Any:
        return checked_matrix(self._matrices[0]) if self.frames == 1 else None

    # Not matmul, which would start the threads of BLAS.
    def forward(self, x: Array, threads: int) -> Array:
        return np.einsum("...rc,...abc->...abr", self._matrices, x).astype(x.dtype, "C")

    def adjoint(self, y: Array, threads: int) -> Array:
        product = np.einsum("...rc,...abr->...abc", self._matrices, y.conj())
        return product.conj().astype(y.dtype, "C")

    def take(self, frames: Any) -> Operator:
        return self if self.frames == 1 else DenseOperator(self._matrices[frames])

    def powers(self) -> Array:
        sums = energies(self._matrices, self.frames)
        if (is_extreme := ~((sums > 1e-20) & (sums < 1e30))).any():  # for single precision
            sums[is_extreme] = energies(
                self._matrices[is_extreme].astype(complex), is_extreme.sum()
            )
        return sums / self.cells

    def scaled(self, factors: Array) -> "DenseOperator":
        return DenseOperator(self._matrices.astype(complex) * factors[:, None, None])


def matrix_operator(H: Any) -> Operator:
    """Of one matrix, sparse or dense."""
    if scipy.sparse.issparse(H) or np.ndim(H) != 2:
        return MatrixOperator(checked_matrix(H))
    return DenseOperator(check.signal("H", H)[None])
