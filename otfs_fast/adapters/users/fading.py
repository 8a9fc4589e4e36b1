"""The users' channels, as further columns of one channel."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._checks import Array
from ..._random import USER, Streams
from ...channel.motion import is_drifting
from ...channel.paths import TRACK, Paths, Spread, arrays_of, changed, mapped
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
    if any(map(is_drifting, parts)):
        parts = [one if is_drifting(one) else _on_tracks(one) for one in parts]
    whole = {name: np.zeros(shape, values.dtype) for name, values in arrays_of(parts[0]).items()}
    antenna = path = 0
    for one in parts:
        own: list[Any] = [..., slice(None), slice(None), slice(path, path + one.gains.shape[-1])]
        for name in whole.keys() - {"gains"}:
            whole[name][*own] = getattr(one, name).take([0], axis)
        own[axis] = slice(antenna, antenna + one.gains.shape[axis])
        for name, values in whole.items():
            values[*own] = getattr(one, name)
        antenna, path = own[axis].stop, own[-1].stop
    return changed(parts[0], **whole)


def _on_tracks(rays: Paths) -> Paths:
    """For rays whose delays stay as they are, beside others that drift."""
    tracks = np.zeros(rays.delays.shape, TRACK)
    tracks["delay"] = rays.delays
    return changed(rays, _tracks=tracks)


def with_columns(paths: Paths, columns: Any, factors: Any = 1.0) -> Paths:
    """Those of some transmit antennas, each times its factor."""
    chosen = mapped(paths, lambda values: values[..., columns, :])
    return changed(chosen, gains=chosen.gains * np.reshape(factors, (-1, 1)))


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

    def paths(self, airtime: Airtime) -> Paths:
        return self.rays(airtime)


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
        rates = [rate for one in spreads for rate in one.doppler_rates]
        carriers = [one.carrier_frequency for one in spreads]
        has_range = any(one.doppler_range for one in spreads)
        return replace(
            first,
            max_delay=max(one.max_delay for one in spreads),
            max_doppler=max(one.max_doppler for one in spreads),
            whole_delays=all(one.whole_delays for one in spreads),
            shares_delays=any(one.shares_delays for one in spreads),
            doppler_range=(min(lows), max(highs)) if has_range else None,
            doppler_rates=(min(rates), max(rates)),
            carrier_frequency=min(filter(None, carriers), default=None),
        )
