"""What random probes show of an operator, for the general step: which cells can share a gain."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._checks import Array, Shape
from ..operators.given import LEAST_NOISE
from ..operators.probing import probes
from .problem import Problem

# The gains' error adds at most 1 / CELL_PROBES to a cell's error variance, which is 0.26 dB.
CELL_PROBES = 16
# A shared gain is a mean over this many values, whose standard error of 2.2% is 0.1 dB.
SHARED_SAMPLES = 2048
# A frame is cut into at most this many runs of cells, as for so many users.
MOST_RUNS = 16
PER_CELL = 0


class Probing(NamedTuple):
    """See src/detection/linear/general.h."""

    signs: Array
    noise_powers: Array
    energies: Array | None


def _is_data(problem: Problem) -> Array:
    return np.ones(problem.cells, bool) if problem.is_data is None else problem.is_data.ravel()


def _signs(problem: Problem, count: int) -> Array:
    is_real = not problem.constellation.points.imag.any()
    return probes(count, problem.cells, problem.y.dtype, is_real=is_real) * _is_data(problem)


def _noise_powers(problem: Problem) -> Array:
    """The diagonal of the noise's covariance, roughly."""
    shape, real = problem.operator.received_shape, problem.y.real.dtype
    if problem.noise is None:
        return np.ones(shape, real)
    others = probes(CELL_PROBES, math.prod(shape), problem.y.dtype).reshape(-1, *shape)
    samples = others.conj() * problem.noise.forward(others, problem.threads)
    # No entry is taken as less than the probes' own error.
    least = np.maximum(samples.std(axis=0) / CELL_PROBES**0.5, LEAST_NOISE)
    return np.maximum(samples.real.mean(axis=0), least).astype(real)


def _through_each_map(
    problem: Problem, function: Callable[[Array], Array], rows: Array, shape: Shape
) -> Array:
    """`(rows, maps, cells)`, for a function of frames that ends with `adjoint`."""
    maps, frames = problem.operator.frames, rows.reshape(len(rows), *shape)
    if maps == 1:
        return function(frames).reshape(len(rows), 1, -1)
    return np.stack([function(one[None].repeat(maps, 0)).reshape(maps, -1) for one in frames])


def runs_of_cells(problem: Problem) -> Array:
    """For each map, the fewest equal runs of cells with alike columns, or else `PER_CELL`.

    A probe `p` gives `conj(p) (H^H H p)`, whose mean is each column's energy. Its scatter is the
    energy off the diagonal of `H^H H`, and one variance suits about as much on it.
    """
    operator, threads, is_data = problem.operator, problem.threads, _is_data(problem)
    signs, weights = _signs(problem, CELL_PROBES), 1 / _noise_powers(problem)

    def gram(x: Array) -> Array:
        return operator.adjoint(operator.forward(x, threads) * weights, threads)

    images = _through_each_map(problem, gram, signs, operator.sent_shape)
    samples = (signs.conj()[:, None] * images).real.astype(float)
    energies = samples.mean(axis=0)
    error = samples.var(axis=0, ddof=1).sum(axis=1) / CELL_PROBES
    slight = 1e-4 * np.sum(energies**2, axis=1)  # energies within 1%, or 0.04 dB
    found, streams = np.full(len(energies), PER_CELL), operator.sent_shape[0]
    for runs in reversed(range(streams, max(MOST_RUNS, streams) + 1, streams)):
        if problem.cells % runs or (runs > streams and problem.cells < runs * MOST_RUNS):
            continue
        by_run, counted = energies.reshape(len(energies), runs, -1), is_data.reshape(runs, -1)
        means = by_run.sum(axis=2, keepdims=True) / np.maximum(counted.sum(axis=1)[:, None], 1)
        # Cutting a stream must leave no more than the probes' error, or it was not made of runs.
        allowed = error * (1 + CELL_PROBES / 2 if runs == streams else 2) + slight
        found[np.sum((by_run - means * counted) ** 2, axis=(1, 2)) <= allowed] = runs
    return found


def probing_for(problem: Problem, runs: int) -> Probing:
    operator, noise_powers = problem.operator, _noise_powers(problem)
    if runs != PER_CELL:
        count = math.ceil(SHARED_SAMPLES * runs / np.count_nonzero(_is_data(problem)))
        return Probing(_signs(problem, min(count, CELL_PROBES)), noise_powers, None)
    shape = operator.received_shape
    others = probes(2 * CELL_PROBES, math.prod(shape), problem.y.dtype)
    others = others / np.sqrt(noise_powers.ravel())
    images = _through_each_map(
        problem, lambda y: operator.adjoint(y, problem.threads), others, shape
    )
    energies = np.mean(abs(images) ** 2, axis=0, dtype=float)
    energies = energies.repeat(len(problem.y) // len(energies), axis=0)
    return Probing(_signs(problem, CELL_PROBES), noise_powers, energies)
