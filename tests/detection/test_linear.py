"""LMMSE, EP and the one-tap equalizer against dense algebra."""

import numpy as np
import pytest
import reference as ref
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import otfs_fast as of
from otfs_fast.detection import banded_step

QPSK = of.Constellation.named("qpsk")
pytestmark = pytest.mark.filterwarnings("ignore:prefix_length is")


def assert_is_lmmse(found, matrix, y, dtype, exact_gain, is_pooled=False):
    biased, gain = ref.lmmse(matrix, y, 0.1)
    if is_pooled:
        gain = np.full(gain.size, gain.mean())
    elif not exact_gain:  # each delay row shares its mean gain
        gain = np.repeat(gain.reshape(found.estimates.shape).mean(axis=1), found.estimates.shape[1])
    ref.assert_close(found.estimates.ravel() * gain, biased, dtype, 300)
    seen = gain > 0.01
    expected = ref.llr(QPSK.points, biased[seen] / gain[seen], 1 / gain[seen] - 1)
    ref.assert_close(found.llr[np.repeat(seen, 2)], expected, dtype, 300)


@pytest.mark.parametrize("kind", ["ideal", *ref.KINDS])
@given(
    M=st.integers(1, 18),
    N=st.sampled_from([1, 2, 5, 17]),
    length=st.sampled_from([0, 1, 2, 33]),
    whole=st.booleans(),
    single=st.booleans(),
    model=st.sampled_from(ref.DELAY_MODELS),
)
def test_lmmse_equals_a_dense_solve(simd, kind, M, N, length, whole, single, model):
    rng, grid = np.random.default_rng([M, N, length]), ref.grid_for(kind, M, N)
    dtype, paths = (
        np.complex64 if single else np.complex128,
        ref.random_paths(rng, grid, 3, min(2, M - 1), whole),
    )
    H = (
        of.IdealChannel(grid, paths)
        if kind == "ideal"
        else of.WaveformChannel(ref.make_waveform(kind, grid, length), paths, delay_model=model)
    )
    y, matrix = ref.normal(rng, *H.received_shape).astype(dtype), H.to_sparse().toarray()
    found = of.LMMSE(solver="exact").detect(y, H, 0.1, QPSK)
    if kind == "ofdm" and N > 3 and not (length >= 2 and (whole or model == "continuous")):
        # Slots that leak into each other disturb the probed gains, but not the solution.
        ratio = found.estimates.ravel() / ref.lmmse(matrix, y, 0.1)[0]
        assert abs(np.angle(ratio)).max() < (3e-3 if single else 1e-8)
    else:
        assert_is_lmmse(found, matrix, y, dtype, kind == "ofdm", kind in ("afdm", "ocdm"))


def test_a_frame_too_large_for_lanes_gives_the_same(rng, monkeypatch):
    grid = of.Grid(9, 5)
    H, matrix = ref.channel_and_matrix("rcp", grid, ref.random_paths(rng, grid))
    y = ref.normal(rng, 9, 5)
    monkeypatch.setattr(banded_step, "MAX_ENTRIES_ACROSS_FRAMES", 0)
    assert_is_lmmse(of.LMMSE().detect(y, H, 0.1, QPSK), matrix, y, complex, False)


@pytest.mark.parametrize("shape", [(40, 30), (20, 30)])
def test_lmmse_on_any_sparse_matrix(simd, rng, shape):
    matrix = ref.normal(rng, *shape) * (rng.random(shape) < 0.1)
    y = ref.normal(rng, shape[0])
    assert_is_lmmse(
        of.LMMSE().detect(y, scipy.sparse.coo_array(matrix), 0.1, QPSK), matrix, y, complex, True
    )


@given(M=st.integers(1, 35), N=st.integers(1, 6), as_matrix=st.booleans())
def test_lmmse_is_widely_linear_for_real_symbols(simd, M, N, as_matrix):
    rng, grid = np.random.default_rng([M, N]), of.Grid(M, N)
    H, matrix = ref.channel_and_matrix("ideal", grid, ref.random_paths(rng, grid, 3, M - 1, False))
    y, bpsk = ref.normal(rng, M, N), of.Constellation.named("bpsk")
    found = of.LMMSE().detect(*((y.ravel(), matrix) if as_matrix else (y, H)), 0.1, bpsk)
    biased, gain = ref.lmmse(
        np.vstack([matrix.real, matrix.imag]), np.vstack([y.real, y.imag]), 0.05
    )
    ref.assert_close(found.estimates.ravel(), biased / gain, slack=100)
    ref.assert_close(found.llr, 2 * biased / (1 - gain), slack=100)


@pytest.mark.parametrize("name", ["bpsk", "16qam", "8psk"])
@pytest.mark.parametrize("kind", ["ideal", "zp", "ofdm"])
def test_a_certain_prior_cancels_all_interference(simd, rng, kind, name):
    grid, c = of.Grid(7, 5), of.Constellation.named(name)
    H, matrix = ref.channel_and_matrix(kind, grid, ref.random_paths(rng, grid))
    bits, x = ref.random_frames(rng, c, 7, 5)
    y, prior = of.awgn(H.apply(x), 1.0, rng=1), 60.0 * (1 - 2 * bits)
    found = of.EP().detect(y, H, 1.0, c, prior_llr=prior)
    energies = (abs(matrix) ** 2).sum(axis=0)
    lone = x.ravel() + matrix.conj().T @ (y - H.apply(x)).ravel() / energies
    expected = ref.llr(c.points, lone, 1 / energies, prior.reshape(35, -1))
    np.testing.assert_allclose(found.extrinsic_llr, expected - prior, atol=1e-4)
    np.testing.assert_allclose(found.llr, expected, atol=1e-4)
    assert (found.bits == bits).all()


@pytest.mark.parametrize("whole", [True, False])
def test_one_tap_divides_by_the_diagonal(rng, whole):
    grid = of.Grid(40, 3)
    paths = ref.random_paths(rng, grid, whole_delays=whole)
    paths = of.Paths(paths.gains, paths.delays + 15 / grid.sample_rate, paths.dopplers)
    H, matrix = ref.channel_and_matrix("ofdm", grid, paths, 34)
    y = ref.normal(rng, 40, 3)
    ref.assert_close(
        of.OneTap().detect(y, H, 0.1, QPSK).estimates.ravel(),
        y.ravel() / matrix.diagonal(),
        slack=100,
    )


def test_one_tap_is_lmmse_on_a_static_otfs_channel(rng):
    grid = of.Grid(8, 3)
    H, matrix = ref.channel_and_matrix(
        "cp", grid, of.Paths([1, 0.7j], [0, 2 / grid.sample_rate], 0)
    )
    y = ref.normal(rng, 8, 3)
    assert_is_lmmse(of.OneTap().detect(y, H, 0.1, QPSK), matrix, y, complex, True)


def test_eps_llrs_are_exact_on_a_flat_channel(rng):
    c = of.Constellation.named("16qam")
    y = of.awgn(rng.choice(c.points, (6, 5)), 0.02, rng=1)
    found = of.EP().detect(y, of.IdealChannel(of.Grid(6, 5), of.Paths(1, 0, 0)), 0.02, c)
    ref.assert_close(found.llr, ref.llr(c.points, y.ravel(), 0.02), slack=1e3)
