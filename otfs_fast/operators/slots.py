"""The channel of a waveform that precodes its symbols onto slots of rectangular pulses."""

from typing import Any, NamedTuple

import numpy as np

from .._checks import Array
from .._method import lazy
from ..channel.continuous import SlotModel, slot_model, slot_response
from ..channel.paths import PathArrays
from ..channel.propagation import as_integer_taps, propagate_streams
from ..modulation.framing import Framing, from_stream, to_stream
from ..modulation.precoder import Precoder
from .banded import Reach, block_form, reach_of
from .operator import Node, Operator
from .paths import PathOperator


class Band(NamedTuple):
    """The channel between single antennas in the time domain, with gains `(frames, P)`."""

    framing: Framing
    paths: PathArrays
    is_continuous: bool

    @property
    def reach(self) -> Reach:
        return reach_of(self.framing, self.paths, self.is_continuous)


def gains_on_slots(model: SlotModel, dtype: Any = complex) -> Array:
    """See `Operator.cell_gains`."""
    middle = 0 if model.is_frozen else (model.framing.M - 1) / 2
    return slot_response(model, np.exp(2j * np.pi * middle * model.paths.dopplers), dtype)


def node_on_slots(operator: Operator, errors: Array) -> Node:
    shapes = operator.sent_shape, operator.received_shape
    return Node("slots", *shapes, operator.frames, (operator.slots, errors * operator.powers()))


class SlotOperator(PathOperator):
    """Delays are in samples, and Dopplers in cycles a sample."""

    precoder: Precoder

    def __init__(
        self, framing: Framing, precoder: Precoder, paths: PathArrays, is_continuous: bool
    ) -> None:
        super().__init__(paths, (framing.M, framing.N), (framing.rows, framing.N), precoder)
        self.framing, self.is_continuous = framing, is_continuous

    def with_paths(self, paths: PathArrays) -> "SlotOperator":
        return SlotOperator(self.framing, self.precoder, paths, self.is_continuous)

    @property
    def kind(self) -> tuple[Any, ...]:
        return self.framing, self.precoder.identity, self.is_continuous

    def forward(self, x: Array, threads: int) -> Array:
        return self._through(x, threads, adjoint=False)

    def adjoint(self, y: Array, threads: int) -> Array:
        return self._through(y, threads, adjoint=True)

    def _through(self, frames: Array, threads: int, *, adjoint: bool) -> Array:
        framing, precoder, paths = self.framing, self.precoder, self.paths_for(frames)
        grids = frames.reshape(-1, *frames.shape[2:])
        streams = to_stream(framing, precoder, grids, threads, sending=not adjoint)
        streams = streams.reshape(*frames.shape[:2], framing.n_samples)
        pulses = framing if self.is_continuous else None
        tracks = self.tracks_for(frames)
        streams = propagate_streams(streams, paths, pulses, threads, adjoint=adjoint, tracks=tracks)
        flat = streams.reshape(-1, framing.n_samples)
        grids = from_stream(framing, precoder, flat, threads, sending=adjoint)
        return grids.reshape(*streams.shape[:2], *grids.shape[1:])

    def cell_gains(self) -> Array:
        return gains_on_slots(self.slots)

    def compiled(self, errors: Array, dtype: Any) -> Node:
        return node_on_slots(self, errors)

    @lazy
    def slots(self) -> SlotModel:
        paths = self.paths if self.is_continuous else as_integer_taps(self.paths)
        model = slot_model(self.framing, paths, tracks=self.tracks)
        return model if self.is_continuous else model._replace(is_continuous=False)

    @lazy
    def band(self) -> Band | None:
        if self.paths.gains.shape[1:3] != (1, 1) or self.tracks is not None:
            return None
        gains, delays, dopplers = self.paths
        return Band(self.framing, PathArrays(gains[:, 0, 0], delays, dopplers), self.is_continuous)

    def to_sparse(self) -> Any:
        if self.tracks is not None or not (self.precoder.is_zak or self.precoder.is_spectral):
            return super().to_sparse()

        def matrix_of(pair: PathArrays) -> Any:
            reach = reach_of(self.framing, pair, self.is_continuous)
            form = block_form(self.framing, pair, reach, self.precoder.is_spectral, np.complex128)
            return form.to_sparse(0)

        return self.by_pairs(matrix_of)
