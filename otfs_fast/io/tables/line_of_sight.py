"""Which taps of a table do not fade, or only in part, as its text says."""

import math
import re

import numpy as np

from ..._checks import Array
from .cells import NUMBER, Row, is_number
from .layout import Table

# Stands for a tap with no scattered part, since a K-factor must be finite.
UNFADED = 1e12
_SIGHT = r"(los|line.of.sight)"
_NEGATED = re.compile(rf"\b(n|non|no|not|without)\W*{_SIGHT}\b", re.IGNORECASE)
_DIRECT = re.compile(
    rf"\b({_SIGHT}|direct|specular|constant|static|non.?fad\w+|unfaded|pure doppler)\b",
    re.IGNORECASE,
)
_RICIAN = re.compile(r"\bric(e|ian|ean)\b", re.IGNORECASE)
_CLASSICAL = re.compile(r"rayleigh|class(ic|ical)?\b|jakes?|clarke?|scatter|diffuse", re.IGNORECASE)
_KNOWN = _DIRECT, _RICIAN, _CLASSICAL, _NEGATED
_STATED = re.compile(rf"\bK\W?(?:\d|factor)?\s*(?:=|of|is|:)\s*({NUMBER})\s*(dB)?", re.IGNORECASE)
_YES = ("yes", "y", "true", "1", "x", "\u2713")


def _affirmed(text: str) -> str:
    return _NEGATED.sub("", text)


def _is_checklist(table: Table, column: int) -> bool:
    title = table.titles[column]
    return title.kind is None and bool(re.search(rf"\b{_SIGHT}\b", _affirmed(title.text), re.I))


def _remark(table: Table, row: Row, columns: list[int]) -> str:
    return " ".join(
        "LOS" if _is_checklist(table, i) and row(i).lower() in _YES else _affirmed(row(i))
        for i in columns
    )


def fading_columns(table: Table, others: list[int]) -> list[int]:
    """Those of the `others` that say how taps fade."""
    return [
        i
        for i in others
        if _is_checklist(table, i)
        or any(
            pattern.search(row(i)) or (table.titles[i].kind == "fading" and not is_number(row(i)))
            for pattern in _KNOWN
            for row in table.taps
        )
    ]


def unknown_fadings(table: Table, columns: list[int]) -> list[str]:
    """Such as Nakagami fading or a flat spectrum."""
    cells = [row(i) for i in columns if table.titles[i].kind == "fading" for row in table.taps]
    return [
        cell
        for cell in dict.fromkeys(cells)
        if cell.strip('-"') and not any(pattern.search(cell) for pattern in _KNOWN)
    ]


def marked_taps(table: Table, columns: list[int]) -> tuple[Array, Array]:
    """For each row, whether it is called a line of sight, and whether Rician."""
    remarks = [_remark(table, row, columns) for row in table.taps]
    direct, rician = ([bool(one.search(text)) for text in remarks] for one in (_DIRECT, _RICIAN))
    return np.array(direct), np.array(rician)


def stated_k_factors(texts: list[str]) -> list[float]:
    """Each `K = 13.3 dB` in these texts, as a ratio. Without dB it is one already."""
    found = [
        (float(one[1].rstrip(".,").replace(",", ".")), one[2])
        for text in texts
        for one in _STATED.finditer(text)
    ]
    return [10 ** (min(value, 120) / 10) if is_db else value for value, is_db in found]


def mentions_line_of_sight(rows: list[Row]) -> Row | None:
    pattern = re.compile(rf"\b{_SIGHT}\b|{_RICIAN.pattern}|{_STATED.pattern}", re.IGNORECASE)
    return next((row for row in rows if pattern.search(_affirmed(row.text))), None)


def with_k_factors(
    table: Table, columns: list[int], delays: Array, powers: Array, given: Array
) -> tuple[Array, Array, Array]:
    """Which rows stay, with their powers and K-factors. `given` has NaN where a cell is blank.

    3GPP prints a Rician tap as two rows of one delay: the line of sight, and the Rayleigh rest.
    """
    direct, rician = marked_taps(table, columns)
    marked = direct | rician
    notes = stated_k_factors([row.text for row in table.others])
    kept, powers, factors = np.ones(len(powers), bool), powers.copy(), np.nan_to_num(given)
    first_is_meant = notes and re.search(
        r"(first|1st) tap|tap 1\b|K1\b", " ".join(r.text for r in table.others)
    )
    marked[0] |= bool(first_is_meant and not marked.any() and not factors.any())
    for i in np.flatnonzero(marked):
        row = table.taps[i]
        own = [given[i]] if not math.isnan(given[i]) else stated_k_factors([row.text])
        rest = np.flatnonzero(~marked & kept & (delays == delays[i]) & (factors == 0))
        if rest.size and (direct[i] or not own):
            rest = rest[abs(rest - i).argmin()]
            kept[rest], factors[i] = False, powers[i] / powers[rest]
            powers[i] += powers[rest]
        elif own or (len(notes) == 1 and marked.sum() == 1):
            factors[i] = (own or notes)[0]
        elif rician[i]:
            raise ValueError(
                f"{row.place}: expected the K-factor of this Rician tap; add a column "
                "'k_factor (dB)', or give its line of sight and its Rayleigh part a row each"
            )
        else:
            factors[i] = UNFADED
    return kept, powers, np.minimum(factors, UNFADED)
