"""The figures of docs/motion.md: python bench/motion.py [effects] [losses]"""

import sys

import numpy as np

import otfs_fast as of

# Each preset, and two SNRs around a BER of 3e-3.
PRESETS = {"train": (8, 10), "satellite": (7, 10), "underwater": (9, 12)}


def effects(frames=20_000):
    """The largest of many draws, before any resampling."""
    for name in PRESETS:
        link = of.preset(name, **({} if name == "train" else {"resample": False}))
        paths, samples = link.fading.draw(frames, rng=1), link.waveform.n_samples
        seconds = samples / link.grid.sample_rate
        bins = np.max(abs(paths.doppler_rates)) * seconds**2
        drift = samples * np.max(abs(paths.dopplers)) / link.grid.carrier_frequency
        print(f"{name}: {bins:.2g} bins, {seconds**2:.2g} for each Hz/s; {drift:.2g} samples")


def losses(frames=600):
    """`DataAided` against a receiver that knows the same channels."""
    for name, snrs_db in PRESETS.items():
        place = {"train_position": 150} if name == "train" else {}
        curves = of.sweep(
            name, **place, estimator=["none", "data-aided"], snr_db=snrs_db, frames=frames
        )
        rates = np.reshape(curves.ber, (2, 2))
        known, aided = (np.polyfit(np.log(one), snrs_db, 1) for one in rates)
        print(f"{name}: {np.polyval(aided - known, np.log(3e-3)):.2f} dB", *rates, flush=True)


if __name__ == "__main__":
    for study in sys.argv[1:] or ("effects", "losses"):
        {"effects": effects, "losses": losses}[study]()
