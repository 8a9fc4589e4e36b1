"""A radar's scene from flat settings, and those settings read back from a stored scene."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .. import _checks as check
from .._blocks import DECLARED, Context, Setting, Settings
from ..grid import Grid
from ..sensing.radar import MAX_TARGETS, Radar
from ..sensing.scene import Scene
from ..sensing.targets import Targets, hertz_per_speed
from .link_settings import LINK_SETTINGS, chosen

# A vehicle's radio: 10 MHz at 5.89 GHz.
DEFAULTS: dict[str, Any] = {
    "M": 64,
    "N": 50,
    "subcarrier_spacing": 156.25e3,
    "carrier_frequency": 5.89e9,
    "constellation": "qpsk",
    "waveform": "otfs",
    "prefix": "cp",
    "targets": 1,
    "target_range": 20.0,
    "target_speed": 22.2,
    "range_step": 100.0,
}
_WAVEFORM_KEYS = dict.fromkeys(key for one in DECLARED["waveform"].values() for key in one.settings)
_SHARED = "M", "N", "subcarrier_spacing", "carrier_frequency", "constellation", "delay_model"
SCENE_SETTINGS: dict[str, Setting] = {
    **{key: LINK_SETTINGS[key] for key in _SHARED},
    "waveform": Setting(str, ", ".join(sorted(DECLARED["waveform"]))),
    **{key: LINK_SETTINGS[key] for key in _WAVEFORM_KEYS},
    "prefix_length": Setting(int, "in samples; by default M / 4"),
    "method": Setting(str, "fit (the default), or the baselines cfar and periodogram"),
    "max_range": Setting(
        float, "in metres; by default the prefix's, or more if the targets need it"
    ),
    "max_speed": Setting(
        float, "in m/s; by default the Doppler period's, or more if the targets need it"
    ),
    "false_alarm": Setting(float, "the probability for a frame; by default 1e-3"),
    "max_targets": Setting(int, "the most targets that a frame may give"),
    "known_noise": Setting(bool, "tell the radar the noise's variance"),
    "rx_antennas": Setting(int, "in a line, half a wavelength apart; several give angles"),
    "targets": Setting(int, "how many; by default 1, and 0 leaves noise alone"),
    "target_range": Setting(float, "of the first target, in metres; by default 20"),
    "target_speed": Setting(
        float, "of the first target, in m/s, positive when approaching; by default 22.2"
    ),
    "target_angle_deg": Setting(float, "of the first target, from broadside"),
    "range_step": Setting(float, "from each target to the next, in metres; by default 100"),
    "speed_step": Setting(float, "from each target to the next, in m/s"),
    "angle_step_deg": Setting(float, "from each target to the next"),
    "power_step_db": Setting(
        float, "from each target to the next; the SNR is the first target's", unit="dB"
    ),
    "range_width": Setting(
        float, "draw each range from an interval this wide around it, in metres"
    ),
    "speed_width": Setting(float, "as range_width, for the speeds, in m/s"),
    "angle_width_deg": Setting(float, "as range_width, for the angles"),
    "gain_model": Setting(str, "steady (the default: a random phase), rayleigh or fixed"),
}
# The first target's value and the step, by the field of `Targets`.
_PLACES = {
    "ranges": ("target_range", "range_step"),
    "speeds": ("target_speed", "speed_step"),
    "angles": ("target_angle_deg", "angle_step_deg"),
}


def _targets(get: Settings, has_angles: bool) -> tuple[Targets, dict[str, Any]]:
    """They, and the arguments of `Scene` that say how they are drawn."""
    count = check.integer("targets", get("targets"), 0, MAX_TARGETS)
    if not count:
        return Targets([], []), {}

    def values(first: str | None, step: str) -> Any:
        steps = np.arange(count) * ((count > 1 and get(step)) or 0.0)
        return steps + ((first and get(first)) or 0.0)

    angles = values(*_PLACES["angles"]) if has_angles else np.zeros(1)
    width = (has_angles and get("angle_width_deg")) or 0.0
    check.number("the widest angle in degrees", abs(angles).max() + width / 2, 0, 90)
    powers = values(None, "power_step_db")
    check.number("the span of the targets' powers in dB", abs(powers).max(), 0, 200)
    places = values(*_PLACES["ranges"]), values(*_PLACES["speeds"])
    drawing = get.given("range_width", "speed_width", "gain_model")
    targets = Targets(*places, 10 ** (powers / 20), np.radians(angles))
    return targets, {**drawing, "angle_width": math.radians(width)}


def build_scene(changes: Mapping[str, Any]) -> tuple[Scene, set[str]]:
    """The scene, and the settings that had no effect on it."""
    get = Settings({**DEFAULTS, **changes}, changes)
    grid = Grid(get("M"), get("N"), get("subcarrier_spacing"), get("carrier_frequency"))
    if (declared := chosen("waveform", get("waveform"))) is None:
        raise ValueError("a radar needs a waveform with samples, such as otfs; got ideal")
    speed = get("max_speed")
    doppler = grid.subcarrier_spacing / 2 if speed is None else speed * hertz_per_speed(grid)
    wave = declared.build(Context(get, grid, None, grid.M // 4, doppler))
    options = "max_range", "max_speed", "false_alarm", "method", "rx_antennas", "delay_model"
    radar = Radar(wave, **get.given(*options, "max_targets"))
    targets, drawing = _targets(get, radar.rx_antennas > 1)
    for key, values in (("range", targets.ranges), ("speed", targets.speeds)):
        reach = abs(values).max(initial=0) + drawing.get(f"{key}_width", 0) / 2
        if get(f"max_{key}") is None and reach > vars(radar)[f"max_{key}"]:
            wider: dict[str, Any] = {f"max_{key}": float(reach)}
            radar = replace(radar, **wider)
    scene = Scene(radar, targets, **drawing, **get.given("constellation", "known_noise"))
    return scene, set(changes) - get.used


def tidy(value: float) -> float:
    """Without the rounding errors of a conversion."""
    return float(f"{value:.12g}")


def _first_and_step(keys: tuple[str | None, str], values: Any) -> dict[str, Any]:
    steps = np.diff(values)
    found = {keys[0]: values[0]} if keys[0] else {}
    if steps.size and np.allclose(steps, steps[0]):
        found[keys[1]] = steps[0]
    return {key: tidy(value) for key, value in found.items()}


def stored_settings(scene: Mapping[str, Any]) -> dict[str, Any]:
    """Of a described scene, but for its waveform's."""
    targets = scene["targets"]
    found = {key: v for key, v in (scene["radar"] | scene).items() if key in SCENE_SETTINGS}
    del found["waveform"]
    found |= {"constellation": scene["constellation"]["name"], "targets": len(targets["ranges"])}
    if found["targets"]:
        sizes = np.hypot(targets["gains"]["real"], targets["gains"]["imag"])
        found |= _first_and_step((None, "power_step_db"), 20 * np.log10(sizes))
        found["angle_width_deg"] = tidy(math.degrees(scene["angle_width"]))
        for name, keys in _PLACES.items():
            values = np.degrees(targets[name]) if name == "angles" else targets[name]
            found |= _first_and_step(keys, values)
    return found
