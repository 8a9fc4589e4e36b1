"""The users' channels, as further columns of one channel."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._checks import Array
from ..._random import USER, Streams
from ...channel.paths import Paths, Spread, unchecked_paths
from ..airtime import Airtime
from ..fading import Channels, ChannelSource


class Route(NamedTuple):
    """A user's channel, which carries one set of streams at each of the `amplitudes`."""

    user: int
    source: ChannelSource
    amplitudes: Sequence[float]

    def draw(self, count: int, streams: Streams) -> Channels:
        return self.source.draw(count, streams.branch(USER + self.user) if self.user else streams)


def side_by_side(parts: Sequence[Paths], axis: int) -> Paths:
    """Further antennas on this axis. A part's paths have no gain for the others' antennas.

    Pairs that shared their delays and Doppler shifts still do, which the kernels need for speed.
    """
    if len(parts) == 1:
        return parts[0]
    batch = np.broadcast_shapes(*(one.batch_shape[:-2] for one in parts))
    shape = [*batch, *parts[0].gains.shape[-3:]]
    for summed in (axis, -1):
        shape[summed] = sum(one.gains.shape[summed] for one in parts)
    gains, (delays, dopplers) = np.zeros(shape, complex), np.empty((2, *shape))
    antenna = path = 0
    for one in parts:
        own: list[Any] = [..., slice(None), slice(None), slice(path, path + one.gains.shape[-1])]
        for whole, values in ((delays, one.delays), (dopplers, one.dopplers)):
            whole[*own] = values.take([0], axis)
        own[axis] = slice(antenna, antenna + one.gains.shape[axis])
        gains[*own], delays[*own], dopplers[*own] = one.gains, one.delays, one.dopplers
        antenna, path = own[axis].stop, own[-1].stop
    return unchecked_paths(gains, delays, dopplers)


def with_columns(paths: Paths, columns: Any, factors: Any = 1.0) -> Paths:
    """Those of some transmit antennas, each times its factor."""
    gains, delays, dopplers = (
        values[..., columns, :] for values in (paths.gains, paths.delays, paths.dopplers)
    )
    return unchecked_paths(gains * np.reshape(factors, (-1, 1)), delays, dopplers)


def repeated(paths: Paths, amplitudes: Sequence[float] | Array) -> Paths:
    """All columns once for each amplitude."""
    count = paths.batch_shape[-1]
    columns = np.tile(np.arange(count), len(amplitudes))
    return with_columns(paths, columns, np.repeat(amplitudes, count))


class UsersChannels(Channels):
    each: list[tuple[Channels, Route]]

    @classmethod
    def of(cls, drawn: Sequence[Channels], routes: Sequence[Route]) -> "UsersChannels":
        channels = cls([part for one in drawn for part in one.parts])
        channels.each = list(zip(drawn, routes, strict=True))
        return channels

    def rays(self, airtime: Airtime, later: float = 0.0) -> Paths:
        parts = [repeated(one.rays(airtime, later), route.amplitudes) for one, route in self.each]
        return side_by_side(parts, -2)


class UsersSource(ChannelSource):
    """All that reaches one receiver. Its spread covers those of `others` too."""

    def __init__(self, routes: Sequence[Route], others: Sequence[Route] = ()) -> None:
        self.routes, self.others = routes, others
        self.takes_batches = all(route.source.takes_batches for route in routes)
        self.lap = max(route.source.lap for route in routes)

    def draw(self, count: int, streams: Streams) -> Channels:
        return UsersChannels.of([route.draw(count, streams) for route in self.routes], self.routes)

    def example(self) -> Channels | None:
        drawn = [one for route in self.routes if (one := route.source.example()) is not None]
        return UsersChannels.of(drawn, self.routes) if len(drawn) == len(self.routes) else None

    def spread(self, sample_rate: float) -> Any:
        spreads = [route.source.spread(sample_rate) for route in (*self.routes, *self.others)]
        first = spreads[0]
        if not all(isinstance(one, Spread) for one in spreads):
            return first if all(one == first for one in spreads) else None
        lows, highs = zip(*(one.doppler_ends for one in spreads), strict=True)
        has_range = any(one.doppler_range for one in spreads)
        return replace(
            first,
            max_delay=max(one.max_delay for one in spreads),
            max_doppler=max(one.max_doppler for one in spreads),
            whole_delays=all(one.whole_delays for one in spreads),
            shares_delays=any(one.shares_delays for one in spreads),
            doppler_range=(min(lows), max(highs)) if has_range else None,
        )
