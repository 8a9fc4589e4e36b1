"""The one converter: a result file of an earlier release, as today's release would write it."""

import dataclasses
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np

from .. import _checks as check
from .._blocks import STORED
from ..engine.measures import MeasureSums
from ..simulation.importance.shrinking import ShrinkingFading
from .description import UNREADABLE, describe, may_depend_on_delay_model, rebuild


def _filled(description: Any) -> Any:
    """With the fields that our blocks have gained since, even beside a user's block."""
    if isinstance(description, list):
        return [_filled(item) for item in description]
    if not isinstance(description, Mapping) or "type" not in description:
        return description
    fields = {key: _filled(value) for key, value in description.items()}
    if kind := STORED.get(str(fields["type"])):
        for field in dataclasses.fields(kind):
            if field.init and field.name not in fields and field.default is not dataclasses.MISSING:
                fields[field.name] = describe(field.default)
    return fields


def _link(link: Any, proposal: str) -> Any:
    if not isinstance(link, Mapping) or link.get("type") != "Link":
        return link
    if "delay_model" not in link:  # 0.1 had only the sampled model
        link = {**link, "delay_model": "sampled"}
    with suppress(*UNREADABLE):
        if proposal == "shrunk":
            link = {**link, "fading": describe(ShrinkingFading.of(rebuild(link["fading"])))}
    return _filled(link)


def _lap(link: Any) -> int:
    """The rows of a described link's set of channels, or 1."""
    with suppress(*UNREADABLE):
        fading = link["fading"]
        shape = np.shape(fading["gains"]["real"])
        return shape[0] if len(shape) > 1 + ("snapshot_rate" in fading) else 1
    return 1


def _point(point: Mapping[str, Any], laps: Callable[[str], int]) -> dict[str, Any]:
    """0.2 kept only the two sums of the NMSE, so all its frames stand as one.

    Until sets of channels were shuffled, a point could end within a lap that it took row by row.
    """
    if "unshuffled" not in point["sums"]:
        frames = check.integer("frames", point["frames"], 1)
        left = -frames % laps(point["label"])
        added = {"unshuffled": frames + left if left else 0, "unreached": 0.0}
        point = {**point, "sums": {**point["sums"], **added}}
    error, channel = (point["sums"].get(name, 0) for name in ("misfit_sum", "channel_sum"))
    measures = {}
    if channel:
        sums = MeasureSums(1, error, channel, error / channel, 0, 0, channel**2, is_binary=False)
        measures["nmse"] = {"sums": sums._asdict()}
    return {"measures": measures, "peak_throughput": None, **point}


def converted(document: Mapping[str, Any]) -> dict[str, Any]:
    proposal = document.get("proposal", "shrunk") if document["importance"] else "fades"
    is_first = str(document["library_version"]).startswith("0.1.")
    links = {str(one["label"]): one["link"] for one in document["curves"]}
    laps = cache(lambda label: _lap(links.get(label)))
    return {
        "revisions": [1 if is_first else 2],
        "measures": {},
        **document,
        "proposal": proposal,
        "points": [_point(point, laps) for point in document["points"]],
        "curves": [{**one, "link": _link(one["link"], proposal)} for one in document["curves"]],
    }


def predates_delay_model(document: Mapping[str, Any]) -> bool:
    """Whether converting it chooses a delay model that has an effect."""
    links = [one["link"] for one in document["curves"] if isinstance(one["link"], Mapping)]
    return any("delay_model" not in link and may_depend_on_delay_model(link) for link in links)
