"""What the engine runs: anything whose frames depend only on their index."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from .._checks import Array

MAX_SEED = 2**128 - 1
MAX_FRAMES = 2**53
BYTES_PER_BATCH = 2**26


class RatioTerms(NamedTuple):
    """A measure's two values for each frame. Its estimate is the ratio of their sums.

    For a plain mean the denominators are 1. A frame with zeros in both is left out.
    """

    numerators: Array
    denominators: Array


class Outcome(NamedTuple):
    """By frame: the errors that stopping rules count, importance weights, and measures.

    `indices` are the frames' own, if the experiment takes them in another order. `users` has the
    errors of each of several, `(users, frames)`, which the rules then count instead.
    """

    errors: Array
    weights: Array | None
    measures: Mapping[str, RatioTerms]
    indices: Array | None = None
    users: Array | None = None


class Experiment(Protocol):
    """One point of a curve. It goes to other processes, so it must pickle."""

    @property
    def snr_db(self) -> float: ...

    @property
    def ebn0_db(self) -> float: ...

    @property
    def bits_per_frame(self) -> int:
        """The most errors that a frame can have."""

    @property
    def peak_throughput(self) -> float | None: ...

    @property
    def cells(self) -> int:
        """A frame's size, from which batches are fitted to the cache."""

    @property
    def frame_bytes(self) -> int:
        """Roughly the memory that each frame of a batch takes."""

    @property
    def takes_batches(self) -> bool:
        """False if even a small batch may take long."""

    def run(self, first: int, count: int) -> Outcome:
        """Frames `first` to `first + count`, on the calling thread."""


def joined(outcomes: Sequence[Outcome]) -> Outcome:
    first = outcomes[0]
    weights = [one.weights for one in outcomes if one.weights is not None]
    indices = [one.indices for one in outcomes if one.indices is not None]
    users = [one.users for one in outcomes if one.users is not None]
    return Outcome(
        np.concatenate([one.errors for one in outcomes]).astype(np.int32),
        np.concatenate(weights) if weights else None,
        {
            name: RatioTerms(*np.hstack([np.array(one.measures[name], float) for one in outcomes]))
            for name in first.measures
        },
        np.concatenate(indices) if indices else None,
        np.hstack(users) if users else None,
    )
