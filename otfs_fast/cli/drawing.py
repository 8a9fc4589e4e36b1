"""Figures for the commands, without a display."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from .. import plot
from ..plot.files import IMAGE_SUFFIXES
from ..plot.lines import Results, natural_axis
from ..plot.quantities import MEASURES

SHORT_FLAGS = {
    "snr_db": "--snr",
    "ebn0_db": "--ebn0",
    "speed_kmh": "--speed",
    "pilot_snr_db": "--pilot-snr",
}


def check_output(flag: str, path: Path, suffixes: tuple[str, ...]) -> None:
    """Before the work, so that none is wasted on a file that cannot be written."""
    if path.suffix.lower() not in suffixes:
        raise ValueError(f"{flag} must end in {', '.join(suffixes)}; got {str(path)!r}")
    check_folder(flag, path)


def check_folder(flag: str, path: Path) -> None:
    if not path.resolve().parent.is_dir():
        raise ValueError(f"{flag} must be in a folder that exists, got {str(path)!r}")


def new_figure(width: float = 6.4, height: float = 4.4) -> Any:
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise ImportError("figures need matplotlib: install the 'plot' extra") from None
    return Figure((width, height), dpi=110, layout="constrained")


def check_plot(path: Path) -> None:
    """Before the work: that the figure can be drawn, and written there."""
    check_output("--plot", path, IMAGE_SUFFIXES)
    new_figure()


def add_axis_flags(parser: Any) -> None:
    parser.add_argument(
        "--x",
        metavar="SETTING",
        help="such as speed_kmh; by default the SNR, or with one SNR the number that was swept",
    )
    parser.add_argument(
        "--y",
        metavar="MEASURE",
        help=f"{', '.join(MEASURES)} or one that the file has; by default ber, or with a code bler",
    )
    parser.add_argument("--outage", action="store_true", help="draw the outage bound too")


def x_setting(arguments: Namespace) -> str | None:
    """`--x` may be spelt like the setting's flag."""
    flags = {flag.removeprefix("--"): key for key, flag in SHORT_FLAGS.items()}
    return arguments.x and flags.get(arguments.x, arguments.x.replace("-", "_"))


def draw_curves(results: Results, arguments: Namespace, path: Path, ebn0: bool) -> None:
    x = x_setting(arguments) or natural_axis(results) or ("ebn0_db" if ebn0 else "snr_db")
    ax = new_figure().add_subplot()
    plot.save(plot.ber(results, ax, x=x, y=arguments.y, outage=arguments.outage), path)
