"""Closed-form BER curves, for Gray-mapped constellations, to check simulations against."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .._checks import Array
from ..channel.correlation import array_phases, checked_arrays, receiver_correlation
from ..channel.fading import Fading
from ..constellation import BITS_BY_NAME, Constellation, alphabet

ANGLES = 64
NODES, NODE_WEIGHTS = np.polynomial.legendre.leggauss(256)

# A BER is a sum of terms (weight, d^2, angle), each standing for Craig's integral
# weight / pi * integral from 0 to angle of exp(-d^2 snr / sin^2 t) dt.
CraigTerms = list[tuple[float, float, float]]


def _differing_bits(first: int, second: int) -> int:
    return int(first ^ second).bit_count()


def _axis_terms(levels: Array, labels: Array) -> CraigTerms:
    """Crossing each decision boundary changes the number of wrong bits by a known step."""
    order = np.argsort(levels)
    levels, labels, terms = levels[order], labels[order], []
    for sent in range(levels.size):
        for left in range(levels.size - 1):
            step = _differing_bits(labels[sent], labels[left + 1]) - _differing_bits(
                labels[sent], labels[left]
            )
            distance = (levels[left] + levels[left + 1]) / 2 - levels[sent]
            terms.append((step * np.sign(distance) / levels.size, distance**2, np.pi / 2))
    return terms


def _psk8_terms() -> CraigTerms:
    # Averaged over the symbols sent, Gray labels differ in 1, 2 and 2 bits at 1, 2 and 3 sectors
    # away, and in 2 at the opposite one: so only the first two boundaries on each side count.
    return [(1.0, np.sin(edge) ** 2, np.pi - edge) for edge in (np.pi / 8, 3 * np.pi / 8)]


def _ber(
    snr_db: ArrayLike, constellation: Constellation | str, mean_exp: Callable[[Array], Array]
) -> Array:
    """`mean_exp(s)` is the mean of `exp(-s g)` over the channel's power gain `g`."""
    if isinstance(constellation, str):
        constellation = Constellation.named(constellation)
    points, labels, bits, _ = alphabet(
        check.instance("constellation", constellation, Constellation)
    )
    if constellation == Constellation.named("8psk"):
        terms = _psk8_terms()
    elif len(points) == 2 or not points.imag.any():
        axes = zip(points.real + points.imag, labels, strict=True)
        terms = [term for axis in axes for term in _axis_terms(*axis)]
    else:
        raise ValueError(
            f"constellation must be real, square or one of {', '.join(BITS_BY_NAME)}; "
            f"got {check.shown(constellation)}"
        )
    merged: dict[tuple[float, float], float] = {}
    for weight, distance, angle in terms:
        key = round(distance, 14), angle
        merged[key] = merged.get(key, 0.0) + weight
    snr = 10 ** (np.clip(check.reals("snr_db", snr_db), -1000, 1000)[..., None] / 10)
    total = np.zeros(snr.shape[:-1])
    for (distance, angle), weight in merged.items():
        values = mean_exp(distance * snr / np.sin((NODES + 1) * angle / 2) ** 2)
        total += weight * angle / (2 * np.pi) * (values * NODE_WEIGHTS).sum(axis=-1)
    return (total / bits)[()]


def ber_awgn(snr_db: ArrayLike, constellation: Constellation | str = "qpsk") -> Array:
    """The exact BER of nearest-point decisions in white noise, at this Es/N0.

    Examples:
        >>> f"{of.ber_awgn(9.6, 'bpsk'):.2e}"
        '9.74e-06'
    """
    return _ber(snr_db, constellation, lambda s: np.exp(-s))


def ber_rayleigh(snr_db: ArrayLike, constellation: Constellation | str = "qpsk") -> Array:
    """The exact BER in flat Rayleigh fading, at this mean Es/N0."""
    return _ber(snr_db, constellation, lambda s: 1 / (1 + s))


def matched_filter_bound(
    snr_db: ArrayLike,
    fading: Fading | ArrayLike,
    constellation: Constellation | str = "qpsk",
    *,
    rx_antennas: int = 1,
    correlation: Any = "low",
) -> Array:
    """The BER of a lone symbol whose energy from all taps is combined without interference.

    It bounds every detector when the taps are resolvable and each keeps its gain for the frame.
    Taps closer than a bin in both delay and Doppler act as one, so there it is optimistic; a tap
    with a Jakes spectrum fades within the frame, which can beat it.

    Args:
        snr_db: Mean Es/N0.
        fading: A `Fading`, or the mean powers (not in decibels) of Rayleigh taps.
        constellation: A `Constellation` or its name.
        rx_antennas: Each adds its own branch of every tap. Transmit antennas do not count.
        correlation: As for `Link`; only the receiver's side counts.
    """
    sizes = (1, rx_antennas) if isinstance(correlation, str) else (len(correlation[0]), rx_antennas)
    arrays = checked_arrays(*sizes, correlation)
    at_receiver = receiver_correlation(arrays)
    if isinstance(fading, Fading):
        powers, k_factors = fading.powers, np.array(fading.k_factors)
    else:
        try:
            powers = check.reals("fading", fading, 0).ravel()
        except TypeError:
            raise TypeError(
                "fading must be a Fading, or a list of the mean powers of Rayleigh taps; "
                f"got {check.shown(fading)}"
            ) from None
        if not powers.any():
            raise ValueError(f"fading must have a tap with power, got {check.shown(fading)}")
        powers = powers / powers.max()
        powers, k_factors = powers / powers.sum(), np.zeros(powers.size)

    # Independent branches, and a line of sight's power in each, for each angle of arrival.
    branches, vectors = np.linalg.eigh(at_receiver)
    angles = (
        np.pi * (np.arange(ANGLES if arrays.correlation != "low" else 1) + 0.5)[:, None] / ANGLES
    )
    waves = array_phases(arrays._replace(senders=1), angles, angles)[..., 0]
    branches, shares = np.maximum(branches, 0), abs(waves.conj() @ vectors) ** 2

    def mean_exp(s: Array) -> Array:
        product = np.ones_like(s)
        for scattered, k_factor in zip(powers / (1 + k_factors), k_factors, strict=True):
            shrink = 1 / (1 + s[..., None] * scattered * branches)
            product *= shrink.prod(axis=-1)
            if k_factor:
                direct = np.einsum("...b,ab->...a", shrink, shares) * (s * scattered)[..., None]
                product *= np.exp(-k_factor * direct).mean(axis=-1)
        return product

    return _ber(snr_db, constellation, mean_exp)
