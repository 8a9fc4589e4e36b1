import baselines
import numpy as np
import pytest

import otfs_fast as of

SIDES = {
    "otfs-fast": {"threads": 1},
    "scipy.fft, shift matrix prebuilt": None,
    "otfs-fast, two threads": {"threads": 2},
    "otfs-fast, cropped to 6 x 9": {"threads": 1, "max_delay_bins": 5, "max_doppler_bins": 4},
}


@pytest.mark.parametrize("side", SIDES)
@pytest.mark.parametrize(("degree", "frames"), [(7, 64), (10, 1), (10, 16), (13, 1)])
def test_matched_filter(measure, degree, frames, side):
    pilot = of.pn_pilot(degree)
    received = of.awgn(np.zeros((frames, pilot.size), np.float32), 1, rng=1)
    exact = np.fft.fft(received[0].astype(complex) * np.roll(pilot, 3))[:5]

    def error(A):
        return f"error {abs(A[0, 3, :5] - exact).max():.0e}"

    group = f"Matched filter, Np = {pilot.size}, {frames} at a time, per matrix"
    if SIDES[side] is None:
        shifts = baselines.shift_matrix(pilot)
        measure(
            group, side, lambda: baselines.matched_filter_scipy(received, shifts), frames, error
        )
    else:
        measure(
            group, side, lambda: of.matched_filter(received, pilot, **SIDES[side]), frames, error
        )
