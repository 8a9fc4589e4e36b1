"""From bits to samples."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._checks import Array
from ..adapters.antennas import public
from ..adapters.blocks import Blocks
from ..channel.beamformer import BeamformedPaths, for_frames
from ..channel.paths import Paths
from ..coding.base import as_bits, blocks_of
from ..constellation import bits_to_labels
from ..operators.cells import CellWeights


@dataclass(frozen=True, eq=False)
class Transmission:
    """The output of `Link.transmit`. Antennas have an axis after the batch's.

    Attributes:
        coded_bits: Those of the data cells, `(..., coded_bits_per_frame)`: encoded, interleaved
            and scrambled if there is a code.
        x: The frames `(..., M, N)`, with their pilots.
        samples: `(..., n)`: a pilot's preamble if there is one, then the frame with its prefixes.
            None for ideal pulses. With a beamformer they are each antenna's, and `x` each stream's.
    """

    coded_bits: Array
    x: Array
    samples: Array | None


class Transmitter(NamedTuple):
    """The stages take a row a frame."""

    blocks: Blocks
    dtype: Any

    def encode(self, bits: Array, threads: int) -> Array:
        code = self.blocks.frame_code
        # A copy, since a user's encoder may work in place.
        return bits if code is None else code.encode(bits.copy(), threads=threads)

    def map(self, coded_bits: Array) -> Array:
        labels = bits_to_labels(coded_bits, self.blocks.constellation.bits_per_symbol)
        return self.blocks.points_of(labels, self.dtype)

    def on_antennas(self, x: Array, paths: Paths | None, threads: int) -> Array:
        """Each antenna's frames. For ideal pulses, the weights are left to the channel."""
        carrier = self.blocks.carrier
        if not isinstance(paths, BeamformedPaths) or carrier.is_ideal:
            return x
        assert carrier.precoder is not None
        return CellWeights(carrier.precoder, paths.weights).forward(x, threads)

    def modulate(self, x: Array, preamble: Array | None, threads: int) -> Array:
        samples = self.blocks.carrier.batched.modulate(x, threads=threads)
        return samples if preamble is None else np.concatenate([preamble, samples], axis=-1)

    def outside(self, frames: int, gain: Any = 1.0) -> Array:
        """The samples of a pilot outside the frame, `(frames, 1, n)`."""
        samples = (self.blocks.pilot.outside * gain).astype(self.dtype)
        return np.broadcast_to(samples, (frames, 1, samples.shape[-1])).copy()

    def transmit(
        self, bits: ArrayLike, threads: int, paths: BeamformedPaths | None = None
    ) -> Transmission:
        blocks = self.blocks
        given = as_bits("bits", blocks_of("bits", bits, blocks.bits_per_frame, "biuf"))
        batch = given.shape[:-1]
        frames = math.prod(batch)
        # A user's block need not take an empty batch, whose shapes one frame gives.
        rows = given.reshape(frames, -1).copy() if frames else np.zeros((1, given.shape[-1]), "u1")
        coded_bits = self.encode(rows, threads)
        x, samples = blocks.place(self.map(coded_bits)), None
        if not blocks.carrier.is_ideal:
            preamble = self.outside(len(x)) if blocks.preamble_length else None
            sent = self.on_antennas(x, paths and for_frames(paths, batch), threads)
            samples = self.modulate(sent, preamble, threads)
            samples = public(blocks.arrays, samples) if paths is None else samples
        x = public(blocks.arrays, x)

        def in_batch(values: Array) -> Array:
            return values[:frames].reshape(batch + values.shape[1:])

        return Transmission(
            in_batch(coded_bits), in_batch(x), None if samples is None else in_batch(samples)
        )
