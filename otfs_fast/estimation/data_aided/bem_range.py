"""The range of delay and Doppler that an estimator's BEM spans: the fading's, or one assumed."""

from dataclasses import replace
from typing import Any, Protocol

from ... import _checks as check
from ..._blocks import Setting
from ...channel.paths import Spread, in_bins
from ...grid import Grid
from .bem import BemRange

MAX_MODES = 2**14
RANGE_SETTINGS = {
    "assumed_delay": Setting(
        float, "in seconds; by default the profile's longest", "max_delay", unit="s"
    ),
    "assumed_doppler": Setting(float, "in hertz; by default the largest", "max_doppler", unit="Hz"),
}


class Assumption(Protocol):
    """What an estimator was told in place of the spread."""

    @property
    def max_delay(self) -> float | None: ...

    @property
    def max_doppler(self) -> float | None: ...


def assumed_spread(estimator: Assumption, spread: Spread | None) -> Spread:
    """The spread, with what the estimator was told in its place."""
    given = {"max_delay": estimator.max_delay, "max_doppler": estimator.max_doppler}
    told: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    if spread is not None:
        spread = check.instance("spread", spread, Spread)
        spread = replace(spread, **told) if told else spread
        return replace(spread, doppler_range=None) if "max_doppler" in told else spread
    if len(told) < 2:
        name = type(estimator).__name__
        raise ValueError(f"without a spread, {name} needs max_delay and max_doppler")
    return Spread(**told, whole_delays=False)


def reach_for(
    estimator: Assumption,
    spread: Spread | None,
    grid: Grid,
    *,
    can_shift: bool = False,
    in_slots: bool = True,
) -> BemRange:
    """If the estimator `can_shift` the frames in frequency, the range need not be about 0.

    A BEM `in_slots` has delays within one slot, and a limited size.
    """
    if isinstance(spread, Spread):  # a link has done so already, with its prefixes
        spread = spread.over(grid.frame_duration + grid.N * spread.max_delay, grid.sample_rate / 2)
    spread = assumed_spread(estimator, spread)
    delay, doppler = spread.max_delay, spread.max_doppler
    shift = 0.0
    if can_shift:
        low, high = spread.doppler_ends
        shift, doppler = (high + low) / 2, (high - low) / 2
    samples = float(in_bins("max_delay", delay, grid.sample_rate))
    # `Spread` has integer delays by default, which a fractional longest delay belies.
    is_integer = not samples % 1 and (spread.whole_delays or not samples)
    most = min(MAX_MODES, grid.size)
    bins = (samples + 1) * (2 * doppler / grid.doppler_resolution + 1)
    if in_slots and (samples > grid.M - 1 or bins > most):
        raise ValueError(
            f"{type(estimator).__name__} needs delays within a slot and at most {most} delay-"
            f"Doppler bins to fit, got {delay:g} s and {doppler:g} Hz, which make {bins:.0f}"
        )
    return BemRange(samples, doppler / grid.sample_rate, is_integer, shift / grid.sample_rate)


def check_range(estimator: Assumption, link: Any) -> None:
    """Warn of a link whose channel is outside the range that is assumed."""
    spread = link.spread
    assumed = assumed_spread(estimator, spread)
    for name, unit, most, needed in (
        ("max_delay", "s", assumed.max_delay, spread.max_delay),
        ("max_doppler", "Hz", assumed.max_doppler, spread.max_doppler),
    ):
        if most < needed * (1 - 1e-3):
            check.warn(
                f"the channel is outside the assumed range: {name} is {most:g} {unit} but the "
                f"fading reaches {needed:g} {unit}"
            )
