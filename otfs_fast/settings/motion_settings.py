"""Trains, satellites, Doppler rates and time scaling from flat settings."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from .. import _checks as check
from .._blocks import Setting, Settings
from ..channel.fading import Fading
from ..channel.orbit import Orbit
from ..channel.paths import Paths, Spread, is_moving
from ..channel.train import Train
from ..grid import Grid
from ..link.motion_checks import SMALL_DRIFT

TRAIN_PROFILES = "HST", "HST-SFN"
MOTION_SETTINGS = {
    "doppler_rate": Setting(
        float, "in hertz a second, of all paths alike", tried=(135e3, -2e4), neutral=0.0
    ),
    "wideband": Setting(bool, "Doppler also scales time, so that delays drift", neutral=False),
    "resample": Setting(
        bool,
        "the receiver takes out the middle of the Doppler range, with wideband by resampling",
        neutral=False,
    ),
    "doppler_error": Setting(
        float,
        "in hertz or ppm: the bound of a common shift that is drawn for each frame",
        unit="Hz",
        tried=(200.0,),
        neutral=0.0,
    ),
    "altitude": Setting(float, "of a satellite in metres; its shift and rate are added"),
    "elevation_deg": Setting(
        float, "with altitude: 0 where it rises, 90 by default, 180 where it sets"
    ),
    "mast_spacing": Setting(float, "for HST and HST-SFN, in metres"),
    "track_distance": Setting(float, "for HST and HST-SFN: from the masts, in metres"),
    "train_position": Setting(
        float, "for HST and HST-SFN: in metres; by default drawn for each frame", tried=(149.0,)
    ),
}


def is_on(get: Settings, key: str) -> bool:
    return get(key) is not None and check.flag(key, get(key))


def train_of(profile: str, get: Settings, grid: Grid, max_doppler: float) -> Train:
    return Train(
        3.6
        * check.number("max_doppler", max_doppler, 0)
        * grid.wave_speed
        / grid.carrier_frequency,
        max_doppler,
        sfn=profile == "HST-SFN",
        position=get("train_position"),
        carrier_frequency=grid.carrier_frequency if is_on(get, "wideband") else None,
        **get.given("mast_spacing", "track_distance"),
    )


def _plus(own: Any, more: float) -> Any:
    return np.add(0 if own is None else own, more)


def with_motion(channel: Any, get: Settings, grid: Grid) -> Any:
    """A `Fading` or `Paths` as the receiver has them. Other channels take none of this."""
    if not isinstance(channel, Fading | Paths):
        return channel
    changes: dict[str, Any] = {}
    rate = 0.0 if get("doppler_rate") is None else check.number("doppler_rate", get("doppler_rate"))
    if get("altitude") is not None:
        orbit = Orbit(get("altitude"), **get.given("elevation_deg"))
        changes["dopplers"] = _plus(channel.dopplers, orbit.doppler(grid.carrier_frequency))
        rate += orbit.doppler_rate(grid.carrier_frequency)
    if rate:
        changes["doppler_rates"] = _plus(channel.doppler_rates, rate)
    if is_on(get, "wideband"):
        changes["carrier_frequency"] = grid.carrier_frequency
    if isinstance(channel, Fading):
        changes |= get.given("doppler_error")
    channel = replace(channel, **changes) if changes else channel
    if is_on(get, "resample"):
        channel = channel.resampled(sum(channel.spread(grid.sample_rate).doppler_ends) / 2)
    return channel


def _duration(spread: Spread, get: Settings, grid: Grid) -> float:
    """Of a frame with a prefix on each slot, before the waveform is known."""
    length = check.integer("prefix_length", get.values.get("prefix_length") or 0)
    prefix = max(length / grid.sample_rate, spread.max_delay + grid.delay_resolution)
    return grid.frame_duration + grid.N * prefix


def in_one_frame(spread: Spread, get: Settings, grid: Grid) -> Spread:
    """What the prefix and the waveform are sized to. The drift lengthens the prefix in turn."""
    if not is_moving(spread):
        return spread
    band = grid.sample_rate / 2
    first = spread.over(_duration(spread, get, grid), band)
    return spread.over(_duration(first, get, grid), band)


def with_lead(channel: Any, get: Settings, grid: Grid) -> Any:
    """The receiver's timing starts early by whole samples, so that no delay drifts before it."""
    if not isinstance(channel, Fading | Paths) or channel.carrier_frequency is None:
        return channel
    spread = in_one_frame(channel.spread(grid.sample_rate), get, grid)
    drift = spread.doppler_ends[1] / channel.carrier_frequency * _duration(spread, get, grid)
    lead = math.ceil((drift - channel.first_arrivals.min()) * grid.sample_rate - SMALL_DRIFT)
    if lead <= 0:
        return channel
    return replace(channel, delays=np.array(channel.delays) + lead / grid.sample_rate)
