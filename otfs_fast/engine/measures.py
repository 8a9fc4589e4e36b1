"""The running sums of a named measure, and its estimate with an interval."""

import math
from typing import NamedTuple

import numpy as np
import scipy.special

from .experiment import RatioTerms
from .intervals import NORMAL_QUANTILE, TAIL, binomial_interval, gamma_quantile, inflated

ROUNDING = 1e-12


class Estimate(NamedTuple):
    """A measure's mean, and the ends of its 95% interval."""

    mean: float
    low: float
    high: float


class MeasureSums(NamedTuple):
    """Over the frames that were measured, whose terms are `a` and `b`.

    Squares are of the distance from the first ratio, `pivot`, so that a large mean costs no digits.
    """

    frames: int = 0
    numerator: float = 0.0  # of a
    denominator: float = 0.0  # of b
    pivot: float = 0.0
    squares: float = 0.0  # of (a - pivot b)^2
    products: float = 0.0  # of (a - pivot b) b
    denominator_squares: float = 0.0
    least: float = 0.0  # a, or 0
    peak: float = 0.0  # likewise
    is_binary: bool = True  # every b was 1, and every a 0 or 1

    def extended(self, terms: RatioTerms) -> "MeasureSums":
        a, b = (values[(terms.numerators != 0) | (terms.denominators != 0)] for values in terms)
        if not a.size:
            return self
        pivot = self.pivot if self.frames or not b[0] else float(a[0] / b[0])
        gaps = a - pivot * b
        # Running sums round the same way wherever a task begins and ends.
        rows = np.stack([a, b, gaps * gaps, gaps * b, b * b])
        rows[:, 0] += (*self[1:3], *self[4:7])
        numerator, denominator, squares, products, weights = np.cumsum(rows, axis=1)[:, -1].tolist()
        return MeasureSums(
            self.frames + a.size,
            numerator,
            denominator,
            pivot,
            squares,
            products,
            weights,
            min(self.least, float(a.min())),
            max(self.peak, float(a.max())),
            self.is_binary and bool(((b == 1) & ((a == 0) | (a == 1))).all()),
        )

    def _is_share(self) -> bool:
        """Whether each frame counted some of the same several trials, such as a radar's targets."""
        each = self.denominator / self.frames
        is_fixed = self.denominator_squares == self.denominator * each
        are_counts = self.numerator % 1 == self.peak % 1 == 0
        return is_fixed and are_counts and each > 1 and self.least == 0 and self.peak <= each

    def _has_two_values(self) -> bool:
        """Whether each value is `least` or `peak`: then `(a - least) (peak - a)` sums to zero."""
        if not self.frames == self.denominator == self.denominator_squares:
            return False
        below, above = self.pivot - self.least, self.peak - self.pivot
        inside = self.frames * below * above + (above - below) * self.products - self.squares
        return abs(inside) <= ROUNDING * self.squares

    def estimate(self) -> Estimate | None:
        """`R = sum(a) / sum(b)`, whose variance is `sum((a - R b)^2) / sum(b)^2`.

        Zeros and ones get Clopper and Pearson's interval, and signed values Student's. Others are
        skewed, and get the quantiles of a gamma distribution. After Fay and Feuer (1997), the upper
        one allows for one more frame like the largest. Two values get at least the first interval,
        scaled. If all frames agree, as many as could have been missed may differ by their value.
        """
        if self.denominator <= 0:
            return None
        frames, mean = self.frames, self.numerator / self.denominator
        if self.is_binary:
            return Estimate(mean, *binomial_interval(round(self.numerator), frames))
        if frames == 1:
            return Estimate(mean, -math.inf if self.least < 0 else 0.0, math.inf)
        shift = mean - self.pivot
        scatter = self.squares - 2 * shift * self.products + shift**2 * self.denominator_squares
        variance = max(scatter, 0) / self.denominator**2 * frames / (frames - 1)
        variance *= (float(scipy.special.stdtrit(frames - 1, TAIL)) / NORMAL_QUANTILE) ** 2
        if self._is_share():
            # As many frames as would scatter so, if each had one trial: Korn and Graubard's way.
            trials = mean * (1 - mean) / variance if variance and 0 < mean < 1 else frames
            trials = min(max(trials, frames), self.denominator)
            return Estimate(mean, *binomial_interval(mean * trials, trials))
        if variance <= (ROUNDING * mean) ** 2 / frames:
            half = abs(mean) * binomial_interval(0, frames)[1]
            return Estimate(mean, mean - half, mean + half)
        low, high = self._ends(mean, variance)
        if self._has_two_values():
            span = self.peak - self.least
            shares = binomial_interval(round((mean - self.least) / span * frames), frames)
            low = min(low, self.least + span * shares[0])
            high = max(high, self.least + span * shares[1])
        return Estimate(mean, low, high)

    def _ends(self, mean: float, variance: float) -> tuple[float, float]:
        if self.least < 0:
            half = NORMAL_QUANTILE * math.sqrt(variance)
            return mean - half, mean + half
        variance = float(inflated(variance, self.frames))
        unseen = max(self.peak / self.denominator - mean / self.frames, 0)
        high = gamma_quantile(mean + unseen, variance + unseen**2, 1 - TAIL)
        return min(gamma_quantile(mean, variance, TAIL), mean), max(high, mean)
