import csv
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.stats import ncx2

import otfs_fast as of
from otfs_fast.cli import main
from otfs_fast.engine.experiment import RatioTerms
from otfs_fast.engine.measures import MeasureSums
from otfs_fast.sensing.experiment import matches

SMALL = {"M": 16, "N": 8, "subcarrier_spacing": 625e3}
RADAR = of.Radar(of.OTFS(of.Grid(16, 8, 625e3, 5.89e9), "cp", 4))


def test_the_measures_are_those_of_theory():
    scene = of.Scene(RADAR, of.Targets(30, 100), range_width=20, speed_width=500, known_noise=True)
    faint, strong = (p.measures for p in of.simulate(scene, [-11, 10], frames=500).points)
    # The threshold is between 11 and 14, and a peak moves to where the noise helps it.
    chances = ncx2.sf([2 * 14, 2 * 10], 2, 2 * 160 * 10**-1.1)
    assert chances[0] < faint["detection"].mean < chances[1]
    assert strong["detection"] == pytest.approx((1, 0.025 ** (1 / 500), 1))
    for name in ("range", "speed"):
        assert strong[f"{name}_mse"].low < strong[f"{name}_crb"].mean < strong[f"{name}_mse"].high
    bound = RADAR.range_resolution**2 * 3 / (2 * np.pi**2 * 10 * 160)
    assert strong["range_crb"].mean == pytest.approx(bound, rel=0.05)


def test_rayleigh_gains_are_missed_when_they_fade():
    result = of.sense(**SMALL, gain_model=["steady", "rayleigh"], snr_db=-2, frames=400)
    steady, faded = (point.measures["detection"].mean for point in result.points)
    # Swerling I: the threshold, about 12.5, to the power 1 / (1 + SNR).
    assert (steady, faded) == (1, pytest.approx(np.exp(-12.5 / (1 + 160 * 10**-0.2)), abs=0.05))


def test_noise_alone_gives_only_false_alarms():
    point = of.sense(**SMALL, targets=0, false_alarm=0.2, snr_db=0, frames=300).points[0]
    assert list(point.measures) == ["false_alarm"]
    assert point.measures["false_alarm"].low < 0.2 < point.measures["false_alarm"].high


def test_one_found_target_serves_one_true_target():
    truth = of.Targets([[30, 40, 55]] * 2, 0)
    found = of.Targets([[41, 32, 0], [34, 55, 200]], [0, 0, 0], [[1, 1, 0], [1, 0, 1]])
    assert matches(RADAR, truth, found).tolist() == [[1, 0, -1], [0, -1, -1]]


def test_a_share_of_several_targets_has_an_honest_interval(rng):
    def estimate(hits):
        return MeasureSums().extended(RatioTerms(hits * 1.0, np.full(hits.size, 3.0))).estimate()

    assert estimate(np.full(100, 3)) == pytest.approx((1, 0.025 ** (1 / 100), 1))
    # Targets that fade together are worth one trial a frame, and independent ones three.
    together, apart = (
        estimate(one) for one in (3 * rng.binomial(1, 0.5, 900), rng.binomial(3, 0.5, 900))
    )
    assert together.high - together.low == pytest.approx(1.96 / 900**0.5, rel=0.1)
    assert apart.high - apart.low == pytest.approx(1.96 / 2700**0.5, rel=0.1)


def test_a_study_resumes_and_does_not_depend_on_its_workers(tmp_path):
    settings = {**SMALL, "targets": 2, "range_step": 30, "rx_antennas": 2, "angle_width_deg": 40}
    settings |= {"gain_model": "rayleigh", "waveform": ["afdm", "zak"], "snr_db": 0}
    whole, file = of.sense(**settings, frames=24, threads=1), tmp_path / "radar.json"
    of.sense(**settings, frames=7, out=file, threads=2)
    with ThreadPoolExecutor(2) as pool:
        assert of.sense(**settings, frames=24, out=file, executor=pool) == whole
    assert of.load_result(file) == whole
    with pytest.raises(ValueError, match="false_alarm"):
        of.sense(**settings, false_alarm=0.01, frames=24, out=file)
    scene = of.Scene(RADAR, of.Targets(30, 100))
    assert pickle.loads(pickle.dumps(scene)) == scene


def test_the_command_sweeps_exports_and_plots(tmp_path, capsys):
    (tmp_path / "scene.toml").write_text("M = 16\nN = 8\nsubcarrier_spacing = 625kHz\n")
    words = ["sense", str(tmp_path / "scene.toml"), "--target-range", "20,200", "--snr", "5"]
    words += ["--method", "fit,cfar", "--frames", "4", "--out", str(tmp_path / "r.csv")]
    assert main([*words, "--plot", str(tmp_path / "r.svg"), "--y", "speed_rmse"]) == 0
    assert "range RMSE, m" in capsys.readouterr().out
    with (tmp_path / "r.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert sorted((row["method"], row["target_range"], row["detection"]) for row in rows) == [
        (method, distance, "1.0") for method in ("cfar", "fit") for distance in ("20.0", "200.0")
    ]
    result = of.load_result(tmp_path / "r.json")
    ax = of.plot.sensing(result, Figure().add_subplot(), x="target_range")
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [
        "joint fit",
        "CA-CFAR",
    ]
    bounds = [line.get_ydata() for line in ax.lines if line.get_alpha()]
    expected = [point.measures["range_crb"].mean ** 0.5 for point in result.points]
    assert np.ravel(bounds, "F") == pytest.approx(expected)
    assert main(["sense", "--max-speed", "1e6"]) == 2
    assert "within +-127246 m/s" in capsys.readouterr().err


def test_the_map_is_drawn_in_metres_with_what_was_found(rng):
    x, truth = rng.choice([-1, 1], (16, 8)), of.Targets(30, 2000)
    ax = of.plot.range_speed(RADAR, RADAR.echo(truth, x), x, Figure().add_subplot(), truth=truth)
    mesh = ax.collections[0]
    row, column = np.unravel_index(mesh.get_array().argmax(), mesh.get_array().shape)
    corners = mesh.get_coordinates()[[row, row + 1], [column, column + 1]]
    assert (corners[0] <= [2000, 30]).all()
    assert (corners[1] >= [2000, 30]).all()
    assert ax.lines[0].get_xydata()[0] == pytest.approx([2000, 30])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"range_step": 5}, "range_step has no effect"),
        ({"target_angle_deg": 5}, "target_angle_deg has no effect"),
        ({"range_width": 50}, "at most 40 m"),
        ({"waveform": "ideal"}, "with samples"),
        ({"target_rang": 5}, "did you mean 'target_range'"),
        ({"target_range": 1000, "method": "periodogram"}, r"959\.336 m"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        of.sense(**settings, frames=1)
