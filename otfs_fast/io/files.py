"""Reading text however it was saved, writing files whole or not at all, and locking them."""

import codecs
import errno
import os
import shutil
import sys
import threading
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, TypeAlias

from .. import _checks as check

PathLike: TypeAlias = str | os.PathLike[str]

MAX_INPUT_BYTES = 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SIGNATURES = {
    b"PK\x03\x04": "a workbook or zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x1f\x8b": "a gzip archive",
    b"MATLAB ": "a MATLAB file",
    b"{\\rtf": "rich text",
}


def as_path(path: PathLike) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a file name, got {check.shown(path)}")
    return Path(path)


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[0:400:2].count(0), data[1:400:2].count(0)
    if max(even, odd) > len(data[:400]) / 4:  # mostly ASCII, in UTF-16 without its mark
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def read_text(path: PathLike, limit: int = MAX_INPUT_BYTES, fallback: str | None = None) -> str:
    """With plain newlines. `fallback` is a code page, for files whose meaning it cannot change."""
    with as_path(path).open("rb") as file:
        data = file.read(limit + 1)
    if len(data) > limit:
        raise ValueError(f"{path}: the file may have {limit} bytes, and has more")
    for signature, kind in _SIGNATURES.items():
        if data.startswith(signature):
            raise ValueError(f"{path}: expected plain text, got {kind}; save or unpack it as text")
    try:
        text = data.decode(_encoding(data))
    except UnicodeDecodeError as error:
        if fallback is None:
            line = data[: error.start].count(b"\n") + 1
            raise ValueError(
                f"{path}, line {line}: not UTF-8 or UTF-16; save it as UTF-8"
            ) from None
        text = data.decode(fallback, errors="replace")
    return text.lstrip("\ufeff").rstrip("\x1a\0").replace("\r\n", "\n").replace("\r", "\n")


@contextmanager
def replacing(path: PathLike) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` only once all of it is on the disk."""
    target = as_path(path).resolve()
    if target.exists() and not target.is_file():
        raise ValueError(f"{path}: expected a file to write, got a folder or a device")
    partial = target.with_name(f".{uuid.uuid4().hex[:12]}.partial")
    try:
        with partial.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, partial)
        os.replace(partial, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from None
    finally:
        with suppress(OSError):
            partial.unlink()


def _try_lock(file: IO[Any]) -> bool:
    # These locks end with their process, and forked workers do not inherit them.
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in (errno.EACCES, errno.EAGAIN, errno.EDEADLK):
            return False
        raise
    return True


# The system's locks do not tell one thread from another.
_held: dict[Path, threading.Lock] = {}


@contextmanager
def locked(path: PathLike) -> Iterator[None]:
    """Keep other runs from writing `path`."""
    target = as_path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(errno.ENOENT, "its folder does not exist", str(path))
    marker = target.with_name(f".{target.name}.lock")
    busy = OSError(errno.EBUSY, "another run is writing this file", str(path))
    guard = _held.setdefault(target, threading.Lock())
    if not guard.acquire(blocking=False):
        raise busy
    try:
        with marker.open("ab") as file:
            # A run that has just ended may have removed the marker that was opened here.
            if not (
                _try_lock(file)
                and marker.exists()
                and os.path.samestat(marker.stat(), os.fstat(file.fileno()))
            ):
                raise busy
            try:
                yield
            finally:
                with suppress(OSError):
                    marker.unlink()
    finally:
        guard.release()
