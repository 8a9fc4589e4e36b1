"""A channel behind a beamformer: its product with a matrix for each time-frequency cell."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .. import _checks as check
from .._checks import Array, Shape
from ..channel.beamformer import BeamformedPaths
from ..channel.continuous import SlotModel, slot_model
from .cells import CellWeights
from .composed import Product
from .mimo import MimoChannel
from .operator import Node, Operator
from .paths import energies
from .slots import gains_on_slots, node_on_slots

FEW_SLOTS = 8


class Beamformed(Product):
    """It keeps the channel's `slots`, on which it is only as wide as its streams."""

    second: CellWeights

    def __init__(self, channel: Operator, weights: Array) -> None:
        assert channel.precoder is not None
        super().__init__(channel, CellWeights(channel.precoder, weights))

    def take(self, frames: Any) -> "Beamformed":
        return Beamformed(self.first.take(frames), self.second.take(frames).weights)

    def scaled(self, factors: Array) -> "Beamformed":
        return Beamformed(self.first.scaled(factors), self.second.weights)

    def within(self, error: float) -> "Beamformed":
        return Beamformed(self.first.within(error), self.second.weights)

    def cell_gains(self) -> Array:
        if self.slots is None:
            return super().cell_gains()
        return gains_on_slots(self.slots, self.second.weights.dtype)

    def powers(self) -> Array:
        """With the array's gain in the first slots, unless single precision cannot hold it."""
        plain = super().powers()
        if (slots := self.slots) is None:
            gains = super().cell_gains()
        else:
            weights = np.ascontiguousarray(self.second.weights[..., :FEW_SLOTS])
            first = slot_model(replace(slots.framing, N=weights.shape[-1]), slots.paths)
            first = first._replace(is_frozen=slots.is_frozen, weights=weights)
            gains = gains_on_slots(first, weights.dtype)
        found = energies(gains, self.frames) / gains[0, 0].size
        return np.where((plain > 1e-20) & (plain < 1e20), found, plain)

    def compiled(self, errors: Array, dtype: Any) -> Node | None:
        is_on_slots = self.slots is not None and self.second.weights.dtype == dtype
        return node_on_slots(self, errors) if is_on_slots else super().compiled(errors, dtype)

    @cached_property
    def slots(self) -> SlotModel | None:
        slots = self.first.slots
        return slots and slots._replace(weights=self.second.weights)


@dataclass(frozen=True)
class BeamformedChannel(MimoChannel):
    """From streams to receive antennas. With one of each, its frames have no axis for them."""

    paths: BeamformedPaths

    @property
    def _is_single(self) -> bool:
        return self.paths.weights.shape[-3] == self.paths.batch_shape[-2] == 1

    @property
    def sent_shape(self) -> Shape:
        """`(streams, M, N)`."""
        return self.paths.weights.shape[-3:][self._is_single :]

    @property
    def received_shape(self) -> Shape:
        """`(n_rx, rows, N)`."""
        return super().received_shape[self._is_single :]

    def _operator(self, batch: Shape, dtype: Any) -> Operator:
        weights = check.flatten(self.paths.weights.astype(dtype, copy=False), batch, 4)
        if self._is_ideal:  # whose slots count subcarriers from -(M // 2)
            weights = np.roll(weights, -(self.grid.M // 2), axis=3)
        return Beamformed(super()._operator(batch, dtype), weights)
