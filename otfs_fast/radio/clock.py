"""The error of the sample clock, from a postamble."""

import math

import numpy as np
import scipy

from .._checks import Array
from .burst import CLOCK_ERROR, Burst
from .pulses import frequencies_of, padded
from .tables import Steps, Table

# The search covers this many times `CLOCK_ERROR`, in these steps of a link sample.
REACH, STEP = 5, 0.125


class ClockFit:
    """Tables to find how much later the postamble comes than the preamble's channel says it should.

    The lag's Cramer-Rao bound, with the residual as its noise, shrinks it towards 0. A channel that
    has changed meanwhile therefore moves it little.

    Args:
        burst: The layout.
        bins: Those of the preamble's spectrum that are fitted.
    """

    def __init__(self, burst: Burst, bins: Array) -> None:
        before, after = (
            np.tile(scipy.fft.fft(padded(chips, burst.guard, burst.guard)), burst.oversampling)
            for chips in (burst.preamble, burst.postamble)
        )
        self.distance, self.usual_error = burst.postamble_start, CLOCK_ERROR
        steps = math.ceil(REACH * CLOCK_ERROR * self.distance / STEP) + 1
        self.lags = Steps(-steps * STEP, STEP, 2 * steps + 1)
        frequencies = frequencies_of(before.size, burst.oversampling)[bins]
        self.ratio = Table.of((after[bins] / before[bins])[None])
        self.ramps = Table.of(np.exp(-2j * np.pi * np.outer(self.lags.values(), frequencies)))
