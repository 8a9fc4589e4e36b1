"""What is told of each frame found. It is kept on disk, since there may be very many."""

import struct
from collections.abc import Iterator
from typing import IO, NamedTuple

from ...io.sigmf_files import Metadata, annotation

HEADING = " frame       sample  SNR dB  offset Hz  CRC  packet"
_RECORD = struct.Struct("<qddq")


class Entry(NamedTuple):
    """`packet` is its number, or -1 if the CRC failed."""

    start: int
    snr_db: float
    carrier_offset: float
    packet: int

    def annotation(self, length: int, total: int, first_index: int) -> Metadata:
        first, is_valid = max(self.start, 0), self.packet >= 0
        return annotation(
            first_index + first,
            min(self.start + length, total) - first,
            f"packet {self.packet}" if is_valid else "bad CRC",
            snr_db=round(self.snr_db, 2),
            carrier_offset=round(self.carrier_offset, 1),
            is_valid=is_valid,
        )


class Log:
    def __init__(self, file: IO[bytes]) -> None:
        self.file, self.count = file, 0
        file.seek(0)

    def add(self, entry: Entry) -> str:
        """Returns its line under `HEADING`."""
        self.file.write(_RECORD.pack(*entry))
        self.count += 1
        start, snr_db, offset, packet = entry
        status = "bad" if packet < 0 else f" ok {packet:7d}"
        return f"{self.count - 1:6d} {start:12d} {snr_db:7.1f} {offset:+10.0f}  {status}"

    def __iter__(self) -> Iterator[Entry]:
        self.file.seek(0)
        return (Entry(*_RECORD.unpack(self.file.read(_RECORD.size))) for _ in range(self.count))
