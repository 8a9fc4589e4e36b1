import numpy as np
import pytest

import otfs_fast as of
from otfs_fast.io.files import as_text
from otfs_fast.study.scenario import template
from otfs_fast.study.sweep import values_of

SAVED_AS = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "cp1252": lambda text: text.encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "blank rows": lambda text: ("\n\n" + text.replace("\n", "\n \n")).encode(),
}
TYPED_AS = {
    "semicolons": lambda text: text.replace(",", ";"),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "tabs": lambda text: text.replace(",", "\t"),
    "upper case": str.upper,
    "title": lambda text: "My profile, 2 GHz\n,\n" + text,
    "title with both words": lambda text: "Delay, power profile\n" + text,
    "excel hint": lambda text: "sep=;\n" + text.replace(",", ";"),
    "empty cells": lambda text: text.replace("\n", ",,\n") + ",,,\n",
    "true minus": lambda text: text.replace("-", "\u2212"),
    "underscores": lambda text: text.replace("Delay (ns),Power (dB)", "delay_ns, power_dB"),
    "camel case": lambda text: text.replace("Delay (ns),Power (dB)", "DelayNs,PowerdB"),
    "quoted": lambda _: (
        'tap,"power [dB]","delay [µs]"\n'
        '1,0,0\n2,"-1,5","0,03"\n3,"-3,6","0,31"\n4,-7,"1,090"\n5,"-16,9","2,51"\n'
    ),
}


def assert_is_the_sample(fading):
    np.testing.assert_allclose(fading.delays, np.array([0, 30, 310, 1090, 2510]) * 1e-9)
    np.testing.assert_allclose(fading.powers_db, [0, -1.5, -3.6, -7, -16.9], atol=1e-12)


@pytest.mark.parametrize("way", [*SAVED_AS, *TYPED_AS])
def test_tap_tables_read_however_they_were_saved(data, tmp_path, way):
    text = (data / "taps.csv").read_text()
    (tmp_path / "t.csv").write_bytes(
        SAVED_AS[way](text) if way in SAVED_AS else TYPED_AS[way](text).encode()
    )
    assert_is_the_sample(of.read_tap_table(tmp_path / "t.csv"))


def test_optional_columns_and_a_windows_code_page(tmp_path):
    text = "delay (µs);power (linear);Doppler (kHz);K factor (dB)\n0;0,75;-0,2;10\n2;0,25;1;\n"
    (tmp_path / "t.csv").write_bytes(text.encode("cp1252"))
    fading = of.read_tap_table(tmp_path / "t.csv")
    assert (fading.delays, fading.dopplers, fading.k_factors) == ((0, 2e-6), (-200, 1000), (10, 0))
    assert fading.powers == pytest.approx([0.75, 0.25])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("delay,power_db\n0,0", "the delay column's header must be 'delay' with its unit"),
        ("0,0\n30,-1", "expected a header row"),
        ("delay_ns,power_db\n0,0\n30,-1,5", "line 3: expected 2 cells, got 3; with decimal commas"),
        ("delay_ns,power_db\n0,0\n30,", "line 3, power: expected a number"),
        ("delay_ns,power_db\n0,nan", "line 2, power: expected a number, got 'nan'"),
        ("delay_ns,power_db\n-5,0", "line 2, delay: expected a value that is not negative"),
        (
            'delay_ns,power_db\n"1,090",-1',
            "line 2, delay: write it without a thousands separator",
        ),
        ("delay_ns;power_db\n1.090;-1", "thousands separator"),
        ("delay_ns,delay_us,power_db\n0,0,0", "expected one delay column"),
        ("delay_ns,power_db\n", "the number of taps must be from 1 to 1024, got 0"),
        ("delay_ns,power_db\n" + "0,0\n" * 1025, "got 1025"),
        ("0" * (2**20 + 1), "may have 1048576 bytes"),
        ("PK\x03\x04", "got a workbook"),
    ],
    ids=lambda value: value[:30],
)
def test_a_bad_tap_table_names_the_cause(tmp_path, content, message):
    (tmp_path / "t.csv").write_text(content)
    with pytest.raises(ValueError, match=f"t.csv: .*{message}"):
        of.read_tap_table(tmp_path / "t.csv")


@pytest.mark.parametrize("way", [*SAVED_AS, "letter case", "tables"])
def test_scenarios_read_however_they_were_saved(data, tmp_path, way):
    text = (data / "scenario.toml").read_text(encoding="utf-8")
    edits = {
        "letter case": text.replace("max_doppler", "Max-Doppler")
        .replace("M =", "m =")
        .replace("EVA", "eva"),
        "tables": "[link]\n" + text.replace("snr_db", "[run]\nSNR_dB"),
    }
    (tmp_path / "s.toml").write_bytes(
        SAVED_AS[way](text) if way in SAVED_AS else edits[way].encode()
    )
    scenario = of.read_scenario(tmp_path / "s.toml")
    assert scenario == of.read_scenario(data / "scenario.toml")
    assert list(scenario["link"]) == ["Café, detector=lmmse", "Café, detector=ep"]
    link = scenario["link"]["Café, detector=ep"]
    assert (link.grid, link.fading.max_doppler) == (of.Grid(16, 8, 30000.5), 444.44)
    assert (scenario["snr_db"], scenario["stop"]) == ([5, 7.5], of.Stop(frames=20))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("max_dopler = 3", "unknown setting 'max_dopler'; did you mean 'max_doppler'"),
        ("max_doppler = 444,44", "line 1.*use a decimal point"),
        ("snr_db = [1; 2]", "no semicolons"),
        ("My study\nM = 4", "start a title or comment with #"),
        ("round_delays = True", "in lower case"),
        ("profile = EVA", "put text in quotes"),
        ("profile = \u201cEVA\u201d", "straight quotes"),
        ('M = "4"', "M must be an integer"),
        ("seed = [1, 2]", "seed must be an integer"),
        ("M = 4\nm = 5", "M must be set once"),
        ("M = 100000\nN = 100000", r"M \* N must be from 1 to"),
        (f"M = {list(range(1, 20))}\nN = {list(range(1, 20))}", "from 1 to 256, got 361"),
        ('snr_db = "0:1e-9:10"', "1 to 10000 points"),
        ("temperature = 2", "temperature has no effect"),
        ("frames = 5\nframe_errors = 3", "give frames or frame_errors"),
        ("", "expected settings"),
    ],
    ids=lambda value: value[:30],
)
def test_a_bad_scenario_names_the_cause(tmp_path, content, message):
    (tmp_path / "s.toml").write_text(content, encoding="utf-8")
    with pytest.raises(ValueError, match=f"s.toml: .*{message}"):
        of.read_scenario(tmp_path / "s.toml")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text", ["\xb5s", "| **\u2013** |---|\n" * 9, "\u201c\xe9\u201d \u20ac", "#\xe9\xe9"]
)
def test_text_that_is_no_prose_keeps_its_letters(text, encoding):
    assert as_text("t", text.encode(encoding)) == text


def test_lists_sweep_only_the_links_that_they_affect(data, tmp_path):
    (tmp_path / "taps.csv").write_bytes((data / "taps.csv").read_bytes())
    (tmp_path / "s.toml").write_text(
        'tap_table = "taps.csv"\ndetector = ["ep", "gibbs"]\nsweeps = [1, 2]'
    )
    links = of.read_scenario(tmp_path / "s.toml")["link"]
    assert list(links) == ["detector=ep", "detector=gibbs, sweeps=1", "detector=gibbs, sweeps=2"]
    assert_is_the_sample(links["detector=ep"].fading)


def test_the_template_is_a_scenario(tmp_path):
    (tmp_path / "s.toml").write_text(template())
    assert of.read_scenario(tmp_path / "s.toml")["link"]["detector=ep"] == of.preset("eva-500kmh")


@pytest.mark.parametrize(
    ("text", "levels"),
    [
        ("0:2:7", [0, 2, 4, 6]),
        ("9,13", [9, 13]),
        ("0:0.1:0.3", [0, 0.1, 0.2, 0.3]),
        ("4:-2:0, 7:8", [4, 2, 0, 7, 8]),
    ],
)
def test_snr_ranges(text, levels):
    assert values_of("snr_db", text) == levels
