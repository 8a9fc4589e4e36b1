"""The paper's Gibbs-sampling detectors."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .._blocks import Setting, built_in
from .._checks import Array
from .._kernels import gibbs as kernels
from .._random import DETECTOR, Rng, Streams, as_streams
from ..constellation import Constellation, decide, labels_to_bits
from ..grid import FrameLayout
from ..operators.ideal import IdealModel
from .arguments import checked_problem
from .base import detect_with
from .forms import Form, forms_of
from .linear_step import equalize
from .problem import Problem
from .result import Detection, Solution
from .size import check_matrix_size
from .solution import joined
from .steps import Schedule

# On a chirp waveform the products take only the entries with this much of the noise's power, unless
# the frame is so small that all are cheap. bench/gibbs_errors.py measures what that costs.
PRUNE, MOST_UNPRUNED_CELLS = 3e-4, 512
RULES = ("conventional", "randomized")
INITS = ("random", "lmmse")
SETTINGS = {
    "rule": Setting(str, " or ".join(RULES), tried=RULES),
    "sweeps": Setting(int, "passes over the frame"),
    "init": Setting(str, " or ".join(INITS), tried=INITS),
    "temperature": Setting(float, "the paper's alpha"),
    "restarts": Setting(int, "more chains after the first"),
}


def _score(problem: Problem, found: Any) -> Array:
    """The cost, plus what the prior holds against the decisions."""
    if problem.prior is None:
        return found.costs
    bits = labels_to_bits(found.labels, problem.constellation.bits_per_symbol)
    against = (problem.prior.reshape(bits.shape) * bits).sum(axis=1, dtype=np.float64)
    return found.costs + against * problem.noise_var / problem.scale**2


@built_in("detector", "gibbs", settings=SETTINGS)
@dataclass(frozen=True, eq=False)
class Gibbs:
    """Draws each symbol in turn from `exp(-||y - Hx||^2 / (temperature^2 noise_var))`.

    The result is the lowest-cost vector seen at the start or after any sweep, with its `cost`
    (Murali and Chockalingam, section IV-A). A `prior_llr` weighs both the draws and that choice.

    On OTFS, OTSM, OFDM and any precoder that keeps rows, it draws the exact chain without a matrix.
    On AFDM and OCDM beyond 512 cells, the weak entries' interference is updated once a sweep.

    Args:
        rule: `"conventional"`, or `"randomized"`, the paper's Algorithm 1, which makes each draw
            uniform with probability `1 / (M N)`.
        sweeps: Passes over the frame.
        init: `"random"`, `"lmmse"`, or starting frames, which are moved to their nearest points.
        temperature: The paper's alpha.
        restarts: More chains after the first, each from `init`; the lowest cost wins.
        keep: `"last"` returns the chain's final state instead: a sample, not a decision.
    """

    rule: str = "randomized"
    sweeps: int = 3
    init: Any = "random"
    temperature: float = 1.0
    restarts: int = field(default=0, kw_only=True)
    keep: str = field(default="best", kw_only=True)

    def __post_init__(self) -> None:
        if isinstance(self.init, str):
            init: Any = check.choice("init", self.init, INITS)
        else:
            init = check.frozen_copy(check.signal("init", self.init, (None,)))
        check.set_fields(
            self,
            rule=check.choice("rule", self.rule, RULES),
            sweeps=check.integer("sweeps", self.sweeps, 0, 2**30),
            init=init,
            temperature=check.number("temperature", self.temperature, 0, 1e9, above=True),
            restarts=check.integer("restarts", self.restarts),
            keep=check.choice("keep", self.keep, ("best", "last")),
        )

    def __eq__(self, other: object) -> bool:
        return check.same_fields(self, other)

    def __hash__(self) -> int:
        return hash((self.rule, self.sweeps, self.temperature))

    def check_link(self, link: Any) -> None:
        """Refuse a `Link` that it cannot work in."""
        if np.ndim(self.init) > 2:
            raise ValueError("a link's detector can have one starting frame, got a batch")
        check_matrix_size(link)

    def _chain(
        self, problem: Problem, model: IdealModel | Form, start: Array | None, streams: Streams
    ) -> Solution:
        is_ideal = isinstance(model, IdealModel)
        estimates, precisions = problem.outputs(1 if is_ideal else problem.cells)
        costs = np.empty(len(estimates))
        out = Solution(estimates, precisions, np.empty(estimates.shape, np.uint16), costs)
        chain = problem, model, self, streams, start
        if is_ideal:
            kernels.sample_ideal(*chain, out, problem.threads)
        else:
            kernels.sample_columns(*chain, problem.prior, out, problem.threads)
        costs /= problem.scale**2
        return out

    def _sample(
        self, problem: Problem, model: IdealModel | Form, start: Array | None, streams: Streams
    ) -> Solution:
        if start is not None:
            labels = decide(problem.constellation, start, None, None, problem.threads)
            start = problem.constellation.points.astype(problem.y.dtype).take(labels)
        streams = streams.skip(problem.first_frame)
        best: Any = self._chain(problem, model, start, streams)
        for restart in range(self.restarts):
            other: Any = self._chain(problem, model, start, streams.branch(restart))
            wins = _score(problem, other) < _score(problem, best)
            for kept, rival in zip(best[:4], other[:4], strict=True):
                kept[wins] = rival[wins]
        return best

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
        """As for `LMMSE.detect`. `rng` is a seed, a `numpy.random.Generator` or None."""
        whole = checked_problem(y, H, noise_var, constellation, layout, prior_llr, threads)
        streams, given = as_streams(rng, DETECTOR), None
        if not isinstance(self.init, str):
            axes, batch = len(whole.frame_shape), whole.batch
            frames = check.signal("init", self.init, whole.frame_shape)
            if check.common_shape(init=frames.shape[:-axes], y=batch) != batch:
                raise ValueError(f"init must be one frame or a batch {batch}, got {frames.shape}")
            given = check.flatten(frames, batch, axes).reshape(-1, whole.cells)

        def solve(problem: Problem) -> Solution:
            starts = None if given is None else given[problem.first_frame :]
            if isinstance(self.init, str) and self.init == "lmmse":
                starts = equalize(problem, Schedule()).estimates

            def sample(part: Problem, model: IdealModel | Form) -> Solution:
                first = part.first_frame - problem.first_frame
                start = None if starts is None else starts[first : first + len(part.y)]
                return self._sample(part, model, start, streams)

            if (ideal := problem.operator.diagonal) is not None and prior_llr is None:
                return sample(problem, ideal)
            parts = forms_of(problem, PRUNE if problem.cells > MOST_UNPRUNED_CELLS else 0.0)
            return joined(sample(*part) for part in parts)

        return detect_with(solve, whole)
