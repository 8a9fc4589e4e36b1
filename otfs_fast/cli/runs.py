"""What the commands that run a study share: where it runs, its file, its table and its plot."""

import re
import sys
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from ..plot.lines import check_axes
from ..plot.outage import check_outage_axes
from ..results.result import Result
from ..study.result_files import simulate_to_file, to_json
from ..study.simulate import simulate
from .cluster import connected
from .drawing import add_axis_flags, check_output, check_plot, draw_curves, x_setting
from .files import EXPORTERS
from .link_flags import add_threads_flag


def add_run_flags(parser: Any, run: Any) -> None:
    """`run` is the parser's group for the run."""
    add_threads_flag(run)
    run.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    output = parser.add_argument_group("output")
    output.add_argument("--json", action="store_true", help="print JSON instead of a table")
    output.add_argument(
        "--out",
        type=Path,
        metavar="FILE",
        help="keep the result here, and resume from it; a .csv or .mat gets a .json beside it",
    )
    output.add_argument(
        "--plot", type=Path, metavar="FILE", help="draw the curves: .png, .pdf, .svg"
    )
    add_axis_flags(output)


def _result_file(out: Path | None) -> Path | None:
    if out is None:
        return None
    if out.suffix.lower() not in EXPORTERS:
        if re.search("[a-z]", out.suffix.lower()) and not out.is_file():  # else it is resumed
            check_output("--out", out, (".json", *EXPORTERS))
        return out
    kept = out.with_suffix(".json")
    if out.exists() and not kept.exists():
        raise ValueError(f"{out} exists, and no {kept.name} shows it to be of this scenario")
    return kept


class _Log:
    """Holds the latest result. Where a bar would litter a log file, it prints finished points."""

    def __init__(self) -> None:
        self.result: Result | None = None

    def __call__(self, result: Result) -> None:
        before, self.result = self.result, result
        if before is not None and not sys.stderr.isatty():
            for point in set(result.points) - set(before.points):
                if point.stopped_by:
                    where = f"{point.label!r} " * bool(point.label) + f"{point.snr_db:g} dB"
                    print(
                        f"{where}: {point.frames} frames in {point.seconds:.1f} s", file=sys.stderr
                    )


def run_study(
    arguments: Namespace, options: dict[str, Any], try_out: Callable[[Any], object]
) -> None:
    """`options` are for `simulate`. `try_out` runs a frame of a curve, to fail before any work."""
    kept, log = _result_file(arguments.out), _Log()
    if arguments.plot is not None:
        check_plot(arguments.plot)
        check_axes(options["link"], x_setting(arguments), arguments.y)
        if arguments.outage:
            check_outage_axes(x_setting(arguments), arguments.y)
    elif arguments.x or arguments.y or arguments.outage:
        raise ValueError("--x, --y and --outage are for the axes of --plot, got none")
    for curve in options["link"].values():
        try_out(curve)
    run = simulate if kept is None else partial(simulate_to_file, kept)
    try:
        with connected(arguments.scheduler, kept) as cluster:
            progress = sys.stderr.isatty()
            run(**options, **cluster, threads=arguments.threads, progress=progress, on_update=log)
    finally:  # what is done is shown after Ctrl-C or a full disk too
        if log.result is not None and log.result.points:
            print(to_json(log.result).rstrip() if arguments.json else log.result, flush=True)
    assert log.result is not None
    if kept != arguments.out:
        EXPORTERS[arguments.out.suffix.lower()](log.result, arguments.out)
    if arguments.plot is not None:
        draw_curves(log.result, arguments, arguments.plot, "ebn0_db" in options)
