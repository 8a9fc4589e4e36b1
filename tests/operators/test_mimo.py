"""Several antennas: products against stacked matrices, and draws against their statistics."""

import json

import numpy as np
import pytest
import reference as ref
from hypothesis import given, settings
from hypothesis import strategies as st

import otfs_fast as of
from otfs_fast.channel.correlation import Arrays, pair_correlation

pytestmark = pytest.mark.filterwarnings("ignore:prefix_length is")


@pytest.mark.parametrize("kind", ["ideal", *ref.KINDS])
@settings(max_examples=10)
@given(
    M=st.integers(2, 9),
    N=st.integers(1, 5),
    antennas=st.sampled_from([(1, 1), (2, 1), (1, 3), (3, 2)]),
    count=st.sampled_from([2, 14]),
    model=st.sampled_from(ref.DELAY_MODELS),
    shared=st.booleans(),
)
def test_every_form_is_a_stack_of_single_antenna_matrices(
    kind, M, N, antennas, count, model, shared
):
    rng, grid = np.random.default_rng([M, N, count]), ref.grid_for(kind, M, N)
    H, matrix = ref.mimo_channel_and_matrix(rng, kind, grid, antennas, count, model, shared)
    x, y = ref.normal(rng, 2, *H.sent_shape), ref.normal(rng, 2, *H.received_shape)
    ref.assert_close(H.apply(x).reshape(2, -1), x.reshape(2, -1) @ matrix.T, slack=10)
    ref.assert_close(H.adjoint(y).reshape(2, -1), y.reshape(2, -1) @ matrix.conj(), slack=10)
    ref.assert_close(H.to_sparse().toarray(), matrix, slack=10)
    ref.assert_close(H.as_operator() @ x[0].ravel(), matrix @ x[0].ravel(), slack=10)
    assert H.apply(x[:0]).shape == (0, *H.received_shape)


def test_the_levels_are_the_standards_tables(vectors):
    for table in json.loads((vectors / "mimo_correlation.json").read_text())["tables"]:
        senders, receivers = table["n_tx"], table["n_rx"]
        ours = pair_correlation(Arrays(senders, receivers, table["level"].replace("_", "-")))
        by_sender = ours.reshape(receivers, senders, receivers, senders).transpose(1, 0, 3, 2)
        np.testing.assert_allclose(by_sender.reshape(ours.shape), table["matrix"], atol=2e-4)


SKEWED = np.array([[1, 0.6j], [-0.6j, 1]])


@pytest.mark.parametrize(
    ("correlation", "at_sender", "at_receiver"),
    [
        ("low", np.eye(2), np.eye(2)),
        ("medium", [[1, 0.3], [0.3, 1]], [[1, 0.9], [0.9, 1]]),
        ((SKEWED, np.ones((2, 2))), SKEWED, np.ones((2, 2))),
    ],
)
def test_draws_have_their_correlation(correlation, at_sender, at_receiver):
    fading, frames = of.Fading([0, 1e-6], [0, -3], 100.0), 20_000
    paths = fading.draw(frames, rng=1, tx_antennas=2, rx_antennas=2, correlation=correlation)
    assert (paths.dopplers == paths.dopplers[:, :1, :1]).all()
    gains = paths.gains.reshape(frames, 4, 2)
    measured = np.einsum("fip,fjq->ijpq", gains, gains.conj()) / frames
    expected = np.kron(at_receiver, at_sender)[..., None, None] * np.diag(fading.powers)
    # A product of two unit Gaussians has a standard deviation of 1.
    assert abs(measured - expected).max() < 4.5 / np.sqrt(frames)


def test_a_line_of_sight_is_a_plane_wave():
    gains = (
        of.Fading([0], k_factors=[1]).draw(50, rng=1, tx_antennas=3, rx_antennas=4).gains[..., 0]
    )
    ref.assert_close(abs(gains), np.full((50, 4, 3), 0.5**0.5))
    for steps in (gains[:, 1:] / gains[:, :-1], gains[..., 1:] / gains[..., :-1]):
        ref.assert_close(steps, np.broadcast_to(steps[:, :1, :1], steps.shape))
        assert np.ptp(np.angle(steps)) > 5


def test_bad_antennas_are_refused():
    grid, fading = of.Grid(8, 4), of.Fading([0])

    wide = of.MimoChannel(grid, fading.draw(1, rng=1, tx_antennas=17))
    qpsk = of.Constellation.named("qpsk")

    def link(*blocks, **options):
        return of.Link(grid, *blocks, **{"tx_antennas": 2, "rx_antennas": 3, **options})

    for call, message in [
        (lambda: of.MimoChannel(grid, of.Paths(1, 0, 0)), r"\(..., n_rx, n_tx, P\)"),
        (lambda: link(fading, tx_antennas=17), "at most 16 streams, got 17"),
        (lambda: link(fading, rx_antennas=257), "rx_antennas must be from 1 to 256"),
        (lambda: link(fading, tx_antennas=64, rx_antennas=65), "pairs of antennas must be"),
        (
            lambda: of.EP().detect(np.ones((1, 8, 4)), wide, 1, qpsk),
            "streams, must be from 1 to 16",
        ),
        (lambda: link(fading, correlation="hot"), "correlation must be one of"),
        (lambda: link(fading, correlation=(np.eye(3), np.eye(2))), "then the receiver's"),
        (lambda: link(fading, correlation=(2 * np.eye(2), np.eye(3))), "diagonal of 1"),
        (lambda: link(fading, correlation=([[1, 2], [2, 1]], np.eye(3))), "negative eigenvalue"),
        (lambda: link(of.Paths(1, 0, 0)), r"must have shape \(channels, 3, 2, paths\)"),
        (lambda: link(correlation="high"), "correlation needs a Fading"),
        (lambda: link(fading, estimator=of.EmbeddedPilot()), "use DataAided"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize(("senders", "receivers"), [(16, 20), (2, 256)])
@pytest.mark.parametrize("kind", ["cp", "ofdm", "windowed"])
def test_lmmse_between_large_arrays_is_the_dense_solve(simd, kind, senders, receivers):
    rng, grid = np.random.default_rng(senders), of.Grid(6, 3)
    waves = {"cp": of.OTFS(grid, "cp", 1), "ofdm": of.OFDM(grid, 1)}
    wave = waves.get(kind) or of.OTFS(grid, "cp", 1, tx_window=np.ones(grid.shape))
    fading = of.Fading([0, 0.6 / grid.sample_rate], max_doppler=300)
    H = of.MimoChannel(wave, fading.draw(1, rng=1, tx_antennas=senders, rx_antennas=receivers)[0])
    matrix, y = H.to_sparse().toarray(), ref.normal(rng, *H.received_shape)
    inverse = np.linalg.inv(matrix.conj().T @ matrix + 0.5 * np.eye(matrix.shape[1]))
    expected = inverse @ matrix.conj().T @ y.ravel() / (1 - 0.5 * inverse.diagonal().real)
    found = of.LMMSE(solver="iterative").detect(y, H, 0.5, of.Constellation.named("qpsk"))
    assert np.linalg.norm(found.estimates.ravel() - expected) < 0.02 * np.linalg.norm(expected)
