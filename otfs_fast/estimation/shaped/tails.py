"""The part of an effective channel that a read-off estimate misses: mostly the pulses' tails."""

import math
from typing import NamedTuple

import numpy as np

from ..._checks import Array
from ...modulation.pulses import Pulse

# Paths are placed at so many points of their range, and tails are summed this many bins further.
POINTS, REACH = 18, 128
# A tail is measured this many bins past the paths' main lobes, or halfway to the last bin read.
GAP = 2


class Tail(NamedTuple):
    """On one axis, for paths spread evenly over the range. Energies are over that in `edges`.

    Attributes:
        near: Of the bins that are read, those up to where the tail is measured.
        edges: The places of the first and last of them.
        profile: The energy in each bin that is read.
        beyond: That in all other bins together.
    """

    near: Array
    edges: Array
    profile: Array
    beyond: float

    def level(self, energies: Array) -> Array:
        """Each frame's own, which depends on how far its paths lie from the grid."""
        return energies[:, self.edges].sum(axis=1).clip(0)


def tail_of(pulse: Pulse, low: float, high: float, bins: Array, *, folds: bool) -> Tail:
    """For paths from `low` to `high` bins. If the tails fold onto the bins, they count twice."""
    first = min(bins[0], int(low)) - REACH
    lags = np.arange(first, max(bins[-1], int(high)) + REACH + 1)
    # A path on the grid may have no tails at all, so the range is at least half a bin wide.
    spare = max(0.5 - (high - low), 0) / 2
    places = np.linspace(low - spare, high + spare, POINTS)[:, None]
    aliases = np.arange(-math.ceil(pulse.edge), math.ceil(pulse.edge) + 1)[:, None, None]
    frequencies = np.fft.fftfreq(lags.size) + aliases
    spectra = pulse.spectrum(frequencies) ** 2 * np.exp(2j * np.pi * frequencies * (first - places))
    profile = np.mean(abs(np.fft.ifft(spectra.sum(axis=0))) ** 2, axis=0)
    gap = min(GAP, (math.floor(low) - bins[0]) // 2)
    is_read, near = np.isin(lags, bins), abs(bins - (low + high) / 2) <= (high - low + 1) / 2 + gap
    near[abs(bins - (low + high) / 2).argmin()] = True
    seen = np.bincount((lags - bins[0]) % bins.size, profile) if folds else profile[is_read]
    edges = np.unique(np.flatnonzero(near)[[0, -1]])
    unit = seen[edges].sum() + 1e-30
    return Tail(near, edges, seen / unit, (1 + folds) * float(profile[~is_read].sum() / unit))


def missed_power(energies: Array, is_dropped: Array, in_delay: Tail, in_doppler: Tail) -> Array:
    """Of the taps that are dropped or not read, from energies `(frames, delays, dopplers)`.

    The outer rows are too near the data to measure a tail in, so it is taken from the inner ones.
    """
    near, far = in_delay.near, ~in_delay.near
    level, by_doppler = in_delay.level(energies.sum(axis=2)), energies[:, near].sum(axis=1)
    shares = by_doppler.clip(0) + 1e-300
    dropped = np.sum(is_dropped[:, far] * shares[:, None], axis=2) / shares.sum(axis=1)[:, None]
    return (
        np.sum(energies[:, near] * is_dropped[:, near], axis=(1, 2)).clip(0)
        + level * (np.sum(dropped * in_delay.profile[far], axis=1) + in_delay.beyond)
        + in_doppler.level(by_doppler) * in_doppler.beyond
    )
