"""Counter-based randomness: what a frame draws depends only on a key and the frame's index."""

from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np

from ._checks import INT64, Array, shown
from ._kernels import signals


@dataclass(frozen=True, slots=True)
class Streams:
    """The random streams of consecutive frames: the `rng` of a block that takes batches.

    It is no tuple, or NumPy would take it for a seed, and draws would depend on the batch size.
    With an `order`, a permutation, the frames of each lap of its length come in that order, and
    `first_frame` is a place in that sequence.
    """

    key: tuple[int, ...]
    first_frame: int = 0
    order: Array | None = field(default=None, repr=False, compare=False)

    def branch(self, purpose: int) -> "Streams":
        """Independent streams for the same frames."""
        return Streams(derive_key(self.key, purpose), self.first_frame, self.order)

    def skip(self, frames: int) -> "Streams":
        return Streams(self.key, self.first_frame + frames, self.order)

    def indices(self, frames: int) -> Array:
        """Of the first so many frames."""
        return frame_at(self.first_frame + np.arange(frames, dtype=np.int64), self.order)

    def generator(self, frame: int) -> np.random.Generator:
        return np.random.default_rng([*self.key, int(self.skip(frame).indices(1)[0])])

    def _words(self, frames: int, at_least: int) -> Array:
        words = np.empty((frames, -(-at_least // 64) * 64), np.uint32)
        signals.random_words(self, words)
        return words

    def uniform(self, frames: int, count: int) -> Array:
        """Values in (0, 1), shape (frames, count)."""
        return (self._words(frames, count)[:, :count] + 0.5) * 2.0**-32

    def bits(self, frames: int, count: int) -> Array:
        """Zeros and ones, shape (frames, count)."""
        words = self._words(frames, -(-count // 32)).astype("<u4", copy=False)
        return np.unpackbits(words.view(np.uint8), axis=1, count=count)

    def normal(self, frames: int, count: int) -> Array:
        """Circular complex Gaussian values of variance 1, shape (frames, count)."""
        values = np.zeros((frames, count), np.complex128)
        signals.add_noise(self.branch(NOISE), values, np.ones(frames), values, 1)
        return values


def frame_at(places: Array, order: Array | None) -> Array:
    return places if order is None else places - places % len(order) + order[places % len(order)]


@lru_cache(maxsize=4)
def shuffled(frames: int, seed: int) -> Array:
    """An `order` for `Streams`."""
    draws = Streams(derive_key(seed, ORDER)).uniform(1, frames)[0]
    return np.argsort(draws, kind="stable").astype(INT64)


Rng: TypeAlias = int | np.random.Generator | np.random.SeedSequence | Streams | None


@lru_cache(maxsize=256)
def derive_key(entropy: int | tuple[int, ...], purpose: int) -> tuple[int, ...]:
    return tuple(np.random.SeedSequence(entropy, spawn_key=(purpose,)).generate_state(4).tolist())


def as_streams(rng: Rng, purpose: int) -> Streams:
    """`purpose` keeps blocks independent even when a user gives them all one seed."""
    if isinstance(rng, Streams):
        return rng
    return (_seeded if type(rng) is int else _drawn)(rng, purpose)


def _drawn(rng: Any, purpose: int) -> Streams:
    try:
        words = np.random.default_rng(rng).integers(2**32, size=4)
    except (TypeError, ValueError):
        raise ValueError(
            f"rng must be a non-negative seed, a Generator or None, got {shown(rng)}"
        ) from None
    # As `derive_key`, which takes far longer over a tuple than over an array.
    entropy = np.array([*words.tolist(), purpose], np.uint32)
    return Streams(tuple(np.random.SeedSequence(entropy).generate_state(4).tolist()))


_seeded = lru_cache(maxsize=64)(_drawn)

SYMBOLS, FADING, NOISE, PILOT_NOISE, DETECTOR, IMPORTANCE, IMPAIRMENTS = range(7)
SNR, NMSE, ORDER = 50, 51, 52
SOUNDING = 60
INTERLEAVER, SCRAMBLER = 100, 101
USER, RETRANSMISSION = 500, 1000  # and the numbers after each
