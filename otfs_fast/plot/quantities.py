"""What can go on an axis, and how it is written there."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from .. import _checks as check
from ..results.result import Point, throughput_of

Estimate = tuple[float, float, float]  # with its interval


class Measure(NamedTuple):
    title: str
    of: Callable[[Point], Estimate | None]
    scale: str = "log"
    needs: str = ""
    bound: Callable[[Point], Estimate | None] | None = None


def _nmse(point: Point) -> Estimate | None:
    if not point.nmse:
        return None
    mean, low, high = point.nmse, point.nmse_low or point.nmse, point.nmse_high or point.nmse
    return 10 * math.log10(mean), 10 * math.log10(low), 10 * math.log10(high)


def _throughput(point: Point) -> Estimate | None:
    return None if point.throughput is None else throughput_of(point)


_FAILURES = Measure("Frame error rate", lambda p: (p.fer, p.fer_low, p.fer_high))
MEASURES = {
    "ber": Measure("Bit error rate", lambda p: (p.ber, p.ber_low, p.ber_high)),
    "fer": _FAILURES,
    "bler": _FAILURES._replace(title="Block error rate"),
    "nmse": Measure("NMSE of the channel estimate (dB)", _nmse, "linear", "an estimator"),
    "throughput": Measure("Throughput (bit/s/Hz)", _throughput, "linear", "a newer result file"),
    "time": Measure("Time per frame (ms)", lambda p: (1e3 * p.seconds / p.frames,) * 3),
}


def _root_of(name: str) -> Callable[[Point], Estimate | None]:
    def of(point: Point) -> Estimate | None:
        if (found := point.measures.get(name)) is None:
            return None
        mean, low, high = map(math.sqrt, found)
        return (mean, low, high) if math.isfinite(high) else (mean,) * 3

    return of


def _rmse(name: str, unit: str, needs: str = "a detected target") -> Measure:
    title = f"{name.capitalize()} RMSE ({unit})"
    return Measure(title, _root_of(f"{name}_mse"), "log", needs, _root_of(f"{name}_crb"))


RADAR_MEASURES = {
    "range_rmse": _rmse("range", "m"),
    "speed_rmse": _rmse("speed", "m/s"),
    "angle_rmse": _rmse("angle", "rad", "several antennas and a detected target"),
    "detection": Measure(
        "Probability of detection", lambda p: p.measures.get("detection"), "linear", "a target"
    ),
    "false_alarm": Measure(
        "Frames with a false alarm", lambda p: p.measures.get("false_alarm"), "log", "a radar"
    ),
}


def measure_named(name: str, points: Sequence[Point]) -> Measure:
    """One of `MEASURES`, or one that was given to `simulate`."""
    estimates = [point.measures for point in points]
    named = dict.fromkeys(key for each in estimates for key in each)
    if name not in named or name in MEASURES:
        name = check.choice("y", name, {**MEASURES, **named})
    if name in MEASURES:
        return MEASURES[name]

    def of(point: Point) -> Estimate | None:
        found = point.measures.get(name)
        return None if found is None else found if math.isfinite(found.high) else (found.mean,) * 3

    means = [each[name].mean for each in estimates if name in each]
    return Measure(name, of, "log" if 0 < 10 * min(means) < max(means) else "linear")


# Each setting's title and unit.
_AXES: dict[str, tuple[str, str]] = {
    "snr_db": ("Es/N0", "dB"),
    "ebn0_db": ("Eb/N0", "dB"),
    "pilot_snr_db": ("Pilot SNR", "dB"),
    "pilot_power_db": ("Pilot power over a data symbol's", "dB"),
    "backoff_db": ("Amplifier back-off", "dB"),
    "speed_kmh": ("Speed", "km/h"),
    "max_doppler": ("Largest Doppler shift", "Hz"),
    "carrier_offset": ("Carrier offset", "Hz"),
    "phase_noise": ("Phase-noise linewidth", "Hz"),
    "subcarrier_spacing": ("Subcarrier spacing", "Hz"),
    "carrier_frequency": ("Carrier frequency", "Hz"),
    "delay_spread": ("Delay spread", "s"),
    "target_range": ("Range", "m"),
    "target_speed": ("Speed", "m/s"),
    "range_step": ("Range between targets", "m"),
    "speed_step": ("Speed between targets", "m/s"),
    "power_step_db": ("Step in power", "dB"),
    "M": ("Delay bins, M", ""),
    "N": ("Doppler bins, N", ""),
}


def axis_title(key: str) -> str:
    title, unit = _AXES.get(key, (key.replace("_", " ").capitalize(), ""))
    return f"{title} ({unit})" if unit else title
