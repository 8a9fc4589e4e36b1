"""Points and curves side by side."""

import random
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest

import otfs_fast as of
from otfs_fast import _checks
from otfs_fast.engine import task

LINKS = {
    name: of.Link(of.Grid(8, 4), of.Fading([0]), name, of.LMMSE())
    for name in ("bpsk", "qpsk", "16qam", "64qam")
}


class Sleepers(ThreadPoolExecutor):
    """Each task calls `pause` before it starts."""

    def __init__(self, count, pause):
        super().__init__(count)
        self.pause = pause

    def submit(self, function, *arguments):
        return super().submit(lambda: (self.pause(), function(*arguments))[1])


def test_short_points_keep_64_workers_busy_at_once():
    options = {"snr_db": range(16), "frames": 10}  # each point is one task
    everyone = threading.Barrier(64, timeout=30)
    with Sleepers(64, everyone.wait) as pool:
        assert of.simulate(LINKS, **options, executor=pool) == of.simulate(
            LINKS, **options, threads=1
        )


@pytest.mark.parametrize(
    "stop",
    [of.Stop(frame_errors=30), of.Stop(precision=0.4), of.Stop(frames=90, ber_floor=0.02)],
    ids=str,
)
def test_the_order_in_which_tasks_finish_changes_nothing(stop):
    options, delays, updates = {"snr_db": [0, 18, 24, 6], "stop": stop}, random.Random(1), []
    with Sleepers(24, lambda: time.sleep(delays.random() / 100)) as pool:
        result = of.simulate(LINKS, **options, executor=pool, on_update=updates.append)
    assert result == of.simulate(LINKS, **options, threads=1) == updates[-1]
    # A point that was started early, and then fell above the floor, never shows.
    shown = {(p.label, p.snr_db) for update in updates for p in update.points}
    assert shown == {(p.label, p.snr_db) for p in result.points}
    assert (len(shown) < 16) == bool(stop.ber_floor)


def test_an_interrupted_run_of_many_points_resumes_to_the_same_counts():
    options, updates = {"snr_db": [0, 10, 20], "stop": of.Stop(frame_errors=40)}, []

    def interrupt_once(result):
        updates.append(result)
        if len(updates) == 2:
            raise KeyboardInterrupt

    with ThreadPoolExecutor(8) as pool, suppress(KeyboardInterrupt):
        of.simulate(LINKS, **options, executor=pool, on_update=interrupt_once)
    whole = of.simulate(LINKS, **options, threads=1)
    assert updates[-1].points
    assert updates[-1] != whole
    resumed = of.simulate(LINKS, **options, resume=updates[-1], threads=2)
    assert resumed == whole


def test_the_points_times_add_up_to_no_more_than_the_run():
    start = time.monotonic()
    with Sleepers(8, lambda: time.sleep(0.02)) as pool:
        result = of.simulate(LINKS, [0, 5], frames=10, executor=pool)
    assert 0.01 < sum(p.seconds for p in result.points) <= time.monotonic() - start


def test_a_worker_with_another_version_is_refused(monkeypatch):
    monkeypatch.setattr(task, "installed_version", lambda: "0.0.1")
    with (
        ThreadPoolExecutor(1) as pool,
        pytest.raises(ValueError, match=f"has otfs-fast 0.0.1 but this run has {of.__version__}"),
    ):
        of.simulate(LINKS, 0, frames=1, executor=pool)


@pytest.mark.parametrize("where", ["one thread", "two threads", "another process"])
def test_a_workers_warning_reaches_the_caller_once(monkeypatch, where):
    run_frames, is_remote = task.run_frames, where == "another process"

    def complain(trial, first, *rest):
        _checks.warn(f"frame {first} at {trial.snr_db} dB is odd")
        if is_remote:
            warnings.warn("from a user's block", RuntimeWarning, stacklevel=1)
        return run_frames(trial, first, *rest)

    monkeypatch.setattr(task, "run_frames", complain)
    monkeypatch.setattr(task, "this_process", lambda: ("another node", 1))
    with warnings.catch_warnings(record=True) as caught, ThreadPoolExecutor(1) as pool:
        warnings.simplefilter("always")
        how = {"executor": pool} if is_remote else {"threads": 1 + (where == "two threads")}
        of.simulate(LINKS["qpsk"], 5 if is_remote else [5, 6], frames=1 if is_remote else 99, **how)
    kinds = [of.OtfsWarning, RuntimeWarning] if is_remote else [of.OtfsWarning]
    assert [(one.category, one.filename) for one in caught] == [(kind, __file__) for kind in kinds]
