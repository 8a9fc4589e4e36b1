"""A channel as other simulators give it: snapshots in time of each path's gain."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from .. import _checks as check
from .._blocks import stored
from .._checks import Array, Shape
from .expansion import Tones, band_of, expand
from .motion import BAND, Span, as_rays
from .paths import MAX_GAIN, Paths, Spread, in_bins, is_moving, spread_of, unchecked_paths

# The relative error at the snapshots, in single and in double precision.
SINGLE_TOLERANCE, DOUBLE_TOLERANCE = 1e-5, 1e-11
# Snapshots on each side of a frame that are fitted too, since a fit is worst at its ends.
MARGIN = 4
# A frame's rays times its samples.
MAX_WORK = 2**32


@stored
@dataclass(frozen=True, eq=False)
class ImpulseResponse:
    """A channel `y(t) = sum_p g_p(t) x(t - tau_p)` from snapshots of `g_p`, or one per frame.

    It goes wherever `Paths` go. The gain is taken at the time of reception, and is interpolated
    between the snapshots. A frame may pass the last snapshot by one interval. With integer delays
    and a snapshot for each sample, this is any time-varying FIR filter. Indexing picks frames.

    Args:
        gains: Shape `(..., P, T)`. Snapshot `i` is `g_p(i / snapshot_rate)`. Gains that were
            rounded to single precision are kept and followed in that precision.
        delays: `tau_p` in seconds, which broadcast to `(..., P)`. A negative one must be a whole
            number of samples. That of a path with no gain may be anything, and becomes 0.
        snapshot_rate: In hertz.
        start: The time from the first snapshot to the first sample sent, in seconds.

    Examples:
        >>> response = of.ImpulseResponse([[1, 2, 3, 4], [0, 0, 1j, 0]], [0, 1e-6], 1e6)
        >>> response.batch_shape, response.mean_power
        ((), 7.75)
    """

    gains: Array
    delays: Array
    snapshot_rate: float
    _: KW_ONLY
    start: float = 0.0

    if TYPE_CHECKING:  # any array-like goes in

        def __init__(
            self, gains: ArrayLike, delays: ArrayLike, snapshot_rate: float, *, start: float = 0.0
        ) -> None: ...

    def __post_init__(self) -> None:
        gains = check.signal("gains", self.gains)
        check.check_finite("gains", gains, MAX_GAIN)
        if gains.ndim < 2 or not gains.shape[-1]:
            raise ValueError(
                "gains must have shape (..., paths, snapshots), with at least one snapshot; "
                f"got {gains.shape}"
            )
        given = check.numeric("delays", self.delays, "biuf")
        try:
            delays = np.broadcast_to(
                check.vector(given) if gains.ndim == 2 else given, gains.shape[:-1]
            )
        except ValueError:
            raise ValueError(
                f"delays must broadcast to {gains.shape[:-1]}, since the gains' last axis is time; "
                f"got shape {given.shape}"
            ) from None
        check.set_fields(
            self,
            gains=check.frozen_copy(_in_own_precision(gains)),
            delays=check.frozen_copy(check.reals("delays", np.where(gains.any(-1), delays, 0))),
            snapshot_rate=check.number("snapshot_rate", self.snapshot_rate, 1e-9, 1e18),
            start=check.number("start", self.start, 0),
        )

    @property
    def batch_shape(self) -> Shape:
        """The axes before the paths; `()` for one channel."""
        return self.gains.shape[:-2]

    def __getitem__(self, index: Any) -> ImpulseResponse:
        where = (*np.index_exp[index], slice(None))
        delays, gains = self.delays[where], self.gains[(*where, slice(None))]
        gains.flags.writeable = delays.flags.writeable = False
        return self._with(gains=gains, delays=delays)

    def _with(self, **valid: Any) -> ImpulseResponse:
        """Like `replace`, without checking or copying the snapshots again."""
        changed = object.__new__(ImpulseResponse)
        check.set_fields(changed, **self.__getstate__() | valid)
        return changed

    def __getstate__(self) -> dict[str, Any]:
        """Without what is cached."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @property
    def _profile(self) -> Paths:
        """Static paths with the same delays and mean powers."""
        sizes = abs(self.gains).astype(float)
        peak = sizes.max(initial=0) or 1  # no underflow
        rms = peak * np.sqrt(np.square(sizes / peak).mean(-1))
        return unchecked_paths(rms, self.delays, np.zeros(()))

    @property
    def mean_power(self) -> float:
        """The sum of `|g_p|^2` over the paths, averaged over time and the batch."""
        return self._profile.mean_power

    def normalized(self) -> ImpulseResponse:
        """The same response, scaled by one factor to a mean total power of 1."""
        peak = abs(self.gains).max(initial=0)
        if not peak:
            raise ValueError("gains must have some power to be normalized, got none")
        scaled = self._with(gains=self.gains / peak)  # no underflow
        return replace(self, gains=scaled.gains / scaled.mean_power**0.5)

    def rounded(self, sample_rate: float) -> ImpulseResponse:
        """The same response with each delay moved to the nearest sample."""
        return self._with(delays=self._profile.rounded(sample_rate).delays)

    @property
    def first_arrivals(self) -> Array:
        """The delay of the earliest path with a gain, for each index of the batch's first axis."""
        return self._profile.first_arrivals

    def aligned(self, sample_rate: float) -> ImpulseResponse:
        """The same channels with each one's first path at a delay of 0, as after timing sync."""
        return replace(self, delays=self._profile.aligned(sample_rate).delays)

    def spread(self, sample_rate: float) -> Spread:
        """The largest delay, and the range of Doppler shifts as the snapshots show it."""
        low, high, is_fading = self._dopplers
        spread = spread_of(self.delays, max(high, -low), sample_rate)
        ends = (low, high) if low > 0 or high < 0 else None
        return replace(spread, shares_delays=is_fading, doppler_range=ends)

    @cached_property
    def _dopplers(self) -> tuple[float, float, bool]:
        """The lowest and the highest shift, and whether any path has several."""
        records = self.gains.reshape(-1, self.gains.shape[-1])
        low, high, is_fading = band_of(records, SINGLE_TOLERANCE)
        return low * self.snapshot_rate, high * self.snapshot_rate, is_fading

    def after(self, seconds: float) -> ImpulseResponse:
        """The same channel for a signal whose first sample is sent this much later."""
        return self._with(start=self.start + check.number("seconds", seconds, -self.start))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, ImpulseResponse) or type(other) is not type(self):
            return False
        theirs = other.__getstate__()
        return all(np.array_equal(own, theirs[name]) for name, own in self.__getstate__().items())

    def __hash__(self) -> int:
        return hash(self.gains.shape)


def _in_own_precision(gains: Array) -> Array:
    """Known by the values, which a file keeps. Short numbers, as 3 and 0.5 are, are exact."""
    single = gains.astype(np.complex64)
    is_rounded = np.array_equal(single, gains) and (single.view(np.uint32) & 0xFF).any()
    return single if is_rounded else gains.astype(complex, copy=False)


Multipath: TypeAlias = Paths | ImpulseResponse


def multipath(name: str, value: Any) -> Multipath:
    if not isinstance(value, Paths | ImpulseResponse):
        raise TypeError(
            f"{name} must be of type Paths or ImpulseResponse, got {check.shown(value)}"
        )
    return value


def check_span(channel: Multipath, duration: float, sample_rate: float | None = None) -> None:
    """Refuse a response that ends too soon for a signal, or that starts early between samples."""
    if isinstance(channel, Paths):
        return
    count, rate = channel.gains.shape[-1], channel.snapshot_rate
    last = channel.start + duration - (1 / sample_rate if sample_rate else 0)
    if not last * rate <= count * (1 + 1e-6):  # a rate may have been in single precision
        raise ValueError(
            f"the impulse response must last as long as the signal: its {count} snapshots at "
            f"{rate:g} Hz cover {count / rate:g} s, and the last sample is at {last:g} s"
        )
    if sample_rate:
        lags = in_bins("delays", channel.delays[channel.delays < 0], sample_rate)
        if (between := lags[lags % 1 != 0]).size:
            raise ValueError(
                f"negative delays must be whole samples at {sample_rate:g} Hz, got "
                f"{between[0]:.9g} samples; aligned() moves the first path to 0"
            )


def as_paths(
    channel: Multipath,
    duration: float,
    start: float = 0.0,
    dtype: DTypeLike = np.complex128,
    *,
    sample_rate: float | None = None,
    has_antennas: bool | None = None,
    origin: float = 0.0,
    band: float = BAND,
) -> Paths:
    """Rays that make the same channel for a while, so that every kernel serves every kind.

    With `g_p(t) = sum_k c_pk exp(j2pi nu_pk t)`, a ray has the gain `c_pk exp(j2pi nu_pk tau_p)`.
    A path's rays are adjacent, short rows are padded, and delays may be negative.

    Args:
        channel: `Paths` pass through, unless they move; see motion.py.
        duration: Of the signal in seconds: its samples over their rate.
        start: When its first sample is sent. The rays' time counts from there.
        dtype: Of the signal. Single precision needs fewer rays.
        sample_rate: Of the signal. Without it, negative delays are not checked.
        has_antennas: Whether the last two batch axes are antennas, which then share each ray's
            Doppler shift. By default they are, if there are two.
        origin: For `Paths`, the seconds from the signal's first sample to their `t = 0`.
        band: For `Paths`, the signal's highest frequency over its sample rate.
    """
    channel = multipath("paths", channel)
    if isinstance(channel, Paths) and not is_moving(channel):
        return channel.after(start) if start else channel
    is_single = np.dtype(dtype).char in "fF" or channel.gains.dtype == np.complex64
    tolerance = SINGLE_TOLERANCE if is_single else DOUBLE_TOLERANCE
    has_antennas = len(channel.batch_shape) >= 2 and has_antennas is not False
    if isinstance(channel, Paths):
        assert sample_rate is not None
        span, most = (
            Span(-origin, duration, band * sample_rate),
            MAX_WORK / (duration * sample_rate),
        )
        moved = channel.after(start) if start else channel
        return as_rays(moved, span, tolerance, 2 * has_antennas, int(most))
    # A frame is propagated, and then detected.
    key = duration, start, is_single, sample_rate, has_antennas
    cached_key, rays = vars(channel).get("_last_rays", (None, None))
    if cached_key != key:
        later = channel.after(start)
        check_span(later, duration, sample_rate)
        samples = duration * (sample_rate or channel.snapshot_rate)
        rays = _rays(later, duration, samples, tolerance, has_antennas)
        check.set_fields(channel, _last_rays=(key, rays))
    return rays


def _rays(
    response: ImpulseResponse, duration: float, samples: float, tolerance: float, has_antennas: bool
) -> Paths:
    rate, (*batch, n_paths, n_snapshots) = response.snapshot_rate, response.gains.shape
    begin, end = response.start * rate, (response.start + duration) * rate
    first = min(max(math.floor(begin) - MARGIN, 0), n_snapshots - 1)
    needed = response.gains[..., first : math.ceil(end) + MARGIN + 1]
    split = len(batch) - 2 * has_antennas
    frames, pairs, n = math.prod(batch[:split]), math.prod(batch[split:]), needed.shape[-1]
    # From here on, a tap is one path of one frame.
    taps_first = needed.reshape(frames, pairs, n_paths, n).swapaxes(1, 2)
    records = check.contiguous(taps_first, complex).reshape(frames * n_paths, pairs, n)
    delays = response.delays.reshape(frames, pairs, n_paths).swapaxes(1, 2).reshape(-1, pairs)
    groups = list(expand(records, tolerance))
    places, width = _places(groups, frames, n_paths)
    if width * samples > MAX_WORK:
        raise ValueError(
            f"an impulse response's rays times the signal's samples must be at most {MAX_WORK}, "
            f"got {width} rays and {samples:.0f} samples; send shorter signals, or give gains "
            "that change more smoothly"
        )
    gains, lags = np.zeros((frames, width, pairs), complex), np.zeros((frames, width, pairs))
    dopplers = np.zeros((frames, width, 1))
    for taps, amplitudes, frequencies in groups:
        where = taps[:, None] // n_paths, places[taps, None] + np.arange(frequencies.shape[1])
        # A pair without this path takes another's delay, so that the pairs still share their rays.
        is_path = records[taps].any(-1)
        shared = delays[taps, is_path.argmax(-1), None] if taps.size else 0
        own = np.where(is_path, delays[taps], shared)[:, None]
        turns = frequencies[..., None] * (begin - first + own * rate)
        gains[where] = amplitudes.swapaxes(1, 2) * np.exp(2j * np.pi * turns)
        lags[where], dopplers[where] = own, frequencies[..., None] * rate
    arrays = np.broadcast_arrays(gains, lags, dopplers)
    return unchecked_paths(*(array.swapaxes(1, 2).reshape(*batch, width) for array in arrays))


def _places(groups: list[Tones], frames: int, n_paths: int) -> tuple[Array, int]:
    """Where each tap's rays start in its frame's row, and the length of the longest row."""
    counts = np.zeros((frames, n_paths), int)
    for tones in groups:
        counts.flat[tones.taps] = tones.frequencies.shape[1]
    return (counts.cumsum(1) - counts).ravel(), int(counts.sum(1).max(initial=1))
