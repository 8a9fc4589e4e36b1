import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import expit, ndtr

from otfs_fast.results.crossing import crossing, rising_crossing

CURVES = {
    "white noise": lambda snr_db: ndtr(-(10 ** (snr_db / 20))),
    "waterfall": lambda snr_db: ndtr(1.5 * (5 - snr_db)),
    "Rayleigh": lambda snr_db: 0.5 / (1 + 10 ** (snr_db / 5)),
    "floor": lambda snr_db: 0.3 * 10 ** (-snr_db / 3) + 5e-3,
    "waterfall and floor": lambda snr_db: 0.995 * ndtr(4 * (5 - snr_db)) + 5e-3,
}


def exact_rows(curve, levels):
    return [(level, *[curve(level)] * 3) for level in levels]


@pytest.mark.parametrize("name", CURVES)
@pytest.mark.parametrize("step", [0.5, 2, 3])
def test_the_interval_holds_the_crossing_of_exact_points(name, step):
    curve = CURVES[name]
    true = brentq(lambda snr_db: curve(snr_db) - 1e-2, -5, 30)
    for offset in np.linspace(0.05, 0.95, 10):
        levels = true + step * (np.arange(-2, 2) + offset)
        for kept in (levels, levels[1:3]):
            found = crossing(exact_rows(curve, kept), 1e-2)
            assert levels[1] <= found.low <= true <= found.high <= levels[2]


def test_a_gentle_curve_keeps_a_narrow_interval():
    found = crossing(exact_rows(CURVES["white noise"], [6, 7, 8]), 1e-2)
    assert found.high - found.low < 0.2


@pytest.mark.parametrize("step", [0.25, 1, 3])
def test_a_throughput_is_bracketed_too(step):
    true = np.log(0.7 / 0.3) / 3
    for offset in np.linspace(0.05, 0.95, 10):
        levels = true + step * (np.arange(-2, 2) + offset)
        found = rising_crossing(exact_rows(lambda snr_db: 2 * expit(3 * snr_db), levels), 1.4)
        assert found.low <= true <= found.high
        assert abs(found.snr_db - true) < step / 2
