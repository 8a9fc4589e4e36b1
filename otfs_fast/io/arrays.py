"""Named arrays from NumPy's .npz and MATLAB's .mat files."""

import math
import warnings
import zipfile
from collections.abc import Callable
from typing import IO, Any

import numpy as np

from .._checks import Array
from .files import PathLike, as_path

MAX_VALUES = 2**20
Wanted = Callable[[str], bool]


class _Refused(ValueError):
    """Our own message, unlike what a library raises about a damaged file."""


def _check_size(name: str, shape: tuple[int, ...]) -> None:
    if math.prod(shape) > MAX_VALUES:
        raise _Refused(f"{name} may have {MAX_VALUES} values, got the shape {shape}")


def _from_npz(file: IO[bytes], is_wanted: Wanted) -> dict[str, Array | None]:
    arrays: dict[str, Array | None] = {}
    formats = np.lib.format
    with zipfile.ZipFile(file) as archive:
        for member in archive.namelist():
            name = member.removesuffix(".npy")
            arrays[name] = None
            if name != member and is_wanted(name):
                with archive.open(member) as part:
                    is_old = formats.read_magic(part) == (1, 0)
                    header = (
                        formats.read_array_header_1_0 if is_old else formats.read_array_header_2_0
                    )
                    shape, _, dtype = header(part)
                    if dtype.kind not in "biufc":
                        raise _Refused(
                            f"{name} must hold numbers, got {dtype} values; fill up rows of "
                            "different lengths with gains of 0"
                        )
                    _check_size(name, shape)
                    part.seek(0)
                    arrays[name] = formats.read_array(part)
    return arrays


def _padded(name: str, cells: Array) -> Array:
    """A row for each vector in a cell array, or in one field of a struct array."""
    rows = [np.asarray(cell) for cell in cells.ravel(order="F")]
    if len(rows) == 1 and rows[0].dtype.kind in "biufc":
        return rows[0]
    if not rows or any(
        r.dtype.kind not in "biufc" or r.size not in (0, max(r.shape)) for r in rows
    ):
        raise _Refused(f"{name} must hold numbers, or a vector of them in each cell")
    # Never a column, which could be taken for the paths of one channel.
    shape = len(rows), max(2, *(row.size for row in rows))
    _check_size(name, shape)
    table = np.zeros(shape, np.result_type(*{row.dtype for row in rows}))
    for line, row in zip(table, rows, strict=True):
        line[: row.size] = row.ravel()
    return table


def _from_mat(file: IO[bytes], is_wanted: Wanted) -> dict[str, Array | None]:
    import scipy.io  # slow to import

    listed = scipy.io.whosmat(file)
    needed = {name: shape for name, shape, kind in listed if is_wanted(name) or kind == "struct"}
    for name, shape in needed.items():
        _check_size(name, shape)
    file.seek(0)
    loaded = scipy.io.loadmat(file, variable_names=list(needed))
    values: list[tuple[str, Any]] = []
    for name, *_ in listed:
        fields = getattr(getattr(loaded.get(name), "dtype", None), "names", None)
        values += [(f, loaded[name][f]) for f in fields] if fields else [(name, loaded.get(name))]
    arrays: dict[str, Array | None] = {}
    for name, value in values:
        if not is_wanted(name):
            arrays[name] = None
        elif name in arrays:
            raise _Refused(f"expected one {name}, got several; save one set of paths in a file")
        else:
            array = value.toarray() if hasattr(value, "toarray") else value
            arrays[name] = _padded(name, array) if array.dtype == object else array
            _check_size(name, array.shape)
    return arrays


def read_arrays(path: PathLike, is_wanted: Wanted) -> dict[str, Array | None]:
    """Each variable, as None if it is not wanted.

    The fields of a struct count as variables. Nothing is unpickled.
    """
    with as_path(path).open("rb") as file:
        start = file.read(128)
        file.seek(0)
        is_npz = start.startswith(b"PK")
        if start.startswith((b"MATLAB 7.3", b"\x89HDF", b"# Created by Octave")):
            raise ValueError("expected a MATLAB file of version 7 or older; save it with -v7")
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("error", module="scipy")  # of variables that it skips
                return (_from_npz if is_npz else _from_mat)(file, is_wanted)
        except _Refused:
            raise
        except Exception as error:  # zip, zlib and the parsers each have their own
            raise ValueError(
                f"expected a whole .npz or .mat file, got one that does not open ({error})"
            ) from None
