"""Tap tables, as standards and papers print them."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .. import _checks as check
from .._blocks import Settings
from .._checks import Array
from ..channel.fading import Fading
from ..grid import Grid
from .files import PathLike, naming
from .tables import line_of_sight
from .tables.cells import is_number, is_value
from .tables.columns import chosen_columns, column_values, decimal_marks
from .tables.layout import Table, find_table
from .tables.sheets import sheets_of

MAX_TAPS = 1024


def _check_widths(table: Table) -> None:
    named = max(i for i, title in enumerate(table.titles) if title.text) + 1
    for row in table.taps:
        if any(map(is_number, row.cells[named:])):
            raise ValueError(
                f"{row.place}: expected {named} cells, got {len(row.cells)}; with decimal commas, "
                "separate the cells by semicolons"
            )


def _is_total(table: Table, columns: dict[str, Array]) -> bool:
    """Whether the last row, having no tap number or no delay, holds the sum of the powers."""
    powers, (*taps, last) = columns["power"], table.taps
    is_unnumbered = any(
        all(is_number(row(i)) for row in taps[-1:]) and not is_value(last(i))
        for i in table.columns("index")
    )
    is_apart = is_unnumbered or np.isnan(columns["delay"][-1])
    return len(taps) > 1 and is_apart and np.isclose(powers[-1], powers[:-1].sum(), 0.03, 0)


def _fill_blanks(table: Table, columns: dict[str, Array], is_direct: Array) -> None:
    """A cell that spans several rows is saved in the first of them."""
    delays, widths = columns["delay"], columns.get("max_doppler")
    for i in np.flatnonzero(np.isnan(delays[1:]) & is_direct[:-1]):
        delays[i + 1] = delays[i]
    if widths is not None and np.isnan(widths[1:]).all():
        widths[1:] = widths[0]
    for kind, values in columns.items():
        if kind != "k_factor" and np.isnan(values).any():
            place = table.taps[np.isnan(values).argmax()].place
            raise ValueError(f"{place}, {kind}: expected a number, got an empty cell")
    if not columns["power"].all():
        place = table.taps[columns["power"].argmin()].place
        raise ValueError(f"{place}, power: expected more than 0, got 0; leave the tap out")


def _delay_unit(unit: str | None, delay_spread: float | None, sample_rate: float | None) -> float:
    if (delay_spread is None) == (unit == "normalized"):
        need = "need one, in seconds" if delay_spread is None else "have a unit of their own"
        raise ValueError(f"delay_spread is for normalized delays: this table's {need}")
    if unit != "samples":
        return 1.0 if delay_spread is None else check.number("delay_spread", delay_spread, 0)
    if sample_rate is None:
        raise ValueError("this table's delays are in samples, so they need a sample_rate")
    return 1 / check.number("sample_rate", sample_rate, 0, above=True)


class TapTable:
    """A table that has been read, before its delays are scaled."""

    def __init__(self, table: Table, tell: Callable[[str], None]) -> None:
        check.integer("the number of taps", len(table.taps), 1, MAX_TAPS)
        _check_widths(table)
        chosen = chosen_columns(table)
        marks = decimal_marks(table, chosen)
        columns = {kind: column_values(table, i, marks) for kind, i in chosen.items()}
        if _is_total(table, columns):
            table = table._replace(taps=table.taps[:-1])
            columns = {kind: values[:-1] for kind, values in columns.items()}
        width = max(len(row.cells) for row in table.taps)
        untitled = [table.titles[0]._replace(text="", kind=None)] * (width - len(table.titles))
        table = table._replace(titles=table.titles + untitled)
        others = [i for i in range(width) if i not in chosen.values()]
        others = [i for i in others if any(row(i) for row in table.taps)]
        remarks = line_of_sight.fading_columns(table, others)
        _fill_blanks(table, columns, line_of_sight.marked_taps(table, remarks)[0])
        given = columns.get("k_factor", np.full(len(table.taps), np.nan))
        kept, columns["power"], columns["k_factor"] = line_of_sight.with_k_factors(
            table, remarks, columns["delay"], columns["power"], given
        )
        self.columns = {kind: values[kept] for kind, values in columns.items()}
        self.delay_unit = table.titles[chosen["delay"]].unit
        for message in self._warnings(table, chosen, others, remarks):
            tell(message)

    def _warnings(
        self, table: Table, chosen: dict[str, int], others: list[int], remarks: list[int]
    ) -> list[str]:
        messages, titles = [], table.titles
        unused = [i for i in others if i not in remarks and titles[i].kind != "index"]
        if unused:
            names = ", ".join(check.shown(titles[i].text or f"number {i + 1}") for i in unused)
            messages.append(
                f"these columns are not used: {names}; those that can be are delay, power, "
                "Doppler, max Doppler, K-factor and fading distribution"
            )
        if unknown := line_of_sight.unknown_fadings(table, remarks):
            names = ", ".join(map(check.shown, unknown[:5]))
            messages.append(
                f"taps marked {names} are taken as Rayleigh, with the classical spectrum"
            )
        mention = line_of_sight.mentions_line_of_sight(table.others)
        if mention and not self.columns["k_factor"].any():
            messages.append(
                f"{mention.place} speaks of a line of sight, but no tap is marked, so all are "
                "Rayleigh; mark it LOS in a text column, or add a column 'k_factor (dB)'"
            )
        shifts = self.columns.get("doppler", np.zeros(1))
        is_common = shifts.size > 1 and shifts[0] > 0 and not np.ptp(shifts)
        if is_common and not titles[chosen["doppler"]].words & {"shift", "offset"}:
            messages.append(
                f"every tap has a Doppler of {shifts[0]:g} Hz, which is taken as one fixed shift; "
                "title the column 'Doppler shift' to confirm that, or 'Max Doppler' for a spread"
            )
        return messages

    def fading(
        self, max_doppler: float, delay_spread: float | None, sample_rate: float | None
    ) -> Fading:
        columns = self.columns
        if "max_doppler" in columns and np.any(max_doppler):
            raise ValueError("give max_doppler or a column of maximum Dopplers, got both")
        return Fading(
            columns["delay"] * _delay_unit(self.delay_unit, delay_spread, sample_rate),
            10 * np.log10(columns["power"]),
            columns.get("max_doppler", max_doppler),
            k_factors=columns["k_factor"],
            dopplers=columns.get("doppler"),
        )

    def __call__(self, get: Settings, grid: Grid) -> Fading:
        """The table as the `profile` of a link's settings."""
        spread = get("delay_spread") if self.delay_unit == "normalized" else None
        return self.fading(0.0, spread, grid.sample_rate)


def open_tap_table(path: PathLike) -> TapTable:
    sheets = sheets_of(path)
    with naming(path):
        return TapTable(find_table(sheets), lambda message: check.warn(f"{path}: {message}"))


def read_tap_table(
    path: PathLike,
    max_doppler: float = 0.0,
    *,
    delay_spread: float | None = None,
    sample_rate: float | None = None,
    doppler_model: str | None = None,
) -> Fading:
    """A `Fading` from a table of at most 1 MiB and 1024 taps: CSV, text, Markdown or .xlsx.

    The header names each column with its unit: `delay` and `power`, and optionally `doppler` (a
    shift), `max doppler` (a spread), `k_factor`, and text that marks a line of sight. `delay_ns`
    and `Delay (ns)` are the same. A warning names any column that is not used.

    Args:
        path: The file. `otfs-fast channel FILE` prints how it is understood.
        max_doppler: In hertz, for a table that has no such column.
        delay_spread: In seconds, for a table of normalized delays.
        sample_rate: In hertz, for a table of delays in samples.
        doppler_model: As for `Fading`, and by default the same.
    """
    table = open_tap_table(path)
    with naming(path):
        fading = table.fading(max_doppler, delay_spread, sample_rate)
    return fading if doppler_model is None else replace(fading, doppler_model=doppler_model)
