"""Any operator as a tree of nodes for the general step. What has no kernel is called back."""

import math
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from .. import _checks as check
from .._checks import Array, Shape
from ..modulation.precoder import Precoder
from .operator import Node, Operator


@dataclass
class Callback:
    """The kernels cannot raise, so it keeps what goes wrong."""

    operator: Operator
    dtype: Any
    error: BaseException | None = None

    def byte_counts(self, is_adjoint: bool) -> list[int]:
        shapes = self.operator.sent_shape, self.operator.received_shape
        return [math.prod(one) * self.dtype.itemsize for one in shapes[:: -1 if is_adjoint else 1]]

    def write_product(
        self, frame: int, is_adjoint: bool, given: memoryview, out: memoryview
    ) -> None:
        one = self.operator.take([frame])
        shape = one.received_shape if is_adjoint else one.sent_shape
        frames = np.frombuffer(given, self.dtype).reshape(1, *shape).copy()
        product = (one.adjoint if is_adjoint else one.forward)(frames, 1)
        np.frombuffer(out, self.dtype)[:] = product.ravel()


def has_compiled_precoder(operator: Operator) -> bool:
    return operator.precoder is not None and operator.precoder.call is None


def _leaf(operator: Operator, dtype: Any) -> Node:
    shapes = operator.sent_shape, operator.received_shape
    if (matrix := operator.matrix) is None:
        return Node("callback", *shapes, operator.frames, Callback(operator, np.dtype(dtype)))
    columns = matrix.indptr.astype(check.INT64), matrix.indices.astype(np.int32)
    return Node("sparse", *shapes, 1, (*columns, check.contiguous(matrix.data, dtype)))


def _enclosed(node: Node, precoder: Precoder | None, before: str, after: str) -> Node:
    def end(kind: str, shape: Shape) -> Node:
        return Node(kind, shape, shape, 1, precoder)

    def product(first: Node, second: Node) -> Node:
        return Node("product", second.sent_shape, first.received_shape, parts=(first, second))

    return reduce(product, [end(after, node.received_shape), node, end(before, node.sent_shape)])


def between_slots(operator: Operator, errors: Array, dtype: Any) -> Node:
    """With its cell gains. It must have a compiled precoder."""
    if node := operator.compiled(errors, dtype):
        return node
    node = _enclosed(_leaf(operator, dtype), operator.precoder, "to frames", "to slots")
    gains = check.contiguous(operator.cell_gains(), dtype)
    return node._replace(frames=len(gains), gains=gains)


def between_frames(operator: Operator, errors: Array, dtype: Any) -> Node:
    node = operator.compiled(errors, dtype) if has_compiled_precoder(operator) else None
    if node is None:
        return _leaf(operator, dtype)
    return _enclosed(node, operator.precoder, "to slots", "to frames")


def callbacks_of(node: Node | None) -> list[Callback]:
    if node is None:
        return []
    own = [node.model] if node.kind == "callback" else []
    return own + [one for part in node.parts for one in callbacks_of(part)]
