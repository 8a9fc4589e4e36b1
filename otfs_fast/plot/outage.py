"""The outage bounds of a plot's curves."""

import json
from collections.abc import Callable
from functools import partial

import numpy as np

from .._checks import Array
from ..link.link import Link
from ..theory.outage import FRAMES, bits_per_cell, outage_bound
from .lines import SNRS, Results, lines_of, named

CHANNEL = (
    "grid",
    "fading",
    "tx_antennas",
    "rx_antennas",
    "correlation",
    "beamformer",
    "harq_transmissions",
)
TRUSTED = 10 / FRAMES


def _bound(link: Link, seed: int, xs: Array, offsets_db: Array, along: Array) -> Array:
    bound = outage_bound(along + np.interp(along, xs, offsets_db), link, seed=seed)
    return np.where(bound < TRUSTED, np.nan, bound)


def check_outage_axes(x: str | None, y: str | None) -> None:
    if x not in (None, *SNRS) or y not in (None, "fer", "bler"):
        raise ValueError(
            f"the outage bound is a block error rate against the SNR, got x={x!r} and y={y!r}"
        )


def outage_bounds(results: Results, x: str) -> dict[str, Callable[[Array], Array]]:
    """Curves with one channel, rate and horizontal axis share a bound, named as they all are."""
    curves = [(result, label) for _, result in named(results) for label in result.labels]
    bounds, names = {}, dict[object, list[str]]()
    for (result, label), line in zip(curves, lines_of(results, x), strict=True):
        if not line.points:
            continue
        link, scenario = result.link(label), result.scenarios[label]
        if not isinstance(link, Link):
            raise ValueError("the outage bound is for a Link, got several users")
        # Es/N0 less Eb/N0 changes along a curve whose pilot has an SNR of its own.
        xs, firsts = np.unique(line.x, return_index=True)
        offsets_db = np.round([line.points[i].snr_db for i in firsts] - xs, 6)
        channel = json.dumps([scenario.get(key) for key in CHANNEL])
        # Ideal pulses have a band of their own; all waveforms share one.
        model = link.doppler_span if link.waveform is None else str(link.delay_model)
        key = channel, model, round(bits_per_cell(link), 2), frozenset(offsets_db.round(2))
        bounds[key] = partial(_bound, link, result.seed, xs, offsets_db)
        parts = line.name.split(", ")
        names[key] = [part for part in names.get(key, parts) if part in parts]
    titled: dict[str, Callable[[Array], Array]] = {}
    for number, (key, bound) in enumerate(bounds.items(), 1):
        title = ", ".join(filter(None, ["Outage bound", *(names[key] if len(bounds) > 1 else ())]))
        titled[f"{title} ({number})" if title in titled else title] = bound
    return titled
