"""A link from flat settings. Each block declares its own; this file has the rest."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from .. import _checks as check
from .._blocks import DECLARED, Context, Declaration, Given, Setting, Settings
from ..channel.correlation import LEVELS
from ..channel.paths import Spread, in_bins
from ..coding.transport_block import chosen_mcs
from ..constellation import BITS_BY_NAME
from ..grid import Grid
from ..link.link import Link
from .fading_settings import FADING_SETTINGS, build_fading, on_doppler_grid
from .motion_settings import in_one_frame
from .users_settings import USERS_SETTINGS

OFFSETS = DECLARED["sync"]["offsets"]
ROLES = ("waveform", "detector", "estimator", "code", "beamformer")
# For a role that may stay empty, the name for that and its meaning.
EMPTY = {
    "waveform": ("ideal", "the paper's pulses"),
    "estimator": ("none", "a known channel"),
    "code": ("none", "uncoded"),
    "beamformer": ("none", "a stream for each antenna"),
}


def _listed(words: Iterable[str], last: str) -> str:
    *others, final = words
    return f"{', '.join(others)} {last} {final}" if others else final


def _role_settings(role: str) -> dict[str, Setting]:
    """The setting that chooses a block, then those of all its blocks, saying whose they are."""
    blocks = dict(sorted(DECLARED[role].items()))
    notes = [*([EMPTY[role]] if role in EMPTY else []), *((n, b.note) for n, b in blocks.items())]
    choices = _listed((f"{name} ({note})" if note else name for name, note in notes), "or")
    table = {role: Setting(str, choices, tried=[name for name, _ in notes])}
    for key in dict.fromkeys(key for block in blocks.values() for key in block.settings):
        owners: dict[str, list[str]] = {}
        for name, block in blocks.items():
            if key in block.settings:
                shared = block.settings[key]
                owners.setdefault(block.settings[key].meaning, []).append(name)
        lines = [
            f"for {_listed(names, 'and')}: {meaning}".removesuffix(": ")
            for meaning, names in owners.items()
        ]
        table[key] = Setting(shared.kind, "; ".join(lines), unit=shared.unit)
    return table


def declared_settings() -> dict[str, dict[str, Setting]]:
    """In the groups that the help has."""
    return {
        "frame": {
            "M": Setting(int, "delay bins (subcarriers)", tried=range(2, 80)),
            "N": Setting(int, "Doppler bins (time slots)", tried=(1, 2, 3, 4, 7, 8, 14, 16, 19)),
            "subcarrier_spacing": Setting(float, "in hertz", unit="Hz", tried=(30e3,)),
            "carrier_frequency": Setting(float, "in hertz", unit="Hz"),
            "wave_speed": Setting(float, "in metres a second: light's, or about 1500 under water"),
            "constellation": Setting(
                str, _listed(BITS_BY_NAME, "or"), tried=("bpsk", "qpsk", "8psk", "16qam", "64qam")
            ),
        },
        "waveform": {
            **_role_settings("waveform"),
            "delay_model": Setting(
                str,
                "for a waveform: continuous (the default) or sampled (interpolated)",
                tried=("sampled",),
            ),
            "doppler_span": Setting(
                int,
                "for ideal pulses: the Doppler bins that a path spreads to, on each side",
            ),
        },
        "channel": FADING_SETTINGS,
        "antennas": {
            "tx_antennas": Setting(
                int,
                "up to 16 with their own symbols, or 256 behind a beamformer",
                tried=(2, 3),
                neutral=1,
            ),
            "rx_antennas": Setting(
                int, "up to 256; the SNR is per pair of antennas", tried=(2, 3), neutral=1
            ),
            "correlation": Setting(str, f"between antennas: {_listed(LEVELS, 'or')}", tried=LEVELS),
        },
        "users": USERS_SETTINGS,
        "beamforming": _role_settings("beamformer"),
        "receiver": {
            **_role_settings("detector"),
            "estimate_noise": Setting(bool, "the receiver is not told the noise variance"),
            "precision": Setting(str, "single or double", tried=("double",)),
        },
        "channel estimation": _role_settings("estimator"),
        "code": _role_settings("code"),
        "hardware": {
            key: setting
            for block in (*DECLARED["impairment"].values(), OFFSETS)
            for key, setting in block.settings.items()
        },
    }


def link_settings() -> dict[str, Setting]:
    return {key: one for group in declared_settings().values() for key, one in group.items()}


LINK_SETTINGS = link_settings()


def is_block(key: str, value: Any) -> bool:
    """Whether a setting's value is a block itself, and not a name or anything else."""
    return key in ROLES and not isinstance(value, str | int | float | list | tuple | dict | None)


def chosen(role: str, name: Any) -> Declaration | Given | None:
    """The block that a setting's value names or is; None if it leaves the role empty."""
    if is_block(role, name):
        return Given(role, name)
    blocks = dict(sorted(DECLARED[role].items()))
    aliases = {alias: block.name for block in blocks.values() for alias in block.aliases}
    names = [*EMPTY.get(role, ())[:1], *blocks]
    return blocks.get(check.choice(role, aliases.get(str(name).strip().lower(), name), names))


def is_filled(role: str, name: Any) -> bool:
    """Whether a setting's value, which may be unset, gives the role a block."""
    return name is not None and chosen(role, name) is not None


def _context(get: Settings) -> Context:
    grid = Grid(
        get("M"),
        get("N"),
        get("subcarrier_spacing"),
        get("carrier_frequency"),
        **get.given("wave_speed"),
    )
    is_estimated = is_filled("estimator", get("estimator"))
    fading = build_fading(get, grid, is_estimated=is_estimated)
    return context_of(get, grid, fading, is_estimated=is_estimated)


def context_of(
    get: Settings, grid: Grid, fading: Any, *, is_estimated: bool, beamformer: Any = None
) -> Context:
    spread = Spread(0, 0) if fading is None else fading.spread(grid.sample_rate)
    spread = in_one_frame(spread, get, grid)
    longest = math.ceil(in_bins("delays", spread.max_delay, grid.sample_rate))
    if is_estimated and is_filled("beamformer", beamformer := get("beamformer") or beamformer):
        width = get.given("subband").get("subband", getattr(beamformer, "subband", 1))
        # See `beamformed_spread`.
        longest *= 1 if check.integer("subband", width, 1) >= grid.M else 2
    return Context(get, grid, fading, longest, spread.max_doppler)


def link_arguments(context: Context, **names: Any) -> dict[str, Any]:
    """The arguments of `Link` for the block that each role names."""
    arguments: dict[str, Any] = {}
    for role, name in names.items():
        if name is not None and (block := chosen(role, name)):
            arguments |= {role: block.build(context), **block.arguments(context.get, of_link=True)}
    return arguments


def constellation_of(get: Settings) -> Any:
    if (scheme := chosen_mcs(get)) is None:
        return get("constellation")
    if "mcs" in get.own and (rivals := get.own & {"constellation", "code_rate"}):
        raise ValueError(f"give mcs or {min(rivals)}, got both")
    get.used |= {"constellation", "code_rate"}  # they restate a preset's scheme, or displace it
    return scheme.constellation


def link_from(get: Settings) -> Link:
    context = _context(get)
    arguments = link_arguments(
        context, **{r: get(r) for r in ("estimator", "waveform", "detector", "beamformer")}
    )
    arguments |= get.given(
        "delay_model" if "waveform" in arguments else "doppler_span", "precision"
    )
    arguments |= get.given("tx_antennas", "rx_antennas", "estimate_noise")
    if (arguments.get("tx_antennas", 1), arguments.get("rx_antennas", 1)) != (1, 1):
        arguments |= get.given("correlation")
    # An impairment is named after the setting that asks for it.
    asked = get.given(*DECLARED["impairment"])
    arguments["impairments"] = [DECLARED["impairment"][name].build(context) for name in asked]
    if get.given(*OFFSETS.settings):
        arguments["sync"] = OFFSETS.build(context)
    fading = on_doppler_grid(context.fading, get, context.grid, arguments.get("waveform"))
    uncoded = Link(context.grid, fading, constellation_of(get), **arguments)
    coding = link_arguments(context._replace(link=uncoded), code=get("code"))
    return replace(uncoded, **coding) if coding else uncoded


def check_key(key: str, known: Mapping[str, Any]) -> None:
    if key not in known:
        # A `Link` calls it that.
        guess = check.nearest("profile" if key == "fading" else key, known)
        hint = f"did you mean {guess!r}?" if guess else f"the settings are {', '.join(known)}"
        raise ValueError(f"unknown setting {check.shown(key)}; {hint}")


def refuse_unused(keys: set[str], known: Mapping[str, Setting] = LINK_SETTINGS) -> None:
    if keys:
        key = min(keys)
        raise ValueError(f"{key} has no effect on this link ({key}: {known[key].meaning})")
