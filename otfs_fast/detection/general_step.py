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
from ..operators.composed import Product
from ..operators.operator import Node
from ..operators.plans import EXACT
from .matrix_step import matrix_step
from .problem import Problem
from .solution import Solution
from .steps import Schedule, Step, for_load, in_groups, is_iterated, joint_room_for, room_for
from .survey import PER_CELL, Probing, probing_for, runs_of_cells

# EP's products may be wrong by this share of the noise, which costs 0.004 dB.
MODEL_ERROR = 1e-3
# The most that the kernels let the signal be above white noise, in single precision.
WIDEST_RANGE = 1e5
# A gain for each cell takes 17 solves an iteration, of some tens of products each. Up to this many
# cells, building the matrix takes fewer, and it is exact.
FEW_CELLS = 1024


def _covariance_error(problem: Problem) -> float:
    """The share of its energy that a product may get wrong, and its least gain be near enough."""
    if problem.noise is None or not has_compiled_precoder(problem.noise):
        return MODEL_ERROR  # which no product uses
    least, most = problem.noise.extreme_gains()
    return MODEL_ERROR * (least / most) ** 2


def _has_deep_nulls(problem: Problem) -> Array:
    """For each frame, whether the noise's least gain is lost in single precision.

    It may be lost in the covariance's own products, or beside the signal's greatest gain.
    """
    if problem.noise is None or not has_compiled_precoder(problem.noise):
        return np.zeros(1, bool)
    least, most = problem.noise.extreme_gains()
    is_faint = problem.power * most**2 > WIDEST_RANGE * problem.noise_var * least
    return is_faint | (_covariance_error(problem) < EXACT[8])


def _allowed_errors(problem: Problem, schedule: Schedule) -> tuple[Array, Array]:
    """For each map of the channel, and for the covariance."""
    is_rough = is_iterated(problem, schedule) and bool(schedule.safeguards)
    errors = MODEL_ERROR * problem.noise_var / np.maximum(problem.power, 1e-12)
    errors = np.minimum(errors, schedule.tuning.most_error) * is_rough
    shared = errors if problem.operator.frames > 1 else errors.min(keepdims=True)
    return shared, np.array([_covariance_error(problem) * is_rough])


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


def _spares_samples(problem: Problem, schedule: Schedule) -> bool:
    """Whether many symbols are known, or in EP may be known long before another stream's."""
    known = 0 if problem.is_data is None else 1 - problem.is_data.mean()
    has_rivals = problem.operator.sent_shape[0] > 1 and is_iterated(problem, schedule)
    return bool(schedule.safeguards and (has_rivals or known >= 2 * schedule.tuning.known_overlap))


def _by_cell_gains(problem: Problem, schedule: Schedule) -> Solution:
    """A square system has two forms. The tall one can stall where it is nearly singular."""
    (n_tx, M, _), (n_rx, rows, _) = problem.operator.sent_shape, problem.operator.received_shape
    schedule, is_square = for_load(problem, schedule), (n_rx, rows) == (n_tx, M)
    if not (is_square and _spares_samples(problem, schedule)):
        return _in_one_form(problem, schedule, (n_rx, rows) > (n_tx, M))
    found = _in_one_form(problem, schedule, True)
    if (is_unsolved := found.is_unsolved) is None or not is_unsolved.any():
        return found

    def solve(part: Problem, has_stalled: bool) -> Solution:
        return _in_one_form(part, schedule, False) if has_stalled else found.of(is_unsolved == 0)

    return in_groups(problem, is_unsolved, solve)


def _in_one_form(problem: Problem, schedule: Schedule, is_tall: bool) -> Solution:
    operator, noise, dtype = problem.operator, problem.noise, problem.y.dtype
    assert operator.precoder is not None
    n_tx, M, _ = operator.sent_shape
    if is_tall and noise is not None:
        inverse = noise.inverse()
        is_tall, noise = inverse is not None, inverse or noise
    errors, noise_error = _allowed_errors(problem, schedule)
    channel = between_slots(operator, errors, dtype)
    colour = None if noise is None else between_slots(noise, noise_error, dtype)
    slots = replace(problem, y=to_slots(operator.precoder, M, problem.y, problem.threads))
    return _run(slots, schedule, joint_room_for(problem, schedule, n_tx), channel, colour, is_tall)


def _in_double_precision(step: Step, problem: Problem, schedule: Schedule) -> Solution:
    def cast(values: Any, real: Any) -> Any:
        types = {"f": real, "c": np.result_type(real, np.complex64)}
        return None if values is None else values.astype(types.get(values.dtype.kind, values.dtype))

    names = "y", "prior", "earlier_estimates", "earlier_precisions"
    wide = replace(problem, **{name: cast(getattr(problem, name), float) for name in names})
    return Solution._make(cast(values, problem.y.real.dtype) for values in step(wide, schedule))


def _whitened(problem: Problem, schedule: Schedule) -> Solution:
    """With whole products, and with the noise's colour taken out first.

    A matched filter's nulls are in the signal too, so `H V H^H + G` has the square of their depth.
    No preconditioner on slots can follow that, since a slot's edges leak into the nulls.
    """
    assert problem.noise is not None
    whitener = problem.noise.whitening_filter()
    y, operator = whitener.forward(problem.y, problem.threads), Product(whitener, problem.operator)
    white = replace(problem, y=y, operator=operator, noise=None)
    return _with_its_noise(white, schedule._replace(tuning=schedule.tuning._replace(most_error=0)))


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


def has_spread_symbols(problem: Problem) -> bool:
    """Cell gains give a mean over the frame, which suits only symbols that are spread over it."""
    precoder = problem.operator.precoder
    is_spread = precoder is not None and not precoder.is_spectral and not problem.are_streams_apart
    return is_spread and has_compiled_precoder(problem.operator)


def _with_its_noise(problem: Problem, schedule: Schedule) -> Solution:
    operator, noise = problem.operator, problem.noise
    is_square = operator.received_shape[1] == operator.sent_shape[1]
    has_noise_gains = noise is None or (has_compiled_precoder(noise) and is_square)
    if has_spread_symbols(problem) and has_noise_gains:
        return _by_cell_gains(problem, schedule)
    return in_groups(
        problem, runs_of_cells(problem), lambda part, runs: _by_probes(part, schedule, runs)
    )


def _probes_a_singular_precision(problem: Problem, schedule: Schedule) -> bool:
    """Whether EP must measure the joint precision of more streams than there are antennas.

    Known cells call for probes. Streams on nearly one channel, as a downlink's estimated ones are,
    leave that matrix a null, which single precision loses. The residuals then contradict it.
    """
    is_probed = problem.is_data is not None and not problem.are_streams_apart
    return problem.is_overloaded and is_probed and is_iterated(problem, schedule)


def general_step(problem: Problem, schedule: Schedule) -> Solution:
    def solve(part: Problem, whitens: bool) -> Solution:
        if whitens or _probes_a_singular_precision(part, schedule):
            return _in_double_precision(_whitened if whitens else _with_its_noise, part, schedule)
        return _with_its_noise(part, schedule)

    return in_groups(problem, _has_deep_nulls(problem), solve)
