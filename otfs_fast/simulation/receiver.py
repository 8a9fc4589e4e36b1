"""The receiver: it estimates the channel, then detects."""

from typing import Any, NamedTuple

import numpy as np

from .. import _random as purposes
from .._checks import Array
from ..channel.base import Channel
from ..channel.ideal import IdealChannel
from ..estimation.base import ChannelEstimate
from ..estimation.pilot import Arrival
from . import batching
from .link import Link
from .trial import Trial


class Verdict(NamedTuple):
    """What the receiver made of a batch: its last estimate, and the detector's last output."""

    estimate: ChannelEstimate | None
    found: Any


def of_data_bits(link: Link, values: Any, frames: int) -> Array:
    """A detector's bits or LLRs, a row a frame. One that knows no layout gives all cells'."""
    values, width, layout = np.asarray(values), link.constellation.bits_per_symbol, link.layout
    cells = link.grid.size if layout is None else layout.data_cells.size
    if layout is not None and values.size == frames * link.grid.size * width:
        values = values.reshape(frames, -1, width)[:, layout.data_cells]
    if values.size != frames * cells * width:
        raise ValueError(
            f"the detector must return {cells * width} bits a frame, got {values.size / frames:g}"
        )
    return values.reshape(frames, -1)


class Receiver(NamedTuple):
    """For the batch that starts at frame `first`."""

    trial: Trial
    first: int
    arrival: Arrival

    def run(self) -> Verdict:
        estimate = self.estimate()
        return Verdict(estimate, self.detect(estimate))

    def estimate(self) -> ChannelEstimate | None:
        """From the pilot alone; None if the receiver is given the channel."""
        trial, link, (y, _, pilot) = self.trial, self.trial.link, self.arrival
        if link.estimator is None:
            return None
        return batching.call(
            batching.estimator(link.estimator).estimate,
            y if pilot is None else pilot,
            link.waveform or link.grid,
            link.spread,
            trial.noise_var / trial.pilot_gain**2,
            threads=1,
        )

    def channel(self, estimate: ChannelEstimate | None) -> Channel:
        """What the detector takes the channel to be."""
        link = self.trial.link
        if estimate is None:
            return link.channel(self.arrival.paths)
        if link.waveform is None:
            # An estimate describes the channel as received, so it is not truncated again.
            return IdealChannel(link.grid, estimate.paths)
        return link.channel(estimate.paths)

    def detect(self, estimate: ChannelEstimate | None, **options: Any) -> Any:
        """The detector gets those of `options` that it has a parameter for."""
        trial, link = self.trial, self.trial.link
        return batching.call(
            batching.detector(link.detector).detect,
            self.arrival.y,
            self.channel(estimate),
            trial.noise_var + (0 if estimate is None else estimate.error_var),
            link.constellation,
            layout=link.layout,
            rng=trial.streams(purposes.DETECTOR, self.first),
            threads=1,
            **options,
        )
