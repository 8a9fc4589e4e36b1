"""What a preamble tells: the timing, the frequency, the noise and the receiver's DC."""

import math
from typing import NamedTuple

import numpy as np
import scipy

from .._checks import INT64, Array
from .._kernels import radio as kernels
from .burst import Burst
from .clock import ClockFit
from .placement import LEAST_SHARE, STEPS, modes_of, points_within
from .pulses import ROLLOFF, frequencies_of, interpolated, padded
from .tables import Steps, Table

# A path counts as the first if it has this share of the strongest one's power. The pulse's
# sidelobes are weaker.
FIRST_PATH_SHARE = 0.1


class Timing(NamedTuple):
    """By frame. Delays are in link samples, from the start that the search found.

    Attributes:
        delays: Where the receiver's range of delays should begin.
        first_paths: The first strong path.
        grid_phases: The delay, modulo 1, at which integer taps hold the most power.
        frequencies: The paths' mean while the preamble lasts, in cycles per link sample.
        frequency_errors: Its standard deviation.
        gains: The channel's power.
        noise_var: Of a sample, within the band.
        dc_var: The variance of the error of `dc`.
        clocks: The share by which the receiver's clock is fast; 0 without a postamble.
        dc: Of each antenna, `(frames, antennas)`.
        figures: The fields before `dc` side by side, as the kernels take them.
    """

    delays: Array
    first_paths: Array
    grid_phases: Array
    frequencies: Array
    frequency_errors: Array
    gains: Array
    noise_var: Array
    dc_var: Array
    clocks: Array
    dc: Array
    figures: Array


class PreambleFit:
    """Least squares of all channels within the range, on the spectrum of a preamble and its guards.

    Args:
        burst: The layout.
        delay: The width of the range, in link samples.
        doppler: The most that a path may be off the frequency found, in cycles per link sample.
    """

    def __init__(self, burst: Burst, delay: float, doppler: float) -> None:
        factor, self.burst = burst.oversampling, burst
        chips = padded(burst.preamble, burst.guard, burst.guard)
        shaped, self.size = interpolated(chips, factor), factor * chips.size
        frequencies = frequencies_of(self.size, factor)
        self.bins = np.flatnonzero(abs(frequencies) < (1 + ROLLOFF) / 2).astype(INT64)
        self.clock = ClockFit(burst, self.bins) if burst.has_postamble else None
        # Bins that fall on each other at the link's rate.
        upper = np.flatnonzero(frequencies[self.bins] > (1 - ROLLOFF) / 2 + 1e-9)
        lower = np.searchsorted(self.bins, self.bins[upper] - chips.size + self.size)
        self.aliases = np.stack([upper, lower], axis=1).astype(INT64)

        def responses(delays: Array, degree: int = 0) -> Array:
            """To paths whose gains are a power of the time."""
            weighted = shaped * np.linspace(-1, 1, self.size) ** degree
            spectrum = scipy.fft.fft(weighted, norm="ortho")[self.bins, None]
            return spectrum * np.exp(-2j * np.pi * np.outer(frequencies[self.bins], delays))

        reach = delay + 1
        anywhere = np.linspace(-reach, reach, math.ceil(4 * reach) + 4)
        still = modes_of(responses(anywhere), LEAST_SHARE**2)[0]
        # The gains' Taylor series in time, as far as its terms matter.
        angle = np.pi * doppler * chips.size
        sizes = [angle**degree / math.factorial(degree) / 2**degree for degree in range(8)]
        terms = [s * responses(anywhere, degree) for degree, s in enumerate(sizes) if s > 1e-3]
        moving = modes_of(np.hstack(terms), LEAST_SHARE / 1e3)[0][:, : 3 * self.bins.size // 4]
        steps = math.ceil(STEPS * reach)
        self.lags = Steps(-steps / STEPS, 1 / STEPS, 2 * steps + 1)
        self.range_starts = self.lags._replace(size=steps + STEPS + 1)
        paths = still.conj().T @ responses(self.lags.values())
        modes, self.shares = modes_of(responses(points_within(delay)))
        ramps = np.exp(-2j * np.pi * np.outer(self.range_starts.values(), frequencies[self.bins]))
        ranges = np.hstack([still.conj().T @ (ramp[:, None] * modes) for ramp in ramps])
        # The derivative of each still mode with respect to the carrier's frequency.
        whole = np.zeros((self.size, still.shape[1]), complex)
        whole[self.bins] = still
        times = (np.arange(self.size)[:, None] - (self.size - 1) / 2) / factor
        turning = scipy.fft.fft(2j * np.pi * times * scipy.fft.ifft(whole, axis=0), axis=0)
        self.still, self.moving, self.turning, self.paths, self.ranges = (
            Table.of(columns.T) for columns in (still, moving, turning[self.bins], paths, ranges)
        )

    def __call__(self, stream: Array, starts: Array, frequencies: Array, threads: int) -> Timing:
        """For the `size` samples from each start, with carrier offsets in cycles per link sample.

        What no moving channel explains is the noise and the DC. A still channel's taps then refine
        the frequency by one Gauss-Newton step, and place the range.
        """
        figures = np.empty((len(starts), Timing._fields.index("dc")))
        dc = np.empty((len(starts), len(stream)), complex)
        out = Timing._make([*figures.T, dc, figures])
        kernels.timing(
            stream,
            self,
            starts,
            frequencies,
            out,
            first_path_share=FIRST_PATH_SHARE,
            threads=threads,
        )
        return out
