"""`otfs-fast dataset`."""

import re
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

from .._units import quantity
from ..io.dataset_file import write_dataset
from ..runtime import resolve_threads
from ..simulation.dataset import Dataset
from .drawing import check_output
from .link_flags import add_link_flags, add_threads_flag, one_link


def add_commands(commands: Any) -> None:
    parser = commands.add_parser(
        "dataset",
        help="write a link's frames as training data",
        usage="%(prog)s [SCENARIO] --frames COUNT --snr DB --out FILE [FLAG ...]",
        description="Write the frames that 'ber' sends with the same seed: their bits, symbols, "
        "received samples and channel. No receiver runs.",
    )
    parser.add_argument("scenario", nargs="?", type=Path, help="a TOML file, for its link")
    data = parser.add_argument_group("the data set")
    data.add_argument("--out", type=Path, required=True, metavar="FILE", help=".npz or .mat")
    data.add_argument("--frames", type=int, required=True, metavar="COUNT")
    data.add_argument(
        "--snr",
        "--snr-db",
        dest="snrs",
        required=True,
        metavar="DB",
        help="Es/N0, or low:high to draw it for each frame",
    )
    data.add_argument("--seed", type=int, default=0, help="by default 0")
    add_threads_flag(data)
    add_link_flags(parser)
    parser.set_defaults(run=_run)


def _run(arguments: Namespace) -> None:
    check_output("--out", arguments.out, (".npz", ".mat"))
    snrs = [quantity("--snr", text, "dB") for text in re.split("[:,]", arguments.snrs)]
    data = Dataset(one_link(arguments), snrs, arguments.frames, arguments.seed)
    write_dataset(data, arguments.out, resolve_threads(arguments.threads), sys.stderr.isatty())
