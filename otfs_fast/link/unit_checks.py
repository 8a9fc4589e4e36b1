"""Values that were likely given in another unit than seconds or hertz."""

import numpy as np

from .. import _checks as check
from .._checks import Array
from .._units import likely_unit, with_unit
from ..grid import LOWEST_RADIO, Grid, warn_of_carrier

# In seconds. No radio channel's paths are this far apart, and toy grids aside, no frame is shorter.
LONGEST_DELAY = 1e-3
LONGEST_SAMPLES = 100
# In hertz. The spacings of radio systems are all below this when they are counted in kilohertz.
NARROW_SPACING = 1e3
# In hertz. Offsets that are counted in spacings, kilohertz or ppm are seldom larger numbers.
SMALL_OFFSET = 10


def _likely_cause(delays: Array, grid: Grid) -> str:
    longest, samples = float(delays.max()), delays * grid.sample_rate
    unit = likely_unit(longest, "s", 5e-8, 3e-5)
    if not (delays % 1).any() and longest < grid.M:
        return "if they are in samples, divide them by the grid's sample rate"
    # Delays in a wrong unit are a thousand times too long, and are not a few whole samples.
    if longest < LONGEST_SAMPLES / grid.sample_rate and np.allclose(samples, np.rint(samples)):
        return f"they span {round(samples.max())} samples, so the frame is too small for them"
    return f"did you mean {longest:g} {unit}?" if unit and grid.is_radio else "check their unit"


def check_delays(delays: Array, excess: float, grid: Grid, prefix_length: int) -> None:
    """`excess` is the most that a path comes after the first."""
    frame = grid.frame_duration + prefix_length / grid.sample_rate
    if excess >= frame:
        message = (
            f"delays are in seconds, and reach {with_unit(float(delays.max()), 's')}, beyond the "
            f"frame's {with_unit(frame, 's')}; {_likely_cause(delays, grid)}"
        )
        if excess >= LONGEST_DELAY and grid.is_radio:
            raise ValueError(message)
        check.warn(message)


def check_delay_spread(spread: float, longest: float, grid: Grid) -> None:
    if grid.is_radio and longest * grid.subcarrier_spacing > 1:
        unit = likely_unit(spread, "s", 3e-9, 3e-6)
        message = (
            f"delay_spread is in seconds, and {with_unit(spread, 's')} makes delays longer than a "
            f"slot's {with_unit(1 / grid.subcarrier_spacing, 's')}"
        ) + (f"; did you mean {spread:g} {unit}?" if unit in ("us", "ns") else "")
        if longest >= max(grid.frame_duration, LONGEST_DELAY):
            raise ValueError(message)
        check.warn(message)


def check_carrier_offset(offset: float, grid: Grid) -> None:
    if grid.is_radio and 0 < abs(offset) <= min(SMALL_OFFSET, 0.01 / grid.frame_duration):
        check.warn(
            f"carrier_offset is in hertz, and {offset:g} Hz turns the phase by under 4 degrees a "
            f"frame; as a setting, it may be {offset:g}scs (spacings), {offset:g}ppm or "
            f"{offset:g}kHz"
        )


def check_grid(grid: Grid, excess: float, dopplers: Array | float) -> None:
    """A narrow spacing suits sound under water, whose echoes are long and whose Doppler is low."""
    if not grid.is_radio:
        return
    spacing, doppler = grid.subcarrier_spacing, float(np.max(np.abs(dopplers), initial=0))
    if grid.carrier_frequency < min(grid.sample_rate / 2, LOWEST_RADIO):
        warn_of_carrier(grid.carrier_frequency)
    is_radio = 0 < excess < min(1e-4, 3e-3 / spacing)
    if spacing < NARROW_SPACING and (is_radio or doppler > spacing):
        evidence = (
            f"a Doppler of {with_unit(doppler, 'Hz')}"
            if doppler > spacing
            else f"delays of {with_unit(excess, 's')}"
        )
        check.warn(
            f"subcarrier_spacing is in hertz, and {spacing:g} Hz is very narrow for {evidence}; "
            f"did you mean {spacing:g} kHz?"
        )
