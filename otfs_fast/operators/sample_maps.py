"""A waveform's maps, and the two halves of a path, for fitting a channel on its samples.

A path delays the samples and then turns them. Delays and Dopplers are in the grid's samples.
"""

import math
from dataclasses import dataclass

import numpy as np

from .._checks import Array
from ..channel.paths import PathArrays
from ..channel.propagation import propagate_streams
from ..modulation.carrier import Carrier
from ..modulation.precoded import Precoded
from ..modulation.shaped import Shaped
from .adjoints import demodulate_adjoint
from .whitening import whitened


def phasors(rates: Array, first: float, step: float, count: int) -> Array:
    """`exp(j2pi rate t)` at evenly spaced `t`, `(rates, count)`, from two short tables."""
    places = np.arange(math.isqrt(count) + 1)
    times = first + step * places.size * places, step * places
    coarse, fine = (np.exp(2j * np.pi * np.outer(rates, one)) for one in times)
    products = (coarse[:, :, None] * fine[:, None]).reshape(len(rates), -1)
    return np.ascontiguousarray(products[:, :count])


@dataclass(frozen=True, eq=False)
class SampleMaps:
    """Frames are `(frames, antennas, rows, N)`, and samples `(frames, antennas, n_samples)`."""

    carrier: Carrier

    def __hash__(self) -> int:
        return hash(self.carrier.grid)

    def __eq__(self, other: object) -> bool:
        """So that what is measured of a waveform can be cached. A user's may have no equality."""
        if not isinstance(other, SampleMaps):
            return NotImplemented
        mine, theirs = self.carrier.wave, other.carrier.wave
        return mine is theirs or (isinstance(mine, Precoded | Shaped) and mine == theirs)

    def delayed(self, x: Array, delays: Array, threads: int) -> Array:
        """The samples of `x` after each delay, `(frames, antennas, delays, n_samples)`."""
        carrier, frames = self.carrier, x.reshape(-1, *x.shape[2:])
        sent = np.array(carrier.batched.modulate(frames.copy(), threads=threads), x.dtype)[:, None]
        out, ones = (
            np.empty((len(sent), delays.size, sent.shape[2]), x.dtype),
            np.ones((len(sent), 1)),
        )
        for i, delay in enumerate(delays * carrier.oversampling):
            path = PathArrays(ones + 0j, ones * delay, ones * 0).between_single_antennas()
            out[:, i : i + 1] = propagate_streams(
                sent, path, carrier.framing, threads, keeps_prefixes=True
            )
        return out.reshape(*x.shape[:2], *out.shape[1:])

    def rotations(self, dopplers: Array) -> Array:
        """The factor of each Doppler shift on each received sample."""
        carrier = self.carrier
        first = -carrier.time_origin * carrier.grid.sample_rate
        return phasors(dopplers, first, 1 / carrier.oversampling, carrier.n_samples)

    def whitened(self, y: Array, threads: int, *, adjoint: bool = False) -> Array:
        """Without the colour that shaped pulses give the noise."""
        shaping = self.carrier.shaping
        return y if shaping is None else whitened(shaping, y, threads, adjoint=adjoint)

    def demodulate(self, samples: Array, threads: int) -> Array:
        """To whitened frames. The waveform may overwrite `samples`."""
        y = np.array(self.carrier.batched.demodulate(samples, threads=threads), samples.dtype)
        return self.whitened(y, threads)

    def demodulate_adjoint(self, y: Array, threads: int) -> Array:
        return demodulate_adjoint(self.carrier, self.whitened(y, threads, adjoint=True), threads)
