"""EP's curves keep falling. Each case exceeds its bound if the step overlooks what is named."""

import pytest

import otfs_fast as of

QAM64, QAM256 = {"constellation": "64qam"}, {"constellation": "256qam"}
STILL_PAIR = {"speed_kmh": 0, "tx_antennas": 2, "rx_antennas": 2}
CASES = {
    "the seam of a cyclic slot": (QAM64 | {"speed_kmh": 1000}, 34, 24, 8e-6),
    "the seam's errors spilling over": (QAM256, 50, 64, 1e-5),
    "the row that a slot's start cuts": (QAM64 | {"prefix": "rcp"}, 36, 240, 1e-6),
    "that row in OTSM": (QAM64 | {"prefix": "rzp", "waveform": "otsm"}, 38, 160, 1e-6),
    "that row with antennas": (STILL_PAIR | {"prefix": "rcp"}, 25, 160, 3e-6),
    "weak rows that still move": (QAM256 | {"waveform": "afdm"}, 46, 48, 5e-5),
    "no noise": (QAM256, 90, 48, 1e-5),
    "no noise, exact step": (QAM256 | {"solver": "exact", "speed_kmh": 1000}, 90, 48, 2e-6),
    "OFDM's leaking cells": ({"waveform": "ofdm", "detector": "ep"}, 40, 160, 1e-5),
}


@pytest.mark.parametrize("case", CASES)
def test_ep_has_no_floor(case):
    settings, snr_db, frames, bound = CASES[case]
    link = of.preset("eva-realistic", **settings)
    assert of.simulate(link, snr_db, frames=frames, seed=1, threads=1).ber[0] < bound
