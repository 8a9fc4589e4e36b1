"""How far `Link.receive` is off about the noise, and what that costs against being told.

With the argument `shortcut`, it writes the limits of receiver/residual.py instead.
"""

import itertools
import sys
import warnings
from unittest import mock

import numpy as np

import otfs_fast as of
from otfs_fast.receiver import noise, residual

SNRS_DB, STEP_DB = (0, 10, 20, 30), 0.5
LINKS = {
    "Known channel": {},
    "Known channel, 64-QAM": {"constellation": "64qam"},
    "`DataAided`": {"estimator": "data-aided"},
    "Superimposed pilot": {"estimator": "data-aided", "method": "superimposed"},
    "OFDM, `DataAided`": {"estimator": "data-aided", "waveform": "ofdm"},
    "2 x 2, `DataAided`": {"estimator": "data-aided", "tx_antennas": 2, "rx_antennas": 2},
    "`EmbeddedPilot`": {"estimator": "embedded"},
}


def run(link, snr_db, count, is_told):
    """The bit errors, and each frame's noise estimate over the truth."""
    frames = of.Dataset(link, snr_db, count, seed=11)[:]
    paths = of.Paths(frames["gains"], frames["delays"], frames["dopplers"])
    out = link.receive(
        frames["samples"],
        paths=None if link.estimator else paths,
        noise_var=frames["noise_var"] if is_told else None,
    )
    return np.count_nonzero(out.bits != frames["bits"]), out.noise_var / frames["noise_var"]


def widest_shortcut(name, limits, kinds, more=()):
    """The largest limit at which no link's worst frame gets worse by half the rounds' tolerance."""
    links = [
        of.preset("eva-realistic", M=48, N=14, detector="ep", constellation=points, **kind)
        for kind, points in itertools.product(kinds, ("qpsk", "64qam"))
    ]

    cases = [*itertools.product(links, (5, 20, 35), [4]), *more]

    def errors_db(limit):
        with mock.patch.object(residual, name, limit):
            return np.array([abs(10 * np.log10(run(*case, False)[1])).max() for case in cases])

    solved, chosen = errors_db(0.0), 0.0
    print("errors with a solve, in dB:", solved.round(2))
    for limit in limits:
        added = errors_db(limit) - solved
        print(f"{name} = {limit} adds", added.round(2), flush=True)
        if added.max() > noise.TOLERANCE_DB / 2:
            break
        chosen = limit
    return chosen


def shortcut():
    kinds = [{}, {"waveform": "afdm"}, {"waveform": "dft-s-ofdm"}, {"waveform": "oddm"}]
    estimated = of.preset("eva-realistic", **LINKS["Superimposed pilot"]), 10, 40
    apart = widest_shortcut("MOST_UNKNOWN", (1.0, 4.0, 16.0, 64.0), kinds, [estimated])
    kinds = [{"tx_antennas": 2, "rx_antennas": 2, "correlation": "high"}]
    kinds += [{"waveform": "zak", "pulse": "gaussian"}]
    coupled = widest_shortcut("MOST_UNKNOWN_IF_COUPLED", (1 / 16, 0.25, 1.0, 4.0), kinds)
    print(f"MOST_UNKNOWN, MOST_UNKNOWN_IF_COUPLED = {apart}, {coupled}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", of.OtfsWarning)
    if "shortcut" in sys.argv:
        sys.exit(shortcut())
    count = int(sys.argv[1]) if sys.argv[1:] else 50
    print(f"| Link | Error of {count} frames an SNR (dB) | Loss at 0 dB | Loss at 10 dB |")
    print("|---|---|---|---|")
    for name, settings in LINKS.items():
        link = of.preset("eva-realistic", **settings)
        runs = [run(link, snr_db, count, False) for snr_db in SNRS_DB]
        gaps, losses = 10 * np.log10([ratios for _, ratios in runs]), []
        for snr_db, (errors, _) in zip(SNRS_DB[:2], runs, strict=False):
            told, lower = (run(link, snr_db - step, count, True)[0] for step in (0, STEP_DB))
            losses.append(f"{STEP_DB * np.log(errors / told) / np.log(lower / told):.2f} dB")
        print(f"| {name} | {gaps.min():+.1f} to {gaps.max():+.1f} | {' | '.join(losses)} |")
