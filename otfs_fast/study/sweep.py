"""Flat settings, in which lists and ranges sweep, as the arguments of `simulate`."""

from __future__ import annotations

import itertools
import math
import os
import re
from collections.abc import Callable, Collection, Mapping
from concurrent.futures import Executor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .. import _checks as check
from .._blocks import Setting
from .._units import quantity, share
from ..constellation import Constellation
from ..engine.tally import Stop
from ..io.files import PathLike
from ..io.path_set import MAX_VALUES, read_paths
from ..io.tap_table import open_tap_table
from ..link.link import Link
from ..link.users import MultiUser
from ..results.description import describe
from ..results.result import Result
from ..settings.curve_settings import block_names
from ..settings.link_settings import EMPTY, LINK_SETTINGS, check_key, is_block, refuse_unused
from ..settings.presets import PRESETS, build_link
from ..settings.scene_settings import SCENE_SETTINGS
from ..simulation.measures import Measure
from .curves import FLOORS
from .ranges import expand
from .result_files import simulate_to_file
from .simulate import DEFAULT_RULES, MAX_POINTS, simulate

MAX_CURVES = 256
DEFAULT_SNRS = "0:2:14"
PRESET_SNRS = {"eva-realistic": "1:3:19", "eva-coded": "0:1:8", "nr-slot": "8:2:22"}
CURVE_SETTINGS: dict[str, Setting] = {
    "preset": Setting(str, f"start from {', '.join(PRESETS)}"),
    "tap_table": Setting(
        str, "a table of delays and powers (CSV, text, .xlsx), instead of a profile"
    ),
    "paths": Setting(str, "a .npz or .mat file with a row of paths a frame, instead of a profile"),
    "path_axes": Setting(str, "for paths: the axes of the gains, such as rx,tx,path,time"),
    "path_channels": Setting(str, "for paths: read only these channels, from 0, such as 0:99"),
    "snapshot_rate": Setting(float, "for paths: in hertz, of their axis of time", unit="Hz"),
    "grid": Setting(str, "M and N together, such as 128x32"),
    **LINK_SETTINGS,
}
RUN_SETTINGS: dict[str, Setting] = {
    "label": Setting(str, "the name of the curve"),
    "snr_db": Setting(
        list, "Es/N0: a list, or first:step:last; by default it suits the preset", unit="dB"
    ),
    "ebn0_db": Setting(list, "Eb/N0, instead of snr_db", unit="dB"),
    "seed": Setting(int, "by default 0"),
    "frames": Setting(int, "run exactly this many frames a point"),
    "max_frames": Setting(int, "end a point after this many frames"),
    "frame_errors": Setting(int, "end a point after this many frames with errors"),
    "relative_precision": Setting(
        float, "end a point once its 95% interval is within this fraction"
    ),
    "max_seconds": Setting(float, "end a point after this long", unit="s"),
    "ber_floor": Setting(float, "end the sweep after a point below this BER"),
    "fer_precision": Setting(float, "as relative_precision, for the frame (block) error rate"),
    "fer_floor": Setting(float, "as ber_floor, for that rate"),
    "importance": Setting(bool, "draw deep fades more often, and weight the errors"),
}
SETTINGS = {**CURVE_SETTINGS, **RUN_SETTINGS}
# The settings that name a file with the link's profile, and what reads it.
FILE_SETTINGS: dict[str, Callable[..., Any]] = {"tap_table": open_tap_table, "paths": read_paths}
# Those that say how paths are read, and the reader's names for them.
_PATH_OPTIONS = {"path_axes": "axes", "path_channels": "channels", "snapshot_rate": "snapshot_rate"}
_STOP_FIELDS = {
    "max_frames": "frames",
    "frame_errors": "frame_errors",
    "relative_precision": "precision",
    "fer_precision": "fer_precision",
    "max_seconds": "seconds",
}
# Within each pair of groups, a flag from one drops the file's settings from the other.
_RIVALS = [
    ({"snr_db"}, {"ebn0_db"}),
    ({"profile"}, {"tap_table", "paths"}),
    ({"tap_table"}, {"paths"}),
    ({"max_doppler"}, {"speed_kmh"}),
    ({"mcs"}, {"constellation", "code_rate"}),
    ({"frames"}, set(_STOP_FIELDS)),
]


# A key that both have is of one type in both.
_KINDS = {**SCENE_SETTINGS, **SETTINGS}


class Subject(NamedTuple):
    """What a study runs: links, or a radar's scenes.

    Attributes:
        curve_settings: The declaration of each setting that makes a curve.
        run_settings: Likewise for the whole run.
        build: From one value of each curve setting to what `simulate` takes, and the idle keys.
        usual_snrs: Unless the settings or a preset say otherwise.
        usual_rules: The same for stopping.
    """

    curve_settings: Mapping[str, Setting]
    run_settings: Mapping[str, Setting]
    build: Callable[[dict[str, Any]], tuple[Any, set[str]]]
    usual_snrs: str
    usual_rules: Mapping[str, Any]

    @property
    def settings(self) -> dict[str, Setting]:
        return {**self.curve_settings, **self.run_settings}


LINKS = Subject(
    CURVE_SETTINGS,
    RUN_SETTINGS,
    lambda changes: build_link(changes.pop("preset", None), changes),
    DEFAULT_SNRS,
    DEFAULT_RULES,
)


def overridden(settings: Mapping[str, Any], flags: Mapping[str, Any]) -> dict[str, Any]:
    dropped = {
        key for pair in _RIVALS for a, b in (pair, pair[::-1]) if a & flags.keys() for key in b
    }
    kept = {key: value for key, value in settings.items() if key not in dropped}
    if "grid" in flags:
        kept = {key: value for key, value in kept.items() if key not in ("M", "N")}
    return {**kept, **flags}


def _number(key: str, value: Any) -> float | None:
    if key not in RUN_SETTINGS and str(value).strip().lower() == "none":
        return None
    if _KINDS[key].kind is not int:
        return quantity(key, value, _KINDS[key].unit)
    if isinstance(value, str):  # a seed has more digits than a float
        value = int(value) if value.strip().isdecimal() else quantity(key, value, None)
    return check.integer(key, value, 0, 2**128)


def _words(key: str, value: Any) -> list[Any]:
    if key in FILE_SETTINGS and isinstance(value, os.PathLike):
        return [os.fspath(value)]
    if key == "profile" and not isinstance(value, str | int | float | list):
        return [value]  # a fading model or paths
    if value is None and key in EMPTY:  # as for `Link`
        return [EMPTY[key][0]]
    if key == "constellation" and isinstance(value, Constellation):
        return [value]
    if is_block(key, value) or (key == "preset" and isinstance(value, Link | MultiUser)):
        return [value]
    text = check.instance(key, value, str)
    is_whole = key in FILE_SETTINGS or key in ("label", "path_axes")
    return [text] if is_whole else [word.strip() for word in text.split(",")]


def _numbers(key: str, listed: list[Any]) -> list[Any]:
    """Shares such as `1ppm` stay text, since each curve may have its own carrier."""

    def count(word: str, unit: str) -> Any:
        found = share(key, word)
        if found[1] != unit if found else _number(key, word) != 0:
            raise ValueError(f"{key} must have one unit in a range, got {word.strip()} and {unit}")
        return float(found[0]) if found else 0.0

    values: list[Any] = []
    for part in (p for one in listed for p in (one.split(",") if isinstance(one, str) else [one])):
        words = part.split(":") if isinstance(part, str) else []
        if unit := next((found[1] for word in words if (found := share(key, word))), None):
            counts = expand(key, [part], partial(count, unit=unit), MAX_POINTS)
            values += [f"{one:.12g}{unit}" for one in counts]
        else:
            values += expand(key, [part], partial(_number, key), MAX_POINTS)
        check.integer(f"the number of values in {key}", len(values), 0, MAX_POINTS)
    return values


def values_of(key: str, given: Any) -> list[Any]:
    """All that one setting asks for, each once."""
    kind = _KINDS[key].kind
    given = given.tolist() if isinstance(given, np.ndarray) else given
    if isinstance(given, range):
        check.integer(f"the number of values in {key}", len(given), 0, MAX_POINTS)
    listed = list(given) if isinstance(given, list | tuple | range) else [given]
    if kind is bool:
        values = [check.flag(key, one) for one in listed]
    elif kind is str:
        values = [word for one in listed for word in _words(key, one)]
    else:
        values = _numbers(key, listed)
    check.integer(f"the number of values in {key}", len(values), 1, MAX_POINTS)
    if all(isinstance(one, str | int | float | None) for one in values):
        return list(dict.fromkeys(values))
    return values


def _single(key: str, given: Any) -> Any:
    first, *others = values_of(key, given)
    if others:
        kind = "an integer" if SETTINGS[key].kind is int else "given once"
        raise ValueError(
            f"{key} must be {kind}: one value for the whole run, got {check.shown(given)}"
        )
    return first


def sides_of(grid: str) -> dict[str, int]:
    if not (sides := re.fullmatch(r"(\d+)\s*[xX\u00d7]\s*(\d+)", grid)):
        raise ValueError(f"grid must be like 128x32, got {grid!r}")
    return {"M": int(sides[1]), "N": int(sides[2])}


def channel_indices(given: Any) -> list[int] | None:
    """From numbers, or from text such as `0:99` or `3,7`."""

    def index(word: Any) -> int:
        return check.integer("path_channels", quantity("path_channels", word, None))

    if given is None:
        return None
    listed = list(given) if isinstance(given, list | tuple | range | np.ndarray) else [given]
    return expand("path_channels", listed, index, MAX_VALUES)


def _reader(key: str, settings: Mapping[str, Any]) -> Callable[[Any], Any]:
    given = _PATH_OPTIONS.keys() & settings.keys() if key == "paths" else ()
    read = {k: channel_indices if k == "path_channels" else partial(_single, k) for k in given}
    return partial(FILE_SETTINGS[key], **{_PATH_OPTIONS[k]: read[k](settings[k]) for k in given})


def _check_together(settings: Mapping[str, Any], optional: Collection[str] = ()) -> None:
    for first, second in _RIVALS:
        if first & settings.keys() and second & settings.keys():
            raise ValueError(f"give {min(first)} or {min(second & settings.keys())}, got both")
    if "paths" not in settings and (idle := _PATH_OPTIONS.keys() & settings.keys() - {*optional}):
        raise ValueError(f"{min(idle)} has no effect without paths")


def link_changes(settings: Mapping[str, Any]) -> dict[str, Any]:
    """One value of each of a sweep's settings, as the settings of a link."""
    changes: dict[str, Any] = {}
    for key in settings:
        check_key(key, {name: one for name, one in CURVE_SETTINGS.items() if name != "preset"})
    _check_together({key: one for key, one in settings.items() if one is not None})
    for key, value in settings.items():
        if key in LINK_SETTINGS:
            is_number = LINK_SETTINGS[key].kind in (int, float) and isinstance(value, str)
            changes[key] = _single(key, value) if is_number else value
        elif value is not None and key in FILE_SETTINGS:
            changes["profile"] = _reader(key, settings)(value)
        elif value is not None and key == "grid":
            changes = sides_of(_single(key, value)) | changes
    return changes


def _choices(key: str, values: list[Any], settings: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """For each value, its name in a label and the settings that it stands for."""
    if key in FILE_SETTINGS:
        names = [Path(one).name for one in values]
        names = names if len(set(names)) == len(names) else values
        profiles = map(_reader(key, settings), values)
        return {name: {"profile": one} for name, one in zip(names, profiles, strict=True)}
    if key == "grid":
        return {one: sides_of(one) for one in values}
    if any(is_block(key, one) for one in values):
        names = block_names(key, describe(values), settings)
        return {name: {key: one} for name, one in zip(names, values, strict=True)}
    return {
        str(one) if isinstance(one, str | int | float | None) else f"custom-{i + 1}": {key: one}
        for i, one in enumerate(values)
    }


def _curves(
    subject: Subject, settings: Mapping[str, Any], label: str, optional: set[str]
) -> dict[str, Any]:
    options = {
        key: _choices(key, values_of(key, given), settings)
        for key, given in settings.items()
        if key not in _PATH_OPTIONS
    }
    count = math.prod(map(len, options.values()))
    check.integer("the number of curves that the lists make", count, 1, MAX_CURVES)
    links: dict[str, Any] = {}
    unused = set(settings)
    for names in itertools.product(*options.values()):
        chosen, changes = dict(zip(options, names, strict=True)), dict[str, Any]()
        for key, name in chosen.items():
            one = options[key][name]
            changes = one | changes if key == "grid" else changes | one  # M and N override it
        link, idle = subject.build(changes)
        unused &= idle
        swept = [f"{k}={v}" for k, v in chosen.items() if len(options[k]) > 1 and k not in idle]
        links[", ".join([label, *swept] if label else swept)] = link
    refuse_unused(unused - optional, subject.settings)
    return links


def simulation_arguments(
    settings: Mapping[str, Any], optional: set[str] | None = None, subject: Subject = LINKS
) -> dict[str, Any]:
    """Keyword arguments for `simulate`. `optional` settings may be without effect."""
    _check_together(settings, optional or ())
    axis = "ebn0_db" if "ebn0_db" in settings else "snr_db"
    run = {k: _single(k, v) for k, v in settings.items() if k in RUN_SETTINGS and k != axis}
    usual = PRESET_SNRS.get(str(settings.get("preset")).strip().lower(), subject.usual_snrs)
    levels = values_of(axis, settings.get(axis, usual))
    rules = {field: run[key] for key, field in _STOP_FIELDS.items() if key in run}
    if "frames" in run:
        rules = {"frames": run["frames"]}
    floors: dict[str, Any] = {key: run.get(key) for key in FLOORS}
    curves = {key: value for key, value in settings.items() if key in subject.curve_settings}
    return {
        "link": _curves(subject, curves, run.get("label", ""), optional or set()),
        axis: levels,
        "stop": Stop(**(rules or subject.usual_rules), **floors),
        "seed": run.get("seed", 0),
        "importance": run.get("importance", False),
    }


def run_sweep(
    subject: Subject,
    settings: Mapping[str, Any],
    out: PathLike | None,
    resume: Result | None,
    options: Mapping[str, Any],
) -> Result:
    """`options` are further keywords of `simulate`."""
    for key in settings:
        check_key(key, subject.settings)
    arguments = simulation_arguments(settings, subject=subject) | dict(options)
    if out is None:
        return simulate(**arguments, resume=resume)
    if resume is not None:
        raise ValueError("give out or resume, got both")
    return simulate_to_file(out, **arguments)


def sweep(
    preset: Any = None,
    *,
    out: PathLike | None = None,
    threads: int | None = None,
    executor: Executor | None = None,
    workers: int | None = None,
    progress: bool = False,
    resume: Result | None = None,
    measures: Mapping[str, Measure] | None = None,
    **settings: Any,
) -> Result:
    """What `otfs-fast ber` does: one curve for each combination of the settings' values.

    All curves see the same bits, fading and noise, so their differences are paired.

    Args:
        preset: What to start from: a preset's name, a `Link`, an `Uplink` or a `Downlink`, or a
            list of them. Only a name lets the grid change.
        out: A result file to keep up to date and resume from, as `simulate_to_file` does.
        threads: As for `simulate`, and so are `executor`, `workers`, `progress`, `resume` and
            `measures`.
        **settings: The keys of a scenario file, the run's too (`snr_db`, `frames`). A list, a
            `range`, an array or text such as `"0:100:500"` sweeps one. None leaves a number unset.
            A `waveform`, `detector`, `estimator`, `code` or `beamformer` may be a block itself.
            If yours is a dataclass, a setting such as `iterations` changes its field of that name.
            A `constellation` may be a `Constellation`, and a `profile` any fading of a `Link`.

    Examples:
        >>> result = of.sweep("eva-500kmh", N=4, speed_kmh="0:250:500", snr_db=10, frames=2)
        >>> result.labels
        ('speed_kmh=0.0', 'speed_kmh=250.0', 'speed_kmh=500.0')
    """
    options = {"threads": threads, "executor": executor, "workers": workers, "progress": progress}
    settings = settings if preset is None else {"preset": preset, **settings}
    return run_sweep(LINKS, settings, out, resume, {**options, "measures": measures})
