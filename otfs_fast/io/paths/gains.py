"""Complex gains from decibels, powers, magnitudes and phases, or real and imaginary parts."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ... import _checks as check
from ..._checks import Array, Shape
from .names import Named

MAX_DECIBELS = 240  # the largest gain that `Paths` takes
# So many phases in degrees all lie within 2 pi of zero in fewer than 1 of 20,000 sets.
TELLING_PHASES = 3
Tell = Callable[[str], None]


class Gains(NamedTuple):
    values: Array
    is_filler: Array  # where the items of a list are filled up
    meaning: str  # for a reader
    is_from_decibels: bool = False


def _unit_of_gains(name: str, known: Array, tell: Tell) -> str:
    """Amplitudes have either sign, and are seldom beyond 1."""
    negative = np.count_nonzero(known < 0)
    if known.size > 1 and known.max() <= 0 and known.min() < -1:
        tell(
            f"{name} is real and never positive, so it is taken as decibels; name it gains_db to "
            "confirm that, or gains_linear for amplitudes"
        )
        return "dB"
    is_level = known.size > 1 and known.max() == known[0] == 0 and negative
    if is_level or (negative > 2 * known.size / 3 > 1 and known.min() < -3):
        tell(
            f"{name} is real and mostly negative, and is taken as amplitudes; name it gains_linear "
            "to confirm that, or gains_db for decibels"
        )
    return "linear"


def _unit_of_level(level: Named, known: Array, tell: Tell) -> str:
    name = level.variable.title
    if isinstance(level.unit, str):
        return level.unit
    if level.role == "gains":
        return _unit_of_gains(name, known, tell)
    if level.role == "loss" or level.stem.endswith("gains"):  # as MATLAB's AveragePathGains
        return "dB"
    if level.role == "magnitude":
        return "dB" if _unit_of_gains(name, known, tell) == "dB" else "linear"
    # DeepMIMO's power is in dBW since its version 4, and was in watts before.
    if (known < 0).any() or not known.any():
        return "dB"
    if known.max() > 1:
        raise ValueError(
            f"{name} could be in decibels (name it power_db), or linear (power_linear)"
        )
    return "linear"


def _unit_of_phase(phase: Named, angles: Array, is_deepmimo: bool, tell: Tell) -> str:
    if isinstance(phase.unit, str):
        return phase.unit
    known = abs(angles[np.isfinite(angles) & (angles != 0)])
    largest = known.max(initial=0)
    if largest > 2 * math.pi + 1e-3:
        unit = "deg" if largest <= 360 or is_deepmimo else "rad"
        is_sure = largest <= 360 and (is_deepmimo or not (known % 1).any())
    else:
        is_sure = not is_deepmimo or not 0 < known.size < TELLING_PHASES
        unit = "rad" if is_sure else "deg"
    if not is_sure:
        tell(
            f"{phase.variable.title} is taken as {'degrees' if unit == 'deg' else 'radians'}; name "
            "it phase_deg or phase_rad to say which"
        )
    return unit


def _amplitudes(level: Named, values: Array, unit: str) -> Array:
    name = level.variable.title
    if unit in ("dB", "dBm"):
        decibels = (-abs(values) if level.role == "loss" else values) - 30 * (unit == "dBm")
        if (decibels > MAX_DECIBELS).any():
            raise ValueError(
                f"{name} must be at most {MAX_DECIBELS} dB, got {np.nanmax(decibels):g}"
            )
        return 10 ** (decibels / 20)
    if level.role not in ("power", "loss"):
        return values
    if (values < 0).any():
        raise ValueError(f"{name} is linear, so it must not be negative; got {np.nanmin(values):g}")
    with np.errstate(divide="ignore"):
        return (values / (1000 if unit == "mW" else 1)) ** (-0.5 if level.role == "loss" else 0.5)


def _alike(other: Named, level: Named, shape: Shape) -> Array:
    """A vector of phases may serve every row."""
    values = check.vector(other.values().filled(np.nan))
    if values.size == math.prod(shape) == max(shape, default=1):
        return values.reshape(shape)
    if values.shape != shape and (other.role != "phase" or values.shape != shape[-1:]):
        raise ValueError(
            f"{other.variable.title} must have the shape {shape} of {level.variable.title}, got "
            f"{other.variable.shape}"
        )
    return values


def complex_gains(found: dict[str, Named], tell: Tell) -> Gains:
    """They stay real if the arrays give no phase. NaN stays NaN."""
    level = found["level"]
    given = level.values("biufc")
    values, is_filler = given.filled(np.nan), np.ma.getmaskarray(given)
    name = level.variable.title
    if values.dtype.kind == "c":
        is_plain = level.role in ("gains", "magnitude") and level.unit != "dB"
        if is_plain and (values.imag.any() or "phase" not in found):
            return Gains(values, is_filler, name)
        if np.nan_to_num(values.imag).any():
            raise ValueError(f"{name} must hold real numbers, got complex ones")
        values = values.real
    if level.role == "real":
        gains = values.astype(complex)
        gains.imag = _alike(found["imag"], level, values.shape)
        return Gains(gains, is_filler, f"{name} and {found['imag'].variable.title}")
    unit = _unit_of_level(level, values[np.isfinite(values)], tell)
    gains, meaning = _amplitudes(level, values, unit), f"{name} in {unit}" if "dB" in unit else name
    if "phase" in found:
        phase, angles = found["phase"], _alike(found["phase"], level, values.shape)
        angle = _unit_of_phase(phase, angles, level.stem == "power", tell)
        with np.errstate(invalid="ignore"):
            turns = np.exp(1j * (np.deg2rad(angles) if angle == "deg" else angles))
            gains = np.where(gains == 0, 0, gains * turns)
        meaning += f" and {phase.variable.title} in {angle}"
    elif level.role in ("power", "loss"):
        tell(
            f"{name} comes with no phases, so all are 0 and nothing fades; for mean powers, use "
            "Fading or a tap table"
        )
    return Gains(gains, is_filler, meaning, unit in ("dB", "dBm"))
