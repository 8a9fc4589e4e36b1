"""Picks the linear step that LMMSE, and each iteration of EP, is solved with."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._blocks import Setting
from .._checks import Array
from .._kernels import linear as kernels
from ..channel.propagation import has_integer_delays
from ..operators.banded import keeps_slots_apart
from ..operators.given import warn_of_probing
from .banded_step import banded_step, delay_range
from .general_step import general_step, has_spread_symbols
from .matrix_step import matrix_step
from .problem import Problem
from .slot_steps import cell_step, chirps_fade, on_slots, per_slot_step, pooled_step
from .solution import Solution, joined
from .steps import Schedule, Step, in_groups, room_for

SOLVERS = ("auto", "exact", "iterative")
SOLVER_SETTING = {
    "solver": Setting(str, "auto (the cheaper), exact or iterative", tried=("iterative",))
}


def _diagonal_step(problem: Problem, schedule: Schedule) -> Solution:
    out = room_for(problem, 1)
    kernels.diagonal(problem, schedule, out, problem.operator.diagonal)
    return out


def _cell_step(problem: Problem, schedule: Schedule) -> Solution:
    is_small = schedule.solver == "auto" and problem.cells <= schedule.tuning.small_frame
    return cell_step(problem, schedule._replace(solver="exact") if is_small else schedule)


def _matrix_step(problem: Problem, schedule: Schedule) -> Solution:
    warn_of_probing(problem.operator)
    return matrix_step(problem, schedule)


def _suits_band(problem: Problem, schedule: Schedule) -> Array | bool:
    if schedule.solver != "auto":
        return schedule.solver == "exact"
    band, precoder = problem.operator.band, on_slots(problem)[1]
    assert band is not None
    framing, cells, tuning = band.framing, problem.cells, schedule.tuning
    is_integer = has_integer_delays(band.paths)
    is_large = cells > tuning.small_frame and max(tuning.few_rows, tuning.fewest_rows) < framing.M
    if is_large and band.is_continuous and not np.count_nonzero(is_integer):
        return False  # the usual, and quick
    first, last = delay_range(band.paths)
    are_apart = keeps_slots_apart(framing, first, last)
    is_narrow = is_integer & (last - first <= tuning.narrow_band)
    is_narrow &= are_apart | (cells <= tuning.narrow_frame)
    # OTFS's sampled model is there to repeat earlier results, and those had the exact step.
    repeats = ~is_integer & (not band.is_continuous and precoder.is_zak)
    most_rows = np.where(are_apart, tuning.few_rows, tuning.fewest_rows) * precoder.keeps_rows
    is_small = (most_rows >= framing.M) | (cells <= tuning.small_frame)
    # The band's step has one gain for all chirps.
    return (is_narrow | repeats | is_small) & ((cells <= tuning.tiny_frame) | ~chirps_fade(problem))


def _suits_matrix(problem: Problem, schedule: Schedule) -> Array | bool:
    """Any operator has a matrix, but it takes a product for each column to build."""
    operator, is_white = problem.operator, problem.noise is None
    if schedule.solver != "auto":
        return schedule.solver == "exact"
    if is_white and (operator.dense is not None or operator.matrix is not None):
        return True
    has_cheap_gains = operator.precoder is not None and problem.noise is operator.noise
    is_dear, tuning = has_cheap_gains and schedule.iterations > 1, schedule.tuning
    return problem.cells <= (tuning.tiny_frame if is_dear else tuning.small_frame)


def _suits_pooling(problem: Problem, schedule: Schedule) -> Array | bool:
    """Ideal pulses, and slots in which nothing moves, are diagonal: one step is then exact."""
    slots = on_slots(problem)[0]
    if slots.is_frozen or not _suits_matrix(problem, schedule):
        return True
    (_, delays, dopplers), framing = slots.paths, slots.framing
    is_still = ~dopplers.any(axis=1) & framing.prefix.wraps_slots
    is_covered = (delays.min(axis=1) >= 0) & (delays.max(axis=1) <= framing.length)
    return is_still & is_covered & (schedule.solver == "auto")


def _suits_overload(problem: Problem, schedule: Schedule) -> bool:
    """Whether there are more streams than receive antennas, and no matrix is cheaper.

    `H^H H` is then singular in every time-frequency cell, however many cells are known. The steps
    that solve with it slow down and lose a digit for each 10 dB of SNR. The general step solves
    with `H H^H`, which keeps its rank.
    """
    return (
        problem.is_overloaded
        and has_spread_symbols(problem)
        and not _suits_matrix(problem, schedule)
    )


# The first row whose form the operator offers, and which suits the frame, has its step. A frame is
# judged on its own, so that counts do not depend on the batch. The forms are for white noise.
STEPS: tuple[tuple[str | None, Callable[[Problem, Schedule], Any], Step], ...] = (
    ("diagonal", lambda *_: True, _diagonal_step),
    ("slots", lambda problem, _: on_slots(problem)[1].is_spectral, _cell_step),
    ("slots", lambda problem, _: on_slots(problem)[1].is_identity, per_slot_step),
    ("slots", _suits_overload, general_step),
    ("band", _suits_band, banded_step),
    ("band", lambda *_: True, pooled_step),
    ("slots", _suits_pooling, pooled_step),
    (None, _suits_matrix, _matrix_step),
)


def equalize(problem: Problem, schedule: Schedule, first_row: int = 0) -> Solution:
    for row, (form, suits, step) in enumerate(STEPS[first_row:], first_row):
        if form and (problem.noise is not None or getattr(problem.operator, form) is None):
            continue
        if (chosen := suits(problem, schedule)) is True:
            return step(problem, schedule)
        if chosen is False or not np.count_nonzero(chosen):
            continue

        def solve(part: Problem, is_chosen: bool, row: int = row, step: Step = step) -> Solution:
            return step(part, schedule) if is_chosen else equalize(part, schedule, row + 1)

        return in_groups(problem, np.atleast_1d(chosen), solve)
    if problem.operator.dense is not None:  # the general step compiles one matrix, and no stack
        return joined(general_step(run, schedule) for run in problem.runs())
    return general_step(problem, schedule)
