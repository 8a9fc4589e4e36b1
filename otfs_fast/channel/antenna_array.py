"""A planar array of antennas, as in 3GPP TR 38.901 section 7.3."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .._blocks import stored
from .._checks import Array
from .correlation import MAX_ANTENNAS

# Each polarization's angle from the vertical, in degrees.
SLANTS = {"v": (0,), "vh": (0, 90), "cross": (-45, 45)}
PATTERNS = ("omni", "38.901")


def _axes(azimuths: Array, zeniths: Array) -> Array:
    """The unit vectors outwards, and along the zenith and the azimuth: `(3, ..., xyz)`."""
    cos_a, sin_a, cos_z, sin_z = (f(x) for x in (azimuths, zeniths) for f in (np.cos, np.sin))
    outwards = [sin_z * cos_a, sin_z * sin_a, cos_z]
    across = [cos_z * cos_a, cos_z * sin_a, -sin_z], [-sin_a, cos_a, np.zeros_like(sin_a)]
    return np.moveaxis(np.array([outwards, *across]), 1, -1)


def _phases_along(count: int, turns: Array) -> Array:
    """Of elements in a line that each add these turns, `(count, ...)`."""
    steps = np.broadcast_to(np.exp(2j * np.pi * turns), (count, *turns.shape)).copy()
    steps[0] = 1
    return np.cumprod(steps, axis=0, out=steps)


@stored
@dataclass(frozen=True)
class AntennaArray:
    """Elements in rows and columns, with a port for each polarization of each.

    At a bearing of 0 it faces along x, its columns follow one another along y, and its rows go
    down along z. Ports count down each column in turn, and all those of the first polarization
    come first.

    Args:
        columns: Elements side by side.
        rows: Elements one above another.
        polarization: `"v"`; `"vh"`, vertical and then horizontal; or `"cross"`, -45 and then +45
            degrees.
        pattern: `"omni"`, with a gain of 1, or `"38.901"`: 8 dBi and 65 degrees wide, from that
            report's table 7.3-1.
        spacing: Between elements, in wavelengths.
        bearing_deg: The azimuth that it faces, from x towards y.
        downtilt_deg: How far it faces below the horizon.

    Examples:
        >>> array = of.AntennaArray(8, 2, "cross", "38.901")
        >>> array.ports, array.gain_db(0).round(1).item()
        (32, 20.0)
    """

    columns: int
    rows: int = 1
    polarization: str = "v"
    pattern: str = "omni"
    spacing: float = 0.5
    bearing_deg: float = 0.0
    downtilt_deg: float = 0.0

    def __post_init__(self) -> None:
        check.set_fields(
            self,
            columns=check.integer("columns", self.columns, 1, MAX_ANTENNAS),
            rows=check.integer("rows", self.rows, 1, MAX_ANTENNAS),
            polarization=check.choice("polarization", self.polarization, SLANTS),
            pattern=check.choice("pattern", self.pattern, PATTERNS),
            spacing=check.number("spacing", self.spacing, 0, 1e6, above=True),
            bearing_deg=check.number("bearing_deg", self.bearing_deg, -360, 360),
            downtilt_deg=check.number("downtilt_deg", self.downtilt_deg, -180, 180),
        )
        check.integer("columns * rows * polarizations", self.ports, 1, MAX_ANTENNAS)

    @property
    def ports(self) -> int:
        """The number of ports, which a link counts as its antennas."""
        return self.columns * self.rows * len(SLANTS[self.polarization])

    def response(self, azimuth_deg: ArrayLike, zenith_deg: ArrayLike = 90.0) -> Array:
        """Each port's vertical and horizontal field in these directions, `(..., ports, 2)`.

        An element at `d` wavelengths from the first has the phase `2 pi d . u` in the direction
        `u`. The zenith is at 0 degrees, and the horizon at 90.
        """
        angles = check.reals("azimuth_deg", azimuth_deg), check.reals("zenith_deg", zenith_deg)
        shape = check.common_shape(azimuth_deg=angles[0].shape, zenith_deg=angles[1].shape)
        fields, phases = plane_waves(self, *np.radians(np.broadcast_arrays(*angles)))
        ports = np.einsum("pc...,e...->...pec", fields, phases)
        return ports.reshape(*shape, self.ports, 2)

    def gain_db(
        self, azimuth_deg: ArrayLike, zenith_deg: ArrayLike = 90.0, weights: ArrayLike | None = None
    ) -> Array:
        """The array's gain in dBi, of both polarizations together, when it sends with `weights`.

        There is one weight for each port, and they are scaled to unit norm. By default all are
        equal.
        """
        given = np.ones(self.ports) if weights is None else check.signal("weights", weights)
        if check.vector(given).shape != (self.ports,) or not given.any():
            raise ValueError(
                f"weights must be {self.ports} values, not all zero; got {check.shown(weights)}"
            )
        beam = given.ravel() / abs(given).max()
        fields = np.einsum("p,...pc->...c", beam, self.response(azimuth_deg, zenith_deg))
        power = np.sum(abs(fields) ** 2, axis=-1) / np.sum(abs(beam) ** 2)
        return 10 * np.log10(np.maximum(power, 1e-30))


def plane_waves(array: AntennaArray, azimuths: Array, zeniths: Array) -> tuple[Array, Array]:
    """An element's fields `(polarizations, 2, ...)`, and the phases `(elements, ...)`.

    Angles are in radians. A slant turns the field in the array's own frame, which is the
    report's model 2.
    """
    bearing, tilt = np.radians([array.bearing_deg, array.downtilt_deg])
    tilting = np.array(
        [[np.cos(tilt), 0, np.sin(tilt)], [0, 1, 0], [-np.sin(tilt), 0, np.cos(tilt)]]
    )
    outwards, *across = np.einsum("...i,ij->...j", _axes(azimuths - bearing, zeniths), tilting)
    x, y, z = np.moveaxis(outwards, -1, 0)
    own_azimuths, own_zeniths = np.arctan2(y, x), np.arctan2(np.hypot(x, y), z)
    turning = np.einsum("a...i,b...i->ab...", _axes(own_azimuths, own_zeniths)[1:], across)
    slants = np.radians(SLANTS[array.polarization])
    fields = np.einsum("ap,ab...->pb...", [np.cos(slants), np.sin(slants)], turning)
    if array.pattern == "38.901":
        off_axis = np.degrees(np.hypot(own_azimuths, own_zeniths - np.pi / 2))
        fields *= 10 ** ((8 - np.minimum(12 * (off_axis / 65) ** 2, 30)) / 20)
    by_column = _phases_along(array.columns, array.spacing * y)
    phases = by_column[:, None] * _phases_along(array.rows, -array.spacing * z)
    return fields, phases.reshape(array.columns * array.rows, *y.shape)
