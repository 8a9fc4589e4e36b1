"""A detector's soft output."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .._checks import Array


class Solution(NamedTuple):
    """Each symbol as seen through Gaussian noise. Every field has a row a frame.

    Attributes:
        estimates: The means, `(frames, cells)`: unbiased, and without the symbol's own prior.
        precisions: One over their error variances. Each serves a run of consecutive cells.
        labels: The decided points, if they are not those nearest to the estimates.
        costs: `||y - H x||^2` of those.
        first_precisions: Those of the first iteration, before anything was fed back.
        is_unsolved: The frames whose last linear step did not converge.
        joint_llr: Extrinsic LLRs `(frames, cells, bits)` of the frames in `is_joint`, whose errors
            are correlated across antennas. Their estimates and precisions tell less than these.
            The other frames have zeros.
        has_coupled_groups: The frames with more coupled antennas than are denoised together.
        iterations: Those that each frame took.
    """

    estimates: Array
    precisions: Array
    labels: Array | None = None
    costs: Array | None = None
    first_precisions: Array | None = None
    is_unsolved: Array | None = None
    joint_llr: Array | None = None
    is_joint: Array | None = None
    has_coupled_groups: Array | None = None
    iterations: Array | None = None

    def per_cell(self, values: Array) -> Array:
        return values.repeat(self.estimates.shape[1] // values.shape[1], axis=1)

    def cell_precisions(self) -> Array:
        return self.per_cell(self.precisions)

    def with_cell_precisions(self) -> "Solution":
        first = None if self.first_precisions is None else self.per_cell(self.first_precisions)
        return self._replace(precisions=self.cell_precisions(), first_precisions=first)

    def of(self, frames: Array) -> "Solution":
        """That of some frames."""
        return Solution._make(None if values is None else values[frames] for values in self)

    def after(self, earlier: "Solution") -> "Solution":
        """As the continuation of an earlier run, whose first iteration was the first of all."""
        if earlier.first_precisions is None:
            return self
        if earlier.precisions.shape != self.precisions.shape:
            return self.with_cell_precisions().after(earlier.with_cell_precisions())
        taken = self.iterations
        if taken is not None and earlier.iterations is not None:
            taken = taken + earlier.iterations
        return self._replace(first_precisions=earlier.first_precisions, iterations=taken)

    def with_frames(self, frames: Array, part: "Solution") -> "Solution":
        """Those of some frames replaced, in place where the shapes allow."""
        whole = self
        if self.precisions.shape[1] != part.precisions.shape[1]:
            whole, part = self.with_cell_precisions(), part.with_cell_precisions()
        whole.estimates[frames], whole.precisions[frames] = part.estimates, part.precisions
        if whole.iterations is not None and part.iterations is not None:
            whole.iterations[frames] = part.iterations
        return whole


def joined(solutions: Iterable[Solution]) -> Solution:
    first, *rest = solutions
    if not rest:
        return first
    if any(other.precisions.shape[1] != first.precisions.shape[1] for other in rest):
        first, *rest = (one.with_cell_precisions() for one in (first, *rest))
    counts = [len(one.estimates) for one in (first, *rest)]

    def concatenated(*parts: Array | None) -> Array | None:
        like = next((part for part in parts if part is not None), None)
        if like is None:
            return None
        blanks = (np.zeros((count, *like.shape[1:]), like.dtype) for count in counts)
        return np.concatenate([b if p is None else p for p, b in zip(parts, blanks, strict=True)])

    return Solution._make(map(concatenated, first, *rest))
