"""A BEM's error in each time-frequency cell.

It is many times its mean at a frame's corners, where the fit extrapolates, and wherever the
symbols are unknown. Decisions that assume the mean there are sure and wrong, and confirm the error.
"""

import numpy as np

from ..._checks import Array
from .bem import SlotBasis
from .convergence import NEGLIGIBLE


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
