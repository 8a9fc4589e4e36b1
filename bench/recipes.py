"""Redraws the figures of the manual's recipes: python bench/recipes.py [NAME ...]"""

import contextlib
import re
import shlex
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import otfs_fast as of
from otfs_fast.cli import main

DOCS = Path(__file__).resolve().parents[1] / "docs"
FIGURES = DOCS / "figures" / "recipes"


def text_of_recipes():
    """A page of its own, and the last parts of two others."""
    starts = {"recipes.md": "# Recipes", "users.md": "## Recipes", "motion.md": "## A high-speed"}
    pages = ((DOCS / name).read_text("utf-8").partition(start) for name, start in starts.items())
    return "".join(start + rest for _, start, rest in pages)


def recipes():
    """By the name of its figure, each block's language and text."""
    blocks = re.findall(r"^```(sh|console|python)\n(.*?)^```", text_of_recipes(), re.S | re.M)
    return {re.search(r"([\w-]+)\.png", text)[1]: (kind, text) for kind, text in blocks}


def cook(kind, text):
    """Run one block, in the current folder."""
    if kind == "python":
        from matplotlib import pyplot

        with pyplot.rc_context({"figure.figsize": (6.4, 4.4), "figure.dpi": 110}):
            exec(text, {"of": of, "np": np})
        pyplot.close("all")
        return
    for line in text.replace("\\\n", " ").splitlines():
        program, *words = shlex.split(line)
        if program != "otfs-fast" or main(words) != 0:
            raise RuntimeError(f"failed: {line}")


def redraw(name, block):
    from PIL import Image  # comes with matplotlib

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        wall, processor = time.perf_counter(), time.process_time()
        cook(*block)
        wall, processor = time.perf_counter() - wall, time.process_time() - processor
        FIGURES.mkdir(exist_ok=True)
        with Image.open(f"{name}.png") as image:  # a palette makes it a third of the size
            small = image.convert("RGB").quantize(128, Image.Quantize.FASTOCTREE)
            small.save(FIGURES / f"{name}.png", optimize=True)
    print(f"{name}: {wall:.1f} s, {processor:.1f} s of processor time", flush=True)


if __name__ == "__main__":
    found = recipes()
    for name in sys.argv[1:] or found:
        redraw(name, found[name])
