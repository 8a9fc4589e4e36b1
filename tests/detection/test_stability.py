"""EP at high SNR, where a variance that is too small would feed on itself."""

import pytest

import otfs_fast as of


def errors(snr_db, frames, **settings):
    link = of.preset("eva-500kmh", constellation="256qam", prefix="cp", N=16, **settings)
    return of.simulate(link, snr_db, frames=frames, seed=1, threads=1).points[0].bit_errors


@pytest.mark.parametrize("precision", ["single", "double"])
@pytest.mark.parametrize("snr_db", [60, 80])
def test_many_iterations_leave_little_of_the_linear_errors(precision, snr_db):
    linear = errors(snr_db, 48, detector="lmmse", precision=precision)
    assert errors(snr_db, 48, iterations=200, precision=precision) < 0.05 * linear


def test_rows_that_a_moving_null_weakens_do_not_lock_on_wrong_symbols():
    linear = errors(42, 32, detector="lmmse", round_delays=False, solver="iterative")
    assert errors(42, 32, iterations=100, round_delays=False, solver="iterative") < 0.05 * linear


@pytest.mark.parametrize("settings", [{}, {"waveform": "afdm", "prefix_length": 3}], ids=str)
def test_more_senders_than_receivers_make_no_errors_with_little_noise(settings):
    link = of.preset("eva-realistic", M=64, N=8, tx_antennas=3, rx_antennas=2, **settings)
    assert not of.simulate(link, [50, 80], frames=3, seed=1, threads=1).ber.any()


@pytest.mark.parametrize("detector", ["ep", "lmmse"])
@pytest.mark.parametrize("receivers", [1, 2])
def test_a_wide_gaussian_pulse_leaves_no_floor(detector, receivers):
    pulse = {"waveform": "zak", "pulse": "gaussian", "alpha": 0.6, "rx_antennas": receivers}
    link = of.preset("eva-realistic", M=32, N=12, detector=detector, **pulse)
    assert of.simulate(link, 60, frames=2, seed=1, threads=1).ber[0] == 0


def test_with_more_senders_it_still_has_the_exact_solution():
    pulse = {"waveform": "zak", "pulse": "gaussian", "alpha": 0.8, "tx_antennas": 2}
    usual, exact = (
        of.simulate(link, 47, frames=2, seed=1, threads=1).ber[0]
        for name in ("iterative", "exact")
        for link in [of.preset("eva-realistic", M=24, N=8, detector="lmmse", solver=name, **pulse)]
    )
    assert usual == pytest.approx(exact, rel=0.1)


@pytest.mark.parametrize("pulse", [{"pulse": "gaussian-sinc"}, {"pulse": "rrc", "rolloff": 0.1}])
def test_more_senders_that_are_correlated_leave_no_floor(pulse):
    arrays = {"tx_antennas": 3, "rx_antennas": 2, "correlation": "high", "subcarrier_spacing": 30e3}
    link = of.preset("eva-realistic", M=48, N=16, waveform="zak", **pulse, **arrays)
    assert of.simulate(link, 47, frames=5, seed=1, threads=1).ber[0] == 0
