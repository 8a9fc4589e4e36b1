"""Results as data."""

import csv
import math
import warnings
from dataclasses import dataclass, replace
from xml.etree import ElementTree

import numpy as np
import pytest
import scipy.io
import scipy.special
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq

import otfs_fast as of
from otfs_fast.results.crossing import crossing
from otfs_fast.results.description import describe
from otfs_fast.settings.curve_settings import curve_settings

GRID = of.Grid(8, 4)


@dataclass
class Scaled:
    gain: float

    def detect(self, y, H, noise_var, constellation):
        return of.LMMSE().detect(y, H, noise_var * self.gain, constellation)


@pytest.mark.parametrize(
    "settings",
    [
        {"speed_kmh": 123.4, "detector": "ep", "iterations": 3, "prefix": "rcp", "M": 64},
        {"profile": "TDL-C", "delay_spread": 3e-7, "round_delays": False, "waveform": "ofdm"},
        {"estimator": "pn", "pilot_length": 63, "pilot_snr_db": 4.5, "constellation": "16qam"},
        {"estimator": "pn-index", "waveform": "ideal", "doppler_span": 2, "precision": "double"},
        {"estimator": "embedded", "pilot_power_db": 20.0, "profile": "ETU", "round_delays": True},
        {"carrier_offset": 300.0, "phase_noise": 10.0, "backoff_db": 6.0, "max_doppler": 70.0},
        {"profile": "awgn", "estimator": "none"},
        {"profile": "paper-detection", "waveform": "afdm", "c1": 0.01, "delay_model": "sampled"},
        {"tx_antennas": 2, "rx_antennas": 4, "correlation": "medium", "doppler_shift": 500.0},
        {"code": "ldpc", "code_rate": 0.75, "turbo_passes": 2, "decoder_iterations": 9},
        {"estimator": "data-aided", "method": "superimposed", "refits": 2, "round_dopplers": True},
    ],
    ids=lambda settings: " ".join(settings),
)
def test_a_link_gives_back_the_settings_that_made_it(settings):
    found = curve_settings("", describe(of.preset("eva-500kmh", **settings)))
    assert {key: found[key] for key in settings} == settings


def test_records_of_links_built_by_hand():
    fading = of.Fading([0], max_doppler=GRID.doppler_at(30))
    mine = of.Link(GRID, fading, "bpsk", Scaled(2), waveform=of.OFDM(GRID, 1))
    result = of.simulate({"mine": mine, "ep": of.Link(GRID)}, [0, 3], frames=2, seed=7)
    records = result.records()
    assert len({tuple(record) for record in records}) == 1
    keys = "label", "snr_db", "waveform", "detector", "detector.gain", "speed_kmh", "seed"
    assert [[record[key] for key in keys] for record in records[1:3]] == [
        ["mine", 3, "ofdm", "Scaled", 2, 30, 7],
        ["ep", 0, "ideal", "ep", None, None, 7],
    ]
    assert [record["ber"] for record in records] == result.ber.tolist()
    assert "waveform ofdm, detector Scaled, 8 x 4, bpsk" in str(result)


def test_a_file_of_format_1_has_records_and_exports_them(data, tmp_path):
    result = of.load_result(data / "result-format-1.json")
    last = result.records()[-1]
    assert (last["detector"], last["profile"], last["max_doppler"]) == ("ep", "EVA", 444.44)
    assert "waveform otfs (cp), detector lmmse" in str(result)
    of.export_csv(result, tmp_path / "r.csv")
    with (tmp_path / "r.csv").open(encoding="utf-8-sig") as file:
        assert [row["detector"] for row in csv.DictReader(file)] == ["lmmse"] * 2 + ["ep"] * 2
    of.export_mat(result, tmp_path / "r.mat")
    assert scipy.io.loadmat(tmp_path / "r.mat")["max_doppler"].ravel().tolist() == [444.44] * 4


@given(st.floats(0.05, 1), st.floats(0.1, 0.9))
def test_the_crossing_of_straight_lines_is_exact(slope, share):
    rows = [(x, *(k * 10 ** (-slope * x) for k in (0.1, 0.08, 0.12))) for x in (30, 0, -30, 10)]
    found = crossing(rows, 0.1 * 10 ** (-slope * 10 * share))
    expected = [10 * share + math.log10(k) / slope for k in (1, 0.8, 1.2)]
    assert found == pytest.approx(expected)


def test_the_snr_at_a_rate_brackets_the_closed_form():
    link = of.Link(GRID, of.Fading([0]), "qpsk", of.LMMSE())
    result = of.simulate(link, range(10, 25, 2), frames=2000, threads=1)
    truth = brentq(lambda snr_db: of.ber_rayleigh(snr_db, "qpsk") - 0.01, 0, 40)
    found = result.snr_at(0.01)
    assert found.low < truth < found.high < found.low + 2.5
    assert result.snr_at(0.01, ebn0=True).snr_db == pytest.approx(found.snr_db - 10 * math.log10(2))
    assert result.snr_at(result.points[3].fer, y="bler").snr_db == pytest.approx(16)
    assert result.snr_at(result.ber[-1] * 1.001).high == math.inf


@pytest.mark.parametrize(
    ("rate", "message"),
    [(0.4, "between two points"), (1e-6, "without errors, at 40 dB"), (0, "rate must")],
)
def test_a_rate_that_the_points_do_not_show_is_refused(rate, message):
    with pytest.raises(ValueError, match=message):
        of.simulate(of.Link(GRID), [0, 40], frames=9).snr_at(rate)


def test_the_snr_at_a_throughput_is_that_at_its_frame_error_rate():
    link = of.Link(of.Grid(8, 4))
    result = of.simulate(link, np.arange(5, 11), frames=1000)
    found = result.snr_at(0.7 * link.peak_throughput, y="throughput")
    true = 20 * math.log10(-scipy.special.ndtri(1 - 0.7 ** (1 / 64)))
    assert found.low < true < found.high < found.low + 1
    with pytest.raises(ValueError, match="must lie between two points"):
        result.snr_at(2.5, y="throughput")


@pytest.mark.parametrize("pilot_snr_db", [-5, 30])
def test_ebn0_counts_a_preamble_at_its_own_power(pilot_snr_db):
    link = of.preset("eva-500kmh", M=32, N=8, prefix="rcp", detector="lmmse", estimator="pn")
    samples = link.waveform.n_samples * 10**0.5
    preamble = np.sum(abs(link.pilot.outside) ** 2) * 10 ** (pilot_snr_db / 10)
    with warnings.catch_warnings(action="ignore", category=of.OtfsWarning):  # of a poor estimate
        point = of.simulate(replace(link, pilot_snr_db=pilot_snr_db), 5, frames=1).points[0]
    assert 10 ** (point.ebn0_db / 10) == pytest.approx((samples + preamble) / link.bits_per_frame)


def test_a_result_has_a_short_repr_and_a_table_for_notebooks():
    label = r"<b onclick='x'>$a$ & \(b\)"
    result = of.simulate({label: of.Link(of.Grid(4, 2))}, range(30), frames=2)
    assert repr(result) == "Result(curves=1, points=30, frames=60, seed=0)"
    table = ElementTree.fromstring(result._repr_html_().replace("<br>", "<br/>"))
    assert "".join(table.find("caption").itertext()).startswith(label)
    assert {one.tag for one in table.iter()} == {"table", "caption", "span", "br", "tr", "th", "td"}
    assert [cell.text for cell in table.findall("tr")[1]][:3] == ["0.00", "-3.01", "2"]
