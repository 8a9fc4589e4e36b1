"""The union bound on the BER of maximum likelihood, and the diversity order behind it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .._checks import Array
from ..channel.correlation import Arrays
from ..channel.fading import Fading, rays_of
from ..constellation import Constellation, labels_to_bits
from ..link.link import MAX_SNR_DB, Link, stages_of
from ..operators.base import own_operator

MAX_DIFFERENCES, ENTRIES_AT_ONCE = 2**23, 2**20
# Of the integral over Craig's angle, whose integrand is smooth and periodic.
ANGLES = 64
# A smaller eigenvalue, beside the largest, is rounding.
ROUNDING = 1e-10


def _check_link(link: Link) -> Fading:
    fading = check.instance("link", link, Link).fading
    if not isinstance(fading, Fading) or np.any(fading.max_doppler) or np.any(fading.k_factors):
        raise ValueError(
            "the union bound needs Rayleigh paths of fixed delay and Doppler, as in "
            f"Fading(delays, dopplers=...) without max_doppler; got {check.shown(fading)}"
        )
    for name in ("code", "estimator", "impairments", "beamformer"):
        if block := getattr(link, name, None):
            raise ValueError(
                f"the union bound is for a link without {name}, got {check.shown(block)}"
            )
    if link.correlation != "low":
        raise ValueError(
            f"the union bound needs correlation='low', got {check.shown(link.correlation)}"
        )
    return fading


def _symbol_differences(constellation: Constellation) -> tuple[Array, Array, Array]:
    """Their values, probabilities and mean bit errors. Opposite ends hold opposites."""
    points, width = constellation.points, constellation.bits_per_symbol
    values, which = np.unique(np.round(points[:, None] - points, 12), return_inverse=True)
    labels = np.arange(points.size, dtype=np.uint16)
    wrong = labels_to_bits((labels[:, None] ^ labels).reshape(-1, 1), width).sum(axis=1)
    counts = np.bincount(which.ravel())
    return values, counts / points.size, np.bincount(which.ravel(), wrong) / counts


def _path_matrices(link: Link, fading: Fading) -> Array:
    """Each path's, at its mean amplitude and with white noise: `(paths, cells, observed)`."""
    medium = stages_of(link).blocks.medium._replace(arrays=Arrays())
    drawn, impulses = fading.draw(1, rng=0)[0], np.eye(link.grid.size, dtype=complex)
    matrices = []
    for gains in np.diag(np.sqrt(rays_of(fading).scattered)):
        H = own_operator(medium.public_channel(replace(drawn, gains=gains)), (), complex)
        assert H is not None
        images = H.forward(impulses.reshape(-1, *H.sent_shape), 1)
        matrices.append(images if H.noise is None else H.noise.whitener().forward(images, 1))
    return np.reshape(matrices, (len(matrices), len(impulses), -1))


def _spectra(link: Link) -> Iterator[tuple[Array, Array]]:
    """For some differences of two frames: the eigenvalues, and each one's share in the bound."""
    fading, (values, shares, errors) = _check_link(link), _symbol_differences(link.constellation)
    symbols = link.grid.size * link.tx_antennas
    if symbols > 64 or (count := values.size**symbols) > MAX_DIFFERENCES:
        raise ValueError(
            f"the union bound sums over all differences of two frames, at most {MAX_DIFFERENCES}; "
            f"got {values.size}^{symbols}. Use a smaller frame or constellation"
        )
    matrices = _path_matrices(link, fading)
    step = max(ENTRIES_AT_ONCE // matrices[:, 0].size // link.tx_antennas, 1)
    for first in range(0, count // 2, step):  # the others are zero, and the opposites of these
        numbers = np.arange(first, min(first + step, count // 2))
        digits = np.stack(np.unravel_index(numbers, (values.size,) * symbols), axis=1)
        differences = values[digits].reshape(len(digits), link.tx_antennas, -1)
        images = np.tensordot(differences, matrices, (2, 1)).reshape(
            len(digits), -1, matrices.shape[2]
        )
        eigenvalues = np.linalg.eigvalsh(images @ images.conj().swapaxes(1, 2))
        eigenvalues[eigenvalues < ROUNDING * np.maximum(eigenvalues[:, -1:], 1)] = 0
        weights = 2 * shares[digits].prod(axis=1) * errors[digits].sum(axis=1) / link.bits_per_frame
        distinct, which = np.unique(eigenvalues.astype(np.float32), axis=0, return_inverse=True)
        yield distinct.astype(float), np.bincount(which.ravel(), weights)


def union_bound(snr_db: ArrayLike, link: Link) -> Array:
    """An upper bound on the BER of `ML`, for Rayleigh paths of fixed delay and Doppler.

    It sums the probability of each pair of frames, times its bit errors. If the paths turn the
    pair's difference into vectors whose Gram matrix has the eigenvalues `l_i`, that probability is

        (1 / pi) integral from 0 to pi / 2 of prod_i (1 + l_i snr / (4 sin^2 t))^-rx_antennas dt

    The bound is tight at high SNR, and may exceed 1 at low SNR. The frame must be small: up to 14
    symbols of BPSK, 7 of QPSK or 4 of 16-QAM.

    Args:
        snr_db: Es/N0 per data symbol.
        link: Uncoded, with a known channel and any waveform.

    Examples:
        >>> grid = of.Grid(2, 2)
        >>> delays, dopplers = np.array([[0, 0, 1, 1], [0, 1, 0, 1]])
        >>> fading = of.Fading(delays / grid.sample_rate, dopplers=dopplers / grid.frame_duration)
        >>> link = of.Link(grid, fading, "bpsk", "ml")
        >>> f"{of.union_bound(40, link):.2e}", of.diversity_order(link)
        ('3.13e-06', 1)
    """
    levels = check.reals("snr_db", snr_db)
    check.check_finite("snr_db", levels, MAX_SNR_DB)
    factors = 1 / (4 * np.sin(np.pi / 2 * (np.arange(ANGLES) + 0.5) / ANGLES) ** 2)
    bound = np.zeros(levels.size)
    for eigenvalues, weights in _spectra(link):
        for i, snr in enumerate(10 ** (levels.ravel() / 10)):
            logs = sum(np.log1p(np.outer(one, snr * factors)) for one in eigenvalues.T)
            bound[i] += weights @ np.exp(-link.rx_antennas * logs).mean(axis=1) / 2
    return bound.reshape(levels.shape)[()]


def diversity_order(link: Link) -> int:
    """The decades by which `union_bound` falls in each 10 dB, once the SNR is high enough.

    It is the least rank among those Gram matrices, times the receive antennas. Where the pairs of
    that rank are rare, the curve falls faster until far below any BER of interest.
    """
    ranks = (np.count_nonzero(eigenvalues, axis=1).min() for eigenvalues, _ in _spectra(link))
    return int(min(ranks)) * link.rx_antennas
