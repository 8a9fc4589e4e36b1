"""EP and the estimators against the matched-filter bound, and EP's LLRs against their claims."""

import numpy as np
import pytest
from scipy import optimize

import otfs_fast as of


def gap_db(link, ber, allowed, frames):
    """How much more SNR than the bound the link needs, measured `allowed` above the bound's."""

    def snr_for(rate):
        return optimize.brentq(
            lambda s: of.matched_filter_bound(s, link.fading, link.constellation) - rate, -10, 40
        )

    point = of.simulate(link, snr_for(ber) + allowed, frames=frames, importance=True).points[0]
    return point.snr_db - snr_for(point.ber)


@pytest.mark.parametrize("doppler", [100, 444.44, 1851])
def test_ep_is_near_the_bound_and_has_no_floor(doppler):
    link = of.preset("paper-detection", detector="ep", max_doppler=doppler)
    assert 0 < gap_db(link, 1e-3, 0.7, 2000) < 0.7
    assert 0 < gap_db(link, 1e-4, 0.7, 2000) < 0.7
    assert of.simulate(link, 25, frames=2000).points[0].bit_errors == 0


@pytest.mark.parametrize(("name", "allowed"), [("qpsk", 1.0), ("16qam", 1.5)])
def test_ep_is_near_the_bound_with_zero_padding(name, allowed):
    link = of.preset("paper-detection", detector="ep", prefix="zp", constellation=name)
    assert 0 < gap_db(link, 1e-3, allowed, 1000) < allowed


@pytest.mark.parametrize(
    ("prefix", "estimator", "allowed"), [("zp", "pn", 1.5), ("rcp", "embedded", 1.0)]
)
def test_estimated_channels_cost_little(prefix, estimator, allowed):
    known, estimated = (
        of.preset("paper-detection", detector="ep", prefix=prefix, estimator=e)
        for e in ("none", estimator)
    )
    assert 0 < gap_db(estimated, 1e-3, 0.3 + allowed, 600) - gap_db(known, 1e-3, 0.3, 600) < allowed


@pytest.mark.parametrize(
    ("settings", "snr_db"),
    [
        ({}, 5),
        ({"constellation": "16qam"}, 14),
        ({"constellation": "qpsk", "prefix": "zp"}, 8),
        ({"constellation": "qpsk", "prefix": "zp", "estimator": "pn"}, 8),
    ],
    ids=str,
)
def test_eps_llrs_are_calibrated(settings, snr_db):
    link, sizes, wrong = of.preset("paper-detection", detector="ep", **settings), [], []
    for index in range(150):
        frame = of.replay(link, snr_db, seed=1, frame=index)
        H = link.channel(frame.estimated_paths or frame.paths)
        found = link.detector.detect(
            frame.y, H, frame.noise_var + frame.error_var, link.constellation
        )
        sizes.append(abs(found.llr))
        wrong.append(found.bits != frame.bits)
    sizes, wrong = np.concatenate(sizes), np.concatenate(wrong)
    for level in (1, 2, 4, 6):
        near = abs(sizes - level) < 0.5
        expected = np.sum(1 / (1 + np.exp(sizes[near])))
        # Chance, and a fifth more because the claim is "about".
        assert abs(wrong[near].sum() - expected) < 4 * np.sqrt(expected) + 0.2 * expected
