"""One draw of a channel: the gain, delay and Doppler shift of each path."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .._checks import Array, Shape

MAX_GAIN = 1e12
# In bins or samples; further out, double precision no longer holds the phase.
MAX_BINS = 1e9


@dataclass(frozen=True)
class Spread:
    """The worst case that a receiver designs its pilot for.

    Args:
        max_delay: In seconds.
        max_doppler: In hertz.
        whole_delays: Whether every delay is a whole number of samples.
    """

    max_delay: float
    max_doppler: float
    whole_delays: bool = True

    def __post_init__(self) -> None:
        check.set_fields(
            self,
            max_delay=check.number("max_delay", self.max_delay, 0),
            max_doppler=check.number("max_doppler", self.max_doppler, 0),
            whole_delays=check.flag("whole_delays", self.whole_delays),
        )


@dataclass(frozen=True, eq=False)
class Paths:
    """A channel `y(t) = sum_i h_i x(t - tau_i) exp(j2pi nu_i (t - tau_i))`, or one per frame.

    The three arrays broadcast to `(..., P)`. Indexing picks frames.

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
        arrays = {
            "gains": gains,
            "delays": check.reals("delays", self.delays, 0),
            "dopplers": check.reals("dopplers", self.dopplers),
        }
        check.set_fields(self, **broadcast_copies(arrays))

    @property
    def batch_shape(self) -> Shape:
        """The axes before the paths; `()` for one channel."""
        return self.gains.shape[:-1]

    def __getitem__(self, index: Any) -> "Paths":
        where = (*(index if isinstance(index, tuple) else (index,)), slice(None))
        return Paths(self.gains[where], self.delays[where], self.dopplers[where])

    def rounded(self, sample_rate: float) -> "Paths":
        """The same paths with each delay moved to the nearest sample."""
        return Paths(self.gains, round_to_samples(self.delays, sample_rate), self.dopplers)

    def spread(self, sample_rate: float) -> Spread:
        """The largest delay and Doppler shift of any path."""
        return spread_of(self.delays, abs(self.dopplers).max(initial=0), sample_rate)

    def after(self, seconds: float) -> "Paths":
        """The same channel for a signal whose first sample is sent this much later."""
        turns = self.dopplers * check.number("seconds", seconds)
        return Paths(self.gains * np.exp(2j * np.pi * turns), self.delays, self.dopplers)

    def __eq__(self, other: object) -> bool:
        return check.same_fields(self, other)

    def __hash__(self) -> int:
        return hash(self.gains.shape)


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


def in_bins(name: str, values: Array | float, bins_per_unit: float) -> Array:
    """Scale to bins. What is whole but for the rounding of seconds and hertz becomes whole."""
    peak = float(np.max(np.abs(values), initial=0)) * bins_per_unit
    if not peak <= MAX_BINS:
        raise ValueError(f"{name} must be within {MAX_BINS:g} bins of zero, got {peak:g} bins")
    bins = np.multiply(values, bins_per_unit)
    whole = np.rint(bins)
    return np.where(abs(bins - whole) < 1e-11 * (1 + peak), whole, bins)


def spread_of(delays: Array, max_doppler: float, sample_rate: float) -> Spread:
    samples = in_bins("delays", delays, check.number("sample_rate", sample_rate, 0, above=True))
    return Spread(delays.max(initial=0), max_doppler, not (samples % 1).any())


class PathArrays(NamedTuple):
    """Paths in a kernel's units."""

    gains: Array
    delays: Array
    dopplers: Array

    def flattened(self, batch: Shape) -> "PathArrays":
        """Shape `(frames, P)`, with at least one path."""
        if self.gains.shape[-1] == 0:
            return PathArrays(*(np.zeros(1, array.dtype) for array in self)).flattened(batch)
        return PathArrays(*(check.flatten(array, batch, 1) for array in self))

    def frames(self, part: slice) -> "PathArrays":
        return PathArrays(*(array[part] for array in self))


def difference(first: PathArrays, second: PathArrays) -> PathArrays:
    """The paths of one flattened channel minus another."""
    negated = second._replace(gains=-second.gains)
    return PathArrays(*(np.hstack(pair) for pair in zip(first, negated, strict=True)))
