import numpy as np
import pytest

import otfs_fast as of


def test_the_papers_figures():
    grid = of.Grid(M=128, N=32, subcarrier_spacing=3750.0, carrier_frequency=4e9)
    assert grid.delay_resolution == pytest.approx(2.0833e-6, rel=1e-4)
    assert grid.doppler_resolution == 117.1875
    assert grid.frame_duration == pytest.approx(8.533e-3, rel=1e-4)
    assert grid.doppler_at(120) == pytest.approx(444.44, rel=1e-3)  # it takes c as 3e8


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((0, 4), "M must be from 1"),
        ((4, 2.5), "N must be an integer"),
        ((4, True), "N must be an integer"),
        ((4, 4, np.nan), "subcarrier_spacing must be finite"),
        ((4, 4, -1), "subcarrier_spacing must be at least"),
        ((2**16, 2**16), r"M \* N must be from 1 to 16777216"),
    ],
)
def test_bad_grids_are_refused(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        of.Grid(*arguments)


def test_a_layout_places_and_extracts(rng):
    is_data = rng.random((5, 3)) < 0.6
    layout = of.FrameLayout(is_data, np.full((5, 3), 2j))
    symbols = rng.normal(size=(4, is_data.sum()))
    frames = layout.place(symbols)
    assert (frames[:, is_data] == symbols).all()
    assert (frames[:, ~is_data] == 2j).all()
    assert (layout.extract(frames) == symbols).all()
