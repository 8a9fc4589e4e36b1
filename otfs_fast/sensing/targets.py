"""Point targets: what a radar looks for, and what it finds."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, fields
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .._blocks import stored
from .._checks import Array, Shape
from ..channel.paths import MAX_GAIN, Paths, broadcast_copies, unchecked_paths
from ..grid import SPEED_OF_LIGHT, Grid

MAX_ANTENNAS = 64
DEVIATIONS = ("range_std", "speed_std", "angle_std")


@stored
@dataclass(frozen=True, eq=False)
class Targets:
    """Point targets of a monostatic radar, or one set for each frame.

    The arrays broadcast to `(..., P)`. Indexing picks frames. A target with no gain is padding.

    Args:
        ranges: In metres.
        speeds: In metres a second, positive when approaching.
        gains: The complex gain of the round trip, as for `Paths`.
        angles: In radians from the broadside of the receiving array, whose antennas are in a line,
            half a wavelength apart. Antenna `r` has the phase `pi r sin(angle)`.
        range_std: A standard deviation, in what `Radar.detect` and `Radar.bound` return.
        speed_std: Likewise.
        angle_std: Likewise, with several antennas.

    Examples:
        >>> paths = of.Targets([150.0], [22.2]).to_paths(of.Grid(64, 50, 156.25e3, 5.89e9))
        >>> round(paths.delays[0] * 1e9), round(paths.dopplers[0])
        (1001, 872)
    """

    ranges: Array
    speeds: Array
    gains: Array = 1.0  # type: ignore[assignment]
    angles: Array = 0.0  # type: ignore[assignment]
    _: KW_ONLY
    range_std: Any = None
    speed_std: Any = None
    angle_std: Any = None

    if TYPE_CHECKING:  # any array-like goes in

        def __init__(
            self,
            ranges: ArrayLike,
            speeds: ArrayLike,
            gains: ArrayLike = 1.0,
            angles: ArrayLike = 0.0,
            *,
            range_std: ArrayLike | None = None,
            speed_std: ArrayLike | None = None,
            angle_std: ArrayLike | None = None,
        ) -> None: ...

    def __post_init__(self) -> None:
        arrays = {
            "ranges": check.reals("ranges", self.ranges, 0),
            "speeds": check.reals("speeds", self.speeds),
            "gains": check.contiguous(check.numeric("gains", self.gains), np.complex128),
            "angles": check.reals("angles", self.angles),
        }
        check.check_finite("ranges", arrays["ranges"], 1e18)
        check.check_finite("speeds", arrays["speeds"], SPEED_OF_LIGHT)
        check.check_finite("gains", arrays["gains"], MAX_GAIN)
        if (widest := abs(arrays["angles"]).max(initial=0)) > np.pi / 2 + 1e-6:
            raise ValueError(
                f"angles must be in radians from broadside, within +-pi/2, got {widest:g}; "
                "np.radians converts degrees"
            )
        _check_columns(arrays)
        for name in DEVIATIONS:
            if (given := vars(self)[name]) is not None:  # infinite where the echo does not tell
                arrays[name] = check.numeric(name, given, "iuf").astype(float)
        check.set_fields(self, **broadcast_copies(arrays))

    @property
    def batch_shape(self) -> Shape:
        """The axes before the targets; `()` for one set."""
        return self.gains.shape[:-1]

    @property
    def count(self) -> Array:
        """The number of targets with a gain, for each frame."""
        return np.count_nonzero(self.gains, axis=-1)

    def __getitem__(self, index: Any) -> Targets:
        where = (*np.index_exp[index], slice(None))
        return unchecked_targets(
            **{name: array[where] for name, array in vars(self).items() if array is not None}
        )

    def __eq__(self, other: object) -> bool:
        return check.same_fields(self, other)

    def __hash__(self) -> int:
        return hash(self.gains.shape)

    def to_paths(self, grid: Grid, rx_antennas: int = 1) -> Paths:
        """The channel of their echo: a delay of `2 R / c`, and a Doppler shift of `2 v f_c / c`.

        With several antennas the paths have an axis for them, before their own.
        """
        antennas = check.integer("rx_antennas", rx_antennas, 1, MAX_ANTENNAS)
        delays = self.ranges * (2 / check.instance("grid", grid, Grid).wave_speed)
        dopplers = self.speeds * hertz_per_speed(grid)
        if antennas == 1:
            return unchecked_paths(self.gains, delays, dopplers)
        phases = np.pi * np.arange(antennas)[:, None] * np.sin(self.angles)[..., None, :]
        gains = self.gains[..., None, :] * np.exp(1j * phases)
        return unchecked_paths(gains, delays[..., None, :], dopplers[..., None, :])


def _check_columns(arrays: dict[str, Array]) -> None:
    """Refuse a column beside a row as long, which NumPy would broadcast into a square."""
    columns = {array.size: name for name, array in arrays.items() if check.is_column(array)}
    for name, array in arrays.items():
        if array.size in columns and array.shape[-1] == array.size:
            raise ValueError(
                f"{columns[array.size]} is a column of {array.size} and {name} is a row: for one "
                "set of targets, flatten them with ravel()"
            )


def hertz_per_speed(grid: Grid) -> float:
    """The Doppler shift of a round trip at 1 m/s."""
    return 2 * grid.doppler_at(speed_kmh=3.6)


def unchecked_targets(**arrays: Array) -> Targets:
    """For arrays that the library made, all of one shape."""
    targets = object.__new__(Targets)
    blank = dict.fromkeys(field.name for field in fields(Targets))
    check.set_fields(targets, **{**blank, **broadcast_copies(arrays)})
    return targets
