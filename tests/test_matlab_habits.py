"""Rows and columns where a vector is meant, floats where a size is, and other toolboxes' names."""

import numpy as np
import pytest
import scipy.sparse

import otfs_fast as of

QPSK = of.Constellation.named("qpsk")


@pytest.mark.parametrize("shape", [(1, -1), (-1, 1)])
def test_rows_and_columns_are_vectors(shape):
    lists = [0, 1e-6], [0, -3], [10, 20]
    assert of.Fading(*(np.reshape(one, shape) for one in lists)) == of.Fading(*lists)
    assert of.Constellation(QPSK.points.reshape(shape)) == QPSK
    bits = np.array([0, 1, 1, 1, 1, 0])
    assert np.array_equal(QPSK.map(bits.reshape(shape)), QPSK.map(bits).reshape(shape))
    wave, samples = of.OTFS(of.Grid(4, 2), "cp", 1), np.arange(10.0)
    assert np.array_equal(
        wave.demodulate(samples.reshape(shape)).squeeze(), wave.demodulate(samples)
    )
    x, variances = np.ones((3, 4, 2)), np.array([0.1, 1, 2])
    assert np.array_equal(of.awgn(x, variances.reshape(shape), rng=1), of.awgn(x, variances, rng=1))
    y = QPSK.map(bits)
    assert np.array_equal(QPSK.llr(y.reshape(shape), variances).ravel(), QPSK.llr(y, variances))


@pytest.mark.parametrize("form", [float, np.float32, lambda value: np.array([[value]], float)])
def test_sizes_may_be_floats_and_one_by_one_matrices(form):
    grid = of.Grid(form(64), form(16), form(15e3))
    assert grid == of.Grid(64, 16)
    assert type(grid.M) is int
    assert of.OTFS(grid, "zp", form(4)).n_samples == 68 * 16
    with pytest.raises(TypeError, match="M must be an integer"):
        of.Grid(form(64.5), 16)


@pytest.mark.parametrize(
    ("key", "given", "meant"),
    [
        ("constellation", "4QAM", "qpsk"),
        ("constellation", "qam4", "qpsk"),
        ("constellation", "Qam16", "16qam"),
        ("constellation", "64-QAM", "64qam"),
        ("constellation", "PSK8", "8psk"),
        ("detector", "MMSE", "lmmse"),
        ("detector", "Mpa", "mp"),
        ("detector", "one_tap", "one-tap"),
    ],
)
def test_other_toolboxes_names(key, given, meant):
    assert of.preset("eva-500kmh", **{key: given}) == of.preset("eva-500kmh", **{key: meant})


def test_a_transposed_frame_is_named():
    with pytest.raises(ValueError, match="swap the last two axes"):
        of.OTFS(of.Grid(4, 2), "cp", 1).modulate(np.ones((2, 4)))


@pytest.mark.parametrize("detector", [of.EP(), of.LMMSE(), of.MessagePassing()], ids=repr)
def test_a_stack_of_matrices_is_a_loop_over_frames(rng, detector):
    H = rng.normal(size=(3, 6, 5)) + 1j * rng.normal(size=(3, 6, 5))
    y, variances = rng.normal(size=(2, 3, 6)) + 0j, rng.random((2, 3))
    each = [
        [detector.detect(y[i, j], H[j], variances[i, j], QPSK).llr for j in range(3)]
        for i in range(2)
    ]
    sparse = [scipy.sparse.csr_array(one) for one in H]
    for frames, matrices in ((y, H), (y[..., None], H.tolist()), (y, sparse)):
        assert np.array_equal(detector.detect(frames, matrices, variances, QPSK).llr, each)


def test_a_column_of_samples_meets_its_echoes():
    samples, echo = np.arange(1.0, 5), of.Paths([1, 0.5], [0, 2e-6], 0)
    assert of.propagate(samples[:, None], echo, 1e6).ravel().tolist() == [1, 2, 3.5, 5]
