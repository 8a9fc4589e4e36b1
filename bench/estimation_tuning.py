"""Writes the estimators' constants that have no derivation: python bench/estimation_tuning.py

Each in turn is tried at several values, on links where it matters. It moves to the one with the
least NMSE, as a mean of decibels, if that gains over 0.1 dB, and loses nothing on the same links
with other grids, another subcarrier spacing and other frames.
"""

import itertools
import re
import warnings
from pathlib import Path

import numpy as np

import otfs_fast as of
from otfs_fast.estimation.data_aided import borders
from otfs_fast.estimation.path_fit import pilot_response
from otfs_fast.receiver import soft_symbols

LEAST_GAIN_DB = 0.1
HELD_OUT = [{"M": 36, "N": 14, "subcarrier_spacing": 30e3}, {"M": 48, "N": 8}]


def links(snrs_db, frames, **choices):
    """Every combination of the settings' choices, at each SNR."""
    shared = {"M": 64, "N": 16, "profile": "EVA", "detector": "ep"}
    for values in itertools.product(*choices.values()):
        settings = shared | dict(zip(choices, values, strict=True))
        yield from ((settings, snr_db, frames) for snr_db in snrs_db)


def nmse_db(cases, changes=({},), seed=1):
    found = []
    for (settings, snr_db, frames), change in itertools.product(cases, changes):
        link = of.preset("eva-realistic", **settings | change)
        found.append(of.simulate(link, snr_db, frames=frames, seed=seed, threads=1).points[0].nmse)
    return np.mean(10 * np.log10(found))


def write(module, name):
    value, source = getattr(module, name), Path(module.__file__)
    text = f"{type(value).__name__}{tuple(value)}" if isinstance(value, tuple) else value
    source.write_text(re.sub(f"(?m)^{name} = .*?(?=  #|$)", f"{name} = {text}", source.read_text()))


def tune(module, name, cases, label, candidates):
    """Returns whether the constant has moved."""
    present = getattr(module, name)

    def at(value, *others):
        setattr(module, name, value)
        return nmse_db(cases, *others)

    found = {value: at(value) for value in dict.fromkeys([present, *candidates])}
    print(label, *(f"{found[value] - found[present]:+.2f}" for value in candidates), "dB")
    best = min(found, key=found.get)
    if has_moved := found[present] - found[best] > LEAST_GAIN_DB:
        change = at(best, HELD_OUT, 2) - at(present, HELD_OUT, 2)
        print(f"    {best} on the held-out links: {change:+.2f} dB")
        has_moved = change <= 0
    setattr(module, name, best if has_moved else present)
    write(module, name)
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


if __name__ == "__main__":
    main()
