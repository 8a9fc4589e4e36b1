"""How often the 95% intervals cover a closed form: python bench/intervals.py [plain|importance]

Each cell is the share of 200 seeds, for runs that end at that many failed frames.
"""

import sys
import warnings

import numpy as np

import otfs_fast as of

FAILED_FRAMES, SEEDS = (2, 5, 15, 50, 200), 200


def cases():
    """Each link, its SNRs for plain and importance sampling, and the taps of its closed form."""
    small, wide = of.Grid(16, 8), of.Grid(128, 2)
    flat, rician = of.Fading([0]), of.Fading([0], k_factors=[5])
    yield "Flat Rayleigh", of.Link(small, flat, "qpsk", of.LMMSE()), (22, 60), flat
    yield "Rician, K = 5", of.Link(small, rician, "qpsk", of.LMMSE()), (17, 50), rician
    # One symbol and its echo in the padding are two branches, combined without interference.
    lone = of.Grid(1, 1)
    echo = of.Fading([0, 1 / lone.sample_rate])
    link = of.Link(lone, echo, "qpsk", of.LMMSE(), waveform=of.OTFS(lone, "zp", 1))
    yield "Two branches", link, (10, 40), echo
    eva = of.Fading.named("EVA").rounded(wide.sample_rate)
    yield "OFDM, static EVA", of.Link(wide, eva, waveform=of.OFDM(wide, 5)), (30, 50), flat


def coverage(link, snr_db, truth, importance):
    covered = np.zeros(len(FAILED_FRAMES))
    for seed in range(SEEDS):
        result = None
        for index, failed in enumerate(FAILED_FRAMES):
            options = {"seed": seed, "importance": importance, "resume": result, "threads": 1}
            result = of.simulate(link, snr_db, stop=of.Stop(frame_errors=failed), **options)
            covered[index] += result.points[0].ber_low <= truth <= result.points[0].ber_high
    return covered / SEEDS


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*effective sample size")
    print("Failed frames:", *FAILED_FRAMES)
    for importance, method in enumerate(("plain", "importance")):
        for name, link, snrs, taps in cases() if method in sys.argv or len(sys.argv) == 1 else ():
            snr_db = snrs[importance]
            truth = of.matched_filter_bound(snr_db, taps, link.constellation)
            shares = coverage(link, snr_db, truth, bool(importance))
            print(f"{name}, {method}, {snr_db} dB:", *(f"{s:.1%}" for s in shares), flush=True)
