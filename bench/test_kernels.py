"""Single kernels, and single iterations: compare a run of 11 iterations with a run of 1."""

import pytest
from cases import Case

import otfs_fast as of

ITERATIVE = {
    "ideal EP": ("paper-detection", lambda n: of.EP(n, tolerance=0)),
    "banded EP": ("eva-500kmh", lambda n: of.EP(n, tolerance=0)),
    "message passing": ("paper-detection", lambda n: of.MessagePassing(n, patience=n, prune=0)),
}


@pytest.mark.parametrize("iterations", [1, 11])
@pytest.mark.parametrize("name", ITERATIVE)
def test_iterations(measure, name, iterations):
    preset, detector = ITERATIVE[name]
    case = Case(preset, 3, 32, constellation="qpsk")
    group, title = f"{name} at 3 dB, per frame", f"{iterations} iterations"
    measure(group, title, lambda: case.detect(detector(iterations)), case.frames, case.ber)


@pytest.mark.parametrize("name", ["IdealChannel.apply", "awgn"])
def test_blocks(measure, name):
    case = Case("paper-detection", 13, 32)
    H = case.link.channel(case.paths)
    jobs = {
        "IdealChannel.apply": lambda: H.apply(case.x, threads=1),
        "awgn": lambda: of.awgn(case.x, 1, rng=1, threads=1),
    }
    measure("Blocks on 128 x 32, per frame", name, jobs[name], case.frames)
