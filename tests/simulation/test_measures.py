"""A point's NMSE, its throughput, and users' measures."""

import json
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from scipy.stats import binom

import otfs_fast as of
from otfs_fast.cli import main
from otfs_fast.engine.experiment import RatioTerms
from otfs_fast.engine.measures import MeasureSums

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


NOISE = of.Link(of.Grid(4, 2))


def noise_power(frames, reception):
    return np.mean(abs(frames["y"] - frames["x"]) ** 2, axis=(1, 2))


def wrong_bits(frames, reception):
    return np.count_nonzero(frames["bits"] != reception.bits, axis=1)


def test_a_measure_is_the_mean_over_the_frames_that_were_counted():
    stop, measures = of.Stop(frame_errors=25), {"noise": noise_power, "wrong": wrong_bits}
    point = of.simulate(NOISE, 6, stop=stop, seed=4, measures=measures).points[0]
    frames = of.Dataset(NOISE, 6, point.frames, seed=4)[:]
    assert point.measures["noise"][0] == pytest.approx(noise_power(frames, None).mean())
    assert point.measures["wrong"].mean == pytest.approx(point.bit_errors / point.frames)


@pytest.mark.filterwarnings("ignore:.*effective sample")
def test_importance_sampling_weights_a_measure_as_it_does_errors():
    link = of.Link(of.Grid(4, 2), of.Fading([0]))
    result = of.simulate(link, 20, frames=200, importance=True, measures={"wrong": wrong_bits})
    assert result.points[0].measures["wrong"].mean / 16 == pytest.approx(result.ber[0])


@pytest.mark.parametrize(
    ("draw", "truth"),
    [
        (lambda rng: (rng.exponential(size=30), np.ones(30)), 1),
        (lambda rng: (rng.exponential(size=30) ** 2, np.ones(30)), 2),
        (lambda rng: (rng.normal(-1, 3, 5), np.ones(5)), -1),
        (lambda rng: (rng.normal(1e9, 1, 30), np.ones(30)), 1e9),
        (lambda rng: (1.0 * (rng.random(30) < 0.03), np.ones(30)), 0.03),
        (lambda rng: rng.exponential(size=(2, 30)) * [[0.01], [1]], 0.01),
    ],
    ids=["skewed", "long-tailed", "signed", "far from zero", "rare", "ratio"],
)
def test_intervals_hold_the_mean(draw, truth, rng):
    runs = [MeasureSums().extended(RatioTerms(*draw(rng))).estimate() for _ in range(400)]
    # Three standard errors below 95%, and not uselessly wide.
    assert np.mean([low <= truth <= high for _, low, high in runs]) > 0.95 - 3 * 0.011
    assert np.median([high - low for _, low, high in runs]) < 8 * np.std([one[0] for one in runs])


def test_measures_are_the_same_on_any_executor_and_resumed(tmp_path):
    path, options = tmp_path / "a.json", {"measures": {"=noise": noise_power}}
    whole = of.simulate(NOISE, [3, 6], frames=90, threads=1, **options)
    with ThreadPoolExecutor(3) as pool:
        of.simulate_to_file(path, NOISE, [3, 6], frames=1, executor=pool, **options)
        of.simulate_to_file(path, NOISE, [3, 6], frames=90, executor=pool, batch_size=7, **options)
    assert of.load_result(path) == whole
    with pytest.raises(ValueError, match="measures must be those of the earlier result"):
        of.simulate_to_file(path, NOISE, [3, 6], frames=100)
    with pytest.raises(ValueError, match=r"measures\.=noise"):
        of.simulate_to_file(path, NOISE, [3, 6], frames=100, measures={"=noise": wrong_bits})


def test_measures_are_printed_exported_and_plotted(tmp_path):
    measures = {"$noise_": noise_power, "iterations": wrong_bits}
    result = of.simulate(NOISE, [0, 20], frames=20, measures=measures)
    mean, low, high = result.points[1].measures["$noise_"]
    assert f"{mean:.4g} ({low:.4g} .. {high:.4g})" in str(result)
    record = result.records()[1]
    assert (record["$noise__low"], record["iterations"], record["measure.iterations"]) == (
        low,
        20,
        0,
    )
    of.export_mat(result, tmp_path / "a.mat")
    assert scipy.io.loadmat(tmp_path / "a.mat")["x_noise__high"][1, 0] == high
    ax = of.plot.ber(result, y="$noise_")
    assert (ax.get_ylabel(), ax.get_yscale(), ax.lines[0].get_ydata()[1]) == (
        "$noise_",
        "log",
        mean,
    )
    of.save_result(result, tmp_path / "a.json")
    flags = ["--y", "$noise_", "--out", str(tmp_path / "a.png")]
    assert main(["plot", str(tmp_path / "a.json"), *flags]) == 0


@pytest.mark.parametrize(
    ("measures", "message"),
    [
        ({"ber": noise_power}, "must not be one that a result has"),
        ({"a": 3}, "must be a function"),
        ({"a": lambda frames, reception: 1.0}, "must be a number a frame"),
        (
            {"a": lambda frames, reception: frames["noise_var"] * np.nan},
            "'a' returns must be finite",
        ),
    ],
)
def test_a_bad_measure_is_named(measures, message):
    with pytest.raises((TypeError, ValueError), match=message):
        of.simulate(NOISE, 0, frames=2, measures=measures)


def test_nmse_sees_every_channel_of_a_set_alike():
    class Fixed(TooStrong):
        def estimate(self, received, carrier, spread, noise_var):
            return of.ChannelEstimate(of.Paths(1, 0, 0))

    grid, gains = of.Grid(4, 2), np.array([[1, 0], [-1, 0], [1, 0], [1, 0]])
    link = of.Link(grid, of.Paths(gains, 0, 0), estimator=Fixed())
    point = of.simulate(link, 10, frames=1200).points[0]
    assert 0.7 < point.nmse_low < 1 < point.nmse_high < 1.4  # a quarter of the frames are off by 2
    assert point.measures["nmse"] == (point.nmse, point.nmse_low, point.nmse_high)


@pytest.mark.parametrize(("usual", "rare"), [(2, 0), (0.3, 0), (-5, 0), (3, -3), (7, 5), (2, 3)])
@pytest.mark.parametrize("chance", [0.02, 0.15])
def test_intervals_allow_for_a_rare_value(usual, rare, chance):
    truth, covered = usual + chance * (rare - usual), 0
    for count in range(21):
        values = np.where(np.arange(20) < count, rare, usual) * 1.0
        _, low, high = MeasureSums().extended(RatioTerms(values, np.ones(20))).estimate()
        covered += (low <= truth <= high) * binom.pmf(count, 20, chance)
    assert covered >= 0.95


def test_small_squares_over_several_targets_are_no_share_of_trials(rng):
    """The interval of a mean square error scales with its unit."""
    squares, targets = rng.chisquare(2, 100), np.full(100, 2.0)
    large, small = (
        MeasureSums().extended(RatioTerms(unit * squares, targets)).estimate() for unit in (1, 1e-5)
    )
    np.testing.assert_allclose(small, 1e-5 * np.array(large))
