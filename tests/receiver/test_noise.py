"""The noise estimate, where a detection's own residual would mislead it."""

import numpy as np
import pytest

import otfs_fast as of

PAIRS = {"tx_antennas": 2, "rx_antennas": 2, "correlation": "high"}


def received(snr_db, frames=slice(2), **settings):
    """Each frame's error in decibels, and the bit errors."""
    link = of.preset("eva-realistic", M=48, N=14, **settings)
    data = of.Dataset(link, snr_db, 8, seed=1)[frames]
    paths = None if link.estimator else of.Paths(data["gains"], data["delays"], data["dopplers"])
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
