"""Writes the numbers of otfs_fast/detection/tuning.py: python bench/tuning.py [NAME ...]

Each number has a ladder of candidates, and links on which it matters. Every candidate is tried on
the same frames as the table's value. The loss is the information that the LLRs lack, which counts
wrong decisions and wrong confidence alike. LMMSE is a baseline, so its loss is how far its LLRs are
from those of whole slots.

A candidate pays if it lowers the loss for at most a tenth more time, or saves a fifth of the time
for at most 2% more loss, with three standard errors against it. It is taken if it also does no harm
on any of the held-out links.

The table is the start because the numbers act together, and a few frames decide an error floor. A
search that starts afresh, and takes the best candidate each time, fits those frames and the noise
of its timing.
"""

import math
import re
import sys
import time
import warnings
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from safeguards import ETU, FAST, PAIR, TDL, Guarded

import otfs_fast as of
from otfs_fast.detection import tuning
from otfs_fast.simulation.chain import run_batch
from otfs_fast.simulation.trial import checked_trial

FEW_NATS = 20  # added to each loss, so that a handful of errors decides nothing


class Case(NamedTuple):
    snr_db: float
    frames: int
    settings: dict
    preset: str = "eva-realistic"
    noise_share: float = 1  # of the true noise variance, that EP is told


def case(snr_db, frames, *settings, preset="eva-realistic", noise_share=1, **more):
    merged = {name: value for part in (*settings, more) for name, value in part.items()}
    return Case(snr_db, frames, merged, preset, noise_share)


def doubling(least, count):
    return [least * 2**k for k in range(count)]


def taps(longest):
    return of.Fading(np.linspace(0, longest, 4).round() * of.Grid(128, 16).delay_resolution)


QAM, DENSE, WHOLE = {"constellation": "16qam"}, {"constellation": "64qam"}, {"round_delays": True}
WIDE = {"profile": "TDL-C", "delay_spread": 3e-7, "M": 96, "N": 32}
OFDM = {"waveform": "ofdm", "M": 64, "N": 14}
LINEAR = {"waveform": "ofdm", "M": 256, "N": 8, "detector": "lmmse"}
ZAK = {"waveform": "zak", "pulse": "gaussian-sinc", "M": 32, "N": 32, "profile": "ETU"}

USUAL = [case(12, 64, WIDE), case(19, 96, ETU, QAM), case(27, 48, WIDE, DENSE, prefix="rcp")]
CELLS = [case(16, 96, OFDM), case(28, 192, OFDM, QAM), case(36, 96, OFDM, DENSE)]
USERS = [
    case(snr_db, 32, ETU, more, users=4, access=name, power_step_db=step)
    for name in ("delay", "interleaved")
    for snr_db, step, more in ((10, 0, {}), (18, 7, QAM))
] + [
    case(snr_db, 200, more, M=64, N=14, users=2, access=name, power_step_db=25)
    for name in ("doppler", "interleaved")
    for snr_db, more in ((8, {}), (22, QAM))
]
# Error floors, and a link without one, on which a safeguard can only do harm.
FLOORS = [case(41, 192, TDL), case(37, 128, TDL), USUAL[1]]

# The ladder of each number, and its links. Those of a limit on a size lie between the rungs.
LADDERS = {
    "small_frame": (
        doubling(64, 5),
        [case(21, 768 // N, QAM, M=48, N=N) for N in (4, 8, 16)]
        + [case(20, 1536 // M, QAM, waveform="afdm", M=M, N=8) for M in (12, 24, 48)],
    ),
    "tiny_frame": (
        doubling(16, 5),
        [case(11, 768 // M, ZAK, M=M, N=4) for M in (6, 12, 24, 48)]
        + [case(9, 384 // M, PAIR, M=M, N=4) for M in (3, 6, 12)],
    ),
    "narrow_band": (
        doubling(2, 5),
        [case(20, 64, QAM, N=16, profile=taps(longest)) for longest in (3, 6, 12, 24)],
    ),
    "narrow_frame": (
        doubling(256, 5),
        [case(20, 768 // N, QAM, M=48, N=N, prefix="rcp", **WHOLE) for N in (8, 16, 32, 64)],
    ),
    "few_rows": (doubling(8, 5), [case(20, 96, ETU, QAM, M=M, N=32) for M in (12, 24, 48, 96)]),
    "fewest_rows": (
        doubling(4, 5),
        [case(20, 768 // M, ETU, QAM, M=M, N=32, prefix="rcp") for M in (6, 12, 24, 48)],
    ),
    "most_error": ([10.0**-k for k in range(6, 1, -1)], [case(s, 32, ZAK) for s in (0, 6, 12)]),
    "slot_coupling": (
        [k / 8 for k in range(1, 8)],
        [
            case(14, 64, OFDM, PAIR, waveform="dft-s-ofdm", correlation=name)
            for name in ("low", "medium", "high")
        ],
    ),
    "coupling": (
        [k / 8 for k in range(1, 8)],
        [case(17, 48, ETU, PAIR, QAM, correlation=name) for name in ("low", "medium")]
        + [case(10, 96, ETU, PAIR, profile="EPA")],
    ),
    "solve_error": (doubling(0.01, 7), [*USUAL, case(12, 48, ZAK), case(10, 48, ETU, PAIR)]),
    "node_cells": (doubling(2, 7), [case(17, 24, WIDE, PAIR, QAM, M=M, N=16) for M in (64, 256)]),
    "cell_strictness": (doubling(0.5, 7), CELLS),
    "ici_power": ([k / 2 for k in range(5)], CELLS),
    "block_width": (doubling(1, 5), CELLS),
    "block_growth": (doubling(0.25, 6), CELLS),
    "narrowest_block": (doubling(4, 5), [case(s, 16, LINEAR, QAM) for s in (12, 18)]),
    "widest_block": (doubling(16, 5), [case(s, 8, LINEAR, DENSE) for s in (30, 36)]),
    "weak_isi": (
        doubling(1 / 32, 7),
        [case(s, 8, OFDM, M=32, prefix_length=0) for s in (6, 10, 14, 18)],
    ),
    "known_overlap": (
        doubling(0.0025, 7),
        [case(12, 48, ETU, estimator=name) for name in ("embedded", "data-aided")]
        + [case(12, 32, ZAK, estimator="read-off")],
    ),
    "headroom": (doubling(2, 7), USERS),
    "probe_error": (doubling(0.025, 7), USERS),
    "users_leniency": (doubling(1, 5), USERS),
    "least_noise": (
        [1e-6 * 4.0**k for k in range(-2, 5)],
        [case(90, 600, FAST, constellation="256qam", preset="eva-500kmh"), case(45, 48, TDL)],
    ),
    "stragglers": (
        [4.0**-k for k in range(5, -1, -1)],
        [case(46, 32, TDL, waveform="ofdm"), CELLS[2], FLOORS[0]],
    ),
    "haste": (
        [0, *(4**k for k in range(2, 8))],
        [*USUAL, case(6, 32, WIDE), CELLS[0], case(15, 32, ETU, PAIR, correlation="high")],
    ),
    "drift": (
        doubling(0.0125, 6),
        [case(30, 3000, DENSE, M=16, N=16, preset="paper-detection"), USUAL[1]],
    ),
    "least_excess": (
        doubling(0.0125, 6),
        [case(19, 96, ETU, QAM, noise_share=share) for share in (0.5, 0.8, 1)],
    ),
    "reach_cells": (doubling(8, 5), FLOORS),
    "first_sign": ([2, 3, 4, 5, 6], FLOORS),
    "later_sign": ([0, 1, 2, 3, 4], FLOORS),
    "distrust_power": ([k / 2 for k in range(7)], FLOORS),
    "most_distrust": (doubling(1, 5), FLOORS),
    "seam_ici": (
        doubling(0.25, 7),
        [*FLOORS[1:], case(27, 64, WIDE, DENSE), case(20, 64, WIDE, QAM)],
    ),
    "seam_rows": ([2, 4, 6, 8, 10], FLOORS[:2]),
    "seam_spreads": ([0, 1, 2, 4, 8], [FLOORS[0], case(37, 96, TDL, delay_spread=1e-6)]),
    "seam_margin": ([0, 2, 4, 6, 8], FLOORS[:2]),
    "seam_lead": ([0, 0.25, 0.5, 1, 2], FLOORS[:2]),
}

HELD_OUT = {
    "eva-realistic": case(12, 256),
    "eva-realistic, 16-QAM": case(20, 256, QAM),
    "eva-realistic, 64-QAM": case(28, 256, DENSE),
    "eva-realistic, 256-QAM": case(40, 128, constellation="256qam"),
    "eva-500kmh": case(12, 512, preset="eva-500kmh"),
    "eva-realistic, at the SNR of a code": case(4, 64),
    "nr-slot, EP": case(13, 8, preset="nr-slot"),
    "OFDM with DMRS, LMMSE": case(15, 32, OFDM, QAM, estimator="dmrs", detector="lmmse"),
    "zak-veh-a": case(14, 128, preset="zak-veh-a"),
    "paper-detection": case(10, 512, preset="paper-detection"),
    "DataAided": case(13, 64, estimator="data-aided"),
    "OFDM, 16-QAM": case(25, 64, QAM, waveform="ofdm"),
    "OFDM, 64-QAM, LMMSE": case(32, 16, DENSE, waveform="ofdm", detector="lmmse"),
    "AFDM, 16-QAM": case(20, 64, QAM, waveform="afdm"),
    "32 x 16, 16-QAM": case(22, 512, QAM, M=32, N=16),
    "16 x 8": case(14, 2048, M=16, N=8),
    "2 x 2": case(9, 64, PAIR),
    "2 x 2, correlated": case(22, 32, PAIR, QAM, correlation="high"),
    "Four users": case(8, 32, users=4, access="delay", power_step_db=3),
}


@dataclass(frozen=True)
class Timed(Guarded):
    seconds: list = field(default_factory=list, compare=False)

    def _solve(self, problem):
        start, solution = time.process_time(), super()._solve(problem)
        self.seconds.append(time.process_time() - start)
        return solution


class Outcome(NamedTuple):
    nats: np.ndarray  # of each frame
    seconds: float


def timed_link(one, numbers):
    """With the list that its detector's times go into."""
    iterations = 1 if one.settings.get("detector") == "lmmse" else of.EP().iterations
    detector = Timed(iterations, noise_share=one.noise_share, tuning=numbers)
    made = of.preset(one.preset, **one.settings)
    if isinstance(made, of.Uplink):
        return replace(made, link=replace(made.link, detector=detector)), detector.seconds
    return replace(made, detector=detector), detector.seconds


def llrs_against(one, numbers):
    """The LLRs, positive where they are wrong, and the detector's time."""
    link, seconds = timed_link(one, numbers)
    if isinstance(link, of.Uplink):
        data = of.Dataset(link, one.snr_db, one.frames, seed=2)[:]
        paths = of.Paths(data["gains"], data["delays"], data["dopplers"])
        given = {"y": data["y"], "paths": paths, "noise_var": data["noise_var"]}
        llr, bits = link.receive(**given, threads=1).llr, data["bits"]
    else:
        batch = run_batch(checked_trial(link, one.snr_db, 2, False), 0, one.frames)
        llr, bits = batch.output.detected.results[0].llr, batch.frames.payload.bits
    return (2.0 * bits - 1) * llr.reshape(bits.shape), sum(seconds)


def outcome(one, numbers):
    against, seconds = llrs_against(one, numbers)
    nats = np.logaddexp(0, against)
    if one.settings.get("detector") == "lmmse":
        whole = numbers._replace(narrowest_block=one.settings.get("M", 128), widest_block=math.inf)
        nats = abs(against - llrs_against(one, whole)[0])
    return Outcome(nats.sum(axis=1), seconds)


def outcomes(one, tables):
    """For each table, the fastest of three runs. The tables take turns, as the machine drifts."""
    runs = [[outcome(one, numbers) for numbers in tables] for _ in range(3)]
    return [min(own, key=lambda found: found.seconds) for own in zip(*runs, strict=True)]


class Change(NamedTuple):
    """Each is a share of what the table's value gives, and a mean over links."""

    loss: float
    margin: float  # three standard errors of that
    time: float

    @classmethod
    def of(cls, olds, news):
        pairs = list(zip(olds, news, strict=True))
        steps = [(new.nats - old.nats) / (old.nats.sum() + FEW_NATS) for old, new in pairs]
        shares = np.concatenate(steps) / len(pairs)
        time = np.mean([new.seconds / old.seconds for old, new in pairs]) - 1
        return cls(shares.sum(), 3 * np.linalg.norm(shares), time)

    def pays(self):
        at_most = self.loss + self.margin
        return (at_most < 0 and self.time < 0.1) or (at_most <= 0.02 and self.time < -0.2)

    def harms(self):
        return self.loss - self.margin > 0.02 or self.time > 0.1


def harmed_link(old, new):
    for name, one in HELD_OUT.items():
        before, after = outcomes(one, (old, new))
        if not np.array_equal(before.nats, after.nats) and Change.of([before], [after]).harms():
            return name
    return None


def tuned(name, numbers):
    ladder, cases = LADDERS[name]
    tables = [numbers._replace(**{name: value}) for value in ladder]
    olds, *news = zip(*(outcomes(one, [numbers, *tables]) for one in cases), strict=True)
    changes = [Change.of(olds, new) for new in news]
    print(f"{name} = {getattr(numbers, name):g}. Each candidate changes the loss and the time by:")
    for value, (loss, margin, spent) in zip(ladder, changes, strict=True):
        print(f"    {value:<10g} {loss:+.3f} ({margin:.3f}) {spent:+.2f}", flush=True)
    paying = [pair for pair in zip(changes, tables, strict=True) if pair[0].pays()]
    for _, table in sorted(paying):
        if not (harmed := harmed_link(numbers, table)):
            print(f"    {getattr(table, name):g} is taken")
            return table
        print(f"    {getattr(table, name):g} pays, but does harm on {harmed}")
    return numbers


if __name__ == "__main__":
    warnings.simplefilter("ignore", of.OtfsWarning)
    numbers, source = tuning.TUNED, Path(tuning.__file__)
    for name in sys.argv[1:] or LADDERS:
        numbers = tuned(name, numbers)
        line = f"    {name}: float = {getattr(numbers, name):g}"
        source.write_text(re.sub(f"    {name}: float = .*", line, source.read_text()))
