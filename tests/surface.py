"""Lists what a program can rely on: names, arguments, defaults, settings and flags."""

import argparse
import dataclasses
import inspect
from contextlib import suppress
from unittest import mock

import otfs_fast as of
from otfs_fast import cli


def parameters(function):
    """Each parameter as [name, kind, default]; a required one has no default."""
    return [
        [p.name, p.kind.name, *([] if p.default is p.empty else [repr(p.default)])]
        for p in inspect.signature(function).parameters.values()
    ]


def members(name, kind):
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    for member in sorted({*dir(kind), *(field.name for field in fields)} - {*dir(Warning)}):
        if not member.startswith("_"):
            value = getattr(kind, member, None)
            yield f"{name}.{member}", parameters(value) if callable(value) else None
    if not issubclass(kind, Warning) and not getattr(kind, "_is_protocol", False):
        yield name, parameters(kind)


def names():
    found = {}
    public = {name: getattr(of, name) for name in of.__all__}
    public |= {f"plot.{name}": getattr(of.plot, name) for name in of.plot.__all__}
    for name, value in public.items():
        found[name] = parameters(value) if inspect.isfunction(value) else None
        if inspect.isclass(value):
            found.update(members(name, value))
    return found


def flags():
    """For each command and flag, its default."""
    with (
        mock.patch.object(argparse.ArgumentParser, "parse_args", autospec=True) as parse,
        suppress(SystemExit),
    ):
        parse.side_effect = SystemExit
        cli.main([])
    commands = parse.call_args.args[0]._subparsers._group_actions[0].choices
    return {
        f"{command} {flag}": repr(action.default)
        for command, parser in commands.items()
        for action in parser._actions
        for flag in action.option_strings or [action.dest]
    }
