"""Fading profiles: the statistics that channels are drawn from."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from .. import _checks as check
from .._blocks import built_in
from .._checks import Array
from .._random import FADING, Rng, Streams, as_streams
from .correlation import Arrays, array_phases, checked_arrays, correlated
from .impulse_response import Multipath
from .paths import (
    Paths,
    Spread,
    changed,
    check_speeds,
    checked_carrier,
    excess_delays,
    round_to_samples,
    scale_of,
    spread_of,
    unchecked_paths,
)
from .profiles import FIXED_PROFILES, LINE_OF_SIGHT_PROFILES, NORMALIZED_PROFILES

PROFILE_NAMES = (*FIXED_PROFILES, *NORMALIZED_PROFILES)
DOPPLER_MODELS = ("ray", "jakes")
MAX_PATHS = 65536
# In one call of `draw`, where each takes about 100 bytes.
MAX_DRAWN = 2**28
# TR 38.901 puts the line-of-sight peak of the spectrum here, relative to the maximum Doppler.
LINE_OF_SIGHT_DOPPLER = 0.7
# The random numbers of `doppler_error`, apart from the further antennas'.
ERROR_BRANCH = FADING + 1


@runtime_checkable
class FadingModel(Protocol):
    """What `Link` needs of a fading model. With an estimator it also calls `spread`."""

    def draw(self, n_frames: int, *, rng: Any = None) -> Multipath:
        """`Paths` or an `ImpulseResponse` for `n_frames` frames, with a mean total power of 1."""


@built_in("fading")
@dataclass(frozen=True)
class Fading:
    """A tapped delay line with Rayleigh or Rician taps, drawn anew for each frame.

    Args:
        delays: Of each tap, in seconds. They are never rounded unless you call `rounded`.
        powers_db: Of each tap; equal if left out. The total is scaled to 1.
        max_doppler: In hertz, one value or one a tap: the spread on each side of `dopplers`.
        doppler_model: `"ray"` gives each tap one shift, `max_doppler * cos(theta)` with `theta`
            uniform, as the OTFS literature does. `"jakes"` gives it `rays` of them, so that the
            tap fades within the frame with the classical spectrum.
        rays: Per tap, for `"jakes"`.
        k_factors: Line-of-sight over scattered power for each tap, not in decibels. That part
            is a path of its own, with a random phase and 0.7 of the maximum Doppler.
        dopplers: A fixed shift in hertz, one value (a satellite's) or one a tap.
        doppler_step: In hertz. If given, each Doppler drawn is rounded to a multiple of it.
        doppler_rates: In hertz a second, one value or one a tap; see `Paths`.
        carrier_frequency: In hertz, if the paths are to scale time; see `Paths`.
        doppler_error: In hertz. All paths get a further shift, uniform within this bound and drawn
            for each frame, such as what is left of a satellite's. Estimators know only the bound.

    Examples:
        >>> fading = of.Fading.named("EVA", max_doppler=1851.0)
        >>> fading.draw(100, rng=3).gains.shape, round(fading.rms_delay_spread * 1e9)
        ((100, 9), 357)
    """

    delays: Any
    powers_db: Any = None
    max_doppler: Any = 0.0
    _: KW_ONLY
    doppler_model: str = "ray"
    rays: int = 32
    k_factors: Any = None
    dopplers: Any = None
    doppler_step: float | None = None
    doppler_rates: Any = None
    carrier_frequency: float | None = None
    doppler_error: float = 0.0

    def __post_init__(self) -> None:
        delays = check.vector(check.reals("delays", self.delays, 0))
        if delays.ndim != 1 or delays.size == 0:
            raise ValueError(f"delays must be a list of at least one, got shape {delays.shape}")

        def per_tap(name: str, value: Any, low: float | None = None) -> tuple[float, ...]:
            values = np.zeros(delays.size) if value is None else check.reals(name, value, low)
            if check.vector(values).shape != delays.shape:
                raise ValueError(
                    f"{name} must have one value per delay ({delays.size}), "
                    f"got shape {values.shape}"
                )
            return tuple(values.ravel().tolist())

        def shared_or_per_tap(name: str, value: Any, low: float | None = None) -> tuple[float, ...]:
            values = check.reals(name, check.numeric(name, value, "iuf"), low)
            return per_tap(name, values.repeat(delays.size) if values.size == 1 else values)

        widths = shared_or_per_tap("max_doppler", self.max_doppler, 0)
        for name in ("dopplers", "doppler_rates"):
            if (given := getattr(self, name)) is not None:
                check.set_fields(self, **{name: shared_or_per_tap(name, given)})
        if self.doppler_step is not None:
            step = check.number("doppler_step", self.doppler_step, 1e-12)
            check.set_fields(self, doppler_step=step)
        check.set_fields(
            self,
            delays=tuple(delays.tolist()),
            powers_db=per_tap("powers_db", self.powers_db),
            max_doppler=widths if len(set(widths)) > 1 else widths[0],
            doppler_model=check.choice("doppler_model", self.doppler_model, DOPPLER_MODELS),
            rays=check.integer("rays", self.rays, 1, MAX_PATHS),
            k_factors=per_tap("k_factors", self.k_factors, 0),
            carrier_frequency=checked_carrier(self.carrier_frequency),
            doppler_error=check.number("doppler_error", self.doppler_error, 0),
        )
        check_speeds("the Doppler shifts", self._doppler_ends(), self.carrier_frequency)
        is_jakes = self.doppler_model == "jakes"
        check.integer("the number of paths", delays.size * self.rays**is_jakes, 1, MAX_PATHS)

    @classmethod
    def named(
        cls,
        name: str,
        max_doppler: float = 0.0,
        *,
        delay_spread: float | None = None,
        doppler_model: str = "ray",
        rays: int = 32,
        dopplers: Any = None,
    ) -> Fading:
        """A profile of 3GPP or ITU.

        `EPA`, `EVA`, `ETU`, `TDLA30`, `TDLB100`, `TDLC300`, `TDLD30`, `Ped-A`, `Ped-B`, `Veh-A` and
        `Veh-B` have fixed delays. `TDL-A` to `TDL-E` and `NTN-TDL-A` to `NTN-TDL-D` need a
        `delay_spread` in seconds.
        """
        name = check.choice("profile", name, PROFILE_NAMES)
        if (delay_spread is None) == (name in NORMALIZED_PROFILES):
            need = "needs one, in seconds" if delay_spread is None else "has fixed delays"
            raise ValueError(f"delay_spread is for TDL-A and the like: {name} {need}")
        unit = 1e-9 if delay_spread is None else check.number("delay_spread", delay_spread, 0)
        delays, powers_db = np.array({**FIXED_PROFILES, **NORMALIZED_PROFILES}[name], float)
        k_factors = np.zeros_like(delays)
        if name in LINE_OF_SIGHT_PROFILES:
            k_factors[1] = 10 ** ((powers_db[0] - powers_db[1]) / 10)
            powers_db[1] += 10 * np.log10(1 + k_factors[1])
            delays, powers_db, k_factors = delays[1:], powers_db[1:], k_factors[1:]
        return cls(
            delays * unit,
            powers_db,
            max_doppler,
            doppler_model=doppler_model,
            rays=rays,
            k_factors=k_factors,
            dopplers=dopplers,
        )

    @property
    def powers(self) -> Array:
        """The mean power of each tap; they sum to 1."""
        powers = 10 ** ((np.array(self.powers_db) - max(self.powers_db)) / 10)
        return powers / powers.sum()

    @property
    def rms_delay_spread(self) -> float:
        """The RMS delay spread of the profile, in seconds."""
        centred = np.array(self.delays) - np.average(self.delays, weights=self.powers)
        return float(np.sqrt(np.average(centred**2, weights=self.powers)))

    def rounded(self, sample_rate: float) -> Fading:
        """The same profile with each delay moved to the nearest sample."""
        return replace(self, delays=round_to_samples(np.array(self.delays), sample_rate))

    @property
    def first_arrivals(self) -> Array:
        """The shortest delay."""
        return np.array(min(self.delays))

    def aligned(self, sample_rate: float) -> Fading:
        """The same profile with its first tap at a delay of 0, as after timing sync."""
        delays = excess_delays(np.array(self.delays), self.first_arrivals, sample_rate)
        return replace(self, delays=delays)

    def resampled(self, doppler: float) -> Fading:
        """The profile behind a receiver that takes this shift out; see `Paths.resampled`."""
        scale, rates = scale_of(doppler, self.carrier_frequency), self.doppler_rates
        return replace(
            self,
            delays=np.array(self.delays) * scale,
            max_doppler=np.array(self.max_doppler) / scale,
            dopplers=(np.array(self.dopplers or 0.0) - doppler) / scale,
            doppler_rates=None if rates is None else np.array(rates) / scale**2,
            doppler_error=self.doppler_error / scale,
        )

    def _doppler_ends(self) -> Array:
        shifts, widths = (
            np.array(self.dopplers or 0.0),
            np.add(self.max_doppler, self.doppler_error),
        )
        return np.array([np.min(shifts - widths), np.max(shifts + widths)])

    def spread(self, sample_rate: float) -> Spread:
        """The largest delay and Doppler shift that a draw can have."""
        low, high = round_to_step(self._doppler_ends(), self.doppler_step).tolist()
        rates = self.doppler_rates or (0.0,)
        spread = spread_of(np.array(self.delays), max(high, -low), sample_rate)
        spread = replace(
            spread,
            doppler_range=None if low == -high else (low, high),
            doppler_rates=(min(rates), max(rates)),
            carrier_frequency=self.carrier_frequency,
        )
        gaps = np.diff(np.sort(np.array(self.delays)[rays_of(self).taps]))
        return replace(spread, shares_delays=bool((gaps * sample_rate < 0.5).any()))

    def draw(
        self,
        n_frames: int,
        *,
        rng: Rng = None,
        tx_antennas: int | None = None,
        rx_antennas: int | None = None,
        correlation: Any = "low",
    ) -> Paths:
        """Independent channels, as `Paths` of shape `(n_frames, P)`.

        With either count of antennas they are `(n_frames, n_rx, n_tx, P)`. Each pair has a mean
        power of 1, and all share a path's delay and Doppler shift. `correlation` is as for `Link`.
        """
        counts = (1 if count is None else count for count in (tx_antennas, rx_antennas))
        arrays, rays = checked_arrays(next(counts), next(counts), correlation), rays_of(self)
        count, pairs = rays.taps.size, arrays.senders * arrays.receivers
        frames = check.integer("n_frames", n_frames, 0, MAX_DRAWN // (count * pairs))
        streams = as_streams(rng, FADING)
        variates = streams.uniform(frames, 3 * count)
        size, phase, angle = variates[:, :count], variates[:, count:-count], variates[:, -count:]
        gains = np.sqrt(rays.direct - rays.scattered * np.log(size)) * np.exp(2j * np.pi * phase)
        # Each ray of a tap has its own sector, so even a few cover the spectrum.
        cosines = np.cos(np.pi * (rays.sectors + angle) / (rays.sectors.max() + 1))
        cosines = np.where(rays.direct > 0, LINE_OF_SIGHT_DOPPLER, cosines)
        dopplers = rays.shifts + rays.widths * cosines
        if self.doppler_error:
            dopplers += self.doppler_error * (
                2 * streams.branch(ERROR_BRANCH).uniform(frames, 1) - 1
            )
        dopplers = round_to_step(dopplers, self.doppler_step)
        if tx_antennas is not None or rx_antennas is not None:
            gains = _between_arrays(gains, rays, arrays, streams.branch(FADING))
            dopplers = dopplers[:, None, None]
        paths = unchecked_paths(gains, np.array(self.delays)[rays.taps], dopplers)
        if self.doppler_rates is None and self.carrier_frequency is None:
            return paths
        rates = 0 if self.doppler_rates is None else np.array(self.doppler_rates)[rays.taps]
        return changed(paths, doppler_rates=rates, carrier_frequency=self.carrier_frequency)


def _between_arrays(first: Array, rays: Rays, arrays: Arrays, streams: Streams) -> Array:
    """Every pair's gains, from those of the first pair."""
    (frames, count), others = first.shape, arrays.senders * arrays.receivers - 1
    variates = streams.uniform(frames, 2 * (others + 1) * count).reshape(
        frames, 2, others + 1, count
    )
    rest = np.sqrt(-rays.scattered * np.log(variates[:, 0, 1:])) * np.exp(
        2j * np.pi * variates[:, 1, 1:]
    )
    gains = correlated(arrays, np.concatenate([first[:, None], rest], axis=1))
    if (is_direct := rays.direct > 0).any():
        departures, arrivals = (np.pi * variates[:, end, 0, is_direct] for end in (0, 1))
        gains[..., is_direct] = first[:, None, is_direct] * array_phases(
            arrays, departures, arrivals
        )
    return gains.reshape(frames, arrays.receivers, arrays.senders, count)


def round_to_step(values: Array, step: float | None) -> Array:
    return values if step is None else np.rint(values / step) * step


class Rays(NamedTuple):
    """For each path of a draw: its tap, its sector of angles, its mean powers and Dopplers."""

    taps: Array
    sectors: Array
    scattered: Array
    direct: Array
    shifts: Array
    widths: Array


@lru_cache(maxsize=16)
def rays_of(fading: Fading) -> Rays:
    count = fading.rays if fading.doppler_model == "jakes" else 1
    rays = []
    for tap, (power, k_factor) in enumerate(zip(fading.powers, fading.k_factors, strict=True)):
        if k_factor:
            rays.append((tap, 0, 0.0, power * k_factor / (1 + k_factor)))
        rays += [(tap, sector, power / (1 + k_factor) / count, 0.0) for sector in range(count)]
    taps, sectors, scattered, direct = (np.array(column) for column in zip(*rays, strict=True))
    shifts, widths = (
        np.broadcast_to(hertz, len(fading.delays))[taps]
        for hertz in (fading.dopplers or 0.0, fading.max_doppler)
    )
    return Rays(taps, sectors, scattered, direct, shifts, widths)
