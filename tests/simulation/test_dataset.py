import pickle
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import scipy.io
from hypothesis import given
from hypothesis import strategies as st

import otfs_fast as of
from otfs_fast.cli import main

LINK = of.preset("eva-realistic", M=16, N=4)
DATA = of.Dataset(LINK, (0, 20), 40, seed=3)
WHOLE = DATA[:]


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"code": "ldpc", "estimator": "data-aided", "phase_noise": 10.0},
        {"tx_antennas": 2, "rx_antennas": 3, "waveform": "ofdm"},
        {"waveform": "ideal", "precision": "double"},
    ],
    ids=str,
)
def test_its_frames_are_those_of_replay(settings):
    link = of.preset("eva-realistic", M=32, N=8, **settings)
    row = of.Dataset(link, 12, 10**12, seed=7)[10**11]
    frame = of.replay(link, 12, seed=7, frame=10**11)
    for key in ("bits", "x", "y", "noise_var"):
        assert np.array_equal(row[key], getattr(frame, key))
    assert of.Paths(row["gains"], row["delays"], row["dopplers"]) == frame.paths
    response = of.channel_response(link.waveform or link.grid, frame.paths)
    np.testing.assert_allclose(row["response"], response, atol=1e-6)
    assert ("samples" in row) == (link.waveform is not None)


def test_its_samples_are_whole():
    row = of.Dataset(LINK, 200, 1)[0]
    paths, sent = of.Paths(row["gains"], row["delays"], row["dopplers"]), LINK.transmit(row["bits"])
    clean = of.propagate(sent.samples, paths, LINK.grid.sample_rate, waveform=LINK.waveform)
    np.testing.assert_allclose(row["samples"], clean, atol=1e-5)


@given(st.slices(40) | st.integers(-40, 39) | st.lists(st.integers(-40, 39), max_size=6))
def test_any_index_acts_as_on_arrays(index):
    part = DATA[index]
    assert part.keys() == WHOLE.keys()
    for key, values in part.items():
        assert np.array_equal(values, WHOLE[key][index])


def test_each_frame_has_the_noise_of_its_own_snr():
    link = of.Link(of.Grid(32, 16))
    frames = of.Dataset(link, (0, 20), 200)[:]
    snrs = -10 * np.log10(frames["noise_var"])
    assert 0 < snrs.min() < 1 < 19 < snrs.max() < 20
    ratios = np.mean(abs(frames["y"] - frames["x"]) ** 2, axis=(1, 2)) / frames["noise_var"]
    assert abs(ratios - 1).max() < 5 / np.sqrt(512)


def test_it_offers_what_a_data_loader_uses():
    rows = pickle.loads(pickle.dumps(DATA)).__getitems__([5, np.int64(2)])
    assert np.array_equal([row["y"] for row in rows], WHOLE["y"][[5, 2]])
    assert all(values.flags.writeable for values in WHOLE.values())
    assert len(list(of.Dataset(LINK, 3, 4))) == 4
    code = "import sys, otfs_fast; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_no_receiver_runs():
    class Absent:
        def detect(self, y, H, noise_var, constellation):
            raise AssertionError

    assert np.array_equal(replace(DATA, link=replace(LINK, detector=Absent()))[:]["y"], WHOLE["y"])


def test_bad_input_is_named():
    for call, kind, message in [
        (lambda: of.Dataset(LINK, (20, 0), 5), ValueError, r"snr_db must be a number or \(low"),
        (lambda: of.Dataset(LINK, 1, -5), ValueError, "frames must be from"),
        (lambda: of.Dataset("eva", 1, 5), TypeError, "link must be"),
        (lambda: DATA[40], IndexError, "must be below 40, got 40"),
        (lambda: DATA[1.5], TypeError, "index must be an integer"),
        (lambda: of.Dataset(LINK, 1, 10**12)[:], ValueError, "frames to hold at once"),
    ]:
        with pytest.raises(kind, match=message):
            call()


@pytest.mark.parametrize("name", ["frames.npz", "frames.mat"])
def test_the_command_writes_it(name, tmp_path):
    flags = "dataset --preset eva-realistic --grid 16x4 --snr 0:20 --frames 40 --seed 3 --out"
    assert main([*flags.split(), str(tmp_path / name)]) == 0
    load = np.load if name.endswith("npz") else lambda f: scipy.io.loadmat(f, squeeze_me=True)
    stored = load(tmp_path / name)
    for key, values in WHOLE.items():
        assert np.array_equal(stored[key], values)
    assert '"type": "Link"' in str(stored["link"])


def test_the_command_refuses_several_links_and_too_many_frames(tmp_path, capsys):
    start = ["dataset", "--preset", "eva-realistic", "--out", str(tmp_path / "a.npz")]
    assert main([*start, "--snr", "5", "--frames", "2", "--speed", "3,30"]) == 2
    assert "one link" in capsys.readouterr().err
    assert main([*start, "--snr", "5", "--frames", "10000000"]) == 2
    assert not list(tmp_path.iterdir())


def test_a_flag_that_passes_for_an_integer_is_no_index():
    class Flag:
        """As an element of PyTorch's masks."""

        def __index__(self):
            return 1

        def __array__(self, dtype=None, copy=None):
            return np.array(True)

    with pytest.raises(TypeError, match="must be an integer"):
        DATA.__getitems__([Flag()])


@pytest.mark.parametrize("direction", [of.Uplink, of.Downlink])
@pytest.mark.parametrize(("rate", "carrier"), [(0, None), (1e4, None), (1e4, 1e6)])
def test_each_user_has_its_own_response_whether_or_not_it_moves(direction, rate, carrier):
    grid = of.Grid(16, 8)
    link = of.Link(grid, waveform=of.OTFS(grid, "cp", 3))
    both = [of.Paths(1, 0, 0), of.Paths(1, 1e-6, 50, rate, carrier)]
    for paths in both, both[::-1]:
        frame = of.Dataset(direction(link, [of.User(one) for one in paths]), 10, 1)[0]
        alone = [of.Dataset(replace(link, fading=one), 10, 1)[0]["response"] for one in paths]
        assert np.allclose(frame["response"].reshape(2, *grid.shape), alone, atol=1e-3)
