"""BER against SNR."""

import time
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from contextlib import closing, nullcontext, suppress
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from ..channel.noise import ebn0_to_snr_db
from .chain import Trial, checked_trial
from .description import describe, first_difference, rebuild
from .link import Link
from .result import Point, Result, make_point, tally_of
from .statistics import TRUSTED_ERRORS, Stop, Tally
from .workers import Workers, open_workers

DEFAULT_RULES = {"frames": 20_000, "frame_errors": 1000}
MAX_POINTS = 10_000
UPDATE_SECONDS = 1.0


def _offset_db(link: Link) -> float:
    """Es/N0 less Eb/N0."""
    return float(ebn0_to_snr_db(0, link.constellation.bits_per_symbol, overhead=link.overhead))


def _snrs(link: Link, snr_db: ArrayLike | None, ebn0_db: ArrayLike | None) -> list[float]:
    name, given = ("snr_db", snr_db) if ebn0_db is None else ("ebn0_db", ebn0_db)
    if given is None or (snr_db is not None and ebn0_db is not None):
        raise ValueError(f"give snr_db or ebn0_db, got {'neither' if given is None else 'both'}")
    values = np.atleast_1d(check.reals(name, given))
    if values.ndim != 1 or values.size > MAX_POINTS:
        raise ValueError(f"{name} must be a list of at most {MAX_POINTS}, got shape {values.shape}")
    if ebn0_db is not None:
        if link.pilot_snr_db is not None:
            raise ValueError("ebn0_db needs the pilot at the data's power, got a pilot_snr_db")
        values = values + _offset_db(link)
    return list(dict.fromkeys(values.tolist()))


def carried_over(earlier: Result, fresh: Result) -> list[Point]:
    """The earlier points under today's labels, once it is certain that they are the same study."""
    for name in ("seed", "importance"):
        if found := first_difference(getattr(earlier, name), getattr(fresh, name), name):
            raise ValueError(f"the earlier result is from another scenario: {found}")
    points, free = [], dict(fresh.scenarios)
    for label, stored in earlier.scenarios.items():
        with suppress(TypeError, ValueError):  # a user's blocks are compared as stored
            stored = describe(rebuild(stored))  # fills in settings added since it was stored
        candidates = sorted(free, key=lambda other: other != label)
        differences = [first_difference(stored, free[other]) for other in candidates]
        if None not in differences:
            found = differences[0] if differences else f"it has one more curve, {label!r}"
            raise ValueError(f"the earlier result is from another scenario: {found}")
        match = candidates[differences.index(None)]
        del free[match]
        points += [replace(point, label=match) for point in earlier.curve(label).points]
    return points


class _Sweep:
    """The points so far, and whom to tell about them."""

    def __init__(
        self, empty: Result, resume: Result | None, on_update: Callable[[Result], None] | None
    ) -> None:
        self.empty, self.on_update = empty, on_update
        earlier = (
            [] if resume is None else carried_over(check.instance("resume", resume, Result), empty)
        )
        self.points = {(point.label, point.snr_db): point for point in earlier}
        self.is_told, self.last_update, self.update_cost = False, 0.0, 0.0

    def result(self) -> Result:
        order = {label: i for i, label in enumerate(self.empty.labels)}
        points = sorted(self.points.values(), key=lambda point: order[point.label])
        return replace(self.empty, points=tuple(points))

    def update(self) -> None:
        start = time.monotonic()
        if self.on_update is not None and not self.is_told:
            self.on_update(self.result())
        self.is_told, self.last_update = True, time.monotonic()
        self.update_cost = self.last_update - start

    def is_due(self, seconds: float) -> bool:
        """Saving a large result after each of many short points must not take over the run."""
        return time.monotonic() - self.last_update > max(seconds, 10 * self.update_cost)

    def run_curve(
        self, label: str, trials: list[Trial], stop: Stop, workers: Workers, progress: bool
    ) -> None:
        from tqdm import tqdm  # slow to import

        last_snr_db = np.inf
        for trial in trials:
            if trial.snr_db > last_snr_db:
                continue
            title = f"{label} {trial.snr_db:g} dB".strip()
            with (
                tqdm(desc=title, total=stop.frames, unit="frame", leave=False)
                if progress
                else nullcontext() as bar
            ):
                point = self.run_point(label, trial, stop, workers, bar)
            if point.stopped_by == "ber_floor":
                last_snr_db = trial.snr_db
            if trial.importance and point.effective_errors < TRUSTED_ERRORS:
                check.warn(
                    f"at {title} the effective sample size is {point.effective_errors:.1f}, "
                    f"below the {TRUSTED_ERRORS} that importance sampling needs; run more frames"
                )

    def run_point(self, label: str, trial: Trial, stop: Stop, workers: Workers, bar: Any) -> Point:
        link, snr_db, start = trial.link, trial.snr_db, time.monotonic()
        earlier = self.points.get((label, snr_db))
        tally = Tally() if earlier is None else tally_of(earlier)
        spent, limit = earlier.seconds if earlier else 0.0, stop.seconds or np.inf

        def record() -> None:
            seconds = spent + time.monotonic() - start
            reason = tally.reason_to_stop(stop) or ("seconds" if seconds >= limit else None)
            rates = snr_db, snr_db - _offset_db(link), tally, link.bits_per_frame, trial.importance
            point = make_point(label, *rates, reason, seconds)
            if reason and point.ber < (stop.ber_floor or 0):
                point = replace(point, stopped_by="ber_floor")
            self.points[label, snr_db], self.is_told = point, False

        try:
            with closing(workers.tallies(trial, tally, stop)) as tallies:
                while tally.frames == 0 or spent + time.monotonic() - start < limit:
                    if (longer := next(tallies, None)) is None:
                        break
                    tally = longer
                    if bar is not None:
                        bar.set_postfix_str(f"{tally.frame_errors} frame errors", refresh=False)
                        bar.update(tally.frames - bar.n)
                    if self.is_due(UPDATE_SECONDS):
                        record()
                        self.update()
        finally:  # after Ctrl-C or a failed worker too
            if tally.frames:
                record()
        if self.is_due(0):
            self.update()
        return self.points[label, snr_db]


def simulate(
    link: Link | Mapping[str, Link],
    snr_db: ArrayLike | None = None,
    *,
    ebn0_db: ArrayLike | None = None,
    frames: int | None = None,
    stop: Stop | None = None,
    seed: int | None = 0,
    importance: bool = False,
    threads: int | None = None,
    executor: Executor | None = None,
    workers: int | None = None,
    batch_size: int | None = None,
    progress: bool = False,
    resume: Result | None = None,
    on_update: Callable[[Result], None] | None = None,
) -> Result:
    """Count a link's errors at each SNR.

    A frame depends only on the seed and its own index, so the counts are the same for any threads,
    executor or batch size, and all SNRs and curves see the same draws.

    Args:
        link: One link, or several by label.
        snr_db: Es/N0 per data symbol.
        ebn0_db: Eb/N0 instead, which counts `Link.overhead`.
        frames: Run exactly this many a point.
        stop: Rules instead. With neither, a point ends at 1000 frame errors or 20,000 frames.
        seed: None picks a fresh one, which the result records.
        importance: Draw deep fades more often, and weight the errors.
        threads: Defaults to all that the process may use.
        executor: Any `concurrent.futures` executor, or a Dask `Client`, to run the frames on.
            Each task uses one thread.
        workers: How many tasks the executor runs at once, if it is not this machine's pool.
        batch_size: Frames that go through the link at once; by default what suits the cache.
        progress: Show a bar on standard error.
        resume: An earlier result of the same links and seed, to extend.
        on_update: Called with the result so far at the start, about once a second, and at the end,
            even an interrupted one.

    Examples:
        >>> result = of.simulate(of.preset("paper-detection"), snr_db=[9, 13], frames=200, seed=1)
        >>> result.points[0].bits, bool(result.ber[0] > result.ber[1])
        (819200, True)
    """
    links = dict(link) if isinstance(link, Mapping) else {"": link}
    if frames is not None and stop is not None:
        raise ValueError("give frames or stop, got both")
    rules = (
        check.instance("stop", stop or Stop(**DEFAULT_RULES), Stop)
        if frames is None
        else Stop(frames=frames)
    )
    if seed is None:
        seed = resume.seed if resume else int(np.random.default_rng().integers(2**53))
    trials = {
        check.instance("a link's label", label, str): [
            checked_trial(one, snr, seed, importance)
            for snr in _snrs(check.instance("link", one, Link), snr_db, ebn0_db)
        ]
        for label, one in links.items()
    }
    scenarios = {label: describe(one) for label, one in links.items()}
    empty = Result((), scenarios, check.integer("seed", seed, 0, 2**128), bool(importance))
    sweep = _Sweep(empty, resume, on_update)
    with open_workers(threads, executor, workers, batch_size) as pool:
        sweep.update()
        try:
            for label, curve in trials.items():
                sweep.run_curve(label, curve, rules, pool, progress)
        finally:
            sweep.update()
    return sweep.result()
