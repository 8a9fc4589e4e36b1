"""Operators that are made of others: a product, and stacks by rows and by columns."""

from functools import cached_property, reduce
from typing import Any

import numpy as np

from .._checks import Array
from ..modulation.precoder import Precoder
from .matrix import checked_matrix
from .operator import Node, Operator
from .paths import PathOperator, stacked

ROWS, COLUMNS = 1, 2  # the axes of `cell_gains` that a stack lengthens


def _common_precoder(first: Operator, second: Operator) -> Precoder | None:
    if first.precoder is None or second.precoder is None:
        return None
    return first.precoder if first.precoder.identity == second.precoder.identity else None


def _joined(kind: str, whole: "Product | Stack", errors: Array, dtype: Any) -> Node | None:
    if whole.precoder is None:
        return None
    first, second = (
        one.compiled(errors if one.frames > 1 else errors.min(keepdims=True), dtype)
        for one in (whole.first, whole.second)
    )
    if first is None or second is None:
        return None
    return Node(kind, whole.sent_shape, whole.received_shape, whole.frames, parts=(first, second))


class Product(Operator):
    """`first` times `second`, which is applied before it. Its noise is that of `first`."""

    def __init__(self, first: Operator, second: Operator) -> None:
        assert first.sent_shape == second.received_shape
        frames, precoder = max(first.frames, second.frames), _common_precoder(first, second)
        super().__init__(second.sent_shape, first.received_shape, frames, precoder, first.noise)
        self.first, self.second = first, second

    def forward(self, x: Array, threads: int) -> Array:
        return self.first.forward(self.second.forward(x, threads), threads)

    def adjoint(self, y: Array, threads: int) -> Array:
        return self.second.adjoint(self.first.adjoint(y, threads), threads)

    def take(self, frames: Any) -> "Product":
        return Product(self.first.take(frames), self.second.take(frames))

    def cell_gains(self) -> Array:
        gains = self.first.cell_gains(), self.second.cell_gains()
        return np.einsum("...rtmn,...tsmn->...rsmn", *gains)

    def powers(self) -> Array:
        """As if the two were unrelated."""
        if self.precoder is None:
            return super().powers()
        return self.first.powers() * self.second.powers()

    def repeats(self) -> Array:
        each = [one.repeats() for one in (self.first, self.second) if one.frames == self.frames]
        return np.all(each, axis=0)

    def compiled(self, errors: Array, dtype: Any) -> Node | None:
        return _joined("product", self, errors, dtype)

    @cached_property
    def dense(self) -> Array | None:
        if (matrices := self.second.dense) is None or (first := self.first.matrix) is None:
            return None
        return np.stack([first @ one for one in matrices])

    @cached_property
    def matrix(self) -> Any:
        first, second = self.first.matrix, self.second.matrix
        return None if first is None or second is None else checked_matrix(first @ second)


class Stack(Operator):
    """`second` has further receive antennas (`ROWS`) or further streams (`COLUMNS`).

    Those of a stack by rows must have white noise.
    """

    def __init__(self, first: Operator, second: Operator, axis: int) -> None:
        sent, received = first.sent_shape, first.received_shape
        if axis == COLUMNS:
            assert second.received_shape == received
            sent = sent[0] + second.sent_shape[0], *sent[1:]
        else:
            assert (second.sent_shape, first.noise, second.noise) == (sent, None, None)
            received = received[0] + second.received_shape[0], *received[1:]
        frames, precoder = max(first.frames, second.frames), _common_precoder(first, second)
        super().__init__(sent, received, frames, precoder, first.noise)
        self.first, self.second, self.axis = first, second, axis

    def forward(self, x: Array, threads: int) -> Array:
        maps = self.first.forward, self.second.forward
        return self._apply(maps, x, self.first.sent_shape[0], self.axis == COLUMNS, threads)

    def adjoint(self, y: Array, threads: int) -> Array:
        maps = self.first.adjoint, self.second.adjoint
        return self._apply(maps, y, self.first.received_shape[0], self.axis == ROWS, threads)

    @staticmethod
    def _apply(maps: Any, frames: Array, split: int, adds: bool, threads: int) -> Array:
        if not adds:
            return np.concatenate([one(frames, threads) for one in maps], axis=1)
        head, tail = (np.ascontiguousarray(one) for one in np.split(frames, [split], axis=1))
        return maps[0](head, threads) + maps[1](tail, threads)

    def take(self, frames: Any) -> "Stack":
        return Stack(self.first.take(frames), self.second.take(frames), self.axis)

    def cell_gains(self) -> Array:
        gains = (one.cell_gains() for one in (self.first, self.second))
        full = [np.broadcast_to(one, (self.frames, *one.shape[1:])) for one in gains]
        return np.concatenate(full, self.axis)

    def powers(self) -> Array:
        first, second = self.first, self.second
        return (first.powers() * first.cells + second.powers() * second.cells) / self.cells

    def compiled(self, errors: Array, dtype: Any) -> Node | None:
        return _joined("columns" if self.axis == COLUMNS else "rows", self, errors, dtype)


def stack(parts: list[Operator], axis: int) -> Operator:
    """Channels of one kind become one with all their paths, and so keep their fast forms."""
    alike = [one for one in parts if isinstance(one, PathOperator) and one.tracks is None]
    kinds = {(type(one), one.kind, one.frames) for one in alike}
    if len(alike) == len(parts) and len(kinds) == 1:
        return alike[0].with_paths(stacked([one.paths for one in alike], axis))
    return reduce(lambda first, second: Stack(first, second, axis), parts)
