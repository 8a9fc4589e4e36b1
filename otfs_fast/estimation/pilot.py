"""What an estimator has the transmitter send, and how that reaches the receiver."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import NamedTuple, Protocol

import numpy as np

from .. import _checks as check
from .._checks import Array, Shape
from ..channel.paths import Paths
from ..grid import FrameLayout, Grid
from .pn.sequence import pilot_channel
from .pn.taps import Taps


class Arrival(NamedTuple):
    """What comes out of the channel.

    Attributes:
        y: The received frames.
        paths: The true channel, with `t = 0` at the frame's first sample.
        pilot: What came of a pilot outside the frame, if there is one.
    """

    y: Array
    paths: Paths
    pilot: Array | None = None


class Courier(Protocol):
    """All that lies between a batch's frames and the receiver, as `Pilot.send` sees it."""

    @property
    def grid(self) -> Grid: ...

    @property
    def pilot_gain(self) -> float | Array:
        """The amplitude at which a pilot outside the frame is sent: one, or a row a frame."""

    def carry(self, x: Array, preamble: Array | None = None) -> Arrival:
        """Send the frames, each after its row of `preamble`."""

    def with_pilot_noise(self, samples: Array) -> Array:
        """Add noise that is independent of the frames', in place."""


@dataclass(frozen=True, eq=False)
class Pilot:
    """What an estimator has the transmitter send: exactly one of these.

    For another kind of pilot, derive from this class and override its methods.

    Args:
        layout: Pilot and guard cells inside the frame. The estimator gets the received frame.
        preamble: Samples sent just before the frame. It gets as many received samples.
        sequence: Samples for the paper's index model, in which the frame's delay and Doppler bins
            act as the `Taps` of `pilot_channel`. It gets that channel's noisy output.
    """

    layout: FrameLayout | None = None
    preamble: Array | None = None
    sequence: Array | None = None

    def __post_init__(self) -> None:
        given = [field.name for field in fields(Pilot) if getattr(self, field.name) is not None]
        if len(given) != 1:
            raise ValueError(
                f"a Pilot needs exactly one of layout, preamble, sequence; got {given}"
            )

    @property
    def outside(self) -> Array:
        """The samples that are sent outside the frame; they cost time and energy."""
        samples = self.sequence if self.preamble is None else self.preamble
        return np.zeros(0) if samples is None else np.asarray(samples)

    def place(self, symbols: Array, grid: Grid) -> Array:
        """Frames from data symbols `(..., data cells)`. Symbols of zero give the pilot alone."""
        if self.layout is None:
            return symbols.reshape(*symbols.shape[:-1], *grid.shape)
        return self.layout.place(symbols)

    def send(self, x: Array, medium: Courier) -> Arrival:
        """Send a batch of frames, and with them whatever goes outside the frame.

        A link calls this only if a subclass overrides it.
        """
        if self.preamble is None and self.sequence is None:
            return medium.carry(x)
        samples = (self.outside * medium.pilot_gain).astype(x.dtype)
        if self.preamble is not None:
            y, paths, received = medium.carry(x, check.flatten(samples, (len(x),), 1))
        else:
            y, paths, _ = medium.carry(x)
            clean = pilot_channel(samples, _taps(paths, medium.grid), threads=1)
            received = medium.with_pilot_noise(check.flatten(clean, (len(x),), 1))
        assert received is not None
        return Arrival(y, paths, (received / medium.pilot_gain).astype(received.dtype, copy=False))


def _taps(paths: Paths, grid: Grid) -> Taps:
    return Taps.from_paths(paths, grid.sample_rate, grid.size)


def through_taps(sequences: Array, paths: Paths, grid: Grid) -> Array:
    """The index model, from one sender's `(frames, n)` to `(frames, n_rx, n)`.

    The rows differ only by a gain, so the first stands for all.
    """
    peak = abs(sequences[0]).argmax()
    gains = abs(sequences[:, peak, None, None]) / (abs(sequences[0, peak]) or 1)
    return gains * pilot_channel(sequences[0], _taps(paths[..., 0], grid), threads=1)


class NoPilot(Pilot):
    """For a receiver that is given the channel."""

    def __init__(self, frame_shape: Shape) -> None:
        self.frame_shape = frame_shape

    def place(self, symbols: Array, grid: Grid) -> Array:
        return symbols.reshape(*symbols.shape[:-1], *self.frame_shape)
