"""Files of complex samples, read in pieces."""

import io
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from .. import _checks as check
from .._checks import Array

# By SigMF's names: the type of each of I and Q.
SAMPLE_TYPES = {"ci8": "i1", "cu8": "u1"} | {
    f"c{kind}{bits}_{end}": f"{order}{kind}{bits // 8}"
    for kind, bits in (("f", 32), ("f", 64), ("i", 16), ("i", 32), ("u", 16), ("u", 32))
    for end, order in (("le", "<"), ("be", ">"))
}
# What GNU Radio, UHD, SoapySDR and NumPy call them, also as a file's suffix.
_OTHER_NAMES = {
    "cf32_le": ("cf32", "fc32", "cfile", "complex", "complex64", "float32"),
    "ci16_le": ("ci16", "cs16", "sc16", "int16"),
    "ci8": ("cs8", "sc8", "int8", "ci8_le", "ci8_be"),
    "cu8": ("uint8", "cu8_le", "cu8_be"),
    "cf64_le": ("cf64", "fc64", "complex128"),
}
_BY_NAME = {other: name for name in SAMPLE_TYPES for other in (name, *_OTHER_NAMES.get(name, ()))}
# Samples that are read at once.
PIECE = 2**18
MAX_UNMAPPED_BYTES = 2**29


def sample_type_named(name: str, given: object) -> str:
    if not isinstance(given, str) or given.strip().lower() not in _BY_NAME:
        raise ValueError(
            f"{name} must be a type of complex samples, such as cf32, ci16, ci8 or cu8; "
            f"got {check.shown(given)}"
        )
    return _BY_NAME[given.strip().lower()]


def sample_type_of(path: Path) -> str:
    """By the suffix, or else GNU Radio's."""
    return _BY_NAME.get(path.suffix.lower()[1:], "cf32_le")


def is_raw_name(path: Path) -> bool:
    return path.suffix.lower()[1:] in (*_BY_NAME, "raw", "iq", "bin", "dat")


def full_scale(kind: np.dtype) -> tuple[float, float]:
    """The value that stands for 1, and that which stands for 0."""
    half = 1.0 if kind.kind == "f" else 2.0 ** (8 * kind.itemsize - 1)
    return half, half * (kind.kind == "u")


def decoded(data: bytes, sample_type: str, channels: int) -> Array:
    """Samples `(channels, n)`. Values that are no usable numbers become 0."""
    kind = np.dtype(SAMPLE_TYPES[sample_type])
    values = np.frombuffer(data, kind, len(data) // (2 * channels * kind.itemsize) * 2 * channels)
    if kind.kind == "f":
        with np.errstate(invalid="ignore"):
            parts = np.where(abs(values) < check.LARGEST_SINGLE, values, 0)
    else:
        one, zero = full_scale(kind)
        parts = values * np.float32(1 / one) - np.float32(zero / one)
    return parts.astype(np.float32, copy=False).view(np.complex64).reshape(-1, channels).T


def encoded(samples: Array, sample_type: str) -> bytes:
    """Samples `(channels, n)` whose parts are under 1."""
    kind = np.dtype(SAMPLE_TYPES[sample_type])
    parts = np.ascontiguousarray(samples.T, np.complex64).view(np.float32)
    one, zero = full_scale(kind)
    return (parts if kind.kind == "f" else np.rint(parts * one + zero)).astype(kind).tobytes()


class Stream(NamedTuple):
    """A function that opens a file, and the stretches of its bytes that are samples."""

    open: Callable[[], AbstractContextManager[IO[bytes]]]
    spans: tuple[range, ...]
    is_on_disk: bool = True

    def read(self, file: IO[bytes], first: int, count: int) -> bytes:
        """Bytes of samples, counted without what lies between the spans."""
        parts = []
        for span in self.spans:
            if wanted := span[max(first, 0) : max(first + count, 0)]:
                file.seek(wanted.start)
                parts.append(file.read(len(wanted)))
            first -= len(span)
        return b"".join(parts)

    def after(self, place: int) -> "Stream":
        """Without what lies before this byte of the file."""
        return self._replace(spans=tuple(range(max(s.start, place), s.stop) for s in self.spans))


@dataclass(frozen=True)
class Recording:
    """Where the samples are, and what is known of them.

    Attributes:
        paths: The files that are read: any metadata first, and the samples last.
        streams: One, or a collection's, which each have equally many of the channels.
        sample_type: A key of `SAMPLE_TYPES`.
        channels: Antennas. In a stream, their samples alternate.
        sample_rate: In hertz, if known.
        first_index: What SigMF's metadata calls the first sample.
        settings: Of the link that was sent, if known.
    """

    paths: tuple[Path, ...]
    streams: tuple[Stream, ...]
    sample_type: str
    channels: int | None = None
    sample_rate: float | None = None
    first_index: int = 0
    settings: Mapping[str, Any] | None = None

    @property
    def sample_size(self) -> int:
        """The bytes of one sample in each stream."""
        part = np.dtype(SAMPLE_TYPES[self.sample_type]).itemsize
        return 2 * part * (self.channels or 1) // len(self.streams)

    @property
    def length(self) -> int:
        return min(sum(map(len, one.spans)) for one in self.streams) // self.sample_size

    def pieces(self, firsts: Iterable[int] | None = None) -> Iterator[Array]:
        """All samples, as `(channels, n)`; or a piece from each of these samples on."""
        size, length, channels = self.sample_size, self.length, self.channels or 1
        step, each = PIECE // channels, channels // len(self.streams)
        with ExitStack() as stack:
            files = [(one, stack.enter_context(one.open())) for one in self.streams]
            for first in range(0, length, step) if firsts is None else firsts:
                count = min(step, length - first)
                parts = (one.read(file, first * size, count * size) for one, file in files)
                yield np.vstack([decoded(part, self.sample_type, each) for part in parts])


def regular_size(path: Path) -> int:
    """A pipe or a device might never end, and cannot be read twice."""
    size = path.stat().st_size
    if not path.is_file():
        raise ValueError(f"{path}: expected a file, got a folder, a pipe or a device")
    return size


def whole_file(path: Path) -> Stream:
    return Stream(lambda: path.open("rb"), (range(regular_size(path)),))


def _wav_samples(path: Path) -> tuple[int, Array, Stream]:
    from scipy.io import wavfile  # slow to import

    try:
        rate, samples = wavfile.read(path, mmap=True)
    except ValueError:  # SciPy maps neither samples of 24 bits nor a file that was cut short
        check.integer("its size in bytes", regular_size(path), 0, MAX_UNMAPPED_BYTES)
        rate, samples = wavfile.read(io.BytesIO(path.read_bytes()))
        opener = partial(io.BytesIO, samples.tobytes())
        return rate, samples, Stream(opener, (range(samples.nbytes),), is_on_disk=False)
    span = range(samples.offset, samples.offset + samples.nbytes)
    return rate, samples, whole_file(path)._replace(spans=(span,))


def bare_recording(path: Path, sample_type: str | None, has_own_header: bool) -> Recording:
    """Raw samples, or a WAV file whose channels are I and Q in turn."""
    stream = whole_file(path)
    with stream.open() as file:
        if has_own_header or file.read(12)[8:] != b"WAVE":
            return Recording((path,), (stream,), sample_type or sample_type_of(path))
    try:
        with warnings.catch_warnings(action="ignore"):  # of the recorder's own chunks
            rate, samples, stream = _wav_samples(path)
        if samples.ndim < 2 or samples.shape[1] % 2 or not samples.size:
            raise ValueError(f"its samples have the shape {samples.shape}")
        kind = {np.dtype(part): name for name, part in SAMPLE_TYPES.items()}[samples.dtype]
    except Exception as error:  # a damaged header has several
        raise ValueError(
            f"{path}: expected a WAV file of I and Q, but: {error}. If only its header is at "
            "fault, give --skip-bytes (usually 44), --format and --sample-rate"
        ) from None
    return Recording((path,), (stream,), sample_type or kind, samples.shape[1] // 2, rate)
