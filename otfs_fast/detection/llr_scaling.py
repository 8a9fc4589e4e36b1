"""The one scaling of EP's LLRs."""

import numpy as np

from .._checks import Array
from .solution import Solution

# Written by `python bench/llrs.py fit`.
STRENGTH, POWER, GROUPS_FACTOR = 0.52, 1.23, 3.67


def feedback_shares(solution: Solution) -> Array:
    """The share of each precision that iterating added."""
    assert solution.first_precisions is not None
    return np.maximum(1 - solution.first_precisions / np.maximum(solution.precisions, 1e-30), 0)


def slopes_of(solution: Solution) -> Array:
    """For each precision, the `a` of `scaled`. Antennas in other groups confirm errors most."""
    slopes = STRENGTH * feedback_shares(solution) ** POWER
    if solution.has_coupled_groups is not None:
        slopes[solution.has_coupled_groups] *= GROUPS_FACTOR
    return slopes


def scaled(llr: Array, slopes: Array) -> Array:
    """`asinh(a L) / a`, with a row a frame. Each slope `a` serves a run of bits.

    Coupled symbols can be wrong together and confirm each other. That is consistent with all that
    the frame shows, so no variance can describe it, and it takes feedback to happen. Small LLRs
    stay as they are, and so do all on a flat channel. No decision changes.
    """
    slopes = np.maximum(slopes, 1e-12).astype(llr.dtype)
    if slopes.shape[1] > 1:
        slopes = slopes.repeat(llr.shape[1] // slopes.shape[1], axis=1)
    return np.arcsinh(llr * slopes) / slopes
