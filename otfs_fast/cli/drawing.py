"""Figures for the commands, without a display."""

from pathlib import Path
from typing import Any

from ..io.files import replacing

IMAGE_SUFFIXES = (".png", ".pdf", ".svg")


def check_output(flag: str, path: Path, suffixes: tuple[str, ...]) -> None:
    """Before the work, so that none is wasted on a file that cannot be written."""
    if path.suffix.lower() not in suffixes:
        raise ValueError(f"{flag} must end in {', '.join(suffixes)}; got {str(path)!r}")
    if not path.resolve().parent.is_dir():
        raise ValueError(f"{flag} must be in a folder that exists, got {str(path)!r}")


def new_figure(width: float = 6.4, height: float = 4.4) -> Any:
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise ImportError("figures need matplotlib: install the 'plot' extra") from None
    return Figure((width, height), dpi=110, layout="constrained")


def save_figure(figure: Any, path: Path) -> None:
    with replacing(path) as file:
        figure.savefig(file, format=path.suffix.lower()[1:])
