"""When a fit's gradient steps stop, and when decision-directed estimation does."""

from typing import NamedTuple

import numpy as np

from ..._checks import Array


class IterationLimit(NamedTuple):
    """A fit ends once a step moves it by less than `tolerance` times its own error's power."""

    steps: int
    tolerance: float


# Written by `python bench/data_aided.py limits`. The steps only cap the time.
USUAL = IterationLimit(8, 4.0)
TIGHT = IterationLimit(30, 0.01)  # a hundredth of the error is 0.04 dB of it
# An error of this share of the noise costs 10 log10(1.01) = 0.04 dB, which is given up for time.
NEGLIGIBLE = 0.01
CHANCE = 5  # standard deviations


def limit_for(bits: float, *, is_ofdm: bool, is_blind: bool = False) -> IterationLimit:
    """For cells that carry this many bits.

    Beyond 16-QAM, OFDM needs the weak basis functions too, which shape a frame's ends and converge
    last. Beyond QPSK, a first fit under unknown data (`is_blind`) needs the magnitudes that they
    show, which take several steps.
    """
    return TIGHT if (is_ofdm and bits > 4) or (is_blind and bits > 2) else USUAL


def departures(left: Array, noise: Array, interference: Array, cells: int) -> tuple[Array, Array]:
    """A residual's excess over its expected power, and what it lacks of the interference.

    Each is 0 unless it is significant, as in src/estimation/bem/fit.cpp. The mean of so many
    Gaussian values' powers deviates by `1 / sqrt(cells)`, and chance is allowed five times that.
    The interference is only as right as a detector's variances, so an excess must top half of it.
    """
    excess, chance = left - noise - interference, CHANCE * (noise + interference) / cells**0.5
    lack = np.minimum(-excess, interference)
    return excess * (excess > chance + interference / 2), lack * (excess < -chance)


def has_not_converged(progress: Array, errors: Array, interference: Array, noise: Array) -> Array:
    """Whether another fit can remove more than a negligible error.

    A fit's error is in proportion to all that disturbs it, so known data would remove the
    interference's share of it. And while each move has under a third of the last one's power, all
    those to come add up to under half the `progress`.
    """
    removable = errors * interference / (noise + interference + 1e-300)
    return np.minimum(removable, progress / 2) > NEGLIGIBLE * noise
