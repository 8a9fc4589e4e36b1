"""The confidence intervals of 200 seeds against closed forms."""

import numpy as np
import pytest

import otfs_fast as of

FLAT = of.Link(of.Grid(8, 8), of.Fading([0]), "bpsk", of.LMMSE())


@pytest.mark.filterwarnings("ignore:.*effective sample size")
@pytest.mark.parametrize(
    ("snr_db", "options"),
    [
        (0, {"frames": 50}),
        (20, {"frames": 60}),  # about two frame errors
        (20, {"frames": 1000}),
        (20, {"stop": of.Stop(frame_errors=20)}),
        (10, {"stop": of.Stop(precision=0.3)}),
        (20, {"frames": 200, "importance": True}),
        (60, {"frames": 200, "importance": True}),
        (40, {"stop": of.Stop(precision=0.2), "importance": True}),
    ],
    ids=str,
)
def test_intervals_cover_the_truth(snr_db, options):
    points = [
        of.simulate(FLAT, snr_db, seed=seed, threads=1, **options).points[0] for seed in range(200)
    ]
    # A frame fails unless all its 64 bits, at the same Rayleigh power, are right.
    power = np.geomspace(1e-12, 40, 4000)
    failure = 1 - (1 - of.ber_awgn(snr_db + 10 * np.log10(power), "bpsk")) ** 64
    fer = np.sum(failure * np.exp(-power) * power) * np.log(power[1] / power[0])
    ber = of.ber_rayleigh(snr_db, "bpsk")
    assert np.mean([p.ber_low <= ber <= p.ber_high for p in points]) >= 0.9
    assert np.mean([p.fer_low <= fer <= p.fer_high for p in points]) >= 0.9
    if np.mean([p.effective_errors for p in points]) > 30:  # and it is not wider than it must be
        assert np.mean([p.ber_high - p.ber_low for p in points]) < 1.3 * 3.92 * np.std(
            [p.ber for p in points]
        )
