"""Reading text however it was saved, writing files whole or not at all, and locking them."""

import errno
import importlib
import os
import re
import shutil
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, TypeAlias

from .. import _checks as check

PathLike: TypeAlias = str | os.PathLike[str]

MAX_INPUT_BYTES = 2**20
READER_PATIENCE_SECONDS = 2.0
_UNSUPPORTED = (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP)
ENCODINGS = ["utf_8", "utf_16", "cp1252"]


def as_path(path: PathLike) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a file name, got {check.shown(path)}")
    return Path(path)


@contextmanager
def naming(source: PathLike, *also: type[Exception]) -> Iterator[None]:
    """A `ValueError`, or any error of these kinds, becomes one that names the source."""
    kinds: tuple[type[Exception], ...] = (ValueError, *also)
    try:
        yield
    except kinds as error:
        raise ValueError(f"{source}: {error}") from None


def extra(module: str, name: str, what: str, otherwise: str) -> Any:
    """A module that comes with the extra of this name."""
    try:
        return importlib.import_module(module)
    except ImportError:
        advice = f"install the {name!r} extra, or {otherwise}"
        raise ImportError(f"{what} needs the {module} package: {advice}") from None


def read_bytes(path: PathLike, limit: int = MAX_INPUT_BYTES) -> bytes:
    with as_path(path).open("rb") as file:
        data = file.read(limit + 1)
    if len(data) > limit:
        raise ValueError(f"{path}: the file may have {limit} bytes, and has more")
    return data


def as_text(path: PathLike, data: bytes) -> str:
    """The bytes of this file, with plain newlines and without NULs and DOS's end mark."""
    from charset_normalizer import from_bytes

    # Tables are no prose, and its statistics misjudge them. With a sample of one byte it goes only
    # by the byte-order mark, and by what decodes.
    text = from_bytes(data, steps=1, chunk_size=1, threshold=10, cp_isolation=ENCODINGS).best()
    if text is None:
        raise ValueError(f"{path}: expected plain text; save or unpack it as text in UTF-8")
    return re.sub("\r\n?", "\n", str(text).replace("\0", "").strip("\ufeff\x1a"))


class HeldOpenError(PermissionError):
    """A file could not be replaced, and what was meant for it is in `spare`."""

    def __init__(self, path: PathLike, spare: Path) -> None:
        cause = "it cannot be replaced, as when another program holds it open"
        super().__init__(errno.EACCES, f"{cause}; the new content is in {spare.name}", str(path))
        self.spare = spare


def _flush_to_disk(file: IO[bytes]) -> None:
    file.flush()
    try:
        os.fsync(file.fileno())
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise


def _try_replace(source: Path, target: Path) -> bool:
    """Windows and its shares refuse while anyone, even a virus scanner, has the target open."""
    deadline = time.monotonic() + READER_PATIENCE_SECONDS
    while True:
        try:
            os.replace(source, target)
        except OSError as error:
            if error.errno not in (errno.EACCES, errno.EPERM, errno.EBUSY, errno.ETXTBSY):
                raise
            if time.monotonic() > deadline:
                return False
            time.sleep(0.02)
        else:
            return True


@contextmanager
def replacing(path: PathLike) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` only once all of it is on the disk."""
    target = as_path(path).resolve()
    if target.exists() and not target.is_file():
        raise ValueError(f"{path}: expected a file to write, got a folder or a device")
    tag = uuid.uuid4().hex[:8]
    partial = target.with_name(f".{tag}.partial")
    try:
        with partial.open("xb") as file:
            yield file
            _flush_to_disk(file)
        with suppress(OSError):  # there may be no target yet, and some shares refuse chmod
            shutil.copymode(target, partial)
        if _try_replace(partial, target):
            return
        spare = partial.rename(target.with_stem(f"{target.stem}-unsaved-{tag}"))
    except OSError as error:
        name = path if error.filename in (None, str(partial)) else error.filename
        raise OSError(error.errno, error.strerror or str(error), str(name)) from None
    finally:
        with suppress(OSError):
            partial.unlink()
    raise HeldOpenError(path, spare)


@contextmanager
def locked(path: PathLike) -> Iterator[None]:
    """Keep other runs from writing `path`. The lock ends with its process, and no fork keeps it."""
    import filelock  # slow to import

    target = as_path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(errno.ENOENT, "its folder does not exist", str(path))
    marker = target.with_name(f".{target.name}.lock")
    lock = filelock.FileLock(marker, blocking=False, fallback_to_soft=False)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise OSError(errno.EBUSY, "another run is writing this file", str(path)) from None
    except OSError as error:  # Lustre without flock and NFS without lockd, among others
        if error.errno not in (*_UNSUPPORTED, errno.ENOLCK):
            raise
        check.warn(f"the file system of {path} has no locks: do not let two runs write it at once")
    try:
        yield
    finally:
        with suppress(OSError):  # while it is locked, so that no other run's is removed
            marker.unlink()
        lock.release()
