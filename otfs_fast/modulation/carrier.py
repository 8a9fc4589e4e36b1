"""What a waveform is, worked out once for all that lies above it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .. import _checks as check
from .._checks import Array
from ..grid import Grid
from .framing import Framing
from .precoded import framing_of, has_slots, precoder_of
from .precoder import ZAK, Precoder
from .shaped import Shaped, shaping_of
from .shaping import Shaping
from .waveforms import OTFS, Waveform


@dataclass(frozen=True, eq=False)
class Carrier:
    """Ideal pulses are OTFS with a prefix of no length, and a framing that says they are ideal.

    Attributes:
        grid: The frame's shape and rates.
        wave: Maps symbols to samples.
        framing: For rectangular and ideal pulses, where the slots are. Otherwise None.
        shaping: For shaped pulses, their windows and filter. Otherwise None.
        windows: In time and frequency, at the transmitter and at the receiver.
        oversampling: Its samples come at this multiple of the grid's rate.
        time_origin: The seconds from a frame's first sample to the channel's `t = 0`.
    """

    grid: Grid
    wave: Waveform
    framing: Framing | None = None
    shaping: Shaping | None = None
    windows: tuple[Array | None, Array | None] = None, None
    oversampling: int = 1
    time_origin: float = 0.0

    @property
    def is_ideal(self) -> bool:
        return self.framing is not None and self.framing.is_ideal

    @property
    def has_windows(self) -> bool:
        return any(window is not None for window in self.windows)

    @cached_property
    def precoder(self) -> Precoder | None:
        """The unitary map from its symbols, after any window, to slots; None if it has none."""
        return ZAK if self.shaping or self.has_windows else precoder_of(self.wave)

    @property
    def sample_rate(self) -> float:
        return self.grid.sample_rate * self.oversampling

    @cached_property
    def n_samples(self) -> int:
        """The length of a frame, with its prefixes and its pulses' tails."""
        if self.framing is not None:
            return self.framing.n_samples
        return int(np.size(self.wave.modulate(np.zeros((1, *self.grid.shape), complex))))

    @cached_property
    def received_shape(self) -> tuple[int, ...]:
        """Of one antenna's demodulated frame."""
        if self.framing is not None:
            return self.framing.rows, self.grid.N
        if self.shaping is not None:
            return self.grid.shape
        return np.shape(self.wave.demodulate(np.zeros((1, self.n_samples), complex)))[1:]


def carrier_of(given: Grid | Waveform) -> Carrier:
    """From the public form, in which a `Grid` stands for ideal pulses."""
    if isinstance(given, Grid):
        wave = OTFS(given)
        return Carrier(given, wave, replace(framing_of(wave), is_ideal=True))
    if has_slots(given):
        return Carrier(given.grid, given, framing_of(given), windows=given._windows())
    if not isinstance(given, Waveform):
        raise TypeError(f"carrier must be a waveform or a Grid, got {check.shown(given)}")
    return Carrier(
        check.instance("the carrier's grid", given.grid, Grid),
        given,
        shaping=shaping_of(given),
        oversampling=check.integer("oversampling", getattr(given, "oversampling", 1), 1),
        time_origin=given.time_origin if isinstance(given, Shaped) else 0.0,
    )
