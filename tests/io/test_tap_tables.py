"""Tap tables as standards and papers print them."""

import numpy as np
import pytest

import otfs_fast as of
from otfs_fast.cli import main

TAPS = [(0, 0), (310, -1.5), (1090, -10)]
PRINTED_AS = {
    "a text column": (
        "Tap,Relative delay (ns),Average power (dB),Doppler spectrum\n"
        "1,0,0,Classic\n2,310,-1.5,Classic\n3,1 090,\u201310.0,Classic"
    ),
    "two lines in a cell": '"Excess delay\n[ns]","Mean power\n[dB]"\n0,0\n310,-1.5\n1090,-10',
    "two rows": "Tap;Relative;Average\n;delay (ns);power (dB)\n1;0;0\n2;310;-1,5\n3;1090;-10",
    "units in a row": "Tap\tDelay\tPower\n\t[ns]\t[dB]\n1\t0\t0\n2\t310\t-1.5\n3\t1090\t-10",
    "units in the cells": "Delay,Power\n0,0 dB\n310 ns,-1.5dB\n1.09 \u00b5s,-10 dB",
    "thousands beside decimal commas": "Delay (ns);Power (dB)\n0;0\n310;-1,5\n1.090;-10",
    "thousands beside decimal points": 'Delay (ns),Power (dB)\n0,0\n310,-1.5\n"1,090",-10',
    "thousands": "Delay (ns);Power (dB)\n0,0;0\n310,0;-1,5\n1.090,0;-10",
    "tabs to line up": "Delay (ns)\tPower (dB)\n0\t\t0\n310\t\t-1.5\n1090\t\t-10",
    "notes": (
        "Table B.2-1: a profile\ndelay_ns,power_db\n0,0\n310,-1.5\n1090,-10\n\n"
        "NOTE 1: Delays are relative, in ns, 2, 3\nRMS delay spread (ns),260\nMeasured in May, 2020"
    ),
    "a total": "Tap,Delay (ns),Power (dB)\n1,0,0\n2,310,-1.5\n3,1090,-10\nTotal,1090,2.57",
    "a total in German": "Tap,Delay (ns),Power (dB)\n1,0,0\n2,310,-1.5\n3,1090,-10\nSumme,9,2.57",
    "a bare total": "Delay (ns),Power (dB)\n0,0\n310,-1.5\n1090,-10\n,2.57",
    "a loss": "Delay (ns),Attenuation (dB)\n0,0\n310,1.5\n1090,10",
    "amplitudes": "Delay (ns),Amplitude (linear)\n0,1\n310,0.841395141645\n1090,0.316227766017",
    "across": "A profile\nTap,1,2,3\nDelay (ns),0,310,1090\nPower (dB),0,-1.5,-10",
    "across, with units": "Delay,ns,0,310,1090\nPower,dB,0,-1.5,-10",
    "across, spaced": "Path index 1 2 3\nDelay (ns) 0 310 1090\nPower (dB) 0 -1.5 -10",
    "single spaces": "Excess tap delay [ns] Relative power [dB]\n0 0\n310 -1.5\n1090 -10",
    "single spaces, numbered": "Tap Delay (ns) Power (dB)\n1 0 0\n2 310 -1.5\n3 1 090 -10",
    "single spaces, units below": "Tap Delay Power\n[ns] [dB]\n1 0 0\n2 310 -1.5\n3 1090 -10",
    "aligned": (
        "Table 2: 3 taps at 4 GHz\n\n"
        "Tap  Relative delay  Average power\n          (ns)         (dB)\n"
        "---  --------------  -------------\n  1          0           0.0\n"
        "  2        310          -1.5\n  3      1 090         -10.0\nNote: 2 of 3 taps are weak"
    ),
    "savetxt": "# delay_s power_db\n0.0e+00 0.0e+00\n3.1e-07 -1.5e+00\n1.09e-06 -1.0e+01",
    "pandas": "   delay_ns  power_db\n0         0  0.0\n1       310  -1.5\n2      1090  -10.0",
    "markdown": (
        "# A profile\n\n| **Tap** | **Delay**<br>($\\mu$s) | Power (dB) |\n|:--|--:|--:|\n"
        "| 1 | 0 | 0 |\n| 2 | 0.31 | $-1.5$ |\n| 3 | 1.090 | \u221210 |\n\nSome text, below."
    ),
    "latex": (
        "\\begin{tabular}{|c|c|}\n\\hline\n$\\tau_i$ (ns) & \\textbf{Power} (dB) \\\\ \\hline\n"
        "0 & 0 \\\\\n310 & $-1.5$ \\\\\n1090 & -10 \\\\\n\\hline\n\\end{tabular}"
    ),
}
SATELLITE = [
    ["Tap #", "Normalized delay", "Power in [dB]", "Fading distribution"],
    [1, 0, -0.394, "LOS path"],
    [None, 0, -10.618, "Rayleigh"],
    [2, 14.8124, -23.373, "Rayleigh"],
    ["NOTE: The first tap follows a Ricean distribution with a K-factor of K1 = 10.224 dB"],
]


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "t.txt").write_text(text, encoding="utf-8")
        return of.read_tap_table(tmp_path / "t.txt", **options)

    return read


def assert_same(fading, expected, rtol=1e-9):
    for name in ("delays", "powers", "k_factors"):
        np.testing.assert_allclose(getattr(fading, name), getattr(expected, name), rtol=rtol)


@pytest.mark.parametrize("way", PRINTED_AS)
def test_layouts(read, way):
    delays, powers_db = np.transpose(TAPS)
    assert_same(read(PRINTED_AS[way]), of.Fading(delays * 1e-9, powers_db))


@pytest.mark.parametrize("gap", [",", "\t", " | ", " ", "aligned"])
def test_a_line_of_sight_row_makes_a_rician_tap(read, gap):
    rows = [["" if cell is None else str(cell) for cell in row] for row in SATELLITE]
    if gap == "aligned":
        gap, rows = "", [[cell.ljust(20) for cell in row] for row in rows]
    lines = [gap.join(row) for row in rows]
    text = "\n".join(map(str.strip, lines) if gap == " " else lines)
    assert_same(read(text, delay_spread=1e-7), of.Fading.named("NTN-TDL-C", delay_spread=1e-7))


@pytest.mark.parametrize(
    "text",
    [
        "Tap\tDelay (ns)\tPower (%)\tFading\n1\t0\t50\tLOS\n0\t25\tRayleigh\n2\t30\t25\tRayleigh",
        "Delay (ns) 0 0 30\nPower (linear) 2 1 1\nFading LOS Rayleigh Rayleigh",
    ],
)
def test_a_line_of_sight_in_text_copied_from_a_page(read, text):
    assert_same(read(text), of.Fading([0, 30e-9], 10 * np.log10([3, 1]), k_factors=[2, 0]))


def test_workbooks(tmp_path):
    book = pytest.importorskip("openpyxl").Workbook()
    book.active.append(["The taps are on the next sheet"])
    sheet = book.create_sheet("taps")
    for row in [[], *SATELLITE]:
        sheet.append([None, *row])
    sheet.merge_cells("C3:C4")
    book.save(tmp_path / "t.xlsx")
    fading = of.read_tap_table(tmp_path / "t.xlsx", delay_spread=1e-7)
    assert_same(fading, of.Fading.named("NTN-TDL-C", delay_spread=1e-7))
    book.copy_worksheet(sheet)
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(ValueError, match="one sheet with taps, got taps, taps Copy"):
        of.read_tap_table(tmp_path / "t.xlsx")


@pytest.mark.parametrize(
    ("title", "first", "second", "note", "k_factor"),
    [
        ("Type", "Rician (K = 10 dB)", "Rayleigh", "", 10),
        ("Type", "Rice", "Rayleigh", "K-factor: 4", 4),
        ("Type,K (dB)", "Rician,10", "Rayleigh,-", "", 10),
        ("Rice factor (dB)", "10", "-inf", "", 10),
        ("Remark", "line-of-sight", "non-line-of-sight", "", 1e12),
        ("LOS", "yes", "no", "", 1e12),
        ("Tap", "1", "2", "The first tap is Rician with K = 10 dB.", 10),
        ("Type", "NLOS", "NLoS", "", 0),
    ],
)
def test_ways_to_give_a_k_factor(read, title, first, second, note, k_factor):
    fading = read(f"Delay (ns),Power (dB),{title}\n0,0,{first}\n30,-3,{second}\n{note}")
    assert_same(fading, of.Fading([0, 30e-9], [0, -3], k_factors=[k_factor, 0]))


@pytest.mark.parametrize("title", ["Max Doppler", "Doppler spread", "Maximum Doppler shift"])
def test_a_maximum_doppler_is_a_width(read, title):
    fading = read(f"Delay (ns),Power (dB),{title} (Hz),Doppler (kHz)\n0,0,5,1\n30,-3,70,-2")
    assert (fading.max_doppler, fading.dopplers) == ((5, 70), (1000, -2000))


def test_the_upper_line_of_a_header_counts(read):
    fading = read(",,Maximum\nDelay (ns),Power (dB),Doppler (Hz)\n0,0,70\n30,-3,")
    assert (fading.max_doppler, fading.dopplers) == (70, None)


def test_aligned_blanks_stay_in_their_columns(read):
    fading = read(
        "Delay (ns)  Power (dB)  K (dB)  Doppler (Hz)\n"
        "0           0           10      5\n"
        "30          -3                  7\n"
    )
    assert (fading.k_factors, fading.dopplers) == ((10, 0), (5, 7))


def test_delays_in_samples(read):
    assert read("Delay (samples),Power (dB)\n0,0\n3,-1", sample_rate=1e6).delays == (0, 3e-6)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Dopler (Hz)\n0,0,5\n30,-3,7", r"not used: 'Dopler \(Hz\)'"),
        ("Doppler spectrum\n0,0,Flat\n30,-3,GAUS1", "'Flat', 'GAUS1' are taken as Rayleigh"),
        ("Doppler (Hz)\n0,0,70\n30,-3,70", "'Max Doppler' for a spread"),
        ("Tap\n0,0,1\n30,-3,2\nMeasured with a line of sight", "line 4 speaks of a line of sight"),
    ],
)
def test_what_is_left_out_or_doubtful_is_named(read, text, message):
    with pytest.warns(of.OtfsWarning, match=message):
        assert read(f"Delay (ns),Power (dB),{text}").delays == pytest.approx((0, 30e-9))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Normalized delay,Power (dB)\n0,0", "delay_spread is for normalized delays"),
        ("Delay (samples),Power (dB)\n0,0", "need a sample_rate"),
        ("Delay (ns),Power (dB),Type\n0,0,Rice", "line 2: expected the K-factor"),
        ("Delay (10\u207b\u2076 s),Power (dB)\n1,0", "must be 'delay' with its unit"),
        ("Delay (ns),Gain (linear)\n0,1", "must be 'power' with its unit"),
        ("Delay (ns),Power (dB)\n0,-13.4\u00b9", "line 2, power: expected a number"),
        ("Delay (ns),Power (dB)\n0,0\n3O,-1", "line 3, delay: expected a number"),
        ("Delay (ns),Power (dB)\n0,0\nDelay (ns),Power (dB)\n0,0", "keep one table in a file"),
        ("Delay (ns),Power (dB),Delay (ns),Power (dB)\n0,0,0,0", "keep one profile in a file"),
        ("Delay (ns) Power (dB)\n1 0 0\n2 30 -1", "a title for each column"),
    ],
)
def test_a_table_with_no_one_meaning_is_refused(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


@pytest.mark.parametrize("spread", [[], ["--delay-spread", "100ns"]])
def test_what_the_command_prints_reads_back(read, capsys, spread):
    assert main(["channel", "tdl-d", *spread]) == 0
    fading = read(capsys.readouterr().out, delay_spread=None if spread else 1e-7)
    assert_same(fading, of.Fading.named("TDL-D", delay_spread=1e-7), rtol=1e-4)


def test_the_command_prints_a_table_as_it_is_understood(read, tmp_path, capsys):
    fading = read("Delay (us);Power (dB);Max Doppler (kHz);Doppler (Hz)\n0;0;1;5\n0,5;-3;2;-6")
    assert main(["channel", str(tmp_path / "t.txt")]) == 0
    printed = read(capsys.readouterr().out)
    assert_same(printed, fading)
    assert (printed.max_doppler, printed.dopplers) == ((1000, 2000), (5, -6))
