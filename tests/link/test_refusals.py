"""What cannot work is refused when the link is built, from the table that the manual prints."""

import re
from pathlib import Path

import numpy as np
import pytest

import otfs_fast as of
from otfs_fast.link.refusals import REFUSALS

GRID, LONG = of.Grid(16, 4), of.Grid(16, 4096)
FADING = of.Fading([0, 1 / GRID.sample_rate], max_doppler=300)
OTFS, ZAK = of.OTFS(GRID, "cp", 2), of.ZakOTFS(GRID)
CODE, SYNC = of.LDPC(48, 128), of.SyncOffsets(1e-4, 2e3)

TWO = of.User(), of.User(constellation="bpsk")


class Plain:
    grid, modulate, demodulate = GRID, OTFS.modulate, OTFS.demodulate


class NoPriors:
    def detect(self, y, H, noise_var, constellation):
        return of.LMMSE().detect(y, H, noise_var, constellation)


class SamePreamble:
    def pilot(self, carrier, spread, tx_antennas=None):
        return of.Pilot(preamble=np.ones(8))

    def estimate(self, received, carrier, spread, noise_var):
        raise NotImplementedError


EXAMPLES = [
    {"tx_antennas": 17},
    {"waveform": OTFS, "doppler_span": 1},
    {"waveform": Plain(), "delay_model": "continuous"},
    {"impairments": [of.PhaseNoise(10.0)]},
    {"fading": None, "rx_antennas": 2, "correlation": "high"},
    {"waveform": ZAK, "detector": "mrc"},
    {"grid": LONG, "waveform": of.OTFS(LONG, "cp", 2), "detector": "mrc"},
    {"fading": of.Fading([0], carrier_frequency=4e9), "waveform": OTFS, "detector": "mrc"},
    {"waveform": Plain(), "detector": "one-tap"},
    {"beamformer": "mrt", "waveform": Plain()},
    {"beamformer": "mrt", "waveform": OTFS, "detector": "mrc"},
    {"beamformer": of.Beamformer(predict=True), "waveform": ZAK},
    {"beamformer": "mrt", "waveform": ZAK, "estimator": of.DataAided()},
    {"beamformer": "mrt", "sync": SYNC},
    {"turbo_passes": 2},
    {"turbo_passes": 2, "code": CODE, "detector": NoPriors()},
    {"harq_transmissions": 2},
    {"users": TWO, "code": CODE, "harq_transmissions": 2},
    {"users": TWO, "waveform": OTFS, "estimator": of.DataAided(), "sync": SYNC},
    {"users": TWO, "waveform": OTFS, "impairments": [of.Amplifier(3.0)]},
    {"users": TWO, "direction": of.Uplink, "tx_antennas": 2, "beamformer": "mrt"},
    {"users": TWO, "detector": "gibbs"},
    {"waveform": ZAK, "estimator": of.EmbeddedPilot()},
    {"waveform": ZAK, "estimator": of.PNPilot(31)},
    {"waveform": OTFS, "estimator": of.DMRS()},
    {"waveform": OTFS, "estimator": of.ReadOff()},
    {
        "fading": of.Fading([0, 1e-6]),
        "waveform": OTFS,
        "estimator": of.DataAided(),
        "delay_model": "sampled",
    },
    {"tx_antennas": 2, "estimator": of.EmbeddedPilot()},
    {"sync": SYNC},
    {"sync": SYNC, "waveform": OTFS},
    {"beamformer": "mrt", "waveform": OTFS, "estimator": SamePreamble()},
    {"tx_antennas": 2, "estimator": SamePreamble()},
    {"sync": SYNC, "waveform": OTFS, "estimator": of.PNPilot(31, model="index")},
    {"pilot_snr_db": 3},
]


@pytest.mark.parametrize(("refusal", "options"), list(zip(REFUSALS, EXAMPLES, strict=True)))
def test_each_row_refuses_a_link(refusal, options):
    def build(users=None, direction=of.Downlink, **given):
        link = of.Link(**{"grid": GRID, "fading": FADING, **given})
        return direction(link, users) if users else link

    with pytest.raises(ValueError, match=re.escape(refusal.rule.replace("`", "") + ", got ")):
        build(**options)


def test_the_manual_prints_the_table():
    page = (Path(__file__).parents[2] / "docs" / "refusals.md").read_text(encoding="utf-8")
    printed = [line for line in page.splitlines() if line.startswith("| ")][1:]
    rows = [[cell[0].upper() + cell[1:] + "." for cell in row[:3]] for row in REFUSALS]
    assert printed == [f"| {' | '.join(row)} |" for row in rows]
