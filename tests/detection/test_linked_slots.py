"""The exact step where fractional delays join each slot to the next."""

import numpy as np
import pytest
import reference as ref

import otfs_fast as of
from otfs_fast.operators.banded import band_pattern
from otfs_fast.operators.base import own_operator

QPSK = of.Constellation.named("qpsk")


@pytest.mark.filterwarnings("ignore::otfs_fast.OtfsWarning")
@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
@pytest.mark.parametrize(
    ("kind", "length", "N", "links"),
    [("rcp", 3, 5, 3), ("rzp", 3, 2, 3), ("none", 0, 3, 3), ("cp", 1, 4, 2), ("afdm", 3, 3, 3)],
)
def test_lmmse_equals_a_dense_solve(simd, rng, kind, length, N, links, dtype):
    grid = of.Grid(7, N)
    delays = np.array([0, 0.4, 1.3, 2.8]) / grid.sample_rate
    paths = of.Paths(ref.normal(rng, 4) / 2, delays, rng.uniform(-2e3, 2e3, 4))
    H, matrix = ref.channel_and_matrix(kind, grid, paths, length, "continuous")
    model = own_operator(H, (), dtype).band
    assert band_pattern(model.framing, model.reach).links == links
    y = ref.normal(rng, 7, N).astype(dtype)
    biased, gains = ref.lmmse(matrix, y, 0.01)
    gains = gains.reshape(7, N).mean(axis=None if kind == "afdm" else 1, keepdims=True)
    found = of.LMMSE(solver="exact").detect(y, H, 0.01, QPSK)
    ref.assert_close(found.estimates, biased.reshape(7, N) / gains, dtype, 30)
