"""The line of sight to a satellite in a circular orbit."""

import math
from dataclasses import dataclass

from .. import _checks as check
from ..grid import SPEED_OF_LIGHT

EARTH_RADIUS = 6371e3  # the mean, in metres
EARTH_GM = 3.986004418e14  # in m^3 / s^2
# In metres. No orbit is lower, so a smaller number is one of kilometres.
LOWEST_ORBIT = 100e3


@dataclass(frozen=True)
class Orbit:
    """A satellite that passes straight overhead, seen from a still point on a still, round Earth.

    With `R` and `r` the radii of the Earth and the orbit, and `g` the angle at the Earth's centre,
    the range is `d^2 = r^2 + R^2 - 2 r R cos g`. The angle turns at `sqrt(GM / r^3)`.

    Args:
        altitude: In metres.
        elevation_deg: From 0 where it rises, through 90 overhead, to 180 where it sets.

    Examples:
        >>> orbit = of.Orbit(600e3, elevation_deg=10)
        >>> round(orbit.range / 1e3), round(orbit.doppler(2e9)), round(orbit.doppler_rate(2e9))
        (1932, 45404, -14)
    """

    altitude: float
    elevation_deg: float = 90.0

    def __post_init__(self) -> None:
        check.set_fields(
            self,
            altitude=check.number("altitude in metres", self.altitude, LOWEST_ORBIT, 1e9),
            elevation_deg=check.number("elevation_deg", self.elevation_deg, 0, 180),
        )

    def _motion(self) -> tuple[float, float, float]:
        """The range, and its first two derivatives in time."""
        radius, elevation = EARTH_RADIUS + self.altitude, math.radians(self.elevation_deg)
        angle = math.acos(EARTH_RADIUS / radius * math.cos(elevation)) - elevation
        turning, product = math.sqrt(EARTH_GM / radius**3), radius * EARTH_RADIUS
        distance = math.sqrt(radius**2 + EARTH_RADIUS**2 - 2 * product * math.cos(angle))
        speed = -product * turning * math.sin(angle) / distance
        return distance, speed, (product * turning**2 * math.cos(angle) - speed**2) / distance

    @property
    def range(self) -> float:
        """The distance to the satellite, in metres."""
        return self._motion()[0]

    def doppler(self, carrier_frequency: float) -> float:
        """The shift in hertz."""
        return _in_hertz(self._motion()[1], carrier_frequency)

    def doppler_rate(self, carrier_frequency: float) -> float:
        """The shift's rate of change, in hertz a second."""
        return _in_hertz(self._motion()[2], carrier_frequency)


def _in_hertz(receding: float, carrier_frequency: float) -> float:
    return -receding * check.number("carrier_frequency", carrier_frequency, 0) / SPEED_OF_LIGHT
