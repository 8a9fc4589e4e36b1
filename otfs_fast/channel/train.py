"""3GPP's high-speed train: lines of sight to masts along a straight track."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from .. import _checks as check
from .._blocks import built_in
from .._checks import Array
from .._random import FADING, Rng, as_streams
from ..grid import SPEED_OF_LIGHT
from .correlation import array_phases, checked_arrays
from .fading import MAX_DRAWN
from .paths import Paths, Spread, changed, check_speeds, checked_carrier, unchecked_paths

# The mast spacing and the masts' distance from the track, of TS 36.101 tables B.3-1 and B.3A-1.
SINGLE_TAP_TRACK, SFN_TRACK = (300.0, 2.0), (1000.0, 50.0)
SFN_MASTS = 4


@built_in("fading")
@dataclass(frozen=True)
class Train:
    """The high-speed train of TS 36.101 annexes B.3 and B.3A. Its paths do not fade.

    A mast that lies `x` ahead, at the range `r`, gives the shift `max_doppler x / r`, whose rate is
    `-max_doppler v track_distance^2 / r^3`. Each path's phase is drawn for each frame.

    Args:
        speed_kmh: The train's.
        max_doppler: In hertz. 3GPP gives it apart from the speed, as 1944 Hz at 500 km/h.
        sfn: False is one tap, whose shift falls past one mast and rises past the next. True is
            the single-frequency network: the four nearest masts, each with a share of the power
            that falls as `1 / r^2`, and delayed by its range beyond the nearest one's.
        mast_spacing: `Ds` in metres; by default 300, or with `sfn` 1000.
        track_distance: `Dmin`, from the masts, in metres; by default 2, or with `sfn` 50.
        position: In metres along the track; by default drawn for each frame. As in the standard,
            a mast stands at half the spacing, or with `sfn` at 0.
        carrier_frequency: In hertz, if time is to be scaled too; see `Paths`.

    Examples:
        >>> paths = of.Train(500, 1944, position=150).draw(1)
        >>> paths.dopplers.tolist(), paths.doppler_rates.round().tolist()
        ([[0.0]], [[-135000.0]])
    """

    speed_kmh: float
    max_doppler: float
    _: KW_ONLY
    sfn: bool = False
    mast_spacing: Any = None
    track_distance: Any = None
    position: float | None = None
    carrier_frequency: float | None = None

    def __post_init__(self) -> None:
        usual = SFN_TRACK if check.flag("sfn", self.sfn) else SINGLE_TAP_TRACK
        for name, metres in zip(("mast_spacing", "track_distance"), usual, strict=True):
            given = metres if getattr(self, name) is None else getattr(self, name)
            check.set_fields(self, **{name: check.number(name, given, 1e-3, 1e6)})
        if self.position is not None:
            check.set_fields(self, position=check.number("position", self.position, -1e9, 1e9))
        check.set_fields(
            self,
            speed_kmh=check.number("speed_kmh", self.speed_kmh, 0, 1e6),
            max_doppler=check.number("max_doppler", self.max_doppler, 0, 1e12),
            sfn=bool(self.sfn),
            carrier_frequency=checked_carrier(self.carrier_frequency),
        )
        check_speeds("max_doppler", self.max_doppler, self.carrier_frequency)

    def _at(self, positions: Array) -> Paths:
        """With real gains, `(positions, masts)`."""
        spacing, aside = self.mast_spacing, self.track_distance
        passed, along = np.divmod(positions[:, None], spacing)
        if self.sfn:
            ahead, signs = spacing * (np.arange(SFN_MASTS) - 1) - along, 1
        else:
            ahead, signs = spacing / 2 - along, 1 - 2 * (passed % 2)
        ranges, highest = np.hypot(ahead, aside), signs * self.max_doppler
        gains = 1 / ranges / np.linalg.norm(1 / ranges, axis=1, keepdims=True)
        delays = (ranges - ranges.min(axis=1, keepdims=True)) / SPEED_OF_LIGHT
        return changed(
            unchecked_paths(gains, delays, highest * ahead / ranges),
            doppler_rates=-highest * self.speed_kmh / 3.6 * aside**2 / ranges**3,
            carrier_frequency=self.carrier_frequency,
        )

    def spread(self, sample_rate: float) -> Spread:
        """The worst case along the track, since a receiver is not told the train's position."""
        # All is greatest beside a mast, but for a single tap's shift.
        worst = self._at(self.mast_spacing * np.array([0, 0.5, 1.5])).spread(sample_rate)
        low, high = worst.doppler_rates
        return Spread(
            worst.max_delay,
            self.max_doppler,
            whole_delays=not self.sfn,
            shares_delays=self.sfn,
            doppler_rates=(low, max(high, 0)),
            carrier_frequency=self.carrier_frequency,
        )

    def draw(
        self,
        n_frames: int,
        *,
        rng: Rng = None,
        tx_antennas: int | None = None,
        rx_antennas: int | None = None,
    ) -> Paths:
        """As `Fading.draw`. Between arrays each path is a plane wave, whose angles are drawn."""
        counts = (1 if count is None else count for count in (tx_antennas, rx_antennas))
        arrays, masts = checked_arrays(next(counts), next(counts), "low"), SFN_MASTS**self.sfn
        antennas = arrays.receivers, arrays.senders
        frames = check.integer("n_frames", n_frames, 0, MAX_DRAWN // (masts * np.prod(antennas)))
        variates = as_streams(rng, FADING).uniform(frames, 1 + 3 * masts)
        phases, departures, arrivals = np.split(np.pi * variates[:, 1:], 3, axis=1)
        drawn = 2 * self.mast_spacing * variates[:, 0]
        paths = self._at(drawn if self.position is None else np.full(frames, self.position))
        paths = changed(paths, gains=paths.gains * np.exp(2j * phases))
        if tx_antennas is None and rx_antennas is None:
            return paths
        waves = array_phases(arrays, departures, arrivals).reshape(frames, *antennas, masts)
        paths = paths[:, None, None]
        return changed(paths, gains=paths.gains * waves)
