"""Sweeps: as flags, in a scenario file and from Python."""

import shlex
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import otfs_fast as of
from otfs_fast.cli import main
from otfs_fast.study.sweep import values_of

SMALL = {"M": 16, "N": 4, "frames": 6}
FLAGS = "ber --preset eva-500kmh --grid 16x4 --frames 6"


def test_a_sweep_gives_the_counts_of_its_points_run_one_by_one(tmp_path, monkeypatch, capsys):
    lists = {"speed_kmh": range(0, 501, 250), "waveform": ["otfs", "ofdm"], "snr_db": (3, 9)}
    result = of.sweep("eva-500kmh", **SMALL, **lists, threads=2)
    assert len({point.bit_errors for point in result.points}) > 6
    for record, point in zip(result.records(), result.points, strict=True):
        link = of.preset(
            "eva-500kmh", **{k: record[k] for k in ("M", "N", "speed_kmh", "waveform")}
        )
        (alone,) = of.simulate(link, point.snr_db, frames=6, threads=1).points
        assert replace(alone, label=point.label) == point

    monkeypatch.chdir(tmp_path)
    (tmp_path / "s.toml").write_text(
        'preset = "eva-500kmh"\ngrid = "16x4"\nframes = 6\nsnr_db = [3, 9]\n'
        'speed_kmh = "0:250:500"\nwaveform = "otfs, ofdm"'
    )
    assert of.simulate(**of.read_scenario("s.toml")) == result
    for speeds in ("250", "0:250:500"):  # the second run extends the first
        flags = f"{FLAGS} --speed-kmh {speeds} --waveform otfs,ofdm --snr 3,9 --out r.json"
        assert main(shlex.split(flags)) == 0
    by_label = {(p.label, p.snr_db): p.bit_errors for p in of.load_result("r.json").points}
    assert by_label == {(p.label, p.snr_db): p.bit_errors for p in result.points}


@pytest.mark.parametrize(
    ("key", "written", "values"),
    [
        ("delay_spread", "100ns:100ns:0.3us", [1e-7, 2e-7, 3e-7]),
        ("carrier_frequency", "2GHz,28 GHz", [2e9, 28e9]),
        ("carrier_offset", "0:0.5kHz:1kHz", [0, 500, 1000]),
        ("iterations", "1:3, 8", [1, 2, 3, 8]),
        ("iterations", np.array([2.0, 4.0]), [2, 4]),
        ("backoff_db", "none,-3dB", [None, -3]),
        ("seed", str(2**100), [2**100]),
        ("label", "a, b", ["a, b"]),
    ],
)
def test_lists_and_ranges(key, written, values):
    assert values_of(key, written) == values


@given(st.integers(-999, 999), st.integers(1, 99), st.integers(1, 30), st.integers(-9, 3))
def test_a_range_holds_the_numbers_that_one_would_type(first, step, count, power):
    typed = [f"{first + i * step}e{power}" for i in range(count + 1)]
    assert values_of("max_doppler", f"{typed[0]}:{step}e{power}:{typed[-1]}") == [
        *map(float, typed)
    ]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--snr 0:20:5", "did you mean 0:5:20"),
        ("--speed 0:500:100", "did you mean 0:100:500"),
        ("--delay-spread 100:100:300ns", "a unit on each number"),
        ("--iterations 1:0.5:3", "iterations must be an integer"),
        ("--speed 0:1:500", "number of curves"),
        ("--speed 0:1e-9:500", "1 to 10000 points"),
        ("--speed 1,,2", "must be like"),
        ("--seed 1,2", "one value for the whole run"),
        ("--out r.xlsx", "--out must end in .json"),
        ("--x speed_kmh", "axes of --plot"),
        ("--plot f.png --x sped", "x must be a setting"),
        ("--plot f.png --y nmse", "needs an estimator"),
    ],
)
def test_a_bad_sweep_is_refused_before_it_runs(flags, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(shlex.split(f"{FLAGS} {flags}")) == 2
    out, err = capsys.readouterr()
    assert message in err
    assert not out


def test_grids_and_a_users_channels_can_be_swept():
    fadings = [of.Fading([0]), of.Fading([0], k_factors=[3])]
    result = of.sweep(grid=["8x4", "16x2"], profile=fadings, snr_db=0, frames=1)
    assert [(r["M"], r["N"]) for r in result.records()] == [(8, 4)] * 2 + [(16, 2)] * 2
    assert result.link("grid=16x2, profile=custom-2").fading == fadings[1]


def test_a_curve_without_the_swept_setting_is_a_level():
    figure = pytest.importorskip("matplotlib.figure").Figure()
    lists = {"detector": ["lmmse", "ep"], "iterations": [1, 2], "snr_db": 3}
    result = of.sweep("eva-500kmh", **SMALL, **lists)
    ax = of.plot.ber(result, figure.add_subplot(), x="iterations")
    assert [t.get_text() for t in ax.get_legend().get_texts()] == ["LMMSE", "EP"]
    drawn = [np.array(line.get_ydata()).tolist() for line in ax.lines]
    assert [result.ber[0]] * 2 in drawn
    assert result.ber[1:].tolist() in drawn


@pytest.mark.parametrize(("preset", "last"), [("eva-realistic", 19), ("eva-500kmh", 14)])
def test_a_preset_brings_snrs_that_suit_it(preset, last):
    assert of.sweep(preset, grid="8x4", frames=1).points[-1].snr_db == last
