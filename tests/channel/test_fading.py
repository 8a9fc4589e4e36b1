import json

import numpy as np
import pytest
import reference as ref
from scipy import special, stats

import otfs_fast as of

SPREADS = {"EPA": 43e-9, "EVA": 357e-9, "ETU": 991e-9, **{f"TDL-{c}": 300e-9 for c in "ABCDE"}}


def profile(name, **options):
    return of.Fading.named(name, delay_spread=300e-9 if "TDL" in name else None, **options)


@pytest.mark.parametrize("name", SPREADS)
def test_drawn_channels_have_the_profiles_delay_spread(name):
    paths = profile(name).draw(40_000, rng=1)
    powers, delays = (abs(paths.gains) ** 2).mean(axis=0), paths.delays[0]
    assert powers.sum() == pytest.approx(1, abs=4.5 / 200)
    # Each power is known to 0.5%, and the published spreads are rounded (TDL-D's is 0.994).
    spread = np.sqrt(np.cov(delays, aweights=powers, ddof=0))
    assert spread == pytest.approx(SPREADS[name], rel=0.015)


@pytest.mark.parametrize("name", SPREADS)
def test_tables_equal_the_stored_ones(vectors, name):
    table, rays = json.loads((vectors / "tap_tables.json").read_text())[name], profile(name)
    powers = 10 ** (np.array(table["powers_db"]) / 10)
    delays = (
        table["delays_ns"] if "delays_ns" in table else np.multiply(table["delays_normalized"], 300)
    )
    if table.get("first_is_line_of_sight"):
        assert rays.k_factors[0] == pytest.approx(powers[0] / powers[1])
        delays, powers = delays[1:], np.r_[powers[:2].sum(), powers[2:]]
    ref.assert_close(np.multiply(rays.delays, 1e9), np.array(delays))
    ref.assert_close(rays.powers, powers / powers.sum())


@pytest.mark.parametrize("model", ["ray", "jakes"])
def test_the_autocorrelation_is_j0(model):
    paths = of.Fading([0], max_doppler=100, doppler_model=model).draw(20_000, rng=2)
    h = of.propagate(np.ones(40), paths, 1e3)
    measured = (h * h[:, :1].conj()).mean(axis=0)
    # Each product has a variance of at most 2.
    assert abs(measured - special.j0(2 * np.pi * 0.1 * np.arange(40))).max() < 4.5 * np.sqrt(
        2 / 20_000
    )
    varies_within_a_frame = abs(h[0]).std() > 0.01
    assert varies_within_a_frame == (model == "jakes")


@pytest.mark.parametrize("k_factor", [0, 6])
def test_amplitudes_are_rayleigh_or_rician(k_factor):
    gains = of.Fading([0], k_factors=[k_factor]).draw(20_000, rng=3).gains.sum(axis=1)
    rice = stats.rice(np.sqrt(2 * k_factor), scale=np.sqrt(0.5 / (1 + k_factor)))
    assert stats.kstest(abs(gains), rice.cdf).pvalue > 1e-4


def test_delays_are_rounded_only_on_request():
    fading = of.Fading.named("EVA")
    assert fading.draw(1).delays[0, 1] == pytest.approx(30e-9)
    assert np.multiply(fading.rounded(1.92e6).delays, 1.92e6).round(9).tolist() == [
        0,
        0,
        0,
        1,
        1,
        1,
        2,
        3,
        5,
    ]


def test_bad_profiles_are_refused():
    with pytest.raises(ValueError, match="TDL-A needs one"):
        of.Fading.named("TDL-A")
    with pytest.raises(ValueError, match=r"powers_db must have one value per delay \(2\)"):
        of.Fading([0, 1e-6], [0])
    with pytest.raises(ValueError, match="max_doppler must be at least 0"):
        of.Fading([0], max_doppler=-1)
