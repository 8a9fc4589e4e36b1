"""The channel between shaped pulses, at one sample a delay bin."""

from typing import Any

import numpy as np

from .._checks import Array
from ..channel.paths import PathArrays
from ..modulation.precoder import ZAK
from ..modulation.pulses import Pulse
from ..modulation.shaping import Shaping
from .operator import Node
from .paths import PathOperator
from .plans import EXACT, Plan, plan_of, product
from .whitening import MatchedNoise


class ShapedOperator(PathOperator):
    """Delays are in samples, and Dopplers in cycles a sample.

    Attributes:
        shaping: What the paths act between.
        matched: The receiver's own shaping, which colours the noise.
        error: The share of a product's energy that may be wrong.
    """

    def __init__(
        self, shaping: Shaping, matched: Shaping, paths: PathArrays, error: float = 0.0
    ) -> None:
        shape = shaping.M, shaping.N
        noise = None if matched.is_white else MatchedNoise(matched, paths.gains.shape[1])
        super().__init__(paths, shape, shape, ZAK, noise)
        self.shaping, self.matched, self.error = shaping, matched, error
        self._plans: dict[int, Plan] = {}

    def with_paths(self, paths: PathArrays) -> "ShapedOperator":
        return ShapedOperator(self.shaping, self.matched, paths, self.error)

    def within(self, error: float) -> "ShapedOperator":
        return ShapedOperator(self.shaping, self.matched, self.paths, error)

    @property
    def kind(self) -> tuple[Any, ...]:
        return self.shaping, self.matched

    def _plan(self, itemsize: int) -> Plan:
        if itemsize not in self._plans:
            error = max(self.error, EXACT[itemsize])
            self._plans[itemsize] = plan_of(self.shaping, self.paths, error)
        return self._plans[itemsize]

    def forward(self, x: Array, threads: int) -> Array:
        return product(self._plan(x.itemsize), x, threads)

    def adjoint(self, y: Array, threads: int) -> Array:
        return product(self._plan(y.itemsize), y, threads, adjoint=True)

    def compiled(self, errors: Array, dtype: Any) -> Node:
        plan = plan_of(self.shaping, self.paths, errors.clip(EXACT[np.dtype(dtype).itemsize]))
        return Node("shaped", self.sent_shape, self.received_shape, self.frames, plan)

    def cell_gains(self) -> Array:
        shaping, (gains, delays, dopplers) = self.shaping, self.paths
        M, N, pulse = shaping.M, shaping.N, shaping.pulse
        sent, received = shaping.sent, shaping.received
        if pulse is None:  # at integer delays, a unit sample is a sinc that no shift narrows
            pulse, narrowing = Pulse("sinc"), np.zeros_like(dopplers)
        else:
            narrowing = dopplers
        slots, skipped = (
            received.first + np.arange(received.values.shape[1]),
            received.first - sent.first,
        )
        weights = np.mean(received.values * sent.values[:, skipped : skipped + slots.size], axis=0)
        times = slots * M + (M - 1) / 2 + shaping.origin - delays[..., None]
        turned = weights * np.exp(2j * np.pi * dopplers[..., None] * times)
        by_slot = np.zeros((N, *delays.shape), complex)
        np.add.at(by_slot, slots % N, np.moveaxis(turned, -1, 0))
        by_frequency, aliases = (
            np.zeros((len(gains), M, delays.shape[1]), complex),
            int(pulse.edge + 0.5),
        )
        for alias in range(-aliases, aliases + 1):
            frequencies = (np.fft.fftfreq(M) + alias)[:, None]
            sizes = pulse.spectrum(frequencies) * pulse.spectrum(frequencies + narrowing[:, None])
            by_frequency += sizes * np.exp(-2j * np.pi * frequencies * delays[:, None])
        by_time = gains[..., None] * np.moveaxis(by_slot, 0, -1)[:, None, None]
        return by_frequency[:, None, None] @ by_time
