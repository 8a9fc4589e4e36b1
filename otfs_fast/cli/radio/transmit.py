"""`otfs-fast transmit`: a file as a recording."""

import hashlib
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from ... import _checks as check
from ..._checks import Array
from ..._units import quantity
from ...io import sigmf_files as sigmf
from ...io.files import replacing
from ...io.recording import (
    PIECE,
    SAMPLE_TYPES,
    encoded,
    full_scale,
    is_raw_name,
    regular_size,
    sample_type_named,
    sample_type_of,
)
from ...link.modem import Modem
from ...radio.packets import Packets
from .flags import add_flags, check_out, modem_for, progress_bar, sample_rate_of

# The largest magnitude, of a converter's full scale. The rest is for peaks between samples.
PEAK = 0.8
# Samples at each end, which a radio's filters and buffers may lose.
SILENCE = 2048


def add_command(commands: Any) -> None:
    parser = commands.add_parser(
        "transmit",
        help="turn a file into a recording that a radio can play",
        description="Turn a file into a recording that a radio can play.",
    )
    parser.add_argument("file", type=Path, metavar="FILE")
    parser.add_argument(
        "--out",
        type=Path,
        required=True,
        metavar="RECORDING",
        help="NAME for a pair of SigMF files, NAME.sigmf for an archive, or a raw NAME.cf32, "
        ".ci16, .ci8 or .cu8",
    )
    parser.add_argument(
        "--peak",
        default=PEAK,
        metavar="X",
        help=f"the largest magnitude: up to 1, a share of full scale ({PEAK} by default); above "
        "1, in the samples' own units, such as 2047 for a converter of 12 bits",
    )
    add_flags(parser, "by default the suffix's, or cf32", "the link")
    parser.set_defaults(run=_run)


def _peak(given: Any, sample_type: str) -> float:
    """As a share of full scale."""
    kind = np.dtype(SAMPLE_TYPES[sample_type])
    peak, one = quantity("--peak", given, None), full_scale(kind)[0]
    if kind.kind == "f":
        return check.number("--peak", peak, 1e-9, 2**31)
    check.number(f"--peak for {sample_type}", peak, 1 / one, one - 1)
    # Full scale itself is a step too high for an integer, and single precision rounds.
    return min(peak if peak <= 1 else peak / one, 1 - max(1 / one, 1e-6))


def _stream(
    modem: Modem, file: IO[bytes], rate: float, threads: int | None, bar: Any
) -> Iterator[Array]:
    def counted(batches: Iterator[Array]) -> Iterator[Array]:
        for bits in batches:
            yield bits
            bar.update(len(bits))

    batches = Packets(modem.link.bits_per_frame).frames(file, max(PIECE // modem.burst_length, 1))
    silence = np.zeros((modem.link.tx_antennas, SILENCE), np.complex64)
    yield silence
    yield from map(
        np.atleast_2d, modem.transmit_pieces(counted(batches), sample_rate=rate, threads=threads)
    )
    yield silence


def _run(arguments: Namespace) -> None:
    out, source, threads = arguments.out, arguments.file, arguments.threads
    modem, settings = modem_for(arguments, {})
    link, rate = modem.link, modem.checked_rate(sample_rate_of(arguments))
    kind = sample_type_of(out)
    if arguments.format is not None:
        kind = sample_type_named("--format", arguments.format)
    size, level = regular_size(source), _peak(arguments.peak, kind)
    count = Packets(link.bits_per_frame).count(size)
    metadata = None
    if not is_raw_name(out):
        metadata = sigmf.new_metadata(
            kind, rate, link.tx_antennas, settings, link.grid.carrier_frequency
        )
    for path in [out] if metadata is None or sigmf.is_archive(out) else sigmf.pair_of(out):
        check_out(path, source)

    def write_samples(path: Path) -> tuple[int, str]:
        digest, length = hashlib.sha512(), 0
        # Twice through, since the scale depends on the highest peak.
        with source.open("rb") as file, progress_bar(2 * count, "frame") as bar:
            peak = max(abs(p).max(initial=0) for p in _stream(modem, file, rate, threads, bar))
            with replacing(path) as samples:
                for piece in _stream(modem, file, rate, threads, bar):
                    data = encoded(piece * float(level / peak), kind)
                    samples.write(data)
                    digest.update(data)
                    length += piece.shape[1]
        return length, digest.hexdigest()

    if metadata is None:
        length, _ = write_samples(out)
    else:
        step = modem.burst_length * rate / modem.sample_rate
        bursts = (
            sigmf.annotation(SILENCE + round(i * step), int(step), f"packet {i}")
            for i in range(count)
        )
        with sigmf.pair_to_write(out) as (meta, data):
            length, metadata["global"]["core:sha512"] = write_samples(data)
            sigmf.write_metadata(meta, metadata, bursts)
    print(
        f"{size} bytes in {count} frames: {length} samples of {kind} at {rate:.10g} Hz, "
        f"{length / rate:.3g} s"
    )
