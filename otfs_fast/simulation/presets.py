"""Links from flat settings, as presets, scenario files and flags give them."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .. import _checks as check
from ..channel.fading import PROFILE_NAMES, Fading
from ..channel.paths import in_bins
from ..detection.ep import EP
from ..detection.gibbs import Gibbs
from ..detection.lmmse import LMMSE
from ..detection.message_passing import MessagePassing
from ..detection.mrc import MRC
from ..detection.one_tap import OneTap
from ..estimation.base import Estimator
from ..estimation.embedded import EmbeddedPilot
from ..estimation.pn_receiver import PNPilot
from ..grid import Grid
from ..modulation.waveforms import OFDM, OTFS
from .link import Link

# Each detector's class, and the settings that it takes.
DETECTORS: dict[str, tuple[type, tuple[str, ...]]] = {
    "gibbs": (Gibbs, ("rule", "sweeps", "init", "temperature", "restarts")),
    "lmmse": (LMMSE, ()),
    "ep": (EP, ("iterations", "damping")),
    "mp": (MessagePassing, ("iterations", "damping")),
    "mrc": (MRC, ("iterations", "damping")),
    "one-tap": (OneTap, ()),
}
PROFILES = ("awgn", "flat", "paper-detection", "paper-estimation", *PROFILE_NAMES)
WAVEFORMS = ("ideal", "otfs", "ofdm")
ESTIMATORS = ("none", "pn", "pn-index", "embedded")

# Each setting's type and meaning.
LINK_SETTINGS: dict[str, tuple[type, str]] = {
    "M": (int, "delay bins (subcarriers)"),
    "N": (int, "Doppler bins (time slots)"),
    "subcarrier_spacing": (float, "in hertz"),
    "carrier_frequency": (float, "in hertz"),
    "constellation": (str, "bpsk, qpsk, 8psk, 16qam, 64qam or 256qam"),
    "waveform": (str, "ideal (the paper's pulses), otfs or ofdm"),
    "prefix": (str, "for otfs: cp, zp, rcp, rzp or none"),
    "prefix_length": (int, "in samples; by default the longest delay"),
    "doppler_span": (int, "for ideal pulses: Doppler bins of leakage kept on each side"),
    "profile": (str, ", ".join(PROFILES)),
    "delay_spread": (float, "for the TDL profiles, in seconds"),
    "round_delays": (bool, "move delays to the nearest sample"),
    "max_doppler": (float, "in hertz"),
    "speed_kmh": (float, "instead of max_doppler"),
    "doppler_model": (str, "ray (one shift a tap) or jakes"),
    "detector": (str, ", ".join(DETECTORS)),
    "rule": (str, "for gibbs: conventional or randomized"),
    "sweeps": (int, "for gibbs"),
    "init": (str, "for gibbs: random or lmmse"),
    "temperature": (float, "for gibbs"),
    "restarts": (int, "for gibbs"),
    "iterations": (int, "for ep, mp and mrc: the most iterations"),
    "damping": (float, "for ep, mp and mrc"),
    "estimator": (str, "none (a known channel), pn, pn-index (the paper's model) or embedded"),
    "method": (str, "for pn: cancel or peaks; for embedded: fractional or threshold"),
    "n_paths": (int, "paths to estimate; by default as many as stand out of the noise"),
    "pilot_length": (int, "for pn: 2**degree - 1"),
    "pilot_snr_db": (float, "for pn; by default the data's SNR"),
    "pilot_power_db": (float, "for embedded: over a data symbol"),
    "report_error": (bool, "for pn: tell the detector the estimate's error"),
    "precision": (str, "single or double"),
}

DEFAULTS: dict[str, Any] = {
    "M": 128,
    "N": 32,
    "subcarrier_spacing": 15e3,
    "carrier_frequency": 4e9,
    "constellation": "qpsk",
    "waveform": "otfs",
    "prefix": "cp",
    "profile": "EVA",
}
_PAPER = {"constellation": "bpsk", "waveform": "ideal", "detector": "gibbs"}
PRESETS: dict[str, dict[str, Any]] = {
    "paper-detection": {
        **_PAPER,
        "subcarrier_spacing": 3750.0,
        "profile": "paper-detection",
        "max_doppler": 1851.0,
        "doppler_span": 4,
    },
    "paper-estimation": {
        **_PAPER,
        "M": 32,
        "profile": "paper-estimation",
        "rule": "conventional",
        "temperature": 2.0,
        "sweeps": 100,
        "estimator": "pn-index",
        "method": "peaks",
        "n_paths": 5,
        "report_error": False,
    },
    "eva-500kmh": {"prefix": "zp", "speed_kmh": 500.0, "round_delays": True},
}
# Giving one of these drops the others' values from the layers below.
_DISPLACES = {
    "max_doppler": ("speed_kmh",),
    "speed_kmh": ("max_doppler",),
    "estimator": ("method", "n_paths", "report_error"),
}


def layered(base: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    changed = [key for key, value in overrides.items() if value != base.get(key)]
    dropped = {other for key in changed for other in _DISPLACES.get(key, ())}
    return {**{key: value for key, value in base.items() if key not in dropped}, **overrides}


def check_key(key: str, known: Mapping[str, Any]) -> None:
    if key not in known:
        guess = check.nearest(key, known)
        hint = f"did you mean {guess!r}?" if guess else f"the settings are {', '.join(known)}"
        raise ValueError(f"unknown setting {check.shown(key)}; {hint}")


class _Settings:
    """Remembers what was read, so that a setting with no effect can be refused."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        self.values, self.used = values, set[str]()

    def __call__(self, key: str) -> Any:
        self.used.add(key)
        return self.values.get(key)

    def given(self, *keys: str, **renamed: str) -> dict[str, Any]:
        pairs = {**{key: key for key in keys}, **renamed}
        return {name: self(key) for name, key in pairs.items() if self(key) is not None}


def _max_doppler(get: _Settings, grid: Grid) -> float | None:
    if get("speed_kmh") is None:
        return get("max_doppler")
    if get("max_doppler") is not None:
        raise ValueError("give max_doppler or speed_kmh, got both")
    return grid.doppler_at(check.number("speed_kmh", get("speed_kmh"), 0))


def _fading(get: _Settings, grid: Grid) -> Fading | None:
    profile = get("profile")
    if not isinstance(profile, Fading):
        profile = check.choice("profile", profile, PROFILES)
    if profile == "awgn":
        return None
    if profile == "paper-estimation":
        highest = _max_doppler(get, grid)
        step = (
            grid.doppler_resolution
            if highest is None
            else check.number("max_doppler", highest, 0) / 4
        )
        return Fading(np.arange(1, 6) * grid.delay_resolution, dopplers=np.arange(5) * step)
    if isinstance(profile, Fading):
        fading = profile
    elif profile in PROFILE_NAMES:
        fading = Fading.named(
            profile, delay_spread=get("delay_spread") if "TDL" in profile else None
        )
    else:
        fading = Fading(np.arange(1 if profile == "flat" else 5) * grid.delay_resolution)
    if fading.dopplers is None:
        highest = _max_doppler(get, grid)
        highest = fading.max_doppler if highest is None else highest
        fading = replace(fading, max_doppler=highest, **get.given("doppler_model"))
    rounds = get("round_delays") is not None and check.flag("round_delays", get("round_delays"))
    return fading.rounded(grid.sample_rate) if rounds else fading


def _waveform(get: _Settings, grid: Grid, fading: Fading | None) -> OTFS | OFDM | None:
    kind = check.choice("waveform", get("waveform"), WAVEFORMS)
    if kind == "ideal":
        return None
    length = get("prefix_length")
    if length is None:
        is_bare = fading is None or (kind == "otfs" and str(get("prefix")).lower() == "none")
        longest = 0.0 if fading is None or is_bare else max(fading.delays)
        length = math.ceil(in_bins("delays", longest, grid.sample_rate))
    return OFDM(grid, length) if kind == "ofdm" else OTFS(grid, get("prefix"), length)


def _estimator(get: _Settings) -> Estimator | None:
    kind = check.choice("estimator", get("estimator") or "none", ESTIMATORS)
    if kind == "none":
        return None
    if kind == "embedded":
        return EmbeddedPilot(**get.given("method", "n_paths", power_db="pilot_power_db"))
    options = get.given("method", "n_paths", "report_error", length="pilot_length")
    return PNPilot(model="index" if kind == "pn-index" else "physical", **options)


def build_link(name: str | None, overrides: Mapping[str, Any]) -> tuple[Link, set[str]]:
    """The link, and the overrides that had no effect on it."""
    for key in overrides:
        check_key(key, LINK_SETTINGS)
    base = {**DEFAULTS, **({} if name is None else PRESETS[check.choice("preset", name, PRESETS)])}
    implied = {}
    if base["waveform"] == "ideal" and {"prefix", "prefix_length"} & overrides.keys():
        implied["waveform"] = "otfs"
    if str(overrides.get("waveform")).lower() == "ofdm":
        implied["detector"] = "one-tap"
    get = _Settings(layered({**base, **implied}, overrides))
    grid = Grid(get("M"), get("N"), get("subcarrier_spacing"), get("carrier_frequency"))
    fading, estimator = _fading(get, grid), _estimator(get)
    waveform = _waveform(get, grid, fading)
    detector, keys = DETECTORS[check.choice("detector", get("detector") or "ep", DETECTORS)]
    link = Link(
        grid,
        fading,
        get("constellation"),
        detector(**get.given(*keys)),
        waveform=waveform,
        doppler_span=get("doppler_span") if waveform is None else None,
        estimator=estimator,
        pilot_snr_db=get("pilot_snr_db") if isinstance(estimator, PNPilot) else None,
        **get.given("precision"),
    )
    return link, set(overrides) - get.used


def refuse_unused(keys: set[str]) -> None:
    if keys:
        key = min(keys)
        raise ValueError(f"{key} has no effect on this link ({key}: {LINK_SETTINGS[key][1]})")


def preset(name: str, **settings: Any) -> Link:
    """The link of `paper-detection`, `paper-estimation` or `eva-500kmh`.

    Args:
        name: The preset.
        **settings: Changes to it, by the keys of a scenario file. `profile` may be a `Fading`.

    Examples:
        >>> of.preset("paper-detection", detector="ep", max_doppler=100).detector
        EP(iterations=20, damping=0.8, tolerance=1e-05, calibrate=True)
    """
    link, unused = build_link(check.choice("preset", name, PRESETS), settings)
    refuse_unused(unused)
    return link
