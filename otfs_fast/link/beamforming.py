"""What a link's transmitter knows of the channel, and the weights that it makes of that."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .._checks import Array
from .._random import SOUNDING, Rng, Streams, as_streams
from ..adapters.airtime import Airtime
from ..adapters.antennas import has_frames, inner_paths
from ..adapters.fading import Channels
from ..adapters.medium import Medium
from ..channel.beamformer import (
    MAX_HISTORY,
    BeamformedPaths,
    Beamformer,
    checked_streams,
    rows_of,
    with_weights,
)
from ..channel.correlation import Arrays
from ..channel.impulse_response import Multipath, multipath
from ..channel.noise import add_noise_in_place
from ..channel.paths import Paths, Spread
from ..channel.prediction import Predictor, delay_basis
from ..modulation.carrier import Carrier

# The pairs of antennas times a frame's cells.
MAX_GAINS = 2**26


@dataclass(frozen=True)
class Sounder:
    """A beamformer in its link.

    Attributes:
        medium: Between the arrays themselves.
        spread: The fading's, if it has one.
        is_estimated: Whether the receiver estimates the beamformed channel.
        amplitudes: Of each receiver's streams, where a downlink serves several.
    """

    block: Beamformer
    medium: Medium
    spread: Any
    is_estimated: bool
    dtype: Any
    amplitudes: tuple[float, ...] = (1.0,)

    def __post_init__(self) -> None:
        checked_streams(self.block.streams, *self.medium.arrays[:2])
        size = math.prod(self.medium.arrays[:2]) * self.medium.carrier.grid.size
        check.integer("with a beamformer, pairs of antennas times cells", size, 1, MAX_GAINS)
        if self.block.predict:
            if not isinstance(self.spread, Spread):
                raise TypeError("with predict, fading must have a method spread(sample_rate)")
            slots = self.block.csi_age / self._slot_duration
            check.number("with predict, csi_age in slots", slots, 0, MAX_HISTORY)

    @property
    def of_streams(self) -> Medium:
        """As the transmitter's other blocks and the receiver see it."""
        return self.medium._replace(arrays=Arrays(self._streams, self.medium.arrays.receivers))

    @property
    def _streams(self) -> int:
        return self.block.streams * len(self.amplitudes)

    @property
    def lookback(self) -> float:
        """The seconds from the earliest response that it sees to the frame."""
        return self._age(self._earlier_frames)

    def beamformed(
        self, channels: Channels, count: int, later: float, noise_var: Any, streams: Streams
    ) -> BeamformedPaths:
        """For `count` frames that are sent this much later."""
        weights = self.weights(self.seen(channels, count, later, streams), noise_var)
        return with_weights(self.rays(channels, count, later), weights)

    def given(self, paths: Multipath, noise_var: ArrayLike | None, rng: Rng) -> BeamformedPaths:
        """See `Link.beamform`."""
        flat, batch = self.flattened(paths)
        count = math.prod(batch)
        variances = None if noise_var is None else check.variance_per_frame(noise_var, batch)
        found = self.beamformed(flat, count, 0.0, variances, as_streams(rng, SOUNDING))
        return cast(BeamformedPaths, found[np.arange(count).reshape(batch)])

    def flattened(self, paths: Multipath) -> tuple[Channels, check.Shape]:
        """A caller's channels with a row a frame, and their batch's shape."""
        arrays = self.medium.arrays
        channel = multipath("paths", paths)
        channel = channel if isinstance(paths, BeamformedPaths) else inner_paths(arrays, channel)
        batch, antennas = channel.batch_shape[:-2], (arrays.receivers, arrays.senders)
        if channel.batch_shape[-2:] != antennas or not math.prod(batch):
            raise ValueError(
                f"paths must be at least one channel, with a batch shape that ends in {antennas}; "
                f"got {channel.batch_shape}"
            )
        return Channels([channel[None][rows_of(batch, batch)]]), batch

    def checked(self, paths: Multipath) -> BeamformedPaths:
        """Paths without weights get those of `Link.beamform` at its defaults."""
        if not isinstance(paths, BeamformedPaths):
            if self.block.method == "mmse":
                raise ValueError(
                    "with the method 'mmse', paths must come from link.beamform(paths, noise_var); "
                    "got some without weights"
                )
            return self.given(paths, None, 0)
        (senders, receivers, _), grid = self.medium.arrays, self.medium.carrier.grid
        found = paths.batch_shape[-2], *paths.weights.shape[-4:]
        if found != (wanted := (receivers, senders, self._streams, *grid.shape)):
            raise ValueError(
                f"paths must be beamformed for this link's (n_rx, n_tx, streams, M, N) = {wanted}, "
                f"got {found}"
            )
        return paths

    def rays(self, channels: Channels, count: int, later: float, age: float = 0.0) -> Paths:
        """A row a frame. Snapshots have no past, so they begin with the first response seen."""
        start = 0.0 if isinstance(channels.parts[0], Paths) else self.lookback
        rays = channels.rays(Airtime.of(self.medium.carrier, self.dtype), later + (start - age))
        return rays if has_frames(rays) else rays[None][np.zeros(count, np.intp)]

    def seen(self, channels: Channels, count: int, later: float, streams: Streams) -> Array:
        """The response that the transmitter takes each cell to have."""

        def sounded(frames_before: int) -> Array:
            rays = self.rays(channels, count, later, self._age(frames_before))
            response = self.medium.cell_gains(rays, self.dtype)
            if (error_db := self.block.csi_error_db) is None:
                return response
            return add_noise_in_place(
                response, 10 ** (error_db / 10), streams.branch(frames_before)
            )

        if not self.block.predict:
            return sounded(0)
        grid = self.medium.carrier.grid
        longest = self.spread.max_delay * grid.sample_rate
        basis = delay_basis(grid.M, self._lowest_subcarrier, longest).astype(self.dtype)
        by_frame = [basis.conj().T @ sounded(i) for i in range(self._earlier_frames, -1, -1)]
        by_delay = np.concatenate(by_frame, axis=-1)
        ahead = np.empty_like(by_frame[0])
        for frame, delay in np.ndindex(count, basis.shape[1]):
            gains = by_delay[frame, :, :, delay].astype(complex)
            found = self._predictor.ahead(gains.reshape(-1, gains.shape[-1]), grid.N)
            ahead[frame, :, :, delay] = found.reshape(*gains.shape[:2], grid.N)
        return basis @ ahead

    def weights(self, response: Array, noise_var: Any, **receivers: Any) -> Array:
        """`receivers` are the `antennas` and `streams` of `Beamformer.weights`."""
        is_centred = not self.medium.carrier.is_ideal
        weights = self.block.weights(response, noise_var, is_centred=is_centred, **receivers)
        if self.is_estimated:
            weights *= self._phases_for_estimator(weights).astype(weights.dtype)
        if set(self.amplitudes) != {1.0}:
            each = np.repeat(self.amplitudes, self.block.streams).astype(weights.real.dtype)
            weights *= each[:, None, None]
        return weights

    def _phases_for_estimator(self, weights: Array) -> Array:
        """A beam's phase is free, and these make its channel more like one of paths.

        It no longer turns from slot to slot, so the channel turns there as it does within a slot,
        which is what the ICI follows. And it has the common delay of `beamformed_spread`.
        """
        steps = np.einsum("ftsmn,ftsmn->fsn", weights[..., :-1], weights[..., 1:].conj())
        by_slot = np.pad(np.cumsum(np.angle(steps), axis=-1), [(0, 0), (0, 0), (1, 0)])
        grid, lowest = self.medium.carrier.grid, self._lowest_subcarrier
        hertz = ((np.arange(grid.M) - lowest) % grid.M + lowest) * grid.subcarrier_spacing
        delay = _common_delay(self.block, self.medium.carrier, self.spread)
        return np.exp(1j * (by_slot[:, None, :, None] - 2 * np.pi * delay * hertz[:, None]))

    @property
    def _lowest_subcarrier(self) -> int:
        return 0 if self.medium.carrier.is_ideal else -(self.medium.carrier.grid.M // 2)

    @property
    def _slot_duration(self) -> float:
        grid, framing = self.medium.carrier.grid, self.medium.carrier.framing
        return (grid.M if framing is None else framing.period) / grid.sample_rate

    @cached_property
    def _predictor(self) -> Predictor:
        return Predictor(self.block.csi_age / self._slot_duration, self.block.csi_history)

    @property
    def _earlier_frames(self) -> int:
        slots = self._predictor.slots - 1 if self.block.predict else 0
        return math.ceil(slots / self.medium.carrier.grid.N)

    def _age(self, frames_before: int) -> float:
        return self.block.csi_age + frames_before * self.medium.carrier.grid.N * self._slot_duration


def _common_delay(block: Beamformer, carrier: Carrier, spread: Any) -> float:
    """Weights that follow the channel over frequency give it delays on both sides of 0."""
    if not isinstance(spread, Spread) or is_wideband(block, carrier):
        return 0.0
    room = carrier.grid.M - 1 if carrier.is_ideal else carrier.prefix_length
    return min(spread.max_delay, room / 2 / carrier.grid.sample_rate)


def is_wideband(block: Beamformer, carrier: Carrier) -> bool:
    return block.subband is None or block.subband >= carrier.grid.M


def beamformed_spread(block: Beamformer, carrier: Carrier, spread: Any) -> Any:
    """That of the channel times its own conjugate, as far as the prefix has room for it."""
    if not isinstance(spread, Spread):
        return spread
    low, high = spread.doppler_ends
    low, high = low - (high - low) / 2, high + (high - low) / 2
    ends = None if spread.doppler_range is None else (low, high)
    spread = replace(spread, max_doppler=max(high, -low), doppler_range=ends, shares_delays=True)
    delay = _common_delay(block, carrier, spread)
    return replace(spread, max_delay=2 * delay, whole_delays=False) if delay else spread
