"""How a link's frames travel: as a waveform's samples, or on the paper's ideal pulses."""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from .. import _checks as check
from .._checks import Array, Shape
from ..channel.correlation import Arrays
from ..channel.paths import Paths
from ..channel.propagation import DELAY_MODELS, slot_framing
from ..grid import Grid
from ..modulation.framing import Framing
from ..modulation.precoded import framing_of, has_slots, precoder_of
from ..modulation.shaped import Shaped
from ..modulation.waveforms import Waveform
from ..operators.base import Channel
from ..operators.ideal import IdealChannel
from ..operators.mimo import MimoChannel
from ..operators.response import channel_response
from ..operators.waveform_channel import WaveformChannel
from ..operators.whitening import whitened
from .method import Method, checked_block, takes_batches


def own_detector(waveform: object) -> str | None:
    """The name of the detector that a waveform, or its class, is used with unless told."""
    return getattr(waveform, "default_detector", None)


class Pulses(ABC):
    """What the other stages need to know of the waveform.

    Attributes:
        carrier: In the public form that estimators get: the waveform, or the grid.
        delay_model: The model of fractional delays.
        framing: The slots of the continuous delay model; None for the sampled one.
        oversampling: Its samples come at this multiple of the grid's rate.
        time_origin: The seconds from a frame's first sample to the channel's `t = 0`.
    """

    grid: Grid
    arrays: Arrays
    carrier: Grid | Waveform
    delay_model: str
    has_samples: bool
    takes_batches = True
    default_detector = "ep"
    prefix_length = 0
    oversampling = 1
    time_origin = 0.0
    framing: Framing | None = None

    @property
    def sample_rate(self) -> float:
        return self.grid.sample_rate * self.oversampling

    @property
    def time_bandwidth(self) -> float:
        """A frame's duration times its bandwidth."""
        return self.n_samples / self.oversampling

    def whitened(self, y: Array, threads: int) -> Array:
        """Received frames, filtered so that their noise is white."""
        return y

    @property
    @abstractmethod
    def n_samples(self) -> int:
        """The length of a frame, prefixes included."""

    @property
    @abstractmethod
    def received_shape(self) -> Shape:
        """Of one antenna's demodulated frame."""

    @abstractmethod
    def modulate(self, x: Array, threads: int) -> Array: ...

    @abstractmethod
    def demodulate(self, samples: Array, threads: int) -> Array: ...

    @abstractmethod
    def channel(self, paths: Paths, *, is_estimate: bool = False) -> Channel:
        """The map from sent to received frames."""

    @abstractmethod
    def response(self, paths: Paths) -> Array:
        """The gain of each time-frequency cell."""

    @abstractmethod
    def energy(self, x: Array) -> float:
        """That it takes to send these frames."""

    @abstractmethod
    def data_energy(self, is_data: Array) -> float:
        """The mean energy sent when these cells hold independent symbols of unit energy."""


class IdealPulses(Pulses):
    has_samples = False

    def __init__(self, grid: Grid, arrays: Arrays, doppler_span: int | None) -> None:
        self.grid = self.carrier = grid
        self.arrays, self.doppler_span, self.delay_model = arrays, doppler_span, "sampled"

    @property
    def n_samples(self) -> int:
        return self.grid.size

    @property
    def received_shape(self) -> Shape:
        return self.grid.shape

    def modulate(self, x: Array, threads: int) -> Array:
        raise ValueError("ideal pulses have no samples; give a waveform such as OTFS")

    def demodulate(self, samples: Array, threads: int) -> Array:
        raise ValueError("ideal pulses have no samples; give y, the received frames, instead")

    def channel(self, paths: Paths, *, is_estimate: bool = False) -> Channel:
        # An estimate describes the channel as received, so it is not truncated again.
        span = None if is_estimate else self.doppler_span
        if self.arrays.are_single:
            return IdealChannel(self.grid, paths, span)
        return MimoChannel(self.grid, paths, delay_model=self.delay_model, doppler_span=span)

    def response(self, paths: Paths) -> Array:
        return channel_response(self.grid, paths, doppler_span=self.doppler_span)

    def energy(self, x: Array) -> float:
        return float(np.sum(abs(x) ** 2))

    def data_energy(self, is_data: Array) -> float:
        return float(is_data.sum())


class _Batched:
    """Stands in for a user's waveform: it takes any batch, and `threads` or none."""

    def __init__(self, wave: Waveform, oversampling: int) -> None:
        self.oversampling = oversampling
        self._wave, self.grid, self._takes_batches = wave, wave.grid, takes_batches(wave)
        self._modulate = Method.of(wave, "modulate", "threads")
        self._demodulate = Method.of(wave, "demodulate", "threads")

    def _call(self, method: Method, given: Any, axes: int, threads: int | None) -> Array:
        batch, tail = np.shape(given)[:-axes], np.shape(given)[-axes:]
        rows = np.reshape(given, (math.prod(batch), *tail))
        if self._takes_batches or not len(rows):
            out = np.asarray(method(rows, threads=threads))
        else:  # copied at once: a block may write each frame's result into the same array
            out = np.concatenate([np.array(method(one[None], threads=threads)) for one in rows])
        return out.reshape(batch + out.shape[1:])

    def modulate(self, x: Any, *, threads: int | None = None) -> Array:
        return self._call(self._modulate, x, 2, threads)

    def demodulate(self, samples: Any, *, threads: int | None = None) -> Array:
        return self._call(self._demodulate, samples, 1, threads)

    def __getattr__(self, name: str) -> Any:
        """A user's detector finds their waveform's attributes on `H.waveform`."""
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._wave, name)


class WaveformPulses(Pulses):
    has_samples = True

    def __init__(self, wave: Waveform, arrays: Arrays, delay_model: str | None) -> None:
        self.carrier = checked_block("waveform", wave, Waveform)
        self.grid, self.arrays, self.takes_batches = wave.grid, arrays, takes_batches(wave)
        self.default_detector = own_detector(wave) or self.default_detector
        self.prefix_length = getattr(wave, "prefix_length", 0)
        self.oversampling = check.integer("oversampling", getattr(wave, "oversampling", 1), 1)
        self._batched = _Batched(wave, self.oversampling)
        is_ours = type(wave).__module__.startswith("otfs_fast.")
        self._for_channels: Waveform = wave if is_ours or has_slots(wave) else self._batched
        default = "continuous" if has_slots(wave) else "sampled"
        self.delay_model = check.choice("delay_model", delay_model or default, DELAY_MODELS)
        if self.delay_model == "continuous":
            self.framing = slot_framing("the waveform", wave)

    @cached_property
    def _silence(self) -> Array:
        return self.modulate(np.zeros((1, *self.grid.shape), complex), 1)

    @property
    def n_samples(self) -> int:
        return self._silence.size

    @cached_property
    def received_shape(self) -> Shape:
        return self.demodulate(self._silence, 1).shape[1:]

    def modulate(self, x: Array, threads: int) -> Array:
        return self._batched.modulate(x, threads=threads)

    def demodulate(self, samples: Array, threads: int) -> Array:
        return self._batched.demodulate(samples, threads=threads)

    def channel(self, paths: Paths, *, is_estimate: bool = False) -> Channel:
        kind = WaveformChannel if self.arrays.are_single else MimoChannel
        return kind(self._for_channels, paths, delay_model=self.delay_model)

    def response(self, paths: Paths) -> Array:
        return channel_response(self._for_channels, paths, delay_model=self.delay_model)

    def energy(self, x: Array) -> float:
        return float(np.sum(abs(self.modulate(x, 1)) ** 2))

    def data_energy(self, is_data: Array) -> float:
        return sum(map(self._antenna_energy, is_data.reshape(-1, *self.grid.shape)))

    def _antenna_energy(self, is_data: Array) -> float:
        wave, precoder = self.carrier, precoder_of(self.carrier)
        if has_slots(wave) and precoder:
            sources = framing_of(wave).sources()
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


class ShapedPulses(WaveformPulses):
    """`ZakOTFS` and `ODDM`, which have one exact delay model."""

    def __init__(self, wave: Shaped, arrays: Arrays, delay_model: str | None) -> None:
        super().__init__(wave, arrays, None)
        self.delay_model = check.choice("delay_model", delay_model or "continuous", DELAY_MODELS)
        self.wave = self._for_channels = wave
        self.time_origin = wave.time_origin

    @property
    def time_bandwidth(self) -> float:
        return self.wave.time_bandwidth

    def whitened(self, y: Array, threads: int) -> Array:
        return whitened(self.wave.shaping, y, threads)

    def _antenna_energy(self, is_data: Array) -> float:
        by_row = np.sum(self.wave.shaping.sent.values**2, axis=1)
        return float(is_data.mean(axis=1) @ by_row)


def pulses_of(
    carrier: Grid | Waveform,
    arrays: Arrays,
    delay_model: str | None = None,
    doppler_span: int | None = None,
) -> Pulses:
    if isinstance(carrier, Grid):
        if delay_model is not None:
            check.choice("delay_model", delay_model, DELAY_MODELS)
        return IdealPulses(carrier, arrays, doppler_span)
    if doppler_span is not None:
        raise ValueError("doppler_span is for ideal pulses, got a waveform as well")
    if isinstance(carrier, Shaped):
        return ShapedPulses(carrier, arrays, delay_model)
    return WaveformPulses(carrier, arrays, delay_model)
