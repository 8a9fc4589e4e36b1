"""Settings as flags, for every command that builds a link."""

from argparse import SUPPRESS, BooleanOptionalAction, Namespace
from collections.abc import Mapping
from typing import Any

from .._blocks import Setting
from ..link.link import Link
from ..settings.link_settings import LINK_SETTINGS, declared_settings
from ..study.scenario import read_settings
from ..study.sweep import CURVE_SETTINGS, LINKS, Subject, overridden, simulation_arguments
from .drawing import SHORT_FLAGS


def add_setting_flags(group: Any, settings: Mapping[str, Setting]) -> None:
    for key, setting in settings.items():
        flags = filter(None, [SHORT_FLAGS.get(key), f"--{key.replace('_', '-')}"])
        shape = {"action": BooleanOptionalAction} if setting.kind is bool else {"metavar": "X"}
        default = None if key == "grid" else SUPPRESS
        group.add_argument(
            *flags, dest=key, default=default, help=setting.meaning.replace("%", "%%"), **shape
        )


def add_threads_flag(group: Any) -> None:
    group.add_argument("--threads", type=int, metavar="T", help="by default all that are allowed")


def add_link_flags(parser: Any) -> None:
    """A group for each block."""
    sources = {key: one for key, one in CURVE_SETTINGS.items() if key not in LINK_SETTINGS}
    for title, settings in {"starting points": sources, **declared_settings()}.items():
        add_setting_flags(parser.add_argument_group(title), settings)


def study_of(
    arguments: Namespace, keys: Mapping[str, Any], subject: Subject = LINKS
) -> dict[str, Any]:
    """The arguments of `simulate`, from these settings of the scenario file and the flags."""
    flags = {key: v for key, v in vars(arguments).items() if key in keys and v is not None}
    changes_curves = bool(flags.keys() & subject.curve_settings.keys())
    if subject is LINKS and arguments.scenario is None and not changes_curves:
        raise ValueError("give a scenario file, or a link: try --preset eva-realistic")
    file = arguments.scenario
    stored = {} if file is None else read_settings(file, subject.settings)
    stored = {key: value for key, value in stored.items() if key in keys}
    # A flag such as --detector may leave some of the file's settings with nothing to do.
    optional = stored.keys() - flags.keys() if changes_curves else set()
    return simulation_arguments(overridden(stored, flags), optional, subject)


def one_link(arguments: Namespace) -> Link:
    first, *others = study_of(arguments, CURVE_SETTINGS)["link"].values()
    if others:
        raise ValueError(f"the settings must make one link, got lists that make {len(others) + 1}")
    return first
