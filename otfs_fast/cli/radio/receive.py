"""`otfs-fast receive`: the file in a recording."""

import tempfile
from argparse import Namespace
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO, Any

from ... import _checks as check
from ..._checks import Array
from ..._units import quantity
from ...io import sigmf_files as sigmf
from ...io.files import replacing
from ...io.recording import Recording, sample_type_named
from ...link.modem import Modem
from ...radio.packets import Assembly, Packets, crc_of
from ..drawing import check_plot
from .diagnosis import RecordingStats, clipping, diagnosis, senders_modem
from .figure import draw_frame
from .flags import add_flags, check_out, modem_for, progress_bar, sample_rate_of
from .log import HEADING, Entry, Log

MOST_STRETCHES_NAMED = 40


class _NoPacketError(Exception):
    """Leaves the output as it was."""


def add_command(commands: Any) -> None:
    parser = commands.add_parser(
        "receive",
        help="turn a recording back into the file that was sent",
        description="Find the frames in a recording, and write the file that they carry. Bytes "
        "that are lost become zeros; they are named, and the command fails.",
    )
    parser.add_argument("recording", type=Path, metavar="RECORDING", help="SigMF, WAV or raw")
    parser.add_argument("--out", type=Path, required=True, metavar="FILE")
    parser.add_argument(
        "--plot", type=Path, metavar="FILE", help="draw a frame's constellation and channel"
    )
    parser.add_argument(
        "--annotate", action="store_true", help="list the frames found in the SigMF metadata"
    )
    parser.add_argument(
        "--carrier-offset",
        dest="known_offset",
        default=0.0,
        metavar="HZ",
        help="where the carrier lies in the recording: below 0 if the radio was tuned above it",
    )
    parser.add_argument(
        "--skip-bytes", type=int, default=0, metavar="N", help="a header before the samples"
    )
    add_flags(
        parser,
        "by default the metadata's or the suffix's, or cf32",
        "the link, if the metadata does not have it",
    )
    parser.set_defaults(run=_run)


def _opened(arguments: Namespace) -> tuple[Recording, Modem, dict[str, Any]]:
    kind = None if arguments.format is None else sample_type_named("--format", arguments.format)
    skip = check.integer("--skip-bytes", arguments.skip_bytes, 0, 2**62)
    recording = sigmf.open_recording(arguments.recording, kind, skip)
    if (recording.channels or 1) > 1:
        vars(arguments).setdefault("rx_antennas", recording.channels)
    modem, settings = modem_for(arguments, recording.settings or {})
    antennas, given = modem.link.rx_antennas, sample_rate_of(arguments)
    if recording.channels not in (None, antennas):
        raise ValueError(
            f"the recording must have a channel for each of the link's {antennas} rx_antennas, "
            f"got {recording.channels}"
        )
    rate = modem.checked_rate(recording.sample_rate if given is None else given)
    return replace(recording, channels=antennas, sample_rate=rate), modem, settings


def _read(
    recording: Recording,
    modem: Modem,
    known_offset: float,
    out: IO[bytes],
    log: Log,
    threads: int | None,
) -> tuple[Assembly, RecordingStats]:
    packets, stats = Packets(modem.link.bits_per_frame), RecordingStats()
    assembly = Assembly(packets, out)
    with progress_bar(recording.length, "sample") as bar:

        def pieces() -> Iterator[Array]:
            try:
                for piece in recording.pieces():
                    stats.see_samples(piece)
                    yield piece
                    bar.update(piece.shape[1])
            except (OSError, ValueError) as error:  # what was decoded by then is kept
                if not stats.samples:
                    raise
                stats.fault = f"the recording cannot be read beyond sample {stats.samples}: {error}"

        rate = recording.sample_rate
        batches = modem.receive_pieces(
            pieces(), sample_rate=rate, carrier_offset=known_offset, threads=threads
        )
        while True:
            # The receiver's are advice for a simulation. Here each frame's CRC says how it went.
            with check.holding_warnings():
                found = next(batches, None)
            if found is None:
                return assembly, stats
            read = [packets.read(bits) for bits in found.bits]
            lines = [] if log.count else [HEADING]
            for packet, start, snr_db, offset in zip(
                read, found.starts, found.snr_db, found.carrier_offsets, strict=True
            ):
                if packet is not None:
                    assembly.add(packet)
                number = -1 if packet is None else packet.number
                lines.append(log.add(Entry(start, snr_db, offset, number)))
            stats.see_frames(found, [packet is not None for packet in read])
            bar.write("\n".join(lines))


def _named(stretches: list[range]) -> str:
    names = [f"{one.start}-{one.stop - 1}" for one in stretches[:MOST_STRETCHES_NAMED]]
    rest = len(stretches) - len(names)
    return ", ".join(names) + f" and {rest} more stretches" * bool(rest)


def _run(arguments: Namespace) -> None:
    recording, modem, settings = _opened(arguments)
    out, rate = arguments.out, recording.sample_rate or modem.sample_rate
    check_out(out, *recording.paths)
    offset = quantity("--carrier-offset", arguments.known_offset, "Hz")
    if arguments.plot is not None:
        check_plot(arguments.plot)
    if arguments.annotate:
        meta, metadata = sigmf.metadata_to_annotate(recording, settings)
        if meta.resolve() == out.resolve():
            raise ValueError(f"--out must not be the recording's metadata, got {str(out)!r}")
    with tempfile.TemporaryFile() as entries:
        log = Log(entries)
        with suppress(_NoPacketError), replacing(out) as file:
            assembly, stats = _read(recording, modem, offset, file, log, arguments.threads)
            may_differ = assembly.first is None and modem.link.rx_antennas > 1
            if may_differ and (other := senders_modem(recording, modem, offset, stats)):
                modem, log = other, Log(entries)
                assembly, stats = _read(recording, modem, offset, file, log, arguments.threads)
            if assembly.first is None:
                raise _NoPacketError
        missing = [] if assembly.first is None else assembly.missing()
        if assembly.first is not None:
            size, lost = assembly.first.file_size, sum(map(len, missing))
            passed = f"{stats.good} of {log.count} frames passed"
            print(f"{size - lost} of {size} bytes recovered; {passed}", flush=True)
        if arguments.annotate:
            length = round(modem.burst_length * rate / modem.sample_rate)
            notes = (e.annotation(length, recording.length, recording.first_index) for e in log)
            sigmf.write_metadata(meta, metadata, notes)
    if arguments.plot is not None and stats.example is not None:
        with check.holding_warnings():
            draw_frame(modem.link, *stats.example, arguments.plot)
    explain = partial(diagnosis, recording, modem, offset, stats)
    if assembly.first is None:
        what = f"none of the {log.count} frames found holds a packet"
        raise ValueError(f"{what if log.count else 'no frame was found'}: {explain()}")
    if assembly.foreign_frames:
        check.warn(
            f"{assembly.foreign_frames} frames carry another file than the first, and are left out"
        )
    if missing:
        for one in missing if len(missing) > MOST_STRETCHES_NAMED else ():
            print(f"lost: bytes {one.start}-{one.stop - 1}")
        raise ValueError(
            f"bytes {_named(missing)} were not recovered, and are zeros in {out}: {explain()}"
        )
    if stats.fault:
        check.warn(stats.fault)
    if clipped := clipping(stats.loudest):
        check.warn(clipped)
    with out.open("rb") as file:
        if crc_of(file) != assembly.first.file_crc:
            raise ValueError(
                f"{out} fails the whole file's CRC; it may have changed as it was sent"
            )
