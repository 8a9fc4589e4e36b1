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


def small(M, N, profile, speed_kmh, **settings):
    given = {"M": M, "N": N, "profile": profile, "speed_kmh": speed_kmh, "detector": "ep"}
    return of.preset("eva-realistic", **given, **settings)


@pytest.mark.parametrize(
    "settings",
    [
        {"estimator": "embedded", "prefix": "rcp"},
        {"estimator": "embedded", "prefix": "zp"},
        {"estimator": "pn", "waveform": "ocdm", "doppler_shift": 3000},
    ],
)
@pytest.mark.filterwarnings("ignore:the pilot cannot show the channel at the borders")
def test_fitted_paths_count_the_neighbours_that_they_hide_at_a_slots_border(settings):
    assert 0.4 < stated_over_true(small(48, 16, "ETU", 3, **settings), 36, frames=16) < 2.5


def test_borders_whose_error_outweighs_the_noise_get_a_warning():
    link = small(36, 14, "ETU", 500, subcarrier_spacing=30e3, prefix="zp", estimator="embedded")
    assert 0.4 < stated_over_true(link, 12, 8) < 2.5
    with pytest.warns(of.OtfsWarning, match="borders between slots"):
        stated_over_true(link, 36, 8)


def test_a_read_off_estimate_counts_the_tails_of_paths_on_the_grid():
    link = small(32, 8, "EVA", 3, waveform="zak", pulse="gaussian-sinc", estimator="read-off")
    assert 0.5 < stated_over_true(link, 36) < 2


def test_a_read_off_estimate_counts_the_faint_tails_of_paths_near_the_grid():
    link = small(32, 8, "EPA", 3, waveform="zak", pulse="rrc", rolloff=0.1, estimator="read-off")
    assert 0.5 < stated_over_true(link, 36) < 2


PAIRS = {"tx_antennas": 2, "rx_antennas": 2, "constellation": "64qam", "subcarrier_spacing": 30e3}


def test_pilots_whose_tails_meet_are_told_apart():
    link = small(64, 8, "ETU", 120, **PAIRS, estimator="data-aided")
    assert 0.5 < stated_over_true(link, 36) < 2
    assert of.simulate(link, 36, frames=4, seed=1, threads=1).points[0].bit_errors == 0


def test_wrong_decisions_are_neither_kept_nor_taken_for_the_channels_error():
    settings = {"correlation": "high", "waveform": "dft-s-ofdm", "estimator": "data-aided"}
    assert 0.4 < stated_over_true(small(48, 14, "EVA", 120, **PAIRS, **settings), 36, 8) < 2.5


def test_streams_that_stay_mixed_over_their_pilot_get_a_warning():
    settings = {"tx_antennas": 2, "waveform": "afdm", "estimator": "data-aided"}
    with pytest.warns(of.OtfsWarning, match="stay mixed"):
        stated_over_true(small(64, 8, "EPA", 3, **settings), 22, 8)
    assert 0.4 < stated_over_true(small(64, 8, "EPA", 3, **settings, rx_antennas=2), 22, 8) < 2.5


@pytest.mark.parametrize("access", ["shared", "delay"])
def test_a_weak_user_is_not_fitted_as_if_it_were_as_strong_as_the_other(access):
    link = small(64, 16, "EVA", 120, rx_antennas=2, estimator="data-aided")
    users = of.Uplink(link, [of.User(), of.User(power_db=20)], access=access)
    # With equal powers assumed, it is over 5e-4.
    assert of.simulate(users, 5, frames=8, seed=1, threads=1).points[0].nmse < 3e-4


@pytest.mark.parametrize("refits", [0, 12])
def test_the_slots_beyond_the_last_dmrs_have_the_error_that_is_stated(refits):
    settings = {"waveform": "dft-s-ofdm", "constellation": "16qam", "estimator": "data-aided"}
    link = small(36, 16, "EPA", 120, **settings, refits=refits)
    assert 0.4 < stated_over_true(link, 30, 8) < 2.5


def test_ports_whose_delays_meet_are_told_apart():
    settings = PAIRS | {"constellation": "qpsk", "correlation": "high", "waveform": "dft-s-ofdm"}
    link = small(32, 16, "ETU", 3, **settings, estimator="data-aided")
    assert 0.5 < stated_over_true(link, 22, 8) < 2


def test_streams_whose_errors_cancel_do_not_pull_the_fit_from_its_pilot():
    pulse = {"waveform": "zak", "pulse": "gaussian", "alpha": 0.8, "correlation": "high"}
    link = small(32, 8, "EPA", 3, **PAIRS, **pulse, estimator="data-aided")
    assert 0.4 < stated_over_true(link, 36, 4) < 2.5


FAST_OFDM = {"waveform": "ofdm", "constellation": "64qam", "estimator": "data-aided"}


@pytest.mark.parametrize(
    ("frame", "antennas"),
    [((48, 14, "ETU"), {"rx_antennas": 2}), ((48, 8, "EVA"), {"tx_antennas": 2, "rx_antennas": 2})],
)
def test_a_frames_corners_do_not_lock_on_wrong_decisions(frame, antennas):
    assert 0.4 < stated_over_true(small(*frame, 500, **FAST_OFDM, **antennas), 36, 8) < 2.5


def test_corners_that_the_refits_leave_wrong_get_a_warning():
    link = small(48, 14, "ETU", 500, **FAST_OFDM, rx_antennas=2, refits=2)
    with pytest.warns(of.OtfsWarning, match="did not converge"):
        stated_over_true(link, 36, 8)


def test_streams_whose_errors_cancel_do_not_disturb_their_pilots():
    antennas = {"tx_antennas": 3, "rx_antennas": 2, "correlation": "high"}
    link = small(48, 8, "EVA", 120, **antennas, estimator="data-aided")
    assert 0.4 < stated_over_true(link, 22, 8) < 2.5


def test_data_that_spread_into_a_wide_guard_meet_less_error():
    link = small(32, 14, "ETU", 3, subcarrier_spacing=30e3, estimator="data-aided", pilot_guard=15)
    # The true error is a mean over all 32 rows, and the stated one over the 6 that data reach.
    assert 0.5 < stated_over_true(link, 22, 8) * 6 / 32 < 2


UNDER_DATA = {"estimator": "data-aided", "method": "superimposed"}


@pytest.mark.parametrize(("speed_kmh", "snr_db"), [(500, 40), (120, 30)])
def test_a_spread_slot_that_is_unknown_does_not_spoil_the_fit(speed_kmh, snr_db):
    link = small(64, 14, "EVA", speed_kmh, waveform="dft-s-ofdm", **UNDER_DATA)
    assert 0.5 < stated_over_true(link, snr_db, 64) < 2
    assert of.simulate(link, snr_db, frames=64, seed=1, threads=1).points[0].bit_errors < 10


@pytest.mark.parametrize(
    ("speed_kmh", "settings", "snr_db", "frames"),
    [
        (500, UNDER_DATA, 20, 128),
        (120, UNDER_DATA, 40, 128),
        (120, UNDER_DATA | {"detector": "lmmse"}, 40, 64),
        (1000, {"estimator": "data-aided"}, 40, 16),
    ],
)
def test_a_locked_corner_is_set_free(speed_kmh, settings, snr_db, frames):
    given = {"M": 64, "N": 14, "waveform": "ofdm", "detector": "ep", "speed_kmh": speed_kmh}
    link = of.preset("eva-realistic", **given | settings)
    assert 1 / 3 < stated_over_true(link, snr_db, frames) < 3


def test_a_lock_that_outlasts_the_refits_gets_a_warning():
    link = small(64, 14, "EVA", 120, waveform="ofdm", **UNDER_DATA, refits=4)
    with pytest.warns(of.OtfsWarning, match="locked on wrong decisions"):
        assert stated_over_true(link, 40, 64) < 1 / 4


def test_a_pilot_in_one_slot_says_that_it_misses_the_doppler():
    with pytest.warns(of.OtfsWarning, match="at one instant"):
        small(27, 1, "ETU", 500, estimator="embedded")
    assert 0.25 < stated_over_true(small(27, 1, "ETU", 0, estimator="embedded"), 15) < 4


def test_a_sparse_dmrs_gets_advice_that_suits_its_waveform_and_receiver():
    spread = {"waveform": "dft-s-ofdm", "estimator": "data-aided"}
    with pytest.warns(of.OtfsWarning, match="refits must find .* a superimposed pilot"):
        small(64, 14, "EVA", 500, **spread)
    with pytest.warns(of.OtfsWarning, match="it misses .* scattered pilots"):
        small(64, 14, "EVA", 500, waveform="ofdm", estimator="data-aided", method="dmrs", refits=0)
    with pytest.raises(ValueError, match="'dmrs', 'embedded' or 'superimposed', got 'scattered'"):
        small(64, 14, "EVA", 500, **spread, method="scattered")


def test_frames_that_decode_before_their_fit_converges_get_no_warning():
    link = of.preset("eva-coded", waveform="ofdm", estimator="data-aided")
    assert 0.5 < stated_over_true(link, 25, 8) < 2


@pytest.mark.filterwarnings("ignore:the channel estimate is useless.* between the bins")
def test_borders_get_no_warning_beside_the_larger_error_of_a_threshold():
    link = small(64, 14, "EVA", 500, prefix="rcp", estimator="embedded", method="threshold")
    assert 0.5 < stated_over_true(link, 40, 12) < 2


@pytest.mark.filterwarnings("ignore:the pilot cannot show the channel at the borders")
@pytest.mark.parametrize("speed_kmh", [3, 120])
def test_a_threshold_counts_the_paths_that_it_puts_in_the_wrong_slot(speed_kmh):
    link = small(32, 14, "EPA", speed_kmh, prefix="rcp", estimator="embedded", method="threshold")
    assert 0.5 < stated_over_true(link, 40, 12) < 2


def test_borders_whose_own_rows_are_useless_get_a_warning():
    assert (
        0.4
        < stated_over_true(small(128, 32, "EVA", 500, prefix="rcp", estimator="embedded"), 25, 8)
        < 2.5
    )
    with pytest.warns(of.OtfsWarning, match="borders between slots"):
        stated_over_true(small(128, 32, "EPA", 30, prefix="rcp", estimator="embedded"), 25, 12)


def test_a_pn_pilot_warns_of_the_borders_too():
    link = small(48, 16, "EPA", 3, prefix="zp", estimator="pn")
    with pytest.warns(of.OtfsWarning, match="borders between slots"):
        stated_over_true(link, 45, 8)
