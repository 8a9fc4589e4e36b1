"""A link's channel as users bring it: with path loss, a time of flight, or in another unit."""

from dataclasses import dataclass

import numpy as np
import pytest

import otfs_fast as of

GRID = of.Grid(16, 8)
STEP = GRID.delay_resolution
WAVE = of.OTFS(GRID, "cp", 2)
SET = of.Paths([[0.8, 0.6j, 0], [0.6, 0.6, 0.53j], [1, 0, 0]], np.arange(3) * STEP, [100, -900, 7])


def errors(link, **options):
    return of.simulate(link, 4, frames=12, seed=1, **options).points[0].bit_errors


@dataclass
class Model:
    scale: float = 1.0
    delays: tuple = (0, STEP, 2 * STEP)
    calls: int = 0

    def draw(self, n_frames, *, rng=None):
        self.calls += 1
        gains = rng.normal(size=(n_frames, 3, 2)) @ [1, 1j] * self.scale / np.sqrt(6)
        return of.Paths(gains, self.delays, 0)


def test_frames_take_a_sets_rows_in_turn():
    link = of.Link(GRID, SET, waveform=WAVE)
    frames = [of.replay(link, 4, seed=1, frame=i) for i in range(12)]
    assert all(frame.paths == SET[i % 3] for i, frame in enumerate(frames))
    assert errors(link, threads=1) == errors(link, threads=2) == sum(f.bit_errors for f in frames)
    assert of.simulate(link, 4, frames=1).link() == link


def test_a_sets_axes():
    tensor = of.Paths(*(a[:, None, None] for a in (SET.gains, SET.delays, SET.dopplers)))
    assert of.Link(GRID, tensor).fading == SET
    assert of.Link(GRID, SET[:1]).fading == SET[0]
    flat = of.Fading([0], max_doppler=50).draw(20, rng=1).normalized()
    assert of.Link(GRID, flat).fading == flat
    with pytest.raises(ValueError, match=r"separate channels.*antennas"):
        of.Link(GRID, of.Paths(np.ones((2, 3, 1)), 0, 0))
    with pytest.warns(of.OtfsWarning, match="columns"):
        columns = of.Paths([[0.8], [0.6]], [[0], [STEP]], 0)
    with pytest.raises(ValueError, match=r"one channel of 2 paths.*2 channels of one path"):
        of.Link(GRID, columns)


@pytest.mark.parametrize(
    ("fading", "figure"),
    [
        (of.Paths([8e-4, 6e-4j], [0, STEP], 0), "-60.0"),
        (of.Paths(np.ones((5, 3)), np.arange(3) * STEP, 0), r"\+4.8"),
        (Model(np.sqrt(3)), r"\+[45]\.\d"),
        (Model(1e-3), r"-(59|60)\.\d"),
    ],
)
def test_a_power_other_than_one_is_told(fading, figure):
    with pytest.warns(of.OtfsWarning, match=rf"mean power of {figure} dB.*Paths.normalized\(\)"):
        of.Link(GRID, fading)


def test_a_sound_model_is_neither_blamed_nor_disturbed():
    assert of.Link(GRID, Model()).fading.calls == 0


def test_channels_without_a_path_are_counted():
    with pytest.warns(of.OtfsWarning, match="1 of the 2 channels have no path"):
        of.Link(GRID, of.Paths([[1, 1], [0, 0]], [0, STEP], 0))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("waveform", [None, WAVE], ids=["ideal", "cp"])
def test_a_time_of_flight_changes_no_count(waveform, dtype):
    flights = np.array([[2.0013e-3], [2.1e-3], [7.7e-6]])
    late = of.Paths(SET.gains, (SET.delays + flights).astype(dtype), SET.dopplers)
    with pytest.warns(of.OtfsWarning, match="common delay of 7.7 us to 2.1 ms is taken out"):
        link = of.Link(GRID, late, waveform=waveform)
    assert link.spread.whole_delays
    assert errors(link) == errors(of.Link(GRID, SET, waveform=waveform))


def test_a_time_of_flight_does_not_lengthen_the_prefix():
    with pytest.warns(of.OtfsWarning, match="common delay of 4 ms"):
        link = of.preset("eva-500kmh", profile=of.Fading([4e-3, 4e-3 + 1e-6]))
    assert link.waveform.prefix_length == 2


def test_a_delay_within_the_prefix_stays():
    assert of.Link(GRID, of.Paths(1, 2 * STEP, 0), waveform=WAVE).fading.delays == 2 * STEP


@pytest.mark.parametrize(
    ("delays", "unit"), [([0, 1, 3], "in samples"), ([0, 310], "310 ns"), ([0.1, 2.5], "2.5 us")]
)
def test_delays_in_another_unit_are_refused(delays, unit):
    paths = of.Paths(1, delays, 0).normalized()
    for fading in (of.Fading(delays), paths, Model(delays=(*delays, 0)[:3])):
        with pytest.raises(ValueError, match=f"delays are in seconds.*{unit}"):
            of.Link(GRID, fading)


@pytest.mark.parametrize(("spread", "unit"), [(300, "300 ns"), (30, "30 ns"), (0.3, "0.3 us")])
def test_a_delay_spread_in_another_unit_is_refused(spread, unit):
    with pytest.raises(ValueError, match=f"delay_spread is in seconds.*did you mean {unit}"):
        of.preset("eva-500kmh", profile="TDL-A", delay_spread=spread)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"carrier_frequency": 4}, "carrier_frequency.*4 GHz"),
        ({"carrier_frequency": 2400, "max_doppler": 10}, "carrier_frequency.*2400 MHz"),
        ({"subcarrier_spacing": 15}, "subcarrier_spacing.*15 kHz"),
        ({"subcarrier_spacing": 120, "speed_kmh": 0}, "subcarrier_spacing.*120 kHz"),
    ],
)
def test_a_frequency_in_another_unit_is_told(settings, message):
    with pytest.warns(of.OtfsWarning, match=message):
        of.preset("eva-500kmh", **settings)


def test_sound_under_water_is_no_slip():
    fading = of.Fading([0, 5e-3], max_doppler=2, carrier_frequency=12e3)
    assert of.Link(of.Grid(256, 8, 10.0, 12e3), fading).grid.M == 256


def test_settings_take_units(tmp_path):
    numbers = {"delay_spread": 300e-9, "carrier_frequency": 2e9, "subcarrier_spacing": 30e3}
    texts = {"delay_spread": "300ns", "carrier_frequency": "2 GHz", "subcarrier_spacing": "30kHz"}
    link = of.preset("eva-500kmh", profile="TDL-A", **numbers)
    assert of.preset("eva-500kmh", profile="TDL-A", **texts) == link
    lines = ['preset = "eva-500kmh"', 'profile = "TDL-A"', 'label = "at 4GHz, 30ns"']
    for quote in ('"', ""):
        given = [f"{key} = {quote}{text}{quote} # 5ns" for key, text in texts.items()]
        (tmp_path / "s.toml").write_text("\n".join(lines + given))
        assert of.read_scenario(tmp_path / "s.toml")["link"] == {"at 4GHz, 30ns": link}


def test_a_satellite_link_from_settings():
    settings = {"profile": "NTN-TDL-A", "delay_spread": 1e-7, "doppler_shift": "48kHz"}
    dopplers = of.preset("eva-500kmh", max_doppler=100, **settings).fading.draw(99, rng=1).dopplers
    assert abs(dopplers - 48e3).max() <= 100 < np.ptp(dopplers)


def test_a_profiles_fixed_shifts_take_only_the_users_own_spread():
    fixed = of.Fading([0, 1e-6], dopplers=[5, 7])
    assert of.preset("eva-500kmh", profile=fixed).fading.max_doppler == 0
    assert of.preset("eva-500kmh", profile=fixed, max_doppler=3).fading.max_doppler == 3


@pytest.mark.parametrize("prefix", [None, "cp", "zp", "rcp"])
def test_rounded_dopplers_do_not_leak(prefix):
    settings = {"prefix": prefix} if prefix else {}
    link = of.preset("paper-detection", M=16, N=8, round_dopplers=True, **settings)
    paths, x = link.fading.draw(10, rng=1), np.zeros((16, 8))
    x[3, 2] = 1
    assert np.unique(paths.dopplers).size > 4
    assert ((abs(link.channel(paths).apply(x)) > 1e-9).sum(axis=(1, 2)) == 5).all()


@pytest.mark.parametrize("detector", ["mp", "mrc", "gibbs"])
@pytest.mark.parametrize("rounded", [True, False])
def test_a_matrix_past_the_limit_is_refused_with_the_link(detector, rounded):
    with pytest.raises(ValueError, match="at most 67108864 nonzeros"):
        of.preset("eva-500kmh", M=4096, N=4096, detector=detector, round_delays=rounded)


def test_a_frame_that_is_too_small_is_not_blamed_on_a_unit():
    with pytest.warns(of.OtfsWarning, match="span 4 samples, so the frame is too small"):
        of.preset("paper-detection", M=2, N=2)
