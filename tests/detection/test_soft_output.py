"""What a detector hands to a receiver, and what a user's own can hand in its place."""

import numpy as np
import pytest

import otfs_fast as of

QPSK = of.Constellation.named("qpsk")


@pytest.mark.parametrize(
    ("kind", "solver", "variances"),
    [
        (of.OTFS, "exact", 16),
        (of.OTFS, "iterative", 1),
        (of.OFDM, "iterative", 64),
    ],
)
def test_a_variance_serves_a_row_a_frame_or_a_cell(kind, solver, variances):
    H = of.WaveformChannel(kind(of.Grid(16, 4), prefix_length=2), of.Paths([1], [0], [0]))
    found = of.EP(solver=solver).detect(np.ones((2, 16, 4)), H, 0.1, QPSK)
    assert found.solution.precisions.shape == (2, variances)


def test_a_detection_takes_extrinsic_llrs():
    symbols, bits, llr = np.ones(1), np.zeros(2), np.array([3.0, 4.0])
    assert of.Detection(symbols, bits, llr).extrinsic_llr is llr
    assert of.Detection(symbols, bits, llr, llr - 1).extrinsic_llr.tolist() == [2, 3]


@pytest.mark.parametrize("kind", [of.EP, of.LMMSE])
def test_a_subclass_with_its_own_detect_may_be_random(kind):
    class Same(kind):
        takes_batches = True

    class Own(Same):
        def detect(self, *arguments, **options): ...

    assert [one().is_deterministic for one in (kind, Same, Own)] == [True, True, False]


@pytest.mark.parametrize("detector", [of.EP(), of.MessagePassing(), of.Gibbs(init="lmmse")])
def test_any_array_like_is_a_matrix(detector):
    H, bits = np.eye(3) + 0.2j, np.array([0, 1, 1, 0, 1, 1])

    class Tensor:
        def __array__(self, dtype=None, copy=None):
            return H

    for matrix in (Tensor(), memoryview(H)):
        assert (detector.detect(H @ QPSK.map(bits), matrix, 0.01, QPSK, rng=1).bits == bits).all()
