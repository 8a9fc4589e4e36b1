"""What the operators that are made of paths share."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import scipy

from .. import _checks as check
from .._checks import Array, Shape
from .._kernels import signals
from ..channel.paths import PathArrays, Paths
from ..channel.propagation import in_samples
from ..grid import Grid
from ..modulation.precoder import Precoder
from .operator import Covariance, Operator

# The gains of one frame whose pairs of antennas share no delays and Dopplers.
MAX_PADDED = 2**25


def energies(values: Array, count: int) -> Array:
    """Of `count` equal runs of complex values."""
    sums = np.empty(count)
    signals.energies(check.contiguous(values, values.dtype), sums)
    return sums


class PathOperator(Operator):
    """Gains are `(frames, n_rx, n_tx, P)`, and delays and Dopplers `(frames, P)`.

    Attributes:
        tracks: `(frames, P)`, if the paths are rays on slots that stand for delays that drift.
    """

    tracks: Array | None = None

    def __init__(
        self,
        paths: PathArrays,
        grid_shape: Shape,
        received_shape: Shape,
        precoder: Precoder | None,
        noise: Covariance | None = None,
    ) -> None:
        frames, n_rx, n_tx, _ = paths.gains.shape
        super().__init__((n_tx, *grid_shape), (n_rx, *received_shape), frames, precoder, noise)
        self.paths = paths

    @abstractmethod
    def with_paths(self, paths: PathArrays) -> "PathOperator":
        """The same kind of channel."""

    @property
    @abstractmethod
    def kind(self) -> tuple[Any, ...]:
        """Equal for operators that differ only in their paths."""

    def on_tracks(self, tracks: Array | None) -> Self:
        """For an operator that has just been made."""
        self.tracks = tracks
        return self

    def take(self, frames: Any) -> "PathOperator":
        if self.frames == 1:
            return self
        tracks = None if self.tracks is None else self.tracks[frames]
        return self.with_paths(self.paths.frames(frames)).on_tracks(tracks)

    def paths_for(self, frames: Array) -> PathArrays:
        """A row for each of these frames."""
        count = len(frames)
        return self.paths if self.frames == count else self.paths.frames(np.zeros(count, np.intp))

    def tracks_for(self, frames: Array) -> Array | None:
        is_shared = self.tracks is not None and self.frames != len(frames)
        return self.tracks.repeat(len(frames), 0) if is_shared else self.tracks  # type: ignore[union-attr]

    def powers(self) -> Array:
        return energies(self.paths.gains, self.frames) / self.sent_shape[0]

    def scaled(self, factors: Array) -> "PathOperator":
        gains = self.paths.gains * np.reshape(factors, (-1, 1, 1, 1))
        return self.with_paths(self.paths._replace(gains=gains)).on_tracks(self.tracks)

    def repeats(self) -> Array:
        each = [(one[1:] == one[:-1]).all(axis=tuple(range(1, one.ndim))) for one in self.paths]
        return np.all(each, axis=0)

    def by_pairs(self, matrix_of: Callable[[PathArrays], Any]) -> Any:
        """The matrix of its only map, antenna first, from that of each pair's paths."""
        blocks = [
            [matrix_of(self.paths._replace(gains=gains[None].copy())) for gains in row]
            for row in self.paths.gains[0]
        ]
        return scipy.sparse.csr_array(scipy.sparse.bmat(blocks))


def each_pair(paths: PathArrays) -> PathArrays:
    """A row for each frame and pair of antennas."""
    pairs, count = math.prod(paths.gains.shape[1:3]), paths.gains.shape[3]
    delays, dopplers = (values.repeat(pairs, axis=0) for values in paths[1:])
    return PathArrays(paths.gains.reshape(-1, count), delays, dopplers)


def with_shared_shifts(pairs: PathArrays, antennas: Shape) -> PathArrays:
    """From a row for each frame and pair, to one list of delays and Dopplers a frame."""
    count = antennas[0] * antennas[1]
    if count == 1:
        return pairs.between_single_antennas()
    gains, delays, dopplers = (array.reshape(-1, count, array.shape[1]) for array in pairs)
    if (delays == delays[:, :1]).all() and (dopplers == dopplers[:, :1]).all():
        delays, dopplers = delays[:, 0].copy(), dopplers[:, 0].copy()
    else:  # each pair's own paths then have no gain for the others
        size = count * count * gains.shape[2]
        check.integer("pairs * pairs * paths, if each pair has its own,", size, 1, MAX_PADDED)
        gains = np.einsum("fip,ij->fijp", gains, np.eye(count))
    flat = [array.reshape(len(array), math.prod(array.shape[1:])) for array in (delays, dopplers)]
    return PathArrays(gains.reshape(len(gains), *antennas, flat[0].shape[1]), *flat)


def paths_between(paths: Paths, grid: Grid, batch: Shape, has_antennas: bool = True) -> PathArrays:
    """Paths `(..., n_rx, n_tx, P)`, or those of single antennas, flattened and in samples."""
    if not has_antennas:
        return in_samples(paths, grid.sample_rate, batch).between_single_antennas()
    antennas, shifts = paths.batch_shape[-2:], (paths.delays, paths.dopplers)
    are_several = math.prod(antennas) > 1 and paths.gains.size
    if are_several and all((one == one[..., :1, :1, :]).all() for one in shifts):
        first = in_samples(paths[..., 0, 0], grid.sample_rate, batch)
        return first._replace(gains=check.flatten(paths.gains, batch, 3))
    return with_shared_shifts(in_samples(paths, grid.sample_rate, batch + antennas), antennas)


def stacked(parts: Sequence[PathArrays], axis: int) -> PathArrays:
    """Further receive antennas (axis 1) or transmit antennas (axis 2), each with its own paths."""
    ends = np.cumsum([one.gains.shape[3] for one in parts])
    padded = [
        np.pad(one.gains, [(0, 0)] * 3 + [(end - one.gains.shape[3], ends[-1] - end)])
        for one, end in zip(parts, ends, strict=True)
    ]
    delays, dopplers = (np.hstack([one[field] for one in parts]) for field in (1, 2))
    return PathArrays(np.concatenate(padded, axis), delays, dopplers)
