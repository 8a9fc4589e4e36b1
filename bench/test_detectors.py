import os
import subprocess
from pathlib import Path

import baselines
import numpy as np
import pytest
from cases import Case

import otfs_fast as of


@pytest.mark.parametrize("side", ["otfs-fast", "NumPy and scipy.fft"])
@pytest.mark.parametrize(("name", "snr_db"), [("bpsk", 9), ("qpsk", 12)])
def test_ideal_ep(measure, name, snr_db, side):
    case, ep = Case("paper-detection", snr_db, 64, constellation=name, detector="ep"), of.EP()

    def baseline():
        link, rules = case.link, (ep.iterations, ep.damping, ep.tolerance)
        problem = case.y, case.paths, link.grid, link.doppler_span, case.noise_var
        return baselines.ep_numpy(*problem, name == "bpsk", *rules)

    job = case.detect if side == "otfs-fast" else baseline
    measure(f"Ideal-pulse EP, {name} at {snr_db} dB, per frame", side, job, case.frames, case.ber)


@pytest.mark.parametrize("side", ["otfs-fast", "scipy.linalg.solveh_banded"])
def test_banded_lmmse(measure, side):
    case = Case("eva-500kmh", 13, 64, detector="lmmse")
    wave = case.link.waveform

    def baseline():
        rate, padding = wave.grid.sample_rate, wave.prefix_length
        return baselines.zp_lmmse_scipy(case.y, case.paths, rate, padding, case.noise_var)

    job = case.detect if side == "otfs-fast" else baseline
    measure("Banded LMMSE on eva-500kmh at 13 dB, per frame", side, job, case.frames, case.ber)


@pytest.mark.parametrize("side", ["otfs-fast", "whatshow-phy-mod-otfs"])
def test_message_passing(measure, tmp_path, side):
    grid = of.Grid(32, 32)
    fading = of.Fading(
        np.arange(4) / grid.sample_rate, dopplers=np.arange(4) * grid.doppler_resolution
    )
    case = Case("eva-500kmh", 13, 6, M=32, profile=fading, prefix="rcp", detector="mp")
    group = "Message passing, 32 x 32, QPSK at 13 dB, per frame"
    if side == "otfs-fast":
        # The same stopping rule on both sides: all symbols confident, or 20 iterations.
        detector = of.MessagePassing(iterations=20, patience=20)
        return measure(group, side, lambda: case.detect(detector), case.frames, case.ber)
    if not (python := os.environ.get("OTFS_FAST_PEER_PYTHON")):
        pytest.skip("set OTFS_FAST_PEER_PYTHON; see docs/performance.md")
    gains = case.paths.after(case.link.waveform.prefix_length / grid.sample_rate).gains
    points = case.link.constellation.points
    np.savez(tmp_path / "in.npz", y=case.y, gains=gains, noise_var=case.noise_var, points=points)

    def peer():  # starting its interpreter is under 1% of this
        subprocess.run([python, Path(__file__).with_name("peer_whatshow.py"), tmp_path], check=True)
        return np.load(tmp_path / "out.npy")

    return measure(group, side, peer, case.frames, case.ber, rounds=1)


@pytest.mark.parametrize("shape", [(128, 32), (1280, 32), (400, 100), (128, 320)], ids=str)
@pytest.mark.parametrize(
    ("detector", "prefix"),
    [("gibbs", None), ("ep", None), ("mp", None), ("lmmse", "zp"), ("ep", "zp"), ("mrc", "zp")],
)
def test_scaling(measure, detector, prefix, shape):
    M, N = shape
    frames = (16 if M * N > 4096 else 160) // (8 if detector == "mp" else 1)
    settings = {"detector": detector, **({"prefix": prefix} if prefix else {})}
    case = Case("paper-detection", 13, frames, M=M, N=N, **settings)
    group = f"{detector} with {prefix or 'ideal pulses'}, per 4096 symbols"
    measure(group, f"{M} x {N}", case.detect, frames * M * N / 4096, case.ber)
