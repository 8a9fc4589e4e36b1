"""How wrong a fit of paths to a pilot is likely to be."""

import math
from collections.abc import Callable

import numpy as np

from ... import _checks as check
from ..._checks import Array
from .search import Fit

# The inner product of two unit paths that are this many bins apart, on one axis.
Overlap = Callable[[Array], Array]
# Fewer frames than this may have a poor estimate by bad luck.
TELLING_FRAMES = 8
# An error of this share of the channel leaves an SINR of 10 dB, too little for uncoded QPSK.
USELESS = 0.1


def in_order(terms: Array) -> Array:
    """The sum for each frame, taken so that a batch's padding cannot change the rounding."""
    return np.cumsum(terms, axis=1)[:, -1] if terms.shape[1] else np.zeros(len(terms))


def unexplained_energy(excess: Array, noise_var: Array, samples: float, is_open: bool) -> Array:
    """Of the energy that a fit leaves beyond the noise's, the part that is channel.

    A fit that decides the number of paths always misses those that are under its threshold, so
    all of its excess counts. One that is told the number is allowed three standard deviations of
    the noise's energy.
    """
    return np.maximum(excess - (0 if is_open else 3) * math.sqrt(samples) * noise_var, 0)


def error_power(
    fit: Fit, noise_var: Array, energy: float, samples: float, per_path: float, is_open: bool
) -> Array:
    """The expected power of a fit's error, for a pilot of this energy.

    A path costs `per_path` times the Cramer-Rao bound of its gain, but no more than having its
    phase wrong altogether. To that comes the channel that the fit missed.
    """
    bound, is_path = noise_var[:, None] / energy, fit.gains != 0
    errors = np.minimum(per_path * bound, bound + 2 * abs(fit.gains) ** 2) * is_path
    taken = np.minimum(is_open * per_path * is_path.sum(axis=1), samples)
    excess = fit.residual_energy - noise_var * (samples - taken)
    return in_order(errors) + unexplained_energy(excess, noise_var, samples, is_open) / energy


def span_overlap(middle: float, length: float) -> Overlap:
    """For phasors that turn once in a unit of time, seen over this span of it."""
    return lambda gaps: np.sinc(gaps * length) * np.exp(2j * np.pi * gaps * middle)


def _product(first: list[Array], second: list[Array], overlaps: tuple[Overlap, Overlap]) -> float:
    products = np.outer(first[0].conj(), second[0])
    for axis, overlap in enumerate(overlaps, 1):
        products *= overlap(second[axis] - first[axis][:, None])
    return products.sum().real


def distance(
    first: Fit, second: Fit, overlaps: tuple[Overlap, Overlap], *, is_on_grid: bool = False
) -> Array:
    """The power of the difference between two fits. A `first` on the grid is orthogonal."""
    powers = np.zeros(len(first.gains))
    for frame in range(len(powers)):
        # Without a batch's padding, which would change the rounding.
        one, other = ([a[frame, fit.gains[frame] != 0] for a in fit[:3]] for fit in (first, second))
        own = np.sum(abs(one[0]) ** 2) if is_on_grid else _product(one, one, overlaps)
        both = [np.concatenate(pair) for pair in zip([-2 * one[0], *one[1:]], other, strict=True)]
        powers[frame] = own + _product(both, other, overlaps)
    return np.maximum(powers, 0)


def warn_if_useless(error_var: Array, powers: Array, noise_var: Array, advice: str) -> None:
    """If the error is over a tenth of the channel and above the noise, or over half of it."""
    power = np.sum(powers)
    if error_var.sum() > np.clip(noise_var.sum(), USELESS * power, 0.5 * power):
        check.warn(
            "the channel estimate is useless: its error is over a tenth of the channel's "
            f"power. {advice}"
        )
