"""What a waveform is, worked out once for all that lies above it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .. import _checks as check
from .._checks import Array
from .._method import takes_batches
from ..grid import Grid
from .batched import Batched
from .framing import Framing
from .precoded import Precoded, framing_of, has_slots, precoder_of
from .precoder import ZAK, Precoder
from .shaped import Shaped, shaping_of
from .shaping import Shaping
from .waveforms import OTFS, Waveform


def own_detector(waveform: object) -> str | None:
    """The name of the detector that a waveform, or its class, is used with unless told."""
    return getattr(waveform, "default_detector", None)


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

    @cached_property
    def is_ideal(self) -> bool:
        return self.framing is not None and self.framing.is_ideal

    @cached_property
    def public(self) -> Grid | Waveform:
        """As users give it, and as their estimators get it."""
        return self.grid if self.is_ideal else self.wave

    @cached_property
    def batched(self) -> Batched:
        """Modulates and demodulates any batch."""
        return Batched(self.wave, self.oversampling)

    @cached_property
    def for_channels(self) -> Grid | Waveform:
        """The public form, with a stand-in for a waveform of which only the two maps are known."""
        return self.public if self.framing or isinstance(self.wave, Shaped) else self.batched

    @property
    def takes_batches(self) -> bool:
        return takes_batches(self.wave)

    @property
    def default_detector(self) -> str:
        return own_detector(self.wave) or "ep"

    @property
    def delay_models(self) -> tuple[str, ...]:
        """Those of fractional delays that it has, the default first."""
        is_exact = isinstance(self.wave, Shaped) or (self.framing and not self.is_ideal)
        return ("continuous", "sampled") if is_exact else ("sampled",)

    @property
    def prefix_length(self) -> int:
        return getattr(self.wave, "prefix_length", 0)

    @property
    def has_windows(self) -> bool:
        return any(window is not None for window in self.windows)

    @cached_property
    def precoder(self) -> Precoder | None:
        """The unitary map from its symbols, after any window, to slots; None if it has none."""
        return ZAK if self.shaping or self.has_windows else precoder_of(self.wave)

    @cached_property
    def sample_rate(self) -> float:
        return self.grid.sample_rate * self.oversampling

    @cached_property
    def n_samples(self) -> int:
        """The length of a frame, with its prefixes and its pulses' tails."""
        if self.framing is not None:
            return self.framing.n_samples
        return int(self.batched.modulate(np.zeros(self.grid.shape, complex), threads=1).size)

    @cached_property
    def received_shape(self) -> tuple[int, ...]:
        """Of one antenna's demodulated frame."""
        if self.framing is not None:
            return self.framing.rows, self.grid.N
        if self.shaping is not None:
            return self.grid.shape
        return self.batched.demodulate(np.zeros(self.n_samples, complex), threads=1).shape

    @property
    def time_bandwidth(self) -> float:
        """A frame's duration times its bandwidth."""
        if isinstance(self.wave, Shaped):
            return self.wave.time_bandwidth
        return self.n_samples / self.oversampling

    @property
    def extent(self) -> tuple[int, int]:
        """The first of the grid's samples that hold a frame's energy, and their number."""
        if not isinstance(self.wave, Shaped):
            return 0, self.n_samples // self.oversampling
        sent, length = self.wave.shaping.sent, self.wave.duration
        return (sent.start + sent.stop - length) // 2 + self.wave.shaping.origin, length

    def energy(self, x: Array) -> float:
        """That it takes to send these frames."""
        return float(np.sum(abs(x if self.is_ideal else self.batched.modulate(x, threads=1)) ** 2))

    def data_energy(self, is_data: Array) -> float:
        """The mean energy sent when these cells, `(M, N)`, hold independent unit symbols."""
        if self.shaping:
            return float(is_data.mean(axis=1) @ np.sum(self.shaping.sent.values**2, axis=1))
        if self.framing and not self.has_windows and (precoder := self.precoder):
            sources = self.framing.sources()
            slots, rows = np.divmod(sources[sources >= 0], self.grid.M)
            if precoder.keeps_rows or is_data.all():
                return float(is_data.mean(axis=1)[rows].sum())
            if precoder.along_samples:  # a symbol's energy is even over its slot, or over the frame
                by_slot = is_data.mean(axis=0)
                return float(
                    slots.size * by_slot.mean() if precoder.along_slots else by_slot[slots].sum()
                )
        cells, energy = np.flatnonzero(is_data), 0.0
        for part in np.array_split(cells, -(-cells.size * is_data.size // 2**20)):
            impulses = part[:, None] == np.arange(is_data.size)
            energy += self.energy(impulses.reshape(-1, *is_data.shape) * 1.0)
        return energy


# By the ids of waveforms that cannot change. Each is held, so no other object can get its id.
_KEPT: dict[int, Carrier] = {}
MOST_KEPT = 32


def carrier_of(given: Grid | Waveform) -> Carrier:
    """From the public form, in which a `Grid` stands for ideal pulses."""
    if (carrier := _KEPT.get(id(given))) is not None:
        return carrier
    carrier = _described(given)
    if isinstance(given, Grid | Precoded | Shaped):
        if len(_KEPT) >= MOST_KEPT:
            _KEPT.clear()
        _KEPT[id(given)] = carrier
    return carrier


def _described(given: Grid | Waveform) -> Carrier:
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
