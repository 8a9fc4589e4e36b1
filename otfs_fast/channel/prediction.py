"""Extrapolates a channel's response through its structure in delay and Doppler.

A response is projected onto functions that each gather one narrow range of delays. Such a gain
holds only a few paths' Doppler shifts, which all pairs of antennas share. So it gets one linear
predictor, fitted by least squares to its past at all pairs, forwards and backwards in time. Where
the past says nothing of the future, that fit shrinks the gain towards zero.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._checks import Array

MAX_TAPS = 32
# The slots around a time between two of them, from which its gain is interpolated.
NEIGHBOURS = np.arange(-2, 4)
# Delay functions with a smaller share of the power are left out; and so much loads the fit.
LEAST_SHARE = 1e-7


@lru_cache(maxsize=8)
def delay_basis(M: int, lowest: int, max_delay: float) -> Array:
    """Orthonormal columns `(M, functions)` that span all delays up to this many samples.

    Subcarriers are in the order of an FFT, from `lowest` up. The columns diagonalize the delay.
    """
    frequencies = ((np.arange(M) - lowest) % M + lowest) / M
    delays = np.linspace(0, min(max_delay, M), 2 * math.ceil(min(max_delay, M)) + 8)
    vectors, values, by_delay = np.linalg.svd(
        np.exp(-2j * np.pi * np.outer(frequencies, delays)), False
    )
    is_kept = values**2 > LEAST_SHARE * values[0] ** 2
    turn = np.linalg.eigh(by_delay[is_kept] * delays @ by_delay[is_kept].conj().T)[1]
    return vectors[:, is_kept] @ turn


class Predictor(NamedTuple):
    """It looks `horizon` slots ahead, and learns that from `history` examples."""

    horizon: float
    history: int

    @property
    def taps(self) -> int:
        return min(self.history // 4, MAX_TAPS)

    @property
    def slots(self) -> int:
        """Those that it must have seen before it predicts."""
        return self.history + self._span - 1

    @property
    def _span(self) -> int:
        """Of one example. The taps come first, and the slots around the horizon last."""
        return max(self.taps, 3) + math.floor(self.horizon) + NEIGHBOURS[-1]

    def ahead(self, gains: Array, count: int) -> Array:
        """From one delay's gains `(pairs, slots)`, those a horizon after the last `count` slots.

        Each uses no later slot than its own, and the fit none later than the first of them.
        """
        end = gains.shape[1] - count + 1
        past, newest = gains[:, end - self.slots : end], max(self.taps, 3)
        products = past.conj().T @ past
        products = products + products[::-1, ::-1].conj()  # the same examples, backwards
        places = np.r_[newest - self.taps : newest, self._span - NEIGHBOURS.size : self._span]
        examples = np.arange(self.history)[:, None] + places
        sums = products[examples[:, : self.taps, None], examples[:, None]].sum(axis=0)
        gram, with_targets = (
            sums[:, : self.taps],
            sums[:, self.taps :] @ _lagrange(self.horizon % 1),
        )
        loading = LEAST_SHARE * gram.trace().real / self.taps + np.finfo(float).tiny ** 0.5
        taps = np.linalg.solve(gram + loading * np.eye(self.taps), with_targets)
        return sliding_window_view(gains[:, end - self.taps :], self.taps, axis=1) @ taps


def _lagrange(fraction: float) -> Array:
    """The weights of `NEIGHBOURS` for the value at this fraction of a slot."""
    powers = np.vander(NEIGHBOURS.astype(float), increasing=True).T
    return np.linalg.solve(powers, fraction ** np.arange(NEIGHBOURS.size))
