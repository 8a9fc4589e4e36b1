"""A link's delay model, and results that were stored before there was a choice."""

import json
import pickle
import shutil
import warnings
from dataclasses import replace

import numpy as np
import pytest

import otfs_fast as of
from otfs_fast.cli import main

# The link of result-format-1-unrounded.json, which version 0.1.0 wrote after 10 frames of seed 1.
SETTINGS = {"M": 16, "N": 4, "prefix": "cp", "round_delays": False, "detector": "lmmse"}
LINK = of.preset("eva-500kmh", **SETTINGS)
SAMPLED = replace(LINK, delay_model="sampled")
ERRORS_IN_30_FRAMES = 75  # by that version


class Serial:
    grid = LINK.grid

    def modulate(self, x, *, threads=None):
        return np.reshape(x, (*np.shape(x)[:-2], -1))

    def demodulate(self, samples, *, threads=None):
        return np.reshape(samples, (*np.shape(samples)[:-1], *self.grid.shape))


class Mine:
    def detect(self, y, H, noise_var, constellation):
        return of.LMMSE().detect(y, H, noise_var, constellation, threads=1)


def run(link, frames=30, **options):
    return of.simulate(link, 12, frames=frames, seed=1, threads=1, **options)


@pytest.fixture
def old(data, tmp_path):
    return shutil.copy(data / "result-format-1-unrounded.json", tmp_path / "old.json")


@pytest.fixture
def earlier(old):
    with pytest.warns(of.OtfsWarning, match="predates delay_model"):
        return of.load_result(old)


def test_the_default_follows_the_waveform():
    assert LINK.delay_model == pickle.loads(pickle.dumps(LINK)).delay_model == "continuous"
    assert LINK != SAMPLED
    serial = replace(LINK, waveform=Serial())
    assert serial.delay_model == "sampled"
    assert replace(serial, waveform=LINK.waveform) == LINK
    with pytest.raises(ValueError, match="needs the waveform to have slots"):
        replace(serial, delay_model="continuous")
    with pytest.raises(ValueError, match="delay_model has no effect"):
        of.preset("paper-detection", delay_model="sampled")


@pytest.mark.parametrize("estimator", ["none", "pn"])
@pytest.mark.parametrize("prefix", ["cp", "zp", "rcp"])
@pytest.mark.parametrize("model", ["continuous", "sampled"])
def test_frames_travel_by_the_channel_that_the_detector_is_given(model, prefix, estimator):
    settings = {"prefix": prefix, "estimator": estimator, "delay_model": model}
    link = of.preset("eva-realistic", M=32, N=4, precision="double", **settings)
    frame = of.replay(link, 200, seed=1, frame=0)
    H = of.WaveformChannel(link.waveform, frame.paths, delay_model=model)
    assert link.channel(frame.paths) == H
    np.testing.assert_allclose(frame.y, H.apply(frame.x), atol=1e-8)


def test_a_preambles_echo_reaches_the_frame_in_either_model():
    class Abrupt:
        def pilot(self, carrier, spread):
            return of.Pilot(preamble=np.ones(8))

        def estimate(self, received, carrier, spread, noise_var):
            heard.append(received)
            return of.ChannelEstimate(of.Paths(1, 0, 0))

    grid, heard = of.Grid(8, 2), []
    paths = of.Paths([0.8, 0.6], np.array([0, 2 + 1e-7]) / grid.sample_rate, [50, 900])
    link = of.Link(grid, paths, waveform=of.OTFS(grid, "zp", 3), estimator=Abrupt())
    first, second = (
        of.replay(replace(link, delay_model=model), 200, seed=0, frame=0)
        for model in ("continuous", "sampled")
    )
    np.testing.assert_allclose(*heard, atol=1e-5)
    assert abs(first.y - link.channel(first.paths).apply(first.x))[:2].min() > 0.3
    assert abs(second.y - link.channel(second.paths).apply(second.x))[:2].min() > 0.3


@pytest.mark.parametrize("name", ["eva-realistic", "nr-slot"])
def test_the_realistic_presets(name):
    link = of.preset(name)
    assert (link.delay_model, link.waveform.prefix) == ("continuous", "cp")
    assert not link.spread.whole_delays
    assert run(link, 1).ber[0] < 0.3


def test_an_old_result_replays_as_sampled(earlier):
    point, link = earlier.points[0], earlier.link()
    assert link == SAMPLED
    assert of.replay(link, 12, seed=1, frame=point.worst_frame).bit_errors == point.worst_errors


def test_an_old_result_resumes_as_sampled(earlier):
    with pytest.warns(of.OtfsWarning, match="keeps to it"):
        resumed = run({"": LINK, "new": replace(LINK, detector=of.EP())}, resume=earlier)
    with pytest.warns(of.OtfsWarning, match="^the earlier result is from otfs-fast 0.1.0"):
        assert resumed.curve("") == run(SAMPLED) == run(SAMPLED, resume=earlier)
    assert resumed.points[0].bit_errors == ERRORS_IN_30_FRAMES
    assert resumed.link("new").delay_model == "sampled"
    with pytest.raises(ValueError, match="delay_model is sampled there and continuous here"):
        run(replace(LINK, delay_model="continuous"), resume=earlier)


def test_an_old_file_resumes_again_and_again_with_one_notice_each(old, capsys):
    with pytest.warns(of.OtfsWarning) as notices:
        of.simulate_to_file(old, LINK, 12, frames=20, seed=1, threads=1)
    assert len(notices) == 1
    flags = "--preset eva-realistic --grid 16x4 --detector lmmse --snr 12 --frames 30 --seed 1"
    with warnings.catch_warnings(action="always"):
        assert main(["ber", *flags.split(), "--out", str(old)]) == 0
    assert capsys.readouterr().err.count("delay_model") == 1
    assert of.load_result(old).points[0].bit_errors == ERRORS_IN_30_FRAMES


def test_an_old_result_with_a_users_block_resumes(old):
    document = json.loads(old.read_text())
    document["curves"][0]["link"]["detector"] = {"type": f"{__name__}.Mine"}
    old.write_text(json.dumps(document))
    with pytest.warns(of.OtfsWarning, match="keeps to it"):
        result = of.simulate_to_file(old, replace(LINK, detector=Mine()), 12, frames=30, seed=1)
    assert result.points[0].bit_errors == ERRORS_IN_30_FRAMES


def test_with_whole_delays_the_models_are_one_study(tmp_path):
    link = of.preset("eva-500kmh", M=32, N=4)
    assert link == replace(link, delay_model="sampled")
    of.save_result(earlier := run(replace(link, delay_model="sampled"), 10), tmp_path / "a.json")
    assert run(link, resume=earlier) == run(link)
    of.save_result(run(replace(link, delay_model="continuous")), tmp_path / "a.json")


def test_a_result_with_both_models_resumes_each():
    links = {"default": LINK, "sampled": SAMPLED}
    assert run(links, resume=run(links, 5)) == run(links)
    assert run(links, resume=run({"sampled": SAMPLED}, 5)) == run(links)
