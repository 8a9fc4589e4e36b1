"""The outage bounds of a plot's curves."""

import json
from collections.abc import Callable
from functools import partial

import numpy as np

from .._checks import Array
from ..simulation.link import Link
from ..simulation.outage import FRAMES, bits_per_cell, outage_bound
from .lines import SNRS, Results, named

TRUSTED = 10 / FRAMES


def _bound(link: Link, seed: int, offset_db: float, along: Array) -> Array:
    bound = outage_bound(along + offset_db, link, seed=seed)
    return np.where(bound < TRUSTED, np.nan, bound)


def check_outage_axes(x: str | None, y: str | None) -> None:
    if x not in (None, *SNRS) or y not in (None, "fer", "bler"):
        raise ValueError(
            f"the outage bound is a block error rate against the SNR, got x={x!r} and y={y!r}"
        )


def outage_bounds(results: Results, x: str) -> dict[str, Callable[[Array], Array]]:
    """By name. Curves with one channel, rate and horizontal axis share a bound."""
    bounds: dict[object, tuple[str, Callable[[Array], Array]]] = {}
    for name, result in named(results):
        for label, point in {point.label: point for point in result.points}.items():
            link, scenario = result.link(label), result.scenarios[label]
            offset_db = round(point.snr_db - getattr(point, x), 6)
            rate = round(bits_per_cell(link), 2)
            channel = [scenario.get(key) for key in ("grid", "fading", "correlation")]
            antennas = [value for key, value in scenario.items() if key.endswith("antennas")]
            title = ", ".join(filter(None, ["Outage bound", name, label]))
            key = json.dumps([channel, antennas]), rate, round(offset_db, 2)
            bounds.setdefault(key, (title, partial(_bound, link, result.seed, offset_db)))
    return {title if len(bounds) > 1 else "Outage bound": bound for title, bound in bounds.values()}
