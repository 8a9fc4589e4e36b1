"""The wrapped blocks that a transmitter and a receiver agree on. The channel is not among them."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .. import _checks as check
from .._checks import Array, Shape
from .._method import takes_batches
from ..channel.correlation import Arrays
from ..coding.base import Code
from ..constellation import Constellation
from ..estimation.data_aided.bem_fit import Senders
from ..estimation.pilot import NoPilot, Pilot
from ..grid import FrameLayout
from ..modulation.carrier import Carrier
from .antennas import public_axes
from .detector import DetectorAdapter
from .estimator import EstimatorAdapter
from .frame_code import FrameCode
from .medium import Medium

MAX_PASSES = 100


@dataclass(frozen=True)
class Blocks:
    medium: Medium
    constellation: Constellation
    detector: DetectorAdapter
    estimator: EstimatorAdapter | None
    code: Code | None
    turbo_passes: int
    is_scrambled: bool = True

    def __post_init__(self) -> None:
        passes = check.integer("turbo_passes", self.turbo_passes, 1, MAX_PASSES)
        check.set_fields(self, turbo_passes=passes)

    @property
    def carrier(self) -> Carrier:
        return self.medium.carrier

    @property
    def arrays(self) -> Arrays:
        return self.medium.arrays

    @property
    def frame_shape(self) -> Shape:
        return self.arrays.senders, *self.carrier.grid.shape

    @property
    def public_shape(self) -> Shape:
        """Of a frame, as users see it."""
        return public_axes(self.arrays, self.arrays.senders) + self.carrier.grid.shape

    @cached_property
    def pilot(self) -> Pilot:
        return NoPilot(self.public_shape) if self.estimator is None else self.estimator.pilot

    @cached_property
    def layout(self) -> FrameLayout | None:
        """In the public shape. A pilot for one sender need not know how many antennas listen."""
        layout, shape = self.pilot.layout, self.public_shape
        if layout is None or (1, *layout.is_data.shape) != shape:
            return layout
        return FrameLayout(layout.is_data[None], layout.known[None])

    @cached_property
    def is_data(self) -> Array:
        """`(streams, M, N)`."""
        layout, shape = self.layout, self.frame_shape
        return np.ones(shape, bool) if layout is None else layout.is_data.reshape(shape)

    @cached_property
    def senders(self) -> Senders:
        return Senders(*np.ones((2, self.arrays.senders)))

    @property
    def data_cells(self) -> int:
        return math.prod(self.frame_shape) if self.layout is None else self.layout.data_cells.size

    def points_of(self, labels: Array, dtype: Any) -> Array:
        """The symbols of labels `(..., data cells)`."""
        return self.constellation.points.astype(dtype).take(labels, mode="clip")

    def place(self, symbols: Array) -> Array:
        """Frames with their pilots, from data symbols `(..., data cells)`."""
        frames = self.pilot.place(symbols, self.carrier.grid)
        return frames.reshape(symbols.shape[:-1] + self.frame_shape)

    @cached_property
    def pilot_alone(self) -> Array:
        """A frame without data."""
        return self.place(np.zeros(self.data_cells, complex))

    @property
    def preamble_length(self) -> int:
        """The samples that go before a frame's own."""
        has_preamble = not self.carrier.is_ideal and self.pilot.preamble is not None
        return self.pilot.outside.size if has_preamble else 0

    @property
    def coded_bits_per_frame(self) -> int:
        return self.data_cells * self.constellation.bits_per_symbol

    @cached_property
    def frame_code(self) -> FrameCode | None:
        if self.code is None:
            return None
        width = self.constellation.bits_per_symbol
        return FrameCode(self.code, self.coded_bits_per_frame, width, self.is_scrambled)

    @property
    def bits_per_frame(self) -> int:
        return self.coded_bits_per_frame if self.frame_code is None else self.frame_code.k

    @property
    def takes_batches(self) -> bool:
        blocks = self.carrier, self.detector, self.estimator
        return all(block is None or block.takes_batches for block in blocks) and (
            self.code is None or takes_batches(self.code)
        )


def constellation_named(given: Any) -> Constellation:
    named = Constellation.named(given) if isinstance(given, str) else given
    return check.instance("constellation", named, Constellation)
