"""A basis expansion model (BEM) that spans every channel within a range of delay and Doppler.

Delays are in samples here, and Doppler shifts in cycles per sample.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy

from ..._checks import Array
from ...channel.paths import Paths, unchecked_paths
from ...modulation.framing import Framing
from ...operators.sample_maps import phasors

# Basis functions with a smaller share of the power are left out.
LEAST_SHARE = 2e-7
# With more subcarriers, a singular value decomposition delays the first frame noticeably.
WIDE_BAND = 1024


class BemRange(NamedTuple):
    """The range of channels that the receiver allows for: Dopplers are `shift +- doppler`."""

    delay: float
    doppler: float
    integer_delays: bool
    shift: float = 0.0


class PathPoints(NamedTuple):
    """Points on one axis, and the gains there that make each function, `(points, functions)`."""

    points: Array
    gains: Array


@dataclass(frozen=True, eq=False)
class Basis:
    """Functions of unit power on each axis, and their shares of a channel's power."""

    delays: PathPoints
    delay_shares: Array
    dopplers: PathPoints
    doppler_shares: Array

    def paths(self, coefficients: Array, sample_rate: float, shift: float = 0.0) -> Paths:
        """Channels on one lattice, from `(..., delay functions, Doppler functions)`."""
        by_delay = self.delays.gains @ coefficients
        return self.paths_at(self.delays.points, by_delay, sample_rate, shift)

    def paths_at(self, delays: Array, by_delay: Array, sample_rate: float, shift: float) -> Paths:
        """The same from `(..., delays, Doppler functions)`. All Dopplers are moved by `shift`."""
        turns, seconds, hertz = _rays(self, tuple(delays.tolist()), sample_rate, shift)
        gains = by_delay @ self.dopplers.gains.T
        gains *= turns
        return unchecked_paths(gains.reshape(*gains.shape[:-2], turns.size), seconds, hertz)


@lru_cache(maxsize=8)
def _rays(
    basis: Basis, points: tuple[float, ...], sample_rate: float, shift: float
) -> tuple[Array, Array, Array]:
    """A lattice's phases `(delays, Dopplers)`, and each ray's delay and Doppler shift."""
    delays, dopplers = np.array(points), basis.dopplers.points + shift
    return (
        np.exp(2j * np.pi * np.outer(delays, dopplers)),
        np.repeat(delays / sample_rate, dopplers.size),
        np.tile(dopplers * sample_rate, delays.size),
    )


@dataclass(frozen=True, eq=False)
class SlotBasis(Basis):
    """With the tables of src/estimation/bem/bem.h."""

    ramp: Array
    delay_basis: Array
    doppler_basis: Array
    polynomials: Array
    term_shares: Array

    def impulse_responses(self) -> Array:
        """Of the delay basis, `(M, functions)`, each with unit energy."""
        return np.fft.ifft(self.ramp[:, None] * self.delay_basis, axis=0)


def arcsine(turns: float) -> Array:
    """Enough points in (-1, 1) for phasors that differ by this many turns at its ends.

    They crowd at the ends, as Jakes's spectrum does, and as a first path at zero delay needs.
    """
    count = math.ceil(2.5 * turns) + 16
    return np.cos(np.pi * (np.arange(count) + 0.5) / count)


def _singular(columns: Array, by_gram: bool) -> tuple[Array, Array]:
    """Left vectors and values. The Gram matrix is quicker, and good to 1e-9 at `LEAST_SHARE`."""
    if not by_gram:
        return np.linalg.svd(columns, False)[:2]
    energies, right = np.linalg.eigh(columns.T @ columns)
    kept = np.flatnonzero(energies > LEAST_SHARE * energies.sum())[::-1]
    values = np.sqrt(energies[::-1].clip(0))
    return columns @ right[:, kept] / values[: kept.size], values


def _components(
    responses: Array, points: Array, size: int, by_gram: bool = False
) -> tuple[Array, Array, Array]:
    """The principal components of the responses to points that lie evenly about 0.

    They are real. With them come their shares of the power, and as many points whose responses
    span them with small gains: the nodes that Gauss's quadrature would have.
    """
    # Opposite points have conjugate responses, so half of them serve. One at 0 has no opposite.
    half = np.arange((points.size + 1) // 2)
    weights = np.sqrt(2 - (2 * half + 1 == points.size))
    columns = responses[:, half] * weights if by_gram else responses
    vectors, values = _singular(np.hstack([columns.real, columns.imag]), by_gram)
    shares = values**2 / np.sum(values**2)
    count = np.count_nonzero(shares > LEAST_SHARE)
    functions = np.ascontiguousarray(vectors[:, :count])
    by_point = functions.T @ responses / values[:count, None]
    nodes = np.linalg.eigvalsh(by_point * points @ by_point.conj().T)
    return functions * math.sqrt(size), shares[:count], nodes


def principal_paths(responses: Array, points: Array) -> tuple[PathPoints, Array]:
    """The same for any responses, `(points, ...)`: paths that make each component, and its share.

    A pivoted QR factorization picks the paths. A component has the mean power of the responses.
    """
    columns = responses.reshape(points.size, -1).T / np.linalg.norm(responses)
    _, triangle, order = scipy.linalg.qr(columns, mode="raw", pivoting=True)
    triangle = triangle.astype(complex)
    left_out = np.cumsum(np.sum(abs(triangle) ** 2, axis=1)[::-1])
    rank = np.count_nonzero(left_out > LEAST_SHARE)
    vectors, values, _ = np.linalg.svd(triangle[:rank], full_matrices=False)
    gains = scipy.linalg.solve_triangular(triangle[:rank, :rank], vectors) / math.sqrt(points.size)
    return PathPoints(points[order[:rank]], gains), values**2


def _lattice(
    points: Array, responses: Array, functions: Array, by_gram: bool = False
) -> PathPoints:
    if not by_gram:
        return PathPoints(points, np.linalg.lstsq(responses, functions, rcond=1e-6)[0])
    adjoint = responses.conj().T
    return PathPoints(points, np.linalg.lstsq(adjoint @ responses, adjoint @ functions, 1e-12)[0])


def _tones(frequencies: Array, delays: Array) -> Array:
    """Of a slot's subcarriers, `(frequencies, delays)`."""
    if frequencies.size <= WIDE_BAND:
        return np.exp(-2j * np.pi * np.outer(frequencies, delays))
    rising = phasors(-delays, frequencies.min(), 1 / frequencies.size, frequencies.size)
    return np.roll(rising, frequencies.argmin(), axis=1).T


def _delay_axis(frequencies: Array, reach: BemRange) -> tuple[Array, Array, Array, PathPoints]:
    middle, centred = reach.delay / 2, frequencies - frequencies.mean()
    integers = np.arange(math.floor(reach.delay) + 1.0)
    offsets = integers - middle if reach.integer_delays else middle * arcsine(reach.delay)
    responses = _tones(centred, offsets)
    # Integer delays have equal shares, so their components would depend on the method.
    is_wide = frequencies.size > WIDE_BAND and not reach.integer_delays
    functions, shares, nodes = _components(responses, offsets, frequencies.size, is_wide)
    ramp = np.exp(-2j * np.pi * frequencies * middle)
    points = integers if reach.integer_delays else (middle + nodes).clip(0, reach.delay)
    responses = _tones(frequencies, points)
    return ramp, functions, shares, _lattice(points, responses, ramp[:, None] * functions, is_wide)


def _doppler_axis(
    starts: Array, offsets: Array, doppler: float
) -> tuple[Array, Array, Array, Array, PathPoints]:
    """For samples at the times `starts[n] + offsets[l]`."""
    M, N, turns = offsets.size, starts.size, doppler * np.ptp(offsets)
    degree = min(math.ceil(4 * turns) + 6, M - 1) if turns else 0
    polynomials = np.linalg.qr(np.polynomial.legendre.legvander(np.linspace(-1, 1, M), degree))[0].T
    polynomials = polynomials * math.sqrt(M) * np.sign(polynomials[:, -1:])

    def responses(shifts: Array, origin: float) -> Array:
        within = polynomials @ np.exp(2j * np.pi * np.outer(offsets, shifts)) / M
        return within[:, None] * np.exp(2j * np.pi * np.outer(starts - origin, shifts))

    shifts = doppler * arcsine(2 * doppler * (np.ptp(starts) + np.ptp(offsets)))
    centred = responses(shifts, starts.mean() + offsets.mean())
    term_shares = np.mean(abs(centred) ** 2, axis=(1, 2))
    terms = np.flatnonzero(term_shares > LEAST_SHARE)[-1] + 1
    functions, shares, points = _components(centred[:terms].reshape(terms * N, -1), shifts, N)
    lattice = _lattice(points, responses(points, 0)[:terms].reshape(terms * N, -1), functions)
    by_term = np.ascontiguousarray(functions.reshape(terms, N, -1).swapaxes(1, 2))
    return by_term, shares, np.ascontiguousarray(polynomials[:terms]), term_shares[:terms], lattice


@lru_cache(maxsize=8)
def basis_of(framing: Framing, reach: BemRange) -> SlotBasis:
    M, is_ideal = framing.M, framing.is_ideal
    # Ideal pulses see one gain a slot, and their subcarriers start at 0.
    frequencies = np.arange(M) / M if is_ideal else np.fft.fftfreq(M)
    offsets = np.zeros(M) if is_ideal else np.arange(M)
    ramp, in_delay, delay_shares, delays = _delay_axis(frequencies, reach)
    in_time, doppler_shares, polynomials, term_shares, dopplers = _doppler_axis(
        framing.slot_times(1), offsets, reach.doppler
    )
    tables = ramp, in_delay, in_time, polynomials, term_shares
    return SlotBasis(delays, delay_shares, dopplers, doppler_shares, *tables)
