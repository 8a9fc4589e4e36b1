"""Range-speed maps: the matched filter, and OFDM's periodogram."""

import math
from typing import NamedTuple

import numpy as np
import scipy

from .._checks import Array
from ..channel.paths import PathArrays
from ..channel.propagation import propagate_streams
from ..estimation.path_fit.matched_filter import MAX_OUTPUTS, matched_filter
from ..estimation.pn.sequence import MAX_PILOT_LENGTH
from ..modulation.framing import Framing
from .window import Units


class Cells(NamedTuple):
    """Where a map is taken: `steps` points a bin, from no delay up, and about no Doppler."""

    steps: int
    delays: Array
    bins: Array  # of Doppler, in steps

    @property
    def dopplers(self) -> Array:
        return self.bins / self.steps


class Map(NamedTuple):
    """Gains `(frames, antennas, delays, Dopplers)`, and the inverse of their noise's variance.

    The `weights` broadcast with `(frames, delays)`, and have any common scale.
    """

    gains: Array
    weights: Array


def cells_of(units: Units, steps: int, delay: float, doppler: float) -> Cells:
    """Those that cover the delay and the Doppler, as far as the frame has any."""
    spacing = units.oversampling / steps
    last = min(math.ceil(delay / spacing - 1e-9), int((units.length - 1) / spacing))
    reach = min(math.ceil(doppler * steps - 1e-9), (units.length * steps - 1) // 2)
    delays = np.arange(last + 1) * units.oversampling / steps
    return Cells(steps, delays, np.arange(-reach, reach + 1))


def _empty(echoes: Array, cells: Cells) -> Array:
    shape = (*echoes.shape[:2], cells.delays.size, cells.bins.size)
    if math.prod(shape) > MAX_OUTPUTS:
        raise ValueError(
            f"the maps may have {MAX_OUTPUTS} values, got shape {shape}; give fewer frames at a "
            "time, or a smaller max_range or max_speed"
        )
    return np.empty(shape, echoes.dtype)


def matched_map(
    echoes: Array, samples: Array, framing: Framing | None, units: Units, cells: Cells, threads: int
) -> Map:
    """`a^H y / |a|^2`, where `a` is the echo of a unit target in a cell, and `y` the one given."""
    length, padding = units.length, [(0, 0), (0, 0), (0, (cells.steps - 1) * units.length)]
    if cells.steps * length > MAX_PILOT_LENGTH:
        raise ValueError(
            f"a map's oversampling times a frame's samples must be at most {MAX_PILOT_LENGTH}, "
            f"got {cells.steps} x {length}; detect with method='fit' needs no map"
        )
    gains, energies = _empty(echoes, cells), np.empty((len(samples), cells.delays.size))
    lags, fractions = np.divmod(np.arange(cells.delays.size) * units.oversampling, cells.steps)
    for fraction in np.unique(fractions):
        rows, ones = np.flatnonzero(fractions == fraction), np.ones((len(samples), 1))
        paths = PathArrays(ones + 0j, ones * (fraction / cells.steps), ones * 0)
        paths = paths.between_single_antennas()
        delayed = propagate_streams(samples[:, None], paths, framing, threads, keeps_prefixes=True)
        sums = np.cumsum(abs(delayed[:, 0]) ** 2, axis=1, dtype=float)
        energies[:, rows] = np.maximum(sums[:, length - 1 - lags[rows]], 1e-9 * sums[:, -1:])
        for index, pilot in enumerate(np.pad(delayed, padding)[:, 0]):
            frames = slice(index, index + 1) if len(samples) > 1 else slice(None)
            gains[frames, :, rows] = matched_filter(
                np.pad(echoes[frames], padding),
                pilot,
                max_delay_bins=lags[rows[-1]],
                max_doppler_bins=cells.bins[-1],
                threads=threads,
            )[..., lags[rows, None], cells.bins]
    turns = units.turn_at(0, cells.delays[:, None], cells.dopplers)
    gains *= turns.conj() / np.maximum(energies, 1e-300)[:, None, :, None]
    return Map(gains, energies)


def periodogram(
    echoes: Array, samples: Array, framing: Framing, units: Units, cells: Cells, threads: int
) -> Map:
    """Divides each subcarrier of each slot by what it carried, and transforms along both axes.

    This is OFDM radar's usual receiver. It takes the channel for one gain a cell, so ISI and ICI
    are noise to it.
    """
    (M, N), steps, gains = (framing.M, framing.N), cells.steps, _empty(echoes, cells)

    def subcarriers(streams: Array) -> Array:
        slots = streams.reshape(*streams.shape[:-1], N, framing.period)[..., framing.start :]
        return scipy.fft.fft(slots, workers=threads)

    sent = subcarriers(samples[:, None])
    is_used = abs(sent) > 1e-5 * abs(sent).max(axis=(2, 3), keepdims=True)
    counts = np.maximum(is_used.sum(axis=(2, 3), keepdims=True), 1)
    ratios = subcarriers(echoes) * (is_used / (np.where(is_used, sent, 1) * counts))
    in_doppler = scipy.fft.fft(ratios, steps * N, axis=2, workers=threads)
    padded = np.zeros((*echoes.shape[:2], cells.bins.size, steps * M), ratios.dtype)
    frequencies = np.rint(scipy.fft.fftfreq(M) * M).astype(np.int64)
    padded[..., frequencies] = in_doppler.take(cells.bins, axis=2, mode="wrap")
    in_delay = scipy.fft.ifft(padded, norm="forward", workers=threads)
    values = in_delay.take(np.arange(cells.delays.size), axis=3, mode="wrap").swapaxes(2, 3)
    middle = framing.start + (M - 1) / 2  # of the first slot
    gains[...] = values * units.turn_at(middle, cells.delays[:, None], cells.dopplers).conj()
    return Map(gains, np.ones((1, 1)))
