"""Power spectra."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ..modulation.spectrum import power_spectrum
from .axes import axes_or_new, plain_line
from .legend import add_legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LOWEST_DB = -100


def spectrum(
    samples: ArrayLike | Mapping[str, ArrayLike],
    sample_rate: float | None = None,
    ax: Axes | None = None,
    *,
    bins: int = 256,
) -> Axes:
    """The power spectral density, each curve in decibels below its own peak.

    Args:
        samples: Frames `(..., n)` from `oversampled`, which are averaged; one set, or several by
            name.
        sample_rate: Theirs, in hertz. Without it, frequency is in cycles a sample.
        ax: Where to draw; by default a new figure.
        bins: The points of each curve.
    """
    named = samples if isinstance(samples, Mapping) else {"": samples}
    rate = 1.0 if sample_rate is None else sample_rate
    curves = {name: power_spectrum(one, rate, bins) for name, one in named.items()}
    if not curves:
        raise ValueError("samples must have at least one signal, got none")
    axes, handles = axes_or_new(ax), []
    for name, (frequencies, shares) in curves.items():
        levels = 10 * np.log10(np.maximum(shares / shares.max(), 1e-30))
        across = frequencies if sample_rate is None else frequencies / 1e6
        handles.append(plain_line(axes, name, across, levels))
    unit = "cycles a sample" if sample_rate is None else "MHz"
    axes.set(xlabel=f"Frequency ({unit})", ylabel="Power density (dB)", ylim=(LOWEST_DB, 5))
    axes.grid(True, which="major", alpha=0.4)
    add_legend(axes, handles)
    return axes
