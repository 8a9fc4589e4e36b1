"""The arguments of one `detect` call: checked, flattened and scaled into a problem."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .._checks import Array, Shape
from .._kernels import signals
from ..channel.correlation import MAX_STREAMS
from ..constellation import Constellation
from ..grid import FrameLayout
from ..operators.base import Channel
from ..operators.given import given_channel, given_covariance
from ..runtime import resolve_threads
from .problem import Problem
from .solution import Solution

# A prior this strong is already certain, and larger ones would cost the LLRs their precision.
MAX_PRIOR = 60.0
# A frame this far above what the channel and noise explain is a mistake, and could overflow.
MAX_EXCESS = 1e9


def normalized(problem: Problem) -> Problem:
    """Bring a channel of extreme gain near 1, by a power of two so that no digit changes."""
    if problem.noise is not None and problem.noise.is_diagonal and not problem.operator.precoder:
        problem = problem.with_white_noise()  # which costs nothing, and keeps a matrix sparse
    y, operator, noise_var, peak = problem.y, problem.operator, problem.noise_var, problem.peak
    power = operator.powers().repeat(len(y) // operator.frames)
    scale, quietest = np.array([1.0]).repeat(len(y)), 1e-12 if y.itemsize == 8 else 1e-24
    (weakest, strongest), (least, most) = signals.extremes(power), signals.extremes(noise_var)
    is_ordinary = (
        1e-6 <= weakest <= strongest <= 1e6 and quietest * strongest <= least <= most <= 1e6
    )
    if is_ordinary and peak <= MAX_EXCESS:
        return check.copy_with(problem, power=power, scale=scale)
    level = np.maximum(power, 1e-6 * (most if operator.frames == 1 else noise_var))
    is_extreme = (level > 1e6) | ((level < 1e-6) & (level > 1e-300))
    if is_extreme.any():
        scale[is_extreme] = 2.0 ** -np.rint(np.log2(level[is_extreme]) / 2)
        with np.errstate(over="ignore"):
            y = (y * scale[:, None, None, None]).astype(y.dtype)
        operator = operator.scaled(scale[: operator.frames])
        power, noise_var = power * scale * scale, noise_var * scale * scale
    if peak * scale.max() > MAX_EXCESS:
        check.check_finite("y, relative to H and noise_var,", y, MAX_EXCESS)
    noise_var = np.maximum(noise_var, np.maximum(power, 1e-6) * quietest)
    return replace(problem, y=y, operator=operator, noise_var=noise_var, power=power, scale=scale)


def _checked_prior(
    prior_llr: ArrayLike, batch: Shape, cells: int, width: int, layout: FrameLayout | None
) -> Array:
    """Shape `(frames, cells, bits)`, with zeros at known cells."""
    data = np.arange(cells) if layout is None else layout.data_cells
    llr = check.reals("prior_llr", prior_llr)
    count = data.size * width
    if llr.shape[-1:] != (count,) or check.common_shape(prior_llr=llr.shape[:-1], y=batch) != batch:
        raise ValueError(f"prior_llr must have shape {(*batch, count)}, got {llr.shape}")
    prior = np.zeros((math.prod(batch), cells, width))
    prior[:, data] = check.flatten(llr, batch, 1).reshape(-1, data.size, width)
    return np.clip(prior, -MAX_PRIOR, MAX_PRIOR)


def checked_problem(
    y: ArrayLike,
    H: Any,
    noise_var: ArrayLike,
    constellation: Constellation,
    layout: FrameLayout | None,
    prior_llr: ArrayLike | None,
    threads: int | None,
    noise_covariance: Any = None,
) -> Problem:
    check.instance("constellation", constellation, Constellation)
    channels, sent, received, operator_for = given_channel(H)
    frames = check.numeric("y", y)
    if len(received) == 1 and frames.shape[-2:] == (*received, 1) != (1, 1):
        frames = frames[..., 0]  # columns, as a product of matrices gives them
    frames, peak = check.signal_and_peak("y", frames, received)
    batch, cells = frames.shape[: -len(received)], math.prod(sent)
    if batch != channels:
        batch = check.common_shape(**{"y's batch": batch, "H's": channels})
    if layout is not None:
        shape = check.instance("layout", layout, FrameLayout).is_data.shape
        if shape != sent and (isinstance(H, Channel) or math.prod(shape) != cells):
            raise ValueError(f"layout must have shape {sent}, got {shape}")
    variances, prior = check.variance_per_frame(noise_var, batch), None
    if prior_llr is not None:
        width = constellation.bits_per_symbol
        prior = _checked_prior(prior_llr, batch, cells, width, layout).astype(frames.real.dtype)
    operator = operator_for(batch, frames.dtype)
    if operator.sent_shape[0] > 1 and operator.precoder is not None:
        check.integer("H's transmit antennas, or streams,", operator.sent_shape[0], 1, MAX_STREAMS)
    flat = check.flatten(frames, batch, len(received)).reshape(-1, *operator.received_shape)
    noise = operator.noise
    if noise_covariance is not None:
        noise, level = given_covariance(noise_covariance, operator.received_shape)
        variances = variances * level
    workers = resolve_threads(threads)
    return Problem(
        flat, operator, noise, variances, constellation, layout, prior, batch, sent, peak, workers
    )


def resumed(problem: Problem, earlier: Solution) -> Problem:
    """With an earlier run's estimates to go on from."""
    y, shape = problem.y, earlier.estimates.shape
    if shape != (len(y), problem.cells):
        raise ValueError(
            f"start must be a detection of {len(y)} frames of {problem.cells} cells, "
            f"got {shape[0]} of {shape[1]}"
        )
    return replace(
        problem,
        earlier_estimates=check.contiguous(earlier.estimates, y.dtype),
        earlier_precisions=check.contiguous(earlier.cell_precisions(), y.real.dtype),
    )
