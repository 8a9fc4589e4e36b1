"""A beamformer's weights against NumPy's plain forms."""

import numpy as np
import pytest
import reference as ref
from hypothesis import given, settings
from hypothesis import strategies as st

import otfs_fast as of


def by_cell(values):
    return np.moveaxis(values, (-4, -3), (-2, -1))


def unit(columns):
    return columns / np.linalg.norm(columns, axis=-2, keepdims=True)


def adjoint(matrices):
    return matrices.conj().swapaxes(-1, -2)


def assert_same_beams(found, expected):
    """But for their phases."""
    np.testing.assert_allclose(abs(np.sum(found.conj() * unit(expected), axis=-2)), 1, atol=1e-9)


@settings(max_examples=8)
@given(n_rx=st.integers(1, 5), spare=st.integers(1, 30), M=st.integers(1, 7))
def test_each_method_is_its_formula(simd, n_rx, spare, M):
    response = ref.normal(np.random.default_rng([n_rx, spare]), 2, n_rx, n_rx + spare, M, 3)
    G, ridges = by_cell(response), np.array([0.1, 3]).reshape(2, 1, 1, 1, 1) * np.eye(n_rx)
    formulas = {
        "mrt": adjoint(G),
        "zf": np.linalg.pinv(G),
        "mmse": adjoint(G) @ np.linalg.inv(G @ adjoint(G) + ridges),
    }
    for method, expected in formulas.items():
        for dtype, tolerance in (complex, 1e-11), (np.complex64, 1e-4):
            found = of.Beamformer(method, n_rx).weights(response.astype(dtype), [0.1, 3])
            np.testing.assert_allclose(by_cell(found), unit(expected), atol=tolerance)


@pytest.mark.parametrize(("n_rx", "n_tx"), [(3, 5), (6, 3)])
@pytest.mark.parametrize("method", ["svd", "zf", "mrt"])
def test_fewer_streams_take_the_strongest_modes(rng, method, n_rx, n_tx):
    response = ref.normal(rng, n_rx, n_tx, 4, 2)
    found = by_cell(of.Beamformer(method, 2).weights(response))
    assert_same_beams(found, adjoint(np.linalg.svd(by_cell(response))[2][..., :2, :]))
    assert abs(np.angle((by_cell(response) @ found)[..., 0, :])).max() < 1e-6


def test_zero_forcing_keeps_receivers_apart(rng):
    response = ref.normal(rng, 5, 8, 3, 2) * np.array([1, 1, 1, 1e-3, 1e-3])[:, None, None, None]
    weights = of.Beamformer("zf").weights(response, antennas=[3, 2], streams=[1, 2])
    G, W = by_cell(response), by_cell(weights)
    combiner = adjoint(np.linalg.svd(G[..., :3, :])[0][..., :1])
    heard = np.concatenate([combiner @ G[..., :3, :], 1e3 * G[..., 3:, :]], axis=-2) @ W
    assert (
        abs(heard * (1 - np.eye(3))).max() < 1e-9 < 0.1 < abs(np.einsum("...ii->...i", heard)).min()
    )


def test_a_subband_takes_its_strongest_beam(rng):
    response = ref.normal(rng, 2, 6, 7, 2)
    found = by_cell(of.Beamformer("mrt", subband=3).weights(response))
    for band in [4, 5, 6], [0, 1, 2], [3]:  # from the lowest frequency up
        rows = by_cell(response)[band].swapaxes(0, 1).reshape(2, -1, 6)
        assert_same_beams(found[band], adjoint(np.linalg.svd(rows)[2][:, :1]))
    flat = response[:, :, :1].repeat(7, axis=2)
    whole, each = (of.Beamformer("zf", 2, subband=width).weights(flat) for width in (None, 1))
    np.testing.assert_allclose(whole, each, atol=1e-9)


@pytest.mark.parametrize("method", ["mrt", "zf", "mmse", "svd"])
@pytest.mark.parametrize("level", [0, 1e-30, 1, 1e12])
def test_a_singular_channel_still_gets_unit_beams(simd, method, level):
    response = np.full((2, 4, 5, 1), level, np.complex64)
    for subband in 1, 2:
        weights = of.Beamformer(method, 2, subband=subband).weights(response, 0.0)
        np.testing.assert_allclose(np.linalg.norm(weights, axis=0), 1, rtol=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda G: of.Beamformer("zf", 3).weights(G), "from 4 antennas to 2, must be from 1 to 2"),
        (lambda G: of.Beamformer("mmse").weights(G), "needs noise_var"),
        (lambda G: of.Beamformer().weights(G, antennas=[1]), "add up to the response's 2"),
        (lambda G: of.Beamformer(lambda G: G).weights(G), r"shape \(1, 4, 1, 3, 3\), got"),
        (lambda G: of.Beamformer(lambda G: G * np.nan).weights(G), "method returns must be finite"),
        (lambda G: of.Beamformer(abs, subband=2), "subband must be 1"),
        (lambda G: of.Beamformer(csi_age=-1), "csi_age must be at least 0"),
    ],
)
def test_bad_arguments_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call(np.ones((2, 4, 3, 3)))
