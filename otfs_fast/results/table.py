"""A curve as a table, printed or in a notebook."""

import html
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from ..settings.curve_settings import is_of_scene
from ..settings.link_settings import ROLES

if TYPE_CHECKING:
    from .result import Point


def _what_ran(settings: Mapping[str, Any]) -> str:
    if is_of_scene(settings):
        keys = "waveform", "M", "N", "method", "targets", "gain_model"
        return ", ".join(f"{key} {settings[key]}" for key in keys if key in settings)
    if "M" not in settings:
        return ""
    blocks = [f"{role} {settings[role]}" for role in ROLES if settings[role] != "none"]
    if settings.get("prefix"):
        blocks[0] += f" ({settings['prefix']})"
    frame = f"{settings['M']} x {settings['N']}", str(settings["constellation"])
    if "users" in settings:
        blocks.insert(0, "{direction} of {users}, access {access}".format(**settings))
    return ", ".join([*blocks, *frame, f"channel {settings['profile']}"])


def _rate_cells(name: str, errors: int, rate: float, low: float, high: float) -> dict[str, str]:
    value = f"{rate:.3e}" if errors else f"<{high:.2e}"
    interval = f"{low:.2e} .. {high:.2e}" if errors else "no errors"
    return {name: f"{value:>10}", "95% interval        ": f" {interval:<20}"}


def _cells(point: "Point", is_coded: bool) -> dict[str, str]:
    """By title, each as wide as its column. With a code, the interval is the BLER's."""
    ber = _rate_cells("BER", point.bit_errors, point.ber, point.ber_low, point.ber_high)
    cells = {
        "Es/N0": f"{point.snr_db:7.2f}",
        "Eb/N0": f"{point.ebn0_db:7.2f}",
        "frames": f"{point.frames:10d}",
        "frame err": f"{point.frame_errors:10d}",
    }
    if is_coded:
        cells |= _rate_cells("BLER", point.frame_errors, point.fer, point.fer_low, point.fer_high)
        cells |= {"BER": ber["BER"], "bit/s/Hz": f"{point.throughput or 0:8.3f}"}
    else:
        cells |= {"bit err": f"{point.bit_errors:11d}", **ber}
        cells["eff. err"] = f"{point.effective_errors:8.0f}"
    if point.nmse:
        cells["NMSE dB"] = f"{10 * math.log10(point.nmse):8.1f}"
    for name, (mean, low, high) in point.measures.items():
        if name.startswith("bler_") or name == "retransmissions":
            cells[f"  {name}"] = f"{mean:.3g}"
        elif name not in ("nmse", "throughput", "iterations"):
            # The spaces keep a name apart from the titles above.
            cells[f"  {name}"] = f"{mean:.4g} ({low:.4g} .. {high:.4g})"
    return cells


def _scene_cells(point: "Point") -> dict[str, str]:
    """Errors and bounds are root mean squares here."""
    cells, measures = (
        {"SNR": f"{point.snr_db:7.2f}", "frames": f"{point.frames:8d}"},
        point.measures,
    )
    for name in ("detection", "false_alarm"):
        if name in measures:
            cells[name.replace("_", " ")] = "  {:.3g} ({:.3g} .. {:.3g})".format(*measures[name])
    for name, unit in (("range", "m"), ("speed", "m/s"), ("angle", "rad")):
        if f"{name}_mse" in measures:
            roots = map(math.sqrt, measures[f"{name}_mse"])
            cells[f"{name} RMSE, {unit}"] = "  {:.3g} ({:.3g} .. {:.3g})".format(*roots)
        if f"{name}_crb" in measures:
            cells[f"{name} bound"] = f"{math.sqrt(measures[f'{name}_crb'].mean):.3g}"
    return cells


def _rows(settings: Mapping[str, Any], points: Sequence["Point"]) -> list[list[str]]:
    """The titles, then a row a point. Without points there are no titles."""
    is_coded, is_scene = settings.get("code", "none") != "none", is_of_scene(settings)
    cells = [_scene_cells(point) if is_scene else _cells(point, is_coded) for point in points]
    if any(point.users for point in points):
        named = [each for one in points for each in (("all", one), *enumerate(one.users))]
        cells = [{"user": str(name), **_cells(one, is_coded)} for name, one in named]
        points = [one for _, one in named]
    titles = [*dict.fromkeys(title for row in reversed(cells) for title in row)]
    rows = [
        [*(row.get(title, "") for title in titles), point.stopped_by or "unfinished"]
        for row, point in zip(cells, points, strict=True)
    ]
    return [[*titles, "stopped by"], *rows] if rows else []


def _printable(text: str) -> str:
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def table(label: str, settings: Mapping[str, Any], points: Sequence["Point"]) -> str:
    rows = _rows(settings, points)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [label, _what_ran(settings)]
    lines += [" ".join(map(str.rjust, row[:-1], widths)) + f"  {row[-1]}" for row in rows]
    return "\n".join(_printable(text) for text in lines if text)


def _as_text(text: str) -> str:
    """Notebooks look for mathematics within one element, so each delimiter gets its own."""
    escaped = html.escape(_printable(text.strip()))
    return escaped.replace("$", "<span>$</span>").replace("\\", "<span>\\</span>")


def html_table(label: str, settings: Mapping[str, Any], points: Sequence["Point"]) -> str:
    caption = "<br>".join(_as_text(text) for text in (label, _what_ran(settings)) if text)
    body = "".join(
        "<tr>" + "".join(f"<{tag}>{_as_text(cell)}</{tag}>" for cell in row) + "</tr>"
        for i, row in enumerate(_rows(settings, points))
        for tag in ["td" if i else "th"]
    )
    return (
        f'<table class="tex2jax_ignore mathjax_ignore"><caption>{caption}</caption>{body}</table>'
    )
