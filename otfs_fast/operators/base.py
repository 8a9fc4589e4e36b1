"""What the public channels share. Each is a checked, batched face of an `Operator`."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from .. import _checks as check
from .._checks import Array, Shape
from ..channel.impulse_response import Multipath
from ..grid import Grid
from ..runtime import resolve_threads
from .operator import Operator


class Channel(ABC):
    """A linear map from sent frames to received ones: one map, or one per frame."""

    grid: Grid
    paths: Multipath

    @property
    def batch_shape(self) -> Shape:
        """The axes that count its channels; `()` for one."""
        return self.paths.batch_shape

    @property
    def sent_shape(self) -> Shape:
        """The shape of one sent frame."""
        return self.grid.shape

    @property
    def received_shape(self) -> Shape:
        """The shape of one received frame."""
        return self.grid.shape

    @abstractmethod
    def _operator(self, batch: Shape, dtype: Any) -> Operator:
        """A map for each frame of the flattened batch, for signals of this type."""

    def _checked_map(
        self, name: str, value: ArrayLike, adjoint: bool, threads: int | None
    ) -> Array:
        shape = self.received_shape if adjoint else self.sent_shape
        frames, axes = check.signal(name, value, shape), len(shape)
        batch = check.common_shape(
            **{f"{name}'s batch": frames.shape[:-axes], "the paths' batch": self.batch_shape}
        )
        other = self.sent_shape if adjoint else self.received_shape
        workers = resolve_threads(threads)
        if not math.prod(batch):
            return np.zeros(batch + other, frames.dtype)
        operator = self._operator(batch if self.batch_shape else (), frames.dtype)
        flat = check.flatten(frames, batch, axes)
        if adjoint:
            out = operator.adjoint(flat.reshape(-1, *operator.received_shape), workers)
        else:
            out = operator.forward(flat.reshape(-1, *operator.sent_shape), workers)
        return out.reshape(batch + other)

    def apply(self, x: ArrayLike, *, threads: int | None = None) -> Array:
        """`H x` for frames `(..., M, N)`, without noise. Batch axes broadcast with the paths'."""
        return self._checked_map("x", x, False, threads)

    def adjoint(self, y: ArrayLike, *, threads: int | None = None) -> Array:
        """`H^H y` for received frames."""
        return self._checked_map("y", y, True, threads)

    def to_sparse(self) -> Any:
        """H as a `scipy.sparse.csr_array` on C-order flattened frames (index `k + N*l`).

        With one channel per frame it is block diagonal, for the flattened batch.
        """
        if not math.prod(self.batch_shape):
            return scipy.sparse.csr_array((0, 0), dtype=np.complex128)
        operator = self._operator(self.batch_shape, np.complex128)
        matrices = [operator.take([frame]).to_sparse() for frame in range(operator.frames)]
        if len(matrices) == 1:
            return matrices[0]
        return scipy.sparse.csr_array(scipy.sparse.block_diag(matrices))

    def as_operator(self) -> Any:
        """The same map as `to_sparse`, as a `LinearOperator` that stores no matrix."""
        from scipy.sparse.linalg import LinearOperator  # slow to import

        sent = self.batch_shape + self.sent_shape
        received = self.batch_shape + self.received_shape
        return LinearOperator(
            (math.prod(received), math.prod(sent)),
            matvec=partial(_on_vector, self.apply, sent),
            rmatvec=partial(_on_vector, self.adjoint, received),
            dtype=np.complex128,
        )


def _on_vector(method: Callable[[Array], Array], shape: Shape, vector: Array) -> Array:
    return method(np.reshape(vector, shape)).ravel()


def own_operator(H: Channel, batch: Shape, dtype: Any) -> Operator | None:
    """None for a subclass, which may map differently."""
    return H._operator(batch, dtype) if "_operator" in vars(type(H)) else None
