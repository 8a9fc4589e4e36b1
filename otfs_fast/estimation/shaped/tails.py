"""The part of an effective channel that a read-off estimate misses: mostly the pulses' tails."""

import math
from typing import NamedTuple

import numpy as np

from ..._checks import Array
from ...modulation.pulses import Pulse

# These two only set the accuracy of a mean and of a sum. Paths are placed at so many points of
# their range, and tails are summed this many bins further, which leaves out 4% of a sinc's.
POINTS, REACH = 18, 128
# A tail is measured this many bins past the paths' main lobes, or halfway to the last bin read.
# That is the first bin which the widest main lobe, the Gaussian's, does not reach from the range.
GAP = 2


class Tail(NamedTuple):
    """On one axis, for paths spread evenly over the range.

    It has two parts. A pulse without zeros at the other bins gives even a path on the grid a tail,
    which is in proportion to the channel's energy. The rest depends on how far a frame's paths lie
    from the grid, and is in proportion to what it adds at the `edges`.

    Attributes:
        near: Of the bins that are read, those up to where the tail is measured.
        edges: The places of the first and last of them.
        profiles: Each part's energy in each bin that is read, `(2, bins)`.
        beyond: That in all other bins together, `(2,)`.
    """

    near: Array
    edges: Array
    profiles: Array
    beyond: Array

    def levels(self, energies: Array) -> Array:
        """Each frame's own, `(frames, 2)`."""
        total = energies[:, self.near].sum(axis=1).clip(0)
        added = energies[:, self.edges].sum(axis=1) - total * self.profiles[0, self.edges].sum()
        return np.stack([total, added.clip(0)], axis=1)


def tail_of(pulse: Pulse, low: float, high: float, bins: Array, *, folds: bool) -> Tail:
    """For paths from `low` to `high` bins. If the tails fold onto the bins, they count twice."""
    first = min(bins[0], int(low)) - REACH
    lags = np.arange(first, max(bins[-1], int(high)) + REACH + 1)
    # Paths on the grid would leave nothing of the second part, so the range is half a bin or more.
    spare = max(0.5 - (high - low), 0) / 2
    places = np.linspace(low - spare, high + spare, POINTS)[:, None]
    aliases = np.arange(-math.ceil(pulse.edge), math.ceil(pulse.edge) + 1)[:, None, None, None]
    frequencies, shifts = (
        np.fft.fftfreq(lags.size) + aliases,
        first - np.array([places.round(), places]),
    )
    spectra = pulse.spectrum(frequencies) ** 2 * np.exp(2j * np.pi * frequencies * shifts)
    on_grid, anywhere = np.mean(abs(np.fft.ifft(spectra.sum(axis=0))) ** 2, axis=1)
    profiles = np.array([np.minimum(on_grid, anywhere), anywhere])
    gap = min(GAP, (math.floor(low) - bins[0]) // 2)
    is_read, near = np.isin(lags, bins), abs(bins - (low + high) / 2) <= (high - low + 1) / 2 + gap
    near[abs(bins - (low + high) / 2).argmin()] = True
    seen = profiles[:, is_read]
    if folds:
        seen = np.array([np.bincount((lags - bins[0]) % bins.size, one) for one in profiles])
    edges = np.unique(np.flatnonzero(near)[[0, -1]])
    units = np.array([seen[1, near].sum(), seen[1, edges].sum()]) + 1e-30
    beyond = (1 + folds) * profiles[:, ~is_read].sum(axis=1)
    return Tail(near, edges, seen / units[:, None], beyond / units)


def missed_power(energies: Array, is_dropped: Array, in_delay: Tail, in_doppler: Tail) -> Array:
    """Of the taps that are dropped or not read, from energies `(frames, delays, dopplers)`.

    The outer rows are too near the data to measure a tail in, so it is taken from the inner ones.
    """
    near, far = in_delay.near, ~in_delay.near
    levels, by_doppler = in_delay.levels(energies.sum(axis=2)), energies[:, near].sum(axis=1)
    shares = by_doppler.clip(0) + 1e-300
    dropped = np.sum(is_dropped[:, far] * shares[:, None], axis=2) / shares.sum(axis=1)[:, None]
    outer = np.sum(dropped[:, None] * in_delay.profiles[:, far], axis=2) + in_delay.beyond
    return (
        np.sum(energies[:, near] * is_dropped[:, near], axis=(1, 2)).clip(0)
        + np.sum(levels * outer, axis=1)
        + np.sum(in_doppler.levels(by_doppler) * in_doppler.beyond, axis=1)
    )
