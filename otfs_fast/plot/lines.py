"""Sorts the points of results into the lines of a plot."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from .. import _checks as check
from ..link.link import Link
from ..results.description import describe
from ..results.result import Point, Result
from ..settings.curve_settings import curve_settings, is_of_scene, swept
from ..settings.link_settings import ROLES
from .line_names import SNRS, Traits, kinds, line_names, varying_keys
from .quantities import MEASURES, RADAR_MEASURES

# Settings that may change along a line because the one on its axis does.
_FOLLOWERS = (
    "max_doppler",
    "speed_kmh",
    "prefix_length",
    "c1",
    "c2",
    "code_rate",
    "round_delays",
    "max_range",
    "max_speed",
)
_NEVER_FOLLOW = ("name", *SNRS, *ROLES, "constellation")

Results = Result | Sequence[Result] | Mapping[str, Result]


class Line(NamedTuple):
    name: str
    x: list[Any]  # None where the line's link has no such setting
    points: list[Point]


def named(results: Results) -> list[tuple[str, Result]]:
    listed = [results] if isinstance(results, Result) else results
    pairs = listed.items() if isinstance(listed, Mapping) else (("", one) for one in listed)
    return [(name, check.instance("each result", one, Result)) for name, one in pairs]


def _curves(results: Results) -> list[tuple[Traits, list[Point]]]:
    curves = []
    for name, result in named(results):
        points: dict[str, list[Point]] = {label: [] for label in result.labels}
        for point in result.points:
            points[point.label].append(point)
        for label, link in result.scenarios.items():
            traits = {"name": name, "label": label, **curve_settings(label, link)}
            curves.append((traits, points[label]))
    return curves


def are_coded(results: Results) -> bool:
    curves = _curves(results)
    return bool(curves) and all(traits.get("code", "none") != "none" for traits, _ in curves)


def are_of_scenes(results: Results) -> bool:
    curves = _curves(results)
    return bool(curves) and all(is_of_scene(traits) for traits, _ in curves)


def natural_axis(results: Results) -> str | None:
    """The numeric setting that was swept, if each curve has one SNR only."""
    curves = _curves(results)
    keys = [
        key
        for traits, _ in curves
        for key, value in swept(traits["label"]).items()
        if isinstance(value, int | float) and not isinstance(value, bool)
    ]
    if not keys or any(len(points) > 1 for _, points in curves):
        return None
    return max(keys, key=lambda key: kinds([traits for traits, _ in curves], [key]))


def _require_setting(rows: Sequence[Traits], x: str) -> None:
    if rows and all(row.get(x) is None for row in rows):
        known = [key for key in varying_keys(rows) if key not in ("name", "label", *SNRS)]
        raise ValueError(
            f"x must be a setting of these curves, such as {', '.join([*known, *SNRS])}; "
            f"got {check.shown(x)}"
        )


def check_axes(links: Mapping[str, Link], x: str | None, y: str | None) -> None:
    """Before a run, so that none is wasted on a plot that cannot be drawn."""
    rows = [curve_settings(name, describe(one)) for name, one in links.items()]
    if x is not None and x not in SNRS:
        _require_setting(rows, x)
    most = max((row.get("harq_transmissions", 1) for row in rows), default=1)
    of_harq = [*(f"bler_{i + 1}" for i in range(most)), "retransmissions"] if most > 1 else []
    if y is not None and all(map(is_of_scene, rows)):
        check.choice("y", y, [*RADAR_MEASURES, "time"])
    elif (
        y is not None
        and check.choice("y", y, [*MEASURES, "iterations", *of_harq]) == "nmse"
        and all(row.get("estimator") == "none" for row in rows)
    ):
        raise ValueError("y='nmse' needs an estimator, which none of these curves has")


def _identity(rows: Sequence[Traits], x: str, is_swept: bool) -> list[str]:
    """The traits that stay the same along a line. A sweep's label lists them all."""
    keys = [key for key in varying_keys(rows) if key != x]
    whole = kinds(rows, [x, *keys])
    for key in reversed(keys[:]):
        if is_swept:
            may_follow = key != "label" and key not in _NEVER_FOLLOW
        else:
            may_follow = key == "label" or key in _FOLLOWERS or key.count(".") > 0
        others = [other for other in keys if other != key]
        if may_follow and kinds(rows, [x, *others]) == whole:
            keys = others
    return keys


def _along(curves: list[tuple[Traits, list[Point]]], x: str) -> list[list[tuple[Traits, Point]]]:
    points = [point for _, some in curves for point in some]
    # Pilots and codes move one of the two, so follow the one that the run was given.
    snr = min(SNRS, key=lambda key: len({round(getattr(point, key), 6) for point in points}))
    is_swept, rows = False, []
    for traits, some in curves:
        parts = traits["label"].split(", ")
        kept = [part for part in parts if x not in swept(part)]
        is_swept |= kept != parts
        for point in some:
            rows.append({**traits, "label": ", ".join(kept), snr: round(getattr(point, snr), 6)})
    _require_setting(rows, x)
    keys, lines = _identity(rows, x, is_swept), dict[Any, list[tuple[Traits, Point]]]()
    for row, point in zip(rows, points, strict=True):
        lines.setdefault(tuple(row.get(key) for key in keys), []).append((row, point))
    return list(lines.values())


def lines_of(results: Results, x: str) -> list[Line]:
    """Against the SNR, each curve is a line. Otherwise, curves that differ only in `x` are."""
    curves = _curves(results)
    if x in SNRS:
        names = line_names([traits for traits, _ in curves])
        return [
            Line(name, [getattr(point, x) for point in points], points)
            for name, (_, points) in zip(names, curves, strict=True)
        ]
    lines, constants = _along(curves, x), []
    for line in lines:
        changing = {x, *varying_keys([row for row, _ in line])}
        constants.append({key: value for key, value in line[0][0].items() if key not in changing})
    return [
        Line(name, [row.get(x) for row, _ in line], [point for _, point in line])
        for name, line in zip(line_names(constants), lines, strict=True)
    ]
