"""What a link needs of a channel estimator."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, runtime_checkable

from numpy.typing import ArrayLike

from .. import _checks as check
from .._blocks import Setting
from .._checks import Array, Shape
from ..channel.correlation import MAX_ANTENNAS
from ..channel.paths import Paths, Spread, in_bins, unchecked_paths
from ..grid import Grid
from ..modulation.waveforms import Waveform
from .pilot import Pilot

N_PATHS = Setting(int, "paths to estimate; by default as many as stand out of the noise")


@dataclass(frozen=True, eq=False)
class ChannelEstimate:
    """An estimated channel.

    Args:
        paths: With `t = 0` at the frame's first sample.
        error_var: The expected power of the estimate's error for each frame. Add it to the noise
            variance that the detector is given.
    """

    paths: Paths
    error_var: Any = 0.0


@runtime_checkable
class Estimator(Protocol):
    """A pilot scheme. `carrier` is a waveform, or a `Grid` for ideal pulses."""

    def pilot(self, carrier: Grid | Waveform, spread: Spread) -> Pilot:
        """What to send for a channel within `spread`."""

    def estimate(
        self, received: ArrayLike, carrier: Grid | Waveform, spread: Spread, noise_var: ArrayLike
    ) -> ChannelEstimate:
        """The channel, from the received pilot."""


def window_of(spread: Spread, grid: Grid, seconds: float) -> tuple[int, int]:
    """The spread rounded up to samples, and to Doppler bins of `1 / seconds`."""
    check.instance("spread", spread, Spread)
    delay = in_bins("max_delay", spread.max_delay, grid.sample_rate)
    if spread.whole_delays and delay % 1:
        check.warn(
            f"the spread's max_delay is {delay:.4g} samples, but its whole_delays is True, so only "
            "integer delays are estimated; give whole_delays=False and the delay_model, or round "
            "max_delay to a sample"
        )
    return math.ceil(delay), math.ceil(in_bins("max_doppler", spread.max_doppler, seconds))


class ReceivedPilots(NamedTuple):
    """One sender's pilot as it arrived, with a row for each frame and receive antenna.

    Attributes:
        rows: `(frames * antennas, ...)`.
        noise_var: For each row.
        batch: The caller's axes that count frames.
        pairs: The axes that the caller's paths have after those: `(n_rx, 1)`, or none.
    """

    rows: Array
    noise_var: Array
    batch: Shape
    pairs: Shape

    @classmethod
    def checked(
        cls, received: ArrayLike, shape: Shape, noise_var: ArrayLike, rx_antennas: int | None
    ) -> ReceivedPilots:
        """`shape` is that of one antenna's pilot."""
        given = 1 if rx_antennas is None else rx_antennas
        count = check.integer("rx_antennas", given, 1, MAX_ANTENNAS)
        tail, pairs = (shape, ()) if count == 1 else ((count, *shape), (count, 1))
        samples = check.signal("received", received, tail)
        batch = samples.shape[: -len(tail)]
        variances = check.variance_per_frame(noise_var, batch).repeat(count)
        return cls(samples.reshape(-1, *shape), variances, batch, pairs)

    def estimate(self, paths: Paths, error_var: Array) -> ChannelEstimate:
        """From each row's. A detector takes one noise variance a frame, so errors are averaged."""
        shape = (*self.batch, *self.pairs, paths.gains.shape[1])
        arrays = (array.reshape(shape) for array in (paths.gains, paths.delays, paths.dopplers))
        by_antenna = error_var.reshape(-1, math.prod(self.pairs))
        return ChannelEstimate(unchecked_paths(*arrays), by_antenna.mean(1).reshape(self.batch))
