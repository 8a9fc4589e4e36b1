"""Tables in the forms that the front end's kernels take."""

from typing import NamedTuple

import numpy as np

from .._checks import Array
from .._kernels.radio import ALIGNMENT


class Table(NamedTuple):
    """A complex matrix. Each row is its real parts and its imaginary parts, padded with zeros."""

    values: Array
    columns: int

    @classmethod
    def of(cls, matrix: Array) -> "Table":
        rows, columns = matrix.shape
        values = np.zeros((rows, 2, columns + -columns % ALIGNMENT), np.float32)
        values[:, 0, :columns], values[:, 1, :columns] = matrix.real, matrix.imag
        return cls(values, columns)


class Steps(NamedTuple):
    """`size` values from `first` on, `step` apart."""

    first: float
    step: float
    size: int

    def values(self) -> Array:
        return self.first + self.step * np.arange(self.size)
