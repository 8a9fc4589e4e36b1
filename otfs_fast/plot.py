"""Plots, with matplotlib (the `plot` extra). Each function takes and returns `Axes`."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from . import _checks as check
from ._checks import Array
from .channel.paths import Paths
from .channel.views import DOMAINS, channel_response
from .constellation import Constellation
from .grid import Grid
from .simulation.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["ber", "channel", "constellation", "delay_doppler", "matched_filter"]

_MARKERS = "osD^PXh*"
_SURFACE_CELLS = 256


def _axes(ax: "Axes | None", **options: Any) -> Any:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("plots need matplotlib: install the 'plot' extra") from None
    return pyplot.figure(layout="constrained").add_subplot(**options)


def _legend(ax: "Axes", handles: list[Any]) -> None:
    """Add to the legend, showing labels as typed: no mathematics, and none hidden."""
    handles = [*getattr(ax, "_otfs_fast_handles", []), *(h for h in handles if h.get_label())]
    vars(ax)["_otfs_fast_handles"] = handles
    if handles:
        legend = ax.legend(handles, ["label"] * len(handles), fontsize="small")
        for text, handle in zip(legend.get_texts(), handles, strict=True):
            text.set(text=handle.get_label(), parse_math=False, usetex=False)


def _one_array(name: str, value: ArrayLike, shape: tuple[int | None, int | None]) -> Array:
    array = check.signal(name, value, shape)
    if array.ndim != 2 or array.size == 0:
        raise ValueError(f"{name} must be one frame, with two axes, got shape {array.shape}")
    return array


def ber(
    results: Result | Sequence[Result] | Mapping[str, Result],
    ax: "Axes | None" = None,
    *,
    bounds: Mapping[str, Callable[[Array], ArrayLike]] | None = None,
    ebn0: bool = False,
) -> "Axes":
    """BER curves with their 95% intervals. A point with no errors is a triangle at its upper bound.

    Args:
        results: One result, several, or several by name.
        ax: Where to draw; by default a new figure.
        bounds: Dashed curves by name, each a function of the horizontal axis, such as `ber_awgn`.
        ebn0: Plot against Eb/N0 rather than Es/N0.
    """
    ax, handles, levels = _axes(ax), [], []
    listed = [results] if isinstance(results, Result) else results
    for name, result in (
        listed.items() if isinstance(listed, Mapping) else (("", r) for r in listed)
    ):
        for label in check.instance("each result", result, Result).labels:
            rows = [
                (p.ebn0_db if ebn0 else p.snr_db, p.ber, p.ber_low, p.ber_high)
                for p in result.curve(label).points
            ]
            x, rate, low, high = np.array(sorted(rows)).reshape(-1, 4).T
            seen, marker = rate > 0, _MARKERS[len(ax.containers) % len(_MARKERS)]
            (line,) = ax.plot(x[seen], rate[seen], marker=marker, markersize=4)
            line.set_label(", ".join(filter(None, [name, label])))
            spans = np.maximum([rate - low, high - rate], 0)[:, seen]
            ax.errorbar(x[seen], rate[seen], spans, fmt="none", ecolor=line.get_color(), capsize=2)
            ax.plot(x[~seen], high[~seen], "v", color=line.get_color(), markerfacecolor="none")
            handles.append(line)
            levels += x.tolist()
    ax.set(yscale="log", xlabel=f"{'Eb' if ebn0 else 'Es'}/N0 (dB)", ylabel="Bit error rate")
    bottom, top = ax.get_ylim()
    for i, (name, curve) in enumerate((bounds or {}).items() if levels else ()):
        x = np.linspace(min(levels), max(levels), 100)
        handles += ax.plot(x, curve(x), ("k--", "k:", "k-.")[i % 3], linewidth=1, label=name)
    ax.set_ylim(bottom / 2, min(top, 1))  # a bound may fall far below the data
    ax.grid(True, which="major", alpha=0.4)
    _legend(ax, handles)
    return ax


def _image(
    ax: Any, values: Array, x: tuple[Array, str], y: tuple[Array, str], unit: str, **options: Any
) -> "Axes":
    def edges(centres: Array) -> Array:
        step = centres[1] - centres[0] if centres.size > 1 else 1
        return np.append(centres, centres[-1] + step) - step / 2

    mesh = ax.pcolormesh(edges(x[0]), edges(y[0]), values, rasterized=True, **options)
    ax.figure.colorbar(mesh, ax=ax, label=unit)
    ax.set(xlabel=x[1], ylabel=y[1])
    return ax


def _power_db(values: Array, range_db: float = 40.0) -> Array:
    power = 20 * np.log10(np.maximum(abs(values).astype(float), 1e-150))
    return np.maximum(power, power.max() - range_db)


def _signed(count: int) -> Array:
    return np.arange(count) - count // 2


def delay_doppler(frame: ArrayLike, grid: Grid | None = None, ax: "Axes | None" = None) -> "Axes":
    """The power in each cell of one frame. With a `grid`, the axes are in seconds and hertz."""
    values = np.fft.fftshift(_one_array("frame", frame, (None, None)), axes=1)
    delays, dopplers = np.arange(values.shape[0]), _signed(values.shape[1])
    x, y = (dopplers * 1.0, "Doppler (bins)"), (delays * 1.0, "Delay (bins)")
    if grid is not None:
        x = dopplers * check.instance("grid", grid, Grid).doppler_resolution, "Doppler (Hz)"
        y = delays * grid.delay_resolution * 1e6, "Delay (µs)"
    return _image(_axes(ax), _power_db(values), x, y, "Power (dB)")


def channel(
    grid: Grid, paths: Paths, domain: str = "doppler-delay", ax: "Axes | None" = None
) -> "Axes":
    """The power of one channel in a domain of `channel_response`."""
    domain = check.choice("domain", domain, DOMAINS)
    response = _one_array("paths' response", channel_response(grid, paths, domain), grid.shape)
    if domain == "doppler-delay":
        return delay_doppler(response, grid, ax)
    times, rows = np.arange(grid.N) / grid.subcarrier_spacing * 1e3, np.arange(grid.M)
    y = rows * grid.delay_resolution * 1e6, "Delay (µs)"
    if domain == "time-frequency":
        y = rows * grid.subcarrier_spacing / 1e3, "Frequency (kHz)"
    return _image(_axes(ax), _power_db(response), (times, "Time (ms)"), y, "Power (dB)")


def matched_filter(A: ArrayLike, ax: "Axes | None" = None, *, signed: bool = True) -> "Axes":
    """The magnitude of one matched-filter matrix: a surface, or on flat axes an image.

    `signed=False` counts Doppler up from 0, as the paper does.
    """
    ax, heights = _axes(ax, projection="3d"), abs(_one_array("A", A, (None, None)))
    delays, dopplers = (np.arange(count) for count in heights.shape)
    if signed:
        heights, dopplers = np.fft.fftshift(heights, axes=1), _signed(dopplers.size)
    # Each drawn cell is the highest of those it stands for, so no peak is lost.
    rows, columns = (np.arange(0, n, -(-n // _SURFACE_CELLS)) for n in heights.shape)
    heights = np.maximum.reduceat(np.maximum.reduceat(heights, rows), columns, axis=1)
    x, y = (dopplers[columns], "Doppler (bins)"), (delays[rows], "Delay (bins)")
    if ax.name != "3d":
        return _image(ax, heights, x, y, "Magnitude")
    mesh = np.meshgrid(x[0], y[0])
    ax.plot_surface(
        *mesh, heights, rstride=1, cstride=1, cmap="viridis", antialiased=False, linewidth=0
    )
    ax.set(xlabel=x[1], ylabel=y[1], zlabel="Magnitude")
    ax.locator_params(nbins=4)
    ax.set_box_aspect(None, zoom=0.85)
    return ax


def constellation(
    alphabet: Constellation, symbols: ArrayLike | None = None, ax: "Axes | None" = None
) -> "Axes":
    """A constellation's points, over received `symbols` or soft estimates if given."""
    points, ax = check.instance("alphabet", alphabet, Constellation).points, _axes(ax)
    if symbols is not None:
        cloud = check.signal("symbols", symbols).ravel()
        ax.plot(cloud.real, cloud.imag, ".", markersize=2, alpha=0.4, rasterized=True)
    ax.plot(points.real, points.imag, "k+")
    ax.set(xlabel="In phase", ylabel="Quadrature")
    ax.set_aspect("equal", adjustable="datalim")
    return ax
