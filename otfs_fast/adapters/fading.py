"""Where a link's channels come from: a fading model, or a set of channels."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .. import _checks as check
from .._checks import Array
from .._method import Method, checked_block, takes_batches
from .._random import FADING, Streams, as_streams
from ..channel.correlation import Arrays
from ..channel.fading import Fading, FadingModel
from ..channel.impulse_response import ImpulseResponse, Multipath, multipath
from ..channel.motion import is_drifting
from ..channel.paths import Paths, Spread, arrays_of, changed
from ..operators.effective_taps import like
from .airtime import Airtime
from .antennas import ANTENNA_KEYWORDS, antenna_keywords, has_frames, inner_paths


def checked_paths(name: str, paths: Any, frames: int) -> Any:
    """What a block returned: a channel for each frame, or one for all."""
    if multipath(name, paths).batch_shape[:1] not in ((), (frames,)):
        raise ValueError(f"{name} must be {frames} channels, got a batch {paths.batch_shape}")
    return paths


def stacked_paths(name: str, singles: Sequence[Any]) -> Paths:
    """Frames with fewer paths than others are filled up with paths of no gain."""
    each = [checked_paths(name, check.instance(name, one, Paths), 1) for one in singles]
    shape = len(each), *each[0].batch_shape[1:], max(one.gains.shape[-1] for one in each)
    carriers = {(one.carrier_frequency, is_drifting(one)) for one in each}
    if len(carriers) > 1:
        raise ValueError(f"{name} must have one carrier_frequency for all frames, or none for any")
    whole = dict[str, Array]()
    for i, one in enumerate(each):
        where = slice(i, i + 1), ..., slice(one.gains.shape[-1])
        for key, array in arrays_of(one).items():
            if key not in whole:
                whole[key] = np.zeros(shape, array.dtype)
            whole[key][where] = array
    return like(singles[0], changed(each[0], **whole))


def with_antenna_axes(name: str, paths: Multipath, arrays: Arrays) -> Multipath:
    """With several antennas, in the shape `(channels, n_rx, n_tx, P)`."""
    if arrays.are_single:
        return paths[:, 0, 0] if paths.batch_shape[1:] == (1, 1) else paths
    antennas = arrays.receivers, arrays.senders
    if paths.batch_shape[-2:] != antennas or len(paths.batch_shape) > 3 or not paths.gains.size:
        last = "paths" if isinstance(paths, Paths) else "paths, snapshots"
        raise ValueError(
            f"with rx_antennas={antennas[0]} and tx_antennas={antennas[1]}, {name} must have shape "
            f"(channels, {antennas[0]}, {antennas[1]}, {last}), got {paths.gains.shape}"
        )
    return paths if has_frames(paths) else paths[None]


def without_early_lags(channel: Multipath) -> Multipath:
    """Each channel that starts before a delay of 0 is moved to start there."""
    if isinstance(channel, Paths) or not (early := np.minimum(channel.first_arrivals, 0)).any():
        return channel
    return replace(channel, delays=(channel.delays.T - early).T)


class Channels(NamedTuple):
    """A batch's channels, with axes for the antennas: in one part, or in one for each frame."""

    parts: Sequence[Multipath]

    def rays(self, airtime: Airtime, later: float = 0.0) -> Paths:
        return _joined([airtime.rays(part, later) for part in self.parts])

    def paths(self, airtime: Airtime) -> Paths:
        """Moving paths stay as they were drawn; only an impulse response becomes rays."""
        return _joined([one if isinstance(one, Paths) else airtime.rays(one) for one in self.parts])


def _joined(each: Sequence[Paths]) -> Paths:
    return each[0] if len(each) == 1 else stacked_paths("what fading.draw returns", each)


class ChannelSource(ABC):
    takes_batches = True
    takes_correlation = False
    lap = 1  # the frames after which the channels repeat, if they are a set

    @abstractmethod
    def draw(self, count: int, streams: Streams) -> Channels:
        """The channels of `count` frames, from the streams' first."""

    def example(self) -> Channels | None:
        """One frame's channel, to size batches by. It leaves the source as it was."""
        return self.draw(1, as_streams(0, FADING))

    @abstractmethod
    def spread(self, sample_rate: float) -> Any:
        """A `Spread`, or whatever a user's model has for their estimator; None if unknown."""


@dataclass(frozen=True)
class ChannelSet(ChannelSource):
    """Frame `i` meets row `i`, and the set starts again when it is used up."""

    paths: Multipath

    @property
    def lap(self) -> int:  # type: ignore[override]
        return self.paths.batch_shape[0] if has_frames(self.paths) else 1

    def draw(self, count: int, streams: Streams) -> Channels:
        if not has_frames(self.paths):
            return Channels([self.paths])
        if isinstance(self.paths, ImpulseResponse) and len(self.paths.gains) == 1:
            return Channels([self.paths[0]])  # whose rays are then found once
        return Channels([self.paths[streams.indices(count) % self.lap]])

    def spread(self, sample_rate: float) -> Spread:
        return self.paths.spread(sample_rate)


class Draws(ChannelSource):
    """A fading model. One that does not take batches is asked for a frame at a time.

    No estimator looks before a delay of 0, so a channel that `is_estimated` starts there or later.
    """

    def __init__(self, model: Any, arrays: Arrays, *, is_estimated: bool = False) -> None:
        self._is_estimated = is_estimated
        self.model, self.arrays, self.takes_batches = model, arrays, takes_batches(model)
        self._draw = Method.of(model, "draw", "rng", *ANTENNA_KEYWORDS)
        self._has_spread = hasattr(model, "spread")
        self.takes_correlation = "correlation" in self._draw.keywords

    def draw(self, count: int, streams: Streams) -> Channels:
        name, antennas = "what fading.draw returns", antenna_keywords(self.arrays)
        if self.takes_batches:
            parts = [checked_paths(name, self._draw(count, rng=streams, **antennas), count)]
        else:
            each = [self._draw(1, rng=streams.generator(i), **antennas) for i in range(count)]
            parts = [one if checked_paths(name, one, 1).batch_shape else one[None] for one in each]
        parts = [
            inner_paths(self.arrays, with_antenna_axes(name, one, self.arrays)) for one in parts
        ]
        return Channels(list(map(without_early_lags, parts)) if self._is_estimated else parts)

    def example(self) -> Channels | None:
        return super().example() if draws_like_ours(self.model) else self._example_of_copy

    @cached_property
    def _example_of_copy(self) -> Channels | None:
        legacy_state = np.random.get_state()  # noqa: NPY002
        try:
            twin = Draws(copy.deepcopy(self.model), self.arrays, is_estimated=self._is_estimated)
            return twin.draw(1, as_streams(0, FADING))
        except Exception:  # a model's own fault shows when it is run
            return None
        finally:
            np.random.set_state(legacy_state)  # noqa: NPY002

    def spread(self, sample_rate: float) -> Any:
        return self.model.spread(sample_rate) if self._has_spread else None


def is_model(fading: object) -> bool:
    """Whether it draws channels, which a subclass of `Paths` may."""
    return isinstance(checked_block("fading", fading, Multipath | FadingModel), FadingModel)


def draws_like_ours(fading: object) -> bool:
    return getattr(type(fading), "draw", None) is Fading.draw


def channel_source(fading: Any, arrays: Arrays, *, is_estimated: bool) -> ChannelSource:
    if isinstance(fading, ChannelSource):
        return fading
    if is_model(fading):
        return Draws(fading, arrays, is_estimated=is_estimated)
    return ChannelSet(inner_paths(arrays, fading))
