"""From least-squares gains at the pilot cells to the whole channel, by a Wiener filter.

The channel's covariance is a product of one over frequency and one over time, and the pilots lie on
a product of subcarriers and symbols. So the two-dimensional filter is diagonal between two small
singular value decompositions.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..._checks import Array
from ...modulation.framing import Framing
from ..data_aided.bem import BemRange, SlotBasis, basis_of
from .pattern import Config, DmrsPattern, pattern_of

# No noise is taken to be weaker than this share of the pilots' power.
LEAST_NOISE = 1e-12
# With so many cells, a variance is measured to within 1 dB (one standard deviation).
LEAST_FREEDOM = 16
# Without noise a band-limited channel is wholly predictable, so pilots are judged at 30 dB.
HIGH_SNR_NOISE = 1e-3


def _energy(cells: Array) -> Array:
    return np.sum(cells.real**2 + cells.imag**2, axis=(-1, -2, -3))


class FilterAxis(NamedTuple):
    """A map from the BEM's coefficients, each scaled to unit variance, to the pilots.

    Attributes:
        analysis: From pilots to components, `(components, pilots)`.
        values: Each component's singular value.
        synthesis: From components to coefficients, `(coefficients, components)`.
    """

    analysis: Array
    values: Array
    synthesis: Array

    @classmethod
    def of(cls, modes: Array, shares: Array) -> "FilterAxis":
        left, values, right = np.linalg.svd(modes * np.sqrt(shares), full_matrices=False)
        return cls(left.conj().T.copy(), values, np.sqrt(shares)[:, None] * right.conj().T)


class Interpolator(NamedTuple):
    """The filter's tables.

    Attributes:
        by_frequency: The power that each component of `frequency` has in the channel.
        by_symbol: The same for those of `time`, in each symbol: `(components, N)`.
        prior: The power of all ports' channels in each symbol, if each has a mean of 1.
        ici: The share of that which falls between subcarriers.
    """

    pattern: DmrsPattern
    basis: SlotBasis
    frequency: FilterAxis
    time: FilterAxis
    by_frequency: Array
    by_symbol: Array
    prior: Array
    ici: float

    def least_squares(self, cells: Array) -> Array:
        """Gains `(..., rows, symbols)` from the pilot symbols' subcarriers `(..., M, symbols)`."""
        return cells[..., self.pattern.rows, :] / self.pattern.sequence

    def noise_var(self, cells: Array) -> Array | None:
        """From the pilot symbols `(..., n_rx, M, symbols)`: what no channel in range explains.

        That is the empty cells, and the residual of a least-squares fit to each symbol's pilots.
        """
        pattern, analysis = self.pattern, self.frequency.analysis
        is_empty = ~pattern.is_data[:, pattern.symbols[0]]
        is_empty[pattern.rows] = False
        spare = int(is_empty.sum()) + pattern.rows.size - len(analysis)
        freedom = spare * cells.shape[-3] * cells.shape[-1]
        if freedom < LEAST_FREEDOM:
            return None
        gains = self.least_squares(cells) * abs(pattern.sequence[0, 0])
        residual = _energy(gains) - _energy(analysis @ gains) + _energy(cells[..., is_empty, :])
        measured, power = residual / freedom, np.mean(abs(cells) ** 2, axis=(-1, -2, -3))
        # A detector counts the ICI itself. Only its mean is known here, so some is left in.
        noise = np.maximum(measured - self.ici * (power - measured), measured / 4)
        return np.maximum(noise, LEAST_NOISE * power)

    def unseen_shares(self) -> tuple[float, float]:
        """Of the channel at the data, what the pilots cannot tell in frequency, and in time."""
        ports, weights = len(self.pattern.covers), self.pattern.is_data.sum(axis=0)
        across, along = (
            one.values**2 / (one.values**2 + HIGH_SNR_NOISE) for one in (self.frequency, self.time)
        )
        in_time = (along @ self.by_symbol @ weights) / (self.prior @ weights / ports)
        return 1 - float(across @ self.by_frequency) / ports, 1 - float(in_time)

    def fit(self, gains: Array, noise_var: Array) -> tuple[Array, Array]:
        """Coefficients `(..., ports, delay modes, Doppler modes)` and error variances `(..., N)`.

        The channel's power is not known, and is taken from the gains.
        """
        frequency, time = self.frequency, self.time
        components = frequency.analysis @ gains @ time.analysis.T
        values, boost = np.outer(frequency.values, time.values), abs(self.pattern.sequence[0, 0])
        energy, total = np.sum(abs(components) ** 2, axis=(-1, -2)), np.sum(values**2)
        noise = np.maximum(noise_var / boost**2, LEAST_NOISE * energy / total) + 1e-300
        # Less than the deviation of the noise's own energy cannot be told from nothing.
        power = np.maximum(energy - noise * values.size, noise * np.sqrt(values.size)) / total
        ridge = noise / power + self.ici * len(self.pattern.covers) / boost**2
        weights = values / (values**2 + ridge[..., None, None])
        coefficients = frequency.synthesis @ (weights * components) @ time.synthesis.T
        explained = (self.by_frequency @ (weights * values))[..., None, :] @ self.by_symbol
        errors = power[..., None] * np.maximum(self.prior - explained[..., 0, :], 0)
        shape = len(self.pattern.covers), self.basis.delay_shares.size, len(time.synthesis)
        return coefficients.reshape(*gains.shape[:-2], *shape), errors


@lru_cache(maxsize=16)
def interpolator_of(config: Config, framing: Framing, reach: BemRange) -> Interpolator:
    pattern, basis = pattern_of(config), basis_of(framing, reach)
    modes = (basis.ramp[:, None] * basis.delay_basis)[pattern.rows]
    shares = np.tile(basis.delay_shares, config.ports)
    frequency = FilterAxis.of(
        np.hstack([cover[:, None] * modes for cover in pattern.covers]), shares
    )
    # The first term of a mode's polynomial is its mean over a symbol; the others make the ICI.
    terms = basis.doppler_basis
    time = FilterAxis.of(terms[0].T[pattern.symbols], basis.doppler_shares)
    return Interpolator(
        pattern,
        basis,
        frequency,
        time,
        by_frequency=np.sum(abs(frequency.synthesis) ** 2, axis=0),
        by_symbol=np.sum(abs(time.synthesis.T @ terms) ** 2, axis=0),
        prior=shares.sum() * np.sum(basis.doppler_shares @ terms**2, axis=0),
        ici=float(basis.term_shares[1:].sum()),
    )
