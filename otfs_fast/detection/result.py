"""What a detector returns."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._checks import Array
from .._method import lazy
from ..constellation import (
    MAX_LLR,
    bits_to_labels,
    decide,
    labels_to_bits,
    soft_bits,
)
from .llr_scaling import scaled, slopes_of
from .problem import Problem
from .solution import Solution as Solution


class Detection:
    """A detector's decisions. Your own detector can return one of these.

    Attributes:
        symbols: The decided frames, `(..., M, N)`, with known cells in place.
        bits: `uint8`, `(..., data cells * bits_per_symbol)`.
        llr: `log P(b=0) / P(b=1)` for each of `bits`; finite, and of the sign that `bits` has.
        extrinsic_llr: `llr` without each bit's own prior: what to hand to a decoder.
        estimates: Unbiased soft estimates of the symbols, `(..., M, N)`.
        cost: For `Gibbs`, `||y - H symbols||^2` of each frame; otherwise None.
        iterations: Those that each frame took, if the detector iterates; otherwise None. Set it in
            your own, and `simulate` reports its mean.
        solution: A built-in detector's estimates with their error variances; otherwise None.

    A detector that takes `prior_llr` should give `extrinsic_llr` too. It defaults to `llr`.
    """

    cost: Array | None = None
    iterations: Array | int | None = None
    solution: Solution | None = None

    def __init__(
        self, symbols: Array, bits: Array, llr: Array, extrinsic_llr: Array | None = None
    ) -> None:
        self.symbols = self.estimates = symbols
        self.bits = bits
        self.llr = llr
        self.extrinsic_llr = llr if extrinsic_llr is None else extrinsic_llr

    def __repr__(self) -> str:
        return f"Detection(symbols of shape {np.shape(self.symbols)})"


class SoftDetection(Detection):
    """Works out bits and LLRs only when they are asked for."""

    solution: Solution

    def __init__(self, solution: Solution, problem: Problem, scales_llrs: bool) -> None:
        self.solution, self._scales_llrs, batch = solution, scales_llrs, problem.batch
        self._constellation, self._layout = problem.constellation, problem.layout
        self._prior, self._batch, self._threads = problem.prior, batch, problem.threads
        self.estimates = solution.estimates.reshape(batch + problem.frame_shape)
        if solution.costs is not None:
            self.cost = solution.costs.reshape(batch)[()]
        if solution.iterations is not None:
            self.iterations = solution.iterations.reshape(batch)[()]

    @lazy
    def _labels(self) -> Array:
        solution, prior = self.solution, self._prior
        if solution.labels is not None:
            return solution.labels
        precisions = None if prior is None else solution.cell_precisions()
        labels = decide(self._constellation, solution.estimates, precisions, prior, self._threads)
        if solution.joint_llr is not None and np.any(frames := solution.is_joint):
            llr = solution.joint_llr[frames] + (0 if prior is None else prior[frames])
            labels[frames] = bits_to_labels(llr < 0, llr.shape[-1])[..., 0]
        return labels

    def _of_data(self, values: Array) -> Array:
        return values if self._layout is None else values.take(self._layout.data_cells, axis=1)

    def _in_batch(self, values: Array) -> Array:
        return values.reshape(*self._batch, values.shape[1])

    @lazy
    def _data_prior(self) -> Array | None:
        return None if self._prior is None else self._of_data(self._prior)

    @lazy
    def _data_labels(self) -> Array:
        return self._of_data(self._labels)

    @lazy
    def symbols(self) -> Array:  # type: ignore[override]
        points = self._constellation.points.astype(self.estimates.dtype)
        symbols = points.take(self._data_labels)
        placed = symbols if self._layout is None else self._layout.place(symbols)
        return placed.reshape(self.estimates.shape)

    @lazy
    def bits(self) -> Array:  # type: ignore[override]
        return self._in_batch(
            labels_to_bits(self._data_labels, self._constellation.bits_per_symbol)
        )

    def _of_groups(self, values: Array) -> Array:
        """Values of runs of cells, as runs of data cells."""
        is_plain = self._layout is None or values.shape[1] == 1
        return values if is_plain else self._of_data(self.solution.per_cell(values))

    @lazy
    def _evidence(self) -> Array:
        solution, constellation = self.solution, self._constellation
        estimates, by_group = (
            self._of_data(solution.estimates),
            self._of_groups(solution.precisions),
        )
        precisions = by_group.repeat(estimates.shape[1] // by_group.shape[1], axis=1)
        is_data = None if self._layout is None else self._layout.is_data
        prior = self._data_prior
        llr = soft_bits(constellation, estimates, precisions, prior, self._threads, is_data)
        if solution.joint_llr is not None and np.any(frames := solution.is_joint):
            joint = self._of_data(solution.joint_llr[frames]).clip(-MAX_LLR, MAX_LLR)
            llr[frames] = joint.reshape(len(joint), -1)
        if self._scales_llrs and solution.first_precisions is not None:
            llr = scaled(llr, self._of_groups(slopes_of(solution)))
        return self._in_batch(llr)

    def __reduce__(self) -> tuple[Any, ...]:
        soft: dict[str, Any] = {
            "extrinsic_llr": self.extrinsic_llr,
            "estimates": self.estimates,
            "cost": self.cost,
        }
        soft["iterations"] = self.iterations
        return Detection, (self.symbols, self.bits, self.llr), soft

    @lazy
    def extrinsic_llr(self) -> Array:  # type: ignore[override]
        return self._evidence

    @lazy
    def llr(self) -> Array:  # type: ignore[override]
        llr, prior = self._evidence, self._data_prior
        if prior is not None:
            llr = llr + prior.reshape(llr.shape)
        # A decision is a whole symbol, or a sample, so an uncertain bit can lean against it.
        signs = 1 - 2 * self.bits.astype(llr.dtype)
        return signs * np.maximum(signs * llr, 1e-9)


def data_labels(found: Detection) -> Array | None:
    """The decided labels, a row a frame, if the detector kept them."""
    return found._data_labels if isinstance(found, SoftDetection) else None


def solution_if_any(found: Any) -> Solution | None:
    """The estimates and precisions behind a detection, if the detector kept them."""
    return found.solution if isinstance(found, Detection) else None


def solution_of(name: str, found: Detection | Solution) -> Solution:
    solution = found if isinstance(found, Solution) else solution_if_any(found)
    if solution is None:
        raise TypeError(f"{name} must be what a built-in detector returned, got {found!r}")
    return solution
