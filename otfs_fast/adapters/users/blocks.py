"""The blocks of a frame that several users share."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..._checks import Array
from ..._method import takes_batches
from ...estimation.data_aided.bem_fit import Senders
from ...grid import FrameLayout
from ..blocks import Blocks
from ..frame_code import FrameCode
from .allocation import Allocation
from .code import UserBits, UsersCode


@dataclass(frozen=True)
class UsersBlocks(Blocks):
    """A stream is silent on the cells that are not its user's, and the detector knows that."""

    users: tuple[Allocation, ...] = ()

    @cached_property
    def _without_pilot(self) -> Array:
        """The cells that the pilot leaves, `(streams, M, N)`."""
        layout, shape = self.pilot.layout, self.frame_shape
        return np.ones(shape, bool) if layout is None else layout.is_data.reshape(shape)

    @cached_property
    def is_data(self) -> Array:
        is_data = self._without_pilot.copy()
        for user in self.users:
            is_data[user.streams] &= user.cells
        return is_data

    @cached_property
    def layout(self) -> FrameLayout | None:
        if self.is_data.all():
            return None
        own, shape = self.pilot.layout, self.public_shape
        known = np.zeros(shape) if own is None else own.known.reshape(shape)
        return FrameLayout(self.is_data.reshape(shape), known)

    @cached_property
    def senders(self) -> Senders:
        powers = np.ones(len(self.is_data))
        for user in self.users:
            powers[user.streams] = user.amplitude**2
        loads = self.is_data.sum(axis=(1, 2)) / self._without_pilot.sum(axis=(1, 2))
        return Senders(powers / powers.mean(), loads)

    @cached_property
    def _places(self) -> Array:
        """Of the data cells, among those that the pilot leaves."""
        return np.flatnonzero(self.is_data[self._without_pilot])

    def place(self, symbols: Array) -> Array:
        shape = *symbols.shape[:-1], np.count_nonzero(self._without_pilot)
        if shape == symbols.shape:
            return super().place(symbols)
        spread = np.zeros(shape, symbols.dtype)
        spread[..., self._places] = symbols
        return super().place(spread)

    def points_of(self, labels: Array, dtype: Any) -> Array:
        points = self.constellation.points
        if points.ndim == 1:
            return super().points_of(labels, dtype)
        return points.astype(dtype)[np.nonzero(self.is_data)[0], labels]

    @cached_property
    def user_bits(self) -> tuple[UserBits, ...]:
        widest, each = self.constellation.bits_per_symbol, list[UserBits]()
        ends = np.cumsum([0, *self.is_data.sum(axis=(1, 2))])
        for streams, _, constellation, code, _ in self.users:
            cells = np.arange(ends[streams.start], ends[streams.stop])
            width, first = constellation.bits_per_symbol, each[-1].message.stop if each else 0
            places = (widest * cells[:, None] + np.arange(width)).ravel()
            fitted = None if code is None else FrameCode(code, places.size, width, user=len(each))
            count = places.size if fitted is None else fitted.k
            each.append(UserBits(fitted, places, slice(first, first + count)))
        return tuple(each)

    @cached_property
    def frame_code(self) -> Any:
        if self.code is None and self.constellation.points.ndim == 1:
            return None
        return UsersCode(self.user_bits, self.coded_bits_per_frame)

    @property
    def takes_batches(self) -> bool:
        codes = (user.code for user in self.users if user.code is not None)
        return super().takes_batches and all(map(takes_batches, codes))
