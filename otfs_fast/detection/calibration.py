"""Corrects LLRs where an estimate's error is not the Gaussian that its variance describes.

Each correction scales an LLR by a positive factor, so no decision changes.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._checks import Array, Shape, flatten
from ..channel.base import Channel
from ..constellation import Constellation

MAX_SHARPENING = 3.0
STRENGTH, EXPONENT, KNEE = 2.0, 1.6, 4.0
MAX_SHRINK = 0.8  # below 8/9, the order of the LLRs is kept


def squared_spacing(constellation: Constellation) -> float:
    """Between the nearest two points, among the first 64 of a larger constellation."""
    points = constellation.points[:64]
    return float(np.min(abs(points[:, None] - points) + 9 * np.eye(points.size)) ** 2)


def _by_group(llr: Array, values: Array) -> tuple[Array, Array]:
    """Both as `(frames, groups, bits)`, for values that each serve a run of bits."""
    run = llr.shape[1] // values.shape[1]
    if run < 16:  # NumPy is slow to broadcast along so short an axis
        return llr[:, None], np.repeat(values.astype(llr.dtype), run, axis=1)[:, None]
    return llr.reshape(*values.shape, run), values.astype(llr.dtype)[..., None]


def sharpened(llr: Array, constellation: Constellation, precisions: Array, shares: Array) -> Array:
    """For errors of which these `shares` are a few symbols' leakage, which is bounded.

    This is Edgeworth's correction for the excess kurtosis `k`: with the estimate `u` and `v`
    standard deviations from the two nearest points, `L` becomes `L (1 - k (u^2 + v^2 - 6) / 12)`.
    """
    # The extra terms in `shares` stand for the rest of the series, as the error nears a bounded one.
    lightness = (
        (2 - np.mean(abs(constellation.points) ** 4)) / 4 * shares**2 / (1 - 0.85 * shares**2)
    )
    half_spacing = np.sqrt(np.maximum(squared_spacing(constellation) / 2 * precisions, 1e-6))
    grouped, half = _by_group(llr, half_spacing)
    sizes = abs(grouped)
    nearer = np.maximum(half - sizes / (2 * half), 0)  # v, and u^2 = v^2 + 2 L
    constant = _by_group(llr, 1 - lightness * (3 - 2 * shares**2))[1]
    factors = constant + _by_group(llr, lightness)[1] * (sizes + nearer**2)
    return (np.clip(factors, 0.6, MAX_SHARPENING, out=factors) * grouped).reshape(llr.shape)


def _relative_norm(columns: Array) -> Array:
    powers = columns.real**2 + columns.imag**2
    powers /= np.maximum(powers.max(axis=-1, keepdims=True), 1e-37)
    return np.maximum(np.square(powers).sum(axis=-1) - 1, 0) ** 0.25


def coupling(H: Any, batch: Shape, threads: int) -> Callable[[], Array]:
    """For each frame, the 4-norm of a column of H^H H off its diagonal, over that diagonal.

    A channel is immutable, so its share of the work waits until LLRs are asked for.
    """
    if not isinstance(H, Channel):
        column = H[:, [H.shape[1] // 2]].toarray().ravel().astype(np.complex128)
        value = _relative_norm(H.T @ column.conj())
        return lambda: flatten(np.asarray(value), batch, 0)

    def of_channel() -> Array:
        impulse = np.zeros(H.sent_shape, np.complex64)
        impulse.flat[H.grid.M // 2 * H.grid.N] = 1
        columns = H.adjoint(H.apply(impulse, threads=threads), threads=threads)
        return flatten(_relative_norm(columns.reshape(*H.batch_shape, impulse.size)), batch, 0)

    return of_channel


def calibrated(llr: Array, couplings: Array, feedback_shares: Array) -> Array:
    """`feedback_shares` is, for each symbol, the part of its precision that iterating added."""
    shrink = np.minimum(STRENGTH * couplings[:, None] ** EXPONENT * feedback_shares, MAX_SHRINK)
    grouped, shrink = _by_group(llr, shrink)
    return (grouped * (1 - shrink + shrink * KNEE**2 / (grouped**2 + KNEE**2))).reshape(llr.shape)
