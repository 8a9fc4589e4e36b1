"""The noise estimate, where a detection's own residual would mislead it."""

from dataclasses import replace

import numpy as np
import pytest

import otfs_fast as of

PAIRS = {"tx_antennas": 2, "rx_antennas": 2, "correlation": "high"}
RRC = {"waveform": "zak", "pulse": "rrc", "rolloff": 0.1}


def received(snr_db, frames=slice(2), seed=1, **settings):
    """Each frame's error in decibels, and the bit errors."""
    link = of.preset("eva-realistic", **{"M": 48, "N": 14} | settings)
    data = of.Dataset(link, snr_db, 8, seed=seed)[frames]
    paths = of.Paths(data["gains"], data["delays"], data["dopplers"])
    paths = None if "estimator" in settings else paths
    out = link.receive(data["samples"], paths=paths, threads=1)
    return 10 * np.log10(out.noise_var / data["noise_var"]), np.sum(out.bits != data["bits"])


@pytest.mark.parametrize(
    "settings",
    [
        {**PAIRS, "constellation": "64qam"},
        {"waveform": "zak", "pulse": "gaussian", "constellation": "16qam"},
        {"estimator": "data-aided", "constellation": "64qam"},
        {"estimator": "data-aided", "method": "superimposed"},
    ],
)
def test_it_comes_down_to_weak_noise(settings):
    errors_db, bit_errors = received(45, **settings)
    assert abs(errors_db).max() < 1
    assert bit_errors == 0


@pytest.mark.parametrize("settings", [PAIRS, {"constellation": "bpsk"}, {"waveform": "ofdm"}])
def test_it_counts_what_unsure_symbols_absorb(settings):
    assert abs(received(3, **settings)[0]).max() < 1


@pytest.mark.parametrize("settings", [{}, {"estimator": "data-aided"}])
def test_a_frames_estimate_does_not_depend_on_its_batch(settings):
    together, alone = (received(8, frames, **settings)[0] for frames in (slice(4), slice(3, 4)))
    assert together[3] == pytest.approx(alone[0], abs=1e-6)


@pytest.mark.parametrize(("constellation", "snr_db"), [("qpsk", 10), ("64qam", 20), ("64qam", 30)])
def test_faded_subcarriers_do_not_bias_it(constellation, snr_db):
    errors_db, _ = received(snr_db, slice(4), waveform="ofdm", constellation=constellation)
    assert abs(errors_db).max() < 0.8


def test_wrong_decisions_do_not_confirm_too_much_noise():
    pulse = {"waveform": "zak", "pulse": "gaussian-sinc", "constellation": "64qam"}
    errors_db, bit_errors = received(46, M=36, profile="ETU", speed_kmh=3, **pulse)
    assert abs(errors_db).max() < 1
    assert bit_errors == 0


def test_an_embedded_pilots_error_at_the_bands_edge_is_not_taken_for_noise():
    assert abs(received(50, slice(5, 6), M=128, N=32, estimator="embedded")[0]).max() < 2


def test_an_interferer_on_one_frequency_counts_as_noise():
    link = of.preset("eva-realistic", M=48, N=14)
    data = of.Dataset(link, 40, 2, seed=1)[:]
    tone = 0.03 * np.exp(1j * np.arange(data["samples"].shape[1]))
    paths = of.Paths(data["gains"], data["delays"], data["dopplers"])
    found = link.receive(data["samples"] + tone, paths=paths, threads=1).noise_var
    assert found == pytest.approx(1e-4 + 0.03**2, rel=0.2)


def test_a_round_whose_detection_goes_astray_does_not_set_it():
    pulse = {"waveform": "zak", "pulse": "gaussian", "alpha": 0.8, "constellation": "64qam"}
    frame = {"M": 48, "N": 8, "subcarrier_spacing": 30e3, "speed_kmh": 3, "rx_antennas": 2}
    link = of.preset("eva-realistic", **pulse, **frame)
    data = of.Dataset(link, 46, 8, seed=1)[7:]
    paths = of.Paths(data["gains"], data["delays"], data["dopplers"])
    out = link.receive(data["samples"], paths=paths, threads=1)
    assert out.noise_var < 4 * data["noise_var"]


def test_wrong_decisions_that_stay_uneven_are_not_taken_for_interference():
    pulse = {"waveform": "zak", "pulse": "gaussian", "alpha": 0.8, "constellation": "64qam"}
    frame = {"M": 64, "N": 8, "subcarrier_spacing": 30e3, "profile": "EPA"}
    assert np.sort(abs(received(46, slice(8), **pulse, **frame)[0]))[-2] < 2


def test_more_symbols_than_received_values_get_a_warning():
    with pytest.warns(of.OtfsWarning, match="more symbols than received values"):
        received(20, slice(1), M=16, N=8, tx_antennas=2)


def test_users_on_their_own_cells_absorb_only_their_share():
    link = of.preset("eva-realistic", users=4, access="delay", estimator="data-aided")
    data = of.Dataset(link, 30, 2, seed=1)[:]
    found = link.receive(data["samples"], threads=1).noise_var
    assert abs(10 * np.log10(found / data["noise_var"])).max() < 1.2


@pytest.mark.parametrize(
    ("snr_db", "settings"),
    [
        (30, {"M": 128, "N": 32, "tx_antennas": 2, "rx_antennas": 2}),
        (46, {"N": 16, "prefix": "rcp", "speed_kmh": 3}),
    ],
)
def test_a_first_guess_that_is_far_too_high_does_not_use_up_the_refits(snr_db, settings):
    link = {"estimator": "data-aided", "constellation": "64qam", **settings}
    errors_db, bit_errors = received(snr_db, slice(4), seed=2, **link)
    assert abs(errors_db).max() < 1
    assert bit_errors == 0


@pytest.mark.filterwarnings("ignore:.*symbols 2.11 is too")
@pytest.mark.parametrize(
    ("snr_db", "frame", "settings"),
    [
        (40, 1, {"M": 64, "users": 2, "access": "delay", "constellation": "64qam"}),
        (50, 0, {"M": 64, "users": 4, "access": "delay"}),
        (32, 0, {"waveform": "dft-s-ofdm", "profile": "ETU"}),
        (46, 1, {"M": 36, "N": 8, "profile": "ETU", "constellation": "64qam", **RRC}),
    ],
)
def test_a_fits_errors_do_not_confirm_too_much_noise(snr_db, frame, settings):
    link = {"estimator": "data-aided", "detector": "ep", **settings}
    errors_db, bit_errors = received(snr_db, slice(frame, frame + 1), seed=2, **link)
    assert abs(errors_db).max() < 1.5
    assert bit_errors == 0


@pytest.mark.filterwarnings("ignore:a superimposed pilot of")
def test_a_pilot_whose_error_passes_for_noise_gets_a_warning():
    link = {"waveform": "ocdm", "constellation": "64qam", "estimator": "data-aided"}
    with pytest.warns(of.OtfsWarning, match="noise estimate may be far too high"):
        received(36, M=36, profile="EPA", **link)


@pytest.mark.filterwarnings("ignore::otfs_fast.OtfsWarning")
def test_an_error_in_a_slots_first_sample_does_not_hide_one_at_the_bands_edge():
    link = {"prefix": "rcp", "estimator": "embedded", "profile": "EPA", "speed_kmh": 30}
    assert np.median(received(50, slice(8), M=64, **link)[0]) < 4


def test_a_subclass_with_its_own_estimate_gets_the_same_variance():
    class Own(of.DataAided):
        def estimate(self, *args, **kwargs):
            return super().estimate(*args, **kwargs)

    link = of.preset("eva-realistic", M=64, N=14, constellation="16qam", estimator="data-aided")
    samples = of.Dataset(link, 20, 8, seed=2)[:]["samples"]
    plain, own = (one.receive(samples, threads=1) for one in (link, replace(link, estimator=Own())))
    assert own.noise_var == pytest.approx(plain.noise_var, rel=0.05)


def test_a_fit_to_the_pilot_alone_has_its_error_taken_out():
    errors_db, _ = received(20, slice(4), M=64, estimator="data-aided", refits=0)
    assert abs(np.median(errors_db)) < 1.5


@pytest.mark.parametrize(
    ("snr_db", "settings"),
    [
        (50, {"estimator": "embedded", "prefix": "rcp", "profile": "EPA", "speed_kmh": 30}),
        (30, {"estimator": "pn"}),
        (50, {"estimator": "data-aided", "refits": 0, "waveform": "ofdm"}),
    ],
)
def test_an_estimates_error_that_masks_the_noise_gets_a_warning(snr_db, settings):
    with pytest.warns(of.OtfsWarning) as said:
        received(snr_db, slice(4), M=64, **settings)
    assert any("masks the noise" in str(one.message) for one in said)
