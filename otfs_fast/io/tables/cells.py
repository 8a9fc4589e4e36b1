"""One cell of a table: its text, and the number in it."""

import math
import re
from collections.abc import Collection
from typing import NamedTuple

from ... import _checks as check
from ..._units import plain

NUMBER = r"[+-]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:e[+-]?\d+)?"
_VALUE = re.compile(rf"'?({NUMBER})\s*([^\W\d_]{{1,3}})?\s*\**", re.IGNORECASE)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
# A spreadsheet's error values, in any language, and a formula in place of its value.
_ERROR = re.compile(
    r"#(?:[\u00a1\u00bf]?[^\W_][\w/.]*[!?]|N[/.]?[ABDV]|\u041d/\u0414)|Err:\d+|=[^=\s].*"
)
_RAISED = "\u00b9\u00b2\u00b3\u2070-\u207b"


class Row(NamedTuple):
    place: str  # such as "line 3"
    cells: list[str]

    def __call__(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def text(self) -> str:
        return " ".join(filter(None, self.cells))

    @property
    def is_comment(self) -> bool:
        first, *rest = self.text.split() or [""]
        is_overflow = set(first) == {"#"} and len(first) > 2 and any(map(is_number, self.cells))
        is_row = not rest or any(map(is_value, rest))  # unlike "#NOTE! Delays are rounded"
        is_marked = first.startswith(("#", "%", "//"))
        return is_marked and not is_overflow and not (is_error(first) and is_row)


class Sheet(NamedTuple):
    """One way to cut a file into cells."""

    rows: list[Row]
    decimal_mark: str = "."  # the usual one in this format, if it has one
    name: str = ""  # in a workbook


def cleaned(text: str) -> str:
    """Plain signs, with raised digits kept apart from the number that they follow."""
    uncoloured = re.sub(r"\x1b\[[\d;]*m", "", text)
    return plain(re.sub(f"([{_RAISED}]+)", r"^\1", uncoloured))


def split_value(cell: str) -> tuple[str, str] | None:
    """The digits and the unit of a cell such as `-1,5` or `1 090 ns`; None for other text."""
    joined = re.sub(r"(?<=\d) (?=\d{3}\b)|(?<=^[+-]) ", "", cell)
    found = _VALUE.fullmatch(joined)
    return (found[1], found[2] or "") if found else None


def is_number(cell: str) -> bool:
    return split_value(cell) is not None


def is_error(cell: str) -> bool:
    return bool(_ERROR.fullmatch(cell)) and (cell[0] != "#" or cell.isupper())


def is_value(cell: str) -> bool:
    """A number, or what a spreadsheet leaves where one should be."""
    return is_number(cell) or is_error(cell)


def is_blank(cell: str) -> bool:
    return cell.lower().strip("-") in ("", "n/a", "na", "none")


def could_be_grouped(digits: str) -> bool:
    """1.090 is 1090 to some, and 1,090 to others."""
    return bool(_GROUPED.fullmatch(digits))


def ungrouped(rows: list[Row]) -> list[Row]:
    """Without the thousands separator, if numbers such as 2,510.5 or -1.5 show which mark it is."""
    texts = [cell for row in rows for cell in row.cells]
    numbers = [[cell for cell in row.cells if re.fullmatch(NUMBER, cell)] for row in rows]
    # A lone number is more likely a caption's than a tap's.
    telling = [n for some in numbers if len(some) > 1 for n in some if not could_be_grouped(n)]
    decimal = {mark for mark in ",." if any(mark in number for number in telling)}
    for group, point in (",.", ".,"):
        whole = rf"[+-]?[1-9]\d{{0,2}}(\{group}\d{{3}})+"
        if decimal == {point} or any(re.fullmatch(rf"{whole}\{point}\d+", t) for t in texts):
            grouped = re.compile(rf"{whole}(\{point}\d+)?")
            return [
                Row(place, [c.replace(group, "") if grouped.fullmatch(c) else c for c in cells])
                for place, cells in rows
            ]
    return rows


def value_of(cell: str, decimal_marks: Collection[str]) -> tuple[float, str]:
    """The number and its unit, given the marks that are known to be decimal in this table."""
    if is_error(cell):
        cause = "a formula with no stored value" if cell[0] == "=" else "an error value"
        remedy = "open and save the workbook in a spreadsheet" if cell[0] == "=" else "mend it"
        raise ValueError(f"expected a number, got {check.shown(cell)}, {cause}; {remedy}")
    digits, unit = split_value(cell) or ("nan", "")
    if could_be_grouped(digits) and digits[-4] not in decimal_marks:
        raise ValueError(f"write it without a thousands separator, got {check.shown(cell)}")
    if not math.isfinite(value := float(digits.replace(",", "."))):
        raise ValueError(f"expected a number, got {check.shown(cell) if cell else 'an empty cell'}")
    return value, unit
