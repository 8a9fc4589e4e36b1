"""Where a link's channels come from: a fading model, or a set of paths."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _checks as check
from .._method import Method, checked_block, takes_batches
from .._random import Streams
from ..channel.correlation import Arrays
from ..channel.fading import Fading, FadingModel
from ..channel.paths import Paths, Spread, unchecked_paths
from ..operators.effective_taps import like
from .antennas import ANTENNA_KEYWORDS, antenna_keywords, has_frames, inner_paths


def checked_paths(name: str, paths: Any, frames: int) -> Paths:
    """Paths that a block returned: a channel for each frame, or one for all."""
    if check.instance(name, paths, Paths).batch_shape[:1] not in ((), (frames,)):
        raise ValueError(f"{name} must be {frames} channels, got a batch {paths.batch_shape}")
    return paths


def stacked_paths(name: str, singles: Sequence[Any]) -> Paths:
    """Frames with fewer paths than others are filled up with paths of no gain."""
    each = [checked_paths(name, one, 1) for one in singles]
    shape = len(each), *each[0].batch_shape[1:], max(one.gains.shape[-1] for one in each)
    gains, delays, dopplers = np.zeros(shape, complex), np.zeros(shape), np.zeros(shape)
    for i, one in enumerate(each):
        where = slice(i, i + 1), ..., slice(one.gains.shape[-1])
        gains[where], delays[where], dopplers[where] = one.gains, one.delays, one.dopplers
    return like(singles[0], unchecked_paths(gains, delays, dopplers))


def with_antenna_axes(name: str, paths: Paths, arrays: Arrays) -> Paths:
    """With several antennas, in the shape `(channels, n_rx, n_tx, P)`."""
    if arrays.are_single:
        return paths
    antennas = arrays.receivers, arrays.senders
    if paths.batch_shape[-2:] != antennas or len(paths.batch_shape) > 3 or not paths.gains.size:
        raise ValueError(
            f"with rx_antennas={antennas[0]} and tx_antennas={antennas[1]}, {name} must have shape "
            f"(channels, {antennas[0]}, {antennas[1]}, paths), got {paths.gains.shape}"
        )
    given = paths.gains, paths.delays, paths.dopplers
    return unchecked_paths(*(array.reshape(-1, *array.shape[-3:]) for array in given))


class ChannelSource(ABC):
    takes_batches = True

    @abstractmethod
    def draw(self, count: int, streams: Streams) -> Paths:
        """The channels of `count` frames, from the streams' first, with axes for the antennas."""

    @abstractmethod
    def spread(self, sample_rate: float) -> Any:
        """A `Spread`, or whatever a user's model has for their estimator; None if unknown."""


@dataclass(frozen=True)
class ChannelSet(ChannelSource):
    """Frame `i` meets row `i`, and the set starts again when it is used up."""

    paths: Paths

    def draw(self, count: int, streams: Streams) -> Paths:
        if not has_frames(self.paths):
            return self.paths
        frames = streams.first_frame + np.arange(count, dtype=np.int64)
        return self.paths[frames % self.paths.batch_shape[0]]

    def spread(self, sample_rate: float) -> Spread:
        return self.paths.spread(sample_rate)


class Draws(ChannelSource):
    """A fading model. One that does not take batches is asked for a frame at a time."""

    def __init__(self, model: Any, arrays: Arrays) -> None:
        self.model, self.arrays, self.takes_batches = model, arrays, takes_batches(model)
        self._draw = Method.of(model, "draw", "rng", *ANTENNA_KEYWORDS)
        self._has_spread = hasattr(model, "spread")

    @property
    def takes_correlation(self) -> bool:
        return "correlation" in self._draw.keywords

    def draw(self, count: int, streams: Streams) -> Paths:
        name, antennas = "what fading.draw returns", antenna_keywords(self.arrays)
        if self.takes_batches:
            paths = checked_paths(name, self._draw(count, rng=streams, **antennas), count)
        else:
            each = [self._draw(1, rng=streams.generator(i), **antennas) for i in range(count)]
            paths = stacked_paths(name, each)
        return inner_paths(self.arrays, with_antenna_axes(name, paths, self.arrays))

    def spread(self, sample_rate: float) -> Any:
        return self.model.spread(sample_rate) if self._has_spread else None


def is_model(fading: object) -> bool:
    """Whether it draws channels, which a subclass of `Paths` may."""
    return isinstance(checked_block("fading", fading, Paths | FadingModel), FadingModel)


def draws_like_ours(fading: object) -> bool:
    return getattr(type(fading), "draw", None) is Fading.draw


def channel_source(fading: Any, arrays: Arrays) -> ChannelSource:
    source = Draws(fading, arrays) if is_model(fading) else ChannelSet(inner_paths(arrays, fading))
    correlates = isinstance(source, Draws) and source.takes_correlation
    if arrays.correlation != "low" and not arrays.are_single and not correlates:
        raise ValueError(
            f"correlation needs a Fading, or a model whose draw takes it; got {check.shown(fading)}"
        )
    return source
