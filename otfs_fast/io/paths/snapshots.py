"""Doppler shifts from snapshots of each path's gain.

A ray's gain is `g(t) = h exp(j2pi nu t)`, and the slope of its phase gives `nu`. A fading tap or a
cluster is a sum of such terms. It becomes `K` of them, at the Dopplers
`centre + W cos(pi (k + 1/2) / K)` of Jakes's model, with the gains that least squares finds. `W` is
the narrowest band that explains the snapshots of all paths. They share it, since a short record
says little of its own Dopplers, least of all in a fade.
"""

import math
from itertools import product
from typing import NamedTuple

import numpy as np

from ..._checks import Array
from ...channel.expansion import band_of
from ...channel.impulse_response import SINGLE_TOLERANCE

# The share of a path's power that its terms may leave unexplained: -30 dB.
TOLERANCE = 1e-3
RIDGE = TOLERANCE / 3
# The terms' powers may add up to this much more than the paths'. An SNR counts them.
EXCESS = 0.1
# A channel covers at most so many cycles of the RMS Doppler spread, in at most so many snapshots.
# A frame of N slots has at most N / 2 cycles, and seldom over 4.
CYCLES, SNAPSHOTS = 6, 64
GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples scatter phases
MAX_TERMS = 44  # the classical spectrum needs pi sqrt(2) CYCLES, and some paths are faster
# Of one snapshot with the next. The classical spectrum has this at 3.4 snapshots a cycle.
LEAST_CORRELATION = 0.3


class Terms(NamedTuple):
    """`(..., stretches, terms)`, for stretches that begin at the snapshots `starts`."""

    gains: Array
    dopplers: Array
    starts: Array
    unexplained: float  # as a share of the power


def _power(series: Array) -> Array:
    return np.mean(abs(series) ** 2, axis=-1)


def as_rays(series: Array, times: Array) -> Terms | None:
    """One term for each of `series`, `(..., snapshots)`, if that explains them."""
    spans = np.diff(times)
    turns = series[..., 1:] * series[..., :-1].conj()
    # The shortest steps are the least likely to hide a whole turn.
    is_short = spans < 1.01 * spans.min()
    rough = np.angle(turns[..., is_short].sum(axis=-1)) / spans[is_short].mean()
    elapsed = times - times[0]
    rest = series * np.exp(-1j * rough[..., None] * elapsed)
    centred = elapsed - elapsed.mean()
    slope = rough + np.unwrap(np.angle(rest)) @ centred / (centred @ centred)
    slope = np.where(series.any(axis=-1), slope, 0)
    error = _power(series - series[..., :1] * np.exp(1j * slope[..., None] * elapsed))
    if (error > TOLERANCE * _power(series)).any():
        return None
    dopplers = slope[..., None, None] / (2 * np.pi)
    return Terms(series[..., :1, None], dopplers, np.zeros(1, int), 0.0)


def _correlation(series: Array, lag: int) -> float:
    """Of snapshots so far apart, once each path's mean Doppler is taken out."""
    late, early = series[..., lag:], series[..., :-lag]
    products = abs(np.sum(late * early.conj(), axis=-1)).sum()
    return float(products / (np.sqrt(_power(late) * _power(early)).sum() * late.shape[-1] or 1))


def _filled(sizes: Array, unseen: Array, power: Array) -> Array:
    """Least squares lets a path die away after the snapshots. Terms that cancel in them keep it up.

    So much of `unseen` is added that the terms' powers add up to `power`, over all rows.
    """
    lack = power - np.sum(abs(sizes) ** 2, axis=1)
    lack = lack.clip(0) * max(lack.sum(), 0) / (lack.clip(0).sum() or 1)
    norm, overlap = np.sum(abs(unseen) ** 2, axis=1), np.sum(sizes * unseen.conj(), axis=1)
    unseen = unseen * 1j * np.exp(1j * np.angle(overlap))[:, None]  # so that the powers add
    return sizes + unseen * np.sqrt(lack / np.maximum(norm, 1))[:, None]


def _fitted(
    series: Array, means: Array, stride: int, band: tuple[float, float], typical: Array
) -> tuple[Array, Array, Array]:
    """For each row: the terms' gains, their turns a snapshot, and the power that they leave.

    The rows have every `stride`th snapshot. Their errors count beside the `typical` power of their
    channel's paths. Their terms stay within the set's `band`, unless `means` are clearly beyond it.
    """
    count, length = series.shape
    steps, middle, half = np.arange(length) * stride, sum(band) / 2, (band[1] - band[0]) / 2
    gains, turns = np.zeros((count, MAX_TERMS), complex), np.zeros((count, MAX_TERMS))
    power, rays = _power(series), series * np.exp(-2j * np.pi * means[:, None] * steps)
    gains[:, 0], turns[:, 0], left = rays.mean(axis=1), means, rays.var(axis=1)
    rows, least = np.flatnonzero(left > TOLERANCE**3 * power), math.inf  # the others are rays
    is_apart = abs(means - middle) > half + 1 / (length * stride)
    # Each width is tried about 0, about the band's middle, and about each row's own mean.
    widths = np.geomspace(0.001, MAX_TERMS / np.pi - 2, 90)
    for cycles, centre in product(widths, (np.array(0).clip(*band), np.array(middle), means)):
        terms, width = math.ceil(np.pi * cycles) + 4, cycles / (length * stride)
        if width * stride > 0.5 or not rows.size:
            break
        shifts = width * np.cos(np.pi * (np.arange(terms) + 0.5) / terms)
        if centre is not means and shifts[0] < half + abs(centre - middle):  # short of the band
            continue
        waves = np.exp(2j * np.pi * shifts[:, None] * steps)
        gram = waves @ waves.conj().T + RIDGE * length * np.eye(terms)
        fit, slack = np.linalg.solve(gram, waves).conj().T, max(half - width, 0)
        inside = means.clip(middle - slack, middle + slack) if centre is means else centre
        centres = np.where(is_apart, means, inside)[rows, None]
        centred = series[rows] * np.exp(-2j * np.pi * centres * steps)
        sizes = centred @ fit
        error = _power(centred - sizes @ waves)
        # By generalized cross-validation, so that fitting noise gains nothing.
        freedom = 1 - np.trace(waves @ fit).real / length
        misses = error / freedom**2 / (power + typical)[rows]
        surplus = (np.sum(abs(sizes) ** 2, axis=1) - power[rows]) / typical[rows]
        cost = misses.mean() + max(surplus.mean() - EXCESS, 0) / 100
        is_enough = misses.max() < TOLERANCE and surplus.mean() <= EXCESS
        if is_enough or cost < 0.6 * least:
            spare = np.exp(2j * np.pi * GOLDEN * np.outer(rows + 1, np.arange(terms) ** 2))
            gains[rows, :terms] = _filled(sizes, spare - spare @ waves @ fit, power[rows])
            turns[rows, :terms], left[rows], least = centres + shifts, error, cost
        if is_enough:
            break
    return gains, turns, left


def _evenly_spaced(series: Array, times: Array) -> Array:
    even = np.linspace(times[0], times[-1], len(times))
    if abs(even - times).max() < 1e-3 * (even[1] - even[0]):
        return series
    from scipy.interpolate import CubicSpline  # slow to import

    return CubicSpline(times, series, axis=-1)(even)


def as_sums(series: Array, times: Array) -> Terms | None:
    """Several terms for each of `series`; None if the snapshots are too far apart to tell."""
    series, count = _evenly_spaced(series, times), len(times)
    step = (times[-1] - times[0]) / (count - 1)
    if _correlation(series, 1) < LEAST_CORRELATION:
        return None
    # Over a lag that is short but shows a change, the correlation is exp(-2 (pi spread lag)^2).
    lag = 1
    while 4 * lag < count and _correlation(series, lag) > 0.99:
        lag *= 2
    spread = math.sqrt(-math.log(np.clip(_correlation(series, lag), 1e-9, 1)) / 2) / (math.pi * lag)
    longest = count if spread * count <= CYCLES else int(CYCLES / spread)
    stretches = -(-count // longest)
    length = count // stretches
    stride = -(-length // SNAPSHOTS)
    starts = np.arange(stretches) * length
    parts = series[..., : stretches * length].reshape(-1, length)
    means = np.angle(np.sum(parts[:, 1:] * parts[:, :-1].conj(), axis=-1)) / (2 * np.pi)
    rows = parts[:, ::stride]
    band = band_of(series.reshape(-1, count), SINGLE_TOLERANCE)[:2]
    typical = _power(series).mean(axis=-1).repeat(series.shape[-2] * stretches)
    gains, turns, left = _fitted(rows, means, stride, band, typical)
    terms = max(1, np.count_nonzero(gains, axis=1).max())
    shape = (*series.shape[:-1], stretches, terms)
    gains, dopplers = gains[:, :terms].reshape(shape), turns[:, :terms].reshape(shape) / step
    return Terms(gains, dopplers, starts, float(left.sum() / _power(rows).sum()))
