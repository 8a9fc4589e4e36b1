"""Linear minimum mean-square error detection."""

from dataclasses import dataclass, field

from .. import _checks as check
from .._blocks import built_in
from .base import KernelDetector
from .linear_step import SOLVER_SETTING, SOLVERS, equalize
from .problem import Problem
from .result import Solution
from .steps import Schedule


@built_in("detector", "lmmse", settings=SOLVER_SETTING, aliases=("mmse",))
@dataclass(frozen=True)
class LMMSE(KernelDetector):
    """`(H^H H + noise_var I)^-1 H^H y`, with its bias removed, then the nearest point.

    For a real constellation on an `IdealChannel` or a matrix it is widely linear: it solves for
    real symbols.

    Args:
        solver: As for `EP`.
    """

    solver: str = field(default="auto", kw_only=True, repr=False)

    def __post_init__(self) -> None:
        check.set_fields(self, solver=check.choice("solver", self.solver, SOLVERS))

    def _solve(self, problem: Problem) -> Solution:
        return equalize(problem, Schedule(solver=self.solver))._replace(iterations=None)
