"""The biasing density of result files that name no proposal, which they replay and resume with.

It shrinks every path, and so misses paths that cancel.
"""

from dataclasses import dataclass, fields

import numpy as np

from ..._blocks import built_in
from ..._checks import Array
from ..._random import Streams
from ...channel.fading import Fading, rays_of
from ...channel.paths import Paths, unchecked_paths
from ...link.link import Link
from .mixture import PLAIN_SHARE, best_rate


@built_in("fading")
@dataclass(frozen=True)
class ShrinkingFading(Fading):
    """A `Fading` that is importance-sampled in this way."""

    @classmethod
    def of(cls, fading: Fading) -> "ShrinkingFading":
        return cls(**{field.name: vars(fading)[field.name] for field in fields(Fading)})


def shrunk(link: Link, paths: Paths, noise_var: float, streams: Streams) -> tuple[Paths, Array]:
    """As `biased`."""
    assert isinstance(link.fading, Fading)
    best, powers = best_rate(link.constellation, noise_var), rays_of(link.fading).scattered
    rates, shares = best * np.array([0, 1 / 16, 1 / 4, 1]), np.array([PLAIN_SHARE, 0.2, 0.3, 0.4])
    chosen = np.searchsorted(np.cumsum(shares)[:-1], streams.uniform(len(paths.gains), 2)[:, 0])
    gains = paths.gains / np.sqrt(1 + rates[chosen, None, None, None] * powers)
    energy = (abs(gains) ** 2 * (powers > 0)).sum(axis=(1, 2, 3))
    log_ratios = np.log1p(rates[:, None] * powers).sum(axis=1) - rates * energy[:, None]
    weights = 1 / (shares * np.exp(np.minimum(log_ratios, 600))).sum(axis=1)
    return unchecked_paths(gains, paths.delays, paths.dopplers), weights
