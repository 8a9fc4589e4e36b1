import numpy as np
import pytest
import reference as ref
from hypothesis import given
from hypothesis import strategies as st

import otfs_fast as of


@given(st.integers(1, 20), st.integers(1, 20), st.sampled_from([np.complex64, np.complex128]))
def test_transforms_equal_the_sums(M, N, dtype):
    rng = np.random.default_rng([M, N])
    x, window = ref.normal(rng, M, N).astype(dtype), ref.normal(rng, M, N)
    assert of.isfft(x, window=window).dtype == of.sfft(x).dtype == dtype
    ref.assert_close(of.isfft(x, window=window), window * ref.isfft(x), dtype)
    ref.assert_close(of.sfft(x, window=window), ref.sfft(window * x), dtype)


def test_backward_is_the_papers_scaling(rng):
    x = ref.normal(rng, 6, 5)
    ref.assert_close(of.isfft(x, norm="backward"), ref.isfft(x) / np.sqrt(30))
    ref.assert_close(of.sfft(x, norm="backward"), ref.sfft(x) * np.sqrt(30))
    ref.assert_close(of.isfft(x, norm="forward"), ref.isfft(x) * np.sqrt(30))


def test_a_named_window_is_separable_with_unit_power():
    impulse = np.zeros((8, 4))
    impulse[0, 0] = np.sqrt(32)
    window = np.outer(np.hamming(9)[:8], np.hamming(5)[:4])
    ref.assert_close(of.isfft(impulse, window="hamming"), window / np.sqrt(np.mean(window**2)))
    with pytest.raises(ValueError, match="window must be"):
        of.isfft(impulse, window="nonesuch")


def test_stored_transform(vectors):
    stored = np.load(vectors / "ideal.npz")
    ref.assert_close(of.isfft(stored["x"]), stored["X"])
