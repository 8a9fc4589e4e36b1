from dataclasses import replace

import numpy as np
import pytest

import otfs_fast as of

GRID = of.Grid(2, 2)
DELAYS, DOPPLERS = np.array([[0, 0, 1, 1], [0, 1, 0, 1]])
FOUR_PATHS = of.Fading(DELAYS / GRID.sample_rate, dopplers=DOPPLERS / GRID.frame_duration)
LINK = of.Link(GRID, FOUR_PATHS, "bpsk", "ml")


def test_four_paths_on_the_smallest_grid():
    assert of.union_bound(40, LINK) == pytest.approx(3.13e-6, rel=2e-3)
    assert of.diversity_order(LINK) == 1


def test_ml_meets_the_bound():
    point = of.simulate(LINK, 18, frames=60_000).points[0]
    # Only the pairs of higher rank overlap, and those vanish from the bound's asymptote.
    asymptote = of.union_bound(98, LINK) * 1e8
    assert point.ber_low < of.union_bound(18, LINK) < 1.3 * asymptote < 1.3 * point.ber_high


@pytest.mark.parametrize("antennas", [1, 3])
def test_one_bpsk_symbol_has_the_closed_form_of_combining(antennas):
    link = of.Link(of.Grid(1, 1), of.Fading([0]), "bpsk", "ml", rx_antennas=antennas)
    snrs = np.array([0.0, 10, 30])
    p = (1 - np.sqrt(1 / (1 + 10 ** (-snrs / 10)))) / 2
    expected = p if antennas == 1 else p**3 * (1 + 3 * (1 - p) + 6 * (1 - p) ** 2)
    assert np.allclose(of.union_bound(snrs, link), expected, rtol=1e-5, atol=0)
    assert of.diversity_order(link) == antennas


@pytest.mark.parametrize(
    "link",
    [
        replace(LINK, constellation="qpsk"),
        replace(LINK, waveform=of.OTFS(GRID, prefix_length=1)),
        replace(LINK, tx_antennas=2, rx_antennas=2),
    ],
)
def test_it_bounds_other_links_and_falls_by_their_order(link):
    point, (low, high) = (
        of.simulate(link, 10, frames=5000).points[0],
        of.union_bound([90, 100], link),
    )
    assert point.ber_low < of.union_bound(10, link) < 4 * point.ber_high
    assert np.log10(low / high) == pytest.approx(of.diversity_order(link), abs=0.01)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"grid": of.Grid(4, 4)}, "smaller frame"),
        ({"fading": replace(FOUR_PATHS, max_doppler=10)}, "fixed delay and Doppler"),
        ({"impairments": [of.CarrierOffset(500)], "waveform": of.OFDM(GRID, 1)}, "impairments"),
    ],
)
def test_links_that_it_does_not_cover_are_refused(changes, message):
    with pytest.raises(ValueError, match=message):
        of.union_bound(10, replace(LINK, **changes))


def test_the_matched_filter_bound_names_the_fading_that_it_takes():
    with pytest.raises(TypeError, match=r"must be a Fading, or a list .* got CDL"):
        of.matched_filter_bound(5, of.CDL("CDL-C", 300e-9))
