"""Stopping, intervals, and counts that do not depend on how the work is shared."""

import multiprocessing
import os
import signal
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import replace
from threading import Timer

import numpy as np
import pytest

import otfs_fast as of
from otfs_fast.engine import workers

pytestmark = pytest.mark.filterwarnings("ignore:the channel estimate is useless")

SMALL = of.preset("paper-detection", M=16, N=8)
FLAT = of.Link(of.Grid(8, 8), of.Fading([0]), "bpsk", of.LMMSE())
LINKS = {
    "gibbs": SMALL,
    "index pilot": of.preset("paper-estimation", sweeps=3, pilot_length=63),
    "ep": of.preset("eva-500kmh", N=8, constellation="16qam"),
    "pn, rcp": of.preset("eva-500kmh", M=64, N=8, prefix="rcp", estimator="pn", pilot_length=255),
    "embedded, mrc": of.preset("eva-500kmh", M=64, N=8, estimator="embedded", detector="mrc"),
    "threshold, mp": of.preset(
        "eva-500kmh", M=32, N=8, estimator="embedded", method="threshold", detector="mp"
    ),
    "ofdm": of.preset(
        "eva-500kmh", M=32, N=4, waveform="ofdm", round_delays=False, doppler_model="jakes"
    ),
    "estimated, gibbs": of.preset(
        "eva-500kmh", M=32, N=4, estimator="pn", pilot_length=127, detector="gibbs"
    ),
}


@pytest.mark.parametrize("name", LINKS)
def test_counts_do_not_depend_on_threads_or_batches(simd, name):
    options = {"snr_db": 8, "frames": 70, "seed": 3}
    serial = of.simulate(LINKS[name], **options, threads=1)
    assert serial.points[0].bit_errors > 0
    for threads, batch_size in [(2, None), (1, 1), (2, 7)]:
        assert of.simulate(LINKS[name], **options, threads=threads, batch_size=batch_size) == serial


@pytest.fixture(scope="module")
def processes():
    if os.name == "nt" and "WINEPREFIX" in os.environ:
        pytest.skip("Python's process pools hang on Wine's pipes")
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        yield pool


@pytest.mark.filterwarnings("ignore:.*effective sample size")
@pytest.mark.parametrize("importance", [False, True])
@pytest.mark.parametrize(
    "stop", [of.Stop(frames=700), of.Stop(frame_errors=333), of.Stop(precision=0.2)], ids=str
)
def test_executors_and_resuming_give_the_serial_counts(stop, importance, processes):
    options = {"snr_db": [6, 9], "importance": importance}
    serial = of.simulate(SMALL, **options, stop=stop, threads=1)
    with ThreadPoolExecutor(3) as threads:
        for pool in (threads, processes):
            assert of.simulate(SMALL, **options, stop=stop, executor=pool) == serial
    start = of.simulate(SMALL, **options, frames=43)
    assert of.simulate(SMALL, **options, stop=stop, resume=start) == serial


def test_a_dask_cluster_that_loses_a_worker(cluster, monkeypatch):
    monkeypatch.setattr(workers, "REMOTE_TASK_SECONDS", 0.05)
    options = {"snr_db": [6, 7, 9], "stop": of.Stop(frame_errors=6000), "importance": True}
    victim, killed = next(iter(cluster.run(os.getpid).values())), []

    def kill_once(result):
        if result.points and not killed:
            killed.append(sum(point.stopped_by is not None for point in result.points))
            os.kill(victim, getattr(signal, "SIGKILL", signal.SIGTERM))

    # The kill comes after a delay, so that the next point's tasks are on the worker.
    def kill_soon(result):
        Timer(0.1, kill_once, [result]).start()

    result = of.simulate(SMALL, **options, executor=cluster, on_update=kill_soon)
    assert killed[0] < 3
    assert victim not in cluster.run(os.getpid).values()
    assert result == of.simulate(SMALL, **options, threads=1)


def test_each_rule_fires_and_is_recorded():
    def point(**rules):
        return of.simulate(FLAT, 10, stop=of.Stop(**rules)).points[0]

    assert (point(frames=50).frames, point(frames=50).stopped_by) == (50, "frames")
    by_errors = point(frame_errors=40)
    assert (by_errors.frame_errors, by_errors.stopped_by) == (40, "frame_errors")
    assert point(frames=by_errors.frames - 1).frame_errors == 39
    precise = point(precision=0.1)
    assert precise.stopped_by == "precision"
    assert (precise.ber_high - precise.ber_low) / 2 == pytest.approx(0.1 * precise.ber, rel=0.1)
    assert point(frames=10**12, seconds=0.01).stopped_by == "seconds"
    swept = of.simulate(FLAT, [0, 20, 30, 5], stop=of.Stop(frames=500, ber_floor=0.01))
    assert [(p.snr_db, p.stopped_by) for p in swept.points] == [
        (0, "frames"),
        (20, "ber_floor"),
        (5, "frames"),
    ]


def test_no_errors_gives_an_upper_bound():
    result = of.simulate(of.Link(of.Grid(4, 4)), 40, frames=100)
    assert result.points[0].ber_high == pytest.approx(1 - 0.025 ** (1 / 100))
    assert "<3.62e-02" in str(result)
    assert "0.000e+00" not in str(result)


@pytest.mark.parametrize(
    "fading",
    [of.Fading([0], k_factors=[2]), of.Fading([0], doppler_model="jakes", rays=3)],
    ids=["rician", "jakes"],
)
def test_importance_sampling_is_unbiased_for_other_fading(fading):
    point = of.simulate(replace(FLAT, fading=fading), 12, frames=100_000, importance=True).points[0]
    assert point.ber == pytest.approx(
        of.matched_filter_bound(12, fading, "bpsk"), abs=4.5 * (point.ber - point.ber_low) / 1.96
    )


def test_a_small_effective_sample_gives_a_warning():
    with pytest.warns(of.OtfsWarning, match="effective sample size is"):
        of.simulate(FLAT, 30, frames=10, importance=True)


@pytest.mark.parametrize("name", ["gibbs", "pn, rcp", "embedded, mrc"])
def test_replayed_frames_add_up_to_the_point(name):
    link = LINKS[name]
    point = of.simulate(link, 6, frames=9, seed=5).points[0]
    frames = [of.replay(link, 6, seed=5, frame=index) for index in range(9)]
    assert sum(np.sum(f.bits != f.detected_bits) for f in frames) == point.bit_errors
    assert frames[point.worst_frame].bit_errors == point.worst_errors
    noise = np.array([f.y - link.channel(f.paths).apply(f.x) for f in frames])
    assert noise.var() == pytest.approx(frames[0].noise_var, rel=4.5 / np.sqrt(noise.size))


def test_resuming_another_scenario_is_refused():
    earlier = of.simulate(SMALL, 5, frames=5)
    with pytest.raises(ValueError, match=r"link\.detector\.sweeps is 3 there and 4 here"):
        of.simulate(replace(SMALL, detector=of.Gibbs(sweeps=4)), 5, frames=5, resume=earlier)
    with pytest.raises(ValueError, match="seed is 0 there and 1 here"):
        of.simulate(SMALL, 5, frames=5, seed=1, resume=earlier)
