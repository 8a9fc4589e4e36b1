"""Takes the overconfidence out of EP's large LLRs.

EP treats what is left of the interference as Gaussian. On a sparse channel, a few strongly coupled
symbols can instead be wrong together and confirm each other, so raw LLRs near 8 are wrong 2 to 25
times as often as they claim. The correction is an empirical fit, by log loss over the links in
docs/detectors.md. It vanishes on a flat channel and when iterating gained nothing.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._checks import Array, Shape, flatten
from ..channel.base import Channel

STRENGTH, EXPONENT, KNEE = 2.0, 1.6, 4.0
MAX_SHRINK = 0.8  # below 8/9, the order of the LLRs is kept


def _relative_norm(columns: Array) -> Array:
    sizes = abs(columns)
    sizes /= np.maximum(sizes.max(axis=-1, keepdims=True), 1e-300)
    return np.maximum((sizes**4).sum(axis=-1) - 1, 0) ** 0.25


def coupling(H: Any, batch: Shape, threads: int) -> Callable[[], Array]:
    """For each frame, the 4-norm of a column of H^H H off its diagonal, over that diagonal.

    A channel is immutable, so its share of the work waits until LLRs are asked for.
    """
    if not isinstance(H, Channel):
        column = H[:, [H.shape[1] // 2]].toarray().ravel().astype(np.complex128)
        value = _relative_norm(H.T @ column.conj())
        return lambda: flatten(np.asarray(value), batch, 0)

    def of_channel() -> Array:
        impulse = np.zeros(H.sent_shape)
        impulse.flat[H.grid.M // 2 * H.grid.N] = 1
        columns = H.adjoint(H.apply(impulse, threads=threads), threads=threads)
        return flatten(_relative_norm(columns.reshape(*H.batch_shape, impulse.size)), batch, 0)

    return of_channel


def calibrated(llr: Array, couplings: Array, feedback_shares: Array) -> Array:
    """`feedback_shares` is, for each symbol, the part of its precision that iterating added."""
    shrink = np.minimum(STRENGTH * couplings[:, None] ** EXPONENT * feedback_shares, MAX_SHRINK)
    by_symbol = llr.reshape(*shrink.shape, llr.shape[1] // shrink.shape[1])
    factors = 1 - shrink.astype(llr.dtype)[..., None] * (1 - KNEE**2 / (by_symbol**2 + KNEE**2))
    return (by_symbol * factors).reshape(llr.shape)
