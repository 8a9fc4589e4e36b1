"""Shares one point's frames between workers, and takes their counts back in frame order."""

import os
import threading
import time
from collections import deque
from collections.abc import Generator, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from .. import _checks as check
from .._checks import Array
from .._kernels import runner
from ..runtime import resolve_threads
from .chain import Trial, batch_limit, run_frames
from .statistics import Stop, Tally

CELLS_PER_BATCH = 2**18
# Tasks grow until they take this long: enough to hide the cost of handing them out.
LOCAL_TASK_SECONDS, REMOTE_TASK_SECONDS = 0.05, 1.0
# A scheduler spends milliseconds on each task, so more workers need longer ones.
TASK_SECONDS_PER_WORKER = 0.02
MAX_TASK_FRAMES = 2**18


@cache
def _keep_freed_memory() -> None:
    """Freeing one large block raises glibc's threshold for handing memory back to the system.

    Otherwise every batch's arrays are faulted in afresh, which costs as much as filling them.
    """
    np.empty(30 * 2**20, np.uint8)


def timed_task(
    trial: Trial, first: int, count: int, batch: int
) -> tuple[Array, Array | None, float]:
    _keep_freed_memory()
    start = time.perf_counter()
    return *run_frames(trial, first, count, batch), time.perf_counter() - start


class _Inline(Executor):
    def submit(self, fn: Any, /, *args: Any, **kwargs: Any) -> Future[Any]:
        future: Future[Any] = Future()
        future.set_result(fn(*args, **kwargs))
        return future


@dataclass(frozen=True)
class Workers:
    executor: Executor
    in_flight: int
    task_seconds: float
    batch_size: int | None

    def _batch(self, trial: Trial) -> int:
        fitting = max(1, CELLS_PER_BATCH // trial.link.grid.size)
        return min(self.batch_size or fitting, batch_limit(trial.link))

    def tallies(self, trial: Trial, tally: Tally, stop: Stop) -> Generator[Tally, None, None]:
        """Ever longer tallies, until a rule on the counts fires."""
        batch = self._batch(trial)
        least = min(batch, 16)  # some kernels give each SIMD lane a frame
        size, window, submitted = least, 4, tally.frames  # both grow as timings come in
        pending: deque[Future[Any]] = deque()
        try:
            while tally.reason_to_stop(stop) is None:
                goal = _expected_frames(tally, stop)
                window = min(2 * window, self.in_flight)
                while len(pending) < window and (submitted < goal or not pending):
                    # Tasks shrink towards the end, so that the workers finish together.
                    share = max((goal - submitted) // self.in_flight, size // 8, least)
                    count = min(size, share, stop.frames - submitted)
                    pending.append(self.executor.submit(timed_task, trial, submitted, count, batch))
                    submitted += count
                errors, weights, seconds = pending.popleft().result()
                fitting = int(errors.size * self.task_seconds / max(seconds, 1e-6))
                fitting -= fitting % (batch if fitting > batch else least)
                size = min(max(fitting, least), 8 * size, MAX_TASK_FRAMES)
                tally = tally.extended(errors, weights, stop)
                yield tally
        finally:
            for future in pending:
                future.cancel()


def _expected_frames(tally: Tally, stop: Stop) -> int:
    """Roughly where the point will end, so that little is run beyond it."""
    goal = stop.frames
    if stop.frame_errors is not None:
        goal = min(goal, stop.frame_errors * (tally.frames + 1) // (tally.frame_errors + 1))
    if stop.precision is not None and tally.error_sum**2 > 0:
        relative_variance = tally.error_squares / tally.error_sum**2
        goal = int(min(goal, tally.frames * relative_variance * max(4 / stop.precision**2, 40)))
    return goal


@contextmanager
def open_workers(
    threads: int | None, executor: Executor | None, workers: int | None, batch_size: int | None
) -> Iterator[Workers]:
    batch = None if batch_size is None else check.integer("batch_size", batch_size, 1)
    count = resolve_threads(threads)
    if executor is not None:
        if hasattr(executor, "get_executor"):  # a Dask client
            client: Any = executor
            workers = workers or sum(client.nthreads().values()) or 1
            executor = client.get_executor(pure=False)
        if not hasattr(executor, "submit"):
            raise TypeError(
                f"executor must be a concurrent.futures one, got {check.shown(executor)}"
            )
        if workers is None:
            workers = getattr(executor, "_max_workers", None) or os.cpu_count() or 1
        count = check.integer("workers", workers, 1)
        seconds = max(REMOTE_TASK_SECONDS, TASK_SECONDS_PER_WORKER * count)
        yield Workers(executor, 2 * count, seconds, batch)
    elif workers is not None:
        raise ValueError("workers is the size of an executor, got none; use threads instead")
    elif count == 1:
        yield Workers(_Inline(), 1, LOCAL_TASK_SECONDS, batch)
    else:
        # Kernels release the GIL, so whole batches run side by side.
        cancelled = threading.Event()
        pool = ThreadPoolExecutor(count, "otfs-fast", runner.watch, (cancelled,))
        try:
            yield Workers(pool, 2 * count, LOCAL_TASK_SECONDS, batch)
        finally:
            cancelled.set()
            pool.shutdown(cancel_futures=True)
