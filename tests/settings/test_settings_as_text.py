import numpy as np
import pytest
from matplotlib.figure import Figure

import otfs_fast as of
from otfs_fast.cli import main
from otfs_fast.study.sweep import simulation_arguments

SMALL = {"grid": "32x8", "speed_kmh": 0}


@pytest.mark.parametrize(
    ("text", "hertz"),
    [("1ppm", 3500), ("-100 PPB", -350), ("0.2scs", 6000), ("5%", 1500), ("0.1 subcarriers", 3000)],
)
def test_an_offset_may_be_a_share(text, hertz):
    grid = {"carrier_frequency": "3.5GHz", "subcarrier_spacing": "30kHz"}
    link = of.preset("eva-realistic", carrier_offset=text, **grid, **SMALL)
    assert link.impairments[0].offset == hertz


def test_shares_sweep_with_each_curves_own_carrier():
    settings = {"carrier_frequency": "2GHz,4GHz", "carrier_offset": "0:0.5ppm:1ppm,70", **SMALL}
    links = simulation_arguments(settings)["link"]
    offsets = [link.impairments[0].offset for link in links.values()]
    assert offsets == [0, 1000, 2000, 70, 0, 2000, 4000, 70]
    assert list(links)[1].endswith("carrier_offset=0.5ppm")
    with pytest.raises(ValueError, match="one unit in a range"):
        simulation_arguments({"carrier_offset": "0:100Hz:1ppm"})


@pytest.mark.parametrize("offset", [0.2, -0.05, 2])
def test_an_offset_that_does_nothing_is_suspected(offset):
    with pytest.warns(of.OtfsWarning, match=f"{offset}scs .spacings., {offset}ppm"):
        of.preset("eva-realistic", carrier_offset=offset)


def test_preset_takes_what_sweep_takes(tmp_path):
    (table := tmp_path / "taps.csv").write_text("delay_ns,power_db\n0,0\n900,-3\n")
    np.savez(paths := tmp_path / "paths.npz", h=np.exp(0.1j * np.arange(5))[:, None], tau=[0])
    for settings in (
        {"grid": "32x8", "N": "4", "code_rate": "682.5/1024", "tap_table": table},
        {"grid": "16x4", "paths": paths, "path_axes": "time,path", "snapshot_rate": "14kHz"},
    ):
        (swept,) = simulation_arguments({"preset": "eva-realistic", **settings})["link"].values()
        assert of.preset("eva-realistic", **settings) == swept
    assert swept.fading.dopplers == pytest.approx([1400 / (2 * np.pi)])
    flags = [
        "--path-axes",
        "time,path",
        "--snapshot-rate",
        "14kHz",
        "--grid",
        "16x4",
        "--snr",
        "9",
        "--frames",
        "1",
    ]
    assert main(["ber", "--paths", str(paths), *flags]) == 0


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"grid": "32x8,16x4"}, "one value"),
        ({"tap_table": "taps.csv", "profile": "EVA"}, "got both"),
        ({"snapshot_rate": 100}, "no effect without paths"),
        ({"code_rate": "1/0"}, "must be a number"),
        ({"carrier_offset": "1 ppt"}, "ppm, ppb, scs"),
    ],
)
def test_preset_names_what_is_wrong(settings, message):
    with pytest.raises(ValueError, match=message):
        of.preset("eva-realistic", **settings)


def test_a_scenario_is_read_as_it_was_meant(tmp_path):
    path = tmp_path / "study.toml"
    path.write_text("snr_db = 10:10:30\ncode_rate = 682.5/1024\ncarrier_offset = 0.1ppm\n")
    arguments = of.read_scenario(path)
    (link,) = arguments["link"].values()
    assert (arguments["snr_db"], link.impairments[0].offset) == ([10, 20, 30], 400)
    assert (link.code.k + 24) / link.code.n == pytest.approx(682.5 / 1024, abs=1e-4)
    for name in (r"data\taps.csv", r"runs\new.csv", r"a\bad.csv"):
        path.write_text(f'tap_table = "{name}"')
        with pytest.raises(ValueError, match="backslashes"):
            of.read_scenario(path)


def test_axes_of_a_subfigure_save_the_whole_figure(tmp_path):
    ax = Figure().subfigures(1, 2)[0].subfigures(2, 1)[0].subplots()
    of.plot.save(ax, tmp_path / "figure.svg")
    assert "<svg" in (tmp_path / "figure.svg").read_text()
