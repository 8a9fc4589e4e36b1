"""What each variable holds, by its name, and which of a workspace's variables are the paths."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ... import _checks as check
from ..._units import size_of
from ..tables.titles import words_of
from .variables import Variable, listed

_GAINS = {"gains", "gain", "a", "h", "chancoef", "coefficients", "coeff", "coeffs"}
_PARTS = {
    "real": {"real", "re"},
    "imag": {"imag", "im", "imaginary"},
    "magnitude": {"magnitudes", "magnitude", "mag", "abs", "amplitudes", "amplitude", "amp"},
    "phase": {"phases", "phase"},
}


def _of_gains(parts: set[str]) -> set[str]:
    return {name for a in parts for b in {"", *_GAINS} for name in (a + b, b + a)}


# Each role's names, without `path` and a unit.
_NAMES = {
    "gains": _GAINS,
    **{role: _of_gains(parts) for role, parts in _PARTS.items()},
    "power": {"powers", "power", "averagegains", "avggains"},
    "loss": {"loss", "losses", "attenuation"},
    "delays": {"delays", "delay", "tau", "taus", "toa"},
    "dopplers": {"dopplers", "doppler", "dopplershifts", "dopplershift", "nu"},
    "times": {"sampletimes", "snapshottimes", "times"},
    "rate": {"snapshotrate", "samplingfrequency"},
}
_BASE_UNITS = {"delays": "s", "dopplers": "Hz", "times": "s", "rate": "Hz"}
_LEVELS = {"db": "dB", "lin": "linear", "linear": "linear"}
_UNITS = {
    **dict.fromkeys(("gains", "magnitude", "loss"), _LEVELS),
    "power": {**_LEVELS, "dbw": "dB", "dbm": "dBm", "w": "linear", "watts": "linear", "mw": "mW"},
    "phase": {word: word[:3] for word in ("deg", "degree", "degrees", "rad", "radian", "radians")},
}
# A workspace has many of these that are something else.
_LOOSE = {"a", "h", "chancoef", "coefficients", "tau", "taus", "toa", "nu", "times"}
_SINGULAR = {"gain", "a", "h", "coeff", "delay", "tau", "toa", "doppler", "dopplershift", "nu"}
_QUADRIGA_SAVED = re.compile(r"channel_\d{5}_(Coeffs|Delays)")


class Named(NamedTuple):
    """`unit` is a key of `_UNITS`' values, a size in seconds or hertz, or None if none is named."""

    variable: Variable
    role: str
    stem: str
    unit: str | float | None

    def values(self, kinds: str = "biuf") -> Any:
        """In double precision and base units, masked where a list's items are filled up."""
        given = self.variable.load()
        values = check.numeric(self.variable.title, given, kinds)
        values = values.astype(complex if values.dtype.kind == "c" else float)
        scale = self.unit if isinstance(self.unit, float) else 1
        return np.ma.MaskedArray(values if scale == 1 else values * scale, np.ma.getmask(given))


def _named(variable: Variable) -> Named | None:
    words = words_of(re.sub(r"(?<=[a-z])(?=[AC-Z][a-z])", "_", variable.name[:200]))
    if words[-2:] in (["db", "m"], ["db", "w"], ["m", "w"], ["k", "hz"], ["m", "hz"]):
        words[-2:] = ["".join(words[-2:])]
    for role, names in _NAMES.items():
        for count in (len(words), len(words) - 1):
            stem = re.sub("paths?", "", "".join(words[:count]))
            unit: str | float | None = None
            if stem not in names:
                continue
            if words[count:] and role in _BASE_UNITS:
                unit = float(size_of(words[-1], _BASE_UNITS[role]) or 0)
            elif words[count:]:
                unit = _UNITS.get(role, {}).get(words[-1])
            if unit or not words[count:]:
                return Named(variable, role, stem, unit)
    return None


def _with_channels_listed(variables: list[Variable]) -> list[Variable]:
    """QuaDRiGa's `mat_save` numbers its channels in the names."""
    groups: dict[str, list[Variable]] = {}
    for variable in sorted(variables, key=lambda one: one.name):
        if found := _QUADRIGA_SAVED.fullmatch(variable.name):
            groups.setdefault(found[1], []).append(variable)
    if not groups:
        return variables
    return [listed("", name, items) for name, items in groups.items()]


def _best(candidates: list[Named], rank: Callable[[Named], tuple[int, ...]]) -> Named | None:
    if not candidates:
        return None
    least = min(map(rank, candidates))
    first, *rivals = (one for one in candidates if rank(one) == least)
    for rival in rivals:
        is_alike = first[1::2] == rival[1::2] and first.variable.shape == rival.variable.shape
        if not (is_alike and np.array_equal(first.variable.load(), rival.variable.load())):
            raise ValueError(
                f"expected one array of {first.role}, got {first.variable.title} and "
                f"{rival.variable.title}; keep one set of paths in a file"
            )
    return first


def _missing(variables: list[Variable], named: list[Named], roles: set[str]) -> ValueError:
    for one in named:
        if one.role in roles and one.variable.shape is None:
            return ValueError(
                f"{one.variable.title} must hold numbers; in a .npz, fill up rows of different "
                "lengths with gains of 0"
            )
    titles = sorted({variable.title for variable in variables})
    has_objects = any(variable.shape is None for variable in variables)
    hint = "; copy them out of any table or object first" if has_objects else ""
    return ValueError(
        "expected arrays named gains (complex), delays (in seconds, or like delays_ns) and "
        f"dopplers (in hertz); got {check.shown(titles)}{hint}"
    )


def chosen(variables: list[Variable]) -> tuple[dict[str, Named], list[str]]:
    """The variable for each role, and the titles of the others. `level` is the gains' main one."""
    variables = _with_channels_listed(variables)
    named = list(filter(None, map(_named, variables)))
    numeric = [one for one in named if one.variable.shape is not None]

    def having(*roles: str) -> list[Named]:
        return [one for one in numeric if one.role in roles]

    def beside(one: Named, *roles: str) -> list[Named]:
        return [other for other in having(*roles) if other.variable.owner == one.variable.owner]

    def is_stray(one: Named) -> bool:
        """A lone number, such as an antenna's gain, among arrays of several paths."""
        is_singular = one.stem in _SINGULAR or one.role not in ("gains", "delays", "dopplers")
        return is_singular and one.variable.size <= 1 < most

    def level_rank(one: Named) -> tuple[int, ...]:
        partner = "imag" if one.role == "real" else "phase"
        is_paired = any(
            other.variable.shape == one.variable.shape for other in beside(one, partner)
        )
        kind = 2 * (one.stem in _LOOSE) if one.role == "gains" else 1 if is_paired else 3
        # DeepMIMO works out `power_linear` from its `power`.
        form = 2 if one.unit == "dB" else (one.role, one.unit) == ("power", "linear")
        return is_stray(one), kind, not beside(one, "delays"), form, one.role != "real"

    most = max((one.variable.size for one in having("delays")), default=0)
    sources = "gains", "real", "magnitude", "power", "loss"
    if not (level := _best(having(*sources), level_rank)):
        raise _missing(variables, named, set(sources))
    if level.role != "gains" and any(
        n.role == "gains" and n.stem not in _LOOSE for n in named if n not in numeric
    ):
        raise _missing(variables, named, {"gains"})

    def rank(one: Named) -> tuple[int, ...]:
        is_apart = one.variable.owner != level.variable.owner
        is_unlike = one.role in _PARTS and one.variable.shape != level.variable.shape
        return is_stray(one), is_apart, is_unlike, one.stem in _LOOSE

    roles = ["delays", "dopplers", "times", "rate", "imag" if level.role == "real" else "phase"]
    found = {"level": level}
    for role in roles:
        fitting = [one for one in having(role) if role != "phase" or not is_stray(one)]
        try:
            best = _best(fitting, rank)
        except ValueError:
            if role not in ("times", "rate"):  # snapshots that lack these get a warning
                raise
            best = None
        if best:
            found[role] = best
        elif role == "delays" or any(
            n.role == role == "dopplers" and n.stem == role for n in named
        ):
            raise _missing(variables, named, {role})
    if level.role == "real" and "imag" not in found:
        raise ValueError(f"expected the imaginary parts beside {level.variable.title}, got none")
    used = {one.variable.title for role, one in found.items() if role not in ("times", "rate")}
    return found, [variable.title for variable in variables if variable.title not in used]
