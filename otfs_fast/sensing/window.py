"""A radar's units and limits, and the part of the delay-Doppler plane that it searches."""

import math
from typing import NamedTuple

import numpy as np
import scipy

from .._checks import Array
from ..modulation.carrier import Carrier
from .targets import Targets, hertz_per_speed

# About the least energy of a target that is found, over the noise's variance.
THRESHOLD = 12


class Units(NamedTuple):
    """The kernels count delay in samples, and Doppler in cycles a frame.

    Attributes:
        length: A frame's samples.
        metres: Of range, in a sample.
        speed: In metres a second, in a cycle.
        oversampling: Samples in a delay bin.
        origin: The sample at which the channel has `t = 0`.
    """

    length: int
    metres: float
    speed: float
    oversampling: int
    origin: float

    @property
    def range_limit(self) -> float:
        return (self.length - 1) * self.metres

    @property
    def speed_limit(self) -> float:
        return self.length / 2 * self.speed

    def check_range(self, name: str, metres: float) -> None:
        if metres > self.range_limit:
            raise ValueError(
                f"{name} must be at most {self.range_limit:.6g} m, beyond which an echo arrives "
                f"after the frame has ended; got {metres:g} m"
            )

    def check_speed(self, name: str, speed: float) -> None:
        if speed > self.speed_limit:
            raise ValueError(
                f"{name} must be within +-{self.speed_limit:.6g} m/s, beyond which a Doppler shift "
                f"passes half the sample rate and aliases; got {speed:g} m/s"
            )

    def check(self, targets: Targets) -> None:
        is_target = targets.gains != 0
        self.check_range("ranges", targets.ranges[is_target].max(initial=0))
        self.check_speed("speeds", abs(targets.speeds[is_target]).max(initial=0))

    def turn_at(self, time: float, delays: Array, dopplers: Array) -> Array:
        """The phase that a path's Doppler shift has given it by this sample."""
        return np.exp(2j * np.pi * dopplers * (time - self.origin - delays) / self.length)


def units_of(carrier: Carrier) -> Units:
    length, rate = carrier.n_samples, carrier.sample_rate
    speed = rate / length / hertz_per_speed(carrier.grid)
    origin = carrier.time_origin * rate
    return Units(length, carrier.grid.wave_speed / (2 * rate), speed, carrier.oversampling, origin)


class SearchWindow(NamedTuple):
    """In the kernels' units; see `Window` in their sensing.h."""

    wanted_delay: float
    wanted_doppler: float
    max_delay: float
    max_doppler: float
    density: int
    block: int
    fft_size: int


def window_of(units: Units, max_range: float, max_speed: float) -> SearchWindow:
    """The fit cancels targets some bins beyond those wanted, or their sidelobes would be ghosts.

    `k` bins from a target its sidelobes have `1 / (pi k)^2` of its energy, and the data's add a
    floor of `1 / cells`. They pass the threshold up to `k = sqrt(cells / THRESHOLD) / pi`.
    """
    length, factor = units.length, units.oversampling
    margin = 1 + math.sqrt(length / THRESHOLD) / math.pi
    delay, doppler = max_range / units.metres, max_speed / units.speed
    max_delay = min(delay + margin * factor, length - 1)
    max_doppler = min(doppler + margin, length / 2)
    block = max(int(length / (8 * max_doppler)), 1)
    size = scipy.fft.next_fast_len(2 * -(-length // block), real=True)
    return SearchWindow(
        delay, doppler, max_delay, max_doppler, 2 if factor == 1 else 1, block, size
    )
