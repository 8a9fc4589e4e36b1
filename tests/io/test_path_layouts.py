"""Each program's arrays are written here as its documentation lays them out."""

import struct
from contextlib import nullcontext

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

import otfs_fast as of
from otfs_fast.cli import main

RATE = 14e3
GAINS = np.array([0.6 + 0.3j, -0.2 + 0.5j, 0.1 - 0.4j, 0.1 - 0.3j])
DELAYS, DOPPLERS = np.array([0, 2e-7, 9e-7, 1.4e-6]), np.array([300.0, -200, 50, 120])
ONE = {"gains": GAINS, "delays": DELAYS, "dopplers": DOPPLERS}


def trimmed(array):
    """As MATLAB holds it."""
    while array.ndim > 2 and array.shape[-1] == 1:
        array = array[..., 0]
    return array


def save_hdf5(path, variables):
    """As MATLAB's -v7.3 does."""
    h5py = pytest.importorskip("h5py")

    def store(group, name, value):
        if isinstance(value, dict):
            node, kind = group.create_group(name), "struct"
            for field, one in value.items():
                store(node, field, one)
        elif isinstance(value, str):
            node, kind = group.create_dataset(name, data=np.uint16([[*map(ord, value)]])), "char"
        elif isinstance(value, list):
            held = group.file.require_group("#refs#")
            cells = [[store(held, str(len(held)), one).ref] for one in value]
            node, kind = group.create_dataset(name, data=cells, dtype=h5py.ref_dtype), "cell"
        else:
            data = np.ascontiguousarray(trimmed(np.atleast_2d(value)).T)
            if data.dtype == complex:
                data = data.view([("real", float), ("imag", float)])
            node, kind = group.create_dataset(name, data=data), "double"
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            store(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def saved(folder, kind, variables):
    path = folder / ("set.npz" if kind == "npz" else "set.mat")
    if kind == "npz":
        np.savez(path, **variables)
    elif kind == "v7":
        scipy.io.savemat(path, variables, do_compression=True)
    else:
        save_hdf5(path, variables)
    return path


def assert_paths(found, gains, delays, dopplers, at_reception=True):
    gains = gains * np.exp(2j * np.pi * dopplers * delays * at_reception)
    for name, true, tolerance in zip(ONE, (gains, delays, dopplers), (1e-12, 0, 1e-6), strict=True):
        got = getattr(found, name)
        np.testing.assert_allclose(got, np.broadcast_to(true, got.shape), 1e-12, tolerance)


def layouts(g, tau, nu, t):
    """From `(channel, rx, tx, path, time)` and `(channel, path)`; with the part that it has."""
    own = np.broadcast_to(tau[:, None, None, :, None], g.shape)
    a, first, level = g[:, :, None], g[..., 0], g[:, 0, 0, :, 0]
    rate, every, one, pair = {"sampling_frequency": RATE}, np.s_[:], np.s_[:1], np.s_[:, :1, :1]
    moving = {"a": a, "tau": tau[:, None], "doppler": nu[:, None]}
    yield "npz", moving, every
    yield "npz", {**moving, "a": (a.real, a.imag)}, every
    yield "npz", {name: array[None] for name, array in moving.items()}, every
    yield "npz", {name: array[:, None] for name, array in moving.items()}, every
    yield "npz", {"gains": first, "delays": tau, "dopplers": nu}, every
    parts = {"h_re": first.real, "h_im": first.imag}
    yield "npz", {**parts, "tau": own[..., 0], "nu": nu[:, None, None]}, every
    if len(t) == 1:
        return
    yield "npz", {"a": a, "tau": own[:, :, None, ..., 0], **rate}, every
    yield "npz", {"a": a.swapaxes(0, 2), "tau": tau[None], **rate}, every
    matlab = {"pathGains": trimmed(g[0].T), "info": {"PathDelays": tau[:1]}}
    yield "matlab", {**matlab, "sampleTimes": t[:, None] + 0.5}, one
    for delay in (own[0], own[0, 0, 0]):
        yield "matlab", {"coeff": g[0], "delay": delay, "snapshot_rate": RATE}, one
    if level.size > 3:
        polar = {"power": 20 * np.log10(abs(level)), "phase": np.angle(level, deg=True)}
        yield "matlab", {**polar, "delay": tau, "doppler": nu}, pair


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.tuples(*[st.integers(1, 3)] * 5), st.sampled_from(["v7", "v7.3"]), st.integers(0, 999))
def test_every_layout_reads_back_whichever_lengths_coincide(tmp_path_factory, shape, version, seed):
    rng, folder = np.random.default_rng(seed), tmp_path_factory.mktemp("layouts")
    *sides, t = *shape[:4], np.arange(shape[4]) / RATE
    gains = rng.normal(size=sides) + 1j * rng.normal(size=sides)
    tau, nu = rng.uniform(0, 2e-6, shape[:4:3]), rng.uniform(-5e3, 5e3, shape[:4:3])
    tau[:, 0] = 0
    series = gains[..., None] * np.exp(2j * np.pi * nu[:, None, None, :, None] * t)
    truth = np.broadcast_arrays(gains, tau[:, None, None], nu[:, None, None])
    for kind, variables, part in layouts(series, tau, nu, t):
        found = of.read_paths(saved(folder, version if kind == "matlab" else kind, variables))
        channels, rx, tx, paths = truth[0][part].shape
        expected = (channels,) * (channels > 1) + (rx, tx) * (rx * tx > 1) + (paths,)
        assert found.gains.shape == expected, list(variables)
        assert_paths(
            found,
            *(array[part].reshape(expected) for array in truth),
            {*variables}.isdisjoint({"gains", "nu"}),
        )
        assert of.read_paths(variables).gains.shape == expected


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.permutations(range(6)), st.tuples(*[st.integers(2, 3)] * 5))
def test_named_axes_may_come_in_any_order(order, shape):
    rng, names = np.random.default_rng(1), np.array(["channel", "rx", "tx", "path", "time", "part"])
    gains, delays = np.exp(6j * rng.random(shape[:4])), 1e-6 * rng.random(shape[:4:3])
    series = gains[..., None] * np.exp(2j * np.pi * 700 * np.arange(shape[4]) / RATE)
    arrays = {"h": np.stack([series.real, series.imag], -1).transpose(order), "tau": delays.T}
    axes = {"gains": " ".join(names[order]), "delays": ["path", "channel"]}
    found = of.read_paths(arrays, axes=axes, snapshot_rate=RATE)
    assert_paths(found, gains, delays[:, None, None], 700)


def test_what_sionna_wrote(vectors):
    for name, options in (("mimo", {}), ("moving", {"snapshot_rate": RATE})):
        with np.load(vectors / f"sionna_{name}.npz") as arrays:
            found = of.read_paths((arrays["a"], arrays["tau"]), **options)
        with np.load(vectors / f"sionna_{name}_truth.npz") as arrays:
            true = dict(arrays)
        assert found.gains.shape == true["gains"].squeeze().shape
        assert abs(found.dopplers - true["dopplers"] * bool(options)).max() < 0.01
        at_reception = found.gains * np.exp(-2j * np.pi * found.dopplers * found.delays)
        np.testing.assert_allclose(at_reception, true["gains"].squeeze(), 1e-4)


def fading_taps(doppler, times, rng):
    shifts = doppler * np.cos(rng.uniform(0, 7, (4, 1, 20)))
    turns = shifts * times[:, None] + rng.random(shifts.shape)
    return np.exp(2j * np.pi * turns).sum(axis=-1).T / 80**0.5


@pytest.mark.parametrize(
    ("doppler", "rate", "count"), [(500, RATE, 14), (900, 4e6, 8000), (1000, RATE, 400)]
)
def test_fading_taps_become_rays_with_the_same_response_and_power(doppler, rate, count, rng):
    times = np.arange(count) / rate
    taps = fading_taps(doppler, times, rng)
    is_long = doppler * count / rate > 10
    with pytest.warns(of.OtfsWarning, match="cut into") if is_long else nullcontext():
        found = of.read_paths({"pathGains": taps, "PathDelays": DELAYS, "sampleTimes": times})
    gains, delays, dopplers = (np.atleast_2d(getattr(found, name))[:, None] for name in ONE)
    length = count // len(gains)
    turns = dopplers * (times[:length:3, None] - delays) - delays * 3e5
    true = (taps @ np.exp(-2j * np.pi * DELAYS * 3e5))[: length * len(gains)]
    error = (gains * np.exp(2j * np.pi * turns)).sum(axis=-1) - true.reshape(-1, length)[:, ::3]
    assert np.mean(abs(error) ** 2) < 2e-3 * found.mean_power
    assert found.mean_power == pytest.approx(np.mean(abs(taps) ** 2) * 4, rel=0.11)
    assert 0.8 < abs(found.dopplers).max() / doppler < 2


def test_a_long_track_keeps_its_delays():
    times = np.arange(400) / 100
    delay = DELAYS[:, None] + 4e-8 * times
    coeff = GAINS[:, None] * np.exp(-2j * np.pi * 1e9 * delay)
    with pytest.warns(of.OtfsWarning, match="cut into 16 channels.*read_impulse_response"):
        found = of.read_paths({"coeff": coeff, "delay": delay}, snapshot_rate=100)
    np.testing.assert_allclose(found.dopplers, -40)
    assert 0 < np.diff(found.delays[:, 0]).max() < 1.1e-8 < 1.4e-7 < found.delays[-1, 0]


@pytest.mark.parametrize(
    ("rate", "message"), [(None, "rate of its 50 snapshots.*missing"), (10, "too far apart")]
)
def test_snapshots_that_give_no_doppler_say_why(rate, message, rng):
    taps = fading_taps(1e6, rng.random(50), rng)
    with pytest.warns(of.OtfsWarning, match=message):
        found = of.read_paths({"pathGains": taps, "PathDelays": DELAYS}, snapshot_rate=rate)
    assert found == of.Paths(taps, DELAYS, 0)


DB, RADIANS, DEGREES = 20 * np.log10(abs(GAINS)), np.angle(GAINS), np.angle(GAINS, deg=True)


@pytest.mark.parametrize(
    "level",
    [
        {"gains_dB": DB, "phase": RADIANS},
        {"gainsDb": DB, "phases_deg": DEGREES},
        {"pathLoss": -DB, "phaseRad": RADIANS},
        {"power_dBm": DB + 30, "phase": DEGREES},
        {"power": abs(GAINS) ** 2, "phase": DEGREES},
        {"power": DB, "phase": RADIANS},
        {"power": DB, "power_linear": abs(GAINS) ** 2, "phase": DEGREES},
        {"amplitude": abs(GAINS), "phase": RADIANS[:, None]},
        {"gains": abs(GAINS), "phase": RADIANS},
        {"a_real": GAINS.real, "a_imag": GAINS.imag},
        {"realGains": GAINS.real, "imagGains": GAINS.imag, "h": np.eye(3)},
        {"gains": GAINS, "phase": np.ones(7), "power": 1.0, "AveragePathGains": DB},
    ],
    ids=lambda level: "-".join(level),
)
def test_gains_are_read_as_meant(level):
    found = of.read_paths({**level, "toa": DELAYS, "nu": DOPPLERS})
    assert_paths(found, GAINS, DELAYS, DOPPLERS, at_reception=False)


@pytest.mark.parametrize(
    ("level", "gains", "message"),
    [
        ({"PathGains": DB}, abs(GAINS), "taken as decibels"),
        ({"AveragePathGains": DB + 6}, abs(GAINS) * 10**0.3, "no phases"),
        ({"gains": [GAINS.real, GAINS.imag]}, [GAINS.real, GAINS.imag], "real and imaginary"),
        ({"gains": abs(GAINS), "phase": DEGREES}, GAINS, "taken as degrees"),
    ],
)
def test_a_guess_about_the_gains_is_told(level, gains, message):
    with pytest.warns(of.OtfsWarning, match=message):
        assert_paths(of.read_paths({**level, "delays": DELAYS}), gains, DELAYS, 0)


@pytest.mark.parametrize("filler", [np.nan, 0])
def test_deepmimos_files_are_read_together(tmp_path, filler):
    for name, row in {"power": DB, "phase": DEGREES, "delay": DELAYS}.items():
        rows = np.where(np.tri(3, 4, -1), row, filler)
        scipy.io.savemat(tmp_path / f"{name}_t001_tx000_r000.mat", {name: rows})
    found = of.read_paths(tmp_path / "power_t001_tx000_r000.mat")
    np.testing.assert_allclose(found.gains, np.tri(3, 4, -1) * GAINS)


@pytest.mark.parametrize(
    ("arrays", "options", "message"),
    [
        ({"power": [4, 2], "phase": [9, 9], "delay": [0, 1]}, {}, "decibels.*or linear"),
        ({"gains_re": [1, 2], "delay": [0, 1]}, {}, "imaginary parts"),
        (
            {"gains": np.ones((4, 9)), "delay": DELAYS[:, None] + np.arange(9) * 1e-10},
            {},
            "4 channels of 9 paths.*9 channels of 4",
        ),
        (
            {"gains": np.ones((2, 2, 4, 4)), "delay": np.outer(DELAYS, DELAYS) * 1e6},
            {},
            r"could be \(channel, rx, tx, path\) or \(rx, tx, path, time\)",
        ),
        (
            {"gains": np.ones((3, 4, 3)), "delay": np.ones((3, 4))},
            {"axes": "channel path time", "snapshot_rate": 0},
            "snapshot_rate must be",
        ),
        (
            {"gains": np.ones((3, 3, 4)), "delay": np.ones((3, 4))},
            {"axes": "channel time path"},
            r"could be \(channel path\) or \(time path\)",
        ),
        (
            {"a": np.ones((2, 2, 1, 2, 4, 3), complex), "tau": np.ones((2, 1, 5))},
            {},
            "Sionna's cir",
        ),
        ({"pathGains": np.ones((3, 4)), "tau": DELAYS, "sampleTimes": [0, 1]}, {}, "each of 3"),
        (ONE, {"snapshot_rate": RATE}, "needs an axis of time"),
        (ONE, {"axes": "path path"}, "axes must differ"),
        (ONE, {"axes": "antenna"}, "must be one of"),
        ({**ONE, "gains": np.ones((2, 2, 4))}, {"axes": "rx path"}, "must name each axis"),
    ],
)
def test_what_is_unclear_is_refused(arrays, options, message):
    with pytest.raises(ValueError, match=message):
        of.read_paths(arrays, **options)


def matlab_string(name):
    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    flags = element(6, struct.pack("<II", 17, 0))
    return element(14, flags + b"".join(element(1, text) for text in (name, b"MCOS", b"string")))


@pytest.mark.parametrize("version", ["v7", "v7.3"])
def test_a_workspace_may_hold_other_things(tmp_path, version):
    others = {"tx": {"h": 25.0, "gain": 3.0}, "rx": {"h": 1.5, "gain": 0.0}, "tau": "long"}
    others |= {"delay": 7.0, "phase": np.arange(9.0), "H": np.eye(3), "cfg": {"old": {"a": 1.0}}}
    if version == "v7":
        others["H"] = scipy.sparse.identity(2048, format="csc")
    path = saved(tmp_path, version, {**others, "result": {"channel": ONE}})
    if version == "v7":
        path.write_bytes(path.read_bytes() + matlab_string(b"scenario"))
    assert of.read_paths(path) == of.Paths(**ONE)


@pytest.mark.parametrize("version", ["v7", "v7.3"])
def test_cells_of_structs_are_channels(tmp_path, version):
    users = [{"power": DB[:n], "phase": DEGREES[:n], "ToA": DELAYS[:n]} for n in (2, 4)]
    found = of.read_paths(saved(tmp_path, version, {"user": [{"params": one} for one in users]}))
    np.testing.assert_allclose(found.gains, [[*GAINS[:2], 0, 0], GAINS])


def test_quadrigas_saved_channels_may_differ_in_their_paths(tmp_path):
    series = np.ones((2, 3, 1, 1)) * GAINS[:, None] * np.exp(1j * np.arange(5))
    variables = {"ChannelDims": [1, 2, 1, 1]}
    for i, n in ((1, 4), (2, 3)):
        variables[f"channel_0000{i}_Coeffs"] = series[:, :, :n]
        variables[f"channel_0000{i}_Delays"] = np.tile(DELAYS[:n, None], 5)
    found = of.read_paths(saved(tmp_path, "v7", variables), snapshot_rate=2 * np.pi)
    is_path = np.array([[1, 1, 1, 1], [1, 1, 1, 0]])[:, None, None] * np.ones((2, 3, 1))
    assert_paths(found, GAINS * is_path, DELAYS * is_path, is_path)


def test_a_struct_for_each_path_needs_its_axis_named(tmp_path):
    rays = np.array([*zip(GAINS, DELAYS, strict=True)], [("gain", object), ("delay", object)])
    path = saved(tmp_path, "v7", {"rays": rays})
    with pytest.raises(ValueError, match=r"paths of one channel.*channels of one path"):
        of.read_paths(path)
    assert of.read_paths(path, axes="path") == of.Paths(GAINS, DELAYS, 0)


@pytest.mark.parametrize("sides", [(4, 1), (1, 4), (5, 4, 1), (5, 1, 4), (1, 1, 4)])
def test_an_end_with_one_antenna_keeps_its_axis(sides):
    paths = of.read_paths({**ONE, "gains": np.ones((*sides, 1)) * GAINS})
    link = of.Link(of.Grid(16, 4), paths.normalized(), rx_antennas=sides[-2], tx_antennas=sides[-1])
    assert link.fading.batch_shape[-2:] == sides[-2:]


def test_the_command_prints_each_axis(tmp_path, capsys):
    a = np.ones((3, 2, 1, 4, 1, 1)) * GAINS[:, None] * np.exp(1j * np.arange(5))
    path = saved(tmp_path, "npz", {"a": a, "tau": np.tile(DELAYS, (3, 1, 1))})
    assert main(["channel", str(path), "--snapshot-rate", "14kHz"]) == 0
    printed = capsys.readouterr().out
    assert "a: (receiver 3, rx 2, transmitter 1, tx 4, path 4, time 5)" in printed
    assert "5 snapshots at 14 kHz" in printed
    assert "channels: 3, from 4 to 2 antennas" in printed


SHIFTS = DOPPLERS + 40e3
SERIES = GAINS[:, None] * np.exp(2j * np.pi * np.outer(SHIFTS, np.arange(9) / 2e5))
SOURCES = {
    "Sionna": ((SERIES[None, None, None, None], DELAYS[None, None]), 2e5),
    "its Dopplers": ((GAINS.reshape(1, 1, 1, 1, 4, 1), DELAYS[None, None], SHIFTS), None),
    "MATLAB": ({"pathGains": SERIES.T, "PathDelays": DELAYS}, 2e5),
    "QuaDRiGa": ({"coeff": SERIES[None, None], "delay": np.tile(DELAYS[:, None], 9)}, 2e5),
    "DeepMIMO": ({"power": [DB], "phase": [DEGREES], "delay": [DELAYS], "doppler": [SHIFTS]}, None),
}


@pytest.mark.parametrize("program", SOURCES)
def test_a_programs_gains_give_the_response_that_they_have_there(program):
    source, rate = SOURCES[program]
    found = of.channel_response(of.Grid(8, 4, 15e3), of.read_paths(source, snapshot_rate=rate))
    by_delay = np.exp(-2j * np.pi * np.outer(np.arange(8) * 15e3, DELAYS))
    by_doppler = np.exp(2j * np.pi * np.outer(SHIFTS, np.arange(4) / 15e3))
    np.testing.assert_allclose(found, by_delay * GAINS @ by_doppler, atol=1e-8)
    assert of.read_paths((GAINS, DELAYS, SHIFTS)) == of.Paths(GAINS, DELAYS, SHIFTS)


@pytest.mark.parametrize("sides", [(1, 1, 1, 4, 1, 14), (3, 2, 1, 1, 1, 14), (2, 1, 1, 4, 1, 1)])
def test_sionnas_one_path_survives_matlabs_trimming(sides):
    gains = np.exp(1j * np.arange(np.prod(sides[:4]))).reshape(*sides[:4], 1, 1)
    arrays = {
        "a": gains * np.exp(0.1j * np.arange(sides[5])),
        "tau": np.full((sides[0], 1, 1), 2e-7),
    }
    rate = RATE if sides[5] > 1 else None
    found = of.read_paths({key: trimmed(one) for key, one in arrays.items()}, snapshot_rate=rate)
    assert found == of.read_paths(arrays, snapshot_rate=rate)
    assert found.gains.shape[-3:] == (sides[1], sides[3], 1)


@pytest.mark.parametrize(("doppler", "shift"), [(40, 0), (300, 0), (40, 3000)])
def test_short_records_in_a_fade_get_no_dopplers_beyond_the_sets(doppler, shift, rng):
    times = np.arange(15) / 28e3
    taps = np.array([fading_taps(doppler, times, rng) for _ in range(100)])
    taps *= np.exp(2j * np.pi * shift * times)[:, None]
    arrays = {"gains": taps, "delays": DELAYS}
    found = of.read_paths(arrays, axes="channel time path", snapshot_rate=28e3)
    assert abs(found.dopplers[found.gains != 0] - shift).max() < 1.5 * doppler
