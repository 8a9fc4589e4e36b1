"""Estimates the noise variance from the frames themselves."""

from dataclasses import replace

import numpy as np

from .. import _checks as check
from .._checks import Array
from ..adapters.detector import DetectorAdapter
from ..constellation import Constellation
from ..detection.ep import EP
from ..operators.whitening import whitened
from .csi import Csi, Observation
from .receiver import Receiver

# As shares of the received power: the first guess, and the least that is ever reported.
FIRST_GUESS, LEAST_NOISE = 0.02, 1e-12
# A frame's estimate is final once a round moves it by less than this factor, which is 0.2 dB.
TOLERANCE, MAX_ROUNDS = 1.05, 16
MAX_WEIGHTS = 2**18


def energies(frames: Array) -> Array:
    parts = np.ascontiguousarray(frames).reshape(len(frames), -1).view(frames.real.dtype)
    return np.einsum("fi,fi->f", parts, parts, dtype=float)


def mean_power(frames: Array) -> Array:
    return energies(frames) / frames[0].size


def _posteriors(constellation: Constellation, estimates: Array, precisions: Array) -> list[Array]:
    """The mean and variance of each symbol, given an estimate of it with a Gaussian error."""
    points = constellation.points[:, None].astype(estimates.dtype)
    pieces, parts = -(-estimates.size * points.size // MAX_WEIGHTS), []
    for estimate, precision in zip(
        *(np.array_split(values.ravel(), pieces) for values in (estimates, precisions)), strict=True
    ):
        distances = abs(estimate - points) ** 2
        weights = np.exp(np.maximum((distances.min(axis=0) - distances) * precision, -60))
        weights /= weights.sum(axis=0)
        mean = (weights * points).sum(axis=0)
        parts.append((mean, (weights * abs(points - mean) ** 2).sum(axis=0)))
    return [np.concatenate(column).reshape(estimates.shape) for column in zip(*parts, strict=True)]


def _less(variance: Array, part: Array) -> Array:
    """Their difference if the part is small. It is an estimate, and may exceed the whole."""
    return variance * np.exp(-np.clip(part / np.where(variance > 0, variance, 1), -1, 1))


def _residual_var(csi: Csi) -> Array:
    """Of all that a detection leaves in each frame."""
    solution = csi.detect(start=csi.converge()).solution
    assert solution is not None
    (y, H, _, layout), precisions = csi.model(), solution.cell_precisions()
    means, variances = _posteriors(csi.blocks.constellation, solution.estimates, precisions)
    if layout is not None:
        means = np.where(layout.is_data.ravel(), means, layout.known.ravel().astype(means.dtype))
        variances *= layout.is_data.ravel()
    residual = y - H.apply(means.reshape(len(y), *csi.blocks.frame_shape), threads=csi.seen.threads)
    if shaping := csi.blocks.carrier.shaping:
        residual = whitened(shaping, residual, csi.seen.threads)
    used, cells = np.sum(variances * precisions, axis=1, dtype=float), csi.blocks.data_cells
    extrinsic = np.minimum(variances.sum(axis=1) / np.maximum(cells - used, 1), 1)
    free = np.maximum(1 - used / y[0].size, 1 / y[0].size)
    return _less(mean_power(residual) / free, csi.residual_bias(extrinsic))


def estimate_noise(receiver: Receiver, seen: Observation) -> Array:
    """For each frame, the variance under which it is most likely, found by turns with EP.

    With the posterior means `m` and variances `c` of the symbols, and the precisions `g` of their
    extrinsic estimates, a frame of `n` cells gives `|y - H m|^2 / (n - sum(c g))`. The sum counts
    the degrees of freedom that the symbols have taken up, as in MacKay's update ("Bayesian
    interpolation", 1992). The error of an estimate from the pilot alone is taken out at the
    end only, since an estimator that is told too little noise reports the rest as its own error.
    """
    estimator = receiver.blocks.estimator
    if estimator is not None and (found := estimator.noise_from_pilot(seen.y)) is not None:
        return found
    blocks = replace(receiver.blocks, detector=DetectorAdapter(EP()), code=None, turbo_passes=1)
    power = mean_power(seen.y)
    total, error, frames = FIRST_GUESS * power, np.zeros(len(power)), np.flatnonzero(power > 0)
    with check.holding_warnings():  # a guess is no cause to warn
        for _ in range(MAX_ROUNDS):
            if not frames.size:
                break
            csi = Receiver(blocks).acquire(seen._replace(noise_var=total).of(frames))
            found = np.clip(_residual_var(csi), LEAST_NOISE * power[frames], power[frames])
            error[frames] = 0 if csi.from_pilot is None else csi.from_pilot.error_var
            change, total[frames] = found / total[frames], found
            frames = frames[(change > TOLERANCE) | (change < 1 / TOLERANCE)]
    return _less(total, error)
