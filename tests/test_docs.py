"""Every example in the docstrings, the README and the manual runs."""

import doctest
import importlib
import inspect
import linecache
import pkgutil
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import otfs_fast as of

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PAGES.remove(ROOT / "docs" / "recipes.md")  # bench/long_checks runs it


def test_docstrings():
    attempted = 0
    for module in pkgutil.walk_packages(of.__path__, "otfs_fast."):
        if module.name.startswith("otfs_fast.torch"):  # it needs an extra
            continue
        linecache.clearcache()  # doctest looks at every file in it, for each docstring
        outcome = doctest.testmod(
            importlib.import_module(module.name), extraglobs={"of": of, "np": np}
        )
        assert outcome.failed == 0, module.name
        attempted += outcome.attempted
    assert attempted > 40


def blocks(page):
    text = page.read_text(encoding="utf-8").partition("\n## Recipes\n")[0]  # as for recipes.md
    return re.findall(r"^```(python|sh|toml|csv)\n(.*?)^```", text, re.S | re.M)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name
)
def test_pages(page, tmp_path):
    """Files are named by their first line. `console` blocks install or need a cluster or time."""
    if page.name == "radio.md":
        pytest.importorskip("sigmf")
    script = []
    for kind, text in blocks(page):
        if kind == "python":
            script.append(text)
        elif kind == "sh":
            for line in text.replace("\\\n", " ").splitlines():
                program, *words = shlex.split(line, comments=True)
                assert program == "otfs-fast"
                script.append(f"from otfs_fast.cli import main\nassert main({words!r}) == 0")
        else:
            (tmp_path / text.split()[1]).write_text(text, encoding="utf-8")
    (tmp_path / "example.py").write_text("\n".join(script), encoding="utf-8")
    done = subprocess.run(
        [sys.executable, "example.py"], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr


def test_the_reference_lists_every_export():
    listed = re.findall(r"::: otfs_fast\.(\w+)", (ROOT / "docs" / "reference.md").read_text())
    assert sorted([*listed, "__version__"]) == sorted([*of.__all__, "torch"])


def test_help_shows_types_by_their_short_names():
    """A module that fails needs `from __future__ import annotations`, or `ArrayLike` expands."""
    public = [getattr(module, name) for module in (of, of.plot) for name in module.__all__]
    functions = [one for one in public if inspect.isfunction(one)]
    for kind in filter(inspect.isclass, public):
        members = inspect.getmembers(kind, inspect.isfunction)
        functions += [one for name, one in members if name.endswith("__") or name[0] != "_"]
    assert len(functions) > 200
    assert not {one.__module__ for one in functions if "dtype[" in str(inspect.signature(one))}
