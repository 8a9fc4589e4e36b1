"""The channel in its three domains."""

from typing import Any

import numpy as np

from ... import plot
from ...channel.fading import Fading
from ...grid import Grid
from ...operators.response import DOMAINS, channel_response
from .base import Budget, Claim, Numbers


def channel_views(figure: Any, budget: Budget) -> Numbers:
    grid = Grid(64, 256, 3750.0)
    fading = Fading(np.arange(25) * grid.delay_resolution, max_doppler=300, doppler_model="jakes")
    paths = fading.draw(1, rng=1)[0]
    figure.set_size_inches(10, 3.1)
    for ax, domain in zip(figure.subplots(1, 3), DOMAINS, strict=True):
        plot.channel(grid, paths, domain, ax, crop=False).set_title(domain.capitalize())
    powers = [abs(channel_response(grid, paths, domain)) ** 2 for domain in DOMAINS]
    shares = [np.mean(np.cumsum(np.sort(p, axis=None)[::-1]) < 0.9 * p.sum()) for p in powers]
    claim = Claim(
        "The channel is sparse in delay-Doppler (90% of its power in under 10% of the cells)",
        f"{shares[2]:.1%} of the cells, against {shares[0]:.0%} in time-frequency",
        shares[2] < 0.1 < shares[0],
    )
    rows = [[*cell, *(f"{p[cell]:.4g}" for p in powers)] for cell in np.ndindex(grid.shape)]
    return Numbers(["row", "column", *(f"{domain} power" for domain in DOMAINS)], rows, [claim])
