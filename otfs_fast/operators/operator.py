"""The one interface between a channel and the solvers."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._checks import Array, Shape
from ..channel.continuous import SlotModel
from ..modulation.precoder import Precoder
from .probing import probes, sparse_by_probing

if TYPE_CHECKING:
    from .ideal import IdealModel
    from .slots import Band


class Node(NamedTuple):
    """A map that the kernels apply themselves; see src/operators/operator.h.

    Attributes:
        model: What a leaf of this `kind` is made of.
        parts: The two nodes of a product or a stack.
        gains: A matrix for each time-frequency cell, `(frames, outputs, inputs, M, N)`.
    """

    kind: str
    sent_shape: Shape
    received_shape: Shape
    frames: int = 1
    model: Any = None
    parts: tuple["Node", ...] = ()
    gains: Array | None = None


class Operator(ABC):
    """A linear map `H` for each frame of a batch, or one for all of them.

    A subclass needs only `forward` and `adjoint`, and `take` if its frames differ. All else makes
    it faster: `cell_gains` spare the general step its probes, and a fast form has its own step.

    Attributes:
        sent_shape: Of one frame, `(streams, M, N)`.
        received_shape: Of one frame, `(antennas, rows, N)`.
        frames: The number of maps. One serves any number of frames.
        precoder: The unitary map from frames to slots, if it has `cell_gains`.
        noise: The noise's covariance over its variance; None if the noise is white.
    """

    precoder: Precoder | None = None

    def __init__(
        self,
        sent_shape: Shape,
        received_shape: Shape,
        frames: int = 1,
        precoder: Precoder | None = None,
        noise: "Covariance | None" = None,
    ) -> None:
        self.sent_shape, self.received_shape, self.frames = sent_shape, received_shape, frames
        self.noise = noise
        if precoder is not None:  # otherwise a subclass may make it when it is first needed
            self.precoder = precoder

    @abstractmethod
    def forward(self, x: Array, threads: int) -> Array:
        """`H x`, from `(frames, *sent_shape)` to `(frames, *received_shape)`, in x's precision."""

    @abstractmethod
    def adjoint(self, y: Array, threads: int) -> Array:
        """`H^H y`."""

    def take(self, frames: Any) -> "Operator":
        """The maps of some frames, chosen by a slice, a mask or indices."""
        return self

    def cell_gains(self) -> Array:
        """The gains at each subcarrier, in the middle of each slot: `(frames, n_rx, n_tx, M, N)`.

        Subcarriers are in the order of a slot's FFT.
        """
        raise NotImplementedError

    @property
    def cells(self) -> int:
        """The symbols of a frame, which are the columns of `H`."""
        return math.prod(self.sent_shape)

    def powers(self) -> Array:
        """The mean energy of a column of each map, roughly."""
        rows = probes(2, self.cells, np.complex128).reshape(2, 1, *self.sent_shape)
        images = (self.forward(row.repeat(self.frames, axis=0), 1) for row in rows)
        return np.mean([np.sum(abs(one) ** 2, axis=(1, 2, 3)) for one in images], 0) / self.cells

    def scaled(self, factors: Array) -> "Operator":
        """Each map times its real factor."""
        return Scaled(self, factors)

    def within(self, error: float) -> "Operator":
        """The same map, perhaps cheaper: a product may get this share of its energy wrong."""
        return self

    def parts(self) -> Iterator[tuple[slice, "Operator"]]:
        """The runs of frames that one solver can take together."""
        yield slice(None), self

    def repeats(self) -> Array:
        """For each map after the first, whether it is known to be the one before."""
        return np.zeros(self.frames - 1, bool)

    def to_sparse(self) -> Any:
        """The matrix of its only map."""
        if self.matrix is not None:
            return self.matrix
        return sparse_by_probing(lambda x: self.forward(x, 1), self.sent_shape)

    def compiled(self, errors: Array, dtype: Any) -> Node | None:
        """The map between the samples of slots, whose products may be as wrong as in `within`."""
        return None

    # The fast forms. Each has a step of its own in detection/linear_step.py.

    @property
    def slots(self) -> SlotModel | None:
        """Paths between the slots that `precoder` fills."""
        return None

    @property
    def band(self) -> "Band | None":
        """A few diagonals in the time domain."""
        return None

    @property
    def diagonal(self) -> "IdealModel | None":
        """One gain for each time-frequency cell, and nothing between cells."""
        return None

    @property
    def dense(self) -> Array | None:
        """Each map's matrix in full, `(frames, rows, columns)`, if that is at hand."""
        return None

    @property
    def matrix(self) -> Any:
        """A matrix that is at hand, for all frames."""
        return None


class Covariance(Operator):
    """`G`, for noise with the covariance `noise_var * G` in every frame."""

    is_diagonal = False

    def adjoint(self, y: Array, threads: int) -> Array:
        return self.forward(y, threads)

    @abstractmethod
    def whitener(self) -> Operator:
        """A `W` with `W G W^H = I`. What has no noise keeps a little."""

    def whitening_filter(self) -> Operator:
        """A `whitener` that has cell gains if this has them, and may be less exact for it."""
        return self.whitener()

    def extreme_gains(self) -> tuple[float, float]:
        """The least and the greatest of its cell gains, if it has those."""
        gains = abs(self.cell_gains())
        return gains.min(), gains.max()

    def inverse(self) -> "Covariance | None":
        """`G^-1`, if its products cost no more than those of `G`."""
        return None


class Scaled(Operator):
    """It scales in double precision, since single may not hold what is to be scaled."""

    def __init__(self, part: Operator, factors: Array) -> None:
        shapes = part.sent_shape, part.received_shape
        super().__init__(*shapes, part.frames, part.precoder, part.noise)
        self.part, self.factors = part, np.reshape(factors, (-1, 1, 1, 1))

    def forward(self, x: Array, threads: int) -> Array:
        return (self.part.forward(x.astype(complex), threads) * self.factors).astype(x.dtype)

    def adjoint(self, y: Array, threads: int) -> Array:
        return (self.part.adjoint(y.astype(complex), threads) * self.factors).astype(y.dtype)

    def take(self, frames: Any) -> Operator:
        return self if self.frames == 1 else Scaled(self.part.take(frames), self.factors[frames])

    def cell_gains(self) -> Array:
        return self.part.cell_gains() * self.factors[..., None]

    @property
    def dense(self) -> Array | None:
        return None if self.part.dense is None else self.part.dense * self.factors[..., 0]

    @cached_property
    def matrix(self) -> Any:
        matrix = self.part.matrix
        return None if matrix is None else matrix.astype(complex) * self.factors.item()
