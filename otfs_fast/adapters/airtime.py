"""An impulse response as rays, which are all that a link's stages know."""

from typing import Any, NamedTuple, Self

from ..channel.impulse_response import Multipath, as_paths, check_span
from ..channel.paths import Paths
from ..modulation.carrier import Carrier


class Airtime(NamedTuple):
    """The time for which a signal meets the channel. Snapshots count from its first sample.

    Attributes:
        duration: In seconds.
        origin: The seconds from its first sample to the rays' `t = 0`.
        sample_rate: Of the signal.
        dtype: Of the signal, to whose precision the snapshots are followed.
    """

    duration: float
    origin: float
    sample_rate: float
    dtype: Any

    @classmethod
    def of(cls, carrier: Carrier, dtype: Any, lead: int = 0) -> Self:
        """Of a frame after `lead` samples of preamble."""
        rate = carrier.sample_rate
        return cls((lead + carrier.n_samples) / rate, carrier.time_origin, rate, dtype)

    def check(self, channel: Multipath, later: float) -> None:
        check_span(channel.after(later), self.duration, self.sample_rate)

    def rays(self, channel: Multipath, later: float = 0.0) -> Paths:
        """For a channel with axes for the antennas, and a signal that is sent this much later."""
        rays = as_paths(channel, self.duration, later, self.dtype, sample_rate=self.sample_rate)
        return rays.after(self.origin) if self.origin and not isinstance(channel, Paths) else rays
