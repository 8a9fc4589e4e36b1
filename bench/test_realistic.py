"""The realistic link: delays between samples, other waveforms, and antennas."""

import numpy as np
import pytest
import realistic_baselines as baselines
from cases import Case, point_ber

import otfs_fast as of


@pytest.mark.parametrize("side", ["otfs-fast", "NumPy and scipy.fft"])
@pytest.mark.parametrize(("antennas", "snr_db", "frames"), [(1, 12, 64), (2, 9, 32), (4, 5, 8)])
def test_iterative_ep(measure, antennas, snr_db, frames, side):
    case = Case("eva-realistic", snr_db, frames, tx_antennas=antennas, rx_antennas=antennas)

    def baseline():
        return baselines.ep_numpy(case.y, case.paths, case.link.waveform, case.noise_var, of.EP())

    group = f"EP on eva-realistic, {antennas} x {antennas} at {snr_db} dB, per frame"
    measure(group, side, case.detect if side == "otfs-fast" else baseline, frames, case.ber, 3)


@pytest.mark.parametrize("side", ["otfs-fast", "otfs-fast, exact", "scipy.sparse.linalg.splu"])
def test_lmmse(measure, side):
    case = Case("eva-realistic", 12, 8, detector="lmmse")
    jobs = {
        "otfs-fast": case.detect,
        "otfs-fast, exact": lambda: case.detect(of.LMMSE(solver="exact")),
    }

    def baseline():
        return baselines.lmmse_sparse(case.y, case.paths, case.link.waveform, case.noise_var)

    group = "LMMSE on eva-realistic at 12 dB, per frame"
    measure(group, side, jobs.get(side, baseline), case.frames, case.ber, 3)


class Zak(of.Precoded):
    def precode(self, x):
        return np.fft.ifft(x, norm="ortho")

    def unprecode(self, samples):
        return np.fft.fft(samples, norm="ortho")


VARIANTS = {
    "OTFS": {},
    "zp": {"prefix": "zp"},
    "rcp": {"prefix": "rcp"},
    "OTSM": {"waveform": "otsm"},
    "AFDM": {"waveform": "afdm"},
    "OCDM": {"waveform": "ocdm"},
    "OFDM, EP": {"waveform": "ofdm", "detector": "ep"},
    "OFDM, one tap": {"waveform": "ofdm"},
    "Jakes": {"doppler_model": "jakes"},
    "24 taps": {"profile": "TDL-C", "delay_spread": 300e-9},
    "embedded pilot": {"estimator": "embedded"},
    "data-aided": {"estimator": "data-aided"},
    "three impairments": {"carrier_offset": 5.0, "phase_noise": 0.5, "backoff_db": 9.0},
    "2 x 2": {"tx_antennas": 2, "rx_antennas": 2},
    "4 x 4": {"tx_antennas": 4, "rx_antennas": 4},
}


@pytest.mark.parametrize("name", [*VARIANTS, "a NumPy Precoded"])
def test_whole_frames(measure, name):
    link = of.preset("eva-realistic", **VARIANTS.get(name, {}))
    if name not in VARIANTS:
        link = of.Link(link.grid, link.fading, waveform=Zak(link.grid, "cp", 5))
    frames = 256 // link.tx_antennas

    def job():
        return of.simulate(link, 12, frames=frames, threads=1)

    measure("Variants of eva-realistic at 12 dB, per frame", name, job, frames, point_ber, 3)


class Opaque:
    """OTFS that does not say what it is."""

    def __init__(self, wave):
        self.grid, self.modulate, self.demodulate = wave.grid, wave.modulate, wave.demodulate


@pytest.mark.filterwarnings("ignore:Opaque is not known")
@pytest.mark.parametrize("side", ["otfs-fast, EP", "np.linalg.solve alone"])
@pytest.mark.parametrize("shape", [(32, 16), (64, 16), (128, 32)], ids=str)
def test_a_waveform_that_is_no_precoder(measure, shape, side):
    case = Case("eva-realistic", 12, 1, M=shape[0], N=shape[1], delay_model="sampled")
    H, y = of.WaveformChannel(Opaque(case.link.waveform), case.paths[0]), case.y[0]
    matrix = case.link.channel(case.paths[0]).to_sparse().toarray()
    jobs = {
        "otfs-fast, EP": lambda: of.EP().detect(y, H, case.noise_var, case.link.constellation).bits,
        "np.linalg.solve alone": lambda: np.linalg.solve(matrix, y.ravel()),
    }
    group = f"A waveform that is no precoder, {shape[0]} x {shape[1]}, per frame"
    measure(group, side, jobs[side], 1, case.ber, 1 if shape[0] > 64 else 5)
