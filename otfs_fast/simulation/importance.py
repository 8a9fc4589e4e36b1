"""Importance sampling of the fading: deep fades more often, with weights that undo it."""

import numpy as np

from .._checks import Array, shown
from .._random import Streams
from ..channel.fading import Fading, rays_of
from ..channel.paths import Paths
from ..constellation import Constellation

# A frame is drawn with one of these tilts, as fractions of the ideal detector's best tilt. The
# untilted share bounds the weights; the mild ones catch what a real detector gets wrong sooner.
TILTS = np.array([0, 1 / 16, 1 / 4, 1])
SHARES = np.array([0.1, 0.2, 0.3, 0.4])
MAX_WEIGHT = 1 / SHARES[0]


def check_fading(fading: object) -> None:
    if type(fading) is not Fading:
        raise ValueError(f"importance sampling needs a Fading to draw from, got {shown(fading)}")


def tilted(
    fading: Fading, paths: Paths, constellation: Constellation, noise_var: float, streams: Streams
) -> tuple[Paths, Array]:
    """Shrink drawn paths, and return each frame's true density over the mixture's.

    An ideal detector errs at a rate like `exp(-c sum |h|^2)`. Multiplying the Gaussian density by
    that divides each path's variance `p` by `1 + c p`.
    """
    powers, points = rays_of(fading).scattered, constellation.points
    nearest = min(abs(points[i] - points[:i]).min() for i in range(1, min(points.size, 64)))
    rates = TILTS * nearest**2 / (4 * noise_var)
    chosen = np.searchsorted(np.cumsum(SHARES)[:-1], streams.uniform(len(paths.gains), 1)[:, 0])
    gains = paths.gains / np.sqrt(1 + rates[chosen, None] * powers)
    energy = (abs(gains) ** 2 * (powers > 0)).sum(axis=1)
    log_ratios = np.log1p(rates[:, None] * powers).sum(axis=1) - rates * energy[:, None]
    weights = 1 / (SHARES * np.exp(np.minimum(log_ratios, 600))).sum(axis=1)
    return Paths(gains, paths.delays, paths.dopplers), weights
