"""Numbers written with a unit, such as `300ns`, and the unit that a bare number was meant in."""

import re
import unicodedata
from decimal import Decimal
from typing import Any

from . import _checks as check

# For each base unit, the units that measure the same thing and their sizes. Decimals make
# `300ns` the very float that `300e-9` is.
UNITS: dict[str, dict[str, Decimal]] = {
    "s": {name: Decimal(10) ** (-3 * i) for i, name in enumerate(("s", "ms", "us", "ns", "ps"))},
    "Hz": {name: Decimal(1000**i) for i, name in enumerate(("Hz", "kHz", "MHz", "GHz", "THz"))},
    "km/h": {
        "km/h": Decimal(1),
        "m/s": Decimal("3.6"),
        "km/s": Decimal(3600),
        "mph": Decimal("1.609344"),
    },
    "dB": {"dB": Decimal(1)},
}
# A shift in frequency may be a share of another setting.
SHARES = {
    "ppm": ("carrier_frequency", Decimal("1e-6")),
    "ppb": ("carrier_frequency", Decimal("1e-9")),
    "scs": ("subcarrier_spacing", Decimal(1)),
    "%": ("subcarrier_spacing", Decimal("0.01")),
}
SHIFTS = ("carrier_offset", "doppler_error", "doppler_shift", "max_doppler", "phase_noise")
_SPELLINGS = {"kmh": "km/h", "kph": "km/h", "kmph": "km/h", "hertz": "hz"}
_PREFIXES = {"milli": "m", "micro": "u", "μ": "u", "nano": "n", "pico": "p"}
_FRACTION = re.compile(r"([+-]?\d{1,9}(?:\.\d{0,9})?)\s*[/\u2044]\s*(\d{1,9}(?:\.\d{0,9})?)")
_QUANTITY = re.compile(r"([+-]?(?:\d[\d_]*\.?\d*|\.\d+)(?:e[+-]?\d{1,3})?)\s*(.*)", re.IGNORECASE)


def plain(text: str) -> str:
    """Without the look-alike signs and invisible characters that typesetting leaves."""
    text = re.sub("[\u2010-\u2015\u2212]", "-", unicodedata.normalize("NFKC", text))
    return re.sub("[\u200b-\u200f\u2060\ufeff\u00ad]", "", text)


def size_of(word: str, base: str) -> Decimal | None:
    """How many `base` the unit `word` is, in any letter case; None if it is no such unit."""
    spelling = _SPELLINGS.get(word.lower(), word.lower())
    for long, short in _PREFIXES.items():
        spelling = spelling.replace(long, short)
    spelling = re.sub(r"sec(ond)?s?$", "s", spelling)
    return next((size for name, size in UNITS[base].items() if name.lower() == spelling), None)


def quantity(name: str, value: Any, base: str | None) -> float:
    """A number, or text such as `4GHz` or `2/3`, in `base`: a key of `UNITS`, or None."""
    if not isinstance(value, str):
        return check.number(name, value)
    if base is None and (parts := _FRACTION.fullmatch(plain(value).strip())) and float(parts[2]):
        return float(parts[1]) / float(parts[2])
    if found := _QUANTITY.fullmatch(plain(value).strip()):
        size = Decimal(1) if not found[2] else size_of(found[2], base) if base else None
        if size is not None:
            return check.number(name, float(Decimal(found[1]) * size))
    names = [*UNITS.get(base or "", ()), *(SHARES if name in SHIFTS else ())]
    units = f", alone or with a unit ({', '.join(names)})" if base else ""
    raise ValueError(f"{name} must be a number{units}; got {check.shown(value)}")


def share(key: str, value: Any) -> tuple[Decimal, str] | None:
    """The number and the key of `SHARES`, if a shift is given like `1ppm` or `0.2scs`."""
    is_text = key in SHIFTS and isinstance(value, str)
    found = _QUANTITY.fullmatch(plain(value).strip()) if is_text else None
    unit = re.sub(r"^(subcarriers?|spacings?)$", "scs", found[2].lower()) if found else ""
    return (Decimal(found[1]), unit) if found and unit in SHARES else None


def with_unit(value: float, base: str) -> str:
    """Seconds or hertz as `quantity` reads them, in the unit that needs the fewest zeros."""
    sizes = sorted((float(size), name) for name, size in UNITS[base].items())
    fitting = [pair for pair in sizes if pair[0] <= abs(value) * (1 + 1e-9)] or sizes[:1]
    size, name = fitting[-1] if value else (1.0, base)
    return f"{value / size:.6g} {name}"


def likely_unit(value: float, base: str, low: float, high: float) -> str | None:
    """The unit nearest to `base` in which the bare `value` would be from `low` to `high`."""
    return next(
        (name for name, size in UNITS[base].items() if low <= value * float(size) <= high), None
    )
