"""Gaussian path gains, biased so that a region of the time-frequency plane fades.

A region is a lattice of probes, and its energy `Q` is the mean of `|H(f, t)|^2` over them, summed
over the receive branches. Multiplying the gains' density by `exp(-rate Q)` leaves it Gaussian, so
it can be drawn from and normalized exactly. Delays, Dopplers and lines of sight stay as drawn.
"""

from typing import NamedTuple

import numpy as np

from ..._checks import Array


class Probes(NamedTuple):
    """A region's probes along frequency or time, and the offsets that it may be moved by."""

    probes: Array
    offsets: Array

    @property
    def points(self) -> Array:
        return (self.offsets[:, None] + self.probes).ravel()


class Region(NamedTuple):
    """In hertz and seconds."""

    frequency: Probes
    time: Probes


class Draw(NamedTuple):
    """A batch of channels, less their gains, which are `(frames, branches, P)`."""

    delays: Array  # (P,)
    dopplers: Array  # (frames, P)
    deviations: Array  # (P,), of the scattered gains; zero for a line of sight
    branch_powers: Array  # (branches,), which fade independently


def _energy(values: Array) -> Array:
    return values.real**2 + values.imag**2


def _turns(cycles: Array) -> Array:
    return np.exp(2j * np.pi * cycles)


class BiasingDensity:
    """One region's biasing densities, at each of its places, for one batch of channels."""

    def __init__(self, region: Region, draw: Draw, gains: Array) -> None:
        self.region, self.draw = region, draw
        (frequency, time), delays = region, draw.delays
        self._taps = np.flatnonzero(np.diff(delays, prepend=np.nan))  # runs of equal delays
        self._by_frequency = _turns(-frequency.points[:, None] * delays[self._taps])
        self._by_time = _turns(draw.dopplers[:, None] * (time.points[:, None] - delays))
        # Moving a region only turns each path's phase, so all places share one decomposition.
        by_time = _turns(draw.dopplers[:, None] * (time.probes[:, None] - delays))
        by_frequency = _turns(-frequency.probes[:, None] * delays) * draw.deviations
        probes = (by_frequency[:, None] * by_time[:, None]).reshape(len(gains), -1, delays.size)
        left, sizes, self._modes = np.linalg.svd(probes / probes.shape[1] ** 0.5, False)
        self._powers = draw.branch_powers[:, None] * sizes[:, None] ** 2
        # The lines of sight, as each mode sees them, and their energy that no mode can cancel.
        self._direct = np.zeros((len(gains), 1, *self._powers.shape[1:]))
        self._fixed = np.zeros((len(gains), 1))
        if not draw.deviations.all():
            direct = self._response(gains * (draw.deviations == 0))
            self._direct = np.einsum("fkj,flbk->flbj", left.conj(), direct)
            self._fixed = (_energy(direct).sum(axis=3) - _energy(self._direct).sum(axis=3)).sum(2)

    def _response(self, gains: Array) -> Array:
        """Shape `(frames, places, branches, probes)`, scaled so that its squares sum to `Q`."""
        (frames, branches, _), (frequency, time) = gains.shape, self.region
        taps = np.add.reduceat(gains[:, :, None] * self._by_time[:, None], self._taps, axis=3)
        # Not matmul: BLAS would start threads of its own.
        plane = np.einsum("md,fbnd->fbmn", self._by_frequency, taps).reshape(
            frames, branches, frequency.offsets.size, -1, time.offsets.size, time.probes.size
        )
        probes = frequency.probes.size * time.probes.size
        return plane.transpose(0, 2, 4, 1, 3, 5).reshape(frames, -1, branches, probes) / probes**0.5

    def mean_energy(self, rates: Array) -> Array:
        """Of the first place, under one rate a frame."""
        shrink = 1 / (1 + rates[:, None, None] * self._powers)
        by_mode = shrink * (self._powers + shrink * _energy(self._direct[:, 0]))
        return by_mode.sum(axis=2).sum(axis=1) + self._fixed[:, 0]

    def mean_fade(self, rate: float) -> float:
        """The plain mean of `exp(-rate Q)` at the first place, over the batch."""
        growth = rate * self._powers
        by_mode = np.log1p(growth) + rate * _energy(self._direct[:, 0]) / (1 + growth)
        return float(np.exp(-by_mode.sum(axis=(1, 2)) - rate * self._fixed[:, 0].clip(0)).mean())

    def diversity(self, rate: float) -> float:
        """How many modes must fade together at this rate, in the batch's mean."""
        return float((1 - 1 / (1 + rate * self._powers)).sum(axis=(1, 2)).mean())

    def biased(self, gains: Array, rates: Array, variates: Array) -> Array:
        """Map plain gains to a draw at one rate a frame, at the place that `variates` picks."""
        (frequency, time), draw, frames = self.region, self.draw, np.arange(len(gains))
        places = (variates * (frequency.offsets.size * time.offsets.size)).astype(int)
        row, column = np.divmod(places, time.offsets.size)
        phases = _turns(
            draw.dopplers * time.offsets[column, None] - draw.delays * frequency.offsets[row, None]
        )
        scale = np.sqrt(draw.branch_powers)[:, None] * draw.deviations * phases[:, None].conj()
        white = np.divide(gains, scale, out=np.zeros_like(gains), where=scale != 0)
        rates = rates[:, None, None]
        shrink = 1 / (1 + rates * self._powers)
        direct = self._direct[frames, places % self._direct.shape[1]]
        change = (np.sqrt(shrink) - 1) * np.einsum("fjp,fbp->fbj", self._modes, white)
        change -= rates * shrink * np.sqrt(self._powers) * direct
        return gains + scale * np.einsum("fjp,fbj->fbp", self._modes.conj(), change)

    def density_ratios(self, gains: Array, rates: Array) -> Array:
        """Biased over plain density, averaged over the places, for `(frames, n)` rates."""
        energy = _energy(self._response(gains)).sum(axis=3).sum(axis=2) - self._fixed
        direct, ratios = _energy(self._direct), np.empty(rates.shape)
        for index, rate in enumerate(rates.T):
            growth = rate[:, None, None] * self._powers
            left = (direct / (1 + growth[:, None])).sum(axis=3).sum(axis=2)
            logs = np.log1p(growth).sum(axis=2).sum(axis=1)[:, None] + rate[:, None] * (
                left - energy
            )
            ratios[:, index] = np.exp(logs.clip(-50, 600)).mean(axis=1)
        return ratios
