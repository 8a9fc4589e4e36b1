"""The channel from flat settings."""

from dataclasses import replace
from typing import Any

import numpy as np

from .. import _checks as check
from .._blocks import Setting, Settings
from ..adapters.fading import is_model
from ..channel.antenna_array import AntennaArray
from ..channel.cdl import CDL, DIRECTIONS
from ..channel.clusters import CDL_NAMES
from ..channel.correlation import MAX_ANTENNAS
from ..channel.fading import PROFILE_NAMES, Fading, round_to_step
from ..channel.impulse_response import ImpulseResponse, Multipath
from ..channel.paths import Paths, changed
from ..channel.profiles import NORMALIZED_PROFILES
from ..channel.train import Train
from ..grid import Grid
from ..link import unit_checks
from ..link.fading_checks import on_time, one_row_a_frame
from ..modulation.carrier import carrier_of
from .motion_settings import (
    MOTION_SETTINGS,
    TRAIN_PROFILES,
    is_on,
    train_of,
    with_lead,
    with_motion,
)

PROFILES = (
    "awgn",
    "flat",
    "paper-detection",
    "paper-estimation",
    "underwater",
    *TRAIN_PROFILES,
    *PROFILE_NAMES,
    *CDL_NAMES,
)
FADING_SETTINGS = {
    "profile": Setting(
        str,
        ", ".join(PROFILES),
        tried=("awgn", "EPA", "EVA", "ETU", "TDL-C", "TDL-D", "HST", "HST-SFN", "CDL-C"),
    ),
    "delay_spread": Setting(
        float,
        "for normalized delays, as in TDL-A or a table, in seconds",
        unit="s",
        tried=(100e-9, 300e-9),
    ),
    "direction": Setting(
        str, "for CDL and users: downlink, or uplink (the default with users)", tried=DIRECTIONS
    ),
    "heading_deg": Setting(float, "for CDL: the terminal's; by default drawn for each frame"),
    "round_delays": Setting(bool, "move delays to the nearest sample"),
    "max_doppler": Setting(float, "in hertz", unit="Hz"),
    "speed_kmh": Setting(
        float, "instead of max_doppler", unit="km/h", tried=(0, 3, 120, 500, 1000)
    ),
    "doppler_shift": Setting(
        float,
        "in hertz, of all paths alike, such as a satellite's",
        unit="Hz",
        tried=(700.0,),
        neutral=0.0,
    ),
    "doppler_model": Setting(str, "ray (one shift a tap) or jakes", tried=("jakes",)),
    "round_dopplers": Setting(bool, "move each Doppler drawn to the nearest bin"),
    "normalize_paths": Setting(bool, "scale a set of paths to a mean total power of 1"),
    **MOTION_SETTINGS,
}
# No standard's: a direct path and five echoes of shallow water, in seconds and decibels.
UNDERWATER = [0, 0.6e-3, 1.3e-3, 2.2e-3, 3.3e-3, 4.6e-3], [0, -2, -4, -7, -10, -14]
_SPREAD_KEYS = {"max_doppler", "speed_kmh"}


def max_doppler_of(get: Settings, grid: Grid) -> Any:
    if get("speed_kmh") is None:
        return get("max_doppler")
    if get("max_doppler") is not None:
        raise ValueError("give max_doppler or speed_kmh, got both")
    return grid.doppler_at(check.number("speed_kmh", get("speed_kmh"), 0))


def _paper_estimation(get: Settings, grid: Grid) -> Fading:
    highest = max_doppler_of(get, grid)
    step = (
        grid.doppler_resolution if highest is None else check.number("max_doppler", highest, 0) / 4
    )
    return Fading(np.arange(1, 6) * grid.delay_resolution, dopplers=np.arange(5) * step)


def _named(profile: str, get: Settings, grid: Grid) -> Fading:
    if profile in PROFILE_NAMES:
        spread = get("delay_spread") if profile in NORMALIZED_PROFILES else None
        return Fading.named(profile, delay_spread=spread)
    if profile == "underwater":
        return Fading(*UNDERWATER)
    return Fading(np.arange(1 if profile == "flat" else 5) * grid.delay_resolution)


def _with_spread(fading: Fading, get: Settings, grid: Grid) -> Fading:
    """A preset's speed is for a profile that says nothing of Doppler; the user's own, for any."""
    is_own = bool(get.own & _SPREAD_KEYS)
    if fading.dopplers is None or is_own:
        highest = max_doppler_of(get, grid)
        if highest is not None and not is_own and np.any(fading.max_doppler):
            check.warn(
                f"the preset's Doppler of {highest:g} Hz replaces the profile's own; "
                "give max_doppler to choose one, or start from no preset"
            )
        fading = fading if highest is None else replace(fading, max_doppler=highest)
    if fading.dopplers is None or np.any(fading.max_doppler):
        fading = replace(fading, **get.given("doppler_model"))
    return fading


def _clustered(name: str, get: Settings, grid: Grid) -> CDL:
    """Between plain linear arrays."""
    counts = get.given("tx_antennas", "rx_antennas")
    sender, receiver = (
        AntennaArray(check.integer(key, counts.get(key, 1), 1, MAX_ANTENNAS))
        for key in ("tx_antennas", "rx_antennas")
    )
    options: dict[str, Any] = {
        "direction": "downlink" if get.values.get("users") is None else "uplink"
    }
    options |= get.given("direction", "heading_deg", "doppler_shift")
    plain = CDL(name, get("delay_spread"), max_doppler_of(get, grid) or 0.0, **options)
    unit_checks.check_delay_spread(get("delay_spread"), plain.delays.max(), grid)
    base, terminal = (sender, receiver) if plain.direction == "downlink" else (receiver, sender)
    return replace(plain, base=base, terminal=terminal)


def _channel(get: Settings, grid: Grid) -> CDL | Fading | Train | Multipath | None:
    profile = get("profile")
    if isinstance(profile, Paths | ImpulseResponse):
        paths = one_row_a_frame(
            profile, 2 * (len(profile.batch_shape) in (2, 3) and _has_antennas(get))
        )
        return paths.normalized() if is_on(get, "normalize_paths") else paths
    if callable(profile):  # a table, whose delays the other settings may scale
        profile = profile(get, grid)
    elif not isinstance(profile, Fading):
        name = check.choice("profile", profile, PROFILES)
        if name in ("awgn", "paper-estimation"):
            return None if name == "awgn" else _paper_estimation(get, grid)
        if name in CDL_NAMES:
            return _clustered(name, get, grid)
        if name in TRAIN_PROFILES:
            return train_of(name, get, grid, max_doppler_of(get, grid) or 0.0)
        profile = _named(name, get, grid)
    if "delay_spread" in get.used:
        unit_checks.check_delay_spread(get("delay_spread"), max(profile.delays), grid)
    return _with_spread(profile, get, grid)


def _has_antennas(get: Settings) -> bool:
    return any(get.values.get(key) not in (None, 1) for key in ("tx_antennas", "rx_antennas"))


def _with_dopplers(channel: Any, dopplers: Any) -> Any:
    if is_model(channel):
        return replace(channel, dopplers=dopplers)
    return changed(channel, dopplers=dopplers)


def build_fading(
    get: Settings, grid: Grid, *, is_estimated: bool
) -> CDL | Fading | Train | Multipath | None:
    if isinstance(channel := _channel(get, grid), Train | None):
        return channel
    if not isinstance(channel, ImpulseResponse | CDL) and get("doppler_shift") is not None:
        shifts = 0 if channel.dopplers is None else np.array(channel.dopplers)
        channel = _with_dopplers(
            channel, shifts + check.number("doppler_shift", get("doppler_shift"))
        )
    channel = with_motion(channel, get, grid)
    # Before the prefix is sized to the delays.
    length = get.values.get("prefix_length")
    channel = on_time(
        channel, grid, length and check.integer("prefix_length", length), is_estimated=is_estimated
    )
    if is_on(get, "round_delays"):
        unit_checks.check_grid(grid, float(np.ptp(channel.delays)), 0)  # before it is lost
        channel = channel.rounded(grid.sample_rate)
    return with_lead(channel, get, grid)


def on_doppler_grid(channel: Any, get: Settings, grid: Grid, waveform: Any) -> Any:
    """Apply `round_dopplers`. A prefix on each slot makes the bins narrower."""
    if isinstance(channel, ImpulseResponse | CDL | Train | None) or not is_on(
        get, "round_dopplers"
    ):
        return channel
    framing = carrier_of(waveform or grid).framing
    samples = framing.n_samples if framing and framing.prefix.is_per_slot else grid.size
    step = grid.sample_rate / samples
    if is_model(channel):
        return replace(channel, doppler_step=step)
    return _with_dopplers(channel, round_to_step(channel.dopplers, step))
