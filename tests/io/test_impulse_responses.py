import numpy as np
import pytest
import scipy.io

import otfs_fast as of
from otfs_fast.channel.impulse_response import as_paths

RATE, DELAYS = 14e3, np.array([0, 2e-7, 9e-7, 1.4e-6])
# (rx, tx, path, time)
GAINS = np.random.default_rng(0).normal(size=(2, 3, 4, 7, 2)) @ [1, 1j]
TIMES = 0.5 + np.arange(7) / RATE
MATLAB = {"pathGains": GAINS.T, "PathDelays": DELAYS, "sampleTimes": TIMES}
LAYOUTS = {
    "MATLAB": (MATLAB, {}),
    "QuaDRiGa": ({"coeff": GAINS, "delay": np.tile(DELAYS, (7, 1)).T}, {"snapshot_rate": RATE}),
    "Sionna": ({"a": GAINS[None, :, None], "tau": DELAYS[None, None], "snapshot_rate": RATE}, {}),
    "named": (
        {"gains": GAINS.swapaxes(0, 3), "delays_ns": DELAYS * 1e9},
        {"axes": "time tx path rx", "snapshot_rate": "14kHz"},
    ),
}


@pytest.mark.parametrize("kind", ["memory", "npz", "mat"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_gains_stay_as_their_program_has_them(layout, kind, tmp_path):
    arrays, options = LAYOUTS[layout]
    np.savez(tmp_path / "h.npz", **arrays)
    scipy.io.savemat(tmp_path / "h.mat", arrays)
    source = arrays if kind == "memory" else tmp_path / f"h.{kind}"
    response = of.read_impulse_response(source, **options)
    assert np.array_equal(response.gains, GAINS[None])
    np.testing.assert_allclose(response.delays, np.broadcast_to(DELAYS, (1, 2, 3, 4)))
    assert response.snapshot_rate == pytest.approx(RATE)


def test_padding_is_dropped_and_early_taps_are_kept():
    gains, delays = GAINS[:1, None, :1, None, :, :] * [[1], [1], [1], [0]], [-1e-6, 0, 1e-6, -1]
    response = of.read_impulse_response((gains, np.reshape(delays, (1, 1, 4))), RATE)
    assert response.delays.tolist() == [[[[-1e-6, 0, 1e-6, 0]]]]


def test_drifting_delays_are_named():
    delays = DELAYS[:, None] + 2e-9 * np.arange(7)
    with pytest.warns(of.OtfsWarning, match="drift by up to 12 ns"):
        response = of.read_impulse_response({"coeff": GAINS, "delay": delays}, RATE)
    assert response.delays[0, 0, 0].tolist() == DELAYS.tolist()


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"pathGains": GAINS.T, "PathDelays": DELAYS}, "give snapshot_rate"),
        (MATLAB | {"sampleTimes": np.arange(7) ** 1.1}, "evenly spaced"),
        ({"gains": GAINS[0, 0, :, 0], "delays": DELAYS}, "expected snapshots in time"),
    ],
)
def test_what_has_no_even_rate_is_refused(arrays, message):
    with pytest.raises(ValueError, match=message):
        of.read_impulse_response(arrays)


@pytest.mark.parametrize("name", ["sionna_moving", "sionna_moving_doppler"])
def test_sionnas_traced_rays_are_found_again(vectors, name):
    response = of.read_impulse_response(vectors / f"{name}.npz", RATE)
    assert np.array_equal(response.gains, np.load(vectors / f"{name}.npz")["a"][:, 0])
    assert response.gains.dtype == np.complex64
    rays, truth = as_paths(response, 1e-3), np.load(vectors / "sionna_moving_truth.npz")
    np.testing.assert_allclose(rays.dopplers, truth["dopplers"], atol=0.01)


def test_sionnas_clusters_are_predicted_at_the_snapshots_left_out(vectors):
    stored = np.load(vectors / "sionna_cdl.npz")
    whole = of.read_impulse_response((stored["a"], stored["tau"]), RATE)
    assert np.array_equal(whole.gains, stored["a"][:, 0, :, 0])
    rays = as_paths(of.ImpulseResponse(whole.gains[..., ::2], whole.delays, RATE / 2), 1e-3)
    late = np.arange(14) / RATE - rays.delays[..., None]
    found = np.sum(rays.gains[..., None] * np.exp(2j * np.pi * rays.dopplers[..., None] * late), -2)
    true = whole.gains.sum(-2)
    assert np.linalg.norm(found - true) < 1e-3 * np.linalg.norm(true)
