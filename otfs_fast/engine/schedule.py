"""Shares the frames of many points between workers, and adds up each point's in frame order."""

import math
import re
import time
from collections import deque
from collections.abc import Generator, Iterator
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import chain, islice
from queue import Empty, SimpleQueue

from .. import _checks as check
from .experiment import BYTES_PER_BATCH, Experiment
from .tally import Stop, Tally
from .task import Done
from .workers import Workers

CELLS_PER_BATCH = 2**18
MAX_BATCH, MAX_TASK_FRAMES = 4096, 2**18
LANES = 16  # some kernels give each SIMD lane a frame
WAKE_SECONDS = 0.25


class Pace:
    """How many frames of one curve make a task."""

    def __init__(self, experiment: Experiment, batch_size: int | None) -> None:
        fitting = batch_size or min(
            CELLS_PER_BATCH // experiment.cells, BYTES_PER_BATCH // experiment.frame_bytes
        )
        self.batch = min(max(fitting, 1), MAX_BATCH)
        # A user's block may take seconds a frame.
        self.least = self.size = min(self.batch, LANES) if experiment.takes_batches else 1
        self.is_timed = False

    def learn(self, frames: int, seconds: float, wanted_seconds: float) -> None:
        fitting = int(frames * wanted_seconds / max(seconds, 1e-6))
        fitting -= fitting % (self.batch if fitting > self.batch else self.least)
        self.size = min(max(fitting, self.least), 8 * self.size, MAX_TASK_FRAMES)
        self.is_timed = True


@dataclass(eq=False)
class Run:
    """One point on its way."""

    label: str
    experiment: Experiment
    stop: Stop
    pace: Pace
    tally: Tally
    seconds: float
    is_dropped: bool = False
    has_advanced: bool = False
    pending: deque[tuple[Future[Done], int]] = field(default_factory=deque)

    def __post_init__(self) -> None:
        self.submitted = self.tally.frames
        self._rule = self.tally.reason_to_stop(self.stop)

    @property
    def reason(self) -> str | None:
        """The rule that has ended it."""
        is_late = self.tally.frames and self.seconds >= (self.stop.seconds or math.inf)
        return self._rule or ("seconds" if is_late else None)

    @property
    def is_over(self) -> bool:
        return self.is_dropped or self.reason is not None

    def expected_frames(self) -> int:
        """Roughly where it will end, so that little is run beyond."""
        return max(map(self._expected_frames, self.tally.users or [self.tally]))

    def _expected_frames(self, tally: Tally) -> int:
        stop, goal = self.stop, self.stop.frames
        if stop.frame_errors is not None:
            goal = min(goal, stop.frame_errors * (tally.frames + 1) // (tally.frame_errors + 1))
        for precision, total, squares in (
            (stop.precision, tally.error_sum, tally.error_squares),
            (stop.fer_precision, tally.failure_sum, tally.failure_squares),
        ):
            if precision is not None and total**2 > 0:
                goal = int(min(goal, tally.frames * squares / total**2 * max(4 / precision**2, 40)))
            elif precision is not None:
                goal = min(goal, 40 * (tally.frames + 1))
        return goal

    def next_count(self, in_flight: int, points_left: int) -> int:
        """The frames of its next task, or 0 while it should wait for those under way."""
        left, pace = self.expected_frames() - self.submitted, self.pace
        # Finished tasks pile up behind a slow one.
        if self.is_over or (self.pending and left <= 0) or len(self.pending) >= 4 * in_flight:
            return 0
        # Tasks shrink towards the end of the whole run, so that the workers finish together.
        share = min(max(left * points_left // in_flight, pace.size // 8), left)
        return min(max(share, pace.least), pace.size, self.stop.frames - self.submitted)

    def absorb(self, workers: Workers) -> list[Warning]:
        """Add the finished tasks that come next in frame order, and give what they warned of."""
        warnings = []
        while self.pending and self.pending[0][0].done() and self._rule is None:
            future, count = self.pending.popleft()
            done = workers.result(future)
            self.pace.learn(count, done.seconds, workers.task_seconds)
            self.tally = self.tally.extended(done.outcome, self.stop)
            self._rule, self.has_advanced = self.tally.reason_to_stop(self.stop), True
            warnings += done.warnings
        return warnings


class Scheduler:
    """Earlier points come first; later ones take the workers that those cannot use."""

    def __init__(self, runs: list[Run], workers: Workers) -> None:
        self.waiting, self.workers = deque(runs), workers
        self.active: list[Run] = []
        self.flying: dict[Future[Done], Run] = {}
        self.landed: SimpleQueue[Future[Done]] = SimpleQueue()
        self.clock = time.monotonic()
        self.warned: set[object] = set()

    def steps(self) -> Generator[list[Run], None, None]:
        """Works a little for each step, and gives the runs that have just ended."""
        try:
            while self.active or self.waiting:
                self.workers.recount()
                self._submit()
                self._collect()
                ended = [run for run in self.active if run.is_over]
                for run in ended:
                    self.active.remove(run)
                    self._abandon(run)
                yield ended
        finally:
            self.workers.cancel(self.flying)

    def _newly_started(self) -> Iterator[Run]:
        while self.waiting and len(self.flying) < self.workers.in_flight:
            self.active.append(self.waiting.popleft())
            yield self.active[-1]

    def _submit(self) -> None:
        # Until a link has been timed its tasks are tiny, and a scheduler pays for each. So its
        # points get one apiece, and more only if a worker would otherwise idle.
        for run in chain(tuple(self.active), self._newly_started()):
            self._give(run, self.workers.in_flight, math.inf if run.pace.is_timed else 1)
        for run in self.active:
            if len(self.flying) >= self.workers.count:
                break
            self._give(run, self.workers.count, math.inf)

    def _give(self, run: Run, room: int, most: float) -> None:
        points_left = len(self.active) + len(self.waiting)
        while len(self.flying) < room and len(run.pending) < most:
            if not (count := run.next_count(self.workers.in_flight, points_left)):
                return
            future = self.workers.submit(run.experiment, run.submitted, count, run.pace.batch)
            run.pending.append((future, count))
            run.submitted += count
            self.flying[future] = run
            future.add_done_callback(self.landed.put)

    def _collect(self) -> None:
        futures = []
        with suppress(Empty):
            futures.append(self.landed.get(bool(self.flying), WAKE_SECONDS))
            while True:
                futures.append(self.landed.get_nowait())
        self._charge_time()
        for future in futures:
            if (run := self.flying.pop(future, None)) and not run.is_dropped:
                for warning in run.absorb(self.workers):
                    self._warn_once(run.label, warning)

    def _warn_once(self, label: str, warning: Warning) -> None:
        """Within one curve, messages that differ only in their numbers are the same warning."""
        forms = {str(warning), (label, re.sub(r"[-+]?\d[\d.e+-]*", "", str(warning)))}
        is_new = self.warned.isdisjoint(forms)
        self.warned |= forms
        if is_new:
            check.warn(warning)

    def _charge_time(self) -> None:
        """Split the time between the tasks at the queue's head, so points' times add up to it."""
        before, self.clock = self.clock, time.monotonic()
        running = list(islice(self.flying.values(), self.workers.count))
        for run in running:
            run.seconds += (self.clock - before) / len(running)

    def _abandon(self, run: Run) -> None:
        self.workers.cancel([future for future, _ in run.pending if self.flying.pop(future, None)])
        run.pending.clear()
