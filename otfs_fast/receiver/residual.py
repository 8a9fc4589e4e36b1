"""What a detection leaves of the received frames, as a measure of their noise."""

from typing import NamedTuple

import numpy as np
import scipy

from .._checks import Array
from ..adapters.antennas import public
from ..constellation import Constellation
from ..detection.lmmse import LMMSE
from ..detection.solution import Solution
from ..grid import FrameLayout
from ..operators.base import own_operator
from .csi import Csi, Model
from .soft_symbols import soft_symbols

# The denoiser's means stand in for the linear step's, which saves a solve, while what is unknown of
# the symbols has under this many times the noise's power. The second is for channels with very
# unequal modes: joint antennas, and pulses that colour the noise.
# Written by `python bench/noise_estimate.py shortcut`.
MOST_UNKNOWN, MOST_UNKNOWN_IF_COUPLED = 4.0, 1.0
# Unsure symbols absorb noise unevenly, and take an eighth of all to halve a quarter of it.
MOST_TAKEN_IF_SURE = 1 / 8


class Measurement(NamedTuple):
    """For each frame.

    Attributes:
        variance: Of the noise and the channel estimate's error together.
        symbol_var: That of the symbols about their extrinsic means.
        taken: The degrees of freedom that the symbols took, over those that they left.
        left: The residual, `(frames, n_rx, rows, N)`.
    """

    variance: Array
    symbol_var: Array
    taken: Array
    left: Array

    def even_part(self) -> Array:
        """The variance of a white part, if that is under half of all; otherwise infinite.

        Noise is even over the rows and over their spectrum. Wrong decisions leave their residual in
        some rows, and an estimate's error leaves its own in some rows or at the band's edge. So it
        is read off the quietest quarter of either, whose powers follow a gamma law.
        """
        count = self.left[0, :, 0].size
        by_row = _row_energies(self.left)
        # A loud row would cover the whole spectrum, so it is turned down to twice the median.
        gains = np.minimum(2 * np.median(by_row, axis=1, keepdims=True) / (by_row + 1e-300), 1)
        levelled = self.left * np.sqrt(gains)[:, None, :, None]
        by_frequency = _row_energies(scipy.fft.fft(levelled, axis=2, norm="ortho"))
        quiet = np.quantile([by_row, by_frequency], 0.25, axis=2).min(axis=0)
        even = quiet / scipy.special.gammaincinv(count, 0.25)
        is_sure = self.taken < MOST_TAKEN_IF_SURE
        return np.where((even < self.variance / 2) & is_sure, even, np.inf)


def _row_energies(frames: Array) -> Array:
    return np.sum(abs(frames.astype(complex)) ** 2, axis=(1, 3))


def energies(frames: Array) -> Array:
    parts = np.ascontiguousarray(frames).reshape(len(frames), -1).view(frames.real.dtype)
    return np.einsum("fi,fi->f", parts, parts, dtype=float)


def mean_power(frames: Array) -> Array:
    return energies(frames) / frames[0].size


def residual(model: Model, x: Array, threads: int) -> Array:
    """`y - H x`, with its noise made white."""
    y, block = model.y, model.H.block
    H = own_operator(block, (len(y),) if block.batch_shape else (), y.dtype)
    assert H is not None
    left = y - H.forward(np.ascontiguousarray(x, y.dtype), threads)
    return left if H.noise is None else H.noise.whitener().forward(left, threads)


def _linear_step(csi: Csi, means: Array, symbol_var: Array, is_data: Array) -> tuple[Array, Array]:
    """The LMMSE estimate of symbols with this prior, and the degrees of freedom that it takes."""
    (y, H, noise_var, layout), threads = csi.model(), csi.seen.threads
    left = public(csi.blocks.arrays, y - H.apply(means, threads=threads))
    empty = layout and FrameLayout(layout.is_data, 0 * layout.known)
    given = left, H.block, noise_var / symbol_var, Constellation.named("qpsk")
    found = LMMSE().detect(*given, layout=empty, threads=threads).solution
    assert found is not None
    odds = found.cell_precisions().reshape(means.shape)
    shares = is_data * odds / (1 + odds)
    return means + shares * found.estimates.reshape(means.shape), shares.sum(axis=(1, 2, 3))


def measure_noise(csi: Csi, solution: Solution | None) -> Measurement:
    """`|y - H x|^2 / (n - g)` for a frame of `n` values: MacKay's update.

    `x` is the posterior mean of EP's linear step, given the denoiser's extrinsic means and
    variances, and `g` counts the degrees of freedom that it takes ("Bayesian interpolation", 1992).

    The denoiser's own means equal `x` only at a fixed point with one antenna at a time. Elsewhere
    they differ along the channel's strong modes too, which would pass for noise, and keep EP from
    ever converging.
    """
    assert solution is not None
    blocks, threads, model = csi.blocks, csi.seen.threads, csi.model()
    shape, constellation = (len(model.y), *blocks.frame_shape), blocks.constellation
    layout = model.layout or FrameLayout(np.ones(shape[1:], bool), np.zeros(shape[1:]))
    is_data, by_cell = layout.is_data.reshape(shape[1:]), solution.precisions.shape[1] > shape[1]
    apart = solution._replace(joint_llr=None), None, constellation, is_data
    means, variances = soft_symbols(*apart, by_cell=by_cell, threads=threads)
    means = np.where(is_data, means, layout.known.reshape(shape[1:]).astype(means.dtype))

    if by_cell:
        variances, counts = variances.reshape(shape), is_data
        precisions = solution.cell_precisions().reshape(shape)
    else:
        variances, counts = variances[..., None], is_data.sum(axis=(1, 2), keepdims=True)
        precisions = solution.precisions[..., None, None]
    # A real symbol sees half the noise, and takes half a complex degree of freedom.
    parts = 1 if constellation.points.imag.any() else 2
    estimates = (solution.estimates if parts == 1 else solution.estimates.real).reshape(shape)
    odds = parts * variances * precisions
    shares = odds / (1 + odds)
    x = means + shares * is_data * (estimates - means)
    used = np.sum(shares * counts, axis=(1, 2, 3), dtype=float) / parts
    symbol_var = np.sum(variances * counts, axis=(1, 2, 3), dtype=float) / is_data.sum()

    is_joint = False if solution.is_joint is None else solution.is_joint
    is_coloured = blocks.carrier.shaping is not None and not blocks.carrier.shaping.is_white
    most = np.where(is_joint | is_coloured, MOST_UNKNOWN_IF_COUPLED, MOST_UNKNOWN) * model.noise_var
    # One antenna's subcarriers hardly mix, and a solve would pool their very unequal variances.
    precoder = blocks.carrier.precoder
    is_mixed = shape[1] > 1 or not (precoder and precoder.is_spectral)
    if (frames := np.flatnonzero((symbol_var * mean_power(model.y) > most) & is_mixed)).size:
        with csi.part(frames) as part:
            x[frames], used[frames] = _linear_step(part, means[frames], symbol_var[frames], is_data)
    free, left = np.maximum(model.y[0].size - used, 1), residual(model, x, threads)
    return Measurement(energies(left) / free, symbol_var, used / free, left)
