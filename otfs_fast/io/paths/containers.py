"""The variables of NumPy's .npz, and of MATLAB's .mat in every version. Nothing is unpickled."""

import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from ..._checks import Array
from ..files import extra
from .variables import (
    MAX_CELLS,
    MAX_NESTING,
    RefusedError,
    Variable,
    check_size,
    flattened,
    is_numeric,
    joined_parts,
    tree_of,
)

_NUMERIC_CLASS = re.compile(r"double|single|u?int\d+|logical|sparse")
_HDF5 = b"\x89HDF"
# DeepMIMO keeps each array in a file of its own, such as power_t001_tx000_r000.mat.
_DEEPMIMO_FILE = re.compile(r"(power|phase|delay)(_t\d+_tx\d+_r\d+\.\w+)")


def _npz_variables(npz: Any) -> Iterator[Variable]:
    formats = np.lib.format
    for member in npz.zip.namelist():
        name, shape = member.removesuffix(".npy"), None
        if name != member:
            with npz.zip.open(member) as part:
                is_old = formats.read_magic(part) == (1, 0)
                header = formats.read_array_header_1_0 if is_old else formats.read_array_header_2_0
                sides, _, dtype = header(part)
                shape = sides if is_numeric(dtype) else None
        yield Variable("", name, shape, partial(npz.get, member))


def _mat_value(element: IO[bytes], name: str) -> Any:
    import scipy.io  # slow to import

    with warnings.catch_warnings():
        warnings.filterwarnings("error", module="scipy")  # of a variable that it skips
        value = scipy.io.loadmat(element, variable_names=[name])[name]
    return value if isinstance(value, np.ndarray) else tree_of(value).load()


def _mat_tree(element: IO[bytes], name: str) -> Any:
    try:
        return tree_of(_mat_value(element, name))
    except (TypeError, ValueError, Warning):  # it may be unrelated, and hold what SciPy cannot read
        return Variable("", name, None)


def _mat_variables(file: IO[bytes]) -> Iterator[Variable]:
    import scipy.io
    from scipy.io.matlab._mio5 import varmats_from_mat  # SciPy 1.11 has it only there

    # SciPy cannot list a file that holds a string, a table or any other object. Version 4 has none.
    has_objects = scipy.io.matlab.matfile_version(file)[0]
    for _, element in varmats_from_mat(file) if has_objects else [("", file)]:
        try:
            found = scipy.io.whosmat(element)
        except TypeError:
            yield Variable("", "(an object)", None)
            continue
        for name, shape, kind in found:
            if _NUMERIC_CLASS.fullmatch(kind):
                yield Variable("", name, shape, partial(_mat_value, element, name))
            elif kind in ("struct", "cell", "object") and np.prod(shape, dtype=float) <= MAX_CELLS:
                yield from flattened("", name, [_mat_tree(element, name)])
            else:
                yield Variable("", name, None)


def _hdf5_tree(node: Any, is_matlab: bool, budget: list[int], depth: int = 0) -> Any:
    """MATLAB stores its axes in reverse, and cells and struct arrays as references."""
    import h5py

    kind = node.attrs.get("MATLAB_class", b"double")
    kind = kind.decode() if isinstance(kind, bytes) else str(kind)
    budget[0] -= 1  # references can go in circles
    if budget[0] < 0:
        raise RefusedError(f"a file may have {MAX_CELLS} cells and fields, and this has more")
    branch = partial(_hdf5_tree, is_matlab=is_matlab, budget=budget, depth=depth + 1)
    is_data = kind in ("struct", "cell", "canonical empty") or _NUMERIC_CLASS.fullmatch(kind)
    if depth > MAX_NESTING or not is_data or isinstance(node, h5py.Datatype):
        return Variable("", "", None)
    if "MATLAB_sparse" in node.attrs:
        shape = int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
        return Variable("", "", shape, partial(_hdf5_sparse, node, shape))
    if isinstance(node, h5py.Group):
        own = [name for name in node if isinstance(node.get(name, getlink=True), h5py.HardLink)]
        return {name: branch(node[name]) for name in own if not name.startswith("#")}
    if node.attrs.get("MATLAB_empty"):
        return Variable("", "", (0,), partial(np.zeros, 0))
    if node.shape is None or node.external or node.is_virtual:  # whose data is in other files
        return Variable("", "", None)
    if h5py.check_ref_dtype(node.dtype) and node.size <= MAX_CELLS:
        return [branch(node.file[reference]) for reference in np.ravel(node[()])]
    if not is_numeric(node.dtype):
        return Variable("", "", None)
    if is_matlab:
        return Variable("", "", node.shape[::-1], lambda: joined_parts(np.asarray(node[()])).T)
    return Variable("", "", node.shape, lambda: joined_parts(np.asarray(node[()])))


def _hdf5_sparse(node: Any, shape: tuple[int, int]) -> Array:
    dense, starts = np.zeros(shape, complex), node["jc"][: shape[1] + 1].astype(np.int64)
    if count := min(starts[-1], dense.size):
        columns = np.searchsorted(starts, np.arange(count), "right") - 1
        dense[node["ir"][:count].astype(np.int64), columns] = joined_parts(node["data"][:count])
    return dense if dense.imag.any() else dense.real


def _guarded(read: Callable[[], Any]) -> Any:
    try:
        return read()
    except (RefusedError, ImportError):
        raise
    except Exception as error:  # zip, zlib and the parsers each have their own
        raise ValueError(
            f"expected a whole .npz or .mat file, got one that does not open ({error})"
        ) from None


def _variables(file: IO[bytes], stack: ExitStack) -> list[Variable]:
    start = file.read(520)
    file.seek(0)
    if start.startswith(b"# Created by Octave"):
        raise RefusedError("expected a MATLAB file, got Octave's text; save it with -v7")
    if start.startswith(b"PK"):
        return list(_npz_variables(stack.enter_context(np.load(file))))
    is_matlab = start.startswith(b"MATLAB 7.3") or start[512:516] == _HDF5
    if is_matlab or start.startswith(_HDF5):
        h5py = extra("h5py", "hdf5", "a MATLAB file of version 7.3", "save it with -v7")
        root = stack.enter_context(h5py.File(file, "r"))
        return list(flattened("", "", [_hdf5_tree(root, is_matlab, [MAX_CELLS])]))
    return list(_mat_variables(file))


def _loaded(variable: Variable, limit: float) -> Array:
    check_size(variable.title, variable.shape or (), limit)
    return joined_parts(_guarded(variable.load))


@contextmanager
def opened(path: Path, limit: float) -> Iterator[list[Variable]]:
    """The fields of a struct count as variables."""
    files = [path]
    if found := _DEEPMIMO_FILE.fullmatch(path.name):
        others = (path.with_name(key + found[2]) for key in ("power", "phase", "delay", "doppler"))
        files += [other for other in others if other != path and other.exists()]
    with ExitStack() as stack:
        variables = []
        for file in [stack.enter_context(one.open("rb")) for one in files]:
            variables += _guarded(partial(_variables, file, stack))
        yield [one._replace(load=partial(_loaded, one, limit)) for one in variables]
