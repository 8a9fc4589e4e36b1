"""The BER interval, on per-frame error counts drawn from the closed forms."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import erfc

import otfs_fast as of
from otfs_fast.engine.intervals import Sums, mean_interval

BITS, RUNS = 2048, 400
CHANNELS = {
    "flat": (25, of.Fading([0])),
    "two branches": (16, of.Fading([0, 1e-6])),
    "rician": (18, of.Fading([0], k_factors=[5])),
}


def interval(errors, frames):
    sums = Sums(errors.sum(), (errors**2.0).sum(), errors.max())
    return mean_interval(sums, errors.size, frames, BITS, 1.0)


@pytest.mark.parametrize("name", CHANNELS)
def test_few_bursts_or_many_cover_the_closed_form(name):
    snr_db, fading = CHANNELS[name]
    rng, truth = np.random.default_rng(1), of.matched_filter_bound(snr_db, fading)
    power = (
        abs(fading.draw(400_000, rng=1).gains.reshape(400_000, len(fading.delays), -1).sum(2)) ** 2
    ).sum(1)
    errors = rng.binomial(BITS, erfc(np.sqrt(power * 10 ** (snr_db / 10) / 2)) / 2)
    bursts, fer = errors[errors > 0], np.mean(errors > 0)
    for failed in (2, 5, 15, 50, 200):
        runs = [
            (rng.choice(bursts, failed), failed + rng.negative_binomial(failed, fer))
            for _ in range(RUNS)
        ]
        low, high = np.transpose([interval(*run) for run in runs])
        assert np.mean((low <= truth) & (truth <= high)) >= 0.93
    spread = np.std([counts.sum() / (frames * BITS) for counts, frames in runs])
    assert np.mean(high - low) < 1.4 * 3.92 * spread


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.lists(st.integers(1, BITS), min_size=1, max_size=30), st.integers(0, 10**9))
def test_the_interval_holds_the_estimate(errors, clean):
    frames = len(errors) + clean
    low, high = interval(np.array(errors), frames)
    assert 0 <= low <= sum(errors) / (frames * BITS) <= high <= 1
