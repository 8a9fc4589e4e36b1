"""The offsets that a simulated receiver must find."""

from dataclasses import dataclass

from .. import _checks as check
from .._blocks import Setting, built_in

MAX_CLOCK_PPM = 1000.0
# The most samples of noise alone before a burst.
MAX_WAIT = 2**20
SETTINGS = {
    "sync_timing_offset": Setting(
        float, "in seconds; the receiver must find it", "timing", unit="s", tried=(1e-4,)
    ),
    "sync_carrier_offset": Setting(float, "in hertz; likewise", "carrier", unit="Hz", tried=(2e3,)),
    "sync_clock_ppm": Setting(float, "the receiver's sample clock runs this fast", "clock_ppm"),
}


@built_in("sync", "offsets", settings=SETTINGS)
@dataclass(frozen=True)
class SyncOffsets:
    """As a link's `sync`, it sends each frame as a `Modem` does, and the receiver must find it.

    A frame that is missed is decoded from silence. The preamble counts in Eb/N0 and throughput.
    Even with all offsets at 0 the receiver does not know them.

    Args:
        timing: How long the receiver listens before the burst begins, in seconds.
        carrier: The transmitter's carrier less the receiver's, in hertz.
        clock_ppm: By how much the receiver's sample clock is the faster, in parts per million.

    Examples:
        >>> link = of.preset("eva-coded", M=64, N=16, estimator="data-aided",
        ...                  sync_timing_offset=1e-4, sync_carrier_offset=20e3)
        >>> link.sync, of.simulate(link, 20, frames=4).points[0].bit_errors
        (SyncOffsets(timing=0.0001, carrier=20000.0, clock_ppm=0.0), 0)
    """

    timing: float = 0.0
    carrier: float = 0.0
    clock_ppm: float = 0.0

    def __post_init__(self) -> None:
        check.set_fields(
            self,
            timing=check.number("the timing offset", self.timing, 0),
            carrier=check.number("the carrier offset", self.carrier),
            clock_ppm=check.number("clock_ppm", self.clock_ppm, -MAX_CLOCK_PPM, MAX_CLOCK_PPM),
        )

    def check_rate(self, sample_rate: float) -> None:
        """Refuse what a link of this sample rate cannot simulate."""
        check.number("the timing offset, in seconds,", self.timing, 0, MAX_WAIT / sample_rate)
        most = sample_rate / 4
        check.number("the carrier offset, in hertz,", self.carrier, -most, most)
