"""A point's NMSE and throughput."""

import json
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pytest

import otfs_fast as of

GRID = of.Grid(32, 8)
PATHS = of.Paths([0.8, 0.6j], np.array([0, 2]) / GRID.sample_rate, [100.0, -300.0])


@dataclass(frozen=True)
class TooStrong:
    def pilot(self, carrier, spread):
        return of.EmbeddedPilot().pilot(carrier, spread)

    def estimate(self, received, carrier, spread, noise_var):
        return of.ChannelEstimate(replace(PATHS, gains=1.1 * PATHS.gains))


@pytest.mark.parametrize("wave", [None, of.OTFS(GRID, "zp", 2)])
def test_nmse_is_the_error_over_the_channel(wave):
    link = of.Link(GRID, PATHS, waveform=wave, estimator=TooStrong())
    assert of.simulate(link, 10, frames=3).points[0].nmse == pytest.approx(0.01, rel=1e-4)
    assert of.simulate(replace(link, estimator=None), 10, frames=3).points[0].nmse is None


@pytest.mark.parametrize(
    ("estimator", "peak"),
    [
        (None, 2 * 32 / 34),
        (of.EmbeddedPilot(), 2 * 27 / 34),
        (of.PNPilot(127, model="index"), 2 * 256 / (272 + 127)),
    ],
)
def test_throughput_counts_prefixes_pilots_and_lost_frames(estimator, peak):
    paths = replace(PATHS, dopplers=0)
    link = of.Link(GRID, paths, waveform=of.OTFS(GRID, "cp", 2), estimator=estimator)
    point = of.simulate(link, 11, frames=40).points[0]
    assert 0 < point.fer < 1
    assert point.throughput == pytest.approx(peak * (1 - point.fer))


@pytest.mark.filterwarnings("ignore:.*effective sample")
def test_both_survive_batches_files_and_resuming(tmp_path):
    link = of.preset("eva-500kmh", M=32, N=8, estimator="embedded")
    options = {"importance": True, "threads": 1}
    whole = of.simulate(link, 12, frames=20, batch_size=7, **options)
    for frames in (9, 20):
        of.simulate_to_file(tmp_path / "a.json", link, 12, frames=frames, **options)
    assert of.load_result(tmp_path / "a.json").points == whole.points
    assert 0 < whole.points[0].nmse < 0.1


def test_a_file_without_them_opens():
    path = Path(__file__).parents[1] / "data/result-format-1.json"
    assert "nmse" not in json.loads(path.read_text())["points"][0]
    assert {(p.nmse, p.throughput) for p in of.load_result(path).points} == {(None, None)}
