"""The linear step for any operator, by conjugate gradients; see src/detection/linear/general.cpp.

The filter's mean gain comes from the operator's cell gains if it has them, and else from probes.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from .._checks import Array
from .._kernels import linear as kernels
from ..operators.cells import to_slots
from ..operators.compiled import between_frames, between_slots, callbacks_of, has_compiled_precoder
from ..operators.operator import Node
from .matrix_step import matrix_step
from .problem import Problem
from .solution import Solution
from .steps import Schedule, in_groups, is_iterated, joint_room_for, room_for
from .survey import PER_CELL, Probing, probing_for, runs_of_cells

# EP's products may be wrong by this share of the noise, which costs 0.004 dB; and by at most the
# second share of the signal.
MODEL_ERROR, MOST_ERROR = 1e-3, 1e-4
# The noise's covariance may be wrong by this share of its energy, far below its least gain.
COVARIANCE_ERROR = 1e-8
# A gain for each cell takes 17 solves an iteration, of some tens of products each. Up to this many
# cells, building the matrix takes fewer.
FEW_CELLS = 1024


def _allowed_errors(problem: Problem, schedule: Schedule) -> tuple[Array, Array]:
    """For each map of the channel, and for the covariance."""
    is_rough = is_iterated(problem, schedule) and bool(schedule.safeguards)
    errors = MODEL_ERROR * problem.noise_var / np.maximum(problem.power, 1e-12)
    errors = np.minimum(errors, MOST_ERROR) * is_rough
    shared = errors if problem.operator.frames > 1 else errors.min(keepdims=True)
    return shared, np.array([COVARIANCE_ERROR * is_rough])


def _run(
    problem: Problem,
    schedule: Schedule,
    out: Solution,
    channel: Node,
    noise: Node | None,
    is_tall: bool = False,
    probing: Probing | None = None,
) -> Solution:
    callbacks = callbacks_of(channel) + callbacks_of(noise)
    if callbacks:  # a user's function need not be safe in threads
        problem = replace(problem, threads=1)
    kernels.general(problem, schedule, out, channel, noise, is_tall, probing)
    for error in filter(None, (one.error for one in callbacks)):
        raise error
    return out


def _by_cell_gains(problem: Problem, schedule: Schedule) -> Solution:
    operator, noise, dtype = problem.operator, problem.noise, problem.y.dtype
    assert operator.precoder is not None
    (n_tx, M, _), (n_rx, rows, _) = operator.sent_shape, operator.received_shape
    is_tall = n_rx > n_tx or rows > M
    if is_tall and noise is not None:
        inverse = noise.inverse()
        is_tall, noise = inverse is not None, inverse or noise
    errors, noise_error = _allowed_errors(problem, schedule)
    channel = between_slots(operator, errors, dtype)
    colour = None if noise is None else between_slots(noise, noise_error, dtype)
    slots = replace(problem, y=to_slots(operator.precoder, M, problem.y, problem.threads))
    return _run(slots, schedule, joint_room_for(problem, schedule, n_tx), channel, colour, is_tall)


def _by_probes(problem: Problem, schedule: Schedule, runs: Any) -> Solution:
    operator, noise, dtype = problem.operator, problem.noise, problem.y.dtype
    is_cheap = operator.frames == 1 and noise is None and problem.cells <= FEW_CELLS
    if runs == PER_CELL and schedule.solver == "auto" and is_cheap and not operator.precoder:
        return matrix_step(problem, schedule)
    errors, noise_error = _allowed_errors(problem, schedule)
    channel = between_frames(operator, errors, dtype)
    colour = None if noise is None else between_frames(noise, noise_error, dtype)
    out = room_for(problem, problem.cells if runs == PER_CELL else int(runs))
    return _run(problem, schedule, out, channel, colour, probing=probing_for(problem, int(runs)))


def general_step(problem: Problem, schedule: Schedule) -> Solution:
    operator, noise = problem.operator, problem.noise
    # Cell gains give a mean over the frame, which suits only symbols that are spread over it.
    is_spread = operator.precoder is not None and not operator.precoder.is_spectral
    is_square = operator.received_shape[1] == operator.sent_shape[1]
    has_noise_gains = noise is None or (has_compiled_precoder(noise) and is_square)
    is_spread = is_spread and not problem.are_streams_apart
    if is_spread and has_compiled_precoder(operator) and has_noise_gains:
        return _by_cell_gains(problem, schedule)
    return in_groups(
        problem, runs_of_cells(problem), lambda part, runs: _by_probes(part, schedule, runs)
    )
