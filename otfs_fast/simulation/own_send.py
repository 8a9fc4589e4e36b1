"""Runs the stages for a subclass of `Pilot` that overrides `send`, in the shapes that users see."""

import numpy as np

from .. import _random as purposes
from .._checks import Array
from ..adapters.antennas import inner_paths, public, public_paths
from ..channel.noise import add_noise_in_place
from ..channel.paths import Paths
from ..estimation.pilot import Arrival
from ..link.link import stages_of
from .stages import Capture, carried, transmitted
from .trial import Trial


class StageCourier:
    """The `Courier` of one batch."""

    def __init__(self, trial: Trial, first: int, paths: Paths, cuts: Array | None) -> None:
        self.trial, self.first, self.paths, self.cuts = trial, first, paths, cuts
        self.blocks, self.grid, gain = (
            stages_of(trial.link).blocks,
            trial.link.grid,
            trial.pilot_gain,
        )
        self.pilot_gain = gain[:, 0] if np.ndim(gain) else gain
        self.samples: Array | None = None

    def carry(self, x: Array, preamble: Array | None = None) -> Arrival:
        trial, first, arrays = self.trial, self.first, self.blocks.arrays
        frames = x.reshape(len(x), *self.blocks.frame_shape)
        sent = transmitted(
            trial, first, frames, None if preamble is None else preamble[:, None], None
        )
        y, paths, pilot, self.samples, self.cuts = carried(
            trial, first, sent, self.paths, self.cuts
        )
        pilot = None if pilot is None else public(arrays, pilot)
        return Arrival(public(arrays, y), public_paths(arrays, paths), pilot)

    def with_pilot_noise(self, samples: Array) -> Array:
        streams = self.trial.streams(purposes.PILOT_NOISE, self.first)
        return add_noise_in_place(samples, self.trial.noise_var, streams)

    def captured(self, x: Array) -> Capture:
        arrays = self.blocks.arrays
        y, paths, pilot = self.blocks.pilot.send(public(arrays, x), self)
        if arrays.are_single:
            y, pilot = y[:, None], None if pilot is None else pilot[:, None]
        return Capture(y, inner_paths(arrays, paths), pilot, self.samples, self.cuts)
