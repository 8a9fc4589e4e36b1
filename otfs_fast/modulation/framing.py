"""Where a frame's time samples sit in the stream, for each kind of prefix."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from .. import _checks as check
from .._checks import Array
from .._kernels import modulation as kernels
from .precoder import Precoder
from .prefix import PREFIXES, Prefix, prefix_named


@dataclass(frozen=True)
class Framing:
    """Sample `l` of slot `n` is number `n * M + l` when sent, and `n * rows + l` when received."""

    M: int
    N: int
    prefix: Prefix
    length: int
    chirp: float = 0.0  # the prefix continues a frame that is periodic but for exp(j2pi chirp n^2)
    # The paper's pulses: the channel stands still in each slot and shifts it cyclically, with no
    # prefix, and subcarriers are counted from 0.
    is_ideal: bool = False

    @cached_property
    def start(self) -> int:
        return self.length if self.prefix.is_cyclic else 0

    @cached_property
    def period(self) -> int:
        return self.M + self.length if self.prefix.is_per_slot else self.M

    @cached_property
    def rows(self) -> int:
        return self.period if self.prefix.pads_slots else self.M

    @cached_property
    def n_samples(self) -> int:
        return self.period * self.N + (self.length if self.prefix.is_per_frame else 0)

    def slot_times(self, rows: int) -> Array:
        """The stream position of the first `rows` samples of each slot, slot by slot."""
        return (self.start + self.period * np.arange(self.N)[:, None] + np.arange(rows)).ravel()

    def sources(self) -> Array:
        """The sample sent at each stream position, or -1 for a zero."""
        time = np.arange(self.n_samples)
        if self.prefix.wraps_frame:
            return (time - self.start) % (self.M * self.N)
        slot, offset = np.divmod(time, self.period)
        is_zero = (slot >= self.N) | (offset >= self.start + self.M)
        return np.where(is_zero, -1, slot * self.M + (offset - self.start) % self.M)

    def prefix_weights(self) -> Array | None:
        """The factor on each sample before `start`, or None if the prefix is a plain copy."""
        if not self.chirp:
            return None
        n = np.arange(-self.start, 0)
        turns = self.chirp * (n**2 - (n % (self.M * self.N)) ** 2)
        is_plain = (abs(turns - np.rint(turns)) <= 1e-15 * abs(turns)).all()
        return None if is_plain else np.exp(2j * np.pi * (turns % 1))

    def sinks(self) -> Array:
        """The received sample that each stream position goes to, or -1 if it is dropped."""
        if self.prefix.pads_frame:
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


def _prefix_copies(framing: Framing, streams: Array, sending: bool) -> Array:
    """What the samples outside the slots repeat."""
    copies = streams.take(_repeats(framing, sending)[2], axis=1)
    weights = framing.prefix_weights()
    return copies * weights.astype(streams.dtype) if sending and weights is not None else copies


def stray_samples(framing: Framing, streams: Array) -> Array | None:
    """What streams hold outside their slots beyond what the framing puts there, if anything."""
    flat, (zeros, repeats, _) = streams.reshape(-1, framing.n_samples), _repeats(framing, True)
    outside = np.hstack([flat[:, zeros], flat[:, repeats] - _prefix_copies(framing, flat, True)])
    if not outside.any():
        return None
    stray = np.zeros_like(flat)
    stray[:, np.append(zeros, repeats)] = outside
    return stray.reshape(streams.shape)


def to_stream(
    framing: Framing, precoder: Precoder, grids: Array, threads: int, *, sending: bool
) -> Array:
    """Modulate `(frames, M, N)`, or if not `sending` apply the adjoint of demodulation."""
    streams = np.empty((len(grids), framing.n_samples), grids.dtype)
    if precoder.call is not None:  # the tails of zero-padded slots stay samples
        samples = precoder.call(grids[:, : framing.M], False)
        grids = check.contiguous(np.hstack([samples, grids[:, framing.M :]]), grids.dtype)
    kernels.precode(precoder, framing, grids, streams, True, threads)
    zeros, repeats, _ = _repeats(framing, sending)
    if zeros.size:
        streams[:, zeros] = 0
    if repeats.size:
        streams[:, repeats] = _prefix_copies(framing, streams, sending)
    return streams


def from_stream(
    framing: Framing, precoder: Precoder, streams: Array, threads: int, *, sending: bool
) -> Array:
    """The adjoint of `to_stream`: demodulation, if not `sending`."""
    _, repeats, originals = _repeats(framing, sending)
    if repeats.size:
        streams, weights = streams.copy(), framing.prefix_weights()
        if sending and weights is not None:
            streams[:, repeats] *= weights.conj()
        np.add.at(streams.T, originals, streams.T[repeats])
    rows = framing.M if sending else framing.rows
    grids = np.empty((len(streams), rows, framing.N), streams.dtype)
    kernels.precode(precoder, framing, grids, streams, False, threads)
    if precoder.call is not None:
        grids[:, : framing.M] = precoder.call(grids[:, : framing.M], True)
    return grids


@lru_cache(maxsize=64)
def framing_named(M: int, N: int, name: str, length: int) -> Framing:
    """One object for each, so that its properties are worked out once."""
    return Framing(M, N, PREFIXES[name], length)


def checked_framing(M: int, N: int, name: str, length: int) -> Framing:
    prefix = prefix_named(name)
    longest = check.MAX_CELLS // N if prefix.is_per_slot else check.MAX_CELLS
    longest = 0 if prefix.is_absent else M * N if prefix.pads_frame else longest
    length = check.integer(f"prefix_length for {prefix.name!r}", length, 0, longest)
    return Framing(M, N, prefix, length)
