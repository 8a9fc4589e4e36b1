"""From sent frames to received ones: waveform, channel and noise."""

from typing import NamedTuple

import numpy as np

from .. import _random as purposes
from .._checks import Array
from ..channel.noise import add_noise_in_place
from ..channel.paths import Paths
from ..channel.propagation import propagate
from ..estimation.pilot import Arrival
from ..grid import Grid
from . import batching
from .trial import Trial


class Air(NamedTuple):
    """The `Medium` of the batch that starts at frame `first`."""

    trial: Trial
    first: int
    paths: Paths

    @property
    def grid(self) -> Grid:
        return self.trial.link.grid

    @property
    def pilot_gain(self) -> float:
        return self.trial.pilot_gain

    def _with_noise(self, signal: Array, purpose: int = purposes.NOISE) -> Array:
        streams = self.trial.streams(purpose, self.first)
        return add_noise_in_place(signal, self.trial.noise_var, streams)

    def with_pilot_noise(self, samples: Array) -> Array:
        return self._with_noise(samples, purposes.PILOT_NOISE)

    def carry(self, x: Array, preamble: Array | None = None) -> Arrival:
        lead = 0 if preamble is None else preamble.shape[-1]
        met = self.paths.after(lead / self.grid.sample_rate) if lead else self.paths
        if self.trial.link.waveform is None:
            return self._by_ideal_pulses(x, preamble, met)
        wave = batching.waveform(self.trial.link.waveform)
        sent = wave.modulate(x, threads=1)
        if preamble is not None:
            sent = np.concatenate([preamble, sent], axis=-1)
        received = self._with_noise(propagate(sent, self.paths, self.grid.sample_rate, threads=1))
        y = wave.demodulate(received[..., lead:], threads=1)
        return Arrival(y, met, None if preamble is None else received[..., :lead])

    def _by_ideal_pulses(self, x: Array, preamble: Array | None, met: Paths) -> Arrival:
        """Such frames have no samples, so a preamble travels on its own."""
        y = self._with_noise(self.trial.link.channel(met).apply(x, threads=1))
        if preamble is None:
            return Arrival(y, met)
        clean = propagate(preamble, self.paths, self.grid.sample_rate, threads=1)
        return Arrival(y, met, self.with_pilot_noise(clean))
