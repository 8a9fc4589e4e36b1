"""The figures of the PN pilot and its estimation error."""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np

from ... import plot
from ..._checks import Array
from ...channel.fading import Fading
from ...channel.noise import awgn
from ...estimation.path_fit.matched_filter import matched_filter
from ...estimation.path_fit.search import estimate_taps
from ...estimation.pn.sequence import autocorrelation, pilot_channel, pn_pilot
from ...estimation.pn.taps import Taps
from ...operators.error import channel_error
from ...operators.ideal import IdealChannel
from ...plot.axes import next_style
from ...plot.legend import add_legend
from ...study.preset import preset
from .base import Budget, Claim, Numbers


def pn_autocorrelation(figure: Any, budget: Budget) -> Numbers:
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


def matched_filter_example(number: int, figure: Any, budget: Budget) -> Numbers:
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
    degree: int, snr_db: float, method: str, budget: Budget
) -> tuple[float, float]:
    """The mean of ||H - He||, and the NMSE in decibels, on the paper's five taps."""
    link, pilot = preset("paper-estimation"), pn_pilot(degree)
    assert isinstance(link.fading, Fading)
    grid, paths = link.grid, link.fading.draw(budget.frames(4000), rng=1)
    clean = pilot_channel(
        pilot.astype(np.float32), Taps.from_paths(paths, grid.sample_rate, grid.size)
    )
    received = awgn(clean, 10 ** (-snr_db / 10) / pilot.size, rng=2, threads=budget.threads)
    taps = estimate_taps(
        received, pilot, 5, method, max_delay_bins=5, max_doppler_bins=4, threads=budget.threads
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
    handles = [ax.plot(x, y, label=label, **next_style(ax))[0] for label, y in lines.items()]
    ax.set(**labels)
    ax.grid(True, alpha=0.4)
    add_legend(ax, handles)
    rows = [
        [label, *pair] for label, values in lines.items() for pair in zip(x, values, strict=True)
    ]
    return Numbers(["curve", *header], rows)


def _error_falls(
    figure: Any, x: range, lines: Mapping[str, Any], *, column: str, axis: str, claim: str
) -> Numbers:
    ylabel = r"Mean of $\|\mathbf{H} - \mathbf{H}_e\|_F$"
    numbers = _lines(figure, x, lines, [column, "error"], xlabel=axis, ylabel=ylabel, yscale="log")
    steps: Array = np.diff(list(lines.values()))
    evidence = f"in {np.sum(steps < 0)} of {steps.size} steps"
    holds = Claim(f"The estimation error falls with {claim}", evidence, bool((steps < 0).all()))
    return numbers._replace(claims=[holds])


def error_snr(figure: Any, budget: Budget) -> Numbers:
    levels = range(-10, 11, 4)
    lines = {
        f"Np = {2**r - 1}": [_estimation_error(r, snr, "peaks", budget)[0] for snr in levels]
        for r in (5, 7, 10)
    }
    names = {"column": "pilot_snr_db", "axis": "Pilot SNR (dB)", "claim": "pilot SNR"}
    return _error_falls(figure, levels, lines, **names)


def error_length(figure: Any, budget: Budget) -> Numbers:
    degrees = range(4, 11)
    lines = {
        f"{snr} dB": [_estimation_error(r, snr, "peaks", budget)[0] for r in degrees]
        for snr in (0, 5, 10)
    }
    names = {"column": "degree", "axis": "Degree $r$ ($N_p = 2^r - 1$)", "claim": "pilot length"}
    return _error_falls(figure, degrees, lines, **names)


def estimators(figure: Any, budget: Budget) -> Numbers:
    levels, names = range(-10, 21, 5), {"peaks": "peaks (the paper's)", "cancel": "cancel"}
    lines = {
        f"{name}, Np = {2**r - 1}": [_estimation_error(r, snr, method, budget)[1] for snr in levels]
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
