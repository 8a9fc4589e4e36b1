"""The channel at the borders between slots, where no cyclic prefix covers them.

A sample there comes from its own slot by the shorter paths and from the slot before by the longer
ones, so it depends on which side of an integer each delay lies. The BEM's frequency response does
not resolve that. Here the channel is instead a sum over several delays in each sample. Their
powers are learned from the BEM's coefficients, as in sparse Bayesian learning, and the borders'
own samples then correct their gains by Gaussian conditioning.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy

from ..._checks import Array
from ...modulation.framing import Framing
from .bem import SlotBasis

# Gauss's nodes in each sample of delay. Four interpolate a path between them to about -40 dB.
NODES = 4
LEARNING_STEPS = 4  # written by `python bench/estimation_tuning.py`
# More samples than this are solved for in overlapping blocks, by sweeps of Gauss-Seidel.
BLOCK, SWEEPS = 320, 30
NEGLIGIBLE = 0.02  # of the noise: an error that costs under 0.1 dB


class Borders(NamedTuple):
    """What all frames share. Samples are those of the `rows`, row by row, that are `used`.

    Attributes:
        delays: In samples.
        shares: Their powers before anything is learned.
        responses: The BEM's coefficients for each, `(delay functions, delays)`.
        doppler_shares: The BEM's.
        rows: Of a received slot, those on a border.
        used: Indices into those rows of all slots.
        kernels: They take a sent slot to its signal at the positions that are needed.
        sources: Indices into those signals of all slots, `(samples, delays)`.
        weights: The factor on each, which is 0 where nothing was sent.
        rotations: The Doppler functions at each sample's time, `(samples, functions)`.
        data_covariance: Between the delays, of the data that reach one slot's rows, over `M`.
    """

    delays: Array
    shares: Array
    responses: Array
    doppler_shares: Array
    rows: Array
    used: Array
    kernels: Array
    sources: Array
    weights: Array
    rotations: Array
    data_covariance: Array


def _delays(longest: float) -> tuple[Array, Array]:
    """With a node at 0 that weighs as an entire sample, since timing follows the first path."""
    nodes, weights = np.polynomial.legendre.leggauss(NODES)
    starts = np.arange(math.ceil(longest))[:, None]
    widths = np.minimum(longest - starts, 1)
    shares = np.append(1, widths * weights / 2)
    return np.append(0, starts + widths * (nodes + 1) / 2), shares / shares.sum()


def borders_of(
    framing: Framing, basis: SlotBasis, longest: float, edge: int, data_shares: Array
) -> Borders:
    """`data_shares` is the mean power of the data in each of a sent slot's samples."""
    M, (delays, shares), frequencies = framing.M, _delays(longest), np.fft.fftfreq(framing.M)
    in_frequency = np.exp(-2j * np.pi * np.outer(frequencies, delays))
    responses = (basis.ramp.conj()[:, None] * basis.delay_basis).T @ in_frequency / M

    rows = np.r_[:edge, M : min(framing.rows, M + math.ceil(longest))]
    times, sinks = rows[:, None] + framing.slot_times(1), framing.sinks()
    sent_at = times[..., None] - np.ceil(delays).astype(np.int64)
    samples = np.where(sent_at < 0, -1, framing.sources()[sent_at.clip(0)])
    weights = (samples >= 0).astype(complex)
    if (prefix := framing.prefix_weights()) is not None:
        weights *= np.append(prefix, 1)[sent_at.clip(0, framing.start)]
    slots, within = np.divmod(samples.clip(0), M)
    positions, which = np.unique(np.round(within + -delays % 1, 9), return_inverse=True)
    which = which.reshape(slots.shape)
    kernels = np.fft.fft(np.exp(2j * np.pi * np.outer(frequencies, positions)), axis=0) / M
    rotations = np.exp(2j * np.pi * times[..., None] * basis.dopplers.points) @ basis.dopplers.gains

    gram, covariance = kernels.T * data_shares @ kernels.conj(), 0
    for at, slot, weight in zip(which[:, -1], slots[:, -1], weights[:, -1], strict=True):
        covariance += (
            gram[np.ix_(at, at)] * np.outer(weight, weight.conj()) * (slot[:, None] == slot)
        )
    # Zero padding once a frame adds the frame's tail to the first slot's rows, which are left out.
    used = np.flatnonzero(np.bincount(sinks[sinks >= 0])[sinks[times]] == 1)
    by_sample = (slots * positions.size + which, weights, rotations)
    sources, weights, rotations = (one.reshape(times.size, -1)[used] for one in by_sample)
    return Borders(
        *(delays, shares, responses, basis.doppler_shares, rows, used),
        *(kernels, sources, weights, rotations, np.asarray(covariance) / M),
    )


def _posterior(borders: Borders, coefficients: Array, errors: Array) -> tuple[Array, Array]:
    """The gains' means, and their covariance over the delays, from the BEM's coefficients."""
    A, (frames, n_rx, n_tx, functions, dopplers) = borders.responses, coefficients.shape
    columns = np.moveaxis(coefficients, 3, 1).reshape(frames, functions, n_rx * n_tx * dopplers)
    columns = columns / math.sqrt(n_rx * n_tx)
    power = np.sum(abs(columns) ** 2, axis=(1, 2)) + errors
    noise = (np.maximum(errors, 1e-9 * power) / functions)[:, None, None] * np.eye(functions)

    def filters_for(powers: Array) -> Array:
        covariance = A * powers[:, None] @ A.conj().T + noise
        return np.linalg.solve(covariance, A[None]).conj().swapaxes(1, 2)

    powers = power[:, None] * borders.shares
    for _ in range(LEARNING_STEPS):
        filters = filters_for(powers)
        found = np.sum(abs(filters @ columns) ** 2, axis=2)
        powers = powers * np.sqrt(found / np.sum(filters * A.T, axis=2).real)
    filters = filters_for(powers) * powers[..., None]
    covariance = (np.eye(A.shape[1]) - filters @ A) * powers[:, None]
    return filters[:, None, None] @ coefficients, covariance


def _correct(
    borders: Borders, gains: Array, covariance: Array, sent: Array, received: Array, noise: float
) -> float:
    """One frame's gains, in place. Returns the energy of the noise that they then follow."""
    signals = (sent @ borders.kernels.astype(sent.dtype)).reshape(len(sent), -1)
    received = received.swapaxes(1, 2).reshape(len(received), -1)[:, borders.used]
    X, rotations = signals[:, borders.sources] * borders.weights, borders.rotations
    crossed, weighted = (
        covariance @ X.conj().swapaxes(1, 2),
        rotations.conj() * borders.doppler_shares,
    )

    def residual(part: slice) -> Array:
        return received[:, part] - np.sum(X[:, part] @ gains * rotations[part], axis=(1, 3))

    def factored(part: slice) -> tuple[Array, bool]:
        K = np.hstack(X[:, part]) @ np.vstack(crossed[..., part])
        K *= rotations[part] @ weighted[part].T
        K.flat[:: len(K) + 1] += noise + 1e-12 * abs(K.diagonal()).max()
        return scipy.linalg.cho_factor(K.T, overwrite_a=True, check_finite=False)

    firsts = range(0, max(len(rotations) - BLOCK // 2, 1), BLOCK // 2)
    blocks = [(part := slice(first, first + BLOCK), factored(part)) for first in firsts]
    duals, at_first = np.zeros(received.shape, complex), residual(slice(None))
    for _ in range(SWEEPS):
        gained = 0.0  # in log-likelihood, where a degree of freedom is worth 1
        for part, factor in blocks:
            left = residual(part) - noise * duals[:, part]
            step = scipy.linalg.cho_solve(factor, left.T.conj(), check_finite=False).T.conj()
            duals[:, part] += step
            gains += crossed[..., part] @ (step[:, None, :, None] * weighted[part])
            gained += np.vdot(step, left).real
        if len(blocks) == 1 or gained < NEGLIGIBLE * duals.size:
            break
    # On average, this product is the fit's degrees of freedom.
    return noise * float(np.vdot(duals, at_first - noise * duals).real) / len(received)


def fit_borders(
    borders: Borders,
    coefficients: Array,
    errors: Array,
    noise: Array,
    known: tuple[Array, Array] | None,
    received: Array,
) -> tuple[Array, Array]:
    """Gains `(frames, n_rx, n_tx, delays, Doppler functions)`, and the borders' error.

    Args:
        borders: The tables.
        coefficients: The BEM's, `(frames, n_rx, n_tx, delay functions, Doppler functions)`.
        errors: Their error's power, for a pair of antennas.
        noise: Of a received sample, with all that is unknown of the data.
        known: The sent slots `(frames, n_tx, N, M)`, and the data's variance about them.
        received: The borders' rows, `(frames, n_rx, N, rows)`.
    """
    gains, covariance = _posterior(borders, coefficients, errors)
    error = np.sum(covariance * borders.data_covariance, axis=(1, 2)).real * gains.shape[2]
    if known is not None and borders.used.size:
        slots, variances = known
        for i in np.flatnonzero(error > NEGLIGIBLE * noise):
            followed = _correct(borders, gains[i], covariance[i], slots[i], received[i], noise[i])
            error[i] = variances[i] * error[i] + followed / slots[i, 0].size
    return gains, error
