"""An array's gain against the angle."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from ..channel.antenna_array import AntennaArray
from .axes import axes_or_new, plain_line
from .legend import add_legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes

RANGE_DB, POINTS = 50, 3601


def pattern(
    array: AntennaArray,
    weights: ArrayLike | Mapping[str, ArrayLike | None] | None = None,
    ax: Axes | None = None,
    *,
    cut: str = "azimuth",
) -> Axes:
    """An array's gain in dBi, through the direction that it faces; see `AntennaArray.gain_db`.

    Args:
        array: An `AntennaArray`.
        weights: One for each port, or several such beams by name. By default all are equal.
        ax: Where to draw; by default a new figure.
        cut: `"azimuth"` or `"zenith"`, the angle that varies.
    """
    check.instance("array", array, AntennaArray)
    if check.choice("cut", cut, ("azimuth", "zenith")) == "azimuth":
        angles = np.linspace(-180, 180, POINTS)
        azimuths, zeniths = np.broadcast_arrays(angles, 90 + array.downtilt_deg)
    else:
        angles = np.linspace(0, 180, POINTS)
        azimuths, zeniths = np.broadcast_arrays(array.bearing_deg, angles)
    named = weights if isinstance(weights, Mapping) else {"": weights}
    curves = {name: array.gain_db(azimuths, zeniths, one) for name, one in named.items()}
    if not curves:
        raise ValueError("weights must have at least one beam, got none")
    axes = axes_or_new(ax)
    handles = [plain_line(axes, name, angles, gains) for name, gains in curves.items()]
    top = max(gains.max() for gains in curves.values()) + 3
    axes.set(xlabel=f"{cut.strip().capitalize()} (degrees)", ylabel="Gain (dBi)")
    axes.set(xlim=angles[[0, -1]], ylim=(top - RANGE_DB, top))
    axes.set_xticks(np.linspace(angles[0], angles[-1], 7))
    axes.grid(True, which="major", alpha=0.4)
    add_legend(axes, handles)
    return axes
