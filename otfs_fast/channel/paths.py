"""One draw of a channel: the gain, delay and Doppler shift of each path."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .._blocks import stored
from .._checks import Array, Shape
from .._kernels import signals

MAX_GAIN = 1e12
# In bins or samples; further out, double precision no longer holds the phase.
MAX_BINS = 1e9


@dataclass(frozen=True)
class Spread:
    """The worst case that a receiver designs its pilot for.

    Args:
        max_delay: In seconds.
        max_doppler: In hertz.
        whole_delays: Whether every delay is an integer number of samples.
        delay_model: The model of fractional delays; see `WaveformChannel`.
        shares_delays: Whether paths with different Dopplers may be within half a sample of each
            other. It changes no estimate, but the error that a PN pilot reports.
        doppler_range: The lowest and the highest Doppler shift, if they are not `+-max_doppler`,
            as under a satellite's common shift. `DataAided` then fits only that range.
    """

    max_delay: float
    max_doppler: float
    whole_delays: bool = True
    delay_model: str = "sampled"
    shares_delays: bool = field(default=False, compare=False)
    doppler_range: tuple[float, float] | None = field(default=None, compare=False, kw_only=True)

    def __post_init__(self) -> None:
        check.set_fields(
            self,
            max_delay=check.number("max_delay", self.max_delay, 0),
            max_doppler=check.number("max_doppler", self.max_doppler, 0),
            whole_delays=check.flag("whole_delays", self.whole_delays),
            shares_delays=check.flag("shares_delays", self.shares_delays),
            delay_model=check.choice("delay_model", self.delay_model, ("sampled", "continuous")),
        )
        if self.doppler_range is not None:
            ends = check.reals("doppler_range", self.doppler_range)
            if ends.shape != (2,) or ends[0] > ends[1]:
                raise ValueError(
                    "doppler_range must be the lowest and the highest shift, "
                    f"got {check.shown(self.doppler_range)}"
                )
            check.set_fields(self, doppler_range=tuple(ends.tolist()))

    @property
    def doppler_ends(self) -> tuple[float, float]:
        """The lowest and the highest Doppler shift."""
        return self.doppler_range or (-self.max_doppler, self.max_doppler)


@stored
@dataclass(frozen=True, eq=False)
class Paths:
    """A channel `y(t) = sum_i h_i x(t - tau_i) exp(j2pi nu_i (t - tau_i))`, or one per frame.

    The three arrays broadcast to `(..., P)`. Indexing picks frames. A path with no gain is
    padding: its delay and Doppler may be anything, and become 0.

    Args:
        gains: Complex `h_i`.
        delays: `tau_i` in seconds, not negative.
        dopplers: `nu_i` in hertz, signed.

    Examples:
        >>> paths = of.Paths([[1, 0.5j], [1j, 0.5]], delays=[0, 2e-6], dopplers=[0, -300])
        >>> paths.batch_shape, paths[1].dopplers.tolist()
        ((2,), [0.0, -300.0])
    """

    gains: Array
    delays: Array
    dopplers: Array

    if TYPE_CHECKING:  # any array-like goes in

        def __init__(self, gains: ArrayLike, delays: ArrayLike, dopplers: ArrayLike) -> None: ...

    def __post_init__(self) -> None:
        gains = check.contiguous(check.numeric("gains", self.gains), np.complex128)
        check.check_finite("gains", gains, MAX_GAIN)
        arrays = {"gains": gains}
        for name in ("delays", "dopplers"):
            arrays[name] = check.numeric(name, getattr(self, name), "biuf")
        _check_columns(arrays)
        check.common_shape(**{name: array.shape for name, array in arrays.items()})
        for name, low in (("delays", 0), ("dopplers", None)):
            arrays[name] = check.reals(name, _without_padding(arrays[name], gains), low)
        check.set_fields(self, **broadcast_copies(arrays))
        if could_be_one_channel(self):
            check.warn(f"{column_readings(self)}. They are taken as the latter")

    @property
    def batch_shape(self) -> Shape:
        """The axes before the paths; `()` for one channel."""
        return self.gains.shape[:-1]

    def __getitem__(self, index: Any) -> Paths:
        where = (*(index if isinstance(index, tuple) else (index,)), slice(None))
        return unchecked_paths(self.gains[where], self.delays[where], self.dopplers[where])

    @property
    def mean_power(self) -> float:
        """The sum of `|h_i|^2` over the paths, averaged over the batch. An SNR assumes 1."""
        return float(np.sum(abs(self.gains) ** 2) / max(math.prod(self.batch_shape), 1))

    def normalized(self) -> Paths:
        """The same paths, scaled by one factor to a mean total power of 1.

        Examples:
            >>> of.Paths([3e-4, 4e-4], [0, 1e-6], 0).normalized().gains.real.round(9).tolist()
            [0.6, 0.8]
        """
        peak = abs(self.gains).max(initial=0)
        if not peak:
            raise ValueError("gains must have some power to be normalized, got none")
        scaled = unchecked_paths(self.gains / peak, self.delays, self.dopplers)  # no underflow
        return unchecked_paths(scaled.gains / scaled.mean_power**0.5, self.delays, self.dopplers)

    def rounded(self, sample_rate: float) -> Paths:
        """The same paths with each delay moved to the nearest sample."""
        delays = round_to_samples(self.delays, sample_rate)
        return unchecked_paths(self.gains, delays, self.dopplers)

    @property
    def first_arrivals(self) -> Array:
        """The delay of the earliest path with a gain, for each index of the batch's first axis."""
        axes = tuple(range(bool(self.batch_shape), self.gains.ndim))
        first = np.where(self.gains != 0, self.delays, np.inf).min(axes, initial=np.inf)
        return np.where(np.isinf(first), 0, first)

    def aligned(self, sample_rate: float) -> Paths:
        """The same channels with each one's first path at a delay of 0, as after timing sync."""
        first = self.first_arrivals
        first = first.reshape(first.shape + (1,) * (self.gains.ndim - first.ndim))
        return unchecked_paths(
            self.gains, excess_delays(self.delays, first, sample_rate), self.dopplers
        )

    def spread(self, sample_rate: float) -> Spread:
        """The largest delay and Doppler shift of any path, and the shifts' range if of one sign."""
        spread = spread_of(self.delays, abs(self.dopplers).max(initial=0), sample_rate)
        shifts = self.dopplers[self.gains != 0]
        has_common_shift = shifts.size and (shifts.min() > 0 or shifts.max() < 0)
        ends = (shifts.min(), shifts.max()) if has_common_shift else None
        return replace(spread, doppler_range=ends)

    def after(self, seconds: float) -> Paths:
        """The same channel for a signal whose first sample is sent this much later."""
        turns = self.dopplers * check.number("seconds", seconds)
        return unchecked_paths(self.gains * np.exp(2j * np.pi * turns), self.delays, self.dopplers)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Paths) or type(other) is not type(self):
            return False
        return check.same_fields(with_zero_padding(self), with_zero_padding(other))

    def __hash__(self) -> int:
        return hash(self.gains.shape)


def unchecked_paths(gains: Array, delays: Array, dopplers: Array) -> Paths:
    """For arrays that the library made, whose values are valid and whose axes are as meant."""
    paths = object.__new__(Paths)
    arrays = {
        "gains": np.asarray(gains, np.complex128),
        "delays": np.asarray(delays, np.float64),
        "dopplers": np.asarray(dopplers, np.float64),
    }
    check.set_fields(paths, **broadcast_copies(arrays))
    return paths


def with_zero_padding(paths: Paths) -> Paths:
    """Also where other frames use the same delay or Doppler, as a stored copy would have it."""
    is_path = paths.gains != 0
    return unchecked_paths(
        paths.gains, paths.delays * is_path, np.where(is_path, paths.dopplers, 0)
    )


def _check_columns(arrays: dict[str, Array]) -> None:
    """Refuse a column beside a row as long, which NumPy would broadcast into a square."""
    lists = {name: array for name, array in arrays.items() if array.size > 1}
    columns = [name for name, array in lists.items() if check.is_column(array)]
    rows = [name for name, array in lists.items() if array.shape[-1] == array.size]
    sizes = {array.size for array in lists.values()}
    is_flat = all(array.ndim <= 2 for array in lists.values())
    if columns and rows and is_flat and len(sizes) == 1:
        count = sizes.pop()
        raise ValueError(
            f"{columns[0]} is a column of {count} and {rows[0]} is a row of {count}: for one "
            f"channel of {count} paths, flatten them with ravel(); for {count} channels of "
            f"{count} paths, broadcast {columns[0]} to ({count}, {count})"
        )


def could_be_one_channel(paths: Paths) -> bool:
    """Whether these one-path channels may be the paths of one channel, given as columns."""
    return check.is_column(paths.delays) and bool(np.ptp(paths.delays))


def column_readings(paths: Paths) -> str:
    count = len(paths.gains)
    return (
        f"paths in columns of {count} could be one channel of {count} paths (flatten them with "
        f"ravel()), or {count} channels of one path (add a second path with no gain)"
    )


def _without_padding(values: Array, gains: Array) -> Array:
    """Zero each value that no path with a gain uses."""
    if gains.all():
        return values
    shape = np.broadcast_shapes(values.shape, gains.shape)
    values = values.reshape((1,) * (len(shape) - values.ndim) + values.shape)
    shared = tuple(axis for axis, length in enumerate(values.shape) if length == 1)
    return np.where(np.broadcast_to(gains != 0, shape).any(shared, keepdims=True), values, 0)


def broadcast_copies(arrays: dict[str, Array]) -> dict[str, Array]:
    """Read-only copies in one shape, with at least one axis."""
    shape = check.common_shape(**{name: array.shape for name, array in arrays.items()}) or (1,)
    copies = {name: np.empty(shape, array.dtype) for name, array in arrays.items()}
    for name, copy in copies.items():
        copy[...] = arrays[name]
        copy.flags.writeable = False
    return copies


def round_to_samples(delays: Array, sample_rate: float) -> Array:
    rate = check.number("sample_rate", sample_rate, 0, above=True)
    return np.rint(delays * rate) / rate


def rounding_of(values: Array | float, bins_per_unit: float) -> Array:
    """How far, in bins, each value may be from what was meant.

    A double that single precision holds exactly almost surely came from there, and keeps that
    mark through every copy and stored result.
    """
    given = check.contiguous(values, np.float64)
    roundings = np.empty(given.shape)
    signals.to_bins(given, bins_per_unit, np.empty(given.shape), roundings)
    return roundings


def in_bins(name: str, values: Array | float, bins_per_unit: float) -> Array:
    """Scale to bins. A value that is an integer but for rounding errors becomes one."""
    given = check.contiguous(values, np.float64)
    bins = np.empty(given.shape)
    peak = signals.to_bins(given, bins_per_unit, bins, None)
    if not peak <= MAX_BINS:
        raise ValueError(f"{name} must be within {MAX_BINS:g} bins of zero, got {peak:g} bins")
    return bins


def snapped(bins: Array, tolerance: Array) -> Array:
    integers = np.rint(bins)
    return np.where(abs(bins - integers) < tolerance, integers, bins)


def excess_delays(delays: Array, first: Array, sample_rate: float) -> Array:
    """Delays after the `first`. They are integers if they are so to the precision of the two."""
    rate = check.number("sample_rate", sample_rate, 0, above=True)
    tolerance = rounding_of(delays, rate) + rounding_of(first, rate)
    return snapped(np.maximum(delays - first, 0) * rate, tolerance) / rate


def spread_of(delays: Array, max_doppler: float, sample_rate: float) -> Spread:
    samples = in_bins("delays", delays, check.number("sample_rate", sample_rate, 0, above=True))
    return Spread(delays.max(initial=0), max_doppler, not (samples % 1).any())


class PathArrays(NamedTuple):
    """Paths in a kernel's units."""

    gains: Array
    delays: Array
    dopplers: Array

    def flattened(self, batch: Shape) -> PathArrays:
        """Shape `(frames, P)`, with at least one path."""
        if self.gains.shape[-1] == 0:
            return PathArrays(*(np.zeros(1, array.dtype) for array in self)).flattened(batch)
        return PathArrays._make([check.flatten(array, batch, 1) for array in self])

    def between_single_antennas(self) -> PathArrays:
        """With gains `(frames, 1, 1, P)`."""
        return self._replace(gains=self.gains[:, None, None])

    def frames(self, part: slice | Array) -> PathArrays:
        return PathArrays(*(array[part] for array in self))


def difference(first: PathArrays, second: PathArrays) -> PathArrays:
    """The paths of one flattened channel minus another."""
    negated = second._replace(gains=-second.gains)
    return PathArrays(*(np.hstack(pair) for pair in zip(first, negated, strict=True)))
