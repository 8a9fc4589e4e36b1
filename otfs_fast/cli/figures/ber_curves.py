"""The BER figures."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from ... import plot
from ...engine.tally import Stop
from ...results.result import POINT_FIELDS, Result
from ...study.preset import preset
from ...study.simulate import simulate
from ...theory.closed_forms import matched_filter_bound
from .base import Budget, Claim, Numbers

DOPPLERS = (100, 444.44, 1851)
FIVE_PATH_BOUND = {
    "Matched-filter bound": partial(matched_filter_bound, fading=[1] * 5, constellation="bpsk")
}


def _curves(
    name: str, curves: Mapping[str, Mapping[str, Any]], snr_db: Any, frames: int, budget: Budget
) -> Result:
    links = {label: preset(name, **settings) for label, settings in curves.items()}
    stop = Stop(frames=budget.frames(frames), frame_errors=budget.frames(5000), ber_floor=2e-6)
    return simulate(links, snr_db, stop=stop, seed=1, threads=budget.threads)


def _ber_numbers(result: Result, *claims: Claim) -> Numbers:
    names = POINT_FIELDS[: POINT_FIELDS.index("seconds")]
    rows = [[getattr(point, name) for name in names] for point in result.points]
    return Numbers(names, rows, claims)


def _snr_at(result: Result, label: str, ber: float) -> float:
    """Where a curve first falls to `ber`, interpolated on the log scale; infinite if never."""
    curve = result.curve(label)
    below = np.flatnonzero(curve.ber <= ber)
    if below.size == 0 or below[0] == 0:
        return math.inf if below.size == 0 else float(curve.snr_db[0])
    pair = [below[0], below[0] - 1]
    return float(np.interp(np.log(ber), np.log(curve.ber[pair] + 1e-12), curve.snr_db[pair]))


def _decibels(value: float) -> str:
    return f"{value:.1f} dB" if math.isfinite(value) else "never reached"


def ber_doppler(figure: Any, budget: Budget) -> Numbers:
    curves = {f"{doppler} Hz": {"max_doppler": doppler} for doppler in DOPPLERS}
    result = _curves(
        "paper-detection", curves, [*range(0, 13, 2), 13, 14, 16, 18, 20], 30_000, budget
    )
    plot.ber(result, figure.add_subplot()).set_title("Randomized Gibbs, 3 sweeps, 128 x 32, BPSK")
    rates = [point.ber for point in result.points if point.snr_db == 13]
    claims = [
        Claim(
            f"BER 1e-3 at about 13 dB at {label} (within a factor 1.5)",
            f"{rate:.1e}",
            1 / 1.5 < rate / 1e-3 < 1.5,
        )
        for label, rate in zip(curves, rates, strict=True)
    ]
    ratio = max(rates) / min(rates)
    same = Claim(
        "BER hardly depends on Doppler (within a factor 1.5)",
        f"a factor {ratio:.1f} at 13 dB",
        ratio < 1.5,
    )
    return _ber_numbers(result, *claims, same)


def _loss(result: Result, label: str, known: str) -> float:
    reached = _snr_at(result, label, 1e-2)
    return reached - _snr_at(result, known, 1e-2) if math.isfinite(reached) else math.inf


def ber_estimated_temperature(figure: Any, budget: Budget) -> Numbers:
    kinds = {"known channel": "none", "Np = 1023": "pn-index"}
    curves = {
        f"{kind}, temperature {t}": {"estimator": e, "temperature": t}
        for t in (1.5, 2)
        for kind, e in kinds.items()
    }
    result = _curves("paper-estimation", curves, range(0, 17, 2), 6000, budget)
    plot.ber(result, figure.add_subplot()).set_title("Gibbs with a temperature, 32 x 32, BPSK")
    losses = [
        _loss(result, *(f"{kind}, temperature {t}" for kind in reversed(kinds))) for t in (1.5, 2)
    ]
    ours = f"{_decibels(losses[0])} at temperature 1.5, {_decibels(losses[1])} at 2"
    return _ber_numbers(
        result, Claim("Np = 1023 loses little (under 0.5 dB at BER 1e-2)", ours, max(losses) < 0.5)
    )


def ber_estimated_length(figure: Any, budget: Budget) -> Numbers:
    curves: dict[str, dict[str, Any]] = {"known channel": {"estimator": "none"}}
    curves |= {f"Np = {length}": {"pilot_length": length} for length in (1023, 127, 15)}
    curves["Np = 127, cancel (ours)"] = {"pilot_length": 127, "method": "cancel"}
    result = _curves("paper-estimation", curves, range(0, 17, 2), 6000, budget)
    plot.ber(result, figure.add_subplot()).set_title("Gibbs at temperature 2, 32 x 32, BPSK")
    medium, short = (_loss(result, f"Np = {length}", "known channel") for length in (127, 15))
    return _ber_numbers(
        result,
        Claim(
            "Np = 127 loses about 1 dB at BER 1e-2 (0.5 to 1.5)",
            _decibels(medium),
            0.5 <= medium <= 1.5,
        ),
        Claim("Np = 15 loses severely (over 3 dB at BER 1e-2)", _decibels(short), short > 3),
    )


def otfs_ofdm(figure: Any, budget: Budget) -> Numbers:
    curves: dict[str, dict[str, Any]] = {
        "OFDM, one tap, 1851 Hz": {"waveform": "ofdm"},
        "OFDM, one tap, no Doppler": {"waveform": "ofdm", "max_doppler": 0},
        "OTFS, EP, 1851 Hz": {"prefix": "cp", "detector": "ep"},
    }
    result = _curves("paper-detection", curves, [0, 3, 6, 9, 12, 15, 20, 25, 30], 30_000, budget)
    plot.ber(result, figure.add_subplot(), bounds=FIVE_PATH_BOUND).set_title(
        "Cyclic prefix, 128 x 32, BPSK"
    )
    moving, still = (result.curve(label).ber[-1] for label in list(curves)[:2])
    ours = f"{moving:.1e}, against {still:.1e} without Doppler"
    return _ber_numbers(
        result, Claim("OFDM breaks down at 1851 Hz (BER over 1e-2 at 30 dB)", ours, moving > 1e-2)
    )


def detectors(figure: Any, budget: Budget) -> Numbers:
    curves = {
        "Gibbs (the paper's)": {},
        "LMMSE": {"detector": "lmmse"},
        "Gibbs from LMMSE": {"init": "lmmse"},
        "EP": {"detector": "ep"},
    }
    result = _curves("paper-detection", curves, range(0, 19, 2), 60_000, budget)
    plot.ber(result, figure.add_subplot(), bounds=FIVE_PATH_BOUND).set_title(
        "Ideal pulses, 1851 Hz, 128 x 32, BPSK"
    )
    return _ber_numbers(result)
