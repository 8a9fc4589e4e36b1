"""Channel state information (CSI): what a receiver knows of a batch's channel, and detects with."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from .._checks import Array
from .._random import Streams
from ..adapters.antennas import paths_of
from ..adapters.blocks import Blocks
from ..adapters.detector import Detected, DetectorAdapter
from ..adapters.medium import ChannelAdapter
from ..channel.paths import Paths
from ..detection.solution import Solution
from ..estimation.base import ChannelEstimate
from ..estimation.data_aided.pilots import AddedPilot
from ..grid import FrameLayout


def _of_frames(values: Any, frames: Array) -> Any:
    """Of one value a frame, or one for all."""
    return values[frames] if np.size(values) > 1 else values


def consecutive(frames: Array) -> list[Array]:
    """Indices, in runs that rise by one."""
    return np.split(frames, np.flatnonzero(np.diff(frames) != 1) + 1) if frames.size else []


class Observation(NamedTuple):
    """All that a receiver is given, a row a frame.

    Attributes:
        y: The demodulated frames, `(frames, n_rx, rows, N)`.
        noise_var: One value, or one a frame; None has the receiver estimate it.
        streams: For a detector that draws random numbers.
        pilot: What came of a pilot outside the frame, at the data's scale.
        pilot_gain: The amplitude that it was sent at, and has been divided by.
        paths: The channel, only if the receiver is meant to know it.
        soft_buffer: What the decoder has kept of the frames' earlier transmissions.
    """

    y: Array
    noise_var: Any
    streams: Streams
    threads: int = 1
    pilot: Array | None = None
    pilot_gain: float = 1.0
    paths: Paths | None = None
    soft_buffer: Any = None

    def of(self, frames: Array) -> "Observation":
        return self._replace(
            y=self.y[frames],
            noise_var=_of_frames(self.noise_var, frames),
            streams=self.streams.skip(int(frames[0])),
            pilot=None if self.pilot is None else self.pilot[frames],
            paths=None if self.paths is None else paths_of(self.paths, frames),
            soft_buffer=None if self.soft_buffer is None else self.soft_buffer[frames],
        )


class Model(NamedTuple):
    """`y = H x + noise`, where the noise includes the estimate's error."""

    y: Array
    H: ChannelAdapter
    noise_var: Any
    layout: FrameLayout | None


@dataclass(eq=False)
class Csi:
    """A channel that is given, or estimated once from the pilot."""

    blocks: Blocks
    seen: Observation
    from_pilot: ChannelEstimate | None

    @classmethod
    def of(cls, blocks: Blocks, seen: Observation) -> "Csi":
        if seen.paths is not None or blocks.estimator is None:
            return Csi(blocks, seen, None)
        received = seen.y if seen.pilot is None else seen.pilot
        noise_var = seen.noise_var / seen.pilot_gain**2
        return Csi(blocks, seen, blocks.estimator.estimate(received, noise_var, seen.threads))

    def estimate(self, failed: Array | None = None) -> ChannelEstimate | None:
        """As the last detection had it; None if the channel was given.

        `failed` are the frames that did not pass their code's checks, if it has any.
        """
        return self.from_pilot

    def model(self) -> Model:
        blocks, seen, estimate = self.blocks, self.seen, self.from_pilot
        y, noise_var, pilot = seen.y, seen.noise_var, blocks.pilot
        if estimate is not None:
            H = blocks.medium.channel(estimate.paths, is_estimate=True)
            noise_var = noise_var + estimate.error_var
        else:
            assert seen.paths is not None
            H = blocks.medium.channel(seen.paths)
        if isinstance(pilot, AddedPilot):
            y = y - H.apply(
                pilot.added.astype(y.dtype).reshape(blocks.frame_shape), threads=seen.threads
            )
        return Model(y, H, noise_var, blocks.layout)

    def detect(
        self,
        detector: DetectorAdapter | None = None,
        *,
        prior_llr: Array | None = None,
        start: Solution | None = None,
    ) -> Detected:
        """By default with the link's detector."""
        blocks, seen, (y, H, noise_var, layout) = self.blocks, self.seen, self.model()
        constellation = blocks.constellation
        results = (detector or blocks.detector).detect(
            y, H, noise_var, constellation, seen.streams, seen.threads, layout, prior_llr, start
        )
        cells = blocks.pilot_alone.size
        return Detected(results, len(y), constellation.bits_per_symbol, cells, blocks.layout)

    def residual_bias(self, symbol_var: Array) -> Any:
        """What a fit to the data adds to their residual, for symbols of this variance."""
        return 0.0

    def converge(self) -> Solution | None:
        """Improve the estimate from the data. Returns what the detector can go on from."""
        return None

    def learn(self, found: Detected, frames: Array, prior_llr: Array) -> None:
        """Improve it from a decoder's extrinsic LLRs. It is for `frames` of those in `found`."""

    def groups(self, frames: Array) -> list[Array]:
        """Random streams are those of consecutive frames, so only these may share a call."""
        if frames.size and self.blocks.detector.is_deterministic:
            return [frames]
        return consecutive(frames)

    @contextmanager
    def part(self, frames: Array) -> Iterator[Self]:
        """For some of the frames. What it learns is kept."""
        estimate = self.from_pilot
        if estimate is not None:
            error_var = _of_frames(estimate.error_var, frames)
            estimate = ChannelEstimate(paths_of(estimate.paths, frames), error_var)
        yield replace(self, seen=self.seen.of(frames), from_pilot=estimate)
