"""What each axis of the gains, delays and Dopplers stands for.

A program's layout is known by the names and ranks in its documentation. Lengths only confirm it.
"""

import itertools
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ... import _checks as check
from ..._checks import Array, Shape
from ...grid import SPEED_OF_LIGHT

Axes = tuple[str, ...]
# All of these count separate channels.
CHANNEL_AXES = ("channel", "batch", "receiver", "transmitter")
AXES = (*CHANNEL_AXES, "rx", "tx", "time", "path", "part")
_SPELLINGS = {"snapshot": "time", "tap": "path", "user": "channel", "frame": "channel"}
_SPELLINGS |= {f"{end}_{word}": end for end in ("rx", "tx") for word in ("ant", "antenna")}
SIONNA = ("receiver", "rx", "transmitter", "tx", "path")
QUADRIGA = ("rx", "tx", "path", "time")
MATLAB = ("time", "path", "tx", "rx")
LINK = ("channel", "rx", "tx", "path")
AS_NAMED, PASSBAND = "as named", "Sionna's Paths.a"
# In seconds: light's time for a metre. From one antenna or snapshot to the next, a path's delay
# changes by less.
NEARBY = 1 / SPEED_OF_LIGHT
WIDEST_ARRAY = 10 * NEARBY
MAX_ANTENNAS = 8  # a longer axis beside one of length 1 is not taken for antennas


class Layout(NamedTuple):
    """An array's axes leave out any of length 1 that it has beyond them."""

    name: str
    gains: Axes
    delays: Axes | None = None  # None if their lengths are to tell
    dopplers: Axes | None = None


def shaped(shape: Shape, axes: Axes) -> Shape | None:
    """A length for each axis. MATLAB drops last axes of length 1, and has no vectors."""
    if len(shape) <= len(axes):
        return shape + (1,) * (len(axes) - len(shape))
    if all(length == 1 for length in shape[len(axes) :]):
        return shape[: len(axes)]
    long = tuple(length for length in shape if length != 1)
    return (1,) * (len(axes) - len(long)) + long if len(long) <= len(axes) else None


def _fits(layout: Layout, gains: Shape, delays: Shape) -> bool:
    assert layout.delays is not None
    whole, own = shaped(gains, layout.gains), shaped(delays, layout.delays)
    if whole is None or own is None:
        return False
    lengths = dict(zip(layout.gains, whole, strict=True))
    return own == tuple(lengths[axis] for axis in layout.delays)


def _without_antennas(axes: Axes) -> Axes:
    return tuple(axis for axis in axes if axis not in ("rx", "tx"))


def _could_be_antennas(delays: Array, axes: tuple[int, ...]) -> bool:
    with np.errstate(invalid="ignore"):
        return not (np.ptp(delays, axis=axes) > WIDEST_ARRAY).any()


def _sionna(gains: Array, delays: Array, is_named: bool) -> list[Layout]:
    """`Paths.cir`, with or without a batch axis, and `Paths.a`. Each may be a pair of parts."""
    is_any_tensor = gains.ndim == delays.ndim == 5
    if is_any_tensor and not (
        is_named and gains.shape[-1] > 1 and _could_be_antennas(delays, (1, 3))
    ):
        return []
    layouts, trimmed = [], []
    for part in (("part",), ()) if gains.dtype.kind == "f" and gains.shape[0] == 2 else ((),):
        for batch, time in itertools.product(((), ("batch",)), (("time",), ())):
            name = PASSBAND if part and not (time or batch) else "Sionna's cir"
            axes = (*part, *batch, *SIONNA, *time)
            for own in (batch + SIONNA, batch + _without_antennas(SIONNA), batch + SIONNA + time):
                if (len(axes), len(own)) == (gains.ndim, delays.ndim):
                    layouts.append(Layout(name, axes, own))
                elif is_named and len(axes) == max(gains.ndim, 5) and len(own) > delays.ndim:
                    trimmed.append(Layout(name, axes, own))  # MATLAB drops a lone path's axis
    return layouts + [one for one in trimmed if _fits(one, gains.shape, delays.shape)]


def _drifts(delays: Array) -> bool:
    """Whether the last axis follows each path over snapshots, and the one before it has paths."""
    if delays.ndim < 2 or min(delays.shape[-2:]) < 2:
        return False
    with np.errstate(invalid="ignore"):
        steps, across = abs(np.diff(delays)).max(), np.ptp(delays, axis=-2).max()
        return bool(steps < min(NEARBY, across / 10))


def _quadriga(gains: Array, delays: Array) -> list[Layout]:
    name = "QuaDRiGa's coeff"
    if gains.ndim <= 2 and delays.shape == gains.shape and np.ptp(delays) > WIDEST_ARRAY:
        # No array is so wide, so the antennas' axes were squeezed out.
        if check.vector(gains).ndim == 1:
            return [Layout(name, ("path",), ("path",))]
        if _drifts(delays):
            return [Layout(name, QUADRIGA[2:], QUADRIGA[2:])]
        if np.diff(np.sort(delays, axis=None)).max() > NEARBY:
            raise _two_readings(gains.shape, QUADRIGA[:2], QUADRIGA[2:])
    return [Layout(name, QUADRIGA, own) for own in (QUADRIGA, QUADRIGA[2:], ("path",))]


def _two_readings(shape: Shape, first: Axes, second: Axes) -> ValueError:
    return ValueError(
        f"gains of shape {shape} could be ({', '.join(first)}) or ({', '.join(second)}); say "
        f"which, as in axes='{' '.join(second)}' (as a setting, path_axes)"
    )


def _has_paths_down(delays: Array) -> bool:
    """Whether the delays differ only from row to row, so that each row is one path."""
    with np.errstate(invalid="ignore"):
        return bool(np.ptp(delays, axis=0).any() and not np.ptp(delays, axis=1).any())


def _rises(delays: Array, axis: int) -> bool:
    with np.errstate(invalid="ignore"):
        steps = np.diff(delays, axis=axis)
        return bool((steps >= 0).all() and (steps > 0).any())


def _matrix(gains: Array, delays: Array, dopplers: Array) -> Layout:
    """A row for each channel, unless the delays show a column to be one."""
    arrays = gains, delays, dopplers
    if all(check.vector(array).ndim == 1 for array in arrays):
        is_flat_fading = check.is_column(gains) and not np.ptp(delays)
        is_flat_fading &= all(a.size == 1 or check.is_column(a) for a in arrays)
        axes = ("channel", "path") if is_flat_fading else ("path",)
        return Layout("vectors", axes, axes, axes)
    if check.vector(gains).ndim == 1:  # one set of gains for all channels
        return Layout(
            "rows",
            ("path",) if not check.is_column(gains) else ("channel", "path"),
            *(("channel", "path") if a.ndim == 2 else ("path",) for a in (delays, dopplers)),
        )
    rows, columns = gains.shape
    if check.vector(delays).ndim == 1:
        is_turned = delays.size == rows != columns
        is_unclear = rows == columns and check.is_column(delays)
    else:
        is_turned = _has_paths_down(delays)
        is_unclear = rows > 2 and _rises(delays, 0) and not _rises(delays, 1)
        is_unclear &= bool(delays[:, 0].any())  # as when each row starts at its first arrival
        is_unclear = not is_turned and (is_unclear or _drifts(delays))
    if is_unclear:
        raise ValueError(
            f"the arrays could be {rows} channels of {columns} paths (axes='channel path'), or "
            f"{columns} channels of {rows} (axes='path channel', or 'path time' for snapshots)"
        )
    axes = ("path", "channel") if is_turned else ("channel", "path")
    is_square_column = rows == columns and check.is_column(dopplers)
    return Layout(
        "columns" if is_turned else "rows", axes, None, axes if is_square_column else None
    )


def _squeezed(array: Array) -> Array:
    return array if array.ndim <= 2 else array.reshape([n for n in array.shape if n > 1] or [1])


def _ends_in_paths(gains: Array, delays: Array) -> bool:
    """A last axis of length 1 is the one path, unless the delays show several before it."""
    if gains.shape[-1] > 1:
        return True
    long = _squeezed(delays)
    if check.vector(long).ndim == 1:
        is_per_channel = (
            gains.ndim == 4 and delays.ndim > 1 and len(delays) == len(gains) == delays.size
        )
        return is_per_channel or not np.ptp(delays) > NEARBY
    return not np.ptp(long, axis=-1).max() > NEARBY


def _tensor(gains: Array, delays: Array, dopplers: Array) -> Layout:
    """As `Link` takes them, or with axes of length 1 that mean nothing."""
    is_like_quadriga = gains.ndim == 4 and delays.shape in (gains.shape, gains.shape[2:])
    if is_like_quadriga and _drifts(delays):
        return Layout("QuaDRiGa's coeff", QUADRIGA, QUADRIGA[-delays.ndim :])
    antennas = gains.shape[-3:-1]
    is_like_link = gains.ndim <= 4 and _ends_in_paths(gains, delays)
    is_like_link &= min(antennas) > 1 or 1 < max(antennas) <= MAX_ANTENNAS
    is_like_link &= not (is_like_quadriga and gains.shape[:2] == (1, 1) and delays.ndim == 2)
    if gains.ndim == delays.ndim == 3 and min(antennas) == 1:
        is_like_link &= _could_be_antennas(delays, (0, 1))
    long = _squeezed(gains)
    if gains.shape[1:] == (1, 1, 1) and _ends_in_paths(gains, delays):
        return Layout("as Link takes them", LINK)
    if not is_like_link and long.ndim <= 2:
        return _matrix(*(_squeezed(array) for array in (gains, delays, dopplers)))
    rank = gains.ndim if is_like_link else long.ndim
    if rank > 4:
        raise ValueError(
            f"gains of shape {gains.shape} and delays of shape {delays.shape} are in no known "
            f"layout; name their axes from {', '.join(AXES)}"
        )
    if is_like_quadriga and delays.ndim == 2 and 1 < len(delays) != len(gains):
        raise _two_readings(gains.shape, LINK, QUADRIGA)
    return Layout("as Link takes them", LINK[-rank:])


def _with_parts(gains: Array, delays: Array) -> Layout | None:
    """Real gains with one more axis than their delays' matrix, of length 2."""
    if gains.dtype.kind == "f" and check.vector(delays).ndim == 2:
        options = {(2, *delays.shape): 0, (*delays.shape, 2): 2}
        axes = ["channel", "path"]
        if gains.shape in options and len(options) == 2:
            axes.insert(options[gains.shape], "part")
            return Layout("real and imaginary parts", tuple(axes), ("channel", "path"))
    return None


def recognized(program: str | None, gains: Array, delays: Array, dopplers: Array) -> Layout:
    """`program` is the one whose names the arrays have."""
    is_trimmed = gains.ndim == 4 and gains.shape[-1:] != delays.shape[-1:] and delays.ndim == 2
    layouts = _sionna(gains, delays, program == "Sionna") if gains.ndim > 4 or is_trimmed else []
    if program == "QuaDRiGa" and gains.ndim <= 4:
        layouts = _quadriga(gains, delays)
    elif program == "MATLAB" and 2 <= gains.ndim <= 4 and dopplers.shape != gains.shape:
        layouts = [Layout("MATLAB's pathGains", MATLAB, ("path",))]
    elif program == "DeepMIMO" and gains.ndim == 2:
        layouts = [Layout("DeepMIMO", ("channel", "path"), ("channel", "path"))]
    for layout in layouts:
        if _fits(layout, gains.shape, delays.shape):
            return layout
    is_plain = delays.shape == gains.shape or check.vector(delays).shape == gains.shape[-1:]
    if layouts and _squeezed(gains).ndim > 2 and (program == "QuaDRiGa" or not is_plain):
        raise ValueError(
            f"as {layouts[0].name}, gains of shape {gains.shape} are "
            f"({', '.join(layouts[0].gains)}), which delays of shape {delays.shape} do not fit; if "
            "they are something else, name their axes"
        )
    if layout_with_parts := _with_parts(gains, delays):
        return layout_with_parts
    if gains.ndim > 2:
        return _tensor(gains, delays, dopplers)
    if max(_squeezed(delays).ndim, _squeezed(dopplers).ndim) > 2:
        return Layout(
            "as Link takes them", *(LINK[4 - a.ndim :] for a in (gains, delays, dopplers))
        )
    return _matrix(gains, _squeezed(delays), _squeezed(dopplers))


def _axes(name: str, given: Any) -> Axes:
    words = re.findall(r"\w+", given) if isinstance(given, str) else given
    if not isinstance(words, Sequence) or not all(isinstance(word, str) for word in words):
        raise TypeError(
            f"{name} must be names, such as 'rx tx path time'; got {check.shown(given)}"
        )
    singular = (word.lower().removesuffix("s") for word in words)
    axes = tuple(check.choice(f"each of {name}", _SPELLINGS.get(w, w), AXES) for w in singular)
    if len(set(axes)) < len(axes):
        raise ValueError(
            f"{name} must differ, got {check.shown(given)}; channels on several axes are "
            f"{', '.join(CHANNEL_AXES)}"
        )
    return axes


def named_by_user(axes: Any) -> Layout:
    """From the axes of the gains, or from a mapping with those of each array."""
    given = dict(axes) if isinstance(axes, Mapping) else {"gains": axes}
    for key in given:
        check.choice("each key of axes", key, Layout._fields[1:])
    if "gains" not in given:
        raise ValueError(f"axes must name those of the gains, got {check.shown(axes)}")
    return Layout(AS_NAMED, **{key: _axes("axes", value) for key, value in given.items()})


def axes_beside(name: str, shape: Shape, lengths: Mapping[str, int]) -> Axes:
    """Those of the gains' axes that an array of delays or Dopplers has."""
    every = tuple(axis for axis in lengths if axis != "part")
    long = [length for length in shape if length != 1]
    is_vector = len(shape) <= 2 and len(long) <= 1  # a row or a column says nothing
    is_aligned = len(shape) == len(every) and not is_vector
    if is_aligned and all(n in (1, lengths[a]) for n, a in zip(shape, every, strict=True)):
        return every
    options = [
        axes
        for axes in itertools.combinations([a for a in every if lengths[a] != 1], len(long))
        if [lengths[axis] for axis in axes] == long
    ]
    # They differ from path to path and channel to channel sooner than over antennas or time.
    ranks = {axes: ("path" not in axes, len(set(axes) & {"rx", "tx"})) for axes in options}
    if len(long) == 1 and lengths.get("path", 1) > 1 and name == "delays":
        ranks = {axes: order for axes, order in ranks.items() if axes == ("path",)}
    best = [axes for axes, order in ranks.items() if order == min(ranks.values())]
    if len(best) == 1:
        return best[0]
    if best:
        first, second = (" ".join(axes) for axes in best[:2])
        raise ValueError(
            f"{name} of shape {shape} could be ({first}) or ({second}); say which, as in "
            f"axes={{'gains': '{' '.join(lengths)}', '{name}': '{first}'}}"
        )
    known = ", ".join(f"{axis} {length}" for axis, length in lengths.items())
    raise ValueError(
        f"gains and {name} must broadcast together, but {name} of shape {shape} do not fit gains "
        f"taken as ({known}); if that is wrong, name their axes"
    )


def arranged(name: str, array: Array, axes: Axes) -> Array:
    """With the axes of `AXES`, in that order."""
    if (shape := shaped(array.shape, axes)) is None:
        raise ValueError(f"{name} of shape {array.shape} must have the axes ({', '.join(axes)})")
    missing = tuple(axis for axis in AXES if axis not in axes)
    full = array.reshape(shape + (1,) * len(missing))
    return full.transpose([(axes + missing).index(axis) for axis in AXES])
