"""Tap tables from CSV."""

import csv
import math
import re
import unicodedata
from typing import NamedTuple

import numpy as np

from .. import _checks as check
from ..channel.fading import Fading
from .files import PathLike, read_text

MAX_TAPS = 1024
# The words that name each column, and its units. None marks decibels.
COLUMNS: dict[str, tuple[set[str], dict[str, float | None]]] = {
    "delay": (
        {"delay", "delays", "tau", "τ"},
        {"s": 1, "sec": 1, "seconds": 1, "ms": 1e-3, "us": 1e-6, "μs": 1e-6, "ns": 1e-9},
    ),
    "doppler": ({"doppler", "dopplers"}, {"hz": 1, "khz": 1e3}),
    "k_factor": ({"k", "kfactor"}, {"db": None, "linear": 1}),
    "power": ({"power", "powers", "gain", "gains"}, {"db": None, "dbm": None, "linear": 1}),
}
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?")
_USUAL_MARK = {",": ".", ";": ","}  # the decimal mark that goes with a delimiter
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


class _Table(NamedTuple):
    delimiter: str
    header: list[str]
    columns: dict[str, int]
    rows: list[tuple[int, list[str]]]  # with their line numbers


def _words(cell: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", cell.replace("dB", " db"))
    return re.findall(r"[^\W_]+", spaced.lower())


def _kind(cell: str) -> str | None:
    return next((name for name, (words, _) in COLUMNS.items() if words & set(_words(cell))), None)


def _find_table(lines: list[str]) -> _Table:
    """The header is the first row with a delay and a power column; titles above it are skipped."""
    for start, line in enumerate(lines):
        for delimiter in "\t;,|":
            header = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
            kinds = [_kind(cell) for cell in header]
            if "delay" not in kinds or "power" not in kinds:
                continue
            reader = csv.reader(
                (f"{rest}\n" for rest in lines[start + 1 :]),
                delimiter=delimiter,
                skipinitialspace=True,
            )
            rows = [(start + 1 + reader.line_num, [cell.strip() for cell in row]) for row in reader]
            rows = [(n, row) for n, row in rows if any(row) and not row[0].startswith("#")]
            if not any(
                _NUMBER.fullmatch(_plain(cell)) for _, row in rows[:1] for cell in row
            ) and any(
                {"delay", "power"} <= {_kind(c) for c in re.split("[\t;,|]", later)}
                for later in lines[start + 1 : start + 9]
            ):
                continue  # a title that happens to use both words
            if twice := next((kind for kind in COLUMNS if kinds.count(kind) > 1), None):
                raise ValueError(f"line {start + 1}: expected one {twice} column, got several")
            return _Table(
                delimiter, header, {kind: i for i, kind in enumerate(kinds) if kind}, rows
            )
    raise ValueError(
        "expected a header row such as 'delay_ns,power_db', separated by commas, semicolons or "
        f"tabs; got {check.shown(next((line for line in lines if line.strip()), ''))}"
    )


def _plain(cell: str) -> str:
    return re.sub("[\u2212\u2013\u2010\u2011]", "-", cell).lower().lstrip("'").replace("\u200b", "")


def _numbers(table: _Table, kind: str) -> list[float | None]:
    """One column, with None for an empty cell."""
    index, values = table.columns[kind], []
    cells = [(line, _plain(row[index]) if index < len(row) else "") for line, row in table.rows]
    # 1.090 is 1090 to some: it is a decimal only if the rest of the file uses that mark as one.
    everything = [
        _plain(row[i]) for _, row in table.rows for i in table.columns.values() if i < len(row)
    ]
    decimal = {m for cell in everything for m in ".," if m in cell and not _GROUPED.fullmatch(cell)}
    for line, cell in cells:
        is_grouped = _GROUPED.fullmatch(cell) and cell[-4] not in (
            decimal or _USUAL_MARK.get(table.delimiter, "")
        )
        if cell and (
            is_grouped
            or not _NUMBER.fullmatch(cell)
            or not math.isfinite(float(cell.replace(",", ".")))
        ):
            advice = "write it without a thousands separator" if is_grouped else "expected a number"
            raise ValueError(f"line {line}, {kind}: {advice}, got {check.shown(cell)}")
        if not cell and kind != "k_factor":
            raise ValueError(f"line {line}, {kind}: expected a number, got an empty cell")
        values.append(float(cell.replace(",", ".")) if cell else None)
    return values


def _column(table: _Table, kind: str) -> check.Array:
    """In seconds, hertz or linear ratios."""
    title, units = table.header[table.columns[kind]], COLUMNS[kind][1]
    found = [word for word in _words(title) if word in units]
    if len(found) != 1 or (units[found[0]] == 1 and {"gain", "gains"} & set(_words(title))):
        raise ValueError(
            f"the {kind} column's header must be '{kind}' with its unit ({', '.join(units)}), "
            f"got {title.strip()!r}"
        )
    scale, values = units[found[0]], _numbers(table, kind)
    for (line, _), value in zip(table.rows, values, strict=True):
        if value is not None and (
            abs(value) > 1000 if scale is None else value < 0 and kind != "doppler"
        ):
            expected = "-1000 to 1000 dB" if scale is None else "a value that is not negative"
            raise ValueError(f"line {line}, {kind}: expected {expected}, got {value:g}")
    return np.array(
        [0 if v is None else 10 ** (v / 10) if scale is None else v * scale for v in values]
    )


def _fading(text: str, max_doppler: float) -> Fading:
    table = _find_table(unicodedata.normalize("NFKC", text).split("\n"))
    check.integer("the number of taps", len(table.rows), 1, MAX_TAPS)
    named = max(i for i, title in enumerate(table.header) if title.strip()) + 1
    for line, row in table.rows:
        if any(row[named:]):
            raise ValueError(
                f"line {line}: expected {named} cells, got {len(row)}; with decimal commas, "
                "separate the cells by semicolons"
            )
    columns = {kind: _column(table, kind) for kind in table.columns}
    if not columns["power"].all():
        line = table.rows[columns["power"].argmin()][0]
        raise ValueError(f"line {line}, power: expected more than 0, got 0; leave the tap out")
    return Fading(
        columns["delay"],
        10 * np.log10(columns["power"]),
        max_doppler,
        k_factors=columns.get("k_factor"),
        dopplers=columns.get("doppler"),
    )


def read_tap_table(path: PathLike, max_doppler: float = 0.0) -> Fading:
    """A `Fading` from a CSV file of at most 1 MiB and 1024 taps.

    The header names each column with its unit: `delay` (s, ms, us, ns) and `power` (dB, linear),
    and optionally `doppler` (Hz, kHz) for fixed shifts and `k_factor` (dB, linear; empty for
    Rayleigh). `delay_ns` and `Delay (ns)` are the same. Other columns are ignored.
    """
    # Only numbers and units are read, so a wrong code page can cause an error but no misreading.
    text = read_text(path, fallback="cp1252")
    try:
        return _fading(text, max_doppler)
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}: {error}") from None
