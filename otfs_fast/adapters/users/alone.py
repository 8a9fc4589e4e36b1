"""The baseline receiver: it detects each user alone, and takes the others for white noise."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._checks import Array
from ..._random import USER, Streams
from ...channel.beamformer import BeamformedPaths, with_weights
from ...channel.correlation import Arrays
from ...constellation import MAX_LLR, Constellation
from ...detection.base import Detector
from ...detection.result import Detection
from ...detection.solution import Solution
from ...grid import FrameLayout
from ...operators.paths import energies
from ...operators.probing import probes
from ..antennas import public
from ..detector import Detected, DetectorAdapter
from ..medium import ChannelAdapter, Medium
from .allocation import Allocation
from .fading import with_columns


def _interference(
    H: ChannelAdapter, own: Array, others: Array, is_data: Array, threads: int
) -> Array:
    """The power of the white noise that would leave as much in this user's matched filter.

    `own` and `others` are what arrives of random symbols.
    """
    matched = H.block.adjoint(public(H.arrays, others), threads=threads)
    left = matched.reshape(len(own), *is_data.shape) * is_data
    return energies(left, len(own)) / np.maximum(energies(own, len(own)), 1e-300)


class EachAlone(DetectorAdapter):
    """It returns one detection of all users, in the layout of a joint one."""

    def __init__(self, block: Detector, medium: Medium, users: Sequence[Allocation]) -> None:
        super().__init__(block)
        self.medium, self.users = medium, users

    def with_iterations(self, iterations: int) -> None:
        return None

    def _channel_of(self, user: Allocation, channel: ChannelAdapter) -> ChannelAdapter:
        paths: Any = channel.block.paths
        if isinstance(paths, BeamformedPaths):
            own: Any = with_weights(
                paths, np.ascontiguousarray(paths.weights[..., user.streams, :, :])
            )
        else:
            own = with_columns(paths, user.streams)
        arrays = Arrays(user.streams.stop - user.streams.start, channel.arrays.receivers)
        span = getattr(channel.block, "doppler_span", None)
        return self.medium._replace(arrays=arrays, doppler_span=span).channel(own)

    def detect(
        self,
        y: Array,
        channel: ChannelAdapter,
        noise_var: Any,
        constellation: Constellation,
        streams: Streams,
        threads: int,
        layout: FrameLayout | None,
        prior_llr: Array | None = None,
        start: Solution | None = None,
    ) -> list[Any]:
        frames, shape = len(y), (channel.arrays.senders, *self.medium.carrier.grid.shape)
        is_data = np.ones(shape, bool) if layout is None else layout.is_data.reshape(shape)
        if layout is not None and layout.known.any():
            y = y - channel.apply(layout.known.astype(y.dtype).reshape(shape), threads=threads)
        probe = probes(1, is_data.size, y.dtype).reshape(shape) * is_data
        channels = [self._channel_of(user, channel) for user in self.users]
        arrivals = [
            np.broadcast_to(H.apply(probe[user.streams], threads=threads), y.shape)
            for user, H in zip(self.users, channels, strict=True)
        ]
        each_cell = frames, np.count_nonzero(is_data), constellation.bits_per_symbol
        bits, llr = np.zeros(each_cell, np.uint8), np.zeros(each_cell, y.real.dtype)
        total, first = sum(arrivals), 0
        for index, (user, H, own) in enumerate(zip(self.users, channels, arrivals, strict=True)):
            cells, width = is_data[user.streams], user.constellation.bits_per_symbol
            part = np.s_[:, first : (first := first + int(cells.sum())), :width]
            noise = noise_var + _interference(H, own, total - own, cells, threads)
            mask = public(H.arrays, cells, 0)
            mine = None if cells.all() else FrameLayout(mask, np.zeros(mask.shape))
            prior = None if prior_llr is None else prior_llr.reshape(each_cell)[part]
            prior = None if prior is None else prior.reshape(frames, -1)
            rng = streams.branch(USER + index)
            results = super().detect(y, H, noise, user.constellation, rng, threads, mine, prior)
            found = Detected(results, frames, width, cells.size, mine)
            soft = found.llr if user.code is None else found.required_llr()
            soft = MAX_LLR * (1.0 - 2.0 * found.bits) if soft is None else soft
            bits[part], llr[part] = (one.reshape(frames, -1, width) for one in (found.bits, soft))
        return [Detection(np.empty(0), bits.reshape(frames, -1), llr.reshape(frames, -1))]
