"""A received frame's constellation and channel."""

from pathlib import Path
from typing import Any

import numpy as np

from ... import plot
from ...adapters.antennas import inner_paths
from ...channel.paths import Paths
from ...detection.ep import EP
from ...grid import FrameLayout
from ...link.link import Link, stages_of, synchronizer_of
from ...link.modem import FoundFrames
from ...plot.images import image, power_db
from ..drawing import new_figure

# The channel is drawn at this many points a side, and this many bins beyond the receiver's range.
POINTS, MARGIN = 120, 3


def _draw_channel(link: Link, paths: Paths, shift: float, ax: Any) -> None:
    """The delay-Doppler spectrum of the response, with Hann windows against its sidelobes."""
    grid, synchronizer = link.grid, synchronizer_of(link)
    response = np.fft.fftshift(stages_of(link).blocks.medium.response(paths), axes=0)
    window = np.outer(np.hanning(grid.M + 2)[1:-1], np.hanning(grid.N + 2)[1:-1])
    slot_rate = grid.sample_rate / synchronizer.slot
    delays = np.linspace(-MARGIN, synchronizer.within.delay + MARGIN, POINTS)
    reach = synchronizer.within.max_doppler * grid.sample_rate + MARGIN * slot_rate / grid.N
    dopplers = np.linspace(-1, 1, POINTS) * min(reach, slot_rate / 2)
    by_delay = np.exp(2j * np.pi * np.outer(delays, np.arange(grid.M)) / grid.M)
    by_doppler = np.exp(-2j * np.pi * np.outer(np.arange(grid.N), dopplers) / slot_rate)
    spectrum = by_delay @ (response * window) @ by_doppler / window.sum()
    x = dopplers + shift, "Doppler from the carrier offset (Hz)"
    image(ax, power_db(spectrum), x, (delays / grid.sample_rate * 1e6, "Delay (µs)"), "Power (dB)")


def draw_frame(link: Link, found: FoundFrames, row: int, path: Path) -> None:
    """The symbols are EP's estimates before any decoder. The channel is the first antennas'."""
    assert found.estimate is not None  # a modem estimates the channel and the noise
    assert found.noise_var is not None
    blocks, paths = stages_of(link).blocks, found.estimate.paths[row]
    H = link.channel(paths)
    y = blocks.carrier.batched.demodulate(found.samples[row, ..., blocks.preamble_length :])
    is_data = blocks.is_data.reshape(link.frame_shape)
    detection = EP().detect(
        y - H.apply(blocks.pilot_alone.reshape(link.frame_shape)),
        H,
        found.noise_var[row] + found.estimate.error_var[row],
        link.constellation,
        layout=FrameLayout(is_data, np.zeros(is_data.shape)),
    )
    figure = new_figure(10.0)
    left, right = figure.subplots(1, 2)
    plot.constellation(link.constellation, detection.estimates[is_data], left)
    shift = found.removed_offsets[row] - found.carrier_offsets[row]
    _draw_channel(link, inner_paths(link.arrays, paths)[0, 0], shift, right)
    figure.suptitle(f"The frame at sample {found.starts[row]}, {found.snr_db[row]:.1f} dB")
    plot.save(right, path)
