"""Writes the numbers of otfs_fast/detection/tuning.py: python bench/tuning.py [NAME ...]

From the table's value, each is halved or doubled for as long as that pays on links where it
matters. The loss is the information that the LLRs lack, which counts wrong decisions and wrong
confidence alike. A move pays if it lowers the loss for at most a tenth more time, or saves a fifth
of the time for at most 2% more loss. Losses are of the same frames, with three standard errors
against the move.
"""

import re
import sys
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from safeguards import ETU, LINKS, PAIR, Guarded

import otfs_fast as of
from otfs_fast.constellation import labels_to_bits
from otfs_fast.detection import tuning
from otfs_fast.simulation.chain import run_batch
from otfs_fast.simulation.trial import checked_trial

QAM, WHOLE = {"constellation": "16qam"}, {"round_delays": True}
OFDM = {"waveform": "ofdm", "M": 64, "N": 14}
MOST_MOVES = 4


def link(snr_db, frames, **settings):
    return "eva-realistic", settings, snr_db, frames, 1


def around(make):
    """For a limit on a size: a link that halving it would move, and one that doubling would."""
    return lambda limit: [make(int(limit * 3 / 4)), make(int(limit * 3 / 2))]


def taps(longest):
    grid = of.Grid(128, 16)
    return of.Fading(np.linspace(0, longest, 5).round() * grid.delay_resolution)


USERS = [
    link(snr_db, 24, users=4, access=name, power_step_db=step, **more)
    for name in ("delay", "interleaved")
    for snr_db, step, more in ((10, 0, {}), (18, 7, QAM))
]
CELLS = [link(16, 96, **OFDM), link(28, 192, **OFDM, **QAM)]
LINEAR = {"waveform": "ofdm", "M": 256, "N": 8, "detector": "lmmse"}
WEAK_ROWS, SEAM = [LINKS["WEAK_ROWS"]], [LINKS["SEAM"]]
# As in safeguards.py, or a function of the present value.
MATTERS_ON = {
    "small_frame": around(lambda n: link(20, 96, M=n // 4, N=4, waveform="afdm", **QAM)),
    "tiny_frame": around(lambda n: link(12, 96, M=max(n // 8, 2), N=4, **PAIR)),
    "narrow_band": around(lambda n: link(19, 32, N=16, profile=taps(n), **QAM)),
    "narrow_frame": around(lambda n: link(20, 32, M=n // 8, N=8, prefix="rcp", **QAM, **WHOLE)),
    "few_rows": around(lambda n: link(22, 64, M=n, N=32, profile="ETU", **QAM)),
    "fewest_rows": around(lambda n: link(22, 16, M=n, N=32, profile="ETU", prefix="rcp", **QAM)),
    "most_error": [("zak-veh-a", {}, 6, 32, 1)],
    "slot_coupling": [
        link(14, 32, **OFDM | PAIR | {"waveform": "dft-s-ofdm", "correlation": name})
        for name in ("low", "high")
    ],
    "coupling": [
        link(17, 32, **ETU, **PAIR, **QAM, correlation=name) for name in ("low", "medium")
    ],
    "solve_error": [link(12, 64), link(26, 32, constellation="64qam", prefix="rcp")],
    **dict.fromkeys(("cell_strictness", "block_width", "block_growth"), CELLS),
    "narrowest_block": [link(18, 16, **LINEAR, **QAM)],
    "widest_block": [link(36, 16, **LINEAR, constellation="64qam")],
    "weak_isi": [link(snr, 3, **OFDM | {"M": 32}, prefix_length=0) for snr in (10, 16, 22)],
    "known_overlap": [link(12, 32, **ETU, estimator=name) for name in ("embedded", "data-aided")],
    **dict.fromkeys(("headroom", "probe_error", "users_leniency"), USERS),
    "least_noise": [LINKS["NOISE_FLOOR"]],
    "stragglers": [LINKS["STRAGGLERS"]],
    "haste": [link(12, 64), link(19, 64, **QAM), link(26, 32, constellation="64qam")],
    "drift": [LINKS["BEST_ITERATE"]],
    "least_excess": [LINKS["MEASURED_VARIANCE"], link(19, 64, **ETU, **QAM)],
    **dict.fromkeys(("reach_cells", "first_sign", "later_sign", "most_distrust"), WEAK_ROWS),
    **dict.fromkeys(("seam_ici", "seam_rows", "seam_spreads"), SEAM),
}


def llrs_and_bits(numbers, preset, settings, snr_db, frames, share):
    iterations = 1 if settings.get("detector") == "lmmse" else of.EP().iterations
    detector = Guarded(iterations, noise_share=share, tuning=numbers)
    made = of.preset(preset, **settings)
    if isinstance(made, of.Uplink):
        made = replace(made, link=replace(made.link, detector=detector))
        data = of.Dataset(made, snr_db, frames, seed=2)[:]
        paths = of.Paths(data["gains"], data["delays"], data["dopplers"])
        given = {"y": data["y"], "paths": paths, "noise_var": data["noise_var"]}
        return made.receive(**given, threads=1).llr, data["bits"]
    batch = run_batch(checked_trial(replace(made, detector=detector), snr_db, 2, False), 0, frames)
    bits = labels_to_bits(batch.frames.payload.labels, made.constellation.bits_per_symbol)
    return batch.output.detected.results[0].llr, bits


def measured(links, numbers):
    """Each frame's loss in nats, and the time of all: the shorter of two runs of each link."""
    losses, seconds = [], 0
    for one in links:
        times = []
        for _ in range(2):
            start = time.process_time()
            llr, bits = llrs_and_bits(numbers, *one)
            times.append(time.process_time() - start)
        losses.append(np.logaddexp(0, (2.0 * bits - 1) * llr.reshape(bits.shape)).sum(axis=1))
        seconds += min(times)
    return np.concatenate(losses), seconds


def pays(old, new):
    change = new[0] - old[0]
    at_most, time_ratio = change.sum() + 3 * np.sqrt(np.sum(change**2.0)), new[1] / old[1]
    return (at_most < 0 and time_ratio < 1.1) or (
        at_most <= 0.02 * old[0].sum() and time_ratio < 0.8
    )


def tuned(name, numbers):
    for _ in range(MOST_MOVES):
        value, links = getattr(numbers, name), MATTERS_ON[name]
        links = links(value) if callable(links) else links
        options = [numbers._replace(**{name: value * factor}) for factor in (0.5, 2)]
        old, *new = (measured(links, one) for one in (numbers, *options))
        print(
            f"{name} = {value:g}: a loss of {old[0].sum():.0f}; halved and doubled,",
            " and ".join(f"{one[0].sum():.0f} in {one[1] / old[1]:.2f} of the time" for one in new),
            flush=True,
        )
        if not (
            better := [one for one, found in zip(options, new, strict=True) if pays(old, found)]
        ):
            break
        numbers = better[0]
    return numbers


if __name__ == "__main__":
    warnings.simplefilter("ignore", of.OtfsWarning)
    numbers, source = tuning.TUNED, Path(tuning.__file__)
    for name in sys.argv[1:] or numbers._fields:
        numbers = tuned(name, numbers)
        line = f"    {name}: float = {getattr(numbers, name):g}"
        source.write_text(re.sub(f"    {name}: float = .*", line, source.read_text()))
