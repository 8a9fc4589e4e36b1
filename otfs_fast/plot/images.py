"""Pictures of frames, channels and constellations."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .._checks import Array
from ..channel.impulse_response import Multipath
from ..channel.paths import Paths
from ..constellation import Constellation
from ..grid import Grid
from ..operators.response import DOMAINS, channel_response
from .axes import axes_or_new

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SURFACE_CELLS = 256
_RANGE_DB = 40.0
_MARGIN_BINS = 4.5  # by then the sidelobes of a path between two bins are 17 dB down


def _one_array(name: str, value: ArrayLike, shape: tuple[int | None, int | None]) -> Array:
    array = check.signal(name, value, shape)
    if array.ndim != 2 or array.size == 0:
        raise ValueError(f"{name} must be one frame, with two axes, got shape {array.shape}")
    return array


def image(
    ax: Any, values: Array, x: tuple[Array, str], y: tuple[Array, str], unit: str, **options: Any
) -> Axes:
    def edges(centres: Array) -> Array:
        step = centres[1] - centres[0] if centres.size > 1 else 1
        return np.append(centres, centres[-1] + step) - step / 2

    mesh = ax.pcolormesh(edges(x[0]), edges(y[0]), values, rasterized=True, **options)
    ax.figure.colorbar(mesh, ax=ax, label=unit)
    ax.set(xlabel=x[1], ylabel=y[1])
    return ax


def power_db(values: Array, range_db: float = _RANGE_DB) -> Array:
    power = 20 * np.log10(np.maximum(abs(values).astype(float), 1e-150))
    return np.maximum(power, power.max() - range_db)


def _signed(count: int) -> Array:
    return np.arange(count) - count // 2


def delay_doppler(frame: ArrayLike, grid: Grid | None = None, ax: Axes | None = None) -> Axes:
    """The power in each cell of one frame. With a `grid`, the axes are in seconds and hertz."""
    values = np.fft.fftshift(_one_array("frame", frame, (None, None)), axes=1)
    delays, dopplers = np.arange(values.shape[0]), _signed(values.shape[1])
    x, y = (dopplers * 1.0, "Doppler (bins)"), (delays * 1.0, "Delay (bins)")
    if grid is not None:
        x = dopplers * check.instance("grid", grid, Grid).doppler_resolution, "Doppler (Hz)"
        y = delays * grid.delay_resolution * 1e6, "Delay (µs)"
    return image(axes_or_new(ax), power_db(values), x, y, "Power (dB)")


def _span(values: Array, step: float, limits: tuple[float, float]) -> tuple[float, float]:
    """Whole bins around the values; all of them if a value lies beyond the axis and wraps."""
    if values.min() < limits[0] or values.max() > limits[1]:
        return limits
    low, high = np.round(np.array([values.min(), values.max()]) / step)
    return max((low - _MARGIN_BINS) * step, limits[0]), min((high + _MARGIN_BINS) * step, limits[1])


def channel(
    grid: Grid,
    paths: Multipath,
    domain: str = "doppler-delay",
    ax: Axes | None = None,
    *,
    crop: bool = True,
) -> Axes:
    """The power of one channel in a domain of `channel_response`.

    Delay and Doppler are cropped to a few bins around the paths, unless `crop` is False. An
    impulse response has no Doppler shifts, so only its delay is cropped.
    """
    domain = check.choice("domain", domain, DOMAINS)
    response = _one_array("paths' response", channel_response(grid, paths, domain), grid.shape)
    times, rows = np.arange(grid.N) / grid.subcarrier_spacing * 1e3, np.arange(grid.M)
    if domain == "doppler-delay":
        ax = delay_doppler(response, grid, ax)
    else:
        y = rows * grid.delay_resolution * 1e6, "Delay (µs)"
        if domain == "time-frequency":
            y = rows * grid.subcarrier_spacing / 1e3, "Frequency (kHz)"
        ax = image(axes_or_new(ax), power_db(response), (times, "Time (ms)"), y, "Power (dB)")
    sizes = abs(paths.gains) if isinstance(paths, Paths) else abs(paths.gains).max(axis=-1)
    shows = sizes >= sizes.max(initial=0) * 10 ** (-_RANGE_DB / 20)
    if check.flag("crop", crop) and domain != "time-frequency" and shows.any():
        ax.set_ylim(_span(paths.delays[shows] * 1e6, grid.delay_resolution * 1e6, ax.get_ylim()))
        if domain == "doppler-delay" and isinstance(paths, Paths):
            ax.set_xlim(_span(paths.dopplers[shows], grid.doppler_resolution, ax.get_xlim()))
    return ax


def matched_filter(A: ArrayLike, ax: Axes | None = None, *, signed: bool = True) -> Axes:
    """The magnitude of one matched-filter matrix: a surface, or on flat axes an image.

    `signed=False` counts Doppler up from 0, as the paper does.
    """
    ax, heights = axes_or_new(ax, projection="3d"), abs(_one_array("A", A, (None, None)))
    delays, dopplers = (np.arange(count) for count in heights.shape)
    if signed:
        heights, dopplers = np.fft.fftshift(heights, axes=1), _signed(dopplers.size)
    # Each drawn cell is the highest of those it stands for, so no peak is lost.
    rows, columns = (np.arange(0, n, -(-n // _SURFACE_CELLS)) for n in heights.shape)
    heights = np.maximum.reduceat(np.maximum.reduceat(heights, rows), columns, axis=1)
    x, y = (dopplers[columns], "Doppler (bins)"), (delays[rows], "Delay (bins)")
    if ax.name != "3d":
        return image(ax, heights, x, y, "Magnitude")
    mesh = np.meshgrid(x[0], y[0])
    ax.plot_surface(  # thin peaks must be dark to show on white
        *mesh, heights, rstride=1, cstride=1, cmap="YlGnBu", antialiased=False, linewidth=0
    )
    ax.set(xlabel=x[1], ylabel=y[1], zlabel="Magnitude")
    ax.locator_params(nbins=4)
    ax.set_box_aspect(None, zoom=0.85)
    return ax


def constellation(
    alphabet: Constellation, symbols: ArrayLike | None = None, ax: Axes | None = None
) -> Axes:
    """A constellation's points, over received `symbols` or soft estimates if given."""
    points, ax = check.instance("alphabet", alphabet, Constellation).points, axes_or_new(ax)
    if symbols is not None:
        cloud = check.signal("symbols", symbols).ravel()
        ax.plot(cloud.real, cloud.imag, ".", markersize=2, alpha=0.4, rasterized=True)
    ax.plot(points.real, points.imag, "k+")
    ax.set(xlabel="In phase", ylabel="Quadrature")
    ax.set_aspect("equal", adjustable="datalim")
    return ax
