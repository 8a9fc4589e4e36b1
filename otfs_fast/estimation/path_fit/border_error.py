"""The error of fitted paths at the borders between slots, where no cyclic prefix covers them.

A sample there comes from its own slot by the shorter paths and from the slot before by the longer
ones, so it depends on which side of an integer each delay lies. A pilot shows only their sum. A fit
therefore absorbs close neighbours of its paths at almost no cost, wherever they lie.

Each fitted path is taken to have one Gaussian neighbour of its own mean power, anywhere within a
sample of it and in the range of Doppler shifts. The pilot shows only the part of that neighbour
which the fit cannot absorb. That sets the posterior variance of its gain, and so of the border.
"""

import math

import numpy as np

from ... import _checks as check
from ..._checks import Array
from ...modulation.framing import Framing
from ..data_aided.pilots import covered_delay
from .errors import TELLING_FRAMES
from .search import Fit

# The mean over a neighbour's places is taken on this many, a golden-ratio lattice in a square.
PLACES = 16
_IN_DELAY = (np.arange(PLACES) + 0.5) / PLACES * 2 - 1
_IN_DOPPLER = (np.arange(PLACES) * (math.sqrt(5) - 1) / 2 + 0.5) % 1 * 2 - 1
# Copies of a path, this many bins away, stand for its derivatives.
STEP = 0.02


def _overlaps(first: Array, second: Array) -> Array:
    """Of the fitted paths on one axis, and of their copies, with other paths."""
    return np.sinc(np.add.outer([0, STEP], first)[..., None] - second)


def _hidden_energy(
    paths: list[Array], noise: float, reach: tuple[float, float], covered: int
) -> float:
    """In one frame, summed over the borders' rows, of the response by the shorter paths."""
    powers, (_, delays, dopplers), (longest, doppler) = abs(paths[0]) ** 2, paths, reach
    # A neighbour that is more than a Doppler bin away is resolved.
    width = min(doppler, 1)
    near = (delays[:, None] + _IN_DELAY * min(longest, 1)).clip(0, longest).ravel()
    turning = (dopplers[:, None] + _IN_DOPPLER * width).ravel()
    across = _overlaps(delays, np.concatenate([delays, delays + STEP, delays, near]))
    along = _overlaps(dopplers, np.concatenate([dopplers, dopplers, dopplers + STEP, turning]))
    overlaps = np.concatenate([across[0] * along[0], across[1] * along[0], across[0] * along[1]])
    # Two paths meet in the rows from the longer one's delay on.
    rows = math.ceil(longest) - np.ceil(np.append(np.tile(delays, 3), near)).clip(covered)
    count = len(overlaps)
    at_borders = overlaps * np.minimum(rows[:count, None], rows)

    # The fit moves a gain by about its size, and a path by half a bin, or half the Doppler range.
    stiffness = np.repeat([STEP**2, 4 * STEP**2, 4 * STEP**2 / max(width, STEP) ** 2], len(powers))
    ridge = np.diag(noise / np.tile(powers, 3) * stiffness + 1e-13)
    absorbed = np.linalg.inv(overlaps[:, :count] + ridge) @ overlaps[:, count:]
    seen = np.maximum(1 - np.sum(absorbed * overlaps[:, count:], axis=0), 1e-14)
    moved = at_borders[:, :count] @ absorbed - 2 * at_borders[:, count:]
    wrong = np.maximum(rows[count:] + np.sum(absorbed * moved, axis=0), 0)
    hidden = 1 / (1 / powers.repeat(PLACES) + seen / noise)
    return float(hidden @ wrong) / PLACES / max(doppler, 1)


def border_error(fit: Fit, gain_var: Array, reach: tuple[float, float], framing: Framing) -> Array:
    """Its power in each frame, for fractional delays in the continuous model.

    `gain_var` is the Cramer-Rao bound of a gain, and `reach` the longest delay in samples and half
    the width of the Doppler range in bins.
    """
    errors, covered = np.zeros(len(fit.gains)), covered_delay(framing)
    if covered >= reach[0]:
        return errors
    for frame, is_path in enumerate(abs(fit.gains) ** 2 > 1e-280):
        if is_path.any():
            paths = [array[frame, is_path] for array in fit[:3]]
            errors[frame] = _hidden_energy(paths, gain_var[frame] + 1e-300, reach, covered)
    # A path on the wrong side misses one sample of each slot, and adds a wrong one.
    return 2 * errors / framing.M


def warn_of_borders(at_borders: Array, most: float) -> None:
    # That is a mean over paths which the pilot cannot show, and few frames have them.
    if len(at_borders) >= TELLING_FRAMES and at_borders.sum() > most:
        check.warn(
            "the pilot cannot show the channel at the borders between slots, where the "
            "estimate's error outweighs the noise, so error_var is only a rough guess; use a "
            "CP in each slot, or DataAided"
        )
