"""Paths that accelerate or scale time, as rays of constant delay and Doppler shift.

Over a frame, a path's response `h exp(j2pi (c(t - tau) (1 + f / carrier) - f tau))` is smooth in
`t` and in `f`. It is therefore a sum of a few rays, on a lattice about the path's middle.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .. import _checks as check
from .._checks import Array
from .lattice import Lattice, fitted, lattice_of, smallest_lattice
from .paths import TRACK, PathArrays, Paths, changed, cycles_at, unchecked_paths

# In cycles a sample, on each side. The interpolator's response has died out beyond it.
BAND = 0.57
# The most that a path's phase may stray from its middle's, in radians, in the band or the frame.
MAX_TURN = 512
# Of all frames that are converted at once.
MAX_RAYS = 2**26


class Span(NamedTuple):
    """Where rays must be right: from `begin` for `duration` seconds, within `+-band` hertz."""

    begin: float
    duration: float
    band: float


def tracks_of(paths: Paths) -> Array:
    """For paths with a carrier: each one's delay at the time of reception."""
    if paths._tracks is not None:
        return paths._tracks
    assert paths.carrier_frequency is not None
    tracks, delays = np.empty(paths.delays.shape, TRACK), paths.delays
    cycles = cycles_at(-delays, paths.dopplers, paths.doppler_rates)
    tracks["delay"] = delays - cycles / paths.carrier_frequency
    tracks["slope"] = (paths.doppler_rates * delays - paths.dopplers) / paths.carrier_frequency
    tracks["curve"] = -paths.doppler_rates / (2 * paths.carrier_frequency)
    return tracks


def is_drifting(paths: object) -> bool:
    """Whether their delays change with time."""
    return isinstance(paths, Paths) and not (
        paths.carrier_frequency is None and paths._tracks is None
    )


def longest_delay(paths: Paths, duration: float) -> float:
    """That paths which drift have at either end of a signal."""
    tracks = tracks_of(paths)[paths.gains != 0]
    drifts = duration * (tracks["slope"] + tracks["curve"] * duration)
    return float(np.max(tracks["delay"] + drifts.clip(0), initial=0))


def as_rays(paths: Paths, span: Span, tolerance: float, antenna_axes: int, most: int) -> Paths:
    """Each path's rays are adjacent, and a frame's depend on no other frame.

    Args:
        paths: With Doppler rates, a carrier or both. With a carrier, the rays keep their tracks.
        span: Where the rays stand for them.
        tolerance: The error of each path's response, over its gain.
        antenna_axes: How many of the last batch axes belong to one frame.
        most: Rays a frame.
    """
    *batch, count = paths.gains.shape
    frames = math.prod(batch[: len(batch) - antenna_axes])
    shape = frames, math.prod(batch[len(batch) - antenna_axes :]), count
    gains, *motion = (
        array.reshape(shape)
        for array in (paths.gains, paths.delays, paths.dopplers, paths.doppler_rates)
    )
    if all((array == array[:, :1]).all() for array in motion):  # the pairs share their rays
        motion = [array[:, :1] for array in motion]
    middles = _Middles.of(motion, 1 / (paths.carrier_frequency or math.inf), span)
    groups = list(_groups(middles, tolerance))
    width = count * max((f.frequencies.size * t.frequencies.size for _, f, t in groups), default=1)
    if width > (most := min(most, MAX_RAYS // max(frames * shape[1], 1))):
        raise ValueError(
            f"these moving paths take {width} rays a frame, and there is room for {most}; use "
            "fewer paths, fewer or shorter frames, or take a common shift out with resampled()"
        )
    rays = [np.zeros((*shape[:2], width), kind) for kind in (complex, float, float, TRACK)]
    tracks = tracks_of(paths).reshape(shape) if is_drifting(paths) else None
    for own, in_band, in_time in groups:
        shares, delays, dopplers = middles.of_frames(own).rays(span, in_band, in_time, tolerance)
        parts = [shares * gains[own, ..., None, None], delays, dopplers]
        parts += [] if tracks is None else [tracks[own, ..., None, None]]
        for whole, part in zip(rays, parts, strict=False):
            values = np.broadcast_to(part, parts[0].shape).reshape(len(own), shape[1], -1)
            whole[own, :, : values.shape[-1]] = values
    *arrays, tracks_by_ray = (array.reshape(*batch, width) for array in rays)
    plain = unchecked_paths(*arrays)
    return plain if tracks is None else changed(plain, _tracks=tracks_by_ray)


class _Middles(NamedTuple):
    """Paths `(frames, pairs, P)` at the middle of a span, in which `x` and `y` run from -1 to 1.

    Less that of its middle ray, the phase of a path's response at `f = band x` and the time `y` is
    `square y^2 + x (offset + scale (linear y + square y^2))`.

    Attributes:
        delays: Of the middle rays.
        dopplers: Of the middle rays.
        cycles: `c` at the middle.
        offsets, linears, squares: In radians.
        scale: The band over the carrier.
    """

    delays: Array
    dopplers: Array
    cycles: Array
    offsets: Array
    linears: Array
    squares: Array
    scale: float

    @classmethod
    def of(cls, motion: list[Array], period: float, span: Span) -> "_Middles":
        """From the delays, Dopplers and rates. `period` is the carrier's, or 0."""
        delays, dopplers, rates = motion
        half, scale = span.duration / 2, span.band * period
        ages = span.begin + half - delays
        cycles, shifts = cycles_at(ages, dopplers, rates), dopplers + rates * ages
        # A middle ray moves by whole radians, so that the paths of one tap share few delays.
        offsets = 2 * np.pi * scale * cycles
        steps = np.rint(offsets)
        middles = delays - steps / (2 * np.pi * span.band)
        linears, squares = 2 * np.pi * half * shifts, np.pi * half**2 * rates
        return cls(middles, shifts, cycles, offsets - steps, linears, squares, scale)

    def of_frames(self, frames: Array) -> "_Middles":
        return _Middles._make([*(array[frames] for array in self[:-1]), self.scale])

    def turns(self) -> Array:
        """For each frame, the largest factors of `x`, `y` and `y^2` in the phase."""
        drifts, squares = self.scale * abs(self.linears), abs(self.squares)
        factors = (
            abs(self.offsets) + drifts + self.scale * squares,
            drifts,
            squares * (1 + self.scale),
        )
        return np.stack(factors, 1).max(axis=(2, 3), initial=0)

    def rays(
        self, span: Span, in_band: Lattice, in_time: Lattice, tolerance: float
    ) -> tuple[Array, Array, Array]:
        """Gains for a unit path, delays and Dopplers: `(frames, pairs, P, delays, tones)`."""
        delays, dopplers, cycles, offsets, linears, squares = (
            array[..., None, None] for array in self[:-1]
        )
        x, y, half = in_band.points[:, None], in_time.points, span.duration / 2
        bends = squares * y**2
        phases = bends + x * (offsets + self.scale * (linears * y + bends))
        amplitudes = fitted(np.exp(1j * phases), in_band, in_time, tolerance)
        delays = delays - in_band.frequencies[:, None] / (2 * np.pi * span.band)
        dopplers = dopplers + in_time.frequencies / (2 * np.pi * half)
        turns = cycles - dopplers * (span.begin + half - delays)
        return amplitudes * np.exp(2j * np.pi * turns), delays, dopplers


def _groups(middles: _Middles, tolerance: float) -> Iterator[tuple[Array, Lattice, Lattice]]:
    """Frames, and the lattices in the band and in time that they share."""
    turns = middles.turns()
    if not (worst := np.max(turns * [1, 1, 2], initial=0)) <= MAX_TURN:
        raise ValueError(
            f"within a frame, a delay may drift by {MAX_TURN / (np.pi * BAND):.0f} samples and a "
            f"Doppler shift by {2 * MAX_TURN / np.pi:.0f} bins, got {worst / MAX_TURN:.3g} times "
            "that; check dopplers, doppler_rates and carrier_frequency, or use shorter frames"
        )
    # Rounded up to powers of the root of 2, so that few lattices are searched for.
    levels = np.exp2(np.ceil(2 * np.log2(turns.clip(tolerance / 4))) / 2)
    frames: dict[tuple[tuple[int, float], ...], list[int]] = {}
    for frame, (across, linear, square) in enumerate(levels.tolist()):
        sizes = (
            smallest_lattice(across, 0.0, tolerance),
            smallest_lattice(linear, square, tolerance),
        )
        frames.setdefault(sizes, []).append(frame)
    for (in_band, in_time), own in frames.items():
        yield np.array(own), lattice_of(*in_band), lattice_of(*in_time)


def tracks_in_samples(
    rays: Paths, sample_rate: float, batch: check.Shape, flat: PathArrays
) -> Array | None:
    """Those of the rays that were flattened to `flat`; `batch` includes any antennas' axes."""
    if rays._tracks is None or not rays._tracks.size or not flat.delays.size:
        return None
    # Either the pairs share the first one's rays, or all pairs' follow each other.
    frames, count = flat.delays.shape
    tracks = check.flatten(rays._tracks, batch, 1).reshape(frames, -1)[:, :count].copy()
    tracks["delay"] *= sample_rate
    tracks["curve"] /= sample_rate
    return tracks
