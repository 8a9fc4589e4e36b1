"""What moving paths ask of a link: a wider range to estimate in, and time that is scaled."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from .. import _checks as check
from ..adapters.fading import draws_like_ours
from ..channel.impulse_response import Multipath
from ..channel.paths import Paths, Spread, is_moving
from ..modulation.carrier import Carrier
from ..modulation.shaped import ZakOTFS
from .harq import ROUND_TRIP_FRAMES

# In samples. A delay that drifts less within a frame is as good as constant.
SMALL_DRIFT = 0.1


def _duration(carrier: Carrier) -> float:
    samples = carrier.framing.n_samples if carrier.framing else carrier.grid.size
    return samples / carrier.grid.sample_rate


def in_frames(
    spread: Spread, carrier: Carrier, transmissions: int = 1, round_trip: float | None = None
) -> Spread:
    """The range of constant paths that holds these in each transmission of a frame."""
    if not is_moving(spread):
        return spread
    duration = _duration(carrier)
    if transmissions > 1:
        seconds = ROUND_TRIP_FRAMES * duration if round_trip is None else round_trip
        later = (transmissions - 1) * check.number("harq_round_trip", seconds, 0, 1e6)
        shifts = replace(spread, carrier_frequency=None).over(later, 0)
        # The receiver's timing follows the first path, so only the paths' differences add up.
        low, high = shifts.doppler_ends
        apart = (high - low) * later / (spread.carrier_frequency or float("inf"))
        spread = replace(
            spread,
            max_delay=spread.max_delay + apart,
            max_doppler=shifts.max_doppler,
            doppler_range=shifts.doppler_range,
        )
    band = carrier.grid.sample_rate / (1 if carrier.is_ideal else 2)
    # Zak-OTFS counts time from the frame's middle.
    start = -duration / 2 if isinstance(carrier.wave, ZakOTFS) else 0.0
    return spread.over(duration, band, start)


def check_drift(
    fading: Any, examples: Sequence[Multipath], carrier: Carrier, *, is_estimated: bool
) -> None:
    """A model that is not a `Fading` is judged by the fastest of its `examples`."""
    if not draws_like_ours(fading):
        seen = (one for one in examples if isinstance(one, Paths))
        fading = max(seen, key=lambda one: abs(one.dopplers).max(initial=0), default=None)
    grid = carrier.grid
    if fading is None or not isinstance(spread := fading.spread(grid.sample_rate), Spread):
        return
    per_hertz = (
        _duration(carrier) * grid.sample_rate / (spread.carrier_frequency or grid.carrier_frequency)
    )
    if spread.carrier_frequency is None:
        drift = in_frames(spread, carrier).max_doppler * per_hertz
        # A carrier within the band is in another unit, which has a warning of its own.
        if drift > SMALL_DRIFT and grid.carrier_frequency >= grid.sample_rate / 2:
            check.warn(
                f"at a carrier of {grid.carrier_frequency:g} Hz, this Doppler makes delays drift "
                f"by {drift:.2g} samples in a frame, which is not simulated; set wideband, or give "
                "the fading a carrier_frequency"
            )
    elif is_estimated:
        early = spread.doppler_ends[1] * per_hertz - fading.first_arrivals.min() * grid.sample_rate
        if early > SMALL_DRIFT:
            check.warn(
                f"a delay drifts to {-early:.2g} samples, and no estimator looks before 0; add "
                "that much to all delays, or take a common shift out with resampled()"
            )
