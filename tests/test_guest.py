"""Being a good guest in other programs."""

import ast
import os
import subprocess
import sys
import tempfile
import textwrap
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import threadpoolctl

import otfs_fast as of
from otfs_fast import runtime
from otfs_fast._kernels import runner

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")
SET_UP = """
import os, signal, threading, time
import numpy as np, otfs_fast as of
from otfs_fast.runtime import resolve_threads
link = of.preset("paper-detection")
c, H = link.constellation, link.channel(link.fading.draw(1, rng=1)[0])
rcp = of.WaveformChannel(of.OTFS(link.grid, "rcp", 4), H.paths)
y = of.awgn(np.zeros((8, 128, 32), np.float32), 1, rng=1)
"""


def python(*parts, **environment):
    code = "\n".join(map(textwrap.dedent, parts))
    inherited = {key: value for key, value in os.environ.items() if key != "OMP_NUM_THREADS"}
    done = subprocess.run(
        [sys.executable, "-c", code],
        env={**inherited, **environment},
        cwd=tempfile.gettempdir(),
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


@linux_only
def test_a_forked_child_can_compute():
    assert (
        python(
            SET_UP,
            """
        def work():
            llr, X = of.EP().detect(y, H, 1, c, threads=2).llr, of.isfft(y, threads=2)
            return llr.sum(), X.sum(), of.simulate(link, 5, frames=99, threads=2)
        expected = work()
        if (child := os.fork()) == 0:
            signal.alarm(100)
            os._exit(work() != expected)
        print(os.waitpid(child, 0)[1], work() == expected)
    """,
        )
        == "0 True"
    )


@linux_only
def test_a_workers_task_starts_no_threads():
    assert (
        python(
            SET_UP,
            """
        from otfs_fast.simulation.experiment import LinkExperiment
        from otfs_fast.simulation.trial import Trial
        from otfs_fast.engine.task import timed_task
        links = [of.preset("paper-estimation"), *(of.preset("eva-500kmh", **one) for one in (
            {"waveform": "ofdm"}, {"estimator": "pn", "detector": "mrc"},
            {"estimator": "embedded", "detector": "mp"},
        ))]
        of.isfft(y, threads=1)  # SciPy 1.18 makes an idle pool at its first transform
        before = len(os.listdir("/proc/self/task"))
        for one in links:
            timed_task(LinkExperiment(Trial(one, 10.0, 0, False), {}), 0, 4, 4)
        print(len(os.listdir("/proc/self/task")) - before)
    """,
        )
        == "0"
    )


def test_python_threads_get_the_serial_results():
    link, pilot = of.preset("eva-500kmh", N=8), of.pn_pilot(7)
    detectors = [of.EP(), of.Gibbs(), of.MRC(), of.MessagePassing(3)]

    def work(i):
        H = link.channel(link.fading.draw(5, rng=i))
        y = of.awgn(H.apply(np.ones(link.grid.shape)), 0.3, rng=i)
        found = detectors[i % 4].detect(y, H, 0.3, link.constellation, rng=i, threads=2)
        return found.llr.tobytes(), of.estimate_taps(y[:, :127, 0], pilot, 2).gains.tobytes()

    with ThreadPoolExecutor(6) as pool:
        assert list(pool.map(work, range(24))) == list(map(work, range(24)))


def test_a_problem_keeps_the_alphabet_that_a_kernel_reads():
    from otfs_fast.constellation import alphabet
    from otfs_fast.detection.arguments import checked_problem

    qpsk = of.Constellation.named("qpsk")
    problem = checked_problem(np.ones(2), np.eye(2), 1, qpsk, None, None, 1, None)
    read = problem.alphabet
    alphabet.cache_clear()  # as if another thread's had taken its place
    assert problem.alphabet is read


LONG_CALLS = [
    "of.Gibbs(sweeps=10**9).detect(y, H, 1, c, threads=2)",
    "of.Gibbs(sweeps=10**9).detect(y[0].ravel(), H.to_sparse(), 1, c)",
    "of.Gibbs(sweeps=10**9).detect([y[0].ravel()] * 40, H.to_sparse(), 1, c, threads=2)",
    "of.EP(10**9, tolerance=0).detect(y, H, 1, c, threads=2)",
    "of.EP(10**9, tolerance=0).detect(y[0].ravel(), H.to_sparse(), 1, c)",
    "of.EP(10**9, tolerance=0).detect(y, rcp, 1, c)",
    "of.MessagePassing(10**9, patience=10**9).detect(y, H, 9, c, threads=2)",
    "of.ML(2**60).detect(y[0, :10, :10].ravel(), np.tri(100)[::-1] + 1j, 1, c)",
    "of.estimate_taps(y.reshape(-1)[:32767], pilot, 500)",
    "of.propagate(np.ones(10**7), of.Paths(1, np.arange(3000) + 0.5, 0), 1)",
    "of.simulate(link, 5, frames=10**12, threads=2)",
    "of.simulate(of.preset('paper-detection', sweeps=10**9), 5, frames=99, threads=2)",
]


@linux_only
@pytest.mark.parametrize("call", LONG_CALLS)
def test_ctrl_c_stops_a_long_call_within_a_second(call):
    # The caller's processor time, which a busy machine does not stretch.
    seconds = python(
        SET_UP,
        f"""
        pilot, sent = {"of.pn_pilot(15)" if "pilot" in call else None}, []
        import scipy.fft, scipy.linalg, scipy.sparse.linalg, scipy.special
        of.simulate  # an interrupt within an import would become the exit status
        signal.signal(signal.SIGINT, signal.default_int_handler)
        def interrupt():
            sent.append(time.process_time())
            os.kill(os.getpid(), signal.SIGINT)
        threading.Timer(0.7, interrupt).start()
        try:
            {call}
        except KeyboardInterrupt:
            print(time.process_time() - sent[0])
    """,
    )
    assert float(seconds) < 1


def test_importing_and_computing_leave_the_process_alone():
    assert python(
        """
        import random, sys, numpy as np, scipy.fft, scipy.linalg, threadpoolctl
        def state():
            blas = threadpoolctl.ThreadpoolController().select(user_api="blas").info()
            seeds = random.getstate(), np.random.get_state()[1].tolist()
            pools = {one["filepath"]: one["num_threads"] for one in blas}  # in no fixed order
            return seeds, pools, scipy.fft.get_workers(), np.geterr()
        before = state()
    """,
        SET_UP,
        """
        default = resolve_threads(None)
        of.EP().detect(y, H, 1, c, threads=5), of.simulate(link, 5, frames=9, seed=None, threads=1)
        tiny = np.float32(1e-40) * np.ones(9, np.float32)
        print(state() == before, resolve_threads(None) == default, tiny.view(np.int32).all())
        print({"matplotlib", "dask", "distributed", "torch"} & set(sys.modules))
    """,
    ).split() == ["True", "True", "True", "set()"]


@linux_only
def test_default_threads_respect_every_limit():
    report = "print(resolve_threads(None))"
    assert python(SET_UP, report, OMP_NUM_THREADS="1") == "1"
    assert python(SET_UP, "os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])", report) == "1"
    with threadpoolctl.threadpool_limits(1):
        assert runtime.resolve_threads(None) == 1


@pytest.mark.parametrize(
    ("membership", "files", "cpus"),
    [
        ("0::/", {"cpu.max": "150000 100000\n"}, 2),
        ("0::/a/b", {"a/cpu.max": "300000 100000", "a/b/cpu.max": "max 100000"}, 3),
        ("0::/", {"cpu.max": "max 100000"}, runtime.MAX_THREADS),
        (
            "3:cpu,cpuacct:/docker/x",
            {"cpu,cpuacct/cpu.cfs_quota_us": "50000", "cpu,cpuacct/cpu.cfs_period_us": "100000"},
            1,
        ),
        (
            "1:cpu:/",
            {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"},
            runtime.MAX_THREADS,
        ),
    ],
)
def test_a_containers_quota_is_read_and_respected(tmp_path, monkeypatch, membership, files, cpus):
    for name, text in {
        "proc/self/cgroup": membership,
        **{f"sys/fs/cgroup/{k}": v for k, v in files.items()},
    }.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert runtime.cgroup_cpus(tmp_path) == cpus
    monkeypatch.setattr(runtime, "cgroup_cpus", lambda: 1)
    assert runtime.resolve_threads(None) == 1


@pytest.mark.parametrize("variant", runner.USABLE)
def test_the_simd_override(variant):
    assert f"SIMD: {variant} (" in python(
        "import otfs_fast; otfs_fast.show_config()", OTFS_FAST_SIMD=variant
    )


@linux_only
@pytest.mark.skipif(
    "asan" in os.environ.get("LD_PRELOAD", ""), reason="the sanitizer needs address space"
)
def test_a_failed_allocation_is_a_memory_error():
    assert "working arrays" in python(
        SET_UP,
        """
        import resource
        big = of.IdealChannel(of.Grid(4096, 1024), of.Paths(1, 0, 0))
        frame = np.ones((4096, 1024), np.complex64)
        used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + 80 * 2**20, -1))
        try:
            of.EP().detect(frame, big, 1, c, threads=1)
        except MemoryError as error:
            print(error, of.EP().detect(y, H, 1, c, threads=1).bits.shape)
    """,
    )


def test_sizes_that_would_overflow_an_index_are_refused():
    import scipy.sparse

    huge = scipy.sparse.coo_array(([1.0], ([0], [2**32])), shape=(1, 2**33))
    qpsk, grid = of.Constellation.named("qpsk"), of.Grid(1024, 1024)
    for call in (
        lambda: of.Grid(2**31, 1),
        lambda: of.OTFS(grid, "cp", 2**30),
        lambda: of.Gibbs().detect([1], huge, 1, qpsk),
        lambda: of.Gibbs(sweeps=2**40),
        lambda: of.IdealChannel(grid, of.Paths(1, 0, 1)).to_sparse(),
        lambda: of.propagate([1], of.Paths(1, 1e300, 0), 1e9),
        lambda: of.isfft([[1]], threads=10**6),
    ):
        with pytest.raises(ValueError, match=r"must|at most"):
            call()


LAYERS = [
    "_version",
    "_kernels",
    "_checks",
    "_units",
    "_blocks",
    "_random",
    "_method",
    "runtime",
    "grid",
    "constellation",
    "coding",
    "modulation",
    "channel",
    "operators",
    "estimation",
    "detection",
    "adapters",
    "receiver",
    "radio",
    "link",
    "engine",
    "simulation",
    "theory",
    "sensing",
    "settings",
    "results",
    "io",
    "study",
    "plot",
    "cli",
    "torch",
]


def test_imports_point_one_way_and_at_no_private_name():
    root, count = Path(of.__file__).parent, 0
    for path in root.rglob("*.py"):
        parts = path.relative_to(root).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if parts[0] not in LAYERS or not isinstance(node, ast.ImportFrom) or not node.level:
                continue
            for name in (alias.name for alias in node.names):
                target = [*parts[: -node.level], *(node.module or "").split("."), name]
                layer, count = next(filter(None, target)), count + 1
                assert LAYERS.index(layer) <= LAYERS.index(parts[0]), (path, name)
                assert name in LAYERS or name == "__version__" or not name.startswith("_"), (
                    path,
                    name,
                )
    assert count > 100
