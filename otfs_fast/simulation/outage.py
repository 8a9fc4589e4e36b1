"""The outage probability of a link: the block error rate that no code can beat."""

import math

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .._checks import Array
from ..channel.paths import Paths
from ..grid import Grid
from .chain import checked_trial, draw_paths
from .link import Link

FRAMES, BATCH = 20_000, 256
# The response is averaged over this many points to each cycle of its fastest ripple.
POINTS_PER_CYCLE, FEWEST_POINTS = 8, 32
LEAST_GAIN = 1e-30  # a cell with less is taken to have this, which no allowed SNR makes useful


def _phasors(cycles: Array, most: int, is_heard: Array) -> Array:
    """Each path's turning across the band or the frame, at evenly spread points: `(..., P, n)`."""
    ripple = np.max(cycles, where=is_heard, initial=-np.inf)
    ripple -= np.min(cycles, where=is_heard, initial=np.inf)
    count = math.ceil(np.clip(POINTS_PER_CYCLE * ripple, min(FEWEST_POINTS, most), most))
    angles = 2 * np.pi * (cycles[..., None] * (np.arange(count) + 0.5) / count % 1)
    angles = angles.astype(np.float32)
    return np.cos(angles) + 1j * np.sin(angles)


def _power_gains(grid: Grid, paths: Paths, frames: int) -> Array:
    """Of each frame's parallel channels, `(frames, time-frequency points, streams)`."""
    gains, is_heard = paths.gains.astype(np.complex64), paths.gains != 0
    by_frequency = _phasors(-paths.delays * grid.sample_rate, grid.M, is_heard)
    by_time = _phasors(paths.dopplers / grid.doppler_resolution, grid.N, is_heard)
    response = (gains[..., None] * by_frequency).swapaxes(-1, -2) @ by_time
    response = response.reshape(*paths.batch_shape, -1)
    if len(paths.batch_shape) < 2:
        powers = (response.real**2 + response.imag**2)[..., None]
    else:
        powers = np.linalg.svd(np.moveaxis(response, -1, -3), compute_uv=False) ** 2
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
    cells = link.grid.size if link.layout is None else link.layout.data_cells.size
    return link.bits_per_frame / cells


def outage_bound(snr_db: ArrayLike, link: Link, *, frames: int = FRAMES, seed: int = 0) -> Array:
    """The share of frames whose channel cannot carry the link's information bits at this Es/N0.

    A frame's capacity is the mean of `log2(1 + snr |H(f, t)|^2)` over its band and duration: that
    of Gaussian symbols, an endless code and a known channel. It is the same for every waveform.

    Args:
        snr_db: Es/N0 per data symbol.
        link: Gives the fading, the grid, and the information bits for each data cell.
        frames: Channels to draw. Values below about `10 / frames` are rough.
        seed: The channels are those that `simulate` draws with this seed.

    Examples:
        >>> link = of.preset("eva-coded")
        >>> of.outage_bound([2, 5], link, frames=1000).round(2).tolist()
        [0.31, 0.03]
    """
    snrs, trial = check.reals("snr_db", snr_db), checked_trial(link, 0, seed, False)
    needed = np.empty(check.integer("frames", frames, 1))
    for first in range(0, frames, BATCH):
        count = min(BATCH, frames - first)
        powers = _power_gains(link.grid, draw_paths(trial, first, count)[0], count)
        needed[first : first + count] = _needed_snr_db(powers, bits_per_cell(link))
    return (frames - np.searchsorted(np.sort(needed), snrs, side="right")) / frames
