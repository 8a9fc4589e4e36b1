"""Linear minimum mean-square error detection."""

from dataclasses import dataclass

from .._blocks import built_in
from .base import KernelDetector
from .linear_step import equalize
from .problem import Problem
from .result import Solution


@built_in("detector", "lmmse", aliases=("mmse",))
@dataclass(frozen=True)
class LMMSE(KernelDetector):
    """`(H^H H + noise_var I)^-1 H^H y`, with its bias removed, then the nearest point.

    It is solved by FFT for ideal pulses, by banded factorizations for waveforms, and in the
    envelope of a sparse matrix. For a real constellation on an `IdealChannel` or a matrix it is
    widely linear: it solves for real symbols.
    """

    def _solve(self, problem: Problem) -> Solution:
        return equalize(problem, iterations=1, damping=1.0, tolerance=0.0)
