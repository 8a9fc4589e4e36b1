"""Cell-averaging CFAR on a map at half steps: the baseline that papers use."""

import numpy as np
import scipy

from .._checks import Array
from .fit import Peaks
from .maps import Cells, Map
from .window import Units

STEPS = 2
# In bins on each side of a cell: the guard holds a main lobe, and the training cells end here.
GUARD, REACH = 2, 6
# The angle's sine is searched at this many points for each antenna.
BEAMS = 64


def _training_sums(powers: Array) -> Array:
    """Over cells a bin apart, whose noise is independent."""

    def within(bins: int) -> Array:
        comb = np.arange(2 * bins * STEPS + 1) % STEPS == 0
        rows = scipy.ndimage.correlate1d(powers, comb * 1.0, axis=-1, mode="constant")
        return scipy.ndimage.correlate1d(rows, comb * 1.0, axis=-2, mode="constant")

    return np.maximum(within(REACH) - within(GUARD), 0)


def _vertex(before: Array, at: Array, after: Array) -> Array:
    """Of the parabola through three magnitudes, in steps from the middle one."""
    curvature = 2 * at - before - after
    return np.divide(
        after - before, 2 * curvature, out=np.zeros_like(curvature), where=curvature > 0
    )


def cfar_peaks(
    values: Map, cells: Cells, wanted: Cells, units: Units, false_alarm: float, most: int
) -> Peaks:
    """Local maxima among the `wanted` cells that pass the threshold, between cells by a parabola.

    A cell's power over the sum of `K` others, each summed over `R` antennas, exceeds `t` with the
    probability `I(1 / (1 + t); R K, R)`, a beta integral. With one antenna that is `(1 + t)^-K`.
    Each cell gets an equal share of `false_alarm`.
    """
    frames, antennas = values.gains.shape[:2]
    powers = np.sum(abs(values.gains).astype(float) ** 2, axis=1) * values.weights[..., None]
    is_wanted = np.isin(cells.delays, wanted.delays)[:, None] & np.isin(cells.bins, wanted.bins)
    counts, where = np.unique(_training_sums(np.ones(is_wanted.shape)), return_inverse=True)
    shares = scipy.special.betaincinv(
        antennas * np.maximum(counts, 1), antennas, false_alarm / is_wanted.sum()
    )
    factors = (1 / np.maximum(shares, 1e-100) - 1)[where].reshape(is_wanted.shape)
    is_wanted &= counts[where].reshape(is_wanted.shape) > 0  # else nothing tells the noise
    is_top = powers == scipy.ndimage.maximum_filter(powers, (1, 3, 3), mode="constant")
    scores = powers * (is_top & is_wanted & (powers > factors * _training_sums(powers)))
    scores = scores.reshape(frames, is_wanted.size)
    count = min(np.count_nonzero(scores, axis=1).max(initial=0), most)
    frame, places = np.arange(frames)[:, None], np.argsort(-scores, kind="stable")[:, :count]
    row, column = np.divmod(places, cells.bins.size)
    sizes = np.pad(np.sqrt(powers), [(0, 0), (1, 1), (1, 1)], "reflect")
    in_delay = _vertex(*(sizes[frame, row + i, column + 1] for i in range(3)))
    in_doppler = _vertex(*(sizes[frame, row + 1, column + i] for i in range(3)))
    size = BEAMS * antennas if antennas > 1 else 1
    beams = np.fft.fft(values.gains[frame, :, row, column], size) / antennas
    best = abs(beams).argmax(axis=-1)
    gains = np.take_along_axis(beams, best[..., None], -1)[..., 0] * (scores[frame, places] > 0)
    delays, offsets = (row + in_delay) * units.oversampling / STEPS, in_doppler / STEPS
    # A cell has the phase that is right in the middle of the frame.
    gains *= units.turn_at(units.length / 2, delays, -offsets)
    return Peaks(gains, delays, cells.dopplers[column] + offsets, 2 * np.fft.fftfreq(size)[best])
