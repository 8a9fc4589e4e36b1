"""The outage probability of a link: the block error rate that no code can beat."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .._checks import Array
from ..link.link import Link, harq_plan
from ..simulation.chain import draw_channels, met
from ..simulation.trial import checked_trial
from .parallel_channels import LEAST_GAIN, batches, power_gains, responder

FRAMES = 20_000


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
    check.instance("link", link, Link)
    snrs, trial = check.reals("snr_db", snr_db), checked_trial(link, 0, seed, False)
    if link.beamformer is not None and link.beamformer.method == "mmse":
        raise ValueError("the outage bound needs weights that do not depend on the SNR, got 'mmse'")
    needed = np.empty(check.integer("frames", frames, 1))
    respond = responder(link)
    starts = np.arange(link.harq_transmissions) * harq_plan(link).round_trip
    for first, count in batches(link, frames):
        drawn = draw_channels(trial, first, count)[0]
        each = [power_gains(respond(met(trial, first, count, drawn, t)), count) for t in starts]
        powers = np.concatenate(each, axis=2)
        needed[first : first + count] = _needed_snr_db(powers, bits_per_cell(link))
    return (frames - np.searchsorted(np.sort(needed), snrs, side="right")) / frames
