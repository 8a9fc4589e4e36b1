"""One draw of a channel: the gain, delay, Doppler shift and motion of each path."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .._blocks import stored
from .._checks import Array, Shape
from .._kernels import signals

MAX_GAIN = 1e12
# In bins or samples; further out, double precision no longer holds the phase.
MAX_BINS = 1e9
# The delay `delay + slope t + curve t^2` of the path that a ray stands for; see motion.py.
TRACK = np.dtype([("delay", float), ("slope", float), ("curve", float)])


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
        doppler_rates: The lowest and the highest rate of change of a shift, in hertz a second.
        carrier_frequency: In hertz, if the paths scale time; see `Paths`.
    """

    max_delay: float
    max_doppler: float
    whole_delays: bool = True
    delay_model: str = "sampled"
    shares_delays: bool = field(default=False, compare=False)
    doppler_range: tuple[float, float] | None = field(default=None, compare=False, kw_only=True)
    doppler_rates: tuple[float, float] = field(default=(0.0, 0.0), repr=False, kw_only=True)
    carrier_frequency: float | None = field(default=None, repr=False, kw_only=True)

    def __post_init__(self) -> None:
        check.set_fields(
            self,
            max_delay=check.number("max_delay", self.max_delay, 0),
            max_doppler=check.number("max_doppler", self.max_doppler, 0),
            whole_delays=check.flag("whole_delays", self.whole_delays),
            shares_delays=check.flag("shares_delays", self.shares_delays),
            delay_model=check.choice("delay_model", self.delay_model, ("sampled", "continuous")),
            doppler_rates=_ends("doppler_rates", self.doppler_rates, "rate"),
            carrier_frequency=checked_carrier(self.carrier_frequency),
        )
        if self.doppler_range is not None:
            check.set_fields(
                self, doppler_range=_ends("doppler_range", self.doppler_range, "shift")
            )

    @property
    def doppler_ends(self) -> tuple[float, float]:
        """The lowest and the highest Doppler shift."""
        return self.doppler_range or (-self.max_doppler, self.max_doppler)

    def over(self, duration: float, band: float, start: float = 0.0) -> Spread:
        """The range of constant paths that holds these moving ones, as a link's estimator gets it.

        Args:
            duration: Of the signal, in seconds.
            band: Its highest frequency from the carrier, in hertz.
            start: The time of its first sample, in seconds.
        """
        if not is_moving(self):
            return self
        times = np.array([start, start + check.number("duration", duration, 0)])
        shifts = np.array(self.doppler_ends)[:, None] + np.outer(self.doppler_rates, times)
        period = 1 / (self.carrier_frequency or math.inf)
        low, high = float(shifts.min()), float(shifts.max())
        drift = -period * float(np.outer([low, high], times).min(initial=0))
        low, high = low - abs(low) * band * period, high + abs(high) * band * period
        return replace(
            self,
            max_delay=self.max_delay + drift,
            max_doppler=max(high, -low),
            whole_delays=self.whole_delays and not period,
            doppler_range=None if low == -high else (low, high),
            doppler_rates=(0.0, 0.0),
            carrier_frequency=None,
        )


def _ends(name: str, given: Any, what: str) -> tuple[float, ...]:
    ends = check.reals(name, given)
    if ends.shape != (2,) or ends[0] > ends[1]:
        raise ValueError(
            f"{name} must be the lowest and the highest {what}, got {check.shown(given)}"
        )
    return tuple(ends.tolist())


def checked_carrier(hertz: Any) -> float | None:
    return None if hertz is None else check.number("carrier_frequency", hertz, 1e-9, 1e18)


def check_speeds(name: str, shifts: ArrayLike, carrier: float | None) -> None:
    """A shift of the whole carrier is a motion at the speed of the waves."""
    if carrier is not None and not (fastest := np.max(np.abs(shifts), initial=0)) < carrier / 2:
        raise ValueError(
            f"{name} must be within half the carrier_frequency of {carrier:g} Hz, got {fastest:g}"
        )


def scale_of(doppler: float, carrier: float | None) -> float:
    """The factor by which a path with this shift compresses time."""
    check_speeds("doppler", check.number("doppler", doppler), carrier)
    return 1 + doppler / (carrier or math.inf)


class _NoRates:
    """Reads as zeros, so that paths which do not accelerate hold and store nothing for it."""

    def __get__(self, paths: Paths | None, owner: type) -> Any:
        return 0 if paths is None else np.broadcast_to(0.0, paths.gains.shape)


@stored
@dataclass(frozen=True, eq=False)
class Paths:
    """A channel `y(t) = sum_i h_i x(t - tau_i) exp(j2pi nu_i (t - tau_i))`, or one per frame.

    Paths may also accelerate, and scale time. With `u = t - tau` and `c(u) = nu u + rate u^2 / 2`,
    each gives `h exp(j2pi c(u)) x(u + c(u) / carrier_frequency)`.

    The arrays broadcast to `(..., P)`. Indexing picks frames. A path with no gain is
    padding: its delay and Doppler may be anything, and become 0.

    Args:
        gains: Complex `h_i`.
        delays: `tau_i` in seconds. Only with a carrier can they drift to be negative.
        dopplers: `nu_i` in hertz, signed.
        doppler_rates: In hertz a second.
        carrier_frequency: In hertz. Without it, time is not scaled.

    Examples:
        >>> paths = of.Paths([[1, 0.5j], [1j, 0.5]], delays=[0, 2e-6], dopplers=[0, -300])
        >>> paths.batch_shape, paths[1].dopplers.tolist()
        ((2,), [0.0, -300.0])
    """

    gains: Array
    delays: Array
    dopplers: Array
    doppler_rates: Array = _NoRates()  # type: ignore[assignment]
    carrier_frequency: float | None = None
    # Only the rays that stand for paths with a carrier have these.
    _tracks: ClassVar[Array | None] = None

    if TYPE_CHECKING:  # any array-like goes in

        def __init__(
            self,
            gains: ArrayLike,
            delays: ArrayLike,
            dopplers: ArrayLike,
            doppler_rates: ArrayLike = 0,
            carrier_frequency: float | None = None,
        ) -> None: ...

    def __post_init__(self) -> None:
        gains = check.contiguous(check.numeric("gains", self.gains), np.complex128)
        check.check_finite("gains", gains, MAX_GAIN)
        arrays = {"gains": gains}
        for name in ("delays", "dopplers", "doppler_rates"):
            arrays[name] = check.numeric(name, vars(self).pop(name), "biuf")
        _check_columns(arrays)
        check.common_shape(**{name: array.shape for name, array in arrays.items()})
        carrier = checked_carrier(vars(self).pop("carrier_frequency"))
        earliest = 0 if carrier is None else None  # see `after`
        for name, low in (("delays", earliest), ("dopplers", None), ("doppler_rates", None)):
            arrays[name] = check.reals(name, _without_padding(arrays[name], gains), low)
        check_speeds("dopplers", arrays["dopplers"], carrier)
        _fill(self, arrays, carrier)
        if could_be_one_channel(self):
            check.warn(f"{column_readings(self)}. They are taken as the latter")

    @property
    def batch_shape(self) -> Shape:
        """The axes before the paths; `()` for one channel."""
        return self.gains.shape[:-1]

    def __getitem__(self, index: Any) -> Paths:
        where = (*np.index_exp[index], slice(None))
        return mapped(self, lambda array: array[where])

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
        scaled = changed(self, gains=self.gains / peak)  # no underflow
        return changed(self, gains=scaled.gains / scaled.mean_power**0.5)

    def rounded(self, sample_rate: float) -> Paths:
        """The same paths with each delay moved to the nearest sample."""
        return changed(self, delays=round_to_samples(self.delays, sample_rate))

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
        return changed(self, delays=excess_delays(self.delays, first, sample_rate))

    def spread(self, sample_rate: float) -> Spread:
        """The largest delay and Doppler shift of any path, and the shifts' range if of one sign."""
        spread = spread_of(self.delays, abs(self.dopplers).max(initial=0), sample_rate)
        shifts = self.dopplers[self.gains != 0]
        has_common_shift = shifts.size and (shifts.min() > 0 or shifts.max() < 0)
        ends = (shifts.min(), shifts.max()) if has_common_shift else None
        rates = self.doppler_rates[self.gains != 0]
        return replace(
            spread,
            doppler_range=ends,
            doppler_rates=(rates.min(), rates.max()) if rates.size else (0.0, 0.0),
            carrier_frequency=self.carrier_frequency,
        )

    def after(self, seconds: float) -> Paths:
        """The same channel for a signal whose first sample is sent this much later.

        Shifts move on at their rates. With a carrier the delays drift, and may become negative.
        """
        ages: Any = check.number("seconds", seconds)
        if is_moving(self):
            return _moved_on(self, ages)
        gains = self.gains * np.exp(2j * np.pi * (self.dopplers * ages))
        if self._tracks is None:
            return changed(self, gains=gains)
        tracks = self._tracks.copy()
        tracks["delay"] += ages * (tracks["slope"] + ages * tracks["curve"])
        tracks["slope"] += 2 * ages * tracks["curve"]
        return changed(self, gains=gains, _tracks=tracks)

    def resampled(self, doppler: float) -> Paths:
        """The channel behind a receiver that undoes a path with this shift, in hertz.

        It mixes the shift out, and with a carrier samples `1 + doppler / carrier` times as often.

        Examples:
            >>> paths = of.Paths([1, 0.5], [0, 2e-3], [16, 15], carrier_frequency=12e3)
            >>> paths.resampled(16).dopplers.round(3).tolist()
            [0.0, -0.999]
        """
        scale = scale_of(doppler, self.carrier_frequency)
        return changed(
            self,
            gains=self.gains * np.exp(-2j * np.pi * doppler * self.delays),
            delays=self.delays * scale,
            dopplers=np.where(self.gains != 0, self.dopplers - doppler, 0) / scale,
            doppler_rates=self.doppler_rates / scale**2,
        )

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Paths) or type(other) is not type(self):
            return False
        own, theirs = with_zero_padding(self), with_zero_padding(other)
        return vars(own).keys() == vars(theirs).keys() and check.same_fields(own, theirs)

    def __hash__(self) -> int:
        return hash(self.gains.shape)


def unchecked_paths(gains: Array, delays: Array, dopplers: Array) -> Paths:
    """For arrays that the library made, whose values are valid and whose axes are as meant."""
    return _fill(object.__new__(Paths), {"gains": gains, "delays": delays, "dopplers": dopplers})


_KINDS: dict[str, Any] = {
    "gains": np.complex128,
    "delays": np.float64,
    "dopplers": np.float64,
    "doppler_rates": np.float64,
    "_tracks": TRACK,
}


def _fill(paths: Paths, arrays: dict[str, Any], carrier: float | None = None) -> Paths:
    copies = broadcast_copies({name: np.asarray(one, _KINDS[name]) for name, one in arrays.items()})
    if "doppler_rates" in copies and not copies["doppler_rates"].any():
        del copies["doppler_rates"]
    check.set_fields(paths, **copies, **({} if carrier is None else {"carrier_frequency": carrier}))
    return paths


def arrays_of(paths: Paths) -> dict[str, Array]:
    """All that they hold for each path, by name."""
    return {name: array for name, array in vars(paths).items() if name in _KINDS}


def changed(paths: Paths, **values: Any) -> Paths:
    """An unchecked `dataclasses.replace`. Unlike new paths from three arrays, it keeps motion."""
    carrier = values.pop("carrier_frequency", paths.carrier_frequency)
    return _fill(object.__new__(Paths), arrays_of(paths) | values, carrier)


def mapped(paths: Paths, change: Callable[[Array], Array]) -> Paths:
    """With each of their arrays indexed or reshaped alike."""
    return changed(paths, **{name: change(array) for name, array in arrays_of(paths).items()})


def is_moving(channel: object) -> bool:
    """Whether `Paths` or a `Spread` have a Doppler rate or a carrier."""
    if isinstance(channel, Spread):
        return any(channel.doppler_rates) or channel.carrier_frequency is not None
    return isinstance(channel, Paths) and not _MOTION.isdisjoint(vars(channel))


_MOTION = frozenset({"doppler_rates", "carrier_frequency"})


def cycles_at(ages: Array, dopplers: Array, rates: Array) -> Array:
    """The `c(u)` of `Paths`."""
    return ages * (dopplers + rates * ages / 2)


def _moved_on(paths: Paths, seconds: float) -> Paths:
    """The sample sent then arrives at the `u` for which `u + c(u) / carrier` is `seconds`."""
    period = 1 / (paths.carrier_frequency or math.inf)
    rates, scales = paths.doppler_rates, 1 + paths.dopplers * period
    ages = 2 * seconds / (scales + np.sqrt(np.maximum(scales**2 + 2 * rates * period * seconds, 0)))
    cycles, shifts = cycles_at(ages, paths.dopplers, rates), paths.dopplers + rates * ages
    check_speeds(f"after {seconds:g} s, the dopplers", shifts, paths.carrier_frequency)
    gains, delays = paths.gains * np.exp(2j * np.pi * cycles), paths.delays - cycles * period
    return changed(paths, gains=gains, delays=delays, dopplers=shifts)


def with_zero_padding(paths: Paths) -> Paths:
    """Also where other frames use the same delay or Doppler, as a stored copy would have it."""
    is_path = paths.gains != 0
    return mapped(paths, lambda array: np.where(is_path, array, np.zeros((), array.dtype)))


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
        return PathArrays(self.gains[:, None, None], self.delays, self.dopplers)

    def frames(self, part: slice | Array) -> PathArrays:
        return PathArrays(*(array[part] for array in self))


def difference(first: PathArrays, second: PathArrays) -> PathArrays:
    """The paths of one flattened channel minus another."""
    negated = second._replace(gains=-second.gains)
    return PathArrays(*(np.hstack(pair) for pair in zip(first, negated, strict=True)))
