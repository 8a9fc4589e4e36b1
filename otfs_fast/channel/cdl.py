"""3GPP's clustered delay line (CDL) channels between two arrays."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .. import _checks as check
from .._blocks import built_in
from .._checks import Array
from .._random import FADING, Rng, as_streams
from .antenna_array import AntennaArray, plane_waves
from .clusters import ANGLES, CDL_NAMES, Clusters
from .correlation import check_pairs
from .fading import MAX_DRAWN
from .paths import Paths, Spread, excess_delays, round_to_samples, spread_of, unchecked_paths

DIRECTIONS = ("downlink", "uplink")
# Of a cluster's rays from its angle, for an RMS spread of 1: TR 38.901 table 7.5-3.
OFFSETS = np.outer(
    [0.0447, 0.1413, 0.2492, 0.3715, 0.5129, 0.6797, 0.8844, 1.1481, 1.5195, 2.1551], [1, -1]
).ravel()
ONE_ANTENNA = AntennaArray(1)


class _Rays(NamedTuple):
    """Twenty for each cluster. A line of sight is twenty alike, of which a draw keeps the last.

    Attributes:
        angles: In radians, `(4, clusters, 20)`, in the order of `ANGLES`.
        powers: Of a ray from each polarization to each, `(2, 2, clusters)`.
        kept: Of the flattened rays.
    """

    angles: Array
    powers: Array
    kept: slice


@built_in("fading")
@dataclass(frozen=True)
class CDL:
    """A clustered delay line between a base and a moving terminal, drawn anew for each frame.

    It follows TR 38.901 section 7.7.1. Each cluster has 20 rays, whose four angles are coupled at
    random. With the fields `F` of `AntennaArray.response`, a ray has the gain

        sqrt(P / 20) F_terminal^T [[a, b / sqrt(XPR)], [c / sqrt(XPR), d]] F_base

    where `P` is its cluster's power and `a` to `d` are random phasors. Its Doppler shift is
    `max_doppler sin(ZOA) cos(AOA - heading)`. A `Link` takes its numbers of antennas from it.

    Args:
        profile: `"CDL-A"` to `"CDL-E"`, `"NTN-CDL-A"` to `"NTN-CDL-D"`, or your own `Clusters`.
        delay_spread: In seconds. It scales the delays, and 3GPP's profiles need it.
        max_doppler: In hertz.
        base: The base's `AntennaArray`; by default one plain antenna.
        terminal: The terminal's, with the same default.
        direction: `"downlink"`, from the base, or `"uplink"`. One is the other's transpose.
        heading_deg: The azimuth that the terminal moves towards; by default drawn for each frame.
        doppler_shift: A shift in hertz that all rays share, such as a satellite's.
        normalize: Whether to scale the mean power of a pair of antennas to 1. Otherwise the
            elements' gains and polarizations stay in it; see `mean_power`.

    Examples:
        >>> base = of.AntennaArray(8, 2, "cross", "38.901")
        >>> cdl = of.CDL("CDL-C", 300e-9, 400.0, base=base, terminal=of.AntennaArray(2))
        >>> cdl.draw(5, rng=1).gains.shape
        (5, 2, 32, 480)
    """

    profile: str | Clusters
    delay_spread: float | None = None
    max_doppler: float = 0.0
    base: AntennaArray = ONE_ANTENNA
    terminal: AntennaArray = ONE_ANTENNA
    direction: str = "downlink"
    heading_deg: float | None = None
    _: KW_ONLY
    doppler_shift: float = 0.0
    normalize: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.profile, Clusters):
            check.set_fields(self, profile=check.choice("profile", self.profile, CDL_NAMES))
            if self.delay_spread is None:
                raise ValueError(f"{self.profile} needs a delay_spread in seconds, got none")
        if self.delay_spread is not None:
            check.set_fields(
                self, delay_spread=check.number("delay_spread", self.delay_spread, 0, 1e9)
            )
        if self.heading_deg is not None:
            check.set_fields(self, heading_deg=check.number("heading_deg", self.heading_deg))
        check.set_fields(
            self,
            max_doppler=check.number("max_doppler", self.max_doppler, 0, 1e18),
            direction=check.choice("direction", self.direction, DIRECTIONS),
            doppler_shift=check.number("doppler_shift", self.doppler_shift, -1e18, 1e18),
            normalize=check.flag("normalize", self.normalize),
        )
        ends = (check.instance(end, vars(self)[end], AntennaArray) for end in ("base", "terminal"))
        check_pairs(*(array.ports for array in ends))
        if self.normalize and self._own_power < 1e-20:
            raise ValueError("normalize needs arrays that hear each other, got no power")

    @cached_property
    def clusters(self) -> Clusters:
        """The profile's table."""
        return Clusters.named(self.profile) if isinstance(self.profile, str) else self.profile

    @property
    def tx_antennas(self) -> int:
        """The ports of the array that sends."""
        return (self.base if self.direction == "downlink" else self.terminal).ports

    @property
    def rx_antennas(self) -> int:
        """The ports of the array that receives."""
        return (self.terminal if self.direction == "downlink" else self.base).ports

    @property
    def delays(self) -> Array:
        """Each cluster's delay, in seconds."""
        unit = 1.0 if self.delay_spread is None else self.delay_spread
        return np.array(self.clusters.delays) * unit

    @property
    def mean_power(self) -> float:
        """The power gain of a pair of antennas, averaged over all pairs and draws."""
        return 1.0 if self.normalize else self._own_power

    @property
    def first_arrivals(self) -> Array:
        """The shortest delay."""
        return np.array(self.delays.min())

    def rounded(self, sample_rate: float) -> CDL:
        """The same channel with each delay moved to the nearest sample."""
        return self._with_delays(round_to_samples(self.delays, sample_rate))

    def aligned(self, sample_rate: float) -> CDL:
        """The same channel with its first cluster at a delay of 0, as after timing sync."""
        return self._with_delays(excess_delays(self.delays, self.first_arrivals, sample_rate))

    def spread(self, sample_rate: float) -> Spread:
        """The largest delay and Doppler shift that a draw can have."""
        shift, width = self.doppler_shift, self.max_doppler
        spread = spread_of(self.delays, abs(shift) + width, sample_rate)
        ends = (shift - width, shift + width) if shift else None
        return replace(spread, doppler_range=ends, shares_delays=True)

    def draw(self, n_frames: int, *, rng: Rng = None) -> Paths:
        """Independent channels, as `Paths` of shape `(n_frames, n_rx, n_tx, rays)`."""
        rays, antennas = self._rays, (self.rx_antennas, self.tx_antennas)
        size = rays.angles[0].size
        frames = check.integer("n_frames", n_frames, 0, MAX_DRAWN // (size * np.prod(antennas)))
        variates = as_streams(rng, FADING).uniform(frames, 8 * size + 1)
        orders = variates[:, : 4 * size].reshape(frames, *rays.angles.shape).argsort(kind="stable")
        angles = np.take_along_axis(rays.angles[None], orders, -1).reshape(frames, 4, size)
        aod, aoa, zod, zoa = angles[..., rays.kept].swapaxes(0, 1)

        turns = variates[:, 4 * size : -1].reshape(frames, 2, 2, size)
        amplitudes = np.sqrt(rays.powers / (self._own_power if self.normalize else 1))
        scattering = (amplitudes.repeat(OFFSETS.size, -1) * np.exp(2j * np.pi * turns))[
            ..., rays.kept
        ]
        if self.clusters.line_of_sight:
            scattering[:, 1, 1, 0] = -scattering[:, 0, 0, 0]
        ends = [plane_waves(self.terminal, aoa, zoa), plane_waves(self.base, aod, zod)]
        if self.direction == "uplink":
            ends, scattering = ends[::-1], scattering.swapaxes(1, 2)
        (rx_fields, rx_phases), (tx_fields, tx_phases) = ends
        coupling = np.einsum("pafk,fabk,qbfk->fpqk", rx_fields, scattering, tx_fields)
        at_receiver = coupling[:, :, None] * rx_phases.swapaxes(0, 1)[:, None, :, None]
        gains = at_receiver[..., None, :] * tx_phases.swapaxes(0, 1)[:, None, None, None]

        is_drawn = self.heading_deg is None
        heading = 2 * np.pi * variates[:, -1:] if is_drawn else np.radians(self.heading_deg or 0)
        dopplers = self.doppler_shift + self.max_doppler * np.sin(zoa) * np.cos(aoa - heading)
        delays = self.delays.repeat(OFFSETS.size)[rays.kept]
        gains = gains.reshape(frames, *antennas, delays.size)
        return unchecked_paths(gains, delays, dopplers[:, None, None])

    def _with_delays(self, delays: Array) -> CDL:
        return replace(self, profile=replace(self.clusters, delays=delays), delay_spread=None)

    @cached_property
    def _rays(self) -> _Rays:
        table = self.clusters
        shares = 10 ** ((np.array(table.powers_db) - max(table.powers_db)) / 10)
        is_spread = np.arange(shares.size) >= table.line_of_sight
        centres = np.array([getattr(table, name) for name in ANGLES])
        angles = centres[..., None] + np.outer(table.spreads_deg, is_spread)[..., None] * OFFSETS
        leaks = 10 ** (-table.xpr_db / 10) * is_spread
        powers = np.where(np.eye(2)[..., None], 1, leaks) * shares / shares.sum()
        kept = slice((OFFSETS.size - 1) * table.line_of_sight, None)
        return _Rays(np.radians(angles), powers / np.where(is_spread, OFFSETS.size, 1), kept)

    @cached_property
    def _own_power(self) -> float:
        """Any azimuth of a cluster meets any of its zeniths, and the two ends are independent."""
        (aod, aoa, zod, zoa), powers = self._rays.angles, self._rays.powers
        fields = []
        for array, azimuths, zeniths in (self.terminal, aoa, zoa), (self.base, aod, zod):
            angles = np.broadcast_arrays(azimuths[..., None], zeniths[:, None])
            own = plane_waves(replace(array, columns=1, rows=1), *angles)[0]
            fields.append(own.reshape(*own.shape[:3], -1))
        at_terminal, at_base = (np.mean(one**2, axis=(0, 3)) for one in fields)
        each = OFFSETS.size * np.einsum("ac,abc,bc->c", at_terminal, powers, at_base)
        if self.clusters.line_of_sight:  # whose two polarizations add in phase
            direct = np.einsum("pa,a,qa->pq", fields[0][..., 0, 0], [1, -1], fields[1][..., 0, 0])
            each[0] = powers[0, 0, 0] * np.mean(direct**2)
        return float(each.sum())
