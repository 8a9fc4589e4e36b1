"""Scenario files: flat TOML settings, in which a list sweeps a link's setting."""

import datetime
import re
import tomllib
from collections.abc import Mapping
from typing import Any

from .. import _checks as check
from ..io.files import PathLike, as_path, as_text, naming, read_bytes
from ..settings.link_settings import check_key
from .sweep import CURVE_SETTINGS, FILE_SETTINGS, RUN_SETTINGS, SETTINGS, simulation_arguments

_BACKSLASHES = "write backslashes as / or put the text in single quotes"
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
        "# Settings change the preset's. Text goes in quotes. A list, or a range such as",
        '# "0:100:500", makes one curve per value, and several one per combination.',
    ]
    for title, settings in (("The link", CURVE_SETTINGS), ("The run", RUN_SETTINGS)):
        lines += ["", f"# {title}"]
        for key, setting in settings.items():
            entry = f"{key} = {_EXAMPLES[key]}" if key in _EXAMPLES else f"# {key} ="
            lines.append(f"{entry:<30}# {setting.meaning}")
    return "\n".join(lines) + "\n"


def _likely_cause(line: str) -> str:
    for pattern, cause in (
        (r"[\u201c\u201d\u2018\u2019]", "use straight quotes"),
        (r"[\u00a0\u2000-\u200b\u202f\ufeff]", "it has a non-breaking or invisible space"),
        (r"^\s*(;|//|%)", "comments start with #"),
        (r"^[^=]*$", "expected 'key = value'; start a title or comment with #"),
        (r'"[^"]*\\', _BACKSLASHES),
        (r";", "separate values by commas, and use no semicolons"),
        (r"=\s*[+-]?\d+,\d", "use a decimal point, or brackets for a list"),
        (r"(?i)=\s*(true|false)\b", "write true or false in lower case"),
        (r"=\s*\[?\s*[^\s\"'\[]*[A-Za-z:]", "put text in quotes"),
    ):
        if re.search(pattern, line.partition("#")[0]):
            return f"; {cause}"
    return ""


def _has_escape(names: Any) -> bool:
    """As "data\\taps.csv" has a tab."""
    listed = names if isinstance(names, list) else [names]
    return any(isinstance(name, str) and re.search("[\b\t\n\f\r]", name) for name in listed)


def _as_written(value: Any) -> Any:
    """TOML takes the range 10:10:30 for a time of day."""
    if isinstance(value, list):
        return [_as_written(one) for one in value]
    return value.isoformat() if isinstance(value, datetime.time) else value


def _flattened(document: Mapping[str, Any], known: Mapping[str, Any]) -> dict[str, Any]:
    """Tables only group settings, and keys may be in any letter case."""
    spellings, settings = {key.lower(): key for key in known}, {}
    for written, value in document.items():
        key = spellings.get(re.sub(r"[-\s]+", "_", written.strip().lower()), written)
        inner = _flattened(value, known) if isinstance(value, dict) else {key: value}
        for name, one in inner.items():
            check_key(name, known)
            if known[name].kind is int and isinstance(one, str) and one.isdecimal():
                raise ValueError(f"{name} must be an integer, without quotes; got {one!r}")
            if name in FILE_SETTINGS and _has_escape(one):
                raise ValueError(f"{name} holds an escape, got {check.shown(one)}; {_BACKSLASHES}")
            if name in settings:
                raise ValueError(f"{name} must be set once, got it twice")
            settings[name] = _as_written(one)
    return settings


def _with_units_quoted(text: str) -> str:
    """TOML has no `300ns` or `2/3`, so make it the text that was meant."""
    skipped = r"""(?:"(?:\\.|[^"\\\n])*"|'[^'\n]*'|#.*)"""
    number = r"(?<![\w.+-])[+-]?\d[\d_]*\.?\d*(?:[eE][+-]?\d+)?"
    unit = r" ?(?:[^\W\d_]*(?:s|Hz|sec)|km/?h|k?m/s|mph|dB|pp[mb]|%|/ ?\d+)"
    unit += r"(?=[ \t]*(?:[,\]#\n]|$))"
    return re.sub(
        f"{skipped}|({number}{unit})",
        lambda found: f'"{found[1]}"' if found[1] else found[0],
        text,
        flags=re.IGNORECASE,
    )


def read_settings(path: PathLike, known: Mapping[str, Any] = SETTINGS) -> dict[str, Any]:
    text = as_text(path, read_bytes(path))
    try:
        settings = _flattened(tomllib.loads(_with_units_quoted(text)), known)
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
            str(folder / check.instance(key, one, str))
            for one in (names if isinstance(names, list) else [names])
        ]
        settings[key] = found if isinstance(names, list) else found[0]
    return settings


def read_scenario(path: PathLike) -> dict[str, Any]:
    """A scenario file as keyword arguments: `of.simulate(**of.read_scenario(path))`.

    `otfs-fast scenario` prints a commented file to start from. A file may have 1 MiB, and make
    256 curves of 10,000 points.
    """
    settings = read_settings(path)
    with naming(path, TypeError):
        return simulation_arguments(settings)
