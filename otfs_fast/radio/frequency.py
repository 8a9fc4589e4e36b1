"""The carrier offset from a frame's own pilot, which lasts far longer than the preamble."""

import math
from typing import NamedTuple

import numpy as np

from .._checks import INT64, Array
from .._kernels import radio as kernels
from .placement import STEPS, modes_of, points_within
from .pulses import padded
from .tables import Steps, Table
from .timing import Timing

# A slot with less of the pilot than this share of the fullest one's is left out.
LEAST_ENERGY = 0.2


class Tuning(NamedTuple):
    """By frame.

    Attributes:
        removed: The frequency that has been taken out, in cycles per sample.
        means: That of the strong paths, before.
        powers: The mean of a sample.
    """

    removed: Array
    means: Array
    powers: Array


class PilotFit:
    """Correlates each slot with the pilot at each delay, and places the Doppler range on that.

    Times are in the frame's samples, and frequencies in cycles per sample.

    Args:
        pilot: The frame's samples without any data, `(tx_antennas, n)`.
        period: Of the slots.
        density: The frame's samples for each of the link's.
        lags: The number of delays to look at, a link sample apart.
        doppler: The range reaches this far on each side.
        shift: The range's middle.
        error: The most that the preamble's estimate has as its standard deviation, without fading.
    """

    def __init__(
        self,
        pilot: Array,
        period: int,
        density: int,
        lags: int,
        doppler: float,
        shift: float,
        error: float,
    ) -> None:
        self.density, self.lags, self.doppler, self.shift = density, lags, doppler, shift
        count = -(-pilot.shape[1] // period)
        by_slot = padded(pilot, 0, count * period - pilot.shape[1]).reshape(-1, count, period)
        # Antennas may share a waveform, so each slot gets orthonormal ones that span all of theirs.
        mixes, sizes, waves = np.linalg.svd(by_slot.swapaxes(0, 1), full_matrices=False)
        is_kept = sizes**2 >= LEAST_ENERGY * sizes.max() ** 2
        slots, waves = np.nonzero(is_kept)[0], waves[is_kept]
        amplitudes = (mixes.swapaxes(1, 2) * sizes[..., None])[is_kept]
        self.firsts, self.waves = (slots * period).astype(INT64), Table.of(waves)
        times = self.firsts + abs(waves) ** 2 @ np.arange(period)
        # Beyond this, a frequency aliases between the slots that hold pilots.
        unambiguous = 0.5 / (period * max(np.gcd.reduce(np.diff(slots)), 1))
        duration = np.ptp(times) + period
        reach = math.ceil(STEPS * duration * min(3 * doppler + 4 * error, unambiguous))
        self.lobe = 1 / duration
        self.centres = Steps(-reach * self.lobe / STEPS, self.lobe / STEPS, 2 * reach + 1)
        self.ramps = Table.of(np.exp(-2j * np.pi * np.outer(times, self.centres.values())))
        within = points_within(2 * min(doppler, unambiguous) * duration) / duration
        tones = np.exp(2j * np.pi * np.outer(times, within - within.mean()))
        # The responses to a path from each antenna, at each frequency of the range.
        responses = (amplitudes[..., None] * tones[:, None]).reshape(len(times), -1)
        modes, self.shares = modes_of(responses)
        self.modes = Table.of(np.hstack([modes, amplitudes]).conj().T)

    def tune(self, samples: Array, timing: Timing, threads: int) -> Tuning:
        """Turn frames `(frames, antennas, n)` in place, so that the range holds their paths.

        The frequency that `timing` gives has been taken out of them.
        """
        out = np.empty((len(samples), len(Tuning._fields)))
        kernels.frequency(samples, self, timing.figures, out, threads=threads)
        return Tuning(*out.T)
