"""Scenario files: flat TOML settings, in which a list sweeps a link's setting."""

import itertools
import math
import re
import tomllib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from .. import _checks as check
from .._units import quantity, unit_of
from ..simulation.link import Link
from ..simulation.link_settings import LINK_SETTINGS, check_key, refuse_unused
from ..simulation.presets import PRESETS, build_link
from ..simulation.statistics import Stop
from ..simulation.sweep import DEFAULT_RULES, MAX_POINTS
from .files import PathLike, as_path, read_text
from .path_set import read_paths
from .tap_table import open_tap_table

MAX_CURVES = 256
DEFAULT_SNRS = "0:2:14"
CURVE_SETTINGS: dict[str, tuple[type, str]] = {
    "preset": (str, f"start from {', '.join(PRESETS)}"),
    "tap_table": (str, "a table of delays and powers (CSV, text, .xlsx), instead of a profile"),
    "paths": (str, "a .npz or .mat file with a row of paths a frame, instead of a profile"),
    **LINK_SETTINGS,
}
RUN_SETTINGS: dict[str, tuple[type, str]] = {
    "label": (str, "the name of the curve"),
    "snr_db": (list, "Es/N0: a list, or first:step:last"),
    "ebn0_db": (list, "Eb/N0, instead of snr_db"),
    "seed": (int, "by default 0"),
    "frames": (int, "run exactly this many frames a point"),
    "max_frames": (int, "end a point after this many frames"),
    "frame_errors": (int, "end a point after this many frames with errors"),
    "relative_precision": (float, "end a point once its 95% interval is within this fraction"),
    "max_seconds": (float, "end a point after this long"),
    "ber_floor": (float, "end the sweep after a point below this BER"),
    "importance": (bool, "draw deep fades more often, and weight the errors"),
}
SETTINGS = {**CURVE_SETTINGS, **RUN_SETTINGS}
# The settings that name a file with the link's profile, and what reads it.
FILE_SETTINGS: dict[str, Callable[[str], Any]] = {"tap_table": open_tap_table, "paths": read_paths}
_STOP_FIELDS = {
    "max_frames": "frames",
    "frame_errors": "frame_errors",
    "relative_precision": "precision",
    "max_seconds": "seconds",
}
# Within each pair of groups, a flag from one drops the file's settings from the other.
_RIVALS = [
    ({"snr_db"}, {"ebn0_db"}),
    ({"profile"}, {"tap_table", "paths"}),
    ({"tap_table"}, {"paths"}),
    ({"max_doppler"}, {"speed_kmh"}),
    ({"frames"}, set(_STOP_FIELDS)),
]
_EXAMPLES = {
    "preset": '"eva-500kmh"',
    "detector": '["lmmse", "ep"]',
    "snr_db": '"0:2:14"',
    "frame_errors": "500",
    "max_frames": "5000",
}


def template() -> str:
    lines = [
        "# An otfs-fast scenario. Run it with: otfs-fast ber FILE --out result.json",
        "# Settings change the preset's. Text goes in quotes. A list makes one curve per value,",
        "# and several lists one per combination.",
    ]
    for title, settings in (("The link", CURVE_SETTINGS), ("The run", RUN_SETTINGS)):
        lines += ["", f"# {title}"]
        for key, (_, meaning) in settings.items():
            entry = f"{key} = {_EXAMPLES[key]}" if key in _EXAMPLES else f"# {key} ="
            lines.append(f"{entry:<30}# {meaning}")
    return "\n".join(lines) + "\n"


def parse_levels(name: str, value: Any) -> list[float]:
    """A number, a list, or text such as `9,13` or `0:2:14` (first, step, last)."""
    if not isinstance(value, str):
        return [check.number(name, one) for one in (value if isinstance(value, list) else [value])]
    levels: list[float] = []
    for part in value.replace("\u2212", "-").split(","):
        try:
            first, *rest = (check.number(name, float(one)) for one in part.split(":"))
            step, last = ([1.0, first], [1.0, *rest], rest)[len(rest)]
        except (ValueError, IndexError):
            raise ValueError(f"{name} must be like 9,13 or 0:2:14, got {value!r}") from None
        steps = (last - first) / step if step else -1
        if not 0 <= steps < MAX_POINTS - len(levels):
            raise ValueError(
                f"{name} must have 1 to {MAX_POINTS} points (first:step:last), got {value!r}"
            )
        levels += [round(first + i * step, 10) for i in range(math.floor(steps + 1e-9) + 1)]
    return levels


def _likely_cause(line: str) -> str:
    for pattern, cause in (
        (r"[\u201c\u201d\u2018\u2019]", "use straight quotes"),
        (r"[\u00a0\u2000-\u200b\u202f\ufeff]", "it has a non-breaking or invisible space"),
        (r"^\s*(;|//|%)", "comments start with #"),
        (r"^[^=]*$", "expected 'key = value'; start a title or comment with #"),
        (r'"[^"]*\\', "write backslashes as / or put the text in single quotes"),
        (r";", "separate values by commas, and use no semicolons"),
        (r"=\s*[+-]?\d+,\d", "use a decimal point, or brackets for a list"),
        (r"(?i)=\s*(true|false)\b", "write true or false in lower case"),
        (r"=\s*\[?\s*[^\s\"'\[]*[A-Za-z:]", "put text in quotes"),
    ):
        if re.search(pattern, line.partition("#")[0]):
            return f"; {cause}"
    return ""


def _flattened(document: Mapping[str, Any]) -> dict[str, Any]:
    """Tables only group settings, and keys may be in any letter case."""
    spellings, settings = {key.lower(): key for key in SETTINGS}, {}
    for written, value in document.items():
        key = spellings.get(re.sub(r"[-\s]+", "_", written.strip().lower()), written)
        for name, one in (_flattened(value) if isinstance(value, dict) else {key: value}).items():
            check_key(name, SETTINGS)
            if name in settings:
                raise ValueError(f"{name} must be set once, got it twice")
            settings[name] = one
    return settings


def _with_units_quoted(text: str) -> str:
    """TOML has no `300ns`, so make it the text that was meant."""
    skipped = r"""(?:"(?:\\.|[^"\\\n])*"|'[^'\n]*'|#.*)"""
    number = r"(?<![\w.+-])[+-]?\d[\d_]*\.?\d*(?:[eE][+-]?\d+)?"
    unit = r" ?(?:[^\W\d_]*(?:s|Hz|sec)|km/?h|k?m/s|mph|dB)(?=[ \t]*(?:[,\]#\n]|$))"
    return re.sub(
        f"{skipped}|({number}{unit})",
        lambda found: f'"{found[1]}"' if found[1] else found[0],
        text,
        flags=re.IGNORECASE,
    )


def read_settings(path: PathLike) -> dict[str, Any]:
    text = read_text(path)
    try:
        settings = _flattened(tomllib.loads(_with_units_quoted(text)))
        if not settings:
            raise ValueError("expected settings, got none; 'otfs-fast scenario' prints a file")
    except tomllib.TOMLDecodeError as error:
        where = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(where[1]) - 1] if where else text.rstrip().rpartition("\n")[2]
        raise ValueError(f"{path}: {error} in {check.shown(line)}{_likely_cause(line)}") from None
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path}: {error}") from None
    for key in FILE_SETTINGS.keys() & settings.keys():
        names, folder = settings[key], as_path(path).parent
        found = [
            str(folder / _typed(key, one))
            for one in (names if isinstance(names, list) else [names])
        ]
        settings[key] = found if isinstance(names, list) else found[0]
    return settings


def overridden(settings: Mapping[str, Any], flags: Mapping[str, Any]) -> dict[str, Any]:
    dropped = {
        key for pair in _RIVALS for a, b in (pair, pair[::-1]) if a & flags.keys() for key in b
    }
    return {**{key: value for key, value in settings.items() if key not in dropped}, **flags}


def _typed(key: str, value: Any) -> Any:
    kind, meaning = SETTINGS[key]
    if kind is int:
        return check.integer(key, value, 0, 2**128)
    if kind is float:
        return quantity(key, value, unit_of(key, meaning))
    return check.flag(key, value) if kind is bool else check.instance(key, value, str)


def _links(settings: Mapping[str, Any], label: str, optional: set[str]) -> dict[str, Link]:
    options = {
        key: list(
            dict.fromkeys(_typed(key, v) for v in (value if isinstance(value, list) else [value]))
        )
        for key, value in settings.items()
    }
    count = math.prod(map(len, options.values()))
    check.integer("the number of curves that the lists make", count, 1, MAX_CURVES)
    links: dict[str, Link] = {}
    unused = set(settings)
    files = {key: {f: read(f) for f in options.get(key, ())} for key, read in FILE_SETTINGS.items()}
    for values in itertools.product(*options.values()):
        chosen = dict(zip(options, values, strict=True))
        changes = {key: value for key, value in chosen.items() if key in LINK_SETTINGS}
        for key in FILE_SETTINGS.keys() & chosen.keys():
            changes["profile"] = files[key][chosen[key]]
            if len({Path(name).name for name in options[key]}) == len(options[key]):
                chosen[key] = Path(chosen[key]).name
        link, idle = build_link(chosen.get("preset"), changes)
        unused &= idle
        swept = [f"{k}={v}" for k, v in chosen.items() if len(options[k]) > 1 and k not in idle]
        links[", ".join([label, *swept] if label else swept)] = link
    refuse_unused(unused - optional)
    return links


def simulation_arguments(
    settings: Mapping[str, Any], optional: set[str] | None = None
) -> dict[str, Any]:
    """Keyword arguments for `simulate`. `optional` settings may be without effect."""
    for first, second in _RIVALS:
        if first & settings.keys() and second & settings.keys():
            raise ValueError(f"give {min(first)} or {min(second & settings.keys())}, got both")
    axis = "ebn0_db" if "ebn0_db" in settings else "snr_db"
    run = {k: _typed(k, v) for k, v in settings.items() if k in RUN_SETTINGS and k != axis}
    levels = parse_levels(axis, settings.get(axis, DEFAULT_SNRS))
    check.integer(f"the number of values in {axis}", len(levels), 1, MAX_POINTS)
    rules = {field: run[key] for key, field in _STOP_FIELDS.items() if key in run}
    if "frames" in run:
        rules = {"frames": run["frames"]}
    curves = {key: value for key, value in settings.items() if key in CURVE_SETTINGS}
    return {
        "link": _links(curves, run.get("label", ""), optional or set()),
        axis: levels,
        "stop": Stop(**(rules or DEFAULT_RULES), ber_floor=run.get("ber_floor")),
        "seed": run.get("seed", 0),
        "importance": run.get("importance", False),
    }


def read_scenario(path: PathLike) -> dict[str, Any]:
    """A scenario file as keyword arguments: `of.simulate(**of.read_scenario(path))`.

    `otfs-fast scenario` prints a commented file to start from. A file may have 1 MiB, and make
    256 curves of 10,000 points.
    """
    settings = read_settings(path)
    try:
        return simulation_arguments(settings)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{path}: {error}") from None
