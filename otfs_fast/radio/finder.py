"""Follows a recording as it arrives, and cuts out each frame soon after its end."""

from collections.abc import Iterable

import numpy as np

from .._checks import INT64, Array
from .pulses import MARGIN, padded
from .search import LONG_AGO, Sighting
from .synchronizer import Frames, Synchronizer

# The most link samples by which a frame is cut later than its strongest path says.
LATEST = 2
# In bursts: how long a whole frame waits for the next one, since two together cost far less than
# two apart, and the most that it may then be late if the next piece is as long as the last.
PATIENCE, MOST_LATE = 1.125, 1.7


def _window(stream: Array, start: int, length: int) -> Array:
    """With zeros beyond the ends."""
    part, before = stream[:, max(start, 0) : start + length], max(-start, 0)
    return padded(part, before, length - before - part.shape[1])


class FrameFinder:
    """Takes pieces `(antennas, n)` in single precision, and gives None while there is no frame.

    The search's blocks are counted from the recording's start, and nothing is worked on before all
    that it reads has come, so the frames do not depend on the pieces. A preamble that has not been
    searched for cannot end a frame for another burst's length, so the search waits that long.
    """

    def __init__(self, synchronizer: Synchronizer, threads: int) -> None:
        self._synchronizer, self._threads = synchronizer, threads
        burst, search = synchronizer.burst, synchronizer.search
        factor = burst.oversampling
        read = max(burst.length, burst.frame_start + burst.frame + MARGIN + LATEST) - burst.guard
        # A better sighting of the same preamble may come this much later.
        self._rivals = 2 * search.block + search.slack
        self._behind, self._burst = factor * burst.guard, factor * burst.length
        self._wait = max(factor * read, self._rivals + search.ahead)
        # The strongest path may be the last, and its tail may miss the recording.
        self._least = factor * (burst.length - 2 * burst.guard - burst.delay - 1)
        self._held: list[Array] = []
        self._seen: list[Sighting] = []
        self._origin = self._count = self._blocks = 0
        self._last_clear = LONG_AGO

    def push(self, piece: Array) -> Frames | None:
        self._count += piece.shape[1]
        patience = min(PATIENCE * self._burst, MOST_LATE * self._burst - piece.shape[1])
        if self._count < self._earliest() + max(self._wait, self._burst + patience):
            if piece.size:
                self._held.append(piece.copy())  # a radio fills its buffer again
            return None
        stream = self._joined(piece)
        searched = self._count - self._synchronizer.search.ahead
        frames = self._frames(stream, self._sightings(stream, searched, self._count - self._wait))
        used = max(self._earliest() - self._behind - self._origin, 0)
        self._held, self._origin = [stream[:, used:].copy()], self._origin + used
        return frames

    def finish(self, piece: Array) -> Frames | None:
        """As `push`, for the recording's last piece."""
        stream = self._joined(piece)
        return self._frames(stream, self._last_sightings(stream))

    def nearest_in_each(
        self, recordings: Iterable[Array], place: float
    ) -> tuple[list[int], Frames]:
        """Which of these whole recordings hold a frame, and the one nearest `place` in each.

        The frames are those that `finish` gives, but they are cut out together.
        """
        length, indices, nearest, windows = self._behind + self._wait, [], [], []
        for index, recording in enumerate(recordings):
            if seen := FrameFinder(self._synchronizer, 1)._last_sightings(recording):
                indices.append(index)
                nearest.append(min(seen, key=lambda one: abs(one.place - self._behind - place)))
                windows.append(_window(recording, nearest[-1].place - self._behind, length))
        if not indices:
            return indices, self._synchronizer.nothing(1)
        starts = np.array([one.place - self._behind for one in nearest], INT64)
        origins, stream = starts - length * np.arange(len(starts)), np.hstack(windows)
        return indices, self._synchronizer.frames(stream, origins, nearest, self._threads)

    def _joined(self, piece: Array) -> Array:
        whole = np.concatenate([*self._held, piece], axis=1) if self._held else piece
        return np.ascontiguousarray(whole)

    def _earliest(self) -> int:
        """The first place that a frame yet to be given can have."""
        search = self._synchronizer.search
        unseen = self._blocks * search.block - search.slack
        return min(self._seen[0].place, unseen) if self._seen else unseen

    def _last_sightings(self, stream: Array) -> list[Sighting]:
        last = self._origin + stream.shape[1] - self._least
        return self._sightings(stream, last + self._rivals, last)

    def _sightings(self, stream: Array, last_block: int, last_place: int) -> list[Sighting]:
        """Search the blocks that begin by one sample, and take the preambles up to another."""
        search = self._synchronizer.search
        if blocks := range(self._blocks, last_block // search.block + 1):
            self._last_clear = search.extend(
                self._seen, stream, self._origin, blocks, self._last_clear
            )
            self._blocks = blocks.stop
        ready = [seen for seen in self._seen if seen.place <= last_place]
        del self._seen[: len(ready)]
        return ready

    def _frames(self, stream: Array, ready: list[Sighting]) -> Frames | None:
        if not ready:
            return None
        return self._synchronizer.frames(stream, self._origin, ready, self._threads)
