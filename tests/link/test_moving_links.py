"""Links whose paths accelerate or scale time, and the channels that geometry gives."""

import json
import warnings
from dataclasses import replace

import numpy as np
import pytest

import otfs_fast as of
from otfs_fast.results.description import describe, rebuild

SMALL = {"M": 32, "N": 8, "subcarrier_spacing": 125.0}


@pytest.mark.parametrize("prefix", ["cp", "zp", "rcp"])
def test_a_known_channel_leaves_no_floor(prefix):
    link = of.preset("underwater", **SMALL, prefix=prefix, resample=False, doppler_rate=50)
    assert of.simulate(link, 40, frames=3, threads=1).points[0].bit_errors == 0


def test_a_data_set_and_a_replay_hold_the_paths_themselves():
    link = of.preset("underwater", **SMALL, resample=False, doppler_rate=50)
    row = of.Dataset(link, 150, frames=2)[1]
    keys = "gains", "delays", "dopplers", "doppler_rates", "carrier_frequency"
    paths = of.Paths(*(row[key] for key in keys))
    assert paths == of.replay(link, 150, seed=0, frame=1).paths
    assert paths.doppler_rates.tolist() == [50] * 6
    assert link.channel(paths).apply(row["x"]) == pytest.approx(row["y"], abs=1e-4)


def test_users_keep_their_drift():
    link = of.preset("underwater", **SMALL, prefix="zp", resample=False)
    still = replace(link.fading, carrier_frequency=None, dopplers=None, max_doppler=0)
    up = of.Uplink(replace(link, rx_antennas=2), [of.User(), of.User(still)])
    assert of.simulate(up, 40, frames=1, threads=1).points[0].bit_errors == 0


def test_the_estimators_range_covers_the_frame_and_each_transmission():
    options = {"M": 32, "N": 8, "doppler_rate": 1e5, "estimator": "data-aided", "max_doppler": 100}
    link = of.preset("eva-coded", **options)
    duration = link.waveform.n_samples / link.grid.sample_rate
    assert link.spread.doppler_ends == pytest.approx((-100, 100 + 1e5 * duration))
    later = replace(link, harq_transmissions=2, harq_round_trip=1e-3)
    assert later.spread.doppler_ends == pytest.approx((-100, 200 + 1e5 * duration))


def test_drift_that_is_not_simulated_or_not_estimated_warns():
    with pytest.warns(of.OtfsWarning, match="drift by 3.*set wideband"):
        of.preset("underwater", wideband=False, resample=False)
    link = of.preset("underwater", resample=False, estimator="data-aided")
    with pytest.warns(of.OtfsWarning, match="no estimator looks before 0"):
        replace(link, fading=link.fading.aligned(link.grid.sample_rate))


@pytest.mark.parametrize("name", ["train", "satellite", "underwater"])
def test_presets_are_silent_and_stored_whole(name):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        link = of.preset(name, N=8, estimator="data-aided")
        assert of.simulate(link, 25, frames=2, threads=1).points[0].nmse < 0.01
    assert rebuild(json.loads(json.dumps(describe(link)))) == link


def test_sound_is_slower_than_light():
    assert of.Grid(8, 8, 30, 12e3, wave_speed=1500).doppler_at(7.2) == pytest.approx(16)


def test_a_doppler_error_is_common_to_a_frames_paths_and_within_its_bound():
    fading = of.Fading([0, 1e-6], doppler_error=200)
    shifts = fading.draw(500, rng=1).dopplers
    assert (shifts[:, 0] == shifts[:, 1]).all()
    assert -200 < shifts.min() < -190
    assert 190 < shifts.max() < fading.spread(1e6).max_doppler == 200


@pytest.mark.parametrize("position", [0, 140, 151, 299, 320, 449, 700])
def test_the_single_tap_follows_the_standards_angle(position):
    def shift(travelled):
        x = travelled % 600
        ahead = 150 - x if x <= 300 else x - 450
        return 1944 * ahead / np.hypot(2, ahead)

    paths = of.Train(500, 1944, position=position + 1e-3).draw(1)
    slope = (shift(position + 2e-3) - shift(position)) / 2e-3 * 500 / 3.6
    assert paths.dopplers.item() == pytest.approx(shift(position + 1e-3))
    assert paths.doppler_rates.item() == pytest.approx(slope, rel=1e-4)


def test_the_network_has_the_four_nearest_masts():
    train = of.Train(350, 872, sfn=True)
    paths = replace(train, position=2300).draw(1)[0]
    ranges = np.hypot([1300, 300, 700, 1700], 50)
    assert abs(paths.gains) ** 2 == pytest.approx(ranges**-2 / np.sum(ranges**-2))
    assert paths.delays * 299_792_458 == pytest.approx(ranges - ranges[1])
    assert paths.dopplers == pytest.approx(872 * np.array([-1300, -300, 700, 1700]) / ranges)
    drawn, spread = train.draw(300, rng=1, rx_antennas=2), train.spread(1e6)
    assert drawn.delays.max() <= spread.max_delay
    assert spread.doppler_rates[0] <= drawn.doppler_rates.min() < 0.9 * spread.doppler_rates[0]


@pytest.mark.parametrize("km", [600, 1200])
def test_the_orbit_is_within_8_percent_of_tr_38821(vectors, km):
    table = json.loads((vectors / "trains_and_satellites.json").read_text())["tr38821_table_4_2_2"]
    low, overhead = of.Orbit(km * 1e3, table["min_elevation_deg"]), of.Orbit(km * 1e3)
    found = low.doppler(1e6), -overhead.doppler_rate(1e6), low.range / 1e3
    wanted = [table[f"{km} km"][f"max_{key}"] for key in ("doppler_ppm", "rate_ppm_s", "range_km")]
    assert found == pytest.approx(wanted, rel=0.08)
