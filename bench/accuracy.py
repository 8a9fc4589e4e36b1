"""Accuracy tables: python bench/accuracy.py [STUDY ...]; see STUDIES"""

import sys
import warnings
from dataclasses import replace
from itertools import product

import numpy as np
from cases import Case
from scipy.optimize import brentq

import otfs_fast as of


def bound_snr(link, ber):
    given, antennas = (link.fading, link.constellation), {"rx_antennas": link.rx_antennas}
    return brentq(lambda s: of.matched_filter_bound(s, *given, **antennas) - ber, -10, 60)


def snr_at(link, ber, frames):
    """Where the link reaches `ber`, by steps along the slope of the bound."""
    snr_db = bound_snr(link, ber) + 0.5
    for count in (frames // 8, frames // 4, frames):
        point = of.simulate(link, snr_db, frames=count, importance=True).points[0]
        snr_db += bound_snr(link, ber) - bound_snr(link, point.ber)
    return snr_db


def detectors():
    cases = [
        ("paper-detection", {"max_doppler": hz}, (1e-3, 1e-4), 40_000) for hz in (100, 444.44, 1851)
    ]
    cases += [("paper-detection", {"doppler_span": 16}, (1e-3, 1e-4), 40_000)]
    cases += [
        ("paper-detection", {"prefix": "zp", "constellation": c}, (1e-3,), 8000)
        for c in ("bpsk", "qpsk", "16qam", "64qam")
    ]
    for name, settings, rates, frames in [*cases, ("eva-500kmh", {}, (1e-3, 1e-4), 8000)]:
        link = of.preset(name, detector="ep", **settings)
        gaps = [
            f"{snr_at(link, ber, frames) - bound_snr(link, ber):.2f} dB at {ber:g}" for ber in rates
        ]
        print(name, settings, *gaps, sep="  ", flush=True)
        if "max_doppler" in settings:
            print("  errors at 25 dB:", of.simulate(link, 25, frames=frames).points[0].bit_errors)


def llrs():
    five_paths = "paper-detection", 8, {"constellation": "qpsk", "prefix": "zp"}
    others = (
        of.EP(calibrate=False),
        of.LMMSE(),
        of.MessagePassing(),
        of.MRC(),
        of.OneTap(),
        of.Gibbs(init="lmmse"),
    )
    for (name, snr_db, settings), detector in [
        *((five_paths, detector) for detector in (of.EP(), *others)),
        (("paper-detection", 9, {}), of.EP()),
        (("paper-detection", 19, {"constellation": "16qam"}), of.EP()),
        (("eva-500kmh", 10, {}), of.EP()),
        (("eva-500kmh", 12, {"profile": "ETU"}), of.EP()),
        (("eva-500kmh", 14, {"profile": "EPA", "speed_kmh": 120}), of.EP()),
        (("eva-500kmh", 15, {"waveform": "ofdm"}), of.EP()),
        (("eva-500kmh", 15, {"waveform": "ofdm"}), of.OneTap()),
    ]:
        case = Case(name, snr_db, 300, **settings)
        found = detector.detect(
            case.y, case.link.channel(case.paths), case.noise_var, case.link.constellation, rng=1
        )
        sizes, wrong = abs(found.llr).astype(float), found.bits != case.bits
        bins = (abs(sizes - level) < 0.5 for level in (2, 4, 6, 8))
        ratios = [
            f"{wrong[near].sum() / np.sum(1 / (1 + np.exp(sizes[near]))):.2f}" for near in bins
        ]
        print(name, snr_db, settings, detector, *ratios, flush=True)


def embedded():
    """The loss on eva-realistic, between the two SNRs that bracket a BER of 1e-3."""
    for rounds in (True, False):
        levels, crossings = [12, 14], []
        for estimator in ("none", "embedded"):
            link = of.preset("eva-realistic", round_delays=rounds, estimator=estimator)
            rates = of.simulate(link, levels, frames=4000).ber
            crossings.append(np.interp(3, -np.log10(rates), levels))
        rows = np.count_nonzero(~link.layout.is_data.any(axis=1))
        print(
            f"{'rounded' if rounds else 'unrounded'}: loses {crossings[1] - crossings[0]:.2f} dB",
            f"from {crossings[0]:.2f}; {rows} rows, overhead {link.overhead:.3f}",
            flush=True,
        )


def pilots():
    """What each pilot takes from a frame of eva-realistic."""
    aided, plain = {"estimator": "data-aided"}, of.preset("eva-realistic")
    for settings in (
        aided,
        aided | {"method": "superimposed"},
        aided | {"waveform": "ofdm"},
        {"estimator": "dmrs", "waveform": "ofdm", "speed_kmh": 30},
        {"estimator": "embedded"},
    ):
        link = of.preset("eva-realistic", **settings)
        is_data = np.ones(link.grid.shape, bool) if link.layout is None else link.layout.is_data
        rows, symbols = (np.count_nonzero(~is_data.any(axis=axis)) for axis in (1, 0))
        print(
            settings,
            f"{1 - is_data.mean():.1%} of the cells, {rows} rows, {symbols} columns;",
            f"{link.overhead / plain.overhead - 1:.0%} more energy a bit",
        )


def estimation():
    for prefix, estimator in (("zp", of.PNPilot()), ("rcp", of.EmbeddedPilot())):
        known = of.preset("paper-detection", detector="ep", prefix=prefix)
        link = replace(known, estimator=estimator)
        loss = snr_at(link, 1e-3, 3000) - snr_at(known, 1e-3, 3000)
        print(estimator, f"loses {loss:.2f} dB; overhead {link.overhead:.3f}", flush=True)
    for sweeps in (50, 100, 200, 800):
        link = of.preset("paper-estimation", sweeps=sweeps, estimator="none")
        print(
            sweeps,
            "sweeps",
            *(f"{ber:.2e}" for ber in of.simulate(link, [6, 10, 14], frames=4000).ber),
        )


def solvers():
    """Iterative EP's errors over exact EP's, on the same frames, near a BER of 1e-3."""
    # The exact step is slow with rcp, and its few frames are lucky ones that need less SNR.
    rows = ("cp", 32, 192, 0), ("zp", 32, 192, 0), ("rcp", 32, 48, -2), ("cp", 8, 96, 0)
    for prefix, slots, frames, shift_db in rows:
        for name, snr_db in (("qpsk", 13), ("16qam", 20), ("64qam", 26.5)):
            settings = {"prefix": prefix, "N": slots, "constellation": name}
            solved = of.sweep(
                "eva-realistic",
                **settings,
                solver=["exact", "iterative"],
                snr_db=snr_db + shift_db,
                frames=frames,
            )
            exact, iterative = solved.points
            ratio = iterative.ber / exact.ber
            print(prefix, slots, name, f"BER {exact.ber:.1e}, {ratio:.3f}", flush=True)


def floors():
    """Whether the curve falls to 1e-6, and then stays there up to no noise at all."""
    levels = ("qpsk", [20, 26, 32, 40, 90]), ("64qam", [35, 41, 47, 53, 90])
    for (name, snrs_db), prefix, speed_kmh in product(levels, ("cp", "zp", "rcp"), (0, 500, 1000)):
        link = of.preset("eva-realistic", constellation=name, prefix=prefix, speed_kmh=speed_kmh)
        curve = of.simulate(link, snrs_db, frames=600 if speed_kmh else 4000)
        rates = (f"{point.snr_db:g} dB: {point.ber:.1e}" for point in curve.points)
        print(name, prefix, speed_kmh, *rates, flush=True)


def antennas():
    five_paths = {"detector": "ep", "constellation": "qpsk", "tx_antennas": 2, "rx_antennas": 2}
    for settings in ({}, {"prefix": "cp"}):
        link = of.preset("paper-detection", **five_paths, **settings)
        curve = of.simulate(link, [10, 11.2], frames=6000)
        gap = curve.snr_at(1e-4).snr_db - bound_snr(link, 1e-4)
        print("2 x 2", settings, f"{gap:.2f} dB from the bound at 1e-4", flush=True)
    four = {"constellation": "16qam", "tx_antennas": 4, "rx_antennas": 4, "frames": 200}
    for detector, snrs_db in (("ep", "11:1:15"), ("lmmse", "17:2:29")):
        curve = of.sweep("eva-realistic", **four, detector=detector, snr_db=snrs_db)
        print("4 x 4", detector, f"reaches 1e-3 at {curve.snr_at(1e-3).snr_db:.1f} dB", flush=True)


def correlated():
    for senders, receivers, name, snr_db, frames in (
        (2, 2, "qpsk", 17, 64),
        (2, 2, "16qam", 26, 32),
        (2, 4, "qpsk", 15, 32),
        (2, 4, "16qam", 24, 32),
        (4, 4, "qpsk", 25, 8),
    ):
        arrays = {"tx_antennas": senders, "rx_antennas": receivers, "correlation": "high"}
        for detector in ("ep", "lmmse"):
            link = of.preset("eva-realistic", constellation=name, detector=detector, **arrays)
            point = of.simulate(link, snr_db, frames=frames, seed=1).points[0]
            print(
                senders,
                "x",
                receivers,
                name,
                snr_db,
                detector,
                f"{point.ber:.1e}",
                point.bit_errors,
            )


STUDIES = detectors, llrs, embedded, pilots, estimation, solvers, floors, antennas, correlated

if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*effective sample size")
    for study in STUDIES:
        if study.__name__ in sys.argv or len(sys.argv) == 1:
            study()
