"""A data set as a .npz or .mat file."""

import json
import shutil
import tempfile
import zipfile
from collections import deque
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import IO

import numpy as np

from .._checks import Array
from .._version import __version__
from ..results.description import describe
from ..simulation.dataset import Dataset, batch_size
from .export import write_mat
from .files import replacing

# MATLAB reads no larger variable from a file before version 7.3.
MAX_MAT_BYTES = 2**31 - 2**10


def _batches(data: Dataset, threads: int) -> Iterator[dict[str, Array]]:
    """In order, with only a few in memory."""
    step, pending = batch_size(data), deque()  # type: ignore[var-annotated]
    with ThreadPoolExecutor(threads) as pool:
        for first in range(0, len(data), step):
            pending.append(pool.submit(data.__getitem__, slice(first, first + step)))
            if len(pending) > threads:
                yield pending.popleft().result()
        for future in pending:
            yield future.result()


def _check_room(path: Path, sizes: list[int]) -> None:
    if path.suffix.lower() == ".mat" and max(sizes) > MAX_MAT_BYTES:
        raise ValueError(
            f"a .mat file holds arrays of up to 2 GB, but these frames need {max(sizes) / 1e9:.3g} "
            "GB; write fewer, or a .npz file"
        )
    # Each array is gathered in a file of its own, and freed once it has been copied.
    needed, free = sum(sizes) + max(sizes), shutil.disk_usage(path.resolve().parent).free
    if needed > free:
        raise ValueError(
            f"these frames need {needed / 1e9:.3g} GB on the disk of {path}, which has "
            f"{free / 1e9:.3g} GB"
        )


def _write_npz(
    path: Path, frames: int, first: dict[str, Array], spools: dict[str, IO[bytes]], notes: dict
) -> None:
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        for key, spool in spools.items():
            header = np.lib.format.header_data_from_array_1_0(first[key])
            with archive.open(f"{key}.npy", "w", force_zip64=True) as member, spool:
                shape = frames, *first[key].shape[1:]
                header |= {"shape": shape, "fortran_order": False}
                np.lib.format.write_array_header_1_0(member, header)
                shutil.copyfileobj(spool, member)
        for key, text in notes.items():
            with archive.open(f"{key}.npy", "w", force_zip64=True) as member:
                np.save(member, text)


def write_dataset(data: Dataset, path: Path, threads: int, progress: bool) -> None:
    """Its arrays with a row a frame; and as text the `link` in JSON, the seed and the version."""
    from tqdm import tqdm  # slow to import

    first = data[:1]
    _check_room(path, [values.nbytes * len(data) for values in first.values()])
    link = json.dumps(describe(data.link))
    notes = {"link": link, "seed": str(data.seed), "library_version": __version__}
    with ExitStack() as stack:
        spools: dict[str, IO[bytes]] = {
            key: stack.enter_context(tempfile.TemporaryFile(dir=path.resolve().parent))
            for key in first
        }
        with tqdm(total=len(data), unit="frame", leave=False, disable=not progress) as bar:
            for batch in _batches(data, threads):
                for key, values in batch.items():
                    spools[key].write(values.tobytes())
                bar.update(len(batch["x"]))
        for spool in spools.values():
            spool.seek(0)
        if path.suffix.lower() != ".mat":
            return _write_npz(path, len(data), first, spools, notes)
        arrays = {
            key: np.frombuffer(spools[key].read(), one.dtype).reshape(len(data), *one.shape[1:])
            for key, one in first.items()
        }
        write_mat(path, arrays | notes)
