"""The clusters of a CDL channel: 3GPP's tables, or a user's own."""

import tomllib
from dataclasses import KW_ONLY, dataclass
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np

from .. import _checks as check
from .._blocks import stored

CDL_NAMES = (*(f"CDL-{letter}" for letter in "ABCDE"), *(f"NTN-CDL-{letter}" for letter in "ABCD"))
MAX_CLUSTERS = 1024
ANGLES = "aod_deg", "aoa_deg", "zod_deg", "zoa_deg"


@stored
@dataclass(frozen=True)
class Clusters:
    """A table like those of 3GPP TR 38.901 section 7.7.1, with a value for each cluster.

    Departure is at the base and arrival at the terminal, in whichever direction the link runs.

    Args:
        delays: In units of a `CDL`'s `delay_spread`, or in seconds if it has none.
        powers_db: The total is scaled to 1.
        aod_deg: Azimuths of departure.
        aoa_deg: Azimuths of arrival.
        zod_deg: Zenith angles of departure; the horizon is at 90.
        zoa_deg: Zenith angles of arrival.
        spreads_deg: The RMS spread of a cluster's 20 rays in those four angles.
        xpr_db: The cross-polarization ratio.
        line_of_sight: Whether the first row is a single ray that keeps its polarization.

    Examples:
        >>> own = of.Clusters([0, 400e-9], [0, -6], aod_deg=[10, -35], aoa_deg=[170, 60])
        >>> of.CDL(own, base=of.AntennaArray(8)).draw(3, rng=1).gains.shape
        (3, 1, 8, 40)
    """

    delays: Any
    powers_db: Any
    aod_deg: Any
    aoa_deg: Any
    zod_deg: Any = 90.0
    zoa_deg: Any = 90.0
    _: KW_ONLY
    spreads_deg: Any = (5.0, 11.0, 3.0, 3.0)
    xpr_db: float = 10.0
    line_of_sight: bool = False

    def __post_init__(self) -> None:
        delays = check.vector(check.reals("delays", self.delays, 0))
        if delays.ndim != 1 or not 1 <= delays.size <= MAX_CLUSTERS:
            raise ValueError(
                f"delays must be a list of 1 to {MAX_CLUSTERS}, got shape {delays.shape}"
            )

        def listed(name: str, count: int, low: float | None = None) -> tuple[float, ...]:
            values = check.vector(check.reals(name, getattr(self, name), low))
            if values.shape not in ((1,), (count,)):
                raise ValueError(f"{name} must be one value or {count}, got shape {values.shape}")
            check.check_finite(name, values, 1e6)
            return tuple(np.broadcast_to(values, count).tolist())

        check.set_fields(
            self,
            **{name: listed(name, delays.size) for name in ("delays", "powers_db", *ANGLES)},
            spreads_deg=listed("spreads_deg", len(ANGLES), 0),
            xpr_db=check.number("xpr_db", self.xpr_db, -100, 1000),
            line_of_sight=check.flag("line_of_sight", self.line_of_sight),
        )

    @classmethod
    def named(cls, name: str) -> "Clusters":
        """`CDL-A` to `CDL-E`, or `NTN-CDL-A` to `NTN-CDL-D` at an elevation of 50 degrees."""
        table = dict(_tables()[check.choice("profile", name, CDL_NAMES)])
        return cls(*zip(*table.pop("rows"), strict=True), **table)


@cache
def _tables() -> dict[str, Any]:
    return tomllib.loads(files(__package__).joinpath("clusters.toml").read_text("utf-8"))
