"""Where to put a receiver's range of delays, or of Doppler shifts, so that it holds the channel.

The strongest path may lie anywhere in the range, so aiming at it would leave others outside. The
channel is instead taken as Gaussian, with its power spread evenly over the range. With `U` and
`w` the eigenvectors and eigenvalues of that covariance when the range is at `t`,

    log p(r | t) = sum_m |U_m(t)^H r|^2 w_m / (w_m + noise_var) / noise_var + constant,

and the range goes to the posterior mean of `t`. Whatever it then misses is lost in the noise.
"""

import numpy as np

from .._checks import Array

# Steps of `t` in one cell of the resolution.
STEPS = 4
# Modes with a smaller share of the power are left out.
LEAST_SHARE = 1e-5


def points_within(width: float, is_integer: bool = False) -> Array:
    """Paths that stand for any within a range of this many cells, counted from its start."""
    return np.arange(int(width) + 1.0) if is_integer else np.linspace(0, width, int(3 * width) + 4)


def modes_of(responses: Array, least: float = LEAST_SHARE) -> tuple[Array, Array]:
    """The principal components of these columns, and their shares of the power."""
    vectors, values, _ = np.linalg.svd(responses, full_matrices=False)
    shares = values**2 / np.sum(values**2)
    return vectors[:, shares > least], shares[shares > least]
