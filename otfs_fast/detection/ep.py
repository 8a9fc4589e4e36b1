"""Expectation propagation."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

from numpy.typing import ArrayLike

from .. import _checks as check
from .._blocks import Setting, built_in
from .._random import Rng
from ..constellation import Constellation
from ..grid import FrameLayout
from .arguments import checked_problem, resumed
from .base import ITERATION_SETTINGS, KernelDetector, detect_with
from .linear_step import SOLVER_SETTING, SOLVERS, equalize
from .problem import Problem
from .result import Detection, Solution, solution_of
from .safeguards import ALL, NONE
from .steps import Schedule

SETTINGS = {
    **ITERATION_SETTINGS,
    **SOLVER_SETTING,
    "safeguards": Setting(bool, "correct EP where its equations fall short"),
}


@built_in("detector", "ep", settings=SETTINGS)
@dataclass(frozen=True)
class EP(KernelDetector):
    """Expectation propagation, in the form of vector approximate message passing (VAMP).

    It alternates an LMMSE step with a denoiser, and each passes on only what the other did not tell
    it. From the constellation's mean `m` and variance `V`, an iteration is

        Sigma = (H^H H / noise_var + V^-1)^-1          S = mean of Sigma's diagonal
        Lambda = S^-1 - V^-1
        r = m + (S Lambda)^-1 Sigma H^H (y - H m) / noise_var
        p(x) ~ prior(x) exp(-(x - r)^H Lambda (x - r))  with mean x^, and C = mean of its variance
        V' = (C^-1 - Lambda)^-1                        m' = x^ + V' Lambda (x^ - r)

    and `m` and `V` move by `damping` towards `m'` and `V'`, unless `C Lambda` is 0.99 or more. The
    last `r` and `Lambda` give the LLRs. The means are over the cells that share a variance. With
    several transmit antennas, `x` is a cell's symbols and the variances are matrices. The manual's
    page of methods has both in full. From Rangan, Schniter and Fletcher, "Vector approximate
    message passing", 2019, and for OTFS, Li, Yuan, Wei and Yuan, "Cross domain iterative detection
    for orthogonal time frequency space modulation", 2022.

    Args:
        iterations: The most LMMSE steps.
        damping: The weight of each new message against the old one.
        tolerance: A frame stops once `x^` moves less than this, as a mean square. With `safeguards`
            it may move further while `C` is large, since more iterations then gain nothing.
        calibrate: Shrink large LLRs, which the equations overstate. It changes no decision.
        solver: For the LMMSE step. `"exact"` solves it fully, by a factorization where the channel
            needs one. `"iterative"` builds no matrix. `"auto"` takes the cheaper for each frame.
        safeguards: If false, it runs these equations and nothing else: every system is solved to
            the end, and no variance or LLR is corrected. That is slower, and leaves error floors.

    Examples:
        >>> grid, qpsk = of.Grid(16, 8), of.Constellation.named("qpsk")
        >>> H = of.IdealChannel(grid, of.Paths([0.8, 0.6j], [0, 1e-5], [300, -900]))
        >>> bits = np.random.default_rng(1).integers(2, size=256)
        >>> y = of.awgn(H.apply(qpsk.map(bits).reshape(16, 8)), 0.02, rng=2)
        >>> int((of.EP().detect(y, H, 0.02, qpsk).bits != bits).sum())
        0
    """

    iterations: int = 20
    damping: float = 0.8
    tolerance: float = 1e-5
    calibrate: bool = True
    solver: str = field(default="auto", kw_only=True, repr=False)
    safeguards: bool = field(default=True, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        check.set_fields(
            self,
            iterations=check.integer("iterations", self.iterations, 1),
            damping=check.number("damping", self.damping, 0, 1, above=True),
            tolerance=check.number("tolerance", self.tolerance, 0),
            calibrate=check.flag("calibrate", self.calibrate),
            solver=check.choice("solver", self.solver, SOLVERS),
            safeguards=check.flag("safeguards", self.safeguards),
        )

    @property
    def is_deterministic(self) -> bool:
        """Whether `rng` goes unused. A subclass with its own `detect` may use it."""
        return type(self).detect is EP.detect

    def with_iterations(self, iterations: int) -> EP:
        """A copy with at most this many, for a receiver that will call it again with `start`."""
        return replace(self, iterations=min(iterations, self.iterations))

    def _solve(self, problem: Problem) -> Solution:
        flags = ALL if self.safeguards else NONE
        return equalize(
            problem, Schedule(self.iterations, self.damping, self.tolerance, self.solver, flags)
        )

    def detect(
        self,
        y: ArrayLike,
        H: Any,
        noise_var: ArrayLike,
        constellation: Constellation,
        *,
        layout: FrameLayout | None = None,
        prior_llr: ArrayLike | None = None,
        start: Detection | None = None,
        noise_covariance: Any = None,
        rng: Rng = None,
        threads: int | None = None,
    ) -> Detection:
        """As for `LMMSE.detect`, and `start`: an earlier detection of these frames to go on from.

        That saves iterations when only the channel estimate or the prior has changed a little.
        """
        given = y, H, noise_var, constellation, layout, prior_llr, threads, noise_covariance
        problem, earlier = checked_problem(*given), None
        if start is not None:
            earlier = solution_of("start", start)
            problem = resumed(problem, earlier)
        return detect_with(self._solve, problem, self.calibrate and self.safeguards, earlier)
