"""Writes the estimators' constants that have no derivation: python bench/estimation_tuning.py

Each in turn is tried at several values, on links where it matters. It moves to the one with the
least NMSE, as a mean of decibels, if that gains over 0.1 dB. Copy the last lines into the source.
"""

import itertools
import warnings

import numpy as np

import otfs_fast as of
from otfs_fast.estimation.data_aided import borders
from otfs_fast.estimation.path_fit import pilot_response
from otfs_fast.receiver import soft_symbols

LEAST_GAIN_DB = 0.1


def links(snrs_db, frames, **choices):
    """Every combination of the settings' choices, at each SNR."""
    shared = {"M": 64, "N": 16, "profile": "EVA", "detector": "ep"}
    for values in itertools.product(*choices.values()):
        link = of.preset("eva-realistic", **shared | dict(zip(choices, values, strict=True)))
        yield from ((link, snr_db, frames) for snr_db in snrs_db)


def nmse_db(cases):
    runs = (of.simulate(link, snr, frames=n, seed=1, threads=1) for link, snr, n in cases)
    return np.mean([10 * np.log10(run.points[0].nmse) for run in runs])


def tune(module, name, cases, label, candidates):
    """Returns whether the constant has moved."""
    present, found = getattr(module, name), {}
    for value in dict.fromkeys([present, *candidates]):
        setattr(module, name, value)
        found[value] = nmse_db(cases)
    print(label, *(f"{found[value] - found[present]:+.2f}" for value in candidates), "dB")
    best = min(found, key=found.get)
    has_moved = found[present] - found[best] > LEAST_GAIN_DB
    setattr(module, name, best if has_moved else present)
    return has_moved


def main():
    warnings.simplefilter("ignore", of.OtfsWarning)
    aided = {"estimator": ["data-aided"], "constellation": ["16qam", "64qam"]}
    channels = {"profile": ["EPA", "EVA", "ETU"], "speed_kmh": [30, 500]}
    unsure = list(links([20, 30], 16, **aided, **channels, waveform=["ofdm", "afdm"]))
    leans = 0.8, 0.9, 0.95, 0.98, 1.0
    tune(soft_symbols, "MOST_LEAN", unsure, f"MOST_LEAN {leans}", leans)

    bare = list(links([30], 16, **aided, **channels, prefix=["rcp"]))
    steps = 1, 2, 4, 8, 16
    tune(borders, "LEARNING_STEPS", bare, f"LEARNING_STEPS {steps}", steps)

    by_paths = {"estimator": ["embedded"], "detector": ["one-tap"], "prefix": ["rcp", "zp"]}
    jumping = list(links([10, 20, 30, 40], 24, **by_paths, **channels, M=[32, 128]))
    tried = {
        "deviations": (0.0, 0.5, 1.0, 1.5, 2.5, 4.0),
        "least_at_zero": (0.0, 0.005, 0.01, 0.02, 0.04),
        "most": (0.05, 0.1, 0.2, 0.5),
    }
    has_moved = True
    while has_moved:
        has_moved = False
        for field, values in tried.items():
            rules = [pilot_response.ROUNDING._replace(**{field: value}) for value in values]
            has_moved |= tune(pilot_response, "ROUNDING", jumping, f"{field} {values}", rules)

    print(f"MOST_LEAN = {soft_symbols.MOST_LEAN}")
    print(f"LEARNING_STEPS = {borders.LEARNING_STEPS}")
    print(f"ROUNDING = Rounding{tuple(pilot_response.ROUNDING)}")


if __name__ == "__main__":
    main()
