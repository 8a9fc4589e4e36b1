"""The burst, pulse and synchronizer that suit a link's blocks."""

import math

import numpy as np

from .. import _checks as check
from ..adapters.blocks import Blocks
from ..channel.paths import Spread, in_bins
from ..estimation.data_aided.bem_range import assumed_spread
from ..estimation.data_aided.estimator import DataAided
from ..estimation.dmrs.estimator import DMRS
from .burst import CLOCK_ERROR, LONGEST_CHIRP, Burst, chirp_length
from .pulses import BurstPulse, NyquistPulse, OwnPulse, SlotPulse
from .synchronizer import Range, Synchronizer

OVERSAMPLING = 2
# In link samples. The fits' tables grow with both.
MAX_FRAME, MAX_DELAY = 2**18, LONGEST_CHIRP // 16


def _checked_spread(blocks: Blocks) -> Spread:
    """The range of channels that the receiver allows for."""
    assert blocks.estimator is not None
    block = blocks.estimator.block
    spread = check.instance("the fading's spread", blocks.estimator.spread, Spread)
    return assumed_spread(block, spread) if isinstance(block, DataAided | DMRS) else spread


def _pulse_for(blocks: Blocks) -> BurstPulse:
    factor, framing = blocks.carrier.oversampling, blocks.carrier.framing
    if factor > 1:
        return OwnPulse(factor)
    if framing and framing.prefix.wraps_slots and framing.length and not blocks.preamble_length:
        return SlotPulse(framing, OVERSAMPLING)
    return NyquistPulse(OVERSAMPLING)


def synchronizer_for(blocks: Blocks) -> Synchronizer:
    spread, carrier, pulse = _checked_spread(blocks), blocks.carrier, _pulse_for(blocks)
    grid, arrays = carrier.grid, blocks.arrays
    delay = float(in_bins("max_delay", spread.max_delay, grid.sample_rate))
    frame = -(-(blocks.preamble_length + carrier.n_samples) // carrier.oversampling)
    if frame > MAX_FRAME or delay > MAX_DELAY:
        raise ValueError(
            f"a burst may hold {MAX_FRAME} samples, for delays of up to {MAX_DELAY}; "
            f"got {frame} and {delay:g}"
        )
    pilot = carrier.batched.modulate(blocks.pilot_alone, threads=1)
    if blocks.preamble_length:
        pilot = np.concatenate([blocks.pilot.outside[None], pilot], axis=1)
    data = carrier.n_samples / carrier.oversampling * blocks.data_cells / blocks.pilot_alone.size
    if carrier.framing:
        data *= np.mean(carrier.framing.sources() >= 0)
    elif carrier.oversampling > 1:
        data = blocks.data_cells / arrays.senders
    power = (data + np.sum(abs(pilot) ** 2) / arrays.senders) / frame
    bits_per_cell = blocks.bits_per_frame / blocks.data_cells
    chirp = chirp_length(grid.M, delay, bits_per_cell, arrays.receivers)
    lowest, highest = (end / grid.sample_rate for end in spread.doppler_ends)
    is_on_grid = isinstance(pulse, NyquistPulse) or (spread.whole_delays and delay > 0)
    # A clock's error shifts the band's two edges apart, which a Doppler range this wide absorbs.
    absorbs_clock = delay > 0 and (highest - lowest) / 2 >= CLOCK_ERROR
    return Synchronizer(
        Burst(chirp, math.ceil(delay), frame, pulse.oversampling, not absorbs_clock),
        pulse,
        Range(delay, (highest - lowest) / 2, (highest + lowest) / 2, is_on_grid),
        pilot,
        carrier.framing.period if carrier.framing else grid.M,
        float(power),
    )
