"""What all plots share: their axes, and lines that differ without colour."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Their numbers have no common factor, so 35 lines pass before a pair repeats.
_MARKERS = "osD^PX*"
_DASHES = ("-", (0, (4, 1.5)), (0, (1, 1.2)), (0, (5, 1.2, 1, 1.2)), (0, (8, 2)))


@dataclass
class Drawn:
    """What earlier calls have put on some axes."""

    lines: int = 0
    lowest_rate: float = 1.0
    handles: list[Any] = field(default_factory=list)
    note: str | None = None
    legend: Any = None


def drawn_on(ax: "Axes") -> Drawn:
    drawn: Drawn = vars(ax).setdefault("_otfs_fast_drawn", Drawn())
    return drawn


def axes_or_new(ax: "Axes | None", **options: Any) -> Any:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("plots need matplotlib: install the 'plot' extra") from None
    return pyplot.figure(layout="constrained").add_subplot(**options)


def plain_line(ax: Any, name: object, x: Any, y: Any, **options: Any) -> Any:
    """A named line without markers, in a dash pattern of its own."""
    (line,) = ax.plot(x, y, **{**next_style(ax), "marker": None}, **options)
    line.set_label(str(name))
    return line


def next_style(ax: "Axes") -> dict[str, Any]:
    """A marker and a dash pattern that these axes have not had."""
    count = drawn_on(ax).lines
    drawn_on(ax).lines += 1
    return {
        "marker": _MARKERS[count % len(_MARKERS)],
        "linestyle": _DASHES[count % len(_DASHES)],
        "markersize": 4,
        "linewidth": 1.2,
    }
