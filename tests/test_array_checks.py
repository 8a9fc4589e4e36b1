"""The compiled passes over arguments, against NumPy."""

import numpy as np
import pytest
import reference as ref
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import otfs_fast as of
from otfs_fast._kernels import signals
from otfs_fast._random import as_streams, derive_key


@given(st.integers(1, 3), st.integers(0, 5000), st.sampled_from([np.complex64, np.complex128]))
def test_energies(simd, rows, length, dtype):
    values, out = (
        ref.normal(np.random.default_rng(length), rows, length).astype(dtype),
        np.ones(rows),
    )
    signals.energies(values, out)
    assert out == pytest.approx((abs(values.astype(complex)) ** 2).sum(axis=1), rel=1e-6)


def is_canonical(starts, rows, size):
    if starts[0] != 0 or starts[-1] != rows.size or (np.diff(starts.astype(int)) < 0).any():
        return False
    rising = all((np.diff(column.astype(int)) > 0).all() for column in np.split(rows, starts[1:-1]))
    return rising and ((rows >= 0) & (rows < size)).all()


@given(st.integers(1, 40), st.integers(1, 100), st.sampled_from([0, 0.05, 0.6]))
def test_any_one_wrong_index_is_noticed(simd, size, columns, density):
    rng = np.random.default_rng([size, columns])
    H = scipy.sparse.csc_array(rng.random((size, columns)) < density)
    assert signals.is_canonical(H.indptr, H.indices, size)
    for trial in range(20):
        arrays = H.indptr.copy(), H.indices.copy()
        spoiled = arrays[trial % 2 if H.nnz else 0]
        at = rng.integers(spoiled.size)
        spoiled[at] = rng.choice([-1, -(2**31), 2**31 - 1, size, spoiled[at - 1], spoiled[at] + 1])
        assert signals.is_canonical(*arrays, size) == is_canonical(*arrays, size)


@pytest.mark.parametrize("purpose", [0, 4])
def test_a_seed_gives_the_key_of_its_first_words(purpose):
    words = np.random.default_rng(7).integers(2**32, size=4)
    assert as_streams(7, purpose).key == derive_key(tuple(words.tolist()), purpose)


@pytest.mark.filterwarnings("error")
def test_broadcast_arguments_are_read_without_a_warning():
    gains, delays, dopplers = np.broadcast_arrays(np.ones((1, 3), complex), np.zeros(3), np.ones(3))
    assert of.Paths(gains, delays, dopplers).dopplers.tolist() == [[1, 1, 1]]
