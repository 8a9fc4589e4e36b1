"""The figures of Murali and Chockalingam, "On OTFS Modulation for High-Doppler Fading Channels".

Each function draws one, and returns its numbers and the claims that it bears on. A claim's text
states the tolerance that its verdict uses.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from .. import plot
from .._checks import Array
from ..channel.fading import Fading
from ..channel.ideal import IdealChannel
from ..channel.noise import awgn
from ..channel.views import DOMAINS, channel_error, channel_response
from ..estimation.matched_filter import matched_filter
from ..estimation.pn import autocorrelation, pilot_channel, pn_pilot
from ..estimation.search import estimate_taps
from ..estimation.taps import Taps
from ..grid import Grid
from ..io.results import POINT_FIELDS
from ..simulation.presets import preset
from ..simulation.result import Result
from ..simulation.statistics import Stop
from ..simulation.sweep import simulate
from ..simulation.theory import matched_filter_bound

DOPPLERS = (100, 444.44, 1851)
FIVE_PATH_BOUND = {
    "Matched-filter bound": partial(matched_filter_bound, fading=[1] * 5, constellation="bpsk")
}


class Effort(NamedTuple):
    share: float
    threads: int

    def frames(self, full: int) -> int:
        return math.ceil(full * self.share)


class Claim(NamedTuple):
    paper: str
    ours: str
    agrees: bool


class Numbers(NamedTuple):
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    claims: Sequence[Claim] = ()


def _curves(
    name: str, curves: Mapping[str, Mapping[str, Any]], snr_db: Any, frames: int, effort: Effort
) -> Result:
    links = {label: preset(name, **settings) for label, settings in curves.items()}
    stop = Stop(frames=effort.frames(frames), frame_errors=effort.frames(5000), ber_floor=2e-6)
    return simulate(links, snr_db, stop=stop, seed=1, threads=effort.threads)


def _ber_numbers(result: Result, *claims: Claim) -> Numbers:
    rows = [[getattr(point, name) for name in POINT_FIELDS[:-1]] for point in result.points]
    return Numbers(POINT_FIELDS[:-1], rows, claims)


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


def channel_views(figure: Any, effort: Effort) -> Numbers:
    grid = Grid(64, 256, 3750.0)
    fading = Fading(np.arange(25) * grid.delay_resolution, max_doppler=300, doppler_model="jakes")
    paths = fading.draw(1, rng=1)[0]
    figure.set_size_inches(10, 3.1)
    for ax, domain in zip(figure.subplots(1, 3), DOMAINS, strict=True):
        plot.channel(grid, paths, domain, ax).set_title(domain.capitalize())
    powers = [abs(channel_response(grid, paths, domain)) ** 2 for domain in DOMAINS]
    shares = [np.mean(np.cumsum(np.sort(p, axis=None)[::-1]) < 0.9 * p.sum()) for p in powers]
    claim = Claim(
        "The channel is sparse in delay-Doppler (90% of its power in under 10% of the cells)",
        f"{shares[2]:.1%} of the cells, against {shares[0]:.0%} in time-frequency",
        shares[2] < 0.1 < shares[0],
    )
    rows = [[*cell, *(f"{p[cell]:.4g}" for p in powers)] for cell in np.ndindex(grid.shape)]
    return Numbers(["row", "column", *(f"{domain} power" for domain in DOMAINS)], rows, [claim])


def ber_doppler(figure: Any, effort: Effort) -> Numbers:
    curves = {f"{doppler} Hz": {"max_doppler": doppler} for doppler in DOPPLERS}
    result = _curves(
        "paper-detection", curves, [*range(0, 13, 2), 13, 14, 16, 18, 20], 30_000, effort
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


def pn_autocorrelation(figure: Any, effort: Effort) -> Numbers:
    lags = np.arange(-63, 64)
    values, ax = autocorrelation(pn_pilot(7))[lags], figure.add_subplot()
    figure.set_size_inches(6.4, 3)
    ax.plot(lags, values, ".-")
    ax.set(xlabel="Lag (samples)", ylabel="Autocorrelation", title="PN pilot, Np = 127")
    sidelobe = abs(values[lags != 0]).max()
    claim = Claim(
        "The autocorrelation is one peak (the rest under 0.01)",
        f"the rest is {sidelobe:.4f}",
        sidelobe < 0.01,
    )
    return Numbers(["lag", "autocorrelation"], list(zip(lags, values, strict=True)), [claim])


_FIVE = ((10, 60), (20, 110), (30, 30), (80, 40), (110, 90))
# The SNR of each example, and for each panel the pilot's degree and the paths' cells.
EXAMPLES: dict[int, tuple[int, list[tuple[int, Any]]]] = {
    1: (0, [(7, [(40, 90)]), (7, [(80, 60)])]),
    2: (20, [(7, [(100, 30), (10, 80)]), (7, [(60, 20), (70, 70)])]),
    3: (20, [(7, _FIVE), (10, _FIVE)]),
}


def matched_filter_example(number: int, figure: Any, effort: Effort) -> Numbers:
    snr_db, panels = EXAMPLES[number]
    figure.set_size_inches(9, 4)
    shown, found, floors = [], 0, []
    for panel, (degree, cells) in enumerate(panels, 1):
        pilot, (delays, dopplers) = pn_pilot(degree), np.transpose(cells)
        clean = pilot_channel(pilot, Taps(np.ones(1), delays, dopplers))
        A = abs(matched_filter(awgn(clean, 10 ** (-snr_db / 10) / pilot.size, rng=panel), pilot))
        ranked = np.sort(A, axis=None)[::-1]
        found += np.sum(A[delays, dopplers] > ranked[len(cells)])
        floors.append(ranked[len(cells)])
        shown.append(A[:127, :127])  # every path lies in this corner
        ax = plot.matched_filter(
            shown[-1], figure.add_subplot(1, 2, panel, projection="3d"), signed=False
        )
        where = ", ".join(map(str, cells)) if len(cells) < 5 else "five paths"
        ax.set_title(f"Np = {pilot.size}, {snr_db} dB: {where}", fontsize="medium")
    total = sum(len(cells) for _, cells in panels)
    claims = [
        Claim(
            f"Example {number}: the highest peaks are at the paths",
            f"{found} of {total}",
            found == total,
        )
    ]
    if panels[0][0] != panels[1][0]:
        ours = f"the highest is {floors[1]:.2f}, against {floors[0]:.2f}"
        claims.append(
            Claim("Other entries are lower for Np = 1023 than for 127", ours, floors[1] < floors[0])
        )
    rows = [[*cell, *(f"{A[cell]:.4g}" for A in shown)] for cell in np.ndindex(127, 127)]
    return Numbers(["delay_bin", "doppler_bin", "left magnitude", "right magnitude"], rows, claims)


@cache
def _estimation_error(
    degree: int, snr_db: float, method: str, effort: Effort
) -> tuple[float, float]:
    """The mean of ||H - He||, and the NMSE in decibels, on the paper's five taps."""
    link, pilot = preset("paper-estimation"), pn_pilot(degree)
    grid, paths = link.grid, link.fading.draw(effort.frames(4000), rng=1)
    clean = pilot_channel(
        pilot.astype(np.float32), Taps.from_paths(paths, grid.sample_rate, grid.size)
    )
    received = awgn(clean, 10 ** (-snr_db / 10) / pilot.size, rng=2, threads=effort.threads)
    taps = estimate_taps(
        received, pilot, 5, method, max_delay_bins=5, max_doppler_bins=4, threads=effort.threads
    )
    H, estimate = (
        IdealChannel(grid, one) for one in (paths, taps.to_paths(grid.sample_rate, grid.size))
    )
    errors = channel_error(H, estimate)
    return float(errors.mean()), float(
        10 * np.log10(np.sum(errors**2) / np.sum(channel_error(H) ** 2))
    )


def _lines(
    figure: Any, x: Sequence[float], lines: Mapping[str, Any], header: list[str], **labels: str
) -> Numbers:
    ax = figure.add_subplot()
    for label, values in lines.items():
        ax.plot(x, values, "o--" if "paper" in label else "o-", markersize=4, label=label)
    ax.set(**labels)
    ax.grid(True, alpha=0.4)
    ax.legend(fontsize="small")
    rows = [
        [label, *pair] for label, values in lines.items() for pair in zip(x, values, strict=True)
    ]
    return Numbers(["curve", *header], rows)


def _falls(what: str, lines: Mapping[str, Sequence[float]]) -> list[Claim]:
    steps: Array = np.diff(list(lines.values()))
    return [
        Claim(
            f"The estimation error falls with {what}",
            f"in {np.sum(steps < 0)} of {steps.size} steps",
            bool((steps < 0).all()),
        )
    ]


_ERROR_AXIS = "Mean of ||H - He|| (Frobenius norm)"


def error_snr(figure: Any, effort: Effort) -> Numbers:
    levels = range(-10, 11, 4)
    lines = {
        f"Np = {2**r - 1}": [_estimation_error(r, snr, "peaks", effort)[0] for snr in levels]
        for r in (5, 7, 10)
    }
    numbers = _lines(
        figure,
        levels,
        lines,
        ["pilot_snr_db", "error"],
        xlabel="Pilot SNR (dB)",
        ylabel=_ERROR_AXIS,
        yscale="log",
    )
    return numbers._replace(claims=_falls("pilot SNR", lines))


def error_length(figure: Any, effort: Effort) -> Numbers:
    degrees = range(4, 11)
    lines = {
        f"{snr} dB": [_estimation_error(r, snr, "peaks", effort)[0] for r in degrees]
        for snr in (0, 5, 10)
    }
    numbers = _lines(
        figure,
        degrees,
        lines,
        ["degree", "error"],
        xlabel="Degree r (Np = 2^r - 1)",
        ylabel=_ERROR_AXIS,
        yscale="log",
    )
    return numbers._replace(claims=_falls("pilot length", lines))


def _loss(result: Result, label: str, known: str) -> float:
    reached = _snr_at(result, label, 1e-2)
    return reached - _snr_at(result, known, 1e-2) if math.isfinite(reached) else math.inf


def ber_estimated_temperature(figure: Any, effort: Effort) -> Numbers:
    kinds = {"known channel": "none", "Np = 1023": "pn-index"}
    curves = {
        f"{kind}, temperature {t}": {"estimator": e, "temperature": t}
        for t in (1.5, 2)
        for kind, e in kinds.items()
    }
    result = _curves("paper-estimation", curves, range(0, 17, 2), 6000, effort)
    plot.ber(result, figure.add_subplot()).set_title("Gibbs with a temperature, 32 x 32, BPSK")
    losses = [
        _loss(result, *(f"{kind}, temperature {t}" for kind in reversed(kinds))) for t in (1.5, 2)
    ]
    ours = f"{_decibels(losses[0])} at temperature 1.5, {_decibels(losses[1])} at 2"
    return _ber_numbers(
        result, Claim("Np = 1023 loses little (under 0.5 dB at BER 1e-2)", ours, max(losses) < 0.5)
    )


def ber_estimated_length(figure: Any, effort: Effort) -> Numbers:
    curves: dict[str, dict[str, Any]] = {"known channel": {"estimator": "none"}}
    curves |= {f"Np = {length}": {"pilot_length": length} for length in (1023, 127, 15)}
    curves["Np = 127, cancel (ours)"] = {"pilot_length": 127, "method": "cancel"}
    result = _curves("paper-estimation", curves, range(0, 17, 2), 6000, effort)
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


def otfs_ofdm(figure: Any, effort: Effort) -> Numbers:
    curves: dict[str, dict[str, Any]] = {
        "OFDM, one tap, 1851 Hz": {"waveform": "ofdm"},
        "OFDM, one tap, no Doppler": {"waveform": "ofdm", "max_doppler": 0},
        "OTFS, EP, 1851 Hz": {"prefix": "cp", "detector": "ep"},
    }
    result = _curves("paper-detection", curves, [0, 3, 6, 9, 12, 15, 20, 25, 30], 30_000, effort)
    plot.ber(result, figure.add_subplot(), bounds=FIVE_PATH_BOUND).set_title(
        "Cyclic prefix, 128 x 32, BPSK"
    )
    moving, still = (result.curve(label).ber[-1] for label in list(curves)[:2])
    ours = f"{moving:.1e}, against {still:.1e} without Doppler"
    return _ber_numbers(
        result, Claim("OFDM breaks down at 1851 Hz (BER over 1e-2 at 30 dB)", ours, moving > 1e-2)
    )


def detectors(figure: Any, effort: Effort) -> Numbers:
    curves = {
        "Gibbs (the paper's)": {},
        "LMMSE": {"detector": "lmmse"},
        "Gibbs from LMMSE": {"init": "lmmse"},
        "EP": {"detector": "ep"},
    }
    result = _curves("paper-detection", curves, range(0, 19, 2), 60_000, effort)
    plot.ber(result, figure.add_subplot(), bounds=FIVE_PATH_BOUND).set_title(
        "Ideal pulses, 1851 Hz, 128 x 32, BPSK"
    )
    return _ber_numbers(result)


def estimators(figure: Any, effort: Effort) -> Numbers:
    levels, names = range(-10, 21, 5), {"peaks": "peaks (the paper's)", "cancel": "cancel"}
    lines = {
        f"{name}, Np = {2**r - 1}": [_estimation_error(r, snr, method, effort)[1] for snr in levels]
        for method, name in names.items()
        for r in (7, 10)
    }
    return _lines(
        figure,
        levels,
        lines,
        ["pilot_snr_db", "nmse_db"],
        xlabel="Pilot SNR (dB)",
        ylabel="NMSE (dB)",
    )


FIGURES: dict[str, Callable[[Any, Effort], Numbers]] = {
    **{draw.__name__: draw for draw in (channel_views, ber_doppler, pn_autocorrelation)},
    **{f"matched_filter_{n}": partial(matched_filter_example, n) for n in EXAMPLES},
    **{draw.__name__: draw for draw in (error_snr, error_length, ber_estimated_temperature)},
    **{draw.__name__: draw for draw in (ber_estimated_length, otfs_ofdm, detectors, estimators)},
}
