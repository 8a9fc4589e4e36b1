import numpy as np
import pytest
from scipy.special import exp1

import otfs_fast as of

pytestmark = pytest.mark.filterwarnings("ignore:the paths have a mean power")
GRID, SNRS = of.Grid(8, 4), np.array([0.0, 20.0])
LINEAR = 10 ** (SNRS / 10)


def test_flat_rayleigh_fading_has_its_closed_form():
    found = of.achievable_rate(SNRS, of.Link(GRID, of.Fading([0])), 20_000)
    # A frame's rate has a deviation below 1.85 bits, that of log2 of an exponential.
    assert found == pytest.approx(
        np.exp(1 / LINEAR) * exp1(1 / LINEAR) / np.log(2), abs=4 * 1.85 / 141
    )


def test_it_is_the_log_determinant_of_the_frame_s_matrix():
    rng = np.random.default_rng(1)
    gains = rng.normal(size=(3, 2, 2)) + 1j * rng.normal(size=(3, 2, 2))
    paths = of.Paths(gains, [0, 1 / GRID.sample_rate], 0)
    link = of.Link(GRID, paths, tx_antennas=2, rx_antennas=3)
    H = link.channel(paths).to_sparse().toarray()
    expected = [
        np.linalg.slogdet(np.eye(64) + s * H.conj().T @ H)[1] / 32 / np.log(2) for s in LINEAR
    ]
    assert of.achievable_rate(SNRS, link, 1) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("waveform", [None, of.ZakOTFS(GRID, "sinc")])
@pytest.mark.parametrize("method", ["mrt", "mmse"])
def test_a_beam_gives_the_gain_of_its_array(method, waveform):
    paths = of.Paths(np.reshape([1, 1j, -1, 1], (1, 4, 1)), 0, 0)
    beamformer = of.Beamformer(method, streams=1)
    link = of.Link(GRID, paths, waveform=waveform, tx_antennas=4, beamformer=beamformer)
    assert of.achievable_rate(SNRS, link, 1) == pytest.approx(np.log2(1 + 4 * LINEAR), rel=1e-5)


@pytest.mark.parametrize(
    ("kind", "options", "expected"),
    [
        (of.Uplink, {}, np.log2(1 + 4.1 * LINEAR)),
        (of.Uplink, {"access": "delay"}, np.log2((1 + 4 * LINEAR) * (1 + 0.1 * LINEAR)) / 2),
        (
            of.Uplink,
            {"joint_detection": False},
            np.log2((1 + 4.1 * LINEAR) ** 2 / (1 + 4 * LINEAR) / (1 + 0.1 * LINEAR)),
        ),
    ],
)
def test_an_uplink_s_sum_rate(kind, options, expected):
    users = [of.User(of.Paths(2.0, 0, 0)), of.User(of.Paths(1.0, 0, 0), power_db=-10)]
    found = of.achievable_rate(SNRS, kind(of.Link(GRID), users, **options), 1)
    assert found == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("cancels", [True, False])
def test_superposition_in_a_downlink(cancels):
    users = [of.User(of.Paths(2.0, 0, 0), power_db=-10), of.User(of.Paths(1.0, 0, 0))]
    near = 0.4 * LINEAR / (1 if cancels else 1 + 4 * LINEAR)
    expected = np.log2(1 + near) + np.log2(1 + LINEAR / (1 + 0.1 * LINEAR))
    down = of.Downlink(of.Link(GRID), users, joint_detection=cancels)
    assert of.achievable_rate(SNRS, down, 1) == pytest.approx(expected, rel=1e-5)


def test_zero_forcing_across_users_has_the_rate_of_its_columns():
    G = np.array([[1, 1j], [1.2, -0.75]])
    link = of.Link(GRID, tx_antennas=2, beamformer="zf")
    down = of.Downlink(link, [of.User(of.Paths(row[None, :, None], 0, 0)) for row in G])
    gains = 1 / np.sum(abs(np.linalg.inv(G)) ** 2, axis=0)
    expected = np.log2(1 + np.outer(gains, LINEAR)).sum(axis=0)
    assert of.achievable_rate(SNRS, down, 2) == pytest.approx(expected, rel=1e-4)


def test_a_downlink_s_users_meet_the_beams_of_its_frames():
    beamformer = of.Beamformer("zf", csi_error_db=-10)
    link = of.Link(GRID, of.Fading([0]), tx_antennas=3, beamformer=beamformer)
    down = of.Downlink(link, [of.User(), of.User()], joint_detection=False)
    powers = 10 * abs(of.Dataset(down, 10, frames=3)[:]["response"]) ** 2
    own = powers[:, [0, 1], [0, 1]]
    expected = np.log2(1 + own / (1 + powers.sum(axis=2) - own)).sum(axis=1).mean()
    assert of.achievable_rate(10, down, 3) == pytest.approx(expected, rel=1e-4)
