import io

import numpy as np
import pytest

import otfs_fast as of

Figure = pytest.importorskip("matplotlib.figure").Figure
GRID = of.Grid(8, 4, 1e3)


def test_ber_shows_intervals_bounds_and_labels_as_typed():
    labels = [r"$\bad{$", "_hidden", "=1+1"]
    result, ax = (
        of.simulate(dict.fromkeys(labels, of.Link(GRID)), [40, 0], frames=20),
        Figure().add_subplot(),
    )
    assert of.plot.ber(result, ax, bounds={"theory": of.ber_awgn}) is ax
    ax.figure.savefig(io.BytesIO())
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [*labels, "theory"]
    empty, seen = result.points[:2]
    drawn = [line.get_xydata().tolist() for line in ax.lines]
    for pair in ([0, seen.ber], [0, pytest.approx(seen.ber_high)], [40, empty.ber_high]):
        assert [pair] in drawn


@pytest.mark.parametrize(
    ("domain", "unit"), [("doppler-delay", "Hz"), ("time-delay", "ms"), ("time-frequency", "ms")]
)
def test_channel_views_have_units(domain, unit):
    ax = of.plot.channel(GRID, of.Paths(1, 3 / 8e3, -250), domain, Figure().add_subplot())
    assert unit in ax.get_xlabel()
    if domain == "doppler-delay":
        mesh = ax.collections[0]
        row, column = np.unravel_index(mesh.get_array().argmax(), (8, 4))
        centre = mesh.get_coordinates()[row : row + 2, column : column + 2].mean(axis=(0, 1))
        assert centre.tolist() == pytest.approx([-250, 375])


def test_a_large_matched_filter_keeps_its_peak():
    pilot = of.pn_pilot(9)
    A = of.matched_filter(of.pilot_channel(pilot, of.Taps(2, 101, -7)), pilot)
    assert of.plot.matched_filter(A, Figure().add_subplot()).collections[
        0
    ].get_array().max() == pytest.approx(2)
    assert (
        of.plot.matched_filter(A[:9, :9], Figure().add_subplot(projection="3d")).get_zlabel()
        == "Magnitude"
    )


def test_a_constellation_over_its_symbols():
    ax = of.plot.constellation(of.Constellation.named("bpsk"), [0.5 + 2j], Figure().add_subplot())
    assert [line.get_xydata().tolist() for line in ax.lines] == [[[0.5, 2]], [[1, 0], [-1, 0]]]
