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
