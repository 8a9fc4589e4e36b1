"""Argument checks. Each error names the argument, what was expected and what came."""

import difflib
import math
import operator
import re
import sys
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ._kernels import signals

Array: TypeAlias = NDArray[Any]
Shape: TypeAlias = tuple[int, ...]
T = TypeVar("T")

# For the 64-bit integers that kernels take. NumPy's default has 32 bits on Windows, and on Linux
# `np.int64` is that default, so only this name lets the tests tell a stated width from luck.
INT64 = np.longlong
# Kernels index cells with 32 bits; this leaves room for prefixes and padding.
MAX_CELLS = 2**24
# Beyond these, squares and sums of a signal could overflow.
LARGEST_SINGLE, LARGEST_DOUBLE = 1e15, 1e100
# What other toolboxes call the things that `choice` chooses from.
SYNONYMS = {"4qam": "qpsk", "4psk": "qpsk", "2psk": "bpsk", "mmse": "lmmse", "mpa": "mp"}


class OtfsWarning(UserWarning):
    """The result is computed as asked, but is probably not what was meant."""


# While a worker runs a task, its warnings go to this list, and with the counts to the user.
held_warnings: ContextVar[list[Warning] | None] = ContextVar("held_warnings", default=None)


@contextmanager
def holding_warnings() -> Iterator[list[Warning]]:
    """This thread's warnings go to the list, and are not shown."""
    held: list[Warning] = []
    token = held_warnings.set(held)
    try:
        yield held
    finally:
        held_warnings.reset(token)


# A context manager's code is called through contextlib.
_INNER = "otfs_fast", "contextlib"


def warn(message: str | Warning) -> None:
    """Warn, pointing at the first caller outside this package."""
    warning = OtfsWarning(message) if isinstance(message, str) else message
    if (held := held_warnings.get()) is not None:
        held.append(warning)
        return
    level, frame = 2, sys._getframe(1)
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(_INNER):
        level, frame = level + 1, frame.f_back
    warnings.warn(warning, stacklevel=level)


def shown(value: object) -> str:
    text = " ".join(repr(value.item() if isinstance(value, np.generic) else value).split())
    return text if len(text) <= 60 else f"{text[:57]}..."


def set_fields(frozen: object, **values: object) -> None:
    """Store checked values on a frozen dataclass."""
    for name, value in values.items():
        object.__setattr__(frozen, name, value)


def copy_with(original: T, **values: object) -> T:
    """A shallow copy with other values. Unlike `dataclasses.replace`, it checks nothing."""
    twin = object.__new__(type(original))
    vars(twin).update(vars(original), **values)
    return twin


def instance(name: str, value: Any, kind: type[T]) -> T:
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be of type {kind.__name__}, got {shown(value)}")
    return value


def scalar(value: Any) -> Any:
    """The one value of an array that has only one, as MATLAB's 1 x 1 matrices do."""
    is_single = isinstance(value, np.ndarray | np.generic) and value.size == 1
    return value.item() if is_single else value


def vector(array: Array) -> Array:
    """A number, a row or a column as one axis. Any other array stays as it is."""
    return array.reshape(-1) if array.size == max(array.shape, default=1) else array


def is_column(array: Array) -> bool:
    return array.ndim == 2 and array.shape[0] > 1 and array.shape[1] == 1


def flag(name: str, value: Any) -> bool:
    value = scalar(value)
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be true or false, got {shown(value)}")
    return bool(value)


def integer(name: str, value: Any, low: int = 0, high: int = 2**31 - 1) -> int:
    """A whole number from `low` to `high`. 64.0 is one; a float that has lost digits is not."""
    if type(value) is int and low <= value <= high:  # the usual, and quick
        return value
    value = scalar(value)
    is_whole = isinstance(value, float) and value.is_integer() and abs(value) <= 2**53
    try:
        whole = int(value) if is_whole else operator.index(value)
    except TypeError:
        whole = None
    if whole is None or isinstance(value, bool):
        raise TypeError(f"{name} must be an integer, got {shown(value)}")
    if not low <= whole <= high:
        raise ValueError(f"{name} must be from {low} to {high}, got {whole}")
    return whole


def number(
    name: str, value: Any, low: float = -math.inf, high: float = math.inf, *, above: bool = False
) -> float:
    """A finite real number from `low` to `high`, or with `above` more than `low`."""
    value = scalar(value)
    if isinstance(value, bool) or not isinstance(value, int | float | np.floating):
        raise TypeError(f"{name} must be a real number, got {shown(value)}")
    if not -1e308 < value < 1e308:
        raise ValueError(f"{name} must be finite, got {shown(value)}")
    if value < low or (above and value == low):
        bound = "more than" if above else "at least"
        raise ValueError(f"{name} must be {bound} {low:g}, got {value:g}")
    if value > high:
        raise ValueError(f"{name} must be at most {high:g}, got {value:g}")
    return float(value)


def nearest(word: str, options: Collection[str]) -> str | None:
    by_case = {option.lower(): option for option in options}
    matches = difflib.get_close_matches(word.lower(), by_case, n=1, cutoff=0.5)
    return by_case[matches[0]] if matches else None


def _spelling(name: object) -> str:
    """One spelling for `16-QAM`, `qam16` and `16qam`."""
    letters = re.sub(r"(?<=\w)[\s_-]+(?=\w)", "", str(name).strip().lower())
    return re.sub(r"^(qam|psk)(\d+)$", r"\2\1", letters)


def choice(name: str, value: Any, options: Collection[str]) -> str:
    """The option that `value` spells, in any letter case, with or without its hyphens."""
    if isinstance(value, str) and value in options:
        return str(value)
    written, by_spelling = _spelling(scalar(value)), {_spelling(one): one for one in options}
    for spelling in (written, SYNONYMS.get(written)):
        if value is not None and spelling in by_spelling:
            return by_spelling[spelling]
    raise ValueError(f"{name} must be one of {', '.join(options)}; got {shown(value)}")


def numeric(name: str, value: ArrayLike, kinds: str = "biufc") -> Array:
    expected = "numbers" if "c" in kinds else "real numbers"
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} must be a rectangular array, got {shown(value)}") from None
    if array.dtype.kind not in kinds:
        raise TypeError(f"{name} must hold {expected}, got {array.dtype} values: {shown(value)}")
    return array


def check_finite(name: str, array: Array, limit: float) -> float:
    """Return the largest part of any value in a floating-point array."""
    size = array.itemsize // (2 if array.dtype.kind == "c" else 1)
    peak = signals.peak(contiguous(array, array.dtype), size)
    if not math.isfinite(peak):
        raise ValueError(f"{name} must be finite, got {'NaN' if peak != peak else 'infinity'}")
    if peak > limit:
        raise ValueError(f"{name} must be at most {limit:g} in magnitude, got {peak:g}")
    return peak


def extremes(array: Array) -> tuple[float, float]:
    """The lowest and the highest, leaving out NaN. On a few values NumPy is far slower."""
    return signals.extremes(contiguous(array, np.float64))


def contiguous(array: ArrayLike, dtype: Any) -> Array:
    """A native, aligned, C-ordered view or copy. Unpickling can leave any array unaligned."""
    native = np.asarray(array, dtype, order="C")
    return native if native.flags.aligned else native.copy()


def reals(name: str, value: ArrayLike, low: float | None = None, limit: float = math.inf) -> Array:
    array = contiguous(numeric(name, value, "biuf"), np.float64)
    check_finite(name, array, limit)
    if low is not None and signals.extremes(array)[0] < low:
        raise ValueError(f"{name} must be at least {low:g}, got {array.min():g}")
    return array


def signal(name: str, value: ArrayLike, tail: tuple[int | None, ...] = ()) -> Array:
    """A finite complex array whose last axes are `tail` (None is any length).

    Single precision stays single; everything else becomes double.
    """
    return signal_and_peak(name, value, tail)[0]


def signal_and_peak(
    name: str, value: ArrayLike, tail: tuple[int | None, ...]
) -> tuple[Array, float]:
    array = numeric(name, value)
    if is_column(array) and tail == array.shape[:1]:
        array = array[:, 0]
    last = array.shape[max(array.ndim - len(tail), 0) :]
    if last != tail and (
        len(last) < len(tail) or any(n not in (None, m) for n, m in zip(tail, last, strict=True))
    ):
        axes = ", ".join("any" if n is None else str(n) for n in tail)
        hint = "; swap the last two axes" if len(tail) == 2 and last == tail[::-1] else ""
        raise ValueError(f"{name} must have shape (..., {axes}), got {array.shape}{hint}")
    is_single = array.dtype.char in "fF"
    array = contiguous(array, np.complex64 if is_single else np.complex128)
    return array, check_finite(name, array, LARGEST_SINGLE if is_single else LARGEST_DOUBLE)


def frozen_copy(array: Array) -> Array:
    array = np.array(array, order="C")
    array.flags.writeable = False
    return array


def common_shape(**shapes: Shape) -> Shape:
    """The shape that all broadcast to."""
    distinct = set(shapes.values()) - {()}
    longest = max(distinct, key=len, default=())
    if len(distinct) <= 1 or all(longest[-len(shape) :] == shape for shape in distinct):
        return longest  # the usual, and quick
    try:
        return np.broadcast_shapes(*distinct)
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise ValueError(f"these shapes must broadcast together, but do not: {listed}") from None


def flatten(array: Array, batch: Shape, axes: int) -> Array:
    """Broadcast to `batch` and merge it into one axis, keeping the last `axes` axes."""
    shape, flat = array.shape, array
    tail = shape[len(shape) - axes :]
    if shape != batch + tail:
        flat = np.empty(batch + tail, array.dtype)
        flat[...] = array
    if len(batch) != 1:
        flat = flat.reshape((math.prod(batch), *tail)) if batch else flat[None]
    return contiguous(flat, flat.dtype)


def variance_per_frame(noise_var: ArrayLike, batch: Shape) -> Array:
    """One variance for each frame of the flattened batch."""
    if isinstance(noise_var, float) and 0 <= noise_var <= LARGEST_DOUBLE:  # the usual, and quick
        return np.array([noise_var]).repeat(math.prod(batch))
    variance = reals("noise_var", noise_var, 0, LARGEST_DOUBLE**2)
    if variance.shape == batch:
        return variance.reshape(-1)
    if variance.size == 1 or len(batch) == 1:
        variance = variance.reshape(()) if variance.size == 1 else vector(variance)
    if common_shape(noise_var=variance.shape, frames=batch) != batch:
        raise ValueError(
            f"noise_var must be one value or one per frame {batch}, got shape {variance.shape}"
        )
    return flatten(variance, batch, 0)


def same_fields(first: object, second: object) -> bool:
    """Equality for dataclasses that hold arrays."""
    return type(first) is type(second) and all(
        np.array_equal(value, vars(second)[name]) for name, value in vars(first).items()
    )
