"""The delay-Doppler grid, and which of its cells carry data."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from . import _checks as check
from ._blocks import stored
from ._checks import Array
from ._units import likely_unit

SPEED_OF_LIGHT = 299_792_458.0
# In hertz. A lower carrier is a number of megahertz or gigahertz.
LOWEST_RADIO = 1e5


@stored
@dataclass(frozen=True)
class Grid:
    """A frame of `M` delay bins (subcarriers) by `N` Doppler bins (time slots).

    Args:
        M: Delay bins. `M * N` may be at most 2**24.
        N: Doppler bins.
        subcarrier_spacing: In hertz.
        carrier_frequency: In hertz. It turns speeds into Doppler shifts.
        wave_speed: In metres a second: light's by default, and about 1500 under water.

    Examples:
        >>> grid = of.Grid(M=128, N=32, subcarrier_spacing=3750.0, carrier_frequency=4e9)
        >>> grid.sample_rate, grid.doppler_resolution, round(grid.doppler_at(speed_kmh=500))
        (480000.0, 117.1875, 1853)
    """

    M: int
    N: int
    subcarrier_spacing: float = 15e3
    carrier_frequency: float = 4e9
    wave_speed: float = field(default=SPEED_OF_LIGHT, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        check.set_fields(
            self,
            M=check.integer("M", self.M, 1, check.MAX_CELLS),
            N=check.integer("N", self.N, 1, check.MAX_CELLS),
            subcarrier_spacing=check.number(
                "subcarrier_spacing", self.subcarrier_spacing, 1e-9, 1e15
            ),
            carrier_frequency=check.number(
                "carrier_frequency", self.carrier_frequency, 0, 1e18, above=True
            ),
            wave_speed=check.number("wave_speed", self.wave_speed, 1e-3, 1e9),
        )
        check.integer("M * N", self.size, 1, check.MAX_CELLS)

    @property
    def shape(self) -> tuple[int, int]:
        """`(M, N)`."""
        return self.M, self.N

    @property
    def size(self) -> int:
        """`M * N`."""
        return self.M * self.N

    @property
    def sample_rate(self) -> float:
        """Samples per second, which is also the bandwidth in hertz."""
        return self.M * self.subcarrier_spacing

    @property
    def delay_resolution(self) -> float:
        """One delay bin, in seconds."""
        return 1 / self.sample_rate

    @property
    def doppler_resolution(self) -> float:
        """One Doppler bin, in hertz, without prefixes."""
        return self.subcarrier_spacing / self.N

    @property
    def frame_duration(self) -> float:
        """In seconds, without prefixes."""
        return self.N / self.subcarrier_spacing

    @property
    def is_radio(self) -> bool:
        """Whether waves travel at the speed of light, as the warnings about units assume."""
        return self.wave_speed == SPEED_OF_LIGHT

    def doppler_at(self, speed_kmh: float) -> float:
        """The Doppler shift in hertz of a head-on approach at this speed."""
        speed = check.number("speed_kmh", speed_kmh) / 3.6
        if self.is_radio and self.carrier_frequency < LOWEST_RADIO:
            warn_of_carrier(self.carrier_frequency)
        return speed * self.carrier_frequency / self.wave_speed


def warn_of_carrier(hertz: float) -> None:
    unit = likely_unit(hertz, "Hz", 4e8, 1e12) or "GHz"
    check.warn(
        f"carrier_frequency is in hertz, and {hertz:g} Hz is too low for this radio link "
        "(for sound, set wave_speed); "
        f"did you mean {hertz:g} {unit}?"
    )


@dataclass(frozen=True, eq=False)
class FrameLayout:
    """Which cells of a frame carry data, and what the others (pilots and guards) hold.

    Args:
        is_data: Booleans in the shape of one frame.
        known: The value of each other cell, in the same shape. Data cells are ignored.

    Examples:
        >>> layout = of.FrameLayout([[True, False], [True, True]], known=[[0, 3], [0, 0]])
        >>> layout.place([1, -1, 1]).real.tolist()
        [[1.0, 3.0], [-1.0, 1.0]]
    """

    is_data: Array
    known: Array

    if TYPE_CHECKING:  # any array-like goes in

        def __init__(self, is_data: ArrayLike, known: ArrayLike) -> None: ...

    def __post_init__(self) -> None:
        is_data = check.numeric("is_data", self.is_data, "biu") != 0
        known = check.signal("known", self.known).astype(np.complex128)
        check.check_finite("known", known, 1e6)
        if known.shape != is_data.shape:
            raise ValueError(f"known must have is_data's shape {is_data.shape}, got {known.shape}")
        if not is_data.any():
            raise ValueError("is_data must mark at least one data cell, got none")
        check.set_fields(
            self,
            is_data=check.frozen_copy(is_data),
            known=check.frozen_copy(np.where(is_data, 0, known)),
        )

    @cached_property
    def data_cells(self) -> Array:
        """The flat indices of the data cells, in C order."""
        return check.frozen_copy(np.flatnonzero(self.is_data))

    @cached_property
    def _sources(self) -> tuple[Array, Array]:
        """For each cell, a data symbol's index; and the flat indices of the known cells."""
        return np.maximum(np.cumsum(self.is_data) - 1, 0), np.flatnonzero(~self.is_data)

    def place(self, symbols: ArrayLike) -> Array:
        """Build frames from data symbols of shape `(..., len(data_cells))`."""
        data = check.signal("symbols", symbols, (self.data_cells.size,))
        # A gather is several times faster than assigning through the mask.
        sources, others = self._sources
        frames = data.take(sources, axis=-1)
        frames[..., others] = self.known.ravel()[others]
        return frames.reshape(data.shape[:-1] + self.known.shape)

    def extract(self, frames: ArrayLike) -> Array:
        """The data cells of frames: the inverse of `place`."""
        return check.signal("frames", frames, self.known.shape)[..., self.is_data]
