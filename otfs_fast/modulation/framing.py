"""Where a frame's time samples sit in the stream, for each kind of prefix."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from .. import _checks as check
from .._checks import Array
from .._kernels import channel as kernels

PREFIXES = ("cp", "zp", "rcp", "rzp", "none")


@dataclass(frozen=True)
class Framing:
    """Sample `l` of slot `n` is number `n * M + l` when sent, and `n * rows + l` when received."""

    M: int
    N: int
    prefix: str
    length: int

    @property
    def start(self) -> int:
        return self.length if self.prefix in ("cp", "rcp") else 0

    @property
    def period(self) -> int:
        return self.M + self.length if self.prefix in ("cp", "zp") else self.M

    @property
    def rows(self) -> int:
        return self.period if self.prefix == "zp" else self.M

    @property
    def n_samples(self) -> int:
        return self.period * self.N + (self.length if self.prefix in ("rcp", "rzp") else 0)

    def slot_times(self, rows: int) -> Array:
        """The stream position of the first `rows` samples of each slot, slot by slot."""
        return (self.start + self.period * np.arange(self.N)[:, None] + np.arange(rows)).ravel()

    def sources(self) -> Array:
        """The sample sent at each stream position, or -1 for a zero."""
        time = np.arange(self.n_samples)
        if self.prefix == "rcp":
            return (time - self.start) % (self.M * self.N)
        slot, offset = np.divmod(time, self.period)
        is_zero = (slot >= self.N) | (offset >= self.start + self.M)
        return np.where(is_zero, -1, slot * self.M + (offset - self.start) % self.M)

    def sinks(self) -> Array:
        """The received sample that each stream position goes to, or -1 if it is dropped."""
        if self.prefix == "rzp":
            return np.arange(self.n_samples) % (self.M * self.N)
        sinks = np.full(self.n_samples, -1)
        sinks[self.slot_times(self.rows)] = np.arange(self.rows * self.N)
        return sinks


@lru_cache(maxsize=16)
def _repeats(framing: Framing, sending: bool) -> tuple[Array, Array, Array]:
    """Stream positions outside the slots: zeros, repeats, and the originals of the repeats."""
    inside = framing.slot_times(framing.M if sending else framing.rows)
    outside = np.setdiff1d(np.arange(framing.n_samples), inside, assume_unique=True)
    numbers = (framing.sources() if sending else framing.sinks())[outside]
    return outside[numbers < 0], outside[numbers >= 0], inside[numbers[numbers >= 0]]


def to_stream(framing: Framing, grids: Array, threads: int, *, sending: bool) -> Array:
    """Modulate `(frames, M, N)`, or if not `sending` apply the adjoint of demodulation."""
    streams = np.empty((len(grids), framing.n_samples), grids.dtype)
    kernels.zak(grids, streams, framing.start, framing.period, True, threads)
    zeros, repeats, originals = _repeats(framing, sending)
    streams[:, zeros] = 0
    streams[:, repeats] = streams[:, originals]
    return streams


def from_stream(framing: Framing, streams: Array, threads: int, *, sending: bool) -> Array:
    """The adjoint of `to_stream`: demodulation, if not `sending`."""
    _, repeats, originals = _repeats(framing, sending)
    if repeats.size:
        streams = streams.copy()
        np.add.at(streams.T, originals, streams.T[repeats])
    rows = framing.M if sending else framing.rows
    grids = np.empty((len(streams), rows, framing.N), streams.dtype)
    kernels.zak(grids, streams, framing.start, framing.period, False, threads)
    return grids


def checked_framing(M: int, N: int, prefix: str, length: int) -> Framing:
    prefix = check.choice("prefix", prefix, PREFIXES)
    longest = {"none": 0, "rzp": M * N, "rcp": check.MAX_CELLS}.get(prefix, check.MAX_CELLS // N)
    return Framing(M, N, prefix, check.integer(f"prefix_length for {prefix!r}", length, 0, longest))
