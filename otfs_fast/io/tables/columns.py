"""The numbers in a tap table's columns, in seconds, hertz and ratios of power."""

import math

import numpy as np

from ..._checks import Array
from ..._units import size_of
from .cells import could_be_grouped, is_blank, is_number, split_value, value_of
from .layout import Table
from .titles import UNIT_NAMES, Title, has_scale_factor, unit_named

# Where a table gives one thing in two ways, these are the coarser or the less direct.
_SECOND_CHOICES = {"linear": 1, "normalized": 1, "samples": 2, None: 3}
_INFINITIES = {"inf": math.inf, "+inf": math.inf, "\u221e": math.inf, "-inf": 0.0, "-\u221e": 0.0}


def chosen_columns(table: Table) -> dict[str, int]:
    """The column to read for each kind."""
    chosen = {}
    for kind in UNIT_NAMES:
        ranks = {}
        for i in table.columns(kind):
            title = table.titles[i]
            if title.unit or kind in ("delay", "power") or any(is_number(r(i)) for r in table.taps):
                is_loose = not title.words & {kind, f"{kind}s", "gain", "gains", "tau"}
                ranks[i] = _SECOND_CHOICES.get(title.unit, 0), is_loose
        best = [i for i, rank in ranks.items() if rank == min(ranks.values())]
        if len(best) > 1:
            names = " and ".join(repr(table.titles[i].text) for i in best[:2])
            raise ValueError(f"expected one {kind} column, got {names}; keep one profile in a file")
        if best:
            chosen[kind] = best[0]
        elif kind in ("delay", "power"):
            raise ValueError(f"expected numbers in the {kind} column, got none")
    return chosen


def decimal_marks(table: Table, columns: dict[str, int]) -> set[str]:
    """The marks that some number shows to be decimal; failing that, the format's usual one."""
    marks: set[str] = set()
    for i in columns.values():
        is_small = table.titles[i].unit == "dB"  # never in the thousands
        for digits, _ in filter(None, (split_value(row(i)) for row in table.taps)):
            if is_small or not could_be_grouped(digits):
                marks |= set(digits) & set(".,")
    return marks or set(table.decimal_mark)


def _scaled(value: float, unit: str, title: Title) -> float:
    kind = title.kind
    if unit == "dB":
        if abs(value) > 1000:
            raise ValueError(f"expected -1000 to 1000 dB, got {value:g}")
        return 10 ** (value / 10)
    if value < 0 and kind != "doppler":
        raise ValueError(f"expected a value that is not negative, got {value:g}")
    if unit == "linear":
        return value * value if "amplitude" in title.words else value
    scale = float(size_of(unit, "s" if kind == "delay" else "Hz") or 1)
    # The classical spectrum's RMS width is its maximum over the root of 2.
    return value * scale * (math.sqrt(2) if "rms" in title.words else 1)


def _check_title(title: Title, unit: str | None) -> str:
    kind = str(title.kind)
    # A linear gain could be an amplitude or a power.
    is_vague = unit == "linear" and title.words & {"gain", "gains", "attenuation", "loss"}
    if unit is None or (is_vague and "power" not in title.words) or has_scale_factor(title):
        raise ValueError(
            f"the {kind} column's header must be '{kind}' with its unit ({UNIT_NAMES[kind]}), "
            f"got {title.text!r}"
        )
    return unit


def column_values(table: Table, column: int, marks: set[str]) -> Array:
    """NaN stands for a cell that is blank."""
    title, values = table.titles[column], []
    kind = str(title.kind)
    own_units = [(split_value(row(column)) or ("", ""))[1] for row in table.taps]
    usual = title.unit or next((unit_named(word, kind) for word in own_units if word), None)
    usual = _check_title(title, usual)
    for row in table.taps:
        cell = row(column)
        if kind == "k_factor" and cell.lower() in _INFINITIES:
            values.append(_INFINITIES[cell.lower()])
            continue
        try:
            value, word = (math.nan, "") if is_blank(cell) else value_of(cell, marks)
            unit = unit_named(word, kind) if word else usual
            if unit is None or (word and usual in ("normalized", "samples")):
                raise ValueError(f"expected a number in {usual}, got {cell!r}")
            values.append(_scaled(value, unit, title))
        except ValueError as error:
            raise ValueError(f"{row.place}, {kind}: {error}") from None
    ratios = np.array(values)
    # A loss is printed with either sign.
    is_loss = title.words & {"attenuation", "loss"} and not (ratios < 1).any()
    return 1 / ratios if kind == "power" and is_loss else ratios
