"""Expectation propagation."""

from dataclasses import dataclass
from typing import Any

from numpy.typing import ArrayLike

from .. import _checks as check
from .._blocks import built_in
from .._random import Rng
from ..constellation import Constellation
from ..grid import FrameLayout
from .base import ITERATION_SETTINGS, KernelDetector, detect_with
from .linear_step import equalize
from .problem import Problem, Request
from .result import Detection, Solution


@built_in("detector", "ep", settings=ITERATION_SETTINGS)
@dataclass(frozen=True)
class EP(KernelDetector):
    """Cross-domain expectation propagation, in the manner of VAMP.

    It alternates an LMMSE step, in the domain where the channel is diagonal or banded, with a
    per-symbol denoiser, and each passes on only what the other did not tell it.

    Args:
        iterations: The most LMMSE steps.
        damping: The weight of each new message against the old one.
        tolerance: A frame stops once its soft symbols move less than this, as a mean square.
        calibrate: Shrink large LLRs, which plain EP overstates on sparse channels. It
            changes no decision.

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

    def __post_init__(self) -> None:
        check.set_fields(
            self,
            iterations=check.integer("iterations", self.iterations, 1),
            damping=check.number("damping", self.damping, 0, 1, above=True),
            tolerance=check.number("tolerance", self.tolerance, 0),
            calibrate=check.flag("calibrate", self.calibrate),
        )

    def _solve(self, problem: Problem) -> Solution:
        return equalize(problem, self.iterations, self.damping, self.tolerance)

    def detect(
        self,
        y: ArrayLike,
        H: Any,
        noise_var: ArrayLike,
        constellation: Constellation,
        *,
        layout: FrameLayout | None = None,
        prior_llr: ArrayLike | None = None,
        rng: Rng = None,
        threads: int | None = None,
    ) -> Detection:
        """As for every detector, and `prior_llr`: a decoder's LLRs, in the shape of `bits`.

        Hand `extrinsic_llr` of the result back to the decoder.
        """
        request = Request(y, H, noise_var, constellation, layout, prior_llr)
        return detect_with(self._solve, request, threads, self.calibrate)
