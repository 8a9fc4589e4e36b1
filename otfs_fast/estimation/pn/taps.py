"""A channel in the pilot's own bins, and Proposition 1, which links it to physical paths."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ... import _checks as check
from ..._checks import Array
from ...channel.paths import MAX_BINS, Paths, broadcast_copies, in_bins, unchecked_paths


@dataclass(frozen=True, eq=False)
class Taps:
    """The paper's `R[n] = sum_i alpha_i exp(j2pi omega_i n / Np) S[n - delta_i]`.

    The arrays broadcast to `(..., P)`. When frames have different numbers of taps, the spare
    places have zero gain.

    Args:
        gains: `alpha`.
        delay_bins: `delta`, in samples.
        doppler_bins: `omega`, signed, in steps of `sample_rate / Np`.

    Examples:
        >>> paths = of.Taps(1, 3, -2).to_paths(sample_rate=1023e3, pilot_length=1023, extension=3)
        >>> round(float(paths.delays[0]) * 1023e3), float(paths.dopplers[0])
        (3, -2000.0)
    """

    gains: Array
    delay_bins: Array
    doppler_bins: Array

    if TYPE_CHECKING:  # any array-like goes in

        def __init__(
            self, gains: ArrayLike, delay_bins: ArrayLike, doppler_bins: ArrayLike
        ) -> None: ...

    def __post_init__(self) -> None:
        arrays = {"gains": check.signal("gains", self.gains)}
        for name, low in (("delay_bins", 0), ("doppler_bins", None)):
            given = check.numeric(name, getattr(self, name), "iuf")
            values = check.reals(name, given, low)
            check.check_finite(name, values, MAX_BINS)
            arrays[name] = values if given.dtype.kind == "f" else values.astype(np.int64)
        check.set_fields(self, **broadcast_copies(arrays))

    @property
    def count(self) -> Array:
        """The number of taps with a nonzero gain, for each frame."""
        return np.count_nonzero(self.gains, axis=-1)

    def to_paths(self, sample_rate: float, pilot_length: int, extension: int = 0) -> Paths:
        """The physical paths, with `t = 0` at the first sample of the pilot's cyclic extension.

        `tau = delta / W`, `nu = omega W / Np` and `alpha = h exp(j2pi nu (K / W - tau))`, where
        `W` is the sample rate and `K` the `extension`.
        """
        rate, length, lead = _timing(sample_rate, pilot_length, extension)
        turns = self.doppler_bins / length * (self.delay_bins - lead)
        gains = self.gains * np.exp(2j * np.pi * turns)
        return unchecked_paths(gains, self.delay_bins / rate, self.doppler_bins * (rate / length))

    @classmethod
    def from_paths(
        cls, paths: Paths, sample_rate: float, pilot_length: int, extension: int = 0
    ) -> Taps:
        """The inverse of `to_paths`. Fractional bins are not rounded."""
        check.instance("paths", paths, Paths)
        rate, length, lead = _timing(sample_rate, pilot_length, extension)
        gains = paths.gains * np.exp(2j * np.pi * paths.dopplers * (lead / rate - paths.delays))
        delays = in_bins("delays", paths.delays, rate)
        return cls(gains, delays, in_bins("dopplers", paths.dopplers, length / rate))


def _timing(sample_rate: float, pilot_length: int, extension: int) -> tuple[float, int, int]:
    return (
        check.number("sample_rate", sample_rate, 1e-9),
        check.integer("pilot_length", pilot_length, 1),
        check.integer("extension", extension),
    )
