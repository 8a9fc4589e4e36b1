"""A matrix across the antennas for each time-frequency cell: a window, or a beamformer."""

from typing import Any

import numpy as np
import scipy

from .. import _checks as check
from .._checks import Array
from ..modulation.framing import Framing, from_stream, to_stream
from ..modulation.precoder import Precoder
from ..modulation.prefix import NO_PREFIX, ZP
from .operator import Node, Operator


def to_slots(precoder: Precoder, M: int, frames: Array, threads: int) -> Array:
    """From `(frames, antennas, rows, N)` to each slot's samples, `(frames, antennas, N, rows)`."""
    *batch, rows, N = frames.shape
    grids = check.contiguous(frames, frames.dtype).reshape(-1, rows, N)
    streams = to_stream(Framing(M, N, ZP, rows - M), precoder, grids, threads, sending=False)
    return streams.reshape(*batch, N, rows)


def from_slots(precoder: Precoder, slots: Array, threads: int) -> Array:
    """The inverse of `to_slots`, for slots without tails."""
    *batch, N, M = slots.shape
    bare = Framing(M, N, NO_PREFIX, 0)
    frames = from_stream(bare, precoder, slots.reshape(-1, N * M), threads, sending=False)
    return frames.reshape(*batch, M, N)


class CellWeights(Operator):
    """`weights` are `(frames, outputs, inputs, M, N)`, with subcarriers in the order of an FFT."""

    precoder: Precoder

    def __init__(self, precoder: Precoder, weights: Array) -> None:
        frames, outputs, inputs, M, N = weights.shape
        super().__init__((inputs, M, N), (outputs, M, N), frames, precoder)
        self.weights = weights

    def forward(self, x: Array, threads: int) -> Array:
        return self._weighted(self.weights, x, threads)

    def adjoint(self, y: Array, threads: int) -> Array:
        return self._weighted(self.weights.conj().swapaxes(1, 2), y, threads)

    def _weighted(self, weights: Array, frames: Array, threads: int) -> Array:
        M = self.sent_shape[1]
        spectra = scipy.fft.fft(to_slots(self.precoder, M, frames, threads), workers=threads)
        spectra = np.einsum("...oimn,...inm->...onm", weights.astype(frames.dtype), spectra)
        slots = check.contiguous(scipy.fft.ifft(spectra, workers=threads), frames.dtype)
        return from_slots(self.precoder, slots, threads)

    def take(self, frames: Any) -> "CellWeights":
        return self if self.frames == 1 else CellWeights(self.precoder, self.weights[frames])

    def cell_gains(self) -> Array:
        return self.weights

    def powers(self) -> Array:
        return np.sum(abs(self.weights) ** 2, axis=(1, 2, 3, 4), dtype=float) / self.cells

    def compiled(self, errors: Array, dtype: Any) -> Node:
        gains = check.contiguous(self.weights, dtype)
        return Node("cells", self.sent_shape, self.received_shape, self.frames, gains=gains)
