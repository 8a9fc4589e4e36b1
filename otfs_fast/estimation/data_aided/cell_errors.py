"""A BEM's error in each time-frequency cell.

It is many times its mean at a frame's corners, where the fit extrapolates, and wherever the
symbols are unknown. Decisions that assume the mean there are sure and wrong, and confirm the error.
"""

import math

import numpy as np

from ..._checks import Array
from .bem import SlotBasis
from .convergence import CHANCE, NEGLIGIBLE


def posterior_errors(basis: SlotBasis, power: Array, information: Array) -> Array:
    """The variance of one antenna's gain in each cell, `(frames, M, N)`, from the whole covariance.

    `power` is that antenna's channel's, and `information` is what each cell tells of its gain.
    """
    in_delay = basis.delay_basis * np.sqrt(basis.delay_shares)
    in_time = basis.doppler_basis * np.sqrt(basis.doppler_shares)[:, None]
    (M, D), (_, Q, N) = in_delay.shape, in_time.shape
    delay_pairs = (in_delay[:, :, None] * in_delay[:, None]).reshape(M, -1)
    doppler_pairs = np.einsum("pqn,prn->nqr", in_time, in_time).reshape(N, -1)
    errors = np.empty(information.shape)
    for frame, (own, told) in enumerate(zip(power, information, strict=True)):
        by_pairs = (delay_pairs.T @ (own * told) @ doppler_pairs).reshape(D, D, Q, Q)
        gram, covariance = by_pairs.swapaxes(1, 2).reshape(D * Q, -1), np.eye(D * Q)
        seen = np.flatnonzero(gram.diagonal() > NEGLIGIBLE)  # the others keep their prior
        block = np.ix_(seen, seen)
        covariance[block] = np.linalg.inv(gram[block] + np.eye(seen.size))
        by_pairs = covariance.reshape(D, Q, D, Q).swapaxes(1, 2).reshape(D * D, -1)
        errors[frame] = own * (delay_pairs @ by_pairs @ doppler_pairs.T)
    return errors.clip(0)


def cell_gains(basis: SlotBasis, coefficients: Array, noise: Array) -> Array:
    """Each stream's SINR times the noise, `(frames, n_tx, M, N)`, if cells did not interfere.

    `noise` is `(frames, 1, 1, 1)`. Streams are told apart by LMMSE.
    """
    H = basis.delay_basis @ coefficients @ basis.doppler_basis[0]
    if (n_tx := H.shape[2]) == 1:
        return np.sum(abs(H) ** 2, axis=1)
    gram = np.einsum("frimn,frjmn->fmnij", H.conj(), H) / noise[..., None] + np.eye(n_tx)
    return noise * (1 / np.einsum("fmnii->fimn", np.linalg.inv(gram)).real - 1).clip(0)


def _neighbours(functions: Array, shares: Array) -> Array:
    """Weights for a mean around each cell, by the share of its gain's power that another has."""
    weights = (functions * shares @ functions.T) ** 2
    return weights / weights.sum(axis=1, keepdims=True)


def belied_cells(basis: SlotBasis, misses: Array, *, is_spread: bool) -> Array:
    """Where `misses`, `(frames, M, N)` powers that should have a mean of 1 at most, exceed chance.

    A wrong gain is wrong as far as the channel is coherent, so the test takes means that wide.
    """
    _, M, N = misses.shape
    along = _neighbours(basis.doppler_basis[0].T, basis.doppler_shares)
    across = np.full((1, M), 1 / M)
    if not is_spread:
        across = _neighbours(basis.delay_basis, basis.delay_shares)
    deviations = np.outer(np.linalg.norm(across, axis=1), np.linalg.norm(along, axis=1))
    # One wrong decision must not speak for all its neighbours.
    means = across @ np.minimum(misses, math.log(M * N)) @ along.T
    return means > 1 + CHANCE * deviations
