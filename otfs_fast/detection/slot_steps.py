"""The iterative linear steps on slots, which differ in the cells that share a variance."""

import numpy as np

from .._checks import Array
from .._kernels import linear as kernels
from ..channel.continuous import SlotModel
from ..modulation.precoder import Precoder
from .general_step import general_step
from .problem import Problem
from .safeguards import Safeguard
from .solution import Solution
from .steps import Schedule, for_load, in_groups, is_iterated, joint_room_for, room_for


def on_slots(problem: Problem) -> tuple[SlotModel, Precoder]:
    slots, precoder = problem.operator.slots, problem.operator.precoder
    assert slots is not None
    assert precoder is not None
    return slots, precoder


def _solved(problem: Problem, schedule: Schedule, out: Solution) -> Solution:
    slots, precoder = on_slots(problem)
    kernels.iterative(problem.in_streams(slots.framing), schedule, out, slots, precoder)
    return out


def _has_rows_apart(problem: Problem) -> bool:
    """Whether rows at a slot's ends may need their own variances; see seam.hpp, split_row.hpp."""
    slots, precoder = on_slots(problem)
    if not precoder.keeps_rows:
        return False
    if slots.framing.period == slots.framing.M:
        return slots.is_continuous
    return (
        slots.framing.prefix.wraps_slots
        and slots.paths.gains.shape[1:3] == (1, 1)
        and slots.weights is None
        and problem.constellation.bits_per_symbol > 2
    )


def chirps_fade(problem: Problem) -> Array:
    """For each map, whether its symbols are chirps that differ in gain; see chirp_rows.hpp.

    A sample of delay moves a chirp by a symbol for each time that it crosses the band, and a bin of
    Doppler by one symbol. Paths that move it alike add up, and so make it fade.
    """
    slots, precoder = on_slots(problem)
    if precoder.after is None or problem.operator.sent_shape[0] > 1 or problem.cells < 3:
        return np.zeros(1, bool)
    first, second, third = precoder.after[:3]
    rate = abs(np.angle(first * third / second**2)) / (2 * np.pi)
    return rate < np.ptp(slots.paths.dopplers, axis=1) + (1 - 1e-6) / problem.cells


def pooled_step(problem: Problem, schedule: Schedule) -> Solution:
    """For symbols that are spread over the frame, and share a variance for each antenna."""
    n_tx, M, _ = problem.operator.sent_shape

    def solve(part: Problem, has_rows: bool) -> Solution:
        groups = n_tx * (M if has_rows else 1)
        return _solved(part, schedule, joint_room_for(part, schedule, groups))

    return in_groups(problem, chirps_fade(problem) | _has_rows_apart(problem), solve)


def cell_step(problem: Problem, schedule: Schedule) -> Solution:
    """For OFDM, whose cells each have their own variance."""
    return _solved(problem, schedule, joint_room_for(problem, schedule, problem.cells))


def per_slot_step(problem: Problem, schedule: Schedule) -> Solution:
    """For DFT-s-OFDM, whose slots each have their own variance."""
    if problem.are_streams_apart:
        return pooled_step(problem, schedule)
    if problem.is_overloaded and _has_known_samples(problem):  # those may tell the streams apart
        return general_step(problem, schedule)
    if problem.operator.sent_shape[0] == 1 or not is_iterated(problem, schedule):
        return _by_slot(problem, schedule)
    slots = on_slots(problem)[0]
    gains = slots.paths.gains if slots.weights is None else problem.operator.cell_gains()
    gains = gains.reshape(*gains.shape[:3], -1)
    gram = np.einsum("frtp,frup->ftu", gains.conj(), gains)
    powers = np.einsum("ftt->ft", gram).real
    least = schedule.tuning.slot_coupling * powers[:, None] * powers[..., None]
    is_coupled = np.tril(abs(gram) ** 2 > least, -1).any(axis=(1, 2))
    together = general_step if problem.is_overloaded else pooled_step
    return in_groups(
        problem, is_coupled, lambda part, key: (together if key else _by_slot)(part, schedule)
    )


def _has_known_samples(problem: Problem) -> bool:
    """Whether any slot holds both data and known cells."""
    if problem.is_data is None:
        return False
    is_data = problem.is_data.reshape(problem.operator.sent_shape)
    return bool((is_data.any(axis=1) != is_data.all(axis=1)).any())


def _by_slot(problem: Problem, schedule: Schedule) -> Solution:
    (n_tx, M, N), frames = problem.operator.sent_shape, len(problem.y)
    # A row runs across slots, so it has no variance of its own to be judged by.
    safeguards = schedule.safeguards & ~Safeguard.WEAK_ROWS
    schedule = for_load(problem, schedule._replace(safeguards=safeguards))
    out = _solved(problem, schedule, room_for(problem, n_tx * N))
    assert out.first_precisions is not None

    def per_cell(values: Array) -> Array:
        return np.repeat(values.reshape(frames, -1, 1, N), M, axis=2).reshape(frames, -1)

    return out._replace(
        precisions=per_cell(out.precisions), first_precisions=per_cell(out.first_precisions)
    )
