"""Ray-traced or measured channels from .npz and .mat files."""

import numpy as np

from .. import _checks as check
from .._checks import Array
from .._units import size_of
from ..channel.paths import Paths
from .arrays import read_arrays
from .files import PathLike
from .tables.titles import words_of

# Each array's names, without `path` and a unit, and the unit that it has if it names none.
_NAMES = {
    "gains": ({"gains", "gain", "a", "h", "chancoef", "coefficients"}, None),
    "delays": ({"delays", "delay", "tau", "taus", "toa"}, "s"),
    "dopplers": ({"dopplers", "doppler", "dopplershifts", "dopplershift", "nu"}, "Hz"),
}


def _meaning(name: str) -> tuple[str, float] | None:
    """Which array a variable such as `pathDelays` or `tau_ns` is, and the size of its unit."""
    words = [word for word in words_of(name) if word not in ("path", "paths")]
    for kind, (names, base) in _NAMES.items():
        if "".join(words).removeprefix("path") in names:
            return kind, 1.0
        if base and "".join(words[:-1]) in names and (size := size_of(words[-1], base)):
            return kind, float(size)
    return None


def _chosen(variables: dict[str, Array | None]) -> dict[str, Array]:
    arrays = {}
    for kind in _NAMES:
        meanings = {name: found for name in variables if (found := _meaning(name))}
        names = [name for name, found in meanings.items() if found[0] == kind]
        # A workspace has many an `a` or `h` that is something else.
        names = [name for name in names if kind[:-1] in name.lower()] or names
        if len(names) > 1:
            raise ValueError(f"expected one array of {kind}, got {' and '.join(names)}")
        if names:
            kinds = "biufc" if kind == "gains" else "biuf"
            values = check.numeric(names[0], np.asarray(variables[names[0]]), kinds)
            scale = meanings[names[0]][1]
            arrays[kind] = values if scale == 1 else values * scale
        elif kind != "dopplers":
            raise ValueError(
                "expected arrays named gains (complex), delays (in seconds, or like delays_ns) "
                f"and dopplers (in hertz); got {check.shown(sorted(variables))}"
            )
    return arrays


def _squeezed(array: Array) -> Array:
    """Without the axes of length 1 that a tensor has for its one receiver and transmitter."""
    return array if array.ndim <= 2 else array.reshape([n for n in array.shape if n > 1] or [1])


def _has_paths_down(delays: Array) -> bool:
    """Whether the delays differ only from row to row, so that each row is one path."""
    with np.errstate(invalid="ignore"):
        return bool(np.ptp(delays, axis=0).any() and not np.ptp(delays, axis=1).any())


def _rises(delays: Array, axis: int) -> bool:
    with np.errstate(invalid="ignore"):
        steps = np.diff(delays, axis=axis)
        return bool((steps >= 0).all() and (steps > 0).any())


def _along_rows(arrays: dict[str, Array]) -> dict[str, Array]:
    """With the paths on the last axis. A vector of delays always has one for each path."""
    gains, delays = arrays["gains"], arrays["delays"]
    if all(check.vector(array).ndim == 1 for array in arrays.values()):
        is_flat_fading = check.is_column(gains) and not np.ptp(delays) and gains.size > 1
        is_flat_fading &= all(a.size == 1 or check.is_column(a) for a in arrays.values())
        return arrays if is_flat_fading else {kind: a.ravel() for kind, a in arrays.items()}
    if gains.ndim != 2 or delays.ndim > 2 or delays.size <= 1:
        return arrays
    rows, columns = gains.shape
    if check.vector(delays).ndim == 1:
        is_turned = delays.size == rows != columns
        is_unclear = rows == columns and check.is_column(delays)
    else:
        is_turned = _has_paths_down(delays)
        is_unclear = not is_turned and rows > 2 and _rises(delays, 0) and not _rises(delays, 1)
    if is_unclear:
        raise ValueError(
            f"the arrays could be {rows} channels of {columns} paths (sort each row by delay, and "
            f"give a vector of delays as a row), or {columns} channels of {rows} (transpose them)"
        )
    count = rows if is_turned else columns

    def oriented(array: Array) -> Array:
        if check.vector(array).ndim > 1 or rows == columns:
            return array.T if is_turned else array
        return array.ravel() if array.size == count else array.reshape(-1, 1)

    return {kind: oriented(array) for kind, array in arrays.items()}


def read_paths(path: PathLike) -> Paths:
    """One channel, or a row of paths for each of many, from a NumPy .npz or a MATLAB .mat file.

    The arrays are `gains`, `delays` in seconds and `dopplers` in hertz, of up to 2**20 values.
    A name may give another unit, as `delays_ns` does. Rows are filled up with gains of 0, or with
    NaN for both gain and delay. Without `dopplers`, the channels are static.
    """
    try:
        variables = read_arrays(path, lambda name: _meaning(name) is not None)
        arrays = _along_rows({k: _squeezed(a) for k, a in _chosen(variables).items()})
        if "dopplers" not in arrays and (others := [n for n in variables if not _meaning(n)]):
            check.warn(f"{path} has no dopplers, so its channels are static; not used: {others}")
        check.common_shape(**{kind: array.shape for kind, array in arrays.items()})
        gains, delays = arrays["gains"], arrays["delays"]
        if (is_padding := np.isnan(gains) & np.isnan(delays)).any():
            gains = np.where(is_padding, 0, gains)
        if not gains.size:
            raise ValueError(f"expected some paths, got gains of shape {gains.shape}")
        return Paths(gains, delays, arrays.get("dopplers", 0))
    except (TypeError, ValueError) as error:
        raise ValueError(f"{path}: {error}") from None
