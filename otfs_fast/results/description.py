"""Links as plain data, to store with their results and to tell scenarios apart."""

import dataclasses
import functools
import hashlib
import inspect
import numbers
import pickle
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from .._blocks import STORED
from ..adapters.fingerprint import captured_variables, fingerprint
from ..channel.paths import Paths

MAX_DEPTH = 8
# What tells two functions of one name apart. Results of version 0.1 have the name alone.
CAPTURED = "captured values"
# Beside each user's block; see `Fingerprint`. Results before version 0.3 have none.
FINGERPRINT = "its fingerprint"
# What an edited file or a user's block can raise; the comparison then reports it.
UNREADABLE = AttributeError, KeyError, TypeError, ValueError


def describe(value: Any, depth: int = 0) -> Any:
    """Values that JSON holds exactly.

    A user's block is its class name, its public attributes and its fingerprint.
    """
    if isinstance(value, list | tuple) and depth < MAX_DEPTH:
        return [describe(item, depth + 1) for item in value]
    if type(value) in STORED.values():
        fields = {key: describe(item, depth + 1) for key, item in _fields(value).items()}
        return {"type": type(value).__name__, **fields}
    plain = _plain(value, depth)
    if isinstance(plain, dict) and "type" in plain:
        return {**plain, FINGERPRINT: fingerprint(value)._asdict()}
    return plain


def _plain(value: Any, depth: int) -> Any:
    if isinstance(value, np.ndarray | np.generic | complex):
        array = np.asarray(value)
        if array.dtype.kind == "c":
            return {"real": array.real.tolist(), "imag": array.imag.tolist()}
        value = array.tolist()
    if value is None or isinstance(value, bool | int | str):
        return str.__str__(value) if isinstance(value, str) else value
    if isinstance(value, float):
        return value if np.isfinite(value) else repr(value)
    if isinstance(value, list | tuple) and depth < MAX_DEPTH:
        return [_plain(item, depth + 1) for item in value]
    kind = value if hasattr(value, "__qualname__") else type(value)
    name = kind.__name__ if kind in STORED.values() else f"{kind.__module__}.{kind.__qualname__}"
    if depth >= MAX_DEPTH or isinstance(value, type):
        return {"type": name}
    if kind is value:
        return {"type": name, CAPTURED: _plain(_captured(value), depth + 1)}
    if isinstance(value, Mapping):
        fields = {str(key): item for key, item in value.items()}
    elif isinstance(value, functools.partial):
        fields = {CAPTURED: [value.func, value.args, value.keywords]}
    elif dataclasses.is_dataclass(value):
        fields = _fields(value)
    elif hasattr(value, "__dict__"):
        fields = {key: item for key, item in vars(value).items() if not key.startswith("_")}
    else:
        fields = {"digest": _digest(value)}
    described = {key: _plain(item, depth + 1) for key, item in fields.items()}
    if "type" in described:
        described["type_"] = described.pop("type")
    return {"type": name, **described}


def _fields(block: Any) -> dict[str, Any]:
    kind = type(block)
    names = [field.name for field in dataclasses.fields(block)]
    if kind in STORED.values():
        names = [name for name in names if name[0] != "_"]
    if "__dataclass_fields__" not in vars(kind):  # a plain subclass, with attributes of its own
        names += [name for name in vars(block) if name[0] != "_" and not hasattr(kind, name)]
    values = {name: getattr(block, name) for name in names}
    if isinstance(block, Paths) and not block.doppler_rates.any():
        values["doppler_rates"] = 0  # as in files from before there were any
    return values


def _captured(function: Any) -> list[Any]:
    """The numbers that a function holds: constants, defaults, and variables from outside it."""
    if inspect.ismethod(function):
        return [function.__self__]
    if not inspect.isfunction(function):
        return []
    defaults = *(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()
    named = captured_variables(function)
    values = *function.__code__.co_consts, *defaults, *(named[name] for name in sorted(named))
    return [
        _digest(value.tobytes()) if isinstance(value, np.ndarray) else value
        for value in values
        if isinstance(value, numbers.Number | np.ndarray) or type(value) in STORED.values()
    ]


def _digest(value: object) -> str | None:
    try:
        return hashlib.sha256(pickle.dumps(value, protocol=4)).hexdigest()[:16]
    except (TypeError, AttributeError, pickle.PicklingError):
        return None


def rebuild(description: Any) -> Any:
    if isinstance(description, list) and any(
        isinstance(one, Mapping | list) for one in description
    ):
        return [rebuild(item) for item in description]
    if not isinstance(description, Mapping):
        return description
    if description.keys() == {"real", "imag"}:
        return np.array(description["real"]) + 1j * np.array(description["imag"])
    fields = dict(description)
    name = fields.pop("type", None)
    if name not in STORED:
        raise ValueError(f"the scenario's blocks must be this library's own, got {name!r}")
    return STORED[name](**{key: rebuild(value) for key, value in fields.items()})


def _is_newer(key: str, stored: Mapping[str, Any], asked: Mapping[str, Any]) -> bool:
    """Whether a key was added since `stored` was written, and is asked for at its default."""
    if key in stored or key not in asked:
        return False
    # A user's class may have inherited the field from any of ours.
    kinds = [STORED[asked["type"]]] if asked.get("type") in STORED else STORED.values()
    fields = (field for kind in kinds for field in dataclasses.fields(kind) if field.name == key)
    return key == CAPTURED or any(describe(field.default) == asked[key] for field in fields)


def _digest_in(description: Mapping[str, Any], name: str) -> Any:
    found = description.get(FINGERPRINT)
    return found.get(name) if isinstance(found, Mapping) else None


def first_difference(stored: Any, asked: Any, path: str = "link") -> str | None:
    """Where two descriptions differ, in words; None if they agree."""
    if isinstance(stored, Mapping) and isinstance(asked, Mapping):
        for key in dict.fromkeys([*stored, *asked]):
            if key == FINGERPRINT or _is_newer(key, stored, asked):
                continue
            if found := first_difference(stored.get(key), asked.get(key), f"{path}.{key}"):
                return found
        before, now = (_digest_in(one, "values") for one in (stored, asked))
        return f"the values in {path} have changed" if before and now and before != now else None
    if isinstance(stored, list) and isinstance(asked, list) and len(stored) == len(asked):
        pairs = enumerate(zip(stored, asked, strict=True))
        return next(
            filter(None, (first_difference(*two, f"{path}[{i}]") for i, two in pairs)), None
        )
    if stored == asked:
        return None
    return f"{path} is {str(stored)[:40]} there and {str(asked)[:40]} here"


def uncertainties(stored: Any, asked: Any, path: str) -> Iterator[str]:
    """For descriptions that agree: where a user's block may have changed all the same."""
    if isinstance(stored, list) and isinstance(asked, list):
        for i, pair in enumerate(zip(stored, asked, strict=False)):
            yield from uncertainties(*pair, f"{path}[{i}]")
    elif isinstance(stored, Mapping) and isinstance(asked, Mapping) and FINGERPRINT in asked:
        cause = None
        if FINGERPRINT not in stored:
            cause = "that result has only its plain attributes"
        elif unread := _digest_in(asked, "unread"):
            cause = f"the values in its {', '.join(unread)} cannot be read"
        elif _digest_in(stored, "state") != _digest_in(asked, "state"):
            cause = "values that it keeps privately have changed"
        if cause:
            yield f"{path} may not be what the earlier result ran: {cause}"
    elif isinstance(stored, Mapping) and isinstance(asked, Mapping):
        for key in asked:
            yield from uncertainties(stored.get(key), asked[key], f"{path}.{key}")


def may_depend_on_delay_model(link: Mapping[str, Any]) -> bool:
    """False if a described link has ideal pulses, or delays that are known to be integer."""
    with suppress(*UNREADABLE):
        rate = rebuild(link["grid"]).sample_rate
        return bool(link["waveform"]) and not rebuild(link["fading"]).spread(rate).whole_delays
    return bool(link.get("waveform"))
