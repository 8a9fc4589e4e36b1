"""What the title of a tap table's column says that it holds, and in which unit."""

import re
from functools import lru_cache
from typing import NamedTuple

from ..._units import size_of

MAX_TITLE = 200
INDEX = r"(#|(tap|path|ray|cluster|echo)s?\b( ?(#|no\b\.?|number|index|id\b))?|no\b\.?|index)"
_INDEX_WORDS = {"tap", "taps", "path", "ray", "cluster", "echo", "no", "nr", "number", "index"}
_NOUNS = {
    "doppler": {"doppler", "dopplers", "nu", "ν", "fd", "fm", "fmax"},  # noqa: RUF001
    "k_factor": {"k", "kfactor", "factor"},
    "delay": {"delay", "delays", "tau", "τ", "time", "toa"},
    "power": {"power", "powers", "gain", "gains", "pdp", "amplitude", "attenuation", "loss"},
}
_WIDTH_WORDS = {"max", "maximum", "maximal", "spread", "fading", "width", "bandwidth", "fm", "fmax"}
_FADING_WORDS = {"fading", "distribution", "spectrum", "spectra", "type", "category", "class"}
_RATIOS = {"db": "dB", "dbm": "dB", "dbw": "dB", "dbc": "dB", "linear": "linear", "lin": "linear"}
_RELATIVE_DELAYS = {
    **dict.fromkeys(("normalized", "normalised", "norm"), "normalized"),
    **dict.fromkeys(("sample", "samples", "bin", "bins"), "samples"),
}
UNIT_NAMES = {
    "delay": "s, ms, us, ns, samples, normalized",
    "power": "dB, linear",
    "doppler": "Hz, kHz",
    "max_doppler": "Hz, kHz",
    "k_factor": "dB, linear",
}


class Title(NamedTuple):
    """`kind` is a key of `UNIT_NAMES`, `"index"`, `"fading"` or None; `unit` may be None."""

    text: str
    words: frozenset[str]
    kind: str | None
    unit: str | None


def words_of(text: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", re.sub(r"dB|\b[dD][ _][bB]\b", " db", text))
    return re.findall(r"[^\W_]+", spaced.lower())


def unit_named(word: str, kind: str) -> str | None:
    """The unit that `word` is for this kind of column, if it is one."""
    if kind in ("power", "k_factor"):
        return _RATIOS.get(word.lower())
    return word if size_of(word, "s" if kind == "delay" else "Hz") else None


def _unit(words: frozenset[str], kind: str) -> str | None:
    found = {unit_named(word, kind) for word in words} - {None}
    if not found and kind == "delay":
        found = {_RELATIVE_DELAYS[word] for word in words & _RELATIVE_DELAYS.keys()}
    if not found and kind == "power" and words & {"fractional", "percent", "w", "mw"}:
        return "linear"
    return found.pop() if len(found) == 1 else None


@lru_cache(maxsize=1024)
def title_of(text: str) -> Title:
    words = frozenset(words_of(text[:MAX_TITLE].replace("(%)", " percent")))
    kinds = [kind for kind, nouns in _NOUNS.items() if words & nouns]
    if words & {"spread", "rms", "coherence"} and "delay" in kinds:
        kinds.remove("delay")  # a statistic of the delays
    if "factor" in words and not words & {"k", "rice", "rician", "ricean"}:
        kinds.remove("k_factor")
    # The unit settles a title with two nouns, such as "Power delay profile (dB)".
    kind = next((one for one in kinds if _unit(words, one)), kinds[0] if kinds else None)
    unit = _unit(words, kind) if kind else None
    if unit is None and words & _FADING_WORDS and kind in (None, "doppler"):
        kind = "fading"
    elif kind == "doppler" and words & (_WIDTH_WORDS | {"rms"}):
        kind = "max_doppler"
    elif unit is None and words <= _INDEX_WORDS | {"i", "l", "n", "p", "id", "unit", "units"}:
        kind = "index"
    return Title(text.strip(), words, kind, unit)


def has_scale_factor(title: Title) -> bool:
    """Such as `x 10^-6 s`, of which only the unit would be read."""
    return bool(re.search(r"10\s*(\^|\*\*|-\d)|\de-?\d|[(\[]\s*[x\u00d7*]?\s*\d", title.text))
