"""SigMF: a recording's samples with their metadata.

The `sigmf` package names the files, lists a collection, builds and validates metadata, and packs
archives. Its readers are not used: they refuse metadata with any fault, unpack a compressed
archive into memory, take macOS's `._` files for a recording, and follow names out of its folder.
"""

import heapq
import json
import lzma
import tarfile
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from operator import itemgetter
from pathlib import Path, PurePosixPath
from typing import IO, Any

from .. import _checks as check
from .._version import __version__
from .files import extra, naming, replacing
from .recording import Recording, Stream, bare_recording, sample_type_named, whole_file

META, DATA, COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"
ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
NAMESPACE = "otfs_fast"
START, SETTINGS_KEY = "core:sample_start", f"{NAMESPACE}:settings"
EXTENSION = {"name": NAMESPACE, "version": "1.0.0", "optional": True}
MAX_METADATA_BYTES = 2**26
MAX_CHANNELS = 8

Metadata = dict[str, Any]
# From the name of a file that lies beside a recording's metadata, to its place and its bytes.
Find = Callable[[str], tuple[Path, Stream]]
_sigmf = partial(extra, "sigmf", "sigmf", "SigMF", "use a raw file such as NAME.cf32")


def _fault(metadata: Metadata) -> str | None:
    """What SigMF's schema has against it, but for its annotations, which may be very many."""
    schema = _sigmf().schema.get_schema()
    from jsonschema.validators import validator_for

    errors = validator_for(schema)(schema).iter_errors({**metadata, "annotations": []})
    return next((str(error.message)[:200] for error in errors), None)


def pair_of(path: Path) -> tuple[Path, Path]:
    """The metadata's file and the samples', from either name or from their common stem."""
    if not path.name:
        raise ValueError(f"{path}: expected a recording's name, got a folder")
    names = _sigmf().sigmffile.get_sigmf_filenames(path)
    return names["meta_fn"], names["data_fn"]


def is_archive(path: Path) -> bool:
    return path.name.lower().endswith(ARCHIVES)


def _document(where: Path, stream: Stream, section: str) -> Metadata:
    with stream.open() as file:
        try:
            document = json.loads(file.read(min(stream.spans[0].stop, MAX_METADATA_BYTES)))
        except (ValueError, RecursionError) as error:
            raise ValueError(f"{where}: SigMF metadata must be JSON, but: {error}") from None
    if not isinstance(document, dict) or not isinstance(document.get(section), dict):
        raise ValueError(f"{where}: SigMF metadata must have an object {section!r}, got none")
    return document


def _metadata(where: Path, stream: Stream) -> Metadata:
    metadata = _document(where, stream, "global")
    for section in ("captures", "annotations"):
        listed = metadata.setdefault(section, [])
        if not isinstance(listed, list) or not all(isinstance(one, dict) for one in listed):
            raise ValueError(f"{where}: {section} must be a list of objects")
        for one in listed:
            check.integer(f"{where}: {START}", one.setdefault(START, 0), 0, 2**62)
    if fault := _fault(metadata):
        check.warn(f"{where} is not valid SigMF, and is read as far as it can be: {fault}")
    if not isinstance(metadata["global"].get("core:extensions"), list):
        metadata["global"]["core:extensions"] = []
    for one in metadata["global"]["core:extensions"]:
        if isinstance(one, dict) and one.get("optional") is False and one.get("name") != NAMESPACE:
            check.warn(f"{where} is read without its extension {check.shown(one.get('name'))}")
    return metadata


def _spans(metadata: Metadata, size: int, sample_size: int) -> tuple[range, ...]:
    """The bytes between the captures' headers."""

    def count(section: Metadata, key: str) -> int:
        return check.integer(key, section.get(key, 0), 0, 2**62)

    starts = [count(capture, START) for capture in metadata["captures"]]
    origin = min([count(metadata["global"], "core:offset"), *starts])  # some writers count from 0
    end = max(size - count(metadata["global"], "core:trailing_bytes"), 0)
    spans, first, headers = [], 0, 0
    for start, capture in zip(starts, metadata["captures"], strict=True):
        if header := count(capture, "core:header_bytes"):
            place = headers + (start - origin) * sample_size
            spans.append(range(first, min(place, end)))
            first, headers = max(first, place + header), headers + header
    return (*filter(None, spans), range(first, end))


def _described(name: str, find: Find, sample_type: str | None) -> Recording:
    where, text = find(name)
    metadata = _metadata(where, text)
    known, usual = metadata["global"], pair_of(Path(name))[1].name
    with naming(where, TypeError):
        path, stream = find(check.instance("core:dataset", known.get("core:dataset") or usual, str))
        rate, settings = known.get("core:sample_rate"), known.get(SETTINGS_KEY)
        kind, channels = known.get("core:datatype"), known.get("core:num_channels", 1)
        if str(kind).startswith("r") and channels in range(2, 2 * MAX_CHANNELS + 1, 2):
            kind, channels = f"c{kind[1:]}", channels // 2  # I and Q, as from a WAV file
        found = Recording(
            (where, path),
            (stream,),
            sample_type or sample_type_named("core:datatype", kind),
            check.integer("core:num_channels", channels, 1, MAX_CHANNELS),
            None if rate is None else check.number("core:sample_rate", rate, 0, above=True),
            check.integer("core:offset", known.get("core:offset", 0), 0, 2**62),
            None if settings is None else check.instance(SETTINGS_KEY, settings, dict),
        )
        spans = _spans(metadata, stream.spans[0].stop, found.sample_size)
        return replace(found, streams=(stream._replace(spans=spans),))


def _collected(name: str, find: Find, sample_type: str | None) -> Recording:
    """Each recording of a collection holds further antennas."""
    where, text = find(name)
    collection = _sigmf().SigMFCollection(None, _document(where, text, "collection"), None, True)
    try:
        names = [str(pair_of(Path(one))[0]) for one in collection.get_stream_names()]
    except (AttributeError, TypeError):
        raise ValueError(f"{where}: a collection's streams must be objects with a name") from None
    check.integer(f"{where}: the collection's number of streams", len(names), 1, MAX_CHANNELS)
    parts = [_described(one, find, sample_type) for one in names]
    if len({(p.sample_type, p.channels, p.sample_rate, p.first_index) for p in parts}) > 1:
        raise ValueError(
            f"{where}: as antennas, a collection's recordings must agree in their type, channels, "
            "rate and offset; give one of them alone"
        )
    return replace(
        parts[0],
        paths=(where, *(path for part in parts for path in part.paths)),
        streams=tuple(part.streams[0] for part in parts),
        channels=len(parts) * (parts[0].channels or 1),
    )


def _beside(given: Path, name: str) -> tuple[Path, Stream]:
    # A name alone is checked first, so that no other folder or host is even looked at.
    is_name = name.strip(". ") and not set(name) & set("/\\:\0")
    is_own = name in (given.name, given.stem + DATA)
    if not is_own and (not is_name or (given.parent / name).is_symlink()):
        raise ValueError(
            "a stream or core:dataset must name a file in the recording's folder, and no link; "
            f"got {check.shown(name)}"
        )
    return given.parent / name, whole_file(given.parent / name)


@contextmanager
def _archive(path: Path) -> Iterator[dict[str, tuple[Callable[[], Any], int]]]:
    """For each plain file, a function that opens it and its size. Nothing is unpacked to disk."""
    try:
        if path.name.lower().endswith(".zip"):
            with zipfile.ZipFile(path) as pack:
                yield {m.filename: (partial(pack.open, m), m.file_size) for m in pack.infolist()}
        else:
            with tarfile.open(path) as tar:
                yield {m.name: (partial(tar.extractfile, m), m.size) for m in tar if m.isfile()}
    except (tarfile.TarError, zipfile.BadZipFile, EOFError, lzma.LZMAError, zlib.error) as error:
        raise ValueError(f"{path}: expected a whole SigMF archive, but: {error}") from None


@contextmanager
def _member(path: Path, name: str) -> Iterator[IO[bytes]]:
    with _archive(path) as members:
        yield members[name][0]()


def _from_archive(path: Path, sample_type: str | None) -> Recording:
    whole_file(path)  # and no pipe
    with _archive(path) as members:
        names = [one for one in members if not PurePosixPath(one).name.startswith("._")]

    def only(suffix: str, name: str = "") -> str:
        found = [one for one in names if PurePosixPath(one).name == PurePosixPath(name).name]
        found = found or [one for one in names if one.endswith(suffix)]
        if len(found) != 1:
            raise ValueError(f"{path}: the archive must hold one {suffix} file, got {len(found)}")
        return found[0]

    def find(name: str) -> tuple[Path, Stream]:
        member = name if name in names else only(META if name.endswith(META) else DATA, name)
        return path, Stream(partial(_member, path, member), (range(members[member][1]),))

    if any(one.endswith(COLLECTION) for one in names):
        return _collected(only(COLLECTION), find, sample_type)
    return _described(only(META), find, sample_type)


def open_recording(path: Path, sample_type: str | None = None, skip: int = 0) -> Recording:
    """A SigMF pair by either name or its stem, an archive, a collection, a WAV or a raw file.

    `sample_type` overrides what they say. A file of samples has none in its first `skip` bytes.
    """
    found = _opened(path, sample_type, skip)
    rest = replace(found, streams=tuple(one.after(skip) for one in found.streams))
    skipped = found.length - rest.length if len(found.paths) > 1 else 0  # which metadata counts
    return replace(rest, first_index=found.first_index + skipped)


def _opened(path: Path, sample_type: str | None, skip: int) -> Recording:
    if is_archive(path):
        return _from_archive(path, sample_type)
    if path.suffix.lower() in (META, COLLECTION):
        read = _described if path.suffix.lower() == META else _collected
        return read(path.name, partial(_beside, path), sample_type)
    for meta in filter(Path.is_file, (Path(f"{path}{META}"), path.parent / f"{path.stem}{META}")):
        dataset = _document(meta, whole_file(meta), "global")["global"].get("core:dataset")
        is_stem = meta.stem == path.name and not path.is_file()
        if is_stem or path.name == (dataset or f"{meta.stem}{DATA}"):
            return _opened(meta, sample_type, skip)
    return bare_recording(path, sample_type, has_own_header=skip > 0)


def new_metadata(
    sample_type: str, rate: float, channels: int, settings: Metadata, carrier: float | None = None
) -> Metadata:
    known = {
        "core:datatype": sample_type,
        "core:sample_rate": rate,
        "core:num_channels": channels,
        "core:recorder": f"otfs-fast {__version__}",
        "core:extensions": [EXTENSION],
        SETTINGS_KEY: settings,
    }
    recording = _sigmf().SigMFFile(global_info=known)
    recording.add_capture(0, {"core:frequency": carrier} if carrier else {})
    metadata: Metadata = json.loads(recording.dumps())
    if fault := _fault(metadata):
        raise ValueError(f"SigMF cannot describe this recording: {fault}")
    return metadata


def annotation(start: int, count: int, label: str, **values: Any) -> Metadata:
    return {
        START: start,
        "core:sample_count": count,
        "core:label": label,
        "core:generator": "otfs-fast",
        **{f"{NAMESPACE}:{key}": value for key, value in values.items()},
    }


def write_metadata(path: Path, metadata: Metadata, annotations: Iterable[Metadata]) -> None:
    """These annotations, which come in order, replace our earlier ones. They are never all held."""

    start = itemgetter(START)
    others = [one for one in metadata["annotations"] if one.get("core:generator") != "otfs-fast"]
    head = {key: value for key, value in metadata.items() if key != "annotations"}
    with replacing(path) as file:
        file.write(json.dumps(head, indent=2).removesuffix("\n}").encode())
        file.write(b',\n  "annotations": [')
        for index, one in enumerate(heapq.merge(sorted(others, key=start), annotations, key=start)):
            file.write(f"{',' if index else ''}\n    {json.dumps(one)}".encode())
        file.write(b"\n  ]\n}\n")


@contextmanager
def pair_to_write(path: Path) -> Iterator[tuple[Path, Path]]:
    """Where the metadata and the samples of this recording go. An archive is packed afterwards."""
    if not is_archive(path):
        yield pair_of(path)
        return
    compression = None if path.suffix.lower() == ARCHIVES[0] else path.suffix.lower()[1:]
    stem = Path(path.stem).stem if compression else path.stem
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        pair = pair_of(Path(folder, "unpacked"))
        yield pair
        with replacing(path) as file:
            _sigmf().fromfile(pair[0], skip_checksum=True).archive(stem, file, compression)


def metadata_to_annotate(recording: Recording, settings: Metadata) -> tuple[Path, Metadata]:
    """The recording's metadata, or for a raw or WAV file new metadata to lie beside it."""
    path, (stream, *_) = recording.paths[0], recording.streams
    if is_archive(path) or path.suffix.lower() == COLLECTION:
        raise ValueError(f"{path}: an archive or a collection cannot be annotated; give one pair")
    meta = path if len(recording.paths) > 1 else pair_of(path)[0]
    if meta.is_symlink():
        raise ValueError(f"{meta}: to be annotated it must be a file, got a link")
    if meta == path:
        metadata = _metadata(meta, whole_file(meta))
        if EXTENSION not in metadata["global"]["core:extensions"]:
            metadata["global"]["core:extensions"].append(EXTENSION)
        return meta, metadata
    if meta.exists():
        raise ValueError(f"{meta} describes another file than {path}, so it is not annotated")
    if not stream.is_on_disk:
        raise ValueError(f"{path}: SigMF cannot describe a WAV file of 24 bits, or one cut short")
    assert recording.sample_rate is not None
    known = recording.sample_type, recording.sample_rate, recording.channels or 1
    metadata = new_metadata(*known, settings)
    if path.suffix != DATA:
        metadata["global"]["core:dataset"] = path.name
    if header := stream.spans[0].start:
        metadata["captures"][0]["core:header_bytes"] = header
        metadata["global"]["core:trailing_bytes"] = path.stat().st_size - stream.spans[0].stop
    return meta, metadata
