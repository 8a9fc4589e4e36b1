"""A curve as a printed table."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from .curve_settings import ROLES

if TYPE_CHECKING:
    from .result import Point


def _what_ran(settings: Mapping[str, Any]) -> str:
    if "M" not in settings:
        return ""
    blocks = [f"{role} {settings[role]}" for role in ROLES if settings[role] != "none"]
    if settings.get("prefix"):
        blocks[0] += f" ({settings['prefix']})"
    frame = f"{settings['M']} x {settings['N']}", settings["constellation"]
    return ", ".join([*blocks, *frame, f"channel {settings['profile']}"])


def _cells(point: "Point", is_coded: bool) -> dict[str, str]:
    """By title, each as wide as its column."""
    ber = f"{point.ber:.3e}" if point.bit_errors else f"<{point.ber_high:.2e}"
    interval = f"{point.ber_low:.2e} .. {point.ber_high:.2e}" if point.bit_errors else "no errors"
    cells = {
        "Es/N0": f"{point.snr_db:7.2f}",
        "Eb/N0": f"{point.ebn0_db:7.2f}",
        "frames": f"{point.frames:10d}",
        "frame err": f"{point.frame_errors:10d}",
        "bit err": f"{point.bit_errors:11d}",
        "BER": f"{ber:>10}",
        "95% interval        ": f" {interval:<20}",
        "eff. err": f"{point.effective_errors:8.0f}",
    }
    if is_coded:
        cells["BLER"] = f"{point.fer:10.3e}" if point.fer else f" <{point.fer_high:.2e}"
        cells["bit/s/Hz"] = f"{point.throughput or 0:8.3f}"
    if point.nmse:
        cells["NMSE dB"] = f"{10 * math.log10(point.nmse):8.1f}"
    return cells


def table(label: str, settings: Mapping[str, Any], points: Sequence["Point"]) -> str:
    rows = [_cells(point, settings.get("code", "none") != "none") for point in points]
    widths = {title: len(cell) for row in reversed(rows) for title, cell in row.items()}

    def line(cells: Mapping[str, str], last: str) -> str:
        return (
            " ".join(f"{cells.get(title, ''):>{widths[title]}}" for title in widths) + f"  {last}"
        )

    lines = [label, _what_ran(settings)]
    if rows:
        lines.append(line({title: title for title in widths}, "stopped by"))
    lines += [line(row, p.stopped_by or "unfinished") for row, p in zip(rows, points, strict=True)]
    return "\n".join(
        "".join(c if c.isprintable() else repr(c)[1:-1] for c in text) for text in lines if text
    )
