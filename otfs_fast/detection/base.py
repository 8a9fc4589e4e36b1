"""The one interface of all detectors."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .._blocks import Setting
from .._random import Rng
from ..constellation import Constellation
from ..grid import FrameLayout
from .arguments import checked_problem, normalized
from .problem import Problem
from .result import Detection, SoftDetection, Solution
from .solution import joined

ITERATION_SETTINGS = {
    "iterations": Setting(int, "the most iterations", tried=(1, 5)),
    "damping": Setting(float, "the weight of each new message"),
}


@runtime_checkable
class Detector(Protocol):
    """What `Link` needs of a detector.

    `Link` calls your own one frame at a time, and passes each of the keywords `rng`, `threads`,
    `layout` and `prior_llr` only if `detect` takes it. It uses the result's `bits`, or with a code
    its `extrinsic_llr`.
    """

    def detect(self, y: Any, H: Any, noise_var: Any, constellation: Constellation) -> Detection:
        """Decide the symbols behind `y = H x + noise`."""


def detect_with(
    solve: Callable[[Problem], Solution],
    problem: Problem,
    calibrate: bool = False,
    earlier: Solution | None = None,
) -> Detection:
    if not len(problem.y):
        estimates = np.empty((0, problem.cells), problem.y.dtype)
        return SoftDetection(Solution(estimates, estimates.real, costs=np.empty(0)), problem, False)
    solutions = []
    for frames, operator in problem.operator.parts():
        part = problem if operator is problem.operator else problem.take(frames, operator)
        solutions.append(solve(normalized(part)))
    solution = joined(solutions)
    if solution.is_unsolved is not None and np.count_nonzero(solution.is_unsolved):
        check.warn(
            "the iterative linear step did not converge on some frames, so their errors may "
            'be too many; solver="exact" always does'
        )
    return SoftDetection(
        solution if earlier is None else solution.after(earlier), problem, calibrate
    )


class KernelDetector(ABC):
    """A deterministic detector: it checks the arguments, then solves batches of frames."""

    @property
    def is_deterministic(self) -> bool:
        """Whether `rng` goes unused. A subclass with its own `detect` may use it."""
        return type(self).detect is KernelDetector.detect

    @abstractmethod
    def _solve(self, problem: Problem) -> Solution: ...

    def detect(
        self,
        y: ArrayLike,
        H: Any,
        noise_var: ArrayLike,
        constellation: Constellation,
        *,
        layout: FrameLayout | None = None,
        prior_llr: ArrayLike | None = None,
        noise_covariance: Any = None,
        rng: Rng = None,
        threads: int | None = None,
    ) -> Detection:
        """Decide the symbols behind `y = H x + noise`.

        Args:
            y: Received frames `(..., *H.received_shape)`, or vectors `(..., rows)` for a matrix.
            H: A channel such as `WaveformChannel`, or a matrix, sparse or dense. One matrix a frame
                is a dense stack `(..., rows, columns)`, or a list of sparse ones. `EP` and `LMMSE`
                solve on a SciPy `LinearOperator` with `matvec` and `rmatvec`, at any size.
            noise_var: Per complex sample: one value, or one per frame. It may be zero.
            constellation: What the data cells hold.
            layout: Cells with known values. Bits and LLRs then cover data cells only.
            prior_llr: A decoder's extrinsic LLRs, in the shape of `bits`. Hand `extrinsic_llr` of
                the result back to it.
            noise_covariance: `G`, if the noise on a flattened frame has the covariance
                `noise_var * G`: a matrix or a `LinearOperator`, for all frames.
            rng: Used by `Gibbs` alone.
            threads: Defaults to all that the process may use. It does not affect the result.
        """
        given = y, H, noise_var, constellation, layout, prior_llr, threads, noise_covariance
        return detect_with(self._solve, checked_problem(*given))
