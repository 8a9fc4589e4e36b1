"""Runs any experiments on the engine, and gathers their points into a result."""

import math
import time
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import replace
from itertools import islice
from typing import Any

from .. import _checks as check
from ..engine.experiment import Experiment
from ..engine.schedule import Pace, Run, Scheduler
from ..engine.tally import TRUSTED_ERRORS, Stop, Tally
from ..engine.workers import open_workers
from ..results.result import REVISION, Point, Result, make_point, tally_of, with_user_points
from ..results.resume import carried_over, caveats
from ..simulation.experiment import LinkExperiment
from ..simulation.users import UsersExperiment

FLOORS = "ber_floor", "fer_floor"
UPDATE_SECONDS = 1.0


def _point_of(run: Run, importance: bool, unreached: list[tuple[float, float]]) -> Point:
    one, stop = run.experiment, run.stop
    missed = math.fsum(errors for errors, frames in unreached if run.tally.frames < frames)
    tally = run.tally._replace(unreached=missed)
    rates = one.snr_db, one.ebn0_db, tally, one.bits_per_frame, importance
    point = make_point(run.label, *rates, run.reason, run.seconds, one.peak_throughput)
    if isinstance(one, UsersExperiment):
        point = with_user_points(point, one.user_bits)
    highest = map(max, zip(*((each.ber, each.fer) for each in point.users or [point]), strict=True))
    for name, rate, floor in zip(FLOORS, highest, (stop.ber_floor, stop.fer_floor), strict=True):
        if run.reason and rate < (floor or 0):
            users = tuple(replace(each, stopped_by=name) for each in point.users)
            return replace(point, stopped_by=name, users=users)
    return point


def _title(run: Run) -> str:
    return f"{run.label} {run.experiment.snr_db:g} dB".strip()


def _warn_of(run: Run, point: Point, importance: bool) -> None:
    """Where a finished point's frames are no fair sample."""
    missed = tally_of(point).unreached * point.frames / point.bits
    if point.frames < run.tally.unshuffled:
        check.warn(
            f"at {_title(run)} the earlier result took its set of channels row by row, and "
            f"{point.frames} frames end part of the way through; its rates are those of the whole "
            f"set from {run.tally.unshuffled} frames on, or in a new result"
        )
    elif missed > min(point.ber, point.ber_high - point.ber) / 2:
        check.warn(
            f"at {_title(run)} importance sampling hardly reaches the errors that matter: this "
            f"frame lacks full diversity, and rare data add about {missed:.2g} to the BER. The "
            "interval's upper end includes that, and the estimate may not; a larger frame or a "
            "code removes such errors"
        )
    elif importance and point.effective_errors < TRUSTED_ERRORS:
        check.warn(
            f"at {_title(run)} the effective sample size is {point.effective_errors:.1f}, "
            f"below the {TRUSTED_ERRORS} that importance sampling needs: a few heavy "
            "weights make up the estimate, so its interval is widened; run more frames"
        )


class _Bar:
    """Follows the earliest unfinished point."""

    def __init__(self) -> None:
        self.run: Run | None = None
        self.bar: Any = None

    def show(self, run: Run) -> None:
        from tqdm import tqdm  # slow to import

        if run is not self.run:
            self.close()
            self.run = run
            self.bar = tqdm(desc=_title(run), total=run.stop.frames, unit="frame", leave=False)
        self.bar.set_postfix_str(f"{run.tally.frame_errors} frame errors", refresh=False)
        self.bar.update(run.tally.frames - self.bar.n)

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()


class _Curves:
    """The points so far, and whom to tell about them."""

    def __init__(
        self, empty: Result, resume: Result | None, on_update: Callable[[Result], None] | None
    ) -> None:
        self.empty, self.on_update = empty, on_update
        earlier = [] if resume is None else carried_over(resume, empty)
        # A place is held for each point, so that the order is not that of finishing.
        self.points: dict[tuple[str, float], Point | None] = {
            (point.label, point.snr_db): point for point in earlier
        }
        self.revisions = empty.revisions if resume is None else resume.revisions
        self.pending: dict[str, deque[Run]] = {}
        self.unreached: dict[Run, list[tuple[float, float]]] = {}
        self.told: Result | None = None
        self.last_update, self.update_cost = 0.0, 0.0

    def plan(
        self, label: str, experiments: Sequence[Experiment], stop: Stop, batch_size: int | None
    ) -> deque[Run]:
        runs = self.pending[label] = deque[Run]()
        asked = [(label, one.snr_db) for one in experiments]
        if {key for key in self.points if key[0] == label} <= {*asked}:
            # An interrupted run may have reached a later point before an earlier one.
            self.points |= {key: self.points.pop(key, None) for key in asked}
        for experiment in experiments:
            earlier = self.points.setdefault((label, experiment.snr_db), None)
            tally, seconds = (tally_of(earlier), earlier.seconds) if earlier else (Tally(), 0.0)
            pace = runs[0].pace if runs else Pace(experiment, batch_size)
            unreached = []
            if isinstance(experiment, LinkExperiment):
                experiment = experiment._replace(unshuffled=tally.unshuffled)
                unreached = experiment.unreached()
            runs.append(Run(label, experiment, stop, pace, tally, seconds))
            self.unreached[runs[-1]] = unreached
        return runs

    def _record(self, run: Run) -> Point:
        if run.has_advanced:
            self.revisions = tuple(sorted({*self.revisions, REVISION}))
        point = self.points[run.label, run.experiment.snr_db] = _point_of(
            run, self.empty.importance, self.unreached[run]
        )
        return point

    def _conclude(self, ended: Run) -> None:
        """Take a curve's finished points in order: one below the floor drops the higher SNRs."""
        runs = self.pending[ended.label]
        while runs and runs[0].is_over:
            point = None if runs[0].is_dropped else self._record(runs[0])
            run = runs.popleft()  # only now, or Ctrl-C could lose it
            if point is None:
                continue
            if point.stopped_by in FLOORS:
                for later in runs:
                    later.is_dropped |= later.experiment.snr_db > point.snr_db
            _warn_of(run, point, self.empty.importance)

    def result(self) -> Result:
        for runs in self.pending.values():
            # Under a floor, a point that was started early may yet turn out to be unwanted.
            for run in islice(runs, 1 if runs and runs[0].stop.has_floor else None):
                if run.has_advanced and not run.is_dropped:
                    self._record(run)
        order = {label: i for i, label in enumerate(self.empty.labels)}
        points = sorted(filter(None, self.points.values()), key=lambda point: order[point.label])
        return replace(self.empty, points=tuple(points), revisions=self.revisions)

    def update(self) -> None:
        start = time.monotonic()
        if self.on_update is not None and (result := self.result()) != self.told:
            self.told = result
            self.on_update(result)
        self.last_update = time.monotonic()
        self.update_cost = self.last_update - start

    def is_due(self, seconds: float) -> bool:
        """Saving a large result after each of many short points must not take over the run."""
        return time.monotonic() - self.last_update > max(seconds, 10 * self.update_cost)

    def run(self, schedule: Scheduler, progress: bool) -> None:
        self.update()
        try:
            with closing(schedule.steps()) as steps, closing(_Bar()) as bar:
                for ended in steps:
                    for run in ended:
                        self._conclude(run)
                    if progress and schedule.active:
                        bar.show(schedule.active[0])
                    if self.is_due(0 if ended else UPDATE_SECONDS):
                        self.update()
        finally:  # after Ctrl-C or a failed worker too
            self.update()


def run_curves(
    empty: Result,
    experiments: Mapping[str, Sequence[Experiment]],
    stop: Stop,
    *,
    threads: int | None = None,
    executor: Executor | None = None,
    workers: int | None = None,
    batch_size: int | None = None,
    progress: bool = False,
    resume: Result | None = None,
    on_update: Callable[[Result], None] | None = None,
    notices: Sequence[str] = (),
) -> Result:
    """Fill `empty`, which describes each curve, with a point for each of its experiments.

    The keywords are those of `simulate`. `notices` join what is said about resuming, once.
    """
    curves = _Curves(empty, resume, on_update)
    batch = None if batch_size is None else check.integer("batch_size", batch_size, 1)
    runs = [
        run for label, some in experiments.items() for run in curves.plan(label, some, stop, batch)
    ]
    if resume is not None:
        notices = [*notices, *caveats(resume, empty)]
    if notices:
        check.warn(". Also, ".join(notices))
    with open_workers(threads, executor, workers) as pool:
        curves.run(Scheduler(runs, pool), progress)
    return curves.result()
