"""The outage probability of a link: the block error rate that no code can beat."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .._checks import Array
from ..channel.paths import PathArrays, Paths
from ..channel.propagation import in_samples
from ..link.link import Link, harq_plan, stages_of
from ..operators.response import channel_response, transfer_of
from ..operators.transfer import Transfer
from ..simulation.chain import draw_channels, met
from ..simulation.trial import checked_trial

FRAMES, BATCH = 20_000, 64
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


def _responder(link: Link) -> Callable[[Paths], Array]:
    """From paths to their response at some points, relative to the noise there."""
    medium = stages_of(link).blocks.medium
    carrier = medium.carrier
    if link.beamformer is not None and not carrier.shaping:
        at_sender = 1 if carrier.windows[0] is None else carrier.windows[0]
        return lambda paths: medium.response(paths) * at_sender
    if carrier.shaping:
        noise = abs(channel_response(carrier.wave, Paths(1, 0, 0)))  # the receive pulse colours it
        return lambda paths: medium.response(paths) / np.sqrt(np.maximum(noise, LEAST_GAIN))
    transfer = transfer_of(carrier, link.delay_model, link.doppler_span)
    window = carrier.windows[0]

    def respond(paths: Paths) -> Array:
        flat = in_samples(paths, link.grid.sample_rate, paths.batch_shape)
        if window is None:
            response = transfer.at(flat, *_points(transfer, flat), np.complex64)
        else:
            middles = transfer.framing.slot_times(1) + (link.grid.M - 1) / 2
            response = transfer.at(flat, transfer.subcarriers, middles, np.complex64) * window
        return response.reshape(paths.batch_shape + response.shape[1:])

    return respond


def _power_gains(response: Array, frames: int) -> Array:
    """Of each frame's parallel channels, `(frames, time-frequency points, streams)`."""
    powers = _eigenvalues(response)
    return np.broadcast_to(powers, (frames, *powers.shape[-2:]))


def _needed_snr_db(powers: Array, bits: float) -> Array:
    """Where `log2(1 + snr * powers)`, summed over streams and averaged over points, is `bits`.

    That is convex in `log(snr)`, so Newton's method descends to it from the right.
    """
    target = bits * math.log(2) / powers.shape[2]
    logs = np.log(np.maximum(powers.reshape(len(powers), -1), LEAST_GAIN))
    level = target - logs.mean(axis=1, keepdims=True)
    for _ in range(50):
        snrs = np.exp(np.clip(level + logs, -60, 80))
        excess = np.log1p(snrs).mean(axis=1, keepdims=True) - target
        step = excess / (snrs / (1 + snrs)).mean(axis=1, keepdims=True)
        level -= step
        if abs(step).max() < 1e-3:
            break
    return level[:, 0] * (10 / math.log(10))


def bits_per_cell(link: Link) -> float:
    """Information bits, of all antennas together, in each cell that carries data."""
    if link.layout is None:
        return link.bits_per_frame / link.grid.size
    return link.bits_per_frame / int(link.layout.is_data.reshape(-1, link.grid.size).any(0).sum())


def outage_bound(snr_db: ArrayLike, link: Link, *, frames: int = FRAMES, seed: int = 0) -> Array:
    """The share of frames whose channel cannot carry the link's information bits at this Es/N0.

    A frame's capacity is the mean of `log2(1 + snr |H(f, t)|^2)` over its band and duration: that
    of Gaussian symbols, infinite block length and a known channel. `H(f, t)` is the function that
    `channel_response` samples, so ideal pulses and waveforms differ in their band. With antennas
    it is a matrix, which the transmitter knows only through its beamformer. With HARQ, the
    capacities of all transmissions add up.

    Args:
        snr_db: Es/N0 per data symbol.
        link: Gives the fading, the grid, and the information bits for each data cell.
        frames: Channels to draw. Values below about `10 / frames` are rough.
        seed: The channels are those that `simulate` draws with this seed.

    Examples:
        >>> link = of.preset("eva-coded")
        >>> of.outage_bound([2, 5], link, frames=1000).round(2).tolist()
        [0.32, 0.03]
    """
    snrs, trial = check.reals("snr_db", snr_db), checked_trial(link, 0, seed, False)
    if link.beamformer is not None and link.beamformer.method == "mmse":
        raise ValueError("the outage bound needs weights that do not depend on the SNR, got 'mmse'")
    needed = np.empty(check.integer("frames", frames, 1))
    respond = _responder(link)
    starts = np.arange(link.harq_transmissions) * harq_plan(link).round_trip
    batch = max(BATCH // (link.tx_antennas * link.rx_antennas), 1)
    for first in range(0, frames, batch):
        count = min(batch, frames - first)
        drawn = draw_channels(trial, first, count)[0]
        each = [_power_gains(respond(met(trial, first, count, drawn, t)), count) for t in starts]
        powers = np.concatenate(each, axis=2)
        needed[first : first + count] = _needed_snr_db(powers, bits_per_cell(link))
    return (frames - np.searchsorted(np.sort(needed), snrs, side="right")) / frames
