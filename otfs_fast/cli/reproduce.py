"""`otfs-fast reproduce`: the paper's figures, their numbers, and a check of its claims."""

import sys
import time
from argparse import Namespace
from pathlib import Path
from typing import Any

from .. import plot
from ..io.export import write_csv
from ..runtime import resolve_threads
from .drawing import new_figure
from .figures import FIGURES
from .figures.base import Budget, Claim
from .link_flags import add_threads_flag


def add_commands(commands: Any) -> None:
    parser = commands.add_parser("reproduce", help="make the paper's figures and check its claims")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR")
    parser.add_argument("--quick", action="store_true", help="a rough set, from few frames")
    add_threads_flag(parser)
    parser.set_defaults(run=_run)


def _run(arguments: Namespace) -> None:
    budget = Budget(0.02 if arguments.quick else 1.0, resolve_threads(arguments.threads))
    claims: list[Claim] = []
    for name, draw in FIGURES.items():
        start, figure = time.monotonic(), new_figure()
        arguments.out.mkdir(parents=True, exist_ok=True)
        numbers = draw(figure, budget)
        plot.save(figure, arguments.out / f"{name}.png")
        write_csv(arguments.out / f"{name}.csv", numbers.header, numbers.rows)
        claims += numbers.claims
        print(f"{name}: {time.monotonic() - start:.1f} s", file=sys.stderr)
    header = ["The paper's claim", "Our figure", "Agrees"]
    rows = [[claim.paper, claim.ours, "yes" if claim.agrees else "no"] for claim in claims]
    write_csv(arguments.out / "claims.csv", header, rows)
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    for row in (header, ["-" * width for width in widths], *rows):
        print("|", " | ".join(map(str.ljust, row, widths)), "|")
    if arguments.quick:
        print("\nThese come from few frames; run without --quick before you trust a verdict.")
