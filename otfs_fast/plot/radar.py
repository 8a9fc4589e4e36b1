"""A radar's map, and its errors beside their bounds."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from ..sensing.radar import Radar
from ..sensing.targets import Targets
from .axes import axes_or_new
from .curves import ber
from .images import image, power_db
from .legend import add_legend
from .lines import Results
from .quantities import RADAR_MEASURES

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_OVERSAMPLING = 4
_RANGE_DB = 50.0


def range_speed(
    radar: Radar,
    echo: ArrayLike,
    x: ArrayLike,
    ax: Axes | None = None,
    *,
    truth: Targets | None = None,
) -> Axes:
    """One frame's map in metres and m/s, with what `radar.detect` finds, and the `truth` if given.

    Several antennas' maps are averaged in power.
    """
    values = check.instance("radar", radar, Radar).map(echo, x, oversampling=_OVERSAMPLING)
    if values.ndim != 2 + (radar.rx_antennas > 1):
        raise ValueError(f"echo and x must be one frame, got maps of shape {values.shape}")
    sizes = np.sqrt(np.mean(abs(values.reshape(-1, *values.shape[-2:])) ** 2, axis=0))
    (ranges, speeds), ax = radar.map_axes(_OVERSAMPLING), axes_or_new(ax)
    axes = (speeds, "Speed (m/s)"), (ranges, "Range (m)")
    image(ax, power_db(sizes, _RANGE_DB), *axes, "Power (dB)")
    marks = {"found": (radar.detect(echo, x), {"marker": "o", "mfc": "none", "ms": 9, "c": "red"})}
    if truth is not None:
        marks["true"] = check.instance("truth", truth, Targets), {"marker": "+", "c": "black"}
    handles = []
    for label, (targets, style) in marks.items():
        shown = targets.gains != 0
        handles += ax.plot(
            targets.speeds[shown], targets.ranges[shown], ls="none", label=label, **style
        )
    add_legend(ax, handles)
    return ax


def sensing(
    results: Results, ax: Axes | None = None, *, x: str | None = None, y: str = "range_rmse"
) -> Axes:
    """A sensing study's curves with their 95% intervals. An error's bound is a broad, pale line.

    Args:
        results: One result, several, or several by name.
        ax: Where to draw; by default a new figure.
        x: A setting, such as `"target_range"`, instead of the SNR.
        y: `"range_rmse"`, `"speed_rmse"`, `"angle_rmse"`, `"detection"` or `"false_alarm"`.
    """
    return ber(results, ax, x=x, y=check.choice("y", y, RADAR_MEASURES))
