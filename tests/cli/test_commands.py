import json
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import otfs_fast as of
from otfs_fast.cli import main

SMALL = ["ber", "--preset", "paper-detection", "--grid", "16x8"]
LINK = of.preset("paper-detection", M=16, N=8)


def run(capsys, *words):
    status = main([str(word) for word in words])
    return status, *capsys.readouterr()


def test_json_has_the_librarys_counts(capsys):
    status, out, err = run(capsys, *SMALL, "--snr", "-2:4:6", "--frames", 40, "--seed", 3, "--json")
    expected = of.simulate(LINK, [-2, 2, 6], frames=40, seed=3)
    assert status == 0
    assert "-2 dB" in err
    for printed, point in zip(json.loads(out)["points"], expected.points, strict=True):
        for key in (
            "snr_db",
            "frames",
            "frame_errors",
            "bits",
            "bit_errors",
            "ber",
            "ber_low",
            "ber_high",
        ):
            assert printed[key] == getattr(point, key)


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("paper-detection --detector ep --max-doppler 100", {"detector": "ep", "max_doppler": 100}),
        ("paper-detection --prefix rcp --speed 120", {"prefix": "rcp", "speed_kmh": 120}),
        (
            "paper-estimation --pilot-length 127 --method cancel --temperature 1.5",
            {"pilot_length": 127, "method": "cancel", "temperature": 1.5},
        ),
        ("paper-estimation --estimator embedded", {"estimator": "embedded"}),
        (
            "eva-500kmh --waveform ofdm --constellation 16QAM --max-doppler 5",
            {"waveform": "ofdm", "constellation": "16qam", "max_doppler": 5},
        ),
        (
            "eva-500kmh --profile TDL-D --delay-spread 1e-7 --no-round-delays",
            {"profile": "TDL-D", "delay_spread": 1e-7, "round_delays": False},
        ),
    ],
)
def test_flags_override_the_preset(capsys, tmp_path, flags, expected):
    words = flags.split()
    assert (
        run(
            capsys,
            "ber",
            "--preset",
            *words,
            "--ebn0",
            5,
            "--frames",
            1,
            "--out",
            tmp_path / "r.json",
        )[0]
        == 0
    )
    result = of.load_result(tmp_path / "r.json")
    assert result.link() == of.preset(words[0], **expected)
    assert result.points[0].ebn0_db == pytest.approx(5)


def test_flags_override_the_file(capsys, data):
    out = run(
        capsys,
        "ber",
        data / "scenario.toml",
        "--detector",
        "mrc",
        "--speed",
        3,
        "--frame-errors",
        4,
        "--json",
    )[1]
    document = json.loads(out)
    assert document["curves"][0]["link"]["detector"]["type"] == "MRC"
    assert [point["frame_errors"] for point in document["points"]] == [4, 4]


@pytest.mark.parametrize(
    "words",
    [
        "",
        "ber",
        "ber --preset nonesuch",
        "ber missing.toml",
        "plot missing.json --out x.png",
        *(
            f"ber --preset paper-detection {flags}"
            for flags in (
                "--snr abc", "--snr nan", "--snr 5:0:9", "--snr 1e9", "--frames 0", "--frames x",
                "--frames 1.5", "--seed -1", "--threads 0", "--max-doppler -1", "--max-doppler inf",
                "--detector mrc", "--detector best", "--grid 4", "--grid 99999x99999", "--what",
                "--plot x.docx", "--out no/such/folder.json", "--out .", "--method cancel",
            )
        ),
    ],
)  # fmt: skip
def test_bad_input_is_one_line_and_status_2(capsys, tmp_path, monkeypatch, words):
    monkeypatch.chdir(tmp_path)
    status, out, err = run(capsys, *words.split())
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert err.startswith("otfs-fast: error: ")
    assert not list(tmp_path.iterdir())


@pytest.mark.filterwarnings("always")
def test_a_warning_is_one_line(capsys):
    status, _, err = run(capsys, *SMALL, "--max-doppler", 9000, "--snr", "1,2", "--frames", 200)
    assert status == 0
    assert (
        err.count("otfs-fast: warning: a Doppler shift is beyond the grid's limit of +-1875 Hz")
        == 1
    )


def test_files_from_a_run(capsys, tmp_path, monkeypatch):
    pytest.importorskip("matplotlib")
    monkeypatch.chdir(tmp_path)
    assert (
        run(
            capsys,
            *SMALL,
            "--snr",
            "5,99",
            "--frames",
            30,
            "--label",
            r"$\bad{$",
            "--out",
            "a.csv",
            "--plot",
            "a.png",
        )[0]
        == 0
    )
    assert run(capsys, "plot", "a.json", "a.json", "--out", "b.svg")[0] == 0
    assert run(capsys, "export", "a.json", "--out", "b.csv")[0] == 0
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / "a.csv").read_bytes() == (tmp_path / "b.csv").read_bytes()
    assert run(capsys, *SMALL, "--out", "b.csv")[0] == 2
    out = run(capsys, "replay", "a.json", "--snr", 5, "--out", "frame.npz")[1]
    point, frame = of.load_result("a.json").points[0], np.load("frame.npz")
    assert f"frame {point.worst_frame} at 5 dB: {point.worst_errors} of 128 bits wrong" in out
    assert np.sum(frame["bits"] != frame["detected_bits"]) == point.worst_errors


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize(("name", "status"), [("SIGKILL", -9), ("SIGINT", 130), ("SIGTERM", 130)])
def test_a_stopped_run_resumes_to_the_same_counts(capsys, tmp_path, name, status):
    path = tmp_path / "r.json"
    words = [*SMALL, "--snr", "6", "--out", str(path)]
    command = [
        sys.executable,
        "-m",
        "otfs_fast",
        *words,
        "--frame-errors",
        "1e9",
        "--max-frames",
        "1e9",
    ]
    with subprocess.Popen(
        command,
        cwd=tmp_path,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as child:
        try:
            deadline = time.monotonic() + 120
            while not (path.exists() and of.load_result(path).points):
                assert child.poll() is None
                assert time.monotonic() < deadline
                time.sleep(0.05)
            assert "another run is writing" in run(capsys, *words)[2]
            child.send_signal(getattr(signal, name))
            assert "Traceback" not in child.communicate(timeout=60)[1]
        finally:
            child.kill()
    kept = of.load_result(path).points[0]
    assert (child.returncode, kept.stopped_by) == (status, None)
    goal = kept.frame_errors + 100
    assert run(capsys, *words, "--frame-errors", goal)[0] == 0
    assert of.load_result(path) == of.simulate(LINK, 6, stop=of.Stop(frame_errors=goal))


def test_a_scheduler_gives_the_same_counts(capsys, cluster):
    words = *SMALL, "--snr", 7, "--frame-errors", 300
    assert (
        run(capsys, *words, "--scheduler", cluster.scheduler.address)[:2] == run(capsys, *words)[:2]
    )


@pytest.mark.parametrize(
    ("name", "settings", "key"),
    [
        ("train", {}, "doppler_rates"),
        ("underwater", {}, "carrier_frequency"),
        ("eva-realistic", {"tx_antennas": 2, "beamformer": "mrt", "wideband": True}, "weights"),
    ],
)
def test_replay_takes_paths_that_move_or_are_beamformed(capsys, tmp_path, name, settings, key):
    result, frame = tmp_path / "r.json", tmp_path / "frame.npz"
    of.sweep(name, grid="32x4", **settings, snr_db=5, frames=1, threads=1, out=result)
    status, out, _ = run(capsys, "replay", result, "--snr", 5, "--out", frame)
    with np.load(frame) as arrays:
        assert (status, out.count("Doppler")) == (0, arrays["gains"].size)
        assert key in arrays
