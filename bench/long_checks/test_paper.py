"""The paper's error rates, and the command that reproduces its figures."""

import csv

import pytest

import otfs_fast as of
from otfs_fast.cli import main


@pytest.mark.parametrize("doppler", [444.44, 1851])
def test_the_papers_ber(doppler):
    point = of.simulate(of.preset("paper-detection", max_doppler=doppler), 13, frames=4000).points[
        0
    ]
    assert 1e-3 / 1.5 < point.ber < 1.5e-3


def test_the_papers_ber_trends():
    def ber(**settings):
        return of.simulate(of.preset("paper-estimation", **settings), 10, frames=1500).ber[0]

    perfect, long, medium, short = (
        ber(estimator="none"),
        ber(),
        ber(pilot_length=127),
        ber(pilot_length=15),
    )
    assert perfect < long < 1.15 * perfect
    assert medium > 1.15 * long
    assert short > 5 * perfect


def test_reproduce_makes_every_figure_and_computes_its_claims(capsys, tmp_path):
    pytest.importorskip("matplotlib")
    status = main(["reproduce", "--quick", "--out", str(tmp_path / "new")])
    out = capsys.readouterr().out
    figures = list((tmp_path / "new").glob("*.png"))
    assert (status, len(figures)) == (0, 13)
    assert all(len(figure.with_suffix(".csv").read_text().splitlines()) > 10 for figure in figures)
    with (tmp_path / "new" / "ber_doppler.csv").open() as file:
        row = next(
            r for r in csv.DictReader(file) if (r["label"], r["snr_db"]) == ("1851 Hz", "13.0")
        )
    assert f"{float(row['ber']):.1e}" in next(
        line for line in out.splitlines() if "13 dB at 1851" in line
    )
