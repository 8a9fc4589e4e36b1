"""The compiled joint fit of targets to an echo, and the bound from its Fisher matrix."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .. import _checks as check
from .._checks import Array
from .._kernels import sensing as kernels
from ..channel.paths import in_bins
from ..modulation.framing import Framing
from .window import SearchWindow, Units


class Illumination(NamedTuple):
    """What was sent: a row of samples for each frame, or one for all. See sensing.h."""

    samples: Array
    slots: tuple[int, int, int, int, Array, Array | None] | None
    antennas: int
    max_delay: float


class Peaks(NamedTuple):
    """Targets `(frames, P)` in the kernels' units, with gains as `Paths` has them.

    `deviations` has a last axis for delay, Doppler and the angle's sine. A baseline has none.
    """

    gains: Array
    delays: Array
    dopplers: Array
    sines: Array
    deviations: Array | None = None


@lru_cache(maxsize=8)
def slots_of(framing: Framing | None) -> tuple[int, int, int, int, Array, Array | None] | None:
    if framing is None:
        return None
    sources, weights = framing.sources().astype(np.int32), framing.prefix_weights()
    return framing.M, framing.N, framing.start, framing.period, sources, weights


def _to_middle(peaks: Peaks, units: Units, antennas: int) -> Array:
    """The kernels' gains are at the middle of the frame and of the array."""
    in_space = np.exp(0.5j * np.pi * (antennas - 1) * peaks.sines)
    return units.turn_at((units.length - 1) / 2, peaks.delays, peaks.dopplers) * in_space


class Fit(NamedTuple):
    """By frame: all targets, beyond the wanted window too; the least ambiguity in delay and
    Doppler; and the share of the echo's energy that is left."""

    peaks: Peaks
    aliases: Array
    left: Array


def fit_targets(
    echoes: Array,
    sent: Illumination,
    units: Units,
    window: SearchWindow,
    noise_var: Array | None,
    false_alarm: float,
    most: int,
    threads: int,
) -> Fit:
    shape = len(echoes), most
    delays, dopplers, sines = np.zeros((3, *shape))
    found = Peaks(np.zeros(shape, complex), delays, dopplers, sines, np.zeros((*shape, 3)))
    aliases, left = np.zeros((len(echoes), 2)), np.zeros(len(echoes))
    kernels.detect(echoes, sent, window, noise_var, false_alarm, found, aliases, left, threads)
    count = np.count_nonzero(found.gains.any(axis=0))
    found = Peaks._make(array[:, :count] for array in found)  # type: ignore[index]
    gains = found.gains * _to_middle(found, units, sent.antennas).conj()
    return Fit(found._replace(gains=gains, sines=(found.sines + 1) % 2 - 1), aliases, left)


def bound_of(peaks: Peaks, sent: Illumination, units: Units, threads: int) -> Array:
    """The deviations for a noise variance of 1."""
    deviations = np.zeros((*peaks.gains.shape, 3))
    given = Peaks(
        peaks.gains * _to_middle(peaks, units, sent.antennas),
        in_bins("delays", peaks.delays, 1.0),
        check.contiguous(peaks.dopplers, float),
        check.contiguous(peaks.sines, float),
        deviations,
    )
    kernels.bound(sent._replace(max_delay=given.delays.max(initial=0)), given, threads)
    return deviations
