"""How the fading of one antenna pair is related to another's."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from .. import _checks as check
from .._checks import Array

# At one end; and the streams that a detector takes, as in the kernels' src/channel/slots.h.
MAX_ANTENNAS, MAX_STREAMS = 256, 16

# The correlation between the two ends of the transmitting array, and of the receiving one: the
# downlink of 3GPP TS 38.101-4 annex B.2.3.1. The uplink of TS 38.104 annex G.2.3.1 has the same.
LEVELS = {
    "low": (0.0, 0.0),
    "medium": (0.3, 0.9),
    "medium-a": (0.3, 0.3874),
    "high": (0.9, 0.9),
}
# What the standards add to the diagonal, by level, senders and receivers.
LOADINGS = {
    ("high", 4, 2): 1e-4,
    ("high", 2, 4): 1e-4,
    ("high", 4, 4): 1.2e-4,
    ("medium", 2, 4): 1e-4,
    ("medium", 4, 4): 1.2e-4,
}
# The standards print four decimals, which can leave an eigenvalue this far below zero.
ROUNDING = 1e-3


class Arrays(NamedTuple):
    """Both ends' antennas. `correlation` is a level, or the two matrices as nested tuples."""

    senders: int = 1
    receivers: int = 1
    correlation: Any = "low"

    @property
    def are_single(self) -> bool:
        """Whether users see no axes for the antennas. Only the public edge asks."""
        return self.senders == self.receivers == 1


def _checked_matrix(name: str, value: Any, size: int) -> tuple[tuple[complex, ...], ...]:
    matrix = np.atleast_2d(check.signal(name, value)).astype(np.complex128)
    if matrix.shape != (size, size):
        raise ValueError(
            f"{name} must have shape {(size, size)}, got {matrix.shape}; correlation is the "
            "transmitter's matrix, then the receiver's"
        )
    if abs(matrix - matrix.conj().T).max() > 1e-6 or abs(matrix.diagonal() - 1).max() > 1e-6:
        raise ValueError(f"{name} must be Hermitian with a diagonal of 1, got {check.shown(value)}")
    if (least := np.linalg.eigvalsh(matrix)[0]) < -ROUNDING:
        raise ValueError(f"{name} must have no negative eigenvalue, got {least:.3g}")
    return tuple(map(tuple, (matrix if matrix.imag.any() else matrix.real).tolist()))


def check_pairs(senders: int, receivers: int) -> None:
    check.integer("the pairs of antennas", senders * receivers, 1, MAX_ANTENNAS * MAX_STREAMS)


def checked_arrays(tx_antennas: Any, rx_antennas: Any, correlation: Any) -> Arrays:
    senders = check.integer("tx_antennas", tx_antennas, 1, MAX_ANTENNAS)
    receivers = check.integer("rx_antennas", rx_antennas, 1, MAX_ANTENNAS)
    check_pairs(senders, receivers)
    if isinstance(correlation, str):
        return Arrays(senders, receivers, check.choice("correlation", correlation, LEVELS))
    is_pair = isinstance(correlation, list | tuple) or np.ndim(correlation) == 3
    if not is_pair or len(correlation) != 2:
        raise ValueError(
            f"correlation must be one of {', '.join(LEVELS)}, or a pair of matrices; "
            f"got {check.shown(correlation)}"
        )
    matrices = (
        _checked_matrix("the transmitter's correlation", correlation[0], senders),
        _checked_matrix("the receiver's correlation", correlation[1], receivers),
    )
    return Arrays(senders, receivers, matrices)


def _of_linear_array(size: int, between_ends: float) -> Array:
    places = np.linspace(0, 1, size)
    return between_ends ** ((places[:, None] - places) ** 2)


def _factors(arrays: Arrays) -> list[Array]:
    """Two matrices whose Kronecker product is `pair_correlation`."""
    senders, receivers, level = arrays
    if not isinstance(level, str):
        return [np.array(level[1]), np.array(level[0])]
    at_sender, at_receiver = LEVELS[level]
    ends = [_of_linear_array(receivers, at_receiver), _of_linear_array(senders, at_sender)]
    if not (loading := LOADINGS.get((level, senders, receivers))):
        return ends
    return [(np.kron(*ends) + loading * np.eye(senders * receivers)) / (1 + loading), np.eye(1)]


def pair_correlation(arrays: Arrays) -> Array:
    """`E[h h^H]` of a scattered path, where pair `(r, t)` has the index `r * senders + t`."""
    return np.kron(*_factors(arrays))


def receiver_correlation(arrays: Arrays) -> Array:
    """Its rows and columns for one sender."""
    outer, inner = _factors(arrays)
    step = arrays.senders // len(inner)
    return outer[::step, ::step]


@lru_cache(maxsize=8)
def _mixing(arrays: Arrays) -> list[Array]:
    """The factors' Hermitian square roots, which are unique, so every machine draws the same."""
    return [
        (vectors * np.sqrt(np.where(values > 1e-14 * len(values), values, 0))) @ vectors.conj().T
        for values, vectors in map(np.linalg.eigh, _factors(arrays))
    ]


def correlated(arrays: Arrays, gains: Array) -> Array:
    """From independent gains `(frames, pairs, P)`."""
    if arrays.correlation == "low":
        return gains
    outer, inner = _mixing(arrays)
    by_ends = gains.reshape(len(gains), len(outer), len(inner), gains.shape[2])
    # Not matmul: BLAS would start threads of its own.
    mixed = np.einsum("ij,fjtp->fitp", outer, np.einsum("ij,frjp->frip", inner, by_ends))
    return mixed.reshape(gains.shape)


def array_phases(arrays: Arrays, departures: Array, arrivals: Array) -> Array:
    """A plane wave between linear arrays at half a wavelength, `(frames, pairs, P)`.

    The angles `(frames, P)` are from each array's axis.
    """
    r, t = np.divmod(np.arange(arrays.receivers * arrays.senders)[:, None], arrays.senders)
    return np.exp(1j * np.pi * (r * np.cos(arrivals)[:, None] + t * np.cos(departures)[:, None]))
