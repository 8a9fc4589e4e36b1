"""An impulse response or moving paths as rays, which are all that a link's stages know."""

from typing import Any, NamedTuple, Self

import numpy as np

from .._checks import Array
from ..channel.impulse_response import Multipath, as_paths, check_span
from ..channel.motion import BAND
from ..channel.paths import Paths, changed
from ..channel.propagation import band_on
from ..modulation.carrier import Carrier


class Airtime(NamedTuple):
    """The time for which a signal meets the channel. Snapshots count from its first sample.

    Attributes:
        duration: In seconds.
        origin: The seconds from its first sample to the rays' `t = 0`.
        sample_rate: Of the signal.
        dtype: Of the signal, to whose precision the snapshots are followed.
        band: The signal's highest frequency over its sample rate.
    """

    duration: float
    origin: float
    sample_rate: float
    dtype: Any
    band: float = BAND

    @classmethod
    def of(cls, carrier: Carrier, dtype: Any, lead: int = 0) -> Self:
        """Of a frame after `lead` samples of preamble."""
        rate = carrier.sample_rate
        return cls(
            (lead + carrier.n_samples) / rate, carrier.time_origin, rate, dtype, band_on(carrier)
        )

    def check(self, channel: Multipath, later: float) -> None:
        check_span(channel.after(later), self.duration, self.sample_rate)

    def rays(self, channel: Multipath, later: float = 0.0) -> Paths:
        """For a channel with axes for the antennas, and a signal that is sent this much later."""
        if later and isinstance(channel, Paths) and channel.carrier_frequency is not None:
            channel, later = _retimed(channel, channel.after(later)), 0.0
        rays = as_paths(
            channel,
            self.duration,
            later,
            self.dtype,
            sample_rate=self.sample_rate,
            origin=self.origin,
            band=self.band,
        )
        return rays.after(self.origin) if self.origin and not isinstance(channel, Paths) else rays


def _retimed(before: Paths, after: Paths) -> Paths:
    """Between transmissions, a receiver's timing follows the first path as it drifts."""

    def first(paths: Paths) -> Array:
        latest = paths.delays.max((-3, -2, -1), keepdims=True)
        return np.where(paths.gains != 0, paths.delays, latest).min((-3, -2, -1), keepdims=True)

    return changed(after, delays=after.delays - first(after) + first(before))
