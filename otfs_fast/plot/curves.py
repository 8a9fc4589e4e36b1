"""Results as curves."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .._checks import Array
from .axes import axes_or_new, drawn_on, next_style
from .legend import add_legend
from .lines import Line, Results, are_coded, are_of_scenes, lines_of
from .outage import check_outage_axes, outage_bounds
from .quantities import MEASURES, RADAR_MEASURES, Measure, axis_title, measure_named

if TYPE_CHECKING:
    from matplotlib.axes import Axes

NO_ERRORS = r"$\triangledown$ no errors: the 95% upper bound"


BOUNDS = "pale: the Cramér-Rao bound"


def _draw(ax: Any, line: Line, measure: Measure, places: Mapping[Any, int]) -> tuple[Any, bool]:
    """The line's handle, and whether it has a point without errors."""
    estimates = zip(line.x, map(measure.of, line.points), strict=True)
    rows = [(places.get(x, x), *estimate) for x, estimate in estimates if estimate is not None]
    # A link without the setting, such as LMMSE among iterations, is a level to compare with.
    is_level = rows[0][0] is None
    x, value, low, high = np.array(rows[:1] if is_level else sorted(rows), float).T
    seen = (value > 0) | (measure.scale != "log")
    style = next_style(ax) | ({"linestyle": "none"} if places and not is_level else {})
    (handle,) = ax.plot(x[seen], value[seen], **style)
    handle.set_label(line.name)
    colour = handle.get_color()
    drawn_on(ax).lowest_rate = float(min([*value[seen], *high[~seen], drawn_on(ax).lowest_rate]))
    if is_level:
        handle.set_marker("none" if seen[0] else "v")
        height = value[0] if seen[0] else high[0]
        ax.axhline(height, color=colour, linestyle=style["linestyle"], linewidth=1.2)
    elif (high > low).any():
        spans = np.maximum([value - low, high - value], 0)[:, seen]
        ax.errorbar(x[seen], value[seen], spans, fmt="none", ecolor=colour, capsize=2, lw=0.8)
    if measure.bound is not None and not is_level:
        bounds = zip(line.x, map(measure.bound, line.points), strict=True)
        pairs = sorted((places.get(x, x), bound[0]) for x, bound in bounds if bound is not None)
        shape = {"marker": "_", "ms": 20, "mew": 4, "ls": "none"} if places or x.size == 1 else {}
        ax.plot(*np.array(pairs).T, color=colour, alpha=0.3, lw=4, zorder=1, **shape)
    ax.plot(x[~seen], high[~seen], "v", color=colour, markerfacecolor="none", markersize=5)
    return handle, not seen.all()


def _mark_x(ax: Any, x: str, values: list[Any], places: Mapping[Any, int]) -> None:
    from matplotlib import ticker

    ax.set_xlabel(axis_title(x))
    if places:
        ax.set_xticks(range(len(places)), map(str, places), parse_math=False, usetex=False)
        ax.set_xlim(-0.5, len(places) - 0.5)
    elif values and all(isinstance(value, int) for value in values):
        steps = np.diff(values)
        if len(values) > 3 and values[0] > 0 and steps[-1] >= 4 * steps[0]:  # sizes that double
            ax.set_xscale("log")
            ax.set_xticks(values, map(str, values))
            ax.xaxis.set_minor_locator(ticker.NullLocator())
        else:
            ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    elif values and not 1e-3 < max(map(abs, values)) < 1e5:
        ax.xaxis.set_major_formatter(ticker.EngFormatter(sep=""))
    elif values and values[-1] - values[0] >= 8:  # no ticks at 2.5 dB
        ax.xaxis.set_major_locator(ticker.MaxNLocator("auto", steps=[1, 2, 5, 10]))


def ber(
    results: Results,
    ax: Axes | None = None,
    *,
    x: str | None = None,
    y: str | None = None,
    bounds: Mapping[str, Callable[[Array], ArrayLike]] | None = None,
    outage: bool = False,
    ebn0: bool = False,
) -> Axes:
    """Curves with their 95% intervals. A point with no errors is a triangle at its upper bound.

    Args:
        results: One result, several, or several by name.
        ax: Where to draw; by default a new figure.
        x: A setting, such as `"speed_kmh"`, instead of the SNR. Curves that differ only in it
            are joined, one line for each SNR.
        y: `"ber"`, `"fer"`, `"bler"` (the same), `"nmse"`, `"throughput"`, `"time"` a frame,
            or a measure's name. By default the BLER if every curve has a code, else the BER.
        bounds: Black curves by name, each a function of the horizontal axis, such as `ber_awgn`.
        outage: Draw each link's `outage_bound` too.
        ebn0: Plot against Eb/N0 rather than Es/N0.
    """
    if ebn0 and x not in (None, "ebn0_db"):
        raise ValueError(f"give x or ebn0, got both: x is {check.shown(x)}")
    x = ("ebn0_db" if ebn0 else "snr_db") if x is None else check.instance("x", x, str)
    if check.flag("outage", outage):
        check_outage_axes(x, y)
        bounds = {**outage_bounds(results, x), **(bounds or {})}
    is_sensing = are_of_scenes(results)
    if y is None and is_sensing:
        y = "range_rmse"
    elif y is None:
        y = "bler" if are_coded(results) else "fer" if outage else "ber"
    everything = lines_of(results, x)
    if is_sensing and y in RADAR_MEASURES:
        measure = RADAR_MEASURES[y]
    else:
        measure = measure_named(y, [point for line in everything for point in line.points])
    lines = [line for line in everything if any(map(measure.of, line.points))]
    if not lines and any(line.points for line in everything):
        raise ValueError(f"y={y!r} needs {measure.needs}, which none of these curves has")
    values = list(dict.fromkeys(one for line in lines for one in line.x if one is not None))
    is_named = any(isinstance(value, str | bool) for value in values)
    places = {value: i for i, value in enumerate(values)} if is_named else {}
    ax = axes_or_new(ax)
    drawn = [_draw(ax, line, measure, places) for line in lines]
    handles = [handle for handle, _ in drawn]
    _mark_x(ax, x, values if is_named else sorted(values), places)
    ax.set_yscale(measure.scale)
    ax.set_ylabel(measure.title, parse_math=False, usetex=False)
    bottom, top = ax.get_ylim()
    for i, (name, curve) in enumerate((bounds or {}).items() if values and not is_named else ()):
        along = np.linspace(min(values), max(values), 100)
        handles += ax.plot(along, curve(along), ("k--", "k:", "k-.")[i % 3], lw=0.8, label=name)
    if measure in MEASURES.values() and measure.title.endswith("rate"):
        # A bound, or the interval of a few errors, may fall decades below the data.
        ax.set_ylim(max(bottom / 2, drawn_on(ax).lowest_rate / 10), min(top, 1.3))
    ax.grid(True, which="major", alpha=0.4)
    note = NO_ERRORS if any(is_empty for _, is_empty in drawn) else None
    add_legend(ax, handles, BOUNDS if measure.bound else note)
    return ax
