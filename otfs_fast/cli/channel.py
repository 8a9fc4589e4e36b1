"""`otfs-fast channel`: a tap table, a set of paths or a profile, as it is understood."""

import math
from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from .. import _checks as check
from .._units import quantity, with_unit
from ..channel.fading import PROFILE_NAMES, Fading
from ..channel.paths import Paths
from ..channel.profiles import NORMALIZED_PROFILES
from ..io.path_set import open_path_set
from ..io.tap_table import open_tap_table
from ..study.sweep import channel_indices


def add_commands(commands: Any) -> None:
    parser = commands.add_parser(
        "channel", help="print a tap table, a set of paths or a profile as it is understood"
    )
    parser.add_argument(
        "source", metavar="FILE", help="a table, a .npz or .mat, or a profile's name"
    )
    parser.add_argument("--delay-spread", metavar="X", help="for normalized delays, such as 300ns")
    parser.add_argument(
        "--path-axes", "--axes", metavar="NAMES", help="of the gains, such as rx,tx,path,time"
    )
    parser.add_argument("--snapshot-rate", metavar="X", help="of the axis of time, such as 14kHz")
    parser.add_argument("--path-channels", metavar="X", help="only these, from 0, such as 0:99")
    parser.set_defaults(run=_run)


def _print_table(columns: dict[str, Iterable[Any]]) -> None:
    texts = [
        [title, *(cell if isinstance(cell, str) else f"{cell + 0:.10g}" for cell in cells)]
        for title, cells in columns.items()
    ]
    for row in zip(
        *([cell.rjust(max(map(len, one))) for cell in one] for one in texts), strict=True
    ):
        print("  ".join(row))


def _print_fading(fading: Fading, unit: str) -> None:
    """In a form that reads back as a tap table."""
    count, is_absolute = len(fading.delays), unit == "ns"
    columns: dict[str, Iterable[Any]] = {
        "Tap": range(1, count + 1),
        f"Delay ({unit})": np.multiply(fading.delays, 1e9 if is_absolute else 1),
        "Power (dB)": np.round(fading.powers_db, 4),
        "Fading": ["Rician" if k else "Rayleigh" for k in fading.k_factors],
    }
    if any(fading.k_factors):
        columns["K (dB)"] = [round(10 * math.log10(k), 4) if k else "-" for k in fading.k_factors]
    if fading.dopplers is not None:
        columns["Doppler shift (Hz)"] = fading.dopplers
    if np.any(fading.max_doppler):
        columns["Max Doppler (Hz)"] = np.broadcast_to(fading.max_doppler, count)
    _print_table(columns)
    spread = fading.rms_delay_spread
    print(f"RMS delay spread: {with_unit(spread, 's') if is_absolute else f'{spread:.4g}'}")


def _print_paths(paths: Paths) -> None:
    power_db = 10 * math.log10(paths.mean_power) if paths.mean_power else -math.inf
    *channels, rx, tx = paths.batch_shape + (1, 1) * (len(paths.batch_shape) < 2)
    antennas = f", from {tx} to {rx} antennas" if rx * tx > 1 else ""
    print(
        f"channels: {math.prod(channels)}{antennas}, of up to "
        f"{paths.gains.shape[-1]} paths, with a mean power of {power_db:+.1f} dB. The first:"
    )
    first = paths[(0,) * len(paths.batch_shape)]
    is_path = first.gains != 0
    _print_table(
        {
            "Gain": [f"{gain:.4g}" for gain in first.gains[is_path]],
            "Delay (ns)": first.delays[is_path] * 1e9,
            "Doppler (Hz)": first.dopplers[is_path],
        }
    )


def _run(arguments: Namespace) -> None:
    source, spread = Path(arguments.source), arguments.delay_spread
    spread = None if spread is None else quantity("--delay-spread", spread, "s")
    if source.suffix.lower() in (".npz", ".mat", ".h5", ".hdf5"):
        options = arguments.path_axes, arguments.snapshot_rate
        paths, reading = open_path_set(source, *options, channel_indices(arguments.path_channels))
        print(*reading, sep="\n")
        _print_paths(paths)
    elif arguments.path_axes or arguments.snapshot_rate or arguments.path_channels:
        raise ValueError(
            f"--path-axes, --path-channels and --snapshot-rate are for a .npz or .mat, got {source}"
        )
    elif source.suffix or source.exists():
        table = open_tap_table(source)
        is_unscaled = table.delay_unit == "normalized" and spread is None
        unit = "normalized" if is_unscaled else "samples" if table.delay_unit == "samples" else "ns"
        _print_fading(table.fading(0.0, 1.0 if is_unscaled else spread, 1.0), unit)
    else:
        name = check.choice("FILE, if it is no file,", arguments.source, PROFILE_NAMES)
        is_unscaled = name in NORMALIZED_PROFILES and spread is None
        fading = Fading.named(name, delay_spread=1.0 if is_unscaled else spread)
        _print_fading(fading, "normalized" if is_unscaled else "ns")
