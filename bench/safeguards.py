"""EP's bit errors with and without each safeguard: python bench/safeguards.py [NAME ...]

Each link is one on which the safeguard matters. The frames are the same with and without it.
"""

import sys
import time
import warnings
from dataclasses import dataclass, replace

import numpy as np

import otfs_fast as of
from otfs_fast.detection.linear_step import equalize
from otfs_fast.detection.safeguards import ALL, Safeguard
from otfs_fast.detection.steps import Schedule
from otfs_fast.detection.tuning import TUNED, Tuning
from otfs_fast.simulation.chain import run_batch
from otfs_fast.simulation.trial import checked_trial

TDL = {"profile": "TDL-A", "delay_spread": 2e-7, "constellation": "256qam", "M": 96, "N": 16}
ETU = {"profile": "ETU", "M": 64, "N": 16}
FAST = {"prefix": "cp", "speed_kmh": 1000, "N": 16}
PAIR = {"tx_antennas": 2, "rx_antennas": 2}
# The preset, its settings, the SNR in dB, the frames, and the share of the noise that EP is told.
LINKS = {
    "MEASURED_VARIANCE": ("eva-realistic", ETU | {"constellation": "16qam"}, 19, 64, 0.5),
    "WEAK_ROWS": ("eva-realistic", TDL, 42, 96, 1),
    "STRAGGLERS": ("eva-realistic", TDL | {"waveform": "ofdm"}, 46, 32, 1),
    "BEST_ITERATE": ("paper-detection", {"constellation": "64qam", "M": 16, "N": 16}, 30, 3000, 1),
    "NOISE_FLOOR": ("eva-500kmh", FAST | {"constellation": "256qam"}, 90, 600, 1),
    "SEAM": ("eva-realistic", TDL, 42, 96, 1),
    "SPLIT_ROW": ("eva-realistic", ETU | PAIR | {"prefix": "rcp", "speed_kmh": 0}, 25, 320, 1),
}


@dataclass(frozen=True)
class Guarded(of.EP):
    flags: Safeguard = ALL
    noise_share: float = 1
    tuning: Tuning = TUNED
    takes_batches = True

    def _solve(self, problem):
        told = replace(problem, noise_var=problem.noise_var * self.noise_share)
        return equalize(
            told,
            Schedule(
                self.iterations, self.damping, self.tolerance, "auto", self.flags, self.tuning
            ),
        )


def errors(name, is_kept, frames=None):
    """Of each frame in a range."""
    preset, settings, snr_db, count, share = LINKS[name]
    detector = Guarded(flags=ALL if is_kept else ALL ^ Safeguard[name], noise_share=share)
    link, frames = replace(of.preset(preset, **settings), detector=detector), frames or range(count)
    return np.ravel(run_batch(checked_trial(link, snr_db, 1, False), frames[0], len(frames)).errors)


if __name__ == "__main__":
    warnings.simplefilter("ignore", of.OtfsWarning)
    for name in sys.argv[1:] or LINKS:
        start, kept = time.process_time(), errors(name, True)
        middle, dropped = time.process_time(), errors(name, False)
        ratio = (time.process_time() - middle) / (middle - start)
        worst = np.argsort(kept - dropped)[:4]
        print(
            f"{name}: {kept.sum()} with, {dropped.sum()} without, in {ratio:.2f} times the time;",
            "most in frames",
            *(f"{i} ({kept[i]}, {dropped[i]})" for i in worst),
        )
