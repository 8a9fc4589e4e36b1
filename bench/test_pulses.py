"""Zak-OTFS against NumPy. All sides get the same frames, with the matched filter's noise."""

import numpy as np
import pulse_baselines as baselines
import pytest
from cases import Case, point_ber

import otfs_fast as of


def coloured_case(frames):
    case = Case("zak-veh-a", 14, frames)
    wave = case.link.waveform
    noise = of.awgn(np.zeros((frames, wave.n_samples), np.complex64), case.noise_var, rng=3)
    case.y = case.link.channel(case.paths).apply(case.x) + wave.demodulate(noise)
    return case, (case.y, case.paths, wave, case.noise_var)


@pytest.mark.parametrize("side", ["otfs-fast", "NumPy and scipy.fft"])
def test_ep(measure, side):
    case, given = coloured_case(128)
    job = case.detect if side == "otfs-fast" else lambda: baselines.ep_numpy(*given, of.EP())
    measure("EP on zak-veh-a at 14 dB, per frame", side, job, case.frames, case.ber, 3)


@pytest.mark.parametrize("side", ["otfs-fast, EP", "otfs-fast, LMMSE", "dense NumPy, LMMSE"])
def test_against_a_dense_solve(measure, side):
    case, given = coloured_case(8)
    jobs = {"otfs-fast, EP": case.detect, "otfs-fast, LMMSE": lambda: case.detect(of.LMMSE())}
    job, rounds = jobs.get(side, lambda: baselines.lmmse_dense(*given)), 3 if side in jobs else 1
    measure("zak-veh-a at 14 dB, per frame", side, job, case.frames, case.ber, rounds)


ESTIMATED = {
    "zak-veh-a at 14 dB": ("zak-veh-a", {}, 14),
    "ODDM on eva-realistic at 12 dB": ("eva-realistic", {"waveform": "oddm"}, 12),
}


@pytest.mark.parametrize("name", ESTIMATED)
def test_data_aided(measure, name):
    (preset, settings, snr_db), frames = ESTIMATED[name], 64
    link = of.preset(preset, estimator="data-aided", **settings)

    def job():
        return of.simulate(link, snr_db, frames=frames, seed=1, threads=1)

    measure("DataAided on shaped pulses, per frame", name, job, frames, point_ber, 3)
