"""What the linear steps share."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._checks import Array
from .problem import Problem
from .safeguards import ALL, Safeguard
from .solution import Solution, joined
from .tuning import TUNED, Tuning

GROUP_BITS = 6  # as in joint_messages.hpp
PRECISE_ERROR = 1e-4  # as in loop.hpp


class Schedule(NamedTuple):
    """How EP iterates. The defaults are LMMSE."""

    iterations: int = 1
    damping: float = 1.0
    tolerance: float = 0.0
    solver: str = "auto"
    safeguards: Safeguard = ALL
    tuning: Tuning = TUNED


Step: TypeAlias = Callable[[Problem, Schedule], Solution]


def is_iterated(problem: Problem, schedule: Schedule) -> bool:
    return schedule.iterations > 1 or problem.earlier_estimates is not None


def for_load(problem: Problem, schedule: Schedule) -> Schedule:
    """With more streams than receive antennas, EP's systems are solved to the end, as LMMSE's are.

    The denoiser tells such streams apart by their weakest gains, where the preconditioner
    understates a solve's error most.
    """
    if not problem.is_overloaded:
        return schedule
    to_the_end = PRECISE_ERROR * max(problem.constellation.bits_per_symbol, 2) ** 2
    return schedule._replace(tuning=schedule.tuning._replace(solve_error=to_the_end))


def room_for(problem: Problem, groups: int) -> Solution:
    """What a step's kernel fills, with `groups` precisions a frame."""
    estimates, precisions = problem.outputs(groups)
    first, unsolved = np.empty_like(precisions), np.zeros(len(estimates), bool)
    taken = np.array([1], np.int32).repeat(len(estimates))
    return Solution(
        estimates, precisions, first_precisions=first, is_unsolved=unsolved, iterations=taken
    )


def joint_room_for(problem: Problem, schedule: Schedule, groups: int) -> Solution:
    """The same, for a step whose denoiser may take a cell's symbols together."""
    out, n_tx = room_for(problem, groups), problem.operator.sent_shape[0]
    if n_tx == 1 or not is_iterated(problem, schedule):
        return out
    bits = problem.constellation.bits_per_symbol
    llr, marks = (
        np.zeros((*out.estimates.shape, bits), out.precisions.dtype),
        np.zeros(len(problem.y), bool),
    )
    # Only where cells share their variances does a joint denoiser imply coupling.
    has_groups = n_tx > max(GROUP_BITS // bits, 1) + 1 and groups < problem.cells
    return out._replace(
        joint_llr=llr, is_joint=marks, has_coupled_groups=marks if has_groups else None
    )


def in_groups(problem: Problem, keys: Array, solve: Callable[[Problem, Any], Solution]) -> Solution:
    """Solve the frames that share a key together, and put them back in order."""
    if len(keys) == 1 or (keys == keys[0]).all():
        return solve(problem, keys[0])
    whole = joined(solve(problem.take(keys == key), key) for key in np.unique(keys))
    order = np.argsort(np.argsort(keys, kind="stable"))
    return Solution._make(None if values is None else values[order] for values in whole)
