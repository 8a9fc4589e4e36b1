"""Any channel estimator, as one that takes a batch, bound to its waveform and channel range."""

from functools import cached_property, partial
from typing import Any

import numpy as np

from .._checks import Array
from .._method import Method, checked_block, takes_batches
from ..estimation.base import ChannelEstimate, Estimator
from ..estimation.data_aided.estimator import DataAided
from ..estimation.dmrs.estimator import DMRS, noise_of
from ..estimation.pilot import Pilot
from .antennas import ANTENNA_KEYWORDS, antenna_keywords, inner_paths, public
from .fading import stacked_paths
from .medium import Medium


def _pilot_method(block: Estimator) -> Method:
    """On a `DataAided` the field `pilot` would hide a subclass's method of that name."""
    own = getattr(type(block), "pilot", None)
    if isinstance(block, DataAided) and callable(own):
        return Method.of(partial(own, block), None, *ANTENNA_KEYWORDS)
    return Method.of(block, "pilot", *ANTENNA_KEYWORDS)


class EstimatorAdapter:
    """`has_own_estimate` is false for `DataAided` itself, whose first fit is the estimate."""

    def __init__(self, block: Estimator, medium: Medium, spread: Any) -> None:
        self.block = checked_block("estimator", block, Estimator)
        if spread is None:
            raise TypeError("with an estimator, fading must have a method spread(sample_rate)")
        self.carrier, self.arrays = medium.carrier, medium.arrays
        self.spread, self.takes_batches = spread, takes_batches(block)
        self._pilot = _pilot_method(block)
        self._estimate = Method.of(block, "estimate", "threads", *ANTENNA_KEYWORDS)
        self.has_own_estimate = getattr(type(block), "estimate", None) is not DataAided.estimate

    @property
    def suits_arrays(self) -> bool:
        listens = self.arrays.senders == 1 and "rx_antennas" in self._estimate.keywords
        return self.arrays.are_single or listens or "tx_antennas" in self._pilot.keywords

    @cached_property
    def pilot(self) -> Pilot:
        pilot = self._pilot(self.carrier.public, self.spread, **antenna_keywords(self.arrays))
        if not (self.has_own_estimate or self._is_pilot_of_data_aided(pilot)):
            raise ValueError(
                f"{type(self.block).__name__}.pilot is not the one that DataAided fits its model "
                "to, so it must define estimate as well"
            )
        return pilot

    @cached_property
    def data_aided(self) -> DataAided | None:
        """The block, if the receiver is to fit its model to the data."""
        block = self.block
        if not isinstance(block, DataAided) or not self._is_pilot_of_data_aided(self.pilot):
            return None
        return block if block.refits or not self.has_own_estimate else None

    def _is_pilot_of_data_aided(self, sent: Pilot) -> bool:
        if self._pilot.name is not None:  # no subclass's own
            return True
        grid = self.carrier.grid
        method = Method.of(self.block, "pilot", *ANTENNA_KEYWORDS)
        ours: Pilot = method(self.carrier.public, self.spread, **antenna_keywords(self.arrays))

        def numbered(pilot: Pilot) -> Array:
            cells = grid.size * self.arrays.senders
            count = cells if pilot.layout is None else pilot.layout.data_cells.size
            return pilot.place(np.arange(1.0, count + 1), grid)

        return not sent.outside.size and np.array_equal(numbered(ours), numbered(sent))

    def noise_from_pilot(self, y: Array) -> Array | None:
        """Each frame's noise variance, if the pilot shows it without a detection."""
        if type(self.block) is not DMRS:
            return None
        antennas = antenna_keywords(self.arrays).get("tx_antennas")
        return noise_of(
            self.block, public(self.arrays, y), self.carrier.public, self.spread, antennas
        )

    def estimate(self, received: Array, noise_var: Any, threads: int) -> ChannelEstimate:
        """From the pilot alone. `noise_var` is one value, or one a frame."""
        found = self._public_estimate(public(self.arrays, received), noise_var, threads)
        return ChannelEstimate(inner_paths(self.arrays, found.paths), found.error_var)

    def _public_estimate(self, received: Array, noise_var: Any, threads: int) -> ChannelEstimate:
        offered = {"threads": threads, **antenna_keywords(self.arrays)}
        setting = self.carrier.public, self.spread
        if self.takes_batches:
            return self._estimate(received, *setting, noise_var, **offered)
        variances = np.broadcast_to(noise_var, len(received)).tolist()
        each = [
            self._estimate(one[None], *setting, variance, **offered)
            for one, variance in zip(received, variances, strict=True)
        ]
        return ChannelEstimate(
            stacked_paths("an estimate's paths", [one.paths for one in each]),
            np.array([np.sum(one.error_var) for one in each], float),
        )
