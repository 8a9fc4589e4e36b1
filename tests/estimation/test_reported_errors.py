"""Estimators state their error, and pilots that cannot cover the range say so at once."""

import numpy as np
import pytest

import otfs_fast as of


def stated_over_true(link, snr_db, frames=6):
    data = of.Dataset(link, snr_db, frames, seed=1)[:]
    estimate = link.receive(data["samples"], noise_var=data["noise_var"], threads=1).estimate
    x = data["x"] * (True if link.layout is None else link.layout.is_data)
    true = of.Paths(data["gains"], data["delays"], data["dopplers"])
    wrong = link.channel(estimate.paths).apply(x, threads=1) - link.channel(true).apply(
        x, threads=1
    )
    return estimate.error_var.mean() / np.mean(abs(wrong) ** 2)


@pytest.mark.parametrize(
    "settings",
    [
        {"pulse": "sinc"},
        {"pulse": "sinc", "max_doppler": 3000},
        {"pulse": "rrc"},
        {"pulse": "gaussian-sinc", "margin": 2},
        {"pulse": "rrc", "method": "spread"},
    ],
)
def test_a_read_off_estimate_counts_the_tails_that_it_misses(settings):
    link = of.preset("zak-veh-a", N=16, estimator="read-off", detector="one-tap", **settings)
    assert 0.5 < stated_over_true(link, 35) < 2


def test_antennas_pilots_amid_tails_leave_the_error_that_is_stated():
    antennas = {"tx_antennas": 2, "rx_antennas": 2, "constellation": "16qam"}
    frame = {"M": 64, "N": 8, "subcarrier_spacing": 30e3, "waveform": "oddm", "rolloff": 0.1}
    link = of.preset("eva-realistic", **antennas, **frame, speed_kmh=120, estimator="data-aided")
    assert 0.5 < stated_over_true(link, 30) < 2


@pytest.mark.parametrize("side", ["tx_window", "rx_window"])
def test_a_window_leaves_the_error_that_is_stated(side):
    grid = of.Grid(32, 12, 30e3)
    wave = of.OTFS(grid, "cp", 3, **{side: np.outer(np.hamming(32), np.hamming(12))})
    link = of.Link(grid, of.Fading.named("EVA", 600.0), waveform=wave, estimator=of.DataAided())
    assert 0.5 < stated_over_true(link, 45, frames=8) < 2


OFDM = {"M": 72, "N": 14, "waveform": "ofdm"}
PORTS = {"tx_antennas": 4, "rx_antennas": 4, "speed_kmh": 3, "prefix_length": 22}


@pytest.mark.parametrize(
    ("settings", "cure", "message"),
    [
        ({"estimator": "dmrs"}, {"dmrs_symbols": "1+4+7+10+13"}, "for a Doppler range"),
        ({"estimator": "data-aided", "method": "dmrs"}, {"speed_kmh": 60}, "for a Doppler range"),
        ({"estimator": "dmrs", **PORTS, "assumed_delay": 2e-5}, {"tx_antennas": 1}, "for delays"),
        (
            {"estimator": "data-aided", "pilot_spacing": 36, "speed_kmh": 900},
            {"pilot_spacing": 12},
            "scattered pilots are too sparse",
        ),
    ],
)
def test_a_sparse_pilot_says_so_when_the_link_is_built(settings, cure, message):
    with pytest.warns(of.OtfsWarning, match=message):
        of.preset("eva-realistic", **OFDM, **settings)
    link = of.preset("eva-realistic", **OFDM, **settings | cure)
    assert of.simulate(link, 30, frames=2, seed=1, threads=1).points[0].nmse < 0.05


def test_a_useless_read_off_estimate_gets_a_warning():
    link = of.preset("zak-veh-a", N=16, estimator="read-off", pilot_power_db=-30)
    data = of.Dataset(link, 10, 8, seed=1)[:]
    with pytest.warns(of.OtfsWarning, match="useless"):
        link.estimator.estimate(data["y"], link.waveform, link.spread, data["noise_var"])
