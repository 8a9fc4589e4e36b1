"""The flags that both commands have: the link, and the recording's format."""

import sys
from argparse import Namespace
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from tqdm import tqdm

from ... import _checks as check
from ..._blocks import DECLARED, Setting
from ..._units import quantity
from ...link.modem import Modem
from ...radio import offsets
from ...radio.design import MAX_FRAME
from ...settings.link_settings import LINK_SETTINGS, refuse_unused
from ...settings.presets import DEFAULTS, PRESETS, build_link, layered
from ...settings.users_settings import USERS_SETTINGS
from ...study.sweep import CURVE_SETTINGS, sides_of
from ..drawing import check_folder
from ..link_flags import add_setting_flags, add_threads_flag

DEFAULT_PRESET, DEFAULT_ESTIMATOR = "eva-coded", "data-aided"
_ONLY_SIMULATED = {
    *offsets.SETTINGS,
    *USERS_SETTINGS,
    *(key for one in DECLARED["impairment"].values() for key in one.settings),
}
# None of these names a file or a class.
SETTINGS = {
    "preset": Setting(str, f"start from this one; by default {DEFAULT_PRESET}"),
    **{key: value for key, value in LINK_SETTINGS.items() if key not in _ONLY_SIMULATED},
}


def add_flags(parser: Any, format_default: str, link_title: str) -> None:
    parser.add_argument(
        "--format", metavar="TYPE", help=f"cf32, ci16, ci8 or cu8; {format_default}"
    )
    parser.add_argument(
        "--sample-rate", metavar="HZ", help="the recording's, if it is not twice the link's"
    )
    add_threads_flag(parser)
    flags = {"grid": CURVE_SETTINGS["grid"], **SETTINGS}
    add_setting_flags(parser.add_argument_group(link_title), flags)


def sample_rate_of(arguments: Namespace) -> float | None:
    given = arguments.sample_rate
    return None if given is None else quantity("--sample-rate", given, "Hz")


def _value(key: str, given: Any) -> Any:
    """A number where one is expected. Other text may have a unit, and the link checks it."""
    kind = SETTINGS[key].kind
    if isinstance(given, str) and kind in (int, float):
        with suppress(ValueError):
            return kind(given)
    return given


def modem_for(arguments: Namespace, stored: Mapping[str, Any]) -> tuple[Modem, dict[str, Any]]:
    """With its settings: the stored ones, which flags override and `--preset` replaces."""
    flags = {key: _value(key, value) for key, value in vars(arguments).items() if key in SETTINGS}
    if arguments.grid is not None:
        flags = sides_of(arguments.grid) | flags
    stored = {} if "preset" in flags else stored
    for key, value in stored.items():
        if key not in SETTINGS or not isinstance(value, bool | int | float | str):
            raise ValueError(
                "the recording's settings must be those of a link, each a number or a name; got "
                f"{check.shown(key)}: {check.shown(value)}. Give --preset to do without them"
            )
    settings = layered(stored, flags)
    name = check.choice("preset", settings.pop("preset", DEFAULT_PRESET), PRESETS)
    merged = {**DEFAULTS, **PRESETS[name], **settings}
    if "estimator" not in merged:
        settings["estimator"] = DEFAULT_ESTIMATOR
    if (cells := check.integer("M", merged["M"]) * check.integer("N", merged["N"])) > MAX_FRAME:
        raise ValueError(f"a radio's frame may have {MAX_FRAME} cells, got {cells}")
    link, unused = build_link(name, settings)
    refuse_unused(unused & flags.keys())
    used = {key: value for key, value in settings.items() if key not in unused}
    return Modem(link), {"preset": name, **used}


def check_out(out: Path, *inputs: Path) -> None:
    check_folder("--out", out)
    if out.exists() and any(one.exists() and out.samefile(one) for one in inputs):
        raise ValueError(f"--out must not be the file that is read, got {str(out)!r}")


def progress_bar(total: int, unit: str) -> Any:
    return tqdm(
        total=total, unit=unit, unit_scale=True, leave=False, disable=not sys.stderr.isatty()
    )
