"""Ray-traced, generated or measured channels from files and arrays."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .._checks import Array
from .._units import quantity, with_unit
from ..channel.impulse_response import ImpulseResponse
from ..channel.paths import Paths
from .files import PathLike, as_path, naming
from .paths import snapshots
from .paths.axes import (
    AS_NAMED,
    CHANNEL_AXES,
    NEARBY,
    PASSBAND,
    Axes,
    Layout,
    arranged,
    axes_beside,
    named_by_user,
    recognized,
    shaped,
)
from .paths.containers import opened
from .paths.gains import Tell, complex_gains
from .paths.names import Named, chosen
from .paths.variables import Variable, check_size, flattened, tree_of

Source = PathLike | Mapping[str, Any] | tuple[Any, ...]
GivenAxes = str | Sequence[str] | Mapping[str, str | Sequence[str]] | None
# Of the arrays once they are `(channel, rx, tx, time, path)`.
TIME = 3
# The values that a file may give, and that an array may have of which some channels are read.
MAX_VALUES, MAX_CHOSEN_FROM = 2**24, 2**26


class Contents(NamedTuple):
    """A source's arrays as `(channel, rx, tx, time, path)`, with its snapshots as they are."""

    arrays: dict[str, Array]
    found: dict[str, Named]
    unused: list[str]
    layout: Layout
    has_dopplers: bool
    reading: list[str]  # how the arrays were understood
    rate: float | None
    limit: float
    tell: Tell


def _program(found: dict[str, Named]) -> str | None:
    """The one whose documentation has these names."""
    level = found["level"]
    if level.stem in ("coeff", "coeffs"):
        return "QuaDRiGa"
    if level.stem == "power" and "phase" in found and not level.variable.is_list:
        return "DeepMIMO"
    is_timed = "times" in found and found["times"].stem == "sampletimes"
    if is_timed or level.variable.name.lower().replace("_", "").startswith("pathgains"):
        return "MATLAB"
    return "Sionna" if level.stem in ("a", "areal", "are") else None


def _layout(found: dict[str, Named], arrays: dict[str, Array]) -> Layout:
    is_list = found["level"].variable.is_list
    if is_list and arrays["gains"].ndim == 2:
        if arrays["gains"].shape[1] == 1 and np.ptp(arrays["delays"]):
            raise ValueError(
                f"the {len(arrays['gains'])} elements of {found['level'].variable.title} could be "
                "the paths of one channel (axes='path'), or channels of one path (axes='channel')"
            )
        return Layout("a list of channels", ("channel", "path"))
    # Each item of a list is laid out alike.
    roles = {"gains": "level", "delays": "delays", "dopplers": "dopplers"}
    lists = {
        k for k, role in roles.items() if is_list and role in found and found[role].variable.is_list
    }
    layout = recognized(
        _program(found), *(arrays[k][0] if k in lists else arrays[k] for k in roles)
    )
    if lists:
        own = {kind: axes for kind, axes in zip(roles, layout[1:], strict=True) if axes}
        return layout._replace(**{k: ("batch", *axes) for k, axes in own.items() if k in lists})  # type: ignore[arg-type]
    return layout


def _timed(layout: Layout, found: dict[str, Named], gains: Array, rate: float | None) -> Layout:
    """The channels of a plain matrix are snapshots if they come with a rate or with times."""
    if layout.name not in ("rows", "columns") or "channel" not in layout.gains:
        return layout
    count = (shaped(gains.shape, layout.gains) or ())[layout.gains.index("channel")]
    has_times = "times" in found and found["times"].variable.size == count
    has_times |= "rate" in found and found["rate"].stem == "snapshotrate"
    if rate is None and ("dopplers" in found or not has_times):
        return layout
    renamed = (axes and tuple(a.replace("channel", "time") for a in axes) for axes in layout[1:])
    return Layout(layout.name, *renamed)  # type: ignore[arg-type]


def _all_axes(layout: Layout, arrays: dict[str, Array]) -> dict[str, Axes]:
    shape = shaped(arrays["gains"].shape, layout.gains)
    if shape is None:
        raise ValueError(
            f"axes must name each axis of the gains' shape {arrays['gains'].shape}, got "
            f"({', '.join(layout.gains)})"
        )
    lengths = dict(zip(layout.gains, shape, strict=True))
    if lengths.get("part", 2) != 2 or ("part" in lengths and arrays["gains"].dtype.kind == "c"):
        raise ValueError(f"the gains' axis 'part' must hold 2 real parts, got the shape {shape}")
    delays, dopplers = arrays["delays"].shape, arrays["dopplers"].shape
    axes = {
        "gains": layout.gains,
        "delays": layout.delays or axes_beside("delays", delays, lengths),
    }
    like_delays = axes["delays"] if dopplers == delays else None
    axes["dopplers"] = layout.dopplers or like_delays or axes_beside("dopplers", dopplers, lengths)
    return axes


def _by_channel(arrays: dict[str, Array], wanted: Any, limit: float) -> dict[str, Array]:
    """From the axes of `AXES` to `(channel, rx, tx, time, path)`."""
    gains = arrays["gains"]
    if gains.shape[-1] == 2:
        arrays = {**arrays, "gains": gains[..., :1] + 1j * gains[..., 1:]}
    arrays = {kind: array[..., 0] for kind, array in arrays.items()}
    shape = check.common_shape(**{kind: array.shape for kind, array in arrays.items()})
    channels = shape[: len(CHANNEL_AXES)]
    check_size("the channels", channels, max(limit, MAX_CHOSEN_FROM))
    try:
        picked = np.arange(math.prod(channels))[slice(None) if wanted is None else wanted].ravel()
    except IndexError:
        picked = np.arange(0)
    if not picked.size:
        last = math.prod(channels) - 1
        raise ValueError(f"channels must be indices from 0 to {last}, got {check.shown(wanted)}")
    check_size("the arrays together", (len(picked), *shape[len(channels) :]), limit)
    merged = {}
    for kind, array in arrays.items():
        tail = shape[len(channels) :] if kind == "gains" else array.shape[len(channels) :]
        merged[kind] = np.broadcast_to(array, channels + tail)[np.unravel_index(picked, channels)]
    return merged


def _without_padding(arrays: dict[str, Array], is_from_decibels: bool) -> dict[str, Array]:
    gains, delays, is_filler = arrays["gains"], arrays["delays"], arrays["filler"]
    if (is_filler != is_filler[:, :1, :1, :1]).any():
        raise ValueError("the listed channels must have the same numbers of antennas and snapshots")
    is_padding = is_filler | (np.isnan(gains) & (np.isnan(delays) | (delays < 0)))
    if is_from_decibels:  # rows that are filled up with zeros
        is_zero = (gains == 1) & (delays <= 0)
        is_zero[..., 0] &= is_zero.all(axis=-1) & (
            delays[..., 0] < 0 if gains.shape[-1] == 1 else True
        )
        is_padding |= np.logical_and.accumulate(is_zero[..., ::-1], axis=-1)[..., ::-1]
    gains = np.where(is_padding, 0, gains)
    if not np.isfinite(gains).all():
        raise ValueError("gains must be finite, got NaN or infinity for a path that has a delay")
    return {"gains": gains, "delays": delays, "dopplers": arrays["dopplers"]}


def _times(found: dict[str, Named], rate: float | None, count: int) -> Array | None:
    if rate is None and "times" in found:
        times = check.reals(found["times"].variable.title, found["times"].values().data).ravel()
        if times.size != count or (np.diff(times) <= 0).any():
            raise ValueError(
                f"{found['times'].variable.title} must rise, with a time for each of {count} "
                f"snapshots; got {times.size}: {check.shown(times)}"
            )
        return times
    if rate is None and "rate" in found:
        rate = check.number(
            found["rate"].variable.title, found["rate"].values().data, 0, above=True
        )
    return None if rate is None else np.arange(count) / rate


def _in_stretches(terms: snapshots.Terms, delays: Array, tell: Tell) -> dict[str, Array]:
    """Each term as a path, with the delay at its stretch's start."""
    if len(terms.starts) > 1:
        tell(
            f"each record is cut into {len(terms.starts)} channels of {terms.starts[1]} snapshots, "
            "since fixed paths cannot follow it for longer; read_impulse_response keeps it whole"
        )
    delays = delays[..., terms.starts, :] if delays.shape[TIME] > 1 else delays
    gains, dopplers = (array.swapaxes(3, 4) for array in terms[:2])
    arrays = {"gains": gains, "delays": delays[..., None], "dopplers": dopplers}
    return {
        kind: np.broadcast_to(array, gains.shape).reshape(*gains.shape[:4], -1)
        for kind, array in arrays.items()
    }


def _with_motion(
    arrays: dict[str, Array], times: Array | None, has_dopplers: bool, tell: Tell
) -> tuple[dict[str, Array], str]:
    """Snapshots as Dopplers if they can be, and a line about it. Time then counts channels."""
    delays, count = arrays["delays"], arrays["gains"].shape[TIME]
    series, steps = arrays["gains"].swapaxes(3, 4), np.arange(count, dtype=float)
    with np.errstate(invalid="ignore"):
        is_steady = not (np.ptp(delays, axis=TIME) > 3 * NEARBY).any()
    rays = snapshots.as_rays(series, steps if times is None else times)
    separate = f"each of the {count} snapshots is a channel of its own"
    if has_dopplers:
        if rays is None or not is_steady or np.ptp(np.nan_to_num(arrays["dopplers"]), TIME).any():
            return arrays, separate
        first = {kind: array[..., :1, :] for kind, array in arrays.items()}
        return first, f"the first of the {count} snapshots is used, with the Dopplers given"
    if times is None:
        if rays is None or rays.dopplers.any():
            tell(
                f"the rate of its {count} snapshots in time is missing, so they are taken as "
                "static channels, without Doppler; give snapshot_rate in hertz, or save "
                "sampleTimes or dopplers. If they are separate channels, say so with axes"
            )
        return arrays, separate
    summary = f"{count} snapshots at {with_unit((count - 1) / np.ptp(times), 'Hz')} give"
    if rays is not None:
        if not is_steady:  # each channel keeps its delays, so a long track needs many
            drift = np.nanmax(abs(np.diff(delays, axis=TIME)))
            starts = np.arange(0, count, max(1, int(3 * NEARBY / drift)))
            dopplers = np.repeat(rays.dopplers, len(starts), axis=-2)
            rays = rays._replace(gains=series[..., starts, None], dopplers=dopplers, starts=starts)
        return _in_stretches(rays, delays, tell), f"{summary} each path its Doppler"
    if (sums := snapshots.as_sums(series, times)) is None:
        tell(
            f"its {count} snapshots are too far apart to show a Doppler, so they are taken as "
            "static channels; take at least 4 in a cycle of the highest Doppler"
        )
        return arrays, separate
    if sums.unexplained > 10 * snapshots.TOLERANCE:
        tell(f"the Dopplers found leave {sums.unexplained:.0%} of the snapshots' power unexplained")
    return _in_stretches(sums, delays, tell), (
        f"{summary} each path up to {sums.gains.shape[-1]} Dopplers; a channel covers "
        f"{with_unit(np.ptp(times) * (count // len(sums.starts) - 1) / (count - 1), 's')}"
    )


def _as_paths(arrays: dict[str, Array], is_flat: bool, limit: float) -> Paths:
    """`(channel, rx, tx, path)`, without the antennas' axes or the channels' if there is one."""
    _, rx, tx, _, count = shape = arrays["gains"].shape
    check_size("the paths", shape[:1] + shape[TIME:] if rx * tx == 1 else shape, limit)
    tail = (rx, tx, count) if rx * tx > 1 else (count,)
    rows = [
        np.moveaxis(np.broadcast_to(a, shape), TIME, 1).reshape(-1, *tail) for a in arrays.values()
    ]
    if len(rows[0]) == 1:
        rows = [array[0] for array in rows]
    elif tail == (1,) and is_flat and np.ptp(rows[1][rows[0] != 0].tolist() or [0]):
        # A column would be suspected of holding the paths of one channel.
        rows = [np.pad(array, [(0, 0), (0, 1)]) for array in rows]
    return Paths(rows[0], rows[1], rows[2])


def _could_be_parts(gains: Array, axes: dict[str, Axes]) -> bool:
    """Two channels of real gains with either sign, which have the same delays."""
    is_pair = gains.dtype.kind == "f" and "part" not in axes["gains"] and bool((gains < 0).any())
    lengths = zip(axes["gains"], shaped(gains.shape, axes["gains"]) or (), strict=True)
    return is_pair and any(n == 2 and a not in ("path", *axes["delays"]) for a, n in lengths)


def _described(name: str, array: Array, axes: Axes) -> str:
    lengths = zip(axes, shaped(array.shape, axes) or (), strict=True)
    return f"{name}: ({', '.join(f'{axis} {length}' for axis, length in lengths)})"


def _contents(
    variables: list[Variable],
    named: Layout | None,
    rate: float | None,
    channels: Any,
    limit: float,
    tell: Tell,
) -> Contents:
    found, unused = chosen(variables)
    gains = complex_gains(found, tell)
    arrays = {"gains": gains.values, "dopplers": np.zeros(())}
    arrays |= {k: found[k].values().filled(0) for k in ("delays", "dopplers") if k in found}
    if not gains.values.size or not arrays["delays"].size:
        raise ValueError(f"expected some paths, got gains of shape {gains.values.shape}")
    layout = named or _layout(found, arrays)
    layout = layout if named else _timed(layout, found, arrays["gains"], rate)
    axes = _all_axes(layout, arrays)
    if rate is not None and "time" not in layout.gains:
        taken = _described("the gains", gains.values, layout.gains)
        raise ValueError(f"snapshot_rate needs an axis of time, got {taken}; name the axes")
    if layout.name == PASSBAND:
        tell(f"{PASSBAND} lacks the carrier's phase over each delay; save what cir() returns")
    if layout.name != AS_NAMED and _could_be_parts(gains.values, axes):
        tell(
            "the gains are real, and their axis of length 2 is not taken for the real and "
            "imaginary part; name it 'part' in axes if it is, or 'channel' if it is not"
        )
    titles = {"gains": gains.meaning} | {k: found[k].variable.title for k in axes if k in found}
    reading = [f"layout: {layout.name}"]
    reading += [_described(f"{k} from {title}", arrays[k], axes[k]) for k, title in titles.items()]
    # Beside snapshots and their times, a lone number is a fading model's maximum Doppler.
    is_lone = arrays["dopplers"].size == 1 < arrays["delays"].size and "time" in layout.gains
    has_dopplers = "dopplers" in found and not (is_lone and (rate or {"times", "rate"} & {*found}))
    full = {kind: arranged(kind, array, axes[kind]) for kind, array in arrays.items()}
    full["filler"] = arranged("gains", gains.is_filler, layout.gains)
    arrays = _without_padding(_by_channel(full, channels, limit), gains.is_from_decibels)
    return Contents(arrays, found, unused, layout, has_dopplers, reading, rate, limit, tell)


@contextmanager
def _read(source: Source, axes: GivenAxes, rate: Any, channels: Any) -> Iterator[Contents]:
    """Errors and warnings name the source."""
    named = None if axes is None else named_by_user(axes)
    if rate is not None:
        rate = check.number("snapshot_rate", quantity("snapshot_rate", rate, "Hz"), 0, above=True)
    if isinstance(source, tuple):
        if len(source) not in (2, 3):
            raise ValueError(f"expected gains, delays and any Dopplers, got {len(source)} items")
        source = dict(zip(("a", "tau", "nu"), source, strict=False))
    if isinstance(source, Mapping):
        name, limit = "the arrays", math.inf
        held: Any = nullcontext(list(flattened("", "", [tree_of(source)])))
    else:
        name, limit = str(as_path(source)), MAX_VALUES
        held = opened(as_path(source), MAX_VALUES if channels is None else MAX_CHOSEN_FROM)
    ambiguities: list[str] = []
    with naming(name, TypeError), held as variables:
        yield _contents(variables, named, rate, channels, limit, ambiguities.append)
    for ambiguity in ambiguities:
        check.warn(f"{name}: {ambiguity}")


def _is_at_reception(found: dict[str, Named], layout: Layout) -> bool:
    """Whether the gains are a program's, unlike the `a`, `tau` and `nu` of a formula."""
    is_own = found["dopplers"].stem == "nu" or found["level"].unit in ("dB", "dBm")
    is_tensor = "time" in layout.gains or "receiver" in layout.gains
    return is_tensor or (_program(found) is not None and not is_own)


def open_path_set(
    source: Source, axes: GivenAxes = None, snapshot_rate: Any = None, channels: Any = None
) -> tuple[Paths, list[str]]:
    """The paths, and how the arrays were understood."""
    with _read(source, axes, snapshot_rate, channels) as contents:
        arrays, found, unused, layout, has_dopplers, reading, rate, limit, tell = contents
        if (count := arrays["gains"].shape[TIME]) > 1:
            times = None if has_dopplers else _times(found, rate, count)
            arrays, motion = _with_motion(arrays, times, has_dopplers, tell)
            reading.append(motion)
        elif not has_dopplers and unused:
            tell(f"it has no dopplers, so its channels are static; not used: {unused[:20]}")
        if count > 1 or (has_dopplers and _is_at_reception(found, layout)):
            # Their a exp(j2pi nu t) is our h exp(j2pi nu (t - tau)). Padding may hold anything.
            with np.errstate(invalid="ignore", over="ignore"):
                turns = np.nan_to_num(arrays["dopplers"] * arrays["delays"], posinf=0, neginf=0)
            arrays["gains"] = arrays["gains"] * np.exp(2j * np.pi * turns)
            reading.append("each gain is taken at the time of reception")
        return _as_paths(arrays, layout.name not in ("vectors", "DeepMIMO"), limit), reading


def read_paths(
    path: Source,
    *,
    axes: GivenAxes = None,
    snapshot_rate: float | None = None,
    channels: ArrayLike | slice | None = None,
) -> Paths:
    """One channel or a set of them, from a .npz or .mat file or from arrays in memory.

    The arrays are `gains`, `delays` in seconds and `dopplers` in hertz, with a row for each
    channel; or Sionna's `a` and `tau`, MATLAB's `pathGains` and `PathDelays`, QuaDRiGa's `coeff`
    and `delay`, or DeepMIMO's `power`, `phase` and `delay`. A name may give a unit, as `delays_ns`
    and `gains_db` do. `otfs-fast channel FILE` prints how they are understood.

    Args:
        path: The file, which may give 2**24 paths in all; a mapping of names to arrays; or the
            tuple that Sionna's `cir` returns.
        axes: Those of the gains, such as `"rx tx path time"`, from `channel`, `rx`, `tx`, `path`,
            `time` and `part` (real and imaginary). Further axes of channels are `batch`,
            `receiver` and `transmitter`. A mapping can also name those of `delays` and `dopplers`.
        snapshot_rate: In hertz, of the axis of time. The snapshots then become Dopplers, which
            must be within half of it.
        channels: Read only those with these indices, from arrays of up to 2**26 values.

    Returns:
        Paths of shape `(channel, rx, tx, path)`. One channel has no first axis, and one pair of
        antennas has no `rx` and `tx`.

    Examples:
        >>> turning = np.exp(2j * np.pi * np.outer([300, -100], np.arange(14) / 14e3))
        >>> arrays = {"gains": turning, "delays_ns": [0, 250]}
        >>> of.read_paths(arrays, axes="path time", snapshot_rate=14e3).dopplers.round(6).tolist()
        [300.0, -100.0]
    """
    return open_path_set(path, axes, snapshot_rate, channels)[0]


def read_impulse_response(
    source: Source,
    snapshot_rate: float | None = None,
    axes: GivenAxes = None,
    *,
    channels: ArrayLike | slice | None = None,
) -> ImpulseResponse:
    """Snapshots of a channel, with the gains as the program that made them has them.

    Args:
        source: As for `read_paths`. A file may give 2**24 values of snapshots.
        snapshot_rate: In hertz. Without it, the source must hold the rate or the times.
        axes: As for `read_paths`.
        channels: Likewise.

    Returns:
        A response whose gains always have the shape `(channel, rx, tx, path, time)`.

    Examples:
        >>> arrays = {"gains": np.ones((2, 14), complex), "delays_ns": [0, 250]}
        >>> of.read_impulse_response(arrays, 14e3, axes="path time").gains.shape
        (1, 1, 1, 2, 14)
    """
    with _read(source, axes, snapshot_rate, channels) as contents:
        gains, rate = contents.arrays["gains"].swapaxes(3, 4), contents.rate
        if (count := gains.shape[-1]) == 1 and (rate is None or contents.has_dopplers):
            raise ValueError(
                f"expected snapshots in time, got {contents.reading[1]}; name the axes, or use "
                "read_paths for paths that are static or have Dopplers"
            )
        if (times := _times(contents.found, rate, count)) is None:
            raise ValueError(f"the rate of its {count} snapshots is missing; give snapshot_rate")
        rate = rate or (count - 1) / np.ptp(times)
        if (error := abs((times - times[0]) * rate - np.arange(count)).max()) > 0.01:
            raise ValueError(f"snapshots must be evenly spaced, got one {error:.2g} intervals off")
        # A path's delay is the one that it has when it first has a gain.
        delays = np.broadcast_to(contents.arrays["delays"].swapaxes(3, 4), gains.shape)
        first = np.take_along_axis(delays, (gains != 0).argmax(-1, keepdims=True), -1)
        if (drift := abs(delays - first).max(where=gains != 0, initial=0)) > 3 * NEARBY:
            span = with_unit(drift, "s")
            contents.tell(f"its delays drift by up to {span}, and each path keeps its first")
        return ImpulseResponse(gains, first[..., 0], rate)
