"""A curve's settings, read back from its stored link, so that links built by hand have them too."""

import itertools
import math
from collections.abc import Collection, Mapping
from contextlib import suppress
from functools import cache
from typing import Any

from .._blocks import DECLARED, Declaration, role_settings
from ..channel.fading import PROFILE_NAMES, Fading
from ..channel.profiles import NORMALIZED_PROFILES
from ..coding.mcs import MCS_TABLES
from ..coding.transport_block import TransportBlock, crc_for
from ..grid import Grid
from .fading_settings import UNDERWATER
from .link_settings import EMPTY, LINK_SETTINGS, ROLES
from .motion_settings import TRAIN_PROFILES
from .scene_settings import SCENE_SETTINGS, stored_settings, tidy
from .users_settings import stored_users

# A label may also hold these, which are no settings of a link but choose some.
SOURCES = ("preset", "tap_table", "paths", "grid")
# The profiles of equal Rayleigh taps, by their delay bins.
_EVEN = {(0,): "flat", (0, 1, 2, 3, 4): "paper-detection", (1, 2, 3, 4, 5): "paper-estimation"}


def _is_plain(value: Any) -> bool:
    return value is None or isinstance(value, bool | int | float | str)


def _declaration(role: str, block: Mapping[str, Any]) -> Declaration | None:
    named = [one for one in DECLARED.get(role, {}).values() if one.block.__name__ == block["type"]]
    for one in named if len(named) > 1 else ():
        # A class's further names each stand for some fixed arguments.
        with suppress(AttributeError):
            if one.implied and one.implied(None).items() <= block.items():  # type: ignore[arg-type]
                return one
    return min(named, key=lambda one: one.implied is not None, default=None)


def _block_settings(role: str, block: Any) -> dict[str, Any]:
    """Its name and its settings. Its other plain fields are called `role.field`.

    A user's block has that key for every field, and also the setting that a field is named like.
    """
    if block is None:
        return {role: EMPTY.get(role, ("none",))[0]}
    declared = _declaration(role, block)
    settings = {} if declared is None else declared.settings
    keys = {setting.argument or key: key for key, setting in settings.items()}
    shared = role_settings(role) if declared is None and role in ROLES else {}
    return {
        role: block["type"].rpartition(".")[2] if declared is None else declared.name,
        **{
            keys.get(field, f"{role}.{field}"): value
            for field, value in block.items()
            if field != "type" and _is_plain(value)
        },
        **{key: block[key] for key in shared if key in block and _is_plain(block[key])},
    }


def block_names(role: str, blocks: list[Any], overridden: Collection[str]) -> list[str]:
    """Names for labels, from the blocks' descriptions.

    Blocks of one class differ by their fields, or else by a number. A field that one of the
    `overridden` settings changes is left out, since the block does not run with its own value.
    """
    each = [{role: b} if isinstance(b, str) else _block_settings(role, b) for b in blocks]
    names = []
    for own in each:
        peers = [one for one in each if one[role] == own[role] and len(one) > 1]
        keys = [key for key in own if any(one.get(key) != own[key] for one in peers)]
        keys = [key for key in keys if "." not in key or key.partition(".")[2] not in keys]
        parts = (f"{key}={own[key]}" for key in keys if key not in overridden)
        names.append(", ".join([own[role], *parts]))
    return [name if names.count(name) == 1 else f"{name}-{i}" for i, name in enumerate(names, 1)]


@cache
def _standard(name: str) -> Fading:
    return Fading.named(name, delay_spread=1.0 if name in NORMALIZED_PROFILES else None)


def _profile(fading: Mapping[str, Any], grid: Grid) -> dict[str, Any]:
    """The standard profile that these taps are, if any."""
    delays, rate = fading["delays"], grid.sample_rate
    is_rounded = all(abs(delay * rate - round(delay * rate)) < 1e-6 for delay in delays)
    for name in PROFILE_NAMES:
        standard = _standard(name)
        if list(standard.powers_db) != fading["powers_db"]:
            continue
        found = {"profile": name, "round_delays": is_rounded}
        if name in NORMALIZED_PROFILES:  # rounding has lost the spread
            spread = None if is_rounded else tidy(max(delays) / max(standard.delays))
            return {**found, "delay_spread": spread}
        if delays in (list(standard.delays), list(standard.rounded(rate).delays)):
            return found
    if fading["powers_db"] == UNDERWATER[1]:
        return {"profile": "underwater", "round_delays": is_rounded}
    bins = tuple(round(delay * rate) for delay in delays)
    is_even = is_rounded and not any(fading["powers_db"]) and not any(fading["k_factors"])
    return {"profile": _EVEN.get(bins if is_even else (), "custom"), "round_delays": is_rounded}


def _cdl_settings(cdl: Mapping[str, Any], grid: Grid) -> dict[str, Any]:
    """Its arrays' fields are called `base.field` and `terminal.field`."""
    found = {key: value for key, value in cdl.items() if key in LINK_SETTINGS}
    for end in "base", "terminal":
        # The columns follow from the antennas and the rest.
        found |= {f"{end}.{k}": v for k, v in cdl[end].items() if k not in ("type", "columns")}
    return {**found, "speed_kmh": tidy(cdl["max_doppler"] / grid.doppler_at(1.0))}


def _fading_settings(fading: Mapping[str, Any], grid: Grid) -> dict[str, Any]:
    if fading["type"] == "ImpulseResponse":
        return {"profile": "impulse-response"}
    if fading["type"] == "CDL":
        return _cdl_settings(fading, grid)
    if fading["type"] == "Paths":
        is_awgn = fading["gains"] == {"real": [1], "imag": [0]} and fading["dopplers"] == [0]
        return {"profile": "awgn" if is_awgn and fading["delays"] == [0] else "paths"}
    if fading["type"] == "Train":
        keys = "speed_kmh", "max_doppler", "mast_spacing", "track_distance"
        found = {"profile": TRAIN_PROFILES[fading["sfn"]], **{key: fading[key] for key in keys}}
        return {**found, "train_position": fading["position"], **_motion_settings(fading)}
    if fading["type"] not in ("Fading", "ShrinkingFading"):
        found = _block_settings("channel", fading)
        return {"profile": found.pop("channel"), **found}
    widths = fading["max_doppler"]
    highest = max(widths) if isinstance(widths, list) else widths
    shifts = set(fading["dopplers"] or ())
    return {
        **_profile(fading, grid),
        "speed_kmh": tidy(highest / grid.doppler_at(1.0)),
        "max_doppler": highest,
        "doppler_shift": shifts.pop() if len(shifts) == 1 else None,
        "doppler_model": fading["doppler_model"],
        "round_dopplers": fading.get("doppler_step") is not None,
        **_motion_settings(fading),
    }


def _motion_settings(fading: Mapping[str, Any]) -> dict[str, Any]:
    rates = set(fading.get("doppler_rates") or (0.0,))
    return {
        "doppler_rate": rates.pop() if len(rates) == 1 else "custom",
        "doppler_error": fading.get("doppler_error", 0.0),
        "wideband": fading.get("carrier_frequency") is not None,
    }


def _code_settings(code: Mapping[str, Any] | None) -> dict[str, Any]:
    """As in the setting, a transport block's CRC counts as information."""
    if code is None or not all(isinstance(code.get(size), int) for size in "kn"):
        return {}
    crc = crc_for(code["k"])
    size = code["k"] + (crc.width if code["type"] == TransportBlock.__name__ else 0)
    found: dict[str, Any] = {"code_rate": code.get("code_rate") or size / code["n"]}
    target = code.get("bits_per_symbol"), code.get("code_rate")
    # Tables share rows. The first that has this one names it, unless the label says otherwise.
    for row in itertools.chain(*MCS_TABLES.values()):
        if (row.bits_per_symbol, row.code_rate) == target:
            return {"mcs": row.index, "mcs_table": row.table, **found}
    return found


def _link_settings(link: Mapping[str, Any]) -> dict[str, Any]:
    if "users" in link:
        return _link_settings(link["link"]) | stored_users(link)
    sizes = {key: value for key, value in link["grid"].items() if key != "type"}
    blocks = [_block_settings(role, link.get(role)) for role in ROLES]
    # What most sets two curves apart comes first.
    found = {role: block[role] for role, block in zip(ROLES, blocks, strict=True)}
    found |= {"constellation": link["constellation"]["name"], **sizes}
    found |= _fading_settings(link["fading"], Grid(**sizes)) | _code_settings(link.get("code"))
    found |= {
        key: value for key, value in link.items() if key in LINK_SETTINGS and key not in found
    }
    for block in blocks:
        found |= block
    found |= _code_settings(link.get("code"))  # a block without a target rate has None there
    if link.get("sync"):
        found |= {k: v for k, v in _block_settings("sync", link["sync"]).items() if k != "sync"}
    for block in link.get("impairments", ()):
        settings = _block_settings("impairment", block)
        name = settings.pop("impairment")
        found |= settings if name in settings else {f"impairment.{name}": True, **settings}
    return {key: value if _is_plain(value) else "custom" for key, value in found.items()}


def _scene_settings(scene: Mapping[str, Any]) -> dict[str, Any]:
    wave = scene["radar"]["waveform"]
    sizes = {key: value for key, value in wave.get("grid", {}).items() if key != "type"}
    return {**_block_settings("waveform", wave), **sizes, **stored_settings(scene)}


def is_of_scene(settings: Mapping[str, Any]) -> bool:
    """Whether a curve's settings are a radar's rather than a link's."""
    return "targets" in settings


def swept(label: str) -> dict[str, Any]:
    """The `key=value` parts of a label, as a sweep writes them."""
    found: dict[str, Any] = {}
    known = SCENE_SETTINGS | LINK_SETTINGS
    for key, equals, text in (part.partition("=") for part in label.split(", ")):
        if equals and (key in known or key in SOURCES):
            kind = known[key].kind if key in known else str
            with suppress(ValueError, KeyError):
                value = {"True": True, "False": False}[text] if kind is bool else kind(text)
                if not isinstance(value, float) or math.isfinite(value):
                    found[key] = value
    return found


def curve_settings(label: str, link: Any) -> dict[str, Any]:
    """By the keys of a scenario file. Only the label remembers, say, a tap table's name."""
    try:
        found = _scene_settings(link) if link["type"] == "Scene" else _link_settings(link)
    except (KeyError, TypeError, ValueError, AttributeError, ArithmeticError):
        found = {}  # an edited file still has its counts
    for key, value in swept(label).items():
        # A rate is stored as two sizes, which give it back only roughly.
        if found.get(key) in (None, "custom") or key in ("code_rate", "mcs", "mcs_table"):
            found[key] = value
    return found
