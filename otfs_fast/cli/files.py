"""The commands that work on result files, and `otfs-fast config`."""

from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..io.export import export_csv, export_mat, write_mat
from ..io.files import replacing
from ..plot.files import IMAGE_SUFFIXES
from ..runtime import show_config
from ..simulation.replay import replay
from ..study.result_files import load_result
from ..study.self_check import variants_agree
from .drawing import add_axis_flags, check_output, draw_curves

EXPORTERS = {".csv": export_csv, ".mat": export_mat}


def add_commands(commands: Any) -> None:
    parser = commands.add_parser("plot", help="draw the curves of one or several result files")
    parser.add_argument("results", nargs="+", type=Path, metavar="RESULT")
    parser.add_argument(
        "--out", type=Path, required=True, metavar="FILE", help=".png, .pdf or .svg"
    )
    parser.add_argument("--ebn0", action="store_true", help="against Eb/N0")
    add_axis_flags(parser)
    parser.set_defaults(run=_plot)

    parser = commands.add_parser("export", help="write a result file as CSV or for MATLAB")
    parser.add_argument("result", type=Path, metavar="RESULT")
    parser.add_argument("--out", type=Path, required=True, metavar="FILE", help=".csv or .mat")
    parser.set_defaults(run=_export)

    parser = commands.add_parser("replay", help="run one frame of a result file again")
    parser.add_argument("result", type=Path, metavar="RESULT")
    parser.add_argument("--snr", type=float, required=True, metavar="DB", help="the point's Es/N0")
    parser.add_argument("--frame", type=int, metavar="INDEX", help="by default the point's worst")
    parser.add_argument("--label", help="the curve, if there are several")
    parser.add_argument("--out", type=Path, metavar="FILE", help="save its arrays: .npz or .mat")
    parser.set_defaults(run=_replay)

    parser = commands.add_parser("config", help="show the SIMD variant and thread count in use")
    parser.add_argument(
        "--check", action="store_true", help="run a few links in each variant, and compare them"
    )
    parser.set_defaults(run=_config)


def _config(arguments: Namespace) -> None:
    show_config()
    if arguments.check and not variants_agree(partial(print, flush=True)):
        raise ValueError(
            "the SIMD variants must agree, but do not; set OTFS_FAST_SIMD to one that does, and "
            "please report this output"
        )


def _plot(arguments: Namespace) -> None:
    check_output("--out", arguments.out, IMAGE_SUFFIXES)
    paths = arguments.results
    results = [load_result(path) for path in paths]
    labels = [label for result in results for label in result.labels]
    stems = [path.stem for path in paths]
    names = stems if len(set(stems)) == len(stems) else map(str, paths)
    are_distinct = len(paths) == 1 or (all(labels) and len(set(labels)) == len(labels))
    curves = results if are_distinct else dict(zip(names, results, strict=True))
    draw_curves(curves, arguments, arguments.out, arguments.ebn0)


def _export(arguments: Namespace) -> None:
    check_output("--out", arguments.out, tuple(EXPORTERS))
    EXPORTERS[arguments.out.suffix.lower()](load_result(arguments.result), arguments.out)


def _replay(arguments: Namespace) -> None:
    if arguments.out is not None:
        check_output("--out", arguments.out, (".npz", ".mat"))
    result = load_result(arguments.result)
    link = result.link(arguments.label)
    points = [point for point in result.points if arguments.label in (None, point.label)]
    # The table shows two decimals.
    point = min(points, key=lambda point: abs(point.snr_db - arguments.snr), default=None)
    if point is None or not abs(point.snr_db - arguments.snr) <= 0.0051:
        levels = ", ".join(f"{point.snr_db:.2f}" for point in points)
        raise ValueError(f"--snr must be one of the file's ({levels}), got {arguments.snr:g}")
    index = point.worst_frame if arguments.frame is None else arguments.frame
    frame = replay(link, point.snr_db, seed=result.seed, frame=index, importance=result.importance)
    print(
        f"frame {index} at {point.snr_db:g} dB: {frame.bit_errors} of {frame.bits.size} bits wrong"
    )
    paths = frame.paths
    for path in np.ndindex(paths.gains.shape):
        gain, delay, doppler = paths.gains[path], paths.delays[path], paths.dopplers[path]
        if len(path) > 1 and not path[-1]:
            print(f"from antenna {path[1]} to antenna {path[0]}:")
        print(f"  gain {gain:+.4f}  delay {delay * 1e6:8.3f} us  Doppler {doppler:+9.2f} Hz")
    if arguments.out is None:
        return
    names = "bits", "x", "y", "noise_var", "detected_bits", "weight"
    arrays = {name: getattr(frame, name) for name in names}
    arrays |= {name: values for name, values in vars(paths).items() if name[0] != "_"}
    if arguments.out.suffix.lower() == ".mat":
        write_mat(arguments.out, arrays)
    else:
        with replacing(arguments.out) as file:
            np.savez(file, **arrays)
