"""The iterative rake receiver."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .. import _checks as check
from .._blocks import built_in
from .._kernels import detection as kernels
from .base import ITERATION_SETTINGS, KernelDetector
from .one_tap import equalize_cells
from .problem import Problem
from .result import Solution
from .size import check_matrix_size
from .slot_form import slot_form


@built_in("detector", "mrc", settings=ITERATION_SETTINGS)
@dataclass(frozen=True)
class MRC(KernelDetector):
    """Maximal-ratio combining with decision feedback, in the delay-time domain.

    From Thaj and Viterbo, "Low complexity iterative rake decision feedback equalizer for
    zero-padded OTFS systems", 2020. It starts from `OneTap`'s decisions and stops when the
    residual no longer falls. It takes OTFS, OTSM and any other precoder that keeps rows, with any
    prefix.

    Args:
        iterations: The most passes over the frame.
        damping: The weight of the hard decision against the combiner's output. The default is 1
            up to 16 points and 0.25 beyond, where early decisions are often wrong.
    """

    iterations: int = 50
    damping: float | None = None

    def __post_init__(self) -> None:
        check.set_fields(self, iterations=check.integer("iterations", self.iterations, 1))
        if self.damping is not None:
            check.set_fields(self, damping=check.number("damping", self.damping, 0, 1, above=True))

    def check_link(self, link: Any) -> None:
        """Refuse a `Link` that is too large for it."""
        check_matrix_size(link)

    def _solve(self, problem: Problem) -> Solution:
        operator, precoder = problem.operator, problem.operator.precoder
        if operator.slots is None or problem.noise or not (precoder and precoder.keeps_rows):
            raise ValueError(
                "MRC needs H to be the channel of OTFS without windows, of OTSM, or of another "
                "precoder that keeps rows, in white noise; use EP or LMMSE for this channel"
            )
        if operator.slots.weights is not None:
            raise ValueError("MRC needs a channel without a beamformer; use EP or LMMSE for it")
        if operator.slots.tracks is not None:
            raise ValueError("MRC needs delays that do not drift; use EP or LMMSE for this channel")
        N = operator.sent_shape[2]
        if (form := slot_form(operator, problem.y.dtype)) is None:
            raise ValueError(f"MRC needs a shorter frame, got N = {N}; use EP or LMMSE for it")
        damping = self.damping or (1.0 if problem.constellation.points.size <= 16 else 0.25)
        taken = np.ones(len(problem.y), np.int32)
        out = Solution(*problem.outputs(problem.cells // N), iterations=taken)
        kernels.mrc(
            problem,
            form,
            replace(self, damping=damping),
            equalize_cells(problem).estimates,
            out,
            problem.threads,
        )
        return out
