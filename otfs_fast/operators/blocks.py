"""Channel matrices as sparse arrangements of (twisted) circulant blocks."""

from typing import Any, NamedTuple

import numpy as np
import scipy

from .._checks import Array

MAX_NONZEROS = 2**26


def check_nonzeros(count: int) -> None:
    if count > MAX_NONZEROS:
        raise ValueError(
            f"the channel matrix may have at most {MAX_NONZEROS} nonzeros, got {count}; use a "
            "smaller frame, integer delays or a doppler_span, or a matrix-free detector (EP)"
        )


class BlockForm(NamedTuple):
    """One matrix per frame, in square blocks of side `period = coefficients.shape[-1]`.

    Key `i` adds `coefficients[frame, i, q] * exp(-j2pi k shifts[i] / period)` to entry
    `(k + q, k)` of the block at `(rows[i], columns[i])`. Keys are sorted by column, then row.
    With `interleaved`, position `k` of block `b` is index `k * blocks + b`, not `b * period + k`.
    """

    rows: Array
    columns: Array
    shifts: Array
    coefficients: Array
    block_counts: tuple[int, int]
    interleaved: bool = False

    def to_sparse(self, frame: int) -> Any:
        period = self.coefficients.shape[-1]
        keys, diagonals = np.nonzero(self.coefficients[frame])
        check_nonzeros(keys.size * period)
        k = np.arange(period, dtype=np.int32)
        roots = np.exp(-2j * np.pi * k / period)
        twists = (
            roots[self.shifts[keys, None] * k % period] if self.shifts.any() else np.ones(period)
        )
        values = self.coefficients[frame, keys, diagonals][:, None] * twists

        def index(blocks: Array, count: int, position: Array) -> Array:
            block = blocks[keys, None]
            flat = position * count + block if self.interleaved else block * period + position
            return flat.astype(np.int32).ravel()

        rows = index(self.rows, self.block_counts[0], (k + diagonals[:, None]) % period)
        columns = index(self.columns, self.block_counts[1], k)
        shape = tuple(count * period for count in self.block_counts)
        return scipy.sparse.csr_array((values.ravel(), (rows, columns)), shape=shape)
