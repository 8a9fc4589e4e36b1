"""A link's channel as parallel ones, at points that are spread over its band and its frame."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np

from .._checks import Array
from ..channel.paths import PathArrays, Paths
from ..channel.propagation import in_samples
from ..link.link import Link, stages_of
from ..operators.response import channel_response, transfer_of
from ..operators.transfer import Transfer

BATCH = 64
# The response is averaged over this many points to each cycle of its fastest ripple.
POINTS_PER_CYCLE, FEWEST_POINTS = 8, 32
MOST_TIMES = 256  # or the number of slots, if that is more
MOST_FACTORED = 200  # points a frame at which a large matrix's eigenvalues are found
LEAST_GAIN = 1e-30  # a cell with less is taken to have this, which no allowed SNR makes useful


def _count(cycles: Array, most: int) -> int:
    """Points that follow paths which turn this often across the band or the frame."""
    ripple = np.ptp(cycles) if cycles.size else 0
    return min(math.ceil(max(POINTS_PER_CYCLE * ripple, FEWEST_POINTS)), most) if ripple else 1


def _middles(length: int, count: int) -> Array:
    """Of `count` equal parts of the indices below `length`."""
    return (np.arange(count) + 0.5) * length / count - 0.5


def _points(transfer: Transfer, paths: PathArrays) -> tuple[Array, Array]:
    """Subcarriers and times, in samples, that are spread evenly over the frame."""
    framing, is_path = transfer.framing, paths.gains != 0
    M, N, delays = framing.M, framing.N, paths.delays[is_path]
    has_notch = transfer.is_sampled and (delays % 1).any()
    subcarriers = transfer.lowest_subcarrier + _middles(M, M if has_notch else _count(delays, M))
    cycles = paths.dopplers[is_path] * framing.n_samples
    if framing.is_ideal:  # the channel stands still in each slot
        count = N if transfer.doppler_span is not None else _count(cycles, N)
        return subcarriers, M * _middles(N, count)
    count = _count(cycles, min(M * N, max(N, MOST_TIMES)))
    return subcarriers, framing.start + _middles(framing.period * (N - 1) + framing.rows, count)


def _eigenvalues(response: Array) -> Array:
    """Of `H H^H` at each point, for a response `(..., n_rx, n_tx, frequencies, times)`."""
    if response.shape[-4] > response.shape[-3]:
        response = response.swapaxes(-4, -3)
    *_, streams, _, frequencies, times = response.shape
    rows = response.reshape(*response.shape[:-2], -1)
    if streams > 2:
        # A stride that shares no factor with the rows' length spreads its points evenly.
        least = math.ceil(frequencies * times / MOST_FACTORED)
        stride = next(step for step in itertools.count(least) if math.gcd(step, times) == 1)
        return np.linalg.svd(np.moveaxis(rows[..., ::stride], -1, -3), compute_uv=False) ** 2
    powers = (rows.real**2 + rows.imag**2).sum(axis=-2)
    if streams == 1:
        return powers.swapaxes(-1, -2)
    first, second = np.moveaxis(powers, -2, 0)
    overlap = abs((rows[..., 0, :, :] * rows[..., 1, :, :].conj()).sum(axis=-2))
    middle, radius = (first + second) / 2, np.hypot((first - second) / 2, overlap)
    return np.stack([middle + radius, middle - radius], axis=-1)


def responder(link: Link) -> Callable[[Paths], Array]:
    """From paths to their response at some points, relative to the noise there."""
    medium = stages_of(link).blocks.medium
    carrier = medium.carrier
    window, cells = carrier.windows[0], (link.rx_antennas, medium.arrays.senders, *link.grid.shape)

    def in_cells(factor: Array | float) -> Callable[[Paths], Array]:
        return lambda paths: medium.response(paths).reshape(-1, *cells) * factor

    if carrier.shaping:
        noise = abs(channel_response(carrier.wave, Paths(1, 0, 0)))  # the receive pulse colours it
        return in_cells(np.maximum(noise, LEAST_GAIN) ** -0.5)
    if link.beamformer is not None:
        return in_cells(1 if window is None else window)
    transfer = transfer_of(carrier, link.delay_model, link.doppler_span)

    def respond(paths: Paths) -> Array:
        flat = in_samples(paths, link.grid.sample_rate, paths.batch_shape)
        if window is None:
            response = transfer.at(flat, *_points(transfer, flat), np.complex64)
        else:
            middles = transfer.framing.slot_times(1) + (link.grid.M - 1) / 2
            response = transfer.at(flat, transfer.subcarriers, middles, np.complex64) * window
        return response.reshape(paths.batch_shape + response.shape[1:])

    return respond


def power_gains(response: Array, frames: int) -> Array:
    """Of each frame's parallel channels, `(frames, time-frequency points, streams)`."""
    powers = _eigenvalues(response)
    return np.broadcast_to(powers, (frames, *powers.shape[-2:]))


def batches(link: Link, frames: int) -> Iterator[tuple[int, int]]:
    """The first frame and the count of each."""
    size = max(BATCH // (link.tx_antennas * link.rx_antennas), 1)
    return ((first, min(size, frames - first)) for first in range(0, frames, size))
