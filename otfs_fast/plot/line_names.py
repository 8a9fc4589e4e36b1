"""Names each line of a plot by what sets it apart."""

from collections.abc import Mapping, Sequence
from typing import Any

from .._blocks import DECLARED
from ..settings.curve_settings import swept
from ..settings.link_settings import LINK_SETTINGS, ROLES
from .names import described

SNRS = ("snr_db", "ebn0_db")
# Settings that a legend leaves out if it has the one that they come from.
_OF_A_CHANNEL = "profile", "delay_spread", "max_doppler", "speed_kmh", "doppler_model"
_IMPLIED = {
    "speed_kmh": ("max_doppler",),
    "max_doppler": ("speed_kmh",),
    "carrier_frequency": ("max_doppler", "speed_kmh"),
    "grid": ("M", "N"),
    "mcs": ("constellation", "code_rate"),
    "mcs_table": ("constellation", "code_rate"),
    "waveform": ("delay_model", "doppler_span"),
    "profile": ("delay_spread",),
    "backoff_db": ("smoothness", "amplifier_oversampling"),
    "pulse": ("rolloff", "alpha"),
    "tap_table": _OF_A_CHANNEL,
    "paths": _OF_A_CHANNEL,
}
# These are worked out from the rest of a link, unless they are swept.
_DERIVED = "prefix_length", "c1", "c2", "round_delays", "oversampling", "max_range", "max_speed"

Traits = dict[str, Any]


def kinds(rows: Sequence[Traits], keys: Sequence[str]) -> int:
    return len({tuple(row.get(key) for key in keys) for row in rows})


def varying_keys(rows: Sequence[Traits]) -> list[str]:
    keys = dict.fromkeys(key for row in rows for key in row)
    return [key for key in keys if kinds(rows, [key]) > 1]


def _label_parts(labels: list[str]) -> list[list[str]]:
    """A sweep's label loses what all share. Any other stays as typed."""
    if not any(map(swept, labels)) and not (len(labels) > 1 and len(set(labels)) == 1):
        return [[label] for label in labels]
    parts = [label.split(", ") for label in labels]
    shared = set(parts[0]).intersection(*parts) if len(parts) > 1 else set()
    return [[part for part in some if part not in shared] for some in parts]


def _part_named(part: str) -> tuple[str, str]:
    """The setting that a part of a label is for, and its name; a typed part stays as it is."""
    if (key := part.removesuffix("=None")) != part and key in LINK_SETTINGS:
        return key, described(key, None)
    return next(((k, described(k, v)) for k, v in swept(part).items()), (f" {part}", part))


def _differs(key: str, line: Traits, lines: list[Traits]) -> bool:
    """A block's setting is compared only between lines that have that block."""
    owners = [r for r in ROLES if any(key in one.settings for one in DECLARED[r].values())]
    peers = [one for one in lines if all(one.get(role) == line.get(role) for role in owners)]
    values: set[Any] = {one.get(key) for one in peers} - ({None} if owners else set())
    if key == "code_rate":  # two sizes give it back only roughly
        return bool(values) and max(values) > 1.02 * min(values)
    return len(values) > 1


def _joined(entry: Mapping[str, str]) -> str:
    """What was typed comes first, then the blocks, their settings and the SNR."""

    def place(key: str) -> int:
        if key == "name" or key.startswith(" "):
            return -1
        return ROLES.index(key) if key in ROLES else len(ROLES) + (key in SNRS)

    return ", ".join(filter(None, (entry[key] for key in sorted(entry, key=place))))


def line_names(lines: list[Traits]) -> list[str]:
    """A user's label, or else whatever differs; and then anything more that tells lines apart."""
    labels = _label_parts([line.get("label", "") for line in lines])
    entries = [
        {"name": line["name"], **dict(map(_part_named, parts))}
        for line, parts in zip(lines, labels, strict=True)
    ]
    varying = [key for key in varying_keys(lines) if key not in ("name", "label")]
    for line, entry in zip(lines, entries, strict=True):
        is_typed = any(entry.values()) and not swept(line.get("label", ""))
        is_typed &= not any(key in LINK_SETTINGS for key in entry)
        for key in (key for key in varying if line.get(key) is not None):
            is_implied = any(key in _IMPLIED.get(other, ()) for other in entry) or "preset" in entry
            is_news = not (is_typed or is_implied or key in _DERIVED or "." in key)
            if key in SNRS or (is_news and _differs(key, line, lines)):
                entry.setdefault(key, described(key, line[key]))
    for key in varying:
        longer = [
            entry if line.get(key) is None else entry | {key: described(key, line[key])} | entry
            for entry, line in zip(entries, lines, strict=True)
        ]
        if len({*map(_joined, longer)}) > len({*map(_joined, entries)}):
            entries = longer
    return [*map(_joined, entries)]
