"""The error that each estimator reports, against its true error: `python bench/estimate_errors.py`.

Each cell is the true error in dB, then the reported one's excess over it. Arguments such as
`pn EVA rounded` choose rows. `calibrate` instead fits the constants of embedded/errors.py.
"""

import itertools
import sys
import warnings
from unittest import mock

import numpy as np
import scipy.optimize

import otfs_fast as of
from otfs_fast.estimation.embedded import estimator as embedded
from otfs_fast.estimation.embedded.errors import CALIBRATION, Calibration, response_error
from otfs_fast.simulation.chain import run_batch
from otfs_fast.simulation.trial import checked_trial

ESTIMATORS = {
    "fractional": {"estimator": "embedded"},
    "threshold": {"estimator": "embedded", "method": "threshold"},
    "pn": {"estimator": "pn"},
    "pn-4095": {"estimator": "pn", "pilot_length": 4095},
}
PROFILES = {
    "EPA": {"profile": "EPA"},
    "EVA": {"profile": "EVA"},
    "TDL-C": {"profile": "TDL-C", "delay_spread": 300e-9},
    "TDL-D": {"profile": "TDL-D", "delay_spread": 300e-9},
}
LINKS = {
    "rounded": {},
    "cp": {"round_delays": False, "prefix": "cp"},
    "zp": {"round_delays": False},
    "sampled": {"round_delays": False, "prefix_length": 36, "delay_model": "sampled"},
    "jakes": {"round_delays": False, "prefix": "cp", "doppler_model": "jakes"},
    "slow": {"round_delays": False, "prefix": "cp", "speed_kmh": 30},
    "slow-rounded": {"speed_kmh": 30},
}


def errors(link, snr_db, frames):
    """The mean true and reported errors: the first is |(H - H_estimated) x|^2 / |x|^2 on data."""
    batch = run_batch(checked_trial(link, snr_db, 1, False), 0, frames)
    estimate = batch.output.estimate
    x = batch.frames.x[:, 0] * (True if link.layout is None else link.layout.is_data)
    true, found = (
        link.channel(p[:, 0, 0]).apply(x, threads=1)
        for p in (batch.frames.capture.paths, estimate.paths)
    )
    return np.sum(abs(true - found) ** 2) / np.sum(abs(x) ** 2), np.mean(estimate.error_var)


def calibrate(frames):
    """By least squares on the reported error's ratio to the true one, in decibels."""
    cases = []
    for link, profile in itertools.product(("cp", "jakes", "slow"), PROFILES.values()):
        settings = ESTIMATORS["fractional"] | LINKS[link] | profile
        one = of.preset("eva-500kmh", detector="one-tap", **settings)
        for snr_db in range(0, 41, 10):
            with mock.patch.object(embedded, "response_error", wraps=response_error) as watched:
                cases.append((errors(one, snr_db, frames)[0], watched.call_args.args))

    def gaps_db(logs):
        found = Calibration(*np.exp(logs))
        ratios = [response_error(*given, found).total.mean() / true for true, given in cases]
        return 10 * np.log10(ratios)

    # The limits are on a ratio of at least 1.
    start, bounds = np.log([8, 4, 0.5]), np.log([[1, 1, 0.01], [100, 100, 1]])
    best = scipy.optimize.least_squares(gaps_db, start, bounds=bounds, diff_step=0.02, max_nfev=20)
    print(f"at present {np.sqrt(np.mean(gaps_db(np.log(CALIBRATION)) ** 2)):.2f} dB rms")
    print(f"CALIBRATION = Calibration({', '.join(f'{one:.2g}' for one in np.exp(best.x))})")
    rms = np.sqrt(np.mean(best.fun**2))
    print(f"off by {best.fun.min():+.1f} to {best.fun.max():+.1f} dB, {rms:.2f} dB rms")


def chosen(table):
    return [name for name in table if name in sys.argv] or list(table)


if __name__ == "__main__":
    warnings.simplefilter("ignore", of.OtfsWarning)
    frames = next((int(word) for word in sys.argv if word.isdigit()), 200)
    if "calibrate" in sys.argv:
        sys.exit(calibrate(frames))
    print(f"{'SNR':32}", *(f"{snr_db:9d} dB" for snr_db in range(0, 41, 10)))
    for names in itertools.product(*map(chosen, (ESTIMATORS, LINKS, PROFILES))):
        settings = ESTIMATORS[names[0]] | LINKS[names[1]] | PROFILES[names[2]]
        link = of.preset("eva-500kmh", detector="one-tap", **settings)
        levels = 10 * np.log10([errors(link, snr_db, frames) for snr_db in range(0, 41, 10)])
        cells = (f"{true:7.1f} {told - true:+4.1f}" for true, told in levels)
        print(f"{' '.join(names):32}", *cells, flush=True)
