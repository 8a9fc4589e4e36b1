"""The channel's statistics from flat settings."""

from dataclasses import replace

import numpy as np

from .. import _checks as check
from .._blocks import Settings
from ..channel.fading import PROFILE_NAMES, Fading
from ..grid import Grid

PROFILES = ("awgn", "flat", "paper-detection", "paper-estimation", *PROFILE_NAMES)
FADING_SETTINGS: dict[str, tuple[type, str]] = {
    "profile": (str, ", ".join(PROFILES)),
    "delay_spread": (float, "for the TDL profiles, in seconds"),
    "round_delays": (bool, "move delays to the nearest sample"),
    "max_doppler": (float, "in hertz"),
    "speed_kmh": (float, "instead of max_doppler"),
    "doppler_model": (str, "ray (one shift a tap) or jakes"),
}


def _max_doppler(get: Settings, grid: Grid) -> float | None:
    if get("speed_kmh") is None:
        return get("max_doppler")
    if get("max_doppler") is not None:
        raise ValueError("give max_doppler or speed_kmh, got both")
    return grid.doppler_at(check.number("speed_kmh", get("speed_kmh"), 0))


def build_fading(get: Settings, grid: Grid) -> Fading | None:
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
