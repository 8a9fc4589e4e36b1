"""Estimates the noise variance from the frames themselves, by turns with EP."""

import math
from contextlib import nullcontext
from typing import NamedTuple

import numpy as np

from .. import _checks as check
from .._checks import Array
from ..adapters.blocks import Blocks
from ..adapters.detector import DetectorAdapter
from ..detection.ep import EP
from ..detection.lmmse import LMMSE
from ..detection.solution import Solution
from ..estimation.data_aided.bem_fit import ODD_FRAME
from ..estimation.data_aided.convergence import NEGLIGIBLE
from .csi import Csi, Observation
from .decision_directed import ITERATIONS, FittedCsi, acquired
from .residual import MOST_TAKEN_IF_SURE, Measurement, mean_power, measure_noise, residual

# As shares of the received power. The rounds start at 17 dB, amid the SNRs that links work at, and
# go either way from there. The least that is reported is near the rounding of single precision.
FIRST_GUESS, LEAST_NOISE = 0.02, 1e-12
# A Wiener filter that is told `1 + e` times the noise adds at most `e^2 / 4` of its own error. So
# an estimate is final once it is within 0.8 dB.
TOLERANCE_DB = 10 * math.log10(1 + 2 * math.sqrt(NEGLIGIBLE))
# These two only bound the time. A detection that is cut short can stall on wrong decisions, so a
# variance that has not settled after a few rounds gets whole ones.
MAX_ROUNDS, BRIEF_ROUNDS = 32, 3
LEAST_GUARD = 3  # rows, for a median


def _less(variance: Array, part: Array) -> Array:
    """Their difference if the part is small. It is an estimate, and may exceed the whole."""
    return variance * np.exp(-np.clip(part / np.where(variance > 0, variance, 1), -1, 1))


def _is_refitted(blocks: Blocks, seen: Observation) -> bool:
    data_aided = blocks.estimator.data_aided if blocks.estimator else None
    return seen.paths is None and data_aided is not None and data_aided.refits > 0


def _guard(blocks: Blocks) -> Array | None:
    """The rows without data, if there are enough."""
    rows = np.flatnonzero(~blocks.is_data.any(axis=(0, 2)))
    return rows if rows.size >= LEAST_GUARD else None


def _first_guess(blocks: Blocks, seen: Observation, power: Array) -> tuple[Array, Csi | None]:
    """The median power that the pilot's response leaves in its guard's rows, and that estimate.

    Without a guard, a fit to the data gets one round from the pilot alone, as it would not forget a
    start that is far too sure.
    """
    guess, shape = FIRST_GUESS * power, blocks.frame_shape
    if (guard := _guard(blocks)) is None:
        if not _is_refitted(blocks, seen):
            return guess, None
        with check.holding_warnings():  # a guess is no cause to warn
            csi = acquired(blocks, seen._replace(noise_var=guess))
            solution = csi.detect(DetectorAdapter(EP(ITERATIONS))).solution
            return _updated(csi, measure_noise(csi, solution), power)[0], None
    # Most of the guard's cells hold only noise. A fit that is told far less would absorb some.
    cells = abs(seen.y[:, :, guard].astype(complex)) ** 2
    guess = np.clip(np.median(cells, axis=(1, 2, 3)) / math.log(2), LEAST_NOISE * power, power)
    # A fit is kept, and warns only of its pilot.
    with nullcontext() if _is_refitted(blocks, seen) else check.holding_warnings():
        csi = acquired(blocks, seen._replace(noise_var=guess))
    model = csi.model()
    assert model.layout is not None
    known = np.broadcast_to(model.layout.known.reshape(shape), (len(power), *shape))
    left = residual(model, known, seen.threads)[:, :, guard]
    by_row = np.mean(abs(left.astype(complex)) ** 2, axis=(1, 3))
    return np.clip(np.median(by_row, axis=1), LEAST_NOISE * power, power), csi


def _updated(csi: Csi, measured: Measurement, power: Array) -> tuple[Array, Array]:
    """Each frame's next variance, and whether that needs another round."""
    variance, symbol_var, taken, _ = measured
    found = np.clip(_less(variance, csi.residual_bias(symbol_var)), LEAST_NOISE * power, power)
    step_db = abs(10 * np.log10((found + 1e-300) / (csi.seen.noise_var + 1e-300)))
    # The steps still to come add up to about `taken` times this one.
    return found, step_db > TOLERANCE_DB / np.maximum(taken, 1)


class _LastRound(NamedTuple):
    """For each frame, how its variance rose, and the `taken` and `even_part` that it had."""

    rise: Array
    taken: Array
    even: Array


def _remeasure(
    csi: FittedCsi, due: Array, solution: Solution, power: Array, last: _LastRound
) -> Array:
    """Gives some frames a new variance, and notes it in `last`. Returns those that it moved."""
    with csi.part(due) as part:
        measured = measure_noise(part, solution)
        found, has_moved = _updated(part, measured, power[due])
    # A resumed detection lags behind the variance and can overshoot, so turns are halved.
    rise = found - part.seen.noise_var
    csi.assume_noise(due, found - rise / 2 * (rise * last.rise[due] < 0))
    last.rise[due], last.taken[due], last.even[due] = rise, measured.taken, measured.even_part()
    return has_moved


@check.holding_warnings()
def _with_refits(
    csi: FittedCsi, full: DetectorAdapter, power: Array, start: Solution | None = None
) -> tuple[Solution, _LastRound]:
    """Decision-directed estimation that measures a frame's noise whenever its fit gets no further.

    Each variance gets the estimator's `refits` anew, since a fit's error follows what it is told.
    """
    brief = full.with_iterations(ITERATIONS)
    is_left, (rounds, fits) = np.ones(len(power), bool), np.zeros((2, len(power)))
    last = _LastRound(*np.zeros((3, len(power))))
    for _ in range(MAX_ROUNDS):
        is_brief = rounds < BRIEF_ROUNDS
        for detector, is_chosen in (brief, is_left & is_brief), (full, is_left & ~is_brief):
            if not (frames := np.flatnonzero(is_chosen)).size:
                continue
            with csi.part(frames) as part:
                solution = part.detect(detector, start=start and start.of(frames)).solution
                assert solution is not None
                before = part.fit.state.progress.sum(axis=1)
                part.refit(solution, None)
            fits[frames] += 1
            is_left[frames] = part.fit.has_not_converged() & (fits[frames] < csi.refits)
            # A fit may never converge: told too little noise it finds an excess, and told too much
            # it finds a lack, or swings to and fro.
            state = part.fit.state
            is_due = ~is_left[frames] | state.excess.any(axis=1)
            is_due |= state.cancelled.any(axis=1) | (state.progress.sum(axis=1) > before)
            if (due := frames[is_due]).size:
                moved = due[_remeasure(csi, due, solution.of(is_due), power, last)]
                is_left[moved], fits[moved] = True, 0
                rounds[due] += 1
            start = solution if start is None else start.with_frames(frames, solution)
        if not is_left.any():
            break
    assert start is not None
    return start, last


@check.holding_warnings()
def _from_below(
    csi: FittedCsi, full: DetectorAdapter, power: Array, frames: Array, told: Array
) -> tuple[FittedCsi, Solution, _LastRound]:
    """These frames afresh. Their fit converges as if `told` were known, before any round."""
    again = FittedCsi.of(csi.blocks, csi.seen._replace(noise_var=told).of(frames))
    start = again.detect(full, start=again.converge()).solution
    found, _ = _updated(again, measure_noise(again, start), power[frames])
    again.assume_noise(np.arange(len(frames)), found)
    return again, *_with_refits(again, full, power[frames], start)


def _may_confirm_itself(csi: FittedCsi, last: _LastRound) -> Array:
    """Whether a frame's variance may hold errors that less assumed noise would not have left."""
    fit, half = csi.fit, csi.seen.noise_var / 2
    # Unsure symbols never undo the pilot's error. Streams that stay mixed would be unsure anyway.
    is_disturbed = (fit.first_error > half) & ~fit.state.cancelled.any(axis=1)
    is_disturbed |= fit.pilot.is_under_data
    # With sure ones, a fit of many unknowns lags behind, and wrong decisions are uneven.
    is_lagging = fit.error_var > half
    is_sure = last.taken < MOST_TAKEN_IF_SURE
    return np.where(is_sure, is_lagging | np.isfinite(last.even), is_disturbed)


def _check_pilot(quiet: FittedCsi, taken: Array, power: Array, count: int) -> None:
    """Warns if, without noise or a guard, its error is too large for the symbols, by Shannon."""
    blocks, error = quiet.blocks, quiet.fit.first_error
    assert error is not None
    is_lost = (error * (blocks.constellation.points.size - 1) > power) & (
        taken > MOST_TAKEN_IF_SURE
    )
    if _guard(blocks) is None and np.count_nonzero(is_lost) > count // ODD_FRAME:
        check.warn(
            "in some frames the symbols stay unsure and the pilot's error can pass for noise, so "
            "the noise estimate may be far too high; use a stronger pilot, give noise_var, or "
            "leave estimate_noise out"
        )


def _from_both_sides(csi: FittedCsi, full: DetectorAdapter, power: Array) -> Solution:
    """Frames in doubt start again from their even part, or from no noise. The lower result wins."""
    solution, last = _with_refits(csi, full, power)
    if not (frames := np.flatnonzero(_may_confirm_itself(csi, last))).size:
        return solution
    told = np.maximum(np.where(np.isfinite(last.even), last.even, 0), LEAST_NOISE * power)
    again, other, theirs = _from_below(csi, full, power, frames, told)
    # Symbols that are less sure may only have absorbed the noise.
    is_better = theirs.taken <= np.maximum(last.taken[frames], MOST_TAKEN_IF_SURE)
    is_better &= again.seen.noise_var < csi.seen.noise_var[frames]
    taken = np.where(is_better, theirs.taken, last.taken[frames])
    _check_pilot(again, taken, power[frames], len(power))
    if not (chosen := np.flatnonzero(is_better)).size:
        return solution
    csi.fit.take_over(frames[chosen], again.fit.of(chosen))
    csi.assume_noise(frames[chosen], again.seen.noise_var[chosen])
    return solution.with_frames(frames[chosen], other.of(chosen))


def _unknown_share(csi: Csi) -> Array:
    """Of the symbols' power, after LMMSE. EP starts there, so its wrong decisions leave no more."""
    return measure_noise(csi, csi.detect(DetectorAdapter(LMMSE())).solution).symbol_var


@check.holding_warnings()
def _from_scratch(blocks: Blocks, seen: Observation, power: Array) -> tuple[Array, Array]:
    """The channel is given, or each round estimates it from the pilot again.

    That estimate's error is taken out only at the end, since an estimator that is told too little
    noise reports the rest as its own error. A detector or an estimator that is told too much can
    leave errors that confirm it. Those are uneven, so the next round is told the even part.
    Also returns the frames whose noise the estimate's error masks.
    """
    told, (total, error) = seen.noise_var.copy(), np.zeros((2, len(power)))
    frames, (least_even, least_total) = np.arange(len(power)), np.full((2, len(power)), np.inf)
    is_uneven = np.zeros(len(power), bool)
    for _ in range(MAX_ROUNDS):
        csi = acquired(blocks, seen._replace(noise_var=told.copy()).of(frames))
        measured = measure_noise(csi, csi.detect(DetectorAdapter(EP())).solution)
        error[frames] = csi.model().noise_var - csi.seen.noise_var
        total[frames], has_moved = _updated(csi, measured, power[frames])
        even = np.maximum(measured.even_part(), LEAST_NOISE * power[frames])
        least_even[frames] = np.minimum(least_even[frames], even)
        # A round whose symbols stay unsure shows no even part, but an earlier round's still holds.
        is_uneven[frames] = np.isfinite(even) | (least_even[frames] < total[frames] / 2)
        is_left = np.where(is_uneven[frames], even < told[frames] / 2, has_moved)
        told[frames] = np.minimum(total[frames], even)
        # Decided symbols that leave more than an earlier round's did are the less likely ones.
        decided = frames[is_uneven[frames]]
        total[decided] = least_total[decided] = np.minimum(least_total, total)[decided]
        if not (frames := frames[is_left]).size:
            break
    # What stays uneven is interference, and counts, unless the estimate's error or wrong decisions
    # can account for it.
    found = np.where(is_uneven & (error > least_even), least_even, _less(total, error))
    if (frames := np.flatnonzero(is_uneven & (found > least_even))).size:
        at_least = seen._replace(noise_var=least_even).of(frames)
        wrong = _unknown_share(acquired(blocks, at_least)) * power[frames]
        found[frames] = np.maximum(found[frames] - wrong, least_even[frames])
    # Subtracting the error fails once it is all of the residual. And a sinc's tails bring about one
    # row's share of it to the even part.
    return found, error > np.where(is_uneven, found * seen.y.shape[2], total)


def with_estimated_noise(blocks: Blocks, seen: Observation) -> tuple[Csi, Solution | None]:
    """Converged CSI that holds each frame's most likely variance, and where detection can go on."""
    estimator, own, power = blocks.estimator, blocks.detector, mean_power(seen.y)
    noise_var = None if estimator is None else estimator.noise_from_pilot(seen.y)
    if noise_var is None:
        if np.count_nonzero(blocks.is_data) > seen.y[0].size:
            check.warn(
                "a frame has more symbols than received values, so symbols that stay unsure can "
                "absorb the noise or pass for it, and its estimate may be far off; give noise_var, "
                "or leave estimate_noise out"
            )
        guess, first = _first_guess(blocks, seen, power)
        seen = seen._replace(noise_var=guess)
        if _is_refitted(blocks, seen):
            csi = first if isinstance(first, FittedCsi) else FittedCsi.of(blocks, seen)
            if csi is first:
                csi.assume_noise(np.arange(len(guess)), guess)
            # The rounds need the fit alone. A subclass's own estimate is made from their result.
            is_plain, csi.from_pilot = csi.from_pilot is None, None
            if is_plain and own.is_deterministic and own.with_iterations(ITERATIONS):
                return csi, _from_both_sides(csi, own, power)
            # Another detector is to be judged on its own fit, and not on EP's.
            _from_both_sides(csi, DetectorAdapter(EP()), power)
            noise_var = csi.seen.noise_var
        else:
            noise_var, is_masked = _from_scratch(blocks, seen, power)
            if np.count_nonzero(is_masked) > len(power) // ODD_FRAME:
                check.warn(
                    "in some frames the channel estimate's error masks the noise, so the noise "
                    "estimate may be far too high; use a better channel estimator, give noise_var, "
                    "or leave estimate_noise out"
                )
    again = acquired(blocks, seen._replace(noise_var=noise_var))
    return again, again.converge()
