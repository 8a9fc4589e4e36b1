"""Message passing on the sparse delay-Doppler matrix."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _checks as check
from .._blocks import built_in
from .._kernels import detection as kernels
from .base import ITERATION_SETTINGS, KernelDetector
from .forms import Form, forms_of, most_entries
from .problem import Problem
from .result import Solution
from .size import check_matrix_size
from .solution import joined


@built_in("detector", "mp", aliases=("mpa",), settings=ITERATION_SETTINGS)
@dataclass(frozen=True)
class MessagePassing(KernelDetector):
    """Belief propagation with Gaussian interference.

    From Raviteja, Phan, Hong and Viterbo, "Interference cancellation and iterative detection for
    orthogonal time frequency space modulation", 2018. It returns the iteration at which most
    symbols had a probability above 0.99, and stops when all have, or when their share drops by 0.2.

    Args:
        iterations: The most iterations.
        damping: The weight of each new message against the old one.
        patience: Stop after this many iterations without more confident symbols.
        prune: Entries of a structured channel with less power than this times `noise_var` pass no
            messages, nor do any beyond a frame's 2^22 strongest. Their interference is cancelled
            with each symbol's mean, and the rest of it counts as noise. Fractional delay and
            Doppler make many; 0 keeps them all, up to 2^26.
    """

    iterations: int = 200
    damping: float = 0.6
    patience: int = 10
    prune: float = 0.002

    def __post_init__(self) -> None:
        check.set_fields(
            self,
            iterations=check.integer("iterations", self.iterations, 1),
            damping=check.number("damping", self.damping, 0, 1, above=True),
            patience=check.integer("patience", self.patience, 1),
            prune=check.number("prune", self.prune, 0, 1),
        )

    def _pass(self, problem: Problem, form: Form) -> Solution:
        out = Solution(
            *problem.outputs(problem.cells), iterations=np.ones(len(problem.y), np.int32)
        )
        most = most_entries(problem.cells, self.prune)
        kernels.message_passing(problem, form, self, most, problem.prior, out, problem.threads)
        return out

    def check_link(self, link: Any) -> None:
        """Refuse a `Link` that is too large for it."""
        check_matrix_size(link)

    def _solve(self, problem: Problem) -> Solution:
        return joined(self._pass(*part) for part in forms_of(problem, self.prune))
