"""How often bits are wrong, over how often their LLRs say.

python bench/llrs.py [DETECTOR]   on links outside the fit, for the bands 0-2, 2-4, 4-6, 6-8 and 4-8
python bench/llrs.py fit          fits EP's LLR scaling, and writes its three numbers
"""

import re
import sys
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

import otfs_fast as of
from otfs_fast.constellation import labels_to_bits
from otfs_fast.detection import llr_scaling
from otfs_fast.simulation.chain import run_batch
from otfs_fast.simulation.trial import checked_trial

PROFILES = {
    "EPA": {"speed_kmh": 120},
    "EVA": {},
    "TDL-C": {"delay_spread": 300e-9},
    "TDL-D": {"delay_spread": 100e-9},
    "ETU": {"M": 64},
    "NTN-TDL-A": {"delay_spread": 500e-9, "M": 48, "N": 24},
}
CHANNELS = {
    "whole": {"round_delays": True},
    "fractional": {},
    "gaussian": {"pulse": "gaussian"},
    "estimated": {"estimator": "data-aided"},
    **{
        f"{tx}x{rx} {level}": {"tx_antennas": tx, "rx_antennas": rx, "correlation": level, "M": 64}
        for tx, rx in ((2, 2), (2, 4), (4, 4), (4, 2))
        for level in ("low", "medium", "high")
    },
}
# Waveform, profile, constellation, channel, and the SNR in dB.
FITTED = [
    *(
        (waveform, profile, name, channel, snr_db + shift - 4 * (profile == "TDL-D"))
        for profile in ("EPA", "EVA", "TDL-C", "TDL-D")
        for name, snr_db in (("qpsk", 10), ("64qam", 23))
        for waveform, channel, shift in (("otfs", "whole", 0), ("otfs", "fractional", -3))
    ),
    ("ofdm", "EVA", "64qam", "fractional", 27),
    ("otfs", "EVA", "qpsk", "2x2 low", 7),
    ("otfs", "EVA", "qpsk", "2x2 high", 13),
    ("otfs", "EVA", "16qam", "2x2 high", 21),
    ("otfs", "EVA", "16qam", "4x4 low", 11),
]
# Here there are more coupled antennas than are denoised together.
GROUPED = [("otfs", "EVA", "16qam", "4x4 high", 42)]
OTHERS = [
    ("otfs", "ETU", "qpsk", "fractional", 9),
    ("otfs", "ETU", "8psk", "whole", 15),
    ("otfs", "ETU", "256qam", "fractional", 28),
    ("otfs", "ETU", "16qam", "estimated", 18),
    ("otfs", "NTN-TDL-A", "16qam", "fractional", 17),
    ("afdm", "ETU", "16qam", "fractional", 17),
    ("afdm", "NTN-TDL-A", "8psk", "fractional", 15),
    ("ocdm", "ETU", "qpsk", "fractional", 9),
    ("ocdm", "NTN-TDL-A", "64qam", "fractional", 23),
    ("zak", "ETU", "qpsk", "gaussian", 12),
    ("ofdm", "ETU", "16qam", "fractional", 19),
    ("ofdm", "ETU", "64qam", "estimated", 26),
    ("otfs", "ETU", "16qam", "2x2 medium", 16),
    ("otfs", "ETU", "qpsk", "2x2 high", 12),
    ("afdm", "ETU", "16qam", "2x4 high", 18),
    ("ofdm", "ETU", "qpsk", "2x2 high", 14),
    ("otfs", "ETU", "qpsk", "4x4 high", 14),
    ("otfs", "ETU", "qpsk", "4x2 low", 11),
]


def link_of(detector, waveform, profile, constellation, channel):
    settings = {"N": 16, **PROFILES[profile], **CHANNELS[channel]}
    named = {"waveform": waveform, "profile": profile, "constellation": constellation}
    return of.preset("eva-realistic", detector=detector, **named, **settings)


def frames_of(link):
    return 16 if link.tx_antennas > 2 else 32 if link.tx_antennas > 1 else 96


def detections(link, snr_db, frames, seed):
    """Each batch's, with the LLRs' sizes and whether their signs are wrong."""
    trial = checked_trial(link, snr_db, seed, False)
    for first in range(0, frames, 16):
        batch = run_batch(trial, first, 16)
        found, sent = batch.output.detected.results[0], batch.frames.payload.labels
        bits = labels_to_bits(sent, link.constellation.bits_per_symbol)
        yield found, abs(found.extrinsic_llr), (found.extrinsic_llr < 0) != bits


def by_band(link, snr_db, frames):
    """The wrong bits, and those that the LLRs predict."""
    totals = np.zeros((2, 4))
    for _, sizes, wrong in detections(link, snr_db, frames, seed=3):
        near = sizes < 8
        bands = (sizes[near] // 2).astype(int)
        totals += np.bincount(bands, wrong[near], 4), np.bincount(bands, expit(-sizes[near]), 4)
    return totals


def histogram(row):
    """By unscaled LLR and share of feedback: the bits, the wrong ones, and both means."""
    link, totals = link_of("ep", *row[:4]), np.zeros((4, 2048))
    link = replace(link, detector=of.EP(calibrate=False))
    for found, sizes, wrong in detections(link, row[4], frames_of(link), seed=1):
        shares = llr_scaling.feedback_shares(found.solution)
        shares = np.repeat(shares, sizes.shape[1] // shares.shape[1], axis=1)
        bins = (
            16 * np.minimum(12 * np.log1p(sizes), 127).astype(int)
            + (15.9 * shares**0.5).astype(int)
        ).ravel()
        totals += [
            np.bincount(bins, np.ravel(v), 2048) for v in (np.ones(bins.size), wrong, sizes, shares)
        ]
    bits, wrong, sizes, shares = totals[:, totals[0] > 0]
    return bits, wrong, sizes / bits, shares / bits


def fit():
    """Least squares on the log of the errors over their prediction, near LLRs of 3, 5 and 7."""
    histograms = [histogram(row) for row in FITTED + GROUPED]

    def cost(numbers):
        total = 0
        strength, power, factor = abs(numbers)
        for i, (bits, wrong, sizes, shares) in enumerate(histograms):
            slopes = strength * shares**power * (1 if i < len(FITTED) else factor)
            llr = llr_scaling.scaled(sizes[None], slopes[None])[0]
            near = np.exp(-((llr - np.c_[[3, 5, 7]]) ** 2) / 2)
            total += np.sum(np.log((near @ wrong + 3) / (near @ (bits * expit(-llr)) + 3)) ** 2)
        return total

    line = "STRENGTH, POWER, GROUPS_FACTOR = {:.2f}, {:.2f}, {:.2f}".format(
        *abs(minimize(cost, [0.5, 1, 2], method="Nelder-Mead").x)
    )
    source = Path(llr_scaling.__file__)
    source.write_text(re.sub("STRENGTH, POWER, GROUPS_FACTOR = .*", line, source.read_text()))
    print(line)


if __name__ == "__main__":
    warnings.simplefilter("ignore", of.OtfsWarning)
    word = sys.argv[1] if sys.argv[1:] else "ep"
    if word == "fit":
        fit()
    for row in () if word == "fit" else OTHERS:
        link = link_of(word, *row[:4])
        wrong, predicted = by_band(link, row[4], frames_of(link))
        ratios = *(wrong / predicted), wrong[2:].sum() / predicted[2:].sum()
        print(
            *row,
            "dB:",
            *(f"{ratio:.2f}" for ratio in ratios),
            f"of {predicted[2:].sum():.0f}",
            flush=True,
        )
