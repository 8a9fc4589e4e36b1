"""Ends a benchmark run with a table of ratios. Each is to its group's first entry."""

import numpy as np
import pytest
import threadpoolctl

ROWS = {}


@pytest.fixture(scope="session", autouse=True)
def _equal_conditions():
    # Both sides get an allocator that keeps its memory, and one BLAS thread.
    np.empty(30 * 2**20, np.uint8)
    with threadpoolctl.threadpool_limits(1, user_api="blas"):
        yield


@pytest.fixture
def measure(benchmark):
    """Times `job`, which does `units` units of work; `check` turns its result into a note."""

    def run(group, name, job, units=1, check=lambda _: "", rounds=None):
        benchmark.group, benchmark.name = group, name
        result = benchmark.pedantic(job, rounds=rounds) if rounds else benchmark(job)
        seconds = benchmark.stats["min"] / units
        benchmark.extra_info.update(seconds_per_unit=seconds, note=(note := check(result)))
        ROWS.setdefault(group, []).append((name, seconds, note))

    return run


@pytest.hookimpl(trylast=True)
def pytest_terminal_summary(terminalreporter):
    write = terminalreporter.write_line
    for group, rows in ROWS.items():
        write(f"\n{group}")
        for name, seconds, note in rows:
            write(f"  {name:<46}{seconds * 1e6:>14,.1f} us{seconds / rows[0][1]:>10.2f}x  {note}")
