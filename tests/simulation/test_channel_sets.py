"""A run samples the whole of an ordered set of channels, and frame `i` still meets row `i`."""

import json
from dataclasses import replace

import numpy as np
import pytest

import otfs_fast as of

GRID, ROWS = of.Grid(8, 2), 600
# Only the last quarter of the track is in a fade.
GAINS = np.sqrt(np.where(np.arange(ROWS) < 450, 1.3, 0.1))[:, None] * [1, 0]
TRUTH = 0.75 * of.ber_awgn(10 + 10 * np.log10(1.3)) + 0.25 * of.ber_awgn(0)
LINK = of.Link(GRID, of.Paths(GAINS, 0, 0), detector="lmmse")
SETS = {
    "paths": LINK.fading,
    "snapshots": of.ImpulseResponse(GAINS[..., None] * [1, 1], [0, 0], 1e2),
}


@pytest.mark.parametrize("name", SETS)
@pytest.mark.parametrize("stop", [of.Stop(frames=150), of.Stop(frame_errors=40)], ids=str)
def test_a_short_run_covers_the_whole_set(name, stop):
    link = replace(LINK, fading=SETS[name])
    point = of.simulate(link, 10, stop=stop, threads=1).points[0]
    assert point.frames < 300
    assert point.ber_low < TRUTH < point.ber_high
    assert of.simulate(link, 10, stop=stop, threads=2, batch_size=7).points[0] == point
    assert of.replay(link, 10, seed=0, frame=point.worst_frame).bit_errors == point.worst_errors


@pytest.mark.parametrize(
    "options", [{"detector": "gibbs"}, {"code": of.LDPC(16, 32), "harq_transmissions": 2}], ids=str
)
def test_whole_laps_are_the_frames_of_replay(options):
    wave = {"waveform": of.OTFS(GRID, "cp", 1), "impairments": [of.PhaseNoise(50.0)]}
    link = replace(LINK, fading=LINK.fading[::100].normalized(), **wave, **options)
    point = of.simulate(link, 0, frames=12, seed=3, threads=1).points[0]
    frames = [of.replay(link, 0, seed=3, frame=i) for i in range(12)]
    assert sum(frame.bit_errors for frame in frames) == point.bit_errors > 0
    assert [frame.paths.gains[0] for frame in frames] == 2 * list(link.fading.gains[:, 0])


def test_a_file_keeps_a_short_run(tmp_path):
    for frames in (20, 70):
        stored = of.simulate_to_file(tmp_path / "a.json", LINK, 10, frames=frames)
    assert of.load_result(tmp_path / "a.json") == stored == of.simulate(LINK, 10, frames=70)


def test_a_result_that_went_row_by_row_finishes_its_lap(tmp_path):
    # The first 450 rows are alike, so a link with only that row makes the frames that it made.
    path, other = tmp_path / "old.json", tmp_path / "other.json"
    with pytest.warns(of.OtfsWarning, match="mean power"):
        of.simulate_to_file(path, replace(LINK, fading=LINK.fading[0]), 10, frames=100)
    of.simulate_to_file(other, LINK, 10, frames=1)
    old = json.loads(path.read_text()) | {"curves": json.loads(other.read_text())["curves"]}
    del old["points"][0]["sums"]["unshuffled"], old["points"][0]["sums"]["unreached"]
    path.write_text(json.dumps(old))
    with pytest.warns(of.OtfsWarning, match="whole set from 600 frames on"):
        of.simulate_to_file(path, LINK, 10, frames=200)
    assert (
        of.simulate_to_file(path, LINK, 10, stop=of.Stop(frame_errors=5)).points[0].frames == ROWS
    )
    longer = of.simulate_to_file(path, LINK, 10, frames=700).points[0]
    assert longer.bit_errors == of.simulate(LINK, 10, frames=700).points[0].bit_errors
