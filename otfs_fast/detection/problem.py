"""A checked detection problem, which the kernels read as it is."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from .._checks import Array, Shape, copy_with
from .._method import lazy
from ..constellation import Alphabet, Constellation, alphabet
from ..grid import FrameLayout
from ..modulation.framing import Framing, to_stream
from ..operators.composed import Product
from ..operators.matrix import MatrixOperator, checked_matrix
from ..operators.operator import Covariance, Operator

PER_FRAME = "y", "noise_var", "prior", "power", "scale", "earlier_estimates", "earlier_precisions"


@dataclass  # never changed, but a frozen one takes several times as long to make
class Problem:
    """`y = H x + noise` for a batch; see src/detection/problem.h.

    Attributes:
        y: The received frames, `(frames, antennas, rows, N)`.
        noise: The noise's covariance over `noise_var`; None if it is white.
        prior: LLRs `(frames, cells, bits)`, with zeros at known cells.
        batch: The batch's shape as the caller sees it, and `frame_shape` that of a sent frame.
        peak: The largest part of any value in `y`.
        power: The mean energy of a column of each frame's channel.
        scale: What each frame and its channel have been multiplied by, to suit single precision.
        first_frame: The place of its first frame in the caller's batch.
    """

    y: Array
    operator: Operator
    noise: Covariance | None
    noise_var: Array
    constellation: Constellation
    layout: FrameLayout | None
    prior: Array | None
    batch: Shape
    frame_shape: Shape
    peak: float
    threads: int
    power: Any = None
    scale: Any = None
    first_frame: int = 0
    earlier_estimates: Array | None = None
    earlier_precisions: Array | None = None

    @property
    def cells(self) -> int:
        return self.operator.cells

    @lazy  # of two threads that make it at once, the cache keeps only one's alive
    def alphabet(self) -> Alphabet:
        return alphabet(self.constellation)

    @property
    def is_data(self) -> Array | None:
        return None if self.layout is None else self.layout.is_data

    @property
    def is_overloaded(self) -> bool:
        """Whether there are more streams than receive antennas."""
        return self.operator.sent_shape[0] > self.operator.received_shape[0]

    @property
    def are_streams_apart(self) -> bool:
        """Whether most cells with data have it in only some streams, as for users on their own."""
        if self.layout is None or (streams := self.operator.sent_shape[0]) == 1:
            return False
        counts = self.layout.is_data.reshape(streams, -1).sum(axis=0)
        return bool(2 * np.count_nonzero(counts == streams) <= np.count_nonzero(counts))

    @lazy  # which also keeps it alive while a kernel reads it
    def known(self) -> Array | None:
        return None if self.layout is None else self.layout.known.astype(self.y.dtype)

    def outputs(self, groups: int) -> tuple[Array, Array]:
        """Room for estimates, and for `groups` precisions a frame."""
        frames, dtype = len(self.y), self.y.dtype
        return np.empty((frames, self.cells), dtype), np.empty((frames, groups), self.y.real.dtype)

    def in_streams(self, framing: Framing) -> "Problem":
        """With the received frames back at their places in each antenna's stream of samples."""
        assert self.operator.precoder is not None
        frames = self.y.reshape(-1, framing.rows, framing.N)
        streams = to_stream(framing, self.operator.precoder, frames, self.threads, sending=False)
        return copy_with(self, y=streams.reshape(*self.y.shape[:2], -1))

    def take(self, frames: Any, operator: Operator | None = None) -> "Problem":
        """Some of the frames, by a slice or a mask."""
        own = vars(self)
        taken = {name: own[name][frames] for name in PER_FRAME if own[name] is not None}
        first = self.first_frame + (frames.start or 0 if isinstance(frames, slice) else 0)
        operator = operator or self.operator.take(frames)
        return replace(self, operator=operator, first_frame=first, **taken)

    def runs(self, *also_alike: Array) -> Iterator["Problem"]:
        """Runs of frames with one channel, whose operator has just that one."""
        repeats = self.operator.repeats() if self.operator.frames > 1 else True
        repeats = repeats & np.ones(len(self.y) - 1, bool)
        for values in also_alike:
            repeats &= values[1:] == values[:-1]
        for first, end in pairwise([0, *(np.flatnonzero(~repeats) + 1).tolist(), len(self.y)]):
            yield self.take(slice(first, end), self.operator.take([first]))

    def with_white_noise(self) -> "Problem":
        """The same problem, for a detector that knows no other noise."""
        if self.noise is None:
            return self
        whitener = self.noise.whitener()
        y = whitener.forward(self.y, self.threads)
        return replace(self, y=y, operator=Product(whitener, self.operator), noise=None)

    def as_matrices(self) -> Iterator["Problem"]:
        """The same frames with white noise, in runs that each have one sparse matrix."""
        if self.operator.matrix is not None and self.noise is None:
            yield self
            return
        for run in self.with_white_noise().runs():
            matrix = MatrixOperator(checked_matrix(run.operator.to_sparse()))
            yield replace(run, operator=matrix)
