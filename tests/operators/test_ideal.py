import numpy as np
import pytest
import reference as ref
from hypothesis import given
from hypothesis import strategies as st

import otfs_fast as of


@pytest.mark.parametrize(
    ("delays", "span", "output"),
    [
        ("delays", None, "y_exact"),
        ("delays", 2, "y_span2"),
        ("delays_fractional", None, "y_fractional"),
    ],
)
def test_stored_outputs(simd, vectors, delays, span, output):
    v = np.load(vectors / "ideal.npz")
    grid = of.Grid(v["M"], v["N"], v["subcarrier_spacing"])
    H = of.IdealChannel(grid, of.Paths(v["gains"], v[delays], v["dopplers"]), span)
    assert abs(H.apply(v["x"]) - v[output]).max() < 1e-10
    assert abs(H.to_sparse() @ v["x"].ravel() - v[output].ravel()).max() < 1e-10


@given(
    M=st.integers(1, 19),
    N=st.integers(1, 19),
    span=st.none() | st.integers(0, 6),
    count=st.sampled_from([1, 3, 20]),
    whole=st.booleans(),
    single=st.booleans(),
)
def test_every_form_equals_the_papers_sum(simd, M, N, span, count, whole, single):
    rng, dtype = np.random.default_rng([M, N]), np.complex64 if single else np.complex128
    grid = of.Grid(M, N)
    paths = ref.random_paths(rng, grid, count, M - 1, whole)
    H, matrix = of.IdealChannel(grid, paths, span), ref.ideal_matrix(grid, paths, span)
    x = ref.normal(rng, M, N).astype(dtype)
    assert H.apply(x).dtype == dtype
    ref.assert_close(H.apply(x).ravel(), matrix @ x.ravel(), dtype)
    ref.assert_close(H.adjoint(x).ravel(), matrix.conj().T @ x.ravel(), dtype)
    ref.assert_close(H.to_sparse().toarray(), matrix)
    ref.assert_close(H.as_operator().H @ x.ravel(), matrix.conj().T @ x.ravel(), dtype)


@pytest.mark.parametrize("bins", [-3, -1e-9, 0, 1 - 1e-8, 2, 2.5])
@pytest.mark.parametrize("span", [0, 1])
def test_doppler_on_and_beside_a_bin(rng, bins, span):
    grid = of.Grid(3, 7, 1e3)
    paths = of.Paths(1, 0, bins * grid.doppler_resolution)
    x = ref.normal(rng, 3, 7).astype(np.complex64)
    expected = ref.ideal_matrix(grid, paths, span) @ x.ravel()
    ref.assert_close(of.IdealChannel(grid, paths, span).apply(x).ravel(), expected, np.complex64)


def test_the_papers_matrix_has_its_sparsity():
    link = of.preset("paper-detection")
    assert link.channel(link.fading.draw(1, rng=1)[0]).to_sparse().nnz == 4096 * 5 * 9
    link = of.preset("paper-estimation")
    assert link.channel(link.fading.draw(1, rng=1)[0]).to_sparse().nnz == 1024 * 5


def test_batches_broadcast(rng):
    grid = of.Grid(5, 4)
    paths, x = ref.random_paths(rng, grid, batch=(3,)), ref.normal(rng, 2, 1, 5, 4)
    H = of.IdealChannel(grid, paths)
    y = H.apply(x)
    ref.assert_close(y[1, 2].ravel(), ref.ideal_matrix(grid, paths[2]) @ x[1].ravel())
    ref.assert_close(H.to_sparse() @ np.tile(x[0].ravel(), 3), y[0].ravel())
    with pytest.raises(ValueError, match=r"x's batch \(2,\), the paths' batch \(3,\)"):
        H.apply(x[:, 0])


@pytest.mark.parametrize(
    ("delay", "doppler", "limit"), [(9, 1, r"limit of 0\.001 s"), (1, 5, r"limit of \+-500 Hz")]
)
def test_aliasing_is_simulated_with_a_warning(delay, doppler, limit):
    grid = of.Grid(8, 4, 1e3)
    with pytest.warns(of.OtfsWarning, match=limit):
        H = of.IdealChannel(grid, of.Paths(1, delay / 8e3, doppler * 250))
    assert abs(H.apply(np.eye(1, 32).reshape(8, 4))[1, 1]) == pytest.approx(1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: of.Paths(1, -1e-6, 0), "delays must be at least 0, got -1e-06"),
        (lambda: of.Paths(np.nan, 0, 0), "gains must be finite, got NaN"),
        (lambda: of.Paths(1, 0, np.inf), "dopplers must be finite, got infinity"),
        (lambda: of.Paths(1, 1j, 0), "delays must hold real numbers"),
        (lambda: of.Paths([1, 1], [0, 0, 0], 0), r"gains \(2,\), delays \(3,\)"),
        (
            lambda: channel().apply(np.ones((3, 4))),
            r"x must have shape \(..., 4, 3\), got \(3, 4\)",
        ),
        (lambda: channel().apply(np.full((4, 3), np.nan)), "x must be finite"),
        (lambda: channel().apply(np.full((4, 3), 1e30, np.float32)), "x must be at most"),
        (lambda: channel().apply("text"), "x must hold numbers"),
        (lambda: channel(-1), "doppler_span must be from 0"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def channel(span=None):
    return of.IdealChannel(of.Grid(4, 3), of.Paths(1, 0, 0), span)
