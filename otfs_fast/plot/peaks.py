"""The distribution of the peak-to-average power ratio."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .axes import axes_or_new, plain_line
from .legend import add_legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def papr(ratios_db: ArrayLike | Mapping[str, ArrayLike], ax: Axes | None = None) -> Axes:
    """The share of frames whose PAPR reaches each level: its complementary distribution.

    Args:
        ratios_db: From `papr_db`; one set of frames, or several by name.
        ax: Where to draw; by default a new figure.
    """
    named = ratios_db if isinstance(ratios_db, Mapping) else {"": ratios_db}
    curves = {name: np.sort(check.reals("ratios_db", one), None) for name, one in named.items()}
    if not curves or not all(levels.size for levels in curves.values()):
        raise ValueError("ratios_db must have at least one value for each curve, got none")
    axes, handles = axes_or_new(ax), []
    for name, levels in curves.items():
        shares = np.arange(levels.size, 0, -1) / levels.size
        handles.append(plain_line(axes, name, levels, shares, drawstyle="steps-pre"))
    axes.set(yscale="log", xlabel="PAPR (dB)", ylabel="CCDF")
    axes.grid(True, which="major", alpha=0.4)
    add_legend(axes, handles)
    return axes
