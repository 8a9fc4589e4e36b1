"""Confidence intervals of error rates, with the frame as the unit."""

from typing import Any, NamedTuple

import numpy as np
import scipy.special

TAIL = 0.025  # on each side of a 95% interval
NORMAL_QUANTILE = 1.959963984540054


class Sums(NamedTuple):
    """Of one quantity over the frames."""

    total: float
    squares: float
    peak: float

    @property
    def effective(self) -> float:
        """How many equal terms would be as informative."""
        return self.total**2 / self.squares if self.squares else 0.0


def binomial_interval(count: float, frames: float) -> tuple[float, float]:
    """Clopper and Pearson's."""
    low = scipy.special.betaincinv(count, frames - count + 1, TAIL) if count else 0.0
    high = scipy.special.betaincinv(count + 1, frames - count, 1 - TAIL) if count < frames else 1.0
    return float(low), float(high)


def inflated(variance: Any, failed: Any) -> Any:
    """The sample variance of a skewed quantity is usually too small, most of all from few."""
    return variance * (1 + 2.5 / np.sqrt(np.maximum(failed, 1)))


def _unseen(peak: float, ceiling: float, seen: float, failed: float) -> float:
    """A frame that may not have come yet: from the worst seen towards the worst possible.

    A handful of failures say nothing of the bursts' sizes, and unequal ones point to a long tail.
    The constants are set for coverage on the closed forms of bench/intervals.py.
    """
    too_few = 1 / (1 + (failed / 6) ** 1.5)
    too_unequal = (1 - seen / failed) / (1 + (failed / 50) ** 1.5)
    return float(peak * max(ceiling / peak, 1) ** max(too_few, too_unequal))


def gamma_quantile(mean: float, variance: float, level: float) -> float:
    if variance <= 1e-14 * mean**2:  # where it is Gaussian, and its own quantile loses the digits
        return mean + float(scipy.special.ndtri(level)) * variance**0.5
    return float(scipy.special.gammaincinv(mean**2 / variance, level) * variance / mean)


def mean_interval(
    sums: Sums, failed: float, frames: int, ceiling: float, largest_weight: float
) -> tuple[float, float]:
    """For the mean of a skewed quantity of each frame, as a fraction of its `ceiling`.

    Each end is the quantile of a gamma distribution with the sample's mean and variance. After Fay
    and Feuer (1997), the upper one allows for one more extreme frame. `failed` is the number of
    frames with errors; with weights, the number of equal ones that they are worth.
    """
    total, squares, peak = sums
    if total == 0:
        return 0.0, min(1.0, largest_weight * binomial_interval(0, frames)[1])
    if frames == 1:
        return 0.0, 1.0
    seen = max(sums.effective, 1)
    failed = max(failed, seen)
    variance = inflated(max(squares - total**2 / frames, 0) * frames / (frames - 1), failed)
    unseen = max(_unseen(peak, ceiling * largest_weight, seen, failed) - total / frames, 0)

    low = gamma_quantile(total, variance + (total / frames) ** 2, TAIL)
    high = gamma_quantile(total + unseen, variance + unseen**2, 1 - TAIL)
    return low / (frames * ceiling), max(
        min(1.0, high / (frames * ceiling)), total / (frames * ceiling)
    )
