"""Where tasks run: on this thread, on a pool of threads, or on the user's executor."""

import os
import threading
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

from .. import _checks as check
from .._kernels import runner
from ..runtime import resolve_threads
from .dask_cluster import Cluster
from .experiment import Experiment
from .task import Done, installed_version, remote_task, this_process, timed_task

# Tasks grow until they take this long: enough to hide the cost of handing them out.
LOCAL_TASK_SECONDS, REMOTE_TASK_SECONDS = 0.2, 1.0
# Dask's scheduler spends about 7 ms on each task, so this keeps it a third busy at any size.
TASK_SECONDS_PER_WORKER = 0.02


class Workers:
    """Runs tasks, `count` at a time."""

    count = 1

    @property
    def in_flight(self) -> int:
        """A second task for each worker hides the wait for the next."""
        return 2 * max(self.count, 1)

    @property
    def task_seconds(self) -> float:
        return LOCAL_TASK_SECONDS

    def recount(self) -> None:
        """Notice workers that have come or gone."""

    def submit(self, experiment: Experiment, first: int, count: int, batch: int) -> Future[Done]:
        raise NotImplementedError

    def result(self, future: Future[Done]) -> Done:
        return future.result()

    def cancel(self, futures: Iterable[Future[Done]]) -> None:
        for future in futures:
            future.cancel()


class _Inline(Workers):
    in_flight = 1

    def submit(self, experiment: Experiment, first: int, count: int, batch: int) -> Future[Done]:
        future: Future[Done] = Future()
        future.set_result(timed_task(experiment, first, count, batch))
        return future


class _Threads(Workers):
    def __init__(self, executor: Executor, count: int) -> None:
        self.executor, self.count = executor, count

    def submit(self, experiment: Experiment, first: int, count: int, batch: int) -> Future[Done]:
        return self.executor.submit(timed_task, experiment, first, count, batch)


class _Remote(_Threads):
    @property
    def task_seconds(self) -> float:
        return max(REMOTE_TASK_SECONDS, TASK_SECONDS_PER_WORKER * self.count)

    def submit(self, experiment: Experiment, first: int, count: int, batch: int) -> Future[Done]:
        caller = installed_version(), this_process()
        return self.executor.submit(remote_task, *caller, experiment, first, count, batch)


class _Dask(_Remote):
    def __init__(self, client: Any, count: int | None) -> None:
        self.cluster, self.given = Cluster(client), count
        super().__init__(self.cluster, 0)
        self.recount()

    def recount(self) -> None:
        threads = self.cluster.threads()
        self.count = self.given or threads

    def submit(self, experiment: Experiment, first: int, count: int, batch: int) -> Future[Done]:
        with self.cluster.explaining_failures():
            return super().submit(experiment, first, count, batch)

    def result(self, future: Future[Done]) -> Done:
        with self.cluster.explaining_failures():
            return future.result()

    def cancel(self, futures: Iterable[Future[Done]]) -> None:
        if self.cluster.is_reachable:  # else the client's event loop may have ended
            super().cancel(futures)


@contextmanager
def open_workers(
    threads: int | None, executor: Executor | None, workers: int | None
) -> Iterator[Workers]:
    count = resolve_threads(threads)
    given = None if workers is None else check.integer("workers", workers, 1)
    if hasattr(executor, "get_executor"):
        yield _Dask(executor, given)
    elif executor is not None:
        if not hasattr(executor, "submit"):
            raise TypeError(
                f"executor must be a concurrent.futures one, got {check.shown(executor)}"
            )
        size = given or getattr(executor, "_max_workers", None) or os.cpu_count() or 1
        yield _Remote(executor, size)
    elif workers is not None:
        raise ValueError("workers is the size of an executor, got none; use threads instead")
    elif count == 1:
        yield _Inline()
    else:
        # Kernels release the GIL, so whole batches run side by side.
        cancelled = threading.Event()
        pool = ThreadPoolExecutor(count, "otfs-fast", runner.watch, (cancelled,))
        try:
            yield _Threads(pool, count)
        finally:
            cancelled.set()
            pool.shutdown(cancel_futures=True)
