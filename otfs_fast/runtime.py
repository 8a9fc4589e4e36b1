"""Thread counts, the SIMD variant, and a report of both."""

import math
import os
import platform
import sys
from functools import cache
from itertools import product
from pathlib import Path

import numpy as np
import scipy

from . import _checks as check
from ._kernels import runner
from ._version import __version__

MAX_THREADS = 1024


def _quota(folder: Path) -> float:
    """CPUs that one cgroup allows, in version 2 or version 1 layout."""
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        try:
            quota, period = " ".join((folder / name).read_text() for name in names).split()
            if int(quota) > 0:
                return int(quota) / int(period)
        except (OSError, ValueError):
            continue
    return math.inf


@cache
def cgroup_cpus(root: Path = Path("/")) -> int:
    """The tightest CPU quota of this process's cgroup and its parents."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        lines = []
    limit: float = MAX_THREADS
    for line in lines:
        controllers, _, path = line.partition(":")[2].partition(":")
        if controllers == "" or "cpu" in controllers.split(","):
            group = Path(path.lstrip("/"))
            # Some systems list "cpuacct,cpu" but mount "cpu,cpuacct", with a link named "cpu".
            mounts = {controllers, "cpu,cpuacct", "cpu"} if controllers else {""}
            for mount, level in product(mounts, (group, *group.parents)):
                limit = min(limit, _quota(root / "sys/fs/cgroup" / mount / level))
    return max(1, math.ceil(limit))


def resolve_threads(threads: int | None) -> int:
    """`threads`, or the most that OpenMP's default, CPU affinity and the cgroup quota allow.

    OMP_THREAD_LIMIT caps both, as it does in any OpenMP program.
    """
    if threads is not None:
        return min(check.integer("threads", threads, 1, MAX_THREADS), runner.THREAD_LIMIT)
    affinity = getattr(os, "sched_getaffinity", None)
    allowed = len(affinity(0)) if affinity else os.cpu_count() or 1
    return min(runner.default_threads(), runner.THREAD_LIMIT, allowed, cgroup_cpus())


def show_config() -> None:
    """Print the version, the SIMD variant in use and the default thread count."""
    openmp = "yes" if runner.OPENMP else "no (built without it: kernels run on one thread)"
    print(
        f"otfs-fast {__version__}\n"
        f"Python {platform.python_version()} on {sys.platform} {platform.machine()}, "
        f"NumPy {np.__version__}, SciPy {scipy.__version__}\n"
        f"SIMD: {runner.choice()} (this CPU runs: {', '.join(runner.USABLE)})\n"
        f"OpenMP: {openmp}\n"
        f"Default threads: {resolve_threads(None)}"
    )


if _override := os.environ.get("OTFS_FAST_SIMD"):
    runner.choose(check.choice("OTFS_FAST_SIMD, on this CPU,", _override, runner.USABLE))
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=runner.release_pool)
