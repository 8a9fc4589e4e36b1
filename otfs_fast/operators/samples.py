"""The channel of any waveform, through its own `modulate` and `demodulate`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .. import _checks as check
from .._checks import Array
from ..channel.paths import PathArrays
from ..channel.propagation import at_own_rate, propagate_streams
from ..modulation.carrier import Carrier
from .adjoints import adjoints_of
from .paths import PathOperator


class SampleOperator(PathOperator):
    """Paths are in the grid's samples, whatever the waveform's own rate."""

    def __init__(self, carrier: Carrier, paths: PathArrays, is_continuous: bool) -> None:
        super().__init__(paths, carrier.grid.shape, carrier.received_shape, None)
        self.carrier, self.is_continuous = carrier, is_continuous

    def with_paths(self, paths: PathArrays) -> "SampleOperator":
        return SampleOperator(self.carrier, paths, self.is_continuous)

    @property
    def kind(self) -> tuple[Any, ...]:
        return id(self.carrier.wave), self.is_continuous

    def forward(self, x: Array, threads: int) -> Array:
        wave = self.carrier.wave
        send, take = (partial(one, threads=threads) for one in (wave.modulate, wave.demodulate))
        return self._through(send, take, x, threads, adjoint=False)

    def adjoint(self, y: Array, threads: int) -> Array:
        take, send = adjoints_of(self.carrier.wave)
        return self._through(send, take, y, threads, adjoint=True)

    def _through(
        self,
        send: Callable[[Array], Array],
        take: Callable[[Array], Array],
        frames: Array,
        threads: int,
        *,
        adjoint: bool,
    ) -> Array:
        sent = send(frames.reshape(-1, *frames.shape[2:]).copy())  # it may work in place
        streams = check.signal("the waveform's samples", sent)
        streams = streams.reshape(*frames.shape[:2], streams.shape[-1])
        paths = at_own_rate(self.paths_for(frames), self.carrier)
        pulses = self.carrier.framing if self.is_continuous else None
        tracks = self.tracks_for(frames)
        streams = propagate_streams(streams, paths, pulses, threads, adjoint=adjoint, tracks=tracks)
        out = np.array(take(streams.reshape(-1, streams.shape[2])), frames.dtype, order="C")
        return out.reshape(*streams.shape[:2], *out.shape[1:])
