"""Named arrays, which are read only once they are known to be needed."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._checks import Array, Shape

MAX_CELLS = 2**20
MAX_NESTING = 6


class RefusedError(ValueError):
    """Our own message, unlike what a library raises about a damaged file."""


class Variable(NamedTuple):
    """`shape` is None unless it holds numbers. A list's items are stacked along a first axis."""

    owner: str  # the struct that it is a field of, with a dot
    name: str
    shape: Shape | None
    load: Callable[[], Any] = lambda: None
    is_list: bool = False

    @property
    def title(self) -> str:
        return self.owner + self.name

    @property
    def size(self) -> int:
        return math.prod(self.shape or ())


def check_size(name: str, shape: Shape, limit: float) -> None:
    if math.prod(shape) > limit:
        raise RefusedError(f"{name} may have {limit} values, got {shape}; choose some channels")


def is_numeric(dtype: np.dtype[Any]) -> bool:
    return dtype.kind in "biufc" or dtype.names in (("real", "imag"), ("re", "im"))


def joined_parts(array: Array) -> Array:
    """Complex numbers that are stored as records, as NumPy's own."""
    parts = array.dtype.names
    return array[parts[0]] + 1j * array[parts[1]] if parts else array


def _stacked(items: Sequence[Variable], shape: Shape) -> Array:
    arrays = {i: np.asarray(item.load()) for i, item in enumerate(items) if item.size}
    table = np.zeros(shape, np.result_type(float, *{array.dtype for array in arrays.values()}))
    is_filler = np.ones(shape, bool)
    for i, array in arrays.items():
        sides = (array.size,) if len(shape) == 2 else (*array.shape, *[1] * len(shape))
        sides = sides[: len(shape) - 1]
        where: Any = (i, *map(slice, sides))
        table[where], is_filler[where] = array.reshape(sides), False
    return np.ma.MaskedArray(table, is_filler)


def listed(owner: str, name: str, items: Sequence[Variable]) -> Variable:
    """The cells of a cell array, or one field of a struct array. What fills them up is masked."""
    if len(items) == 1:
        return items[0]._replace(owner=owner, name=name)
    if not items or any(item.shape is None or item.is_list for item in items):
        return Variable(owner, name, None)
    shapes = [item.shape or (1,) for item in items if item.size] or [(0,)]
    if all(math.prod(shape) == max(shape) for shape in shapes):
        shapes = [(max(shape),) for shape in shapes]
    rank = max(map(len, shapes))
    sides = zip(*(shape + (1,) * (rank - len(shape)) for shape in shapes), strict=True)
    whole = (len(items), *map(max, sides))
    return Variable(owner, name, whole, partial(_stacked, items, whole), is_list=True)


def flattened(owner: str, name: str, values: Sequence[Any], depth: int = 0) -> Iterator[Variable]:
    """The arrays in a tree of `Variable`s, mappings (structs) and lists (cells, struct arrays)."""
    values = [one for value in values for one in (value if isinstance(value, list) else [value])]
    structs = [value for value in values if isinstance(value, Mapping)]
    if depth > MAX_NESTING:
        yield Variable(owner, name, None)
    elif any(isinstance(value, list) for value in values):
        yield from flattened(owner, name, values, depth + 1)
    elif structs:
        empty = Variable("", "", (0,))
        for field in dict.fromkeys(field for struct in structs for field in struct):
            column = [struct.get(field, empty) for struct in structs]
            yield from flattened(f"{owner}{name}." if name else "", field, column, depth + 1)
    else:
        yield listed(owner, name, values)


def tree_of(value: Any, depth: int = 0) -> Any:
    """What is in memory, or what `scipy.io.loadmat` returned, for `flattened`."""
    if depth > MAX_NESTING:
        return Variable("", "", None)
    if isinstance(value, Mapping):
        return {str(key): tree_of(one, depth + 1) for key, one in value.items()}
    if type(value).__module__.startswith("scipy.sparse"):
        return Variable("", "", value.shape, value.toarray)
    try:
        array = value if isinstance(value, np.ndarray) else np.asarray(value)
    except ValueError:  # rows of different lengths
        return [tree_of(one, depth + 1) for one in value]
    if is_numeric(array.dtype):
        return Variable("", "", array.shape, partial(joined_parts, array))
    cells = array.ravel(order="F")
    if fields := array.dtype.names:
        return [{field: tree_of(cell[field], depth + 1) for field in fields} for cell in cells]
    if array.dtype == object and array.ndim:
        return [tree_of(cell, depth + 1) for cell in cells]
    return Variable("", "", None)
