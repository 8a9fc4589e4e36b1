"""`receive`: the data-aided receiver, for frames that no `Link` sent."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from ..adapters.blocks import Blocks, constellation_named
from ..adapters.detector import DetectorAdapter, detector_named
from ..adapters.estimator import EstimatorAdapter
from ..adapters.medium import medium_of
from ..channel.correlation import checked_arrays
from ..channel.paths import Spread
from ..estimation.data_aided.bem_range import assumed_spread
from ..estimation.data_aided.estimator import DataAided
from ..grid import Grid
from ..modulation.carrier import carrier_of
from ..modulation.waveforms import Waveform
from ..receiver.receiver import Receiver
from ..receiver.reception import Reception, received
from ..runtime import resolve_threads
from .refusals import Parts, check_parts


def receive(
    y: ArrayLike,
    carrier: Grid | Waveform,
    estimator: DataAided,
    noise_var: ArrayLike | None,
    constellation: Any,
    *,
    spread: Spread | None = None,
    detector: Any = None,
    code: Any = None,
    turbo_passes: int = 1,
    tx_antennas: int = 1,
    rx_antennas: int = 1,
    threads: int | None = None,
) -> Reception:
    """Estimate the channel and detect, by turns. `Link.receive` does so for any estimator.

    Args:
        y: Received frames `(..., rows, N)`, at any scale. They were sent as
            `estimator.pilot(carrier, spread).place(symbols, grid)`.
        carrier: The waveform, or a `Grid` for ideal pulses.
        estimator: A `DataAided`.
        noise_var: Per complex sample: one value, one per frame, or None to estimate it.
        constellation: A `Constellation` or its name.
        spread: The channel's range, unless the estimator has `max_delay` and `max_doppler`.
        detector: As for `Link`.
        code: Its words fill the data cells either as `code.encode` gives them, or interleaved and
            scrambled as a `Link` sends them. The received bits show which.
        turbo_passes: As for `Link`.
        tx_antennas: As for `Link`. With several at either end, give this number to `pilot` too.
        rx_antennas: Then `y` is `(..., rx_antennas, rows, N)`.
        threads: Defaults to all that the process may use. It does not affect the result.
    """
    workers = resolve_threads(threads)
    medium = medium_of(carrier_of(carrier), checked_arrays(tx_antennas, rx_antennas, "low"))
    within = assumed_spread(check.instance("estimator", estimator, DataAided), spread)
    blocks = Blocks(
        medium,
        constellation_named(constellation),
        DetectorAdapter(detector_named(detector, medium.carrier.default_detector)),
        EstimatorAdapter(estimator, medium, replace(within, delay_model=medium.delay_model)),
        code,
        turbo_passes,
    )
    check_parts(Parts(blocks))
    best = _Attempt.of(blocks, y, noise_var, workers)
    if code is not None and best.out.bits.size and not np.any(best.out.is_valid):
        plain = _Attempt.of(replace(blocks, is_scrambled=False), y, best.out.noise_var, workers)
        best = max(best, plain, key=_Attempt.merit)
    for warning in best.warnings:
        check.warn(warning)
    return best.out


class _Attempt(NamedTuple):
    """The frames as received with one order of the coded bits."""

    blocks: Blocks
    out: Reception
    warnings: list[Warning]

    @classmethod
    def of(cls, blocks: Blocks, y: ArrayLike, noise_var: Any, threads: int) -> _Attempt:
        with check.holding_warnings() as held:
            return cls(blocks, received(Receiver(blocks), threads, y=y, noise_var=noise_var), held)

    def merit(self) -> tuple[bool, float]:
        """Whether any frame is valid, then the decoded words' log-likelihood less a constant."""
        assert self.blocks.frame_code is not None
        words = self.blocks.frame_code.encode(self.out.bits.copy(), threads=1)
        return bool(np.any(self.out.is_valid)), -float(np.sum(self.out.llr * words, dtype=float))
