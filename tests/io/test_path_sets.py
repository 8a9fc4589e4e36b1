import numpy as np
import pytest
import scipy.io

import otfs_fast as of
from otfs_fast.cli import main

GAINS = np.array([[0.8, 0.6j, 0], [0.6, 0.6, 0.5j]])
DELAYS = np.array([[0, 1e-6, 0], [0, 1e-6, 3e-6]])
DOPPLERS = np.array([[5.0, -7, 0], [1, 2, 3]])
SET = of.Paths(GAINS, DELAYS, DOPPLERS)
ARRAYS = {"gains": GAINS, "delays": DELAYS, "dopplers": DOPPLERS}


def cells(array):
    return np.array([array[0, :2, None], array[1, :, None]], object)


@pytest.fixture
def read(tmp_path):
    def read(suffix, variables):
        file = tmp_path / f"set{suffix}"
        np.savez(file, **variables) if suffix == ".npz" else scipy.io.savemat(file, variables)
        return of.read_paths(file)

    return read


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize(
    "variables",
    [
        {**ARRAYS, "positions": np.ones(4), "a": np.ones(1)},
        {"a": GAINS, "tau": np.where(GAINS, DELAYS, -1), "doppler": DOPPLERS},
        {"pathGains": GAINS, "Delays_us": DELAYS * 1e6, "doppler_kHz": DOPPLERS / 1e3},
        {name: np.where(GAINS, array, np.nan) for name, array in ARRAYS.items()},
        {name: array.reshape(2, 1, 1, 3, 1) for name, array in ARRAYS.items()},
    ],
    ids=["plain", "ray tracer", "units", "NaN", "tensor"],
)
def test_sets(read, suffix, variables):
    found = read(suffix, variables)
    turns = DOPPLERS * DELAYS * ("gains" not in variables)  # a program's are at reception
    for name, array in {**ARRAYS, "gains": GAINS * np.exp(2j * np.pi * turns)}.items():
        np.testing.assert_allclose(getattr(found, name), array)


def test_structs_and_cells(read):
    assert read(".mat", {"channel": ARRAYS}) == SET
    assert read(".mat", {name: cells(array) for name, array in ARRAYS.items()}) == SET


@pytest.mark.parametrize("shape", [(3, 1), (1, 3)])
def test_vectors_may_be_rows_or_columns(read, shape):
    one = {name: array[1].reshape(shape) for name, array in ARRAYS.items()}
    assert read(".mat", one) == SET[1]
    shared = of.Paths(GAINS, DELAYS[1], DOPPLERS[1])
    assert read(".mat", {**one, "gains": GAINS}) == shared
    assert read(".mat", {**one, "gains": GAINS.T}) == shared


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        (
            {"chan_coef": GAINS, "delay_taps": DELAYS},
            "delays .in seconds.*got .'chan_coef', 'delay_",
        ),
        ({**ARRAYS, "delays_ns": DELAYS}, "one array of delays"),
        ({**ARRAYS, "delays": DELAYS[:, :2]}, "must broadcast together"),
        ({**ARRAYS, "gains": cells(GAINS)}, "gains must hold numbers"),
        ({**ARRAYS, "gains": np.zeros(2**24 + 1, bool)}, "may have 16777216 values"),
        (
            {"gains": np.ones((3, 2)), "delays": [[1, 0], [2, 3], [5, 4]]},
            "3 channels of 2 paths.*2 channels of 3",
        ),
    ],
)
def test_a_bad_set_names_the_cause(read, variables, message):
    with pytest.raises(ValueError, match=f"set.npz: .*{message}"):
        read(".npz", variables)


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_a_damaged_file_is_refused(read, tmp_path, suffix):
    read(suffix, ARRAYS)
    file = tmp_path / f"set{suffix}"
    whole = file.read_bytes()
    for length in (0, 20, 200, len(whole) - 9):
        file.write_bytes(whole[:length])
        with pytest.raises(ValueError, match=f"set{suffix}: expected"):
            of.read_paths(file)


def test_misnamed_dopplers_are_not_dropped_in_silence(read):
    with pytest.warns(of.OtfsWarning, match="static; not used: .'dopler'"):
        read(".npz", {"gains": GAINS, "delays": DELAYS, "dopler": DOPPLERS})


def test_the_command_prints_a_set(read, tmp_path, capsys):
    read(".npz", {**ARRAYS, "gains": GAINS / 1000})
    assert main(["channel", str(tmp_path / "set.npz")]) == 0
    assert "channels: 2, of up to 3 paths, with a mean power of -60.1 dB" in capsys.readouterr().out


@pytest.mark.parametrize("channels", [[1, 0], range(1, 2), slice(None, None, -1), [False, True]])
def test_some_channels_are_read_by_their_indices(channels):
    index = np.arange(2)[channels].squeeze()
    assert of.read_paths(ARRAYS, channels=channels) == SET[index]
    taps = {"gains": GAINS[..., None] * [1, 2], "delays": DELAYS}
    response = of.read_impulse_response(taps, 1e3, "channel path time", channels=channels)
    assert np.array_equal(response.gains[..., 0].squeeze(), GAINS[index])


@pytest.mark.parametrize("channels", [[2], [], [0.5], "0:1"])
def test_channels_that_a_set_lacks_are_refused(channels):
    with pytest.raises(ValueError, match="channels must be indices from 0 to 1"):
        of.read_paths(ARRAYS, channels=channels)


def test_a_set_over_the_limit_is_read_in_part(read, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("otfs_fast.io.path_set.MAX_VALUES", 5)
    with pytest.raises(ValueError, match=r"may have 5 values.*choose some channels"):
        read(".npz", ARRAYS)
    assert main(["channel", str(tmp_path / "set.npz"), "--path-channels", "1"]) == 0
    assert "channels: 1, of up to 3 paths" in capsys.readouterr().out
    (tmp_path / "s.toml").write_text('paths = "set.npz"\npath_channels = "1:1"\nM = 64\nN = 4')
    assert of.read_scenario(tmp_path / "s.toml")["link"][""].fading == SET[1]
