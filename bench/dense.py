"""The exact step on dense matrices, against NumPy's inverse, on one thread.

python bench/dense.py [MOST_COLUMNS]   processor time for each linear solve, over NumPy's
python bench/dense.py systems          the envelope's time over the dense system's: DENSE_SPEED
"""

import os
import sys
import time

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np

import otfs_fast as of
from otfs_fast.detection import matrix_step

QPSK, NOISE_VAR, ITERATIONS = of.Constellation.named("qpsk"), 0.05, 3
# Frames, rows and columns.
SHAPES = [
    (1, 64, 64),
    (50, 64, 64),
    (1, 4096, 64),
    (8, 32, 128),
    (4, 256, 256),
    (1, 512, 512),
    (1, 2048, 512),
    (1, 128, 1024),
    (1, 2048, 2048),
]
DETECTORS = {"LMMSE": (of.LMMSE(), 1), "EP": (of.EP(ITERATIONS, tolerance=0), ITERATIONS)}


def seconds(job, *given, **options):
    times = []
    while len(times) < 5 and sum(times) < 0.3:
        start = time.process_time()
        job(*given, **options)
        times.append(time.process_time() - start)
    return min(times)


def drawn(shape, dtype):
    rng = np.random.default_rng(1)
    H = (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2 * shape[1])
    y = of.awgn((H @ rng.choice(QPSK.points, (len(H), shape[2], 1)))[..., 0], NOISE_VAR, rng=1)
    return y.astype(dtype), H.astype(dtype)


def inverted(y, H):
    adjoint, ridge = H.conj().swapaxes(1, 2), NOISE_VAR * np.eye(H.shape[2], dtype=H.dtype)
    return np.linalg.inv(adjoint @ H + ridge) @ (adjoint @ y[..., None])


def against_numpy(most_columns):
    print("frames, rows, columns  precision   NumPy, ms  " + "  ".join(DETECTORS))
    for shape in (shape for shape in SHAPES if shape[2] <= most_columns):
        for dtype in ("complex64", "complex128"):
            given = drawn(shape, dtype)
            plain = seconds(inverted, *given)
            ratios = (
                seconds(detector.detect, *given, NOISE_VAR, QPSK, threads=1) / solves / plain
                for detector, solves in DETECTORS.values()
            )
            print(f"{shape!s:22} {dtype:11} {plain * 1e3:9.2f}", *(f"{r:5.2f}" for r in ratios))


def systems():
    for dtype in ("complex64", "complex128"):
        given, times = drawn((1, 384, 384), dtype), []
        for matrix_step.DENSE_SPEED in (0, 1e9):
            times.append(seconds(of.EP(8, tolerance=0).detect, *given, NOISE_VAR, QPSK, threads=1))
        print(f"{dtype:11} {times[0] / times[1]:.1f}")


if __name__ == "__main__":
    choice = sys.argv[1] if sys.argv[1:] else "2048"
    systems() if choice == "systems" else against_numpy(int(choice))
