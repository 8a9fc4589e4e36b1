"""Both ends of a burst: from a frame's samples to a radio's, and from a recording back.

1. A carrier offset only delays a chirp, so one correlation finds candidates at any offset.
2. Each is tested against the whole preamble, over delay and frequency. The test asks what share of
   the energy one path explains, so it needs no noise level.
3. A least-squares fit to the preamble gives the noise, the DC and the delay profile. The range of
   delays is placed where it most likely holds all paths.
4. The frame's own pilot places the Doppler range in the same way. The link's receiver therefore
   needs no wider range than with perfect synchronization.
5. A Doppler range absorbs the error of the sample clock. A link without one measures that error on
   the chips after the frame, and the frame is retimed.
"""

import math
from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._checks import INT64, Array
from .._kernels import radio as kernels
from .burst import MAX_CARRIER_OFFSET, TAILS, Burst
from .frequency import PilotFit
from .pulses import MARGIN, ROLLOFF, BurstPulse, interpolated, padded, sincs, turned
from .search import PreambleSearch, Sighting
from .timing import PreambleFit, Timing

# The standard deviation of the search's frequency at its threshold, in its resolution.
SEARCH_ERROR = 0.1


class Range(NamedTuple):
    """The channels that the link's receiver allows for, in link samples and cycles per sample.

    Attributes:
        delay: The longest.
        doppler: How far the shifts reach on each side of `shift`.
        shift: Common to all paths, as a satellite's is.
        is_on_grid: Whether the timing should make delays integer, as far as it can.
    """

    delay: float
    doppler: float
    shift: float
    is_on_grid: bool

    @property
    def max_doppler(self) -> float:
        return abs(self.shift) + self.doppler


class Cut(NamedTuple):
    """How frames are taken from a stream, a row a frame. Frequencies are per link sample.

    Attributes:
        places: Where each begins, with the pulse's margin, in the stream's samples.
        coarse: The frequency that is taken out before the pulse's filter.
        fine: That which is taken out after it.
        clocks: The share by which the receiver's clock is taken to be fast.
    """

    places: Array
    coarse: Array
    fine: Array
    clocks: Array


class Frames(NamedTuple):
    """What was found, a row a frame.

    Attributes:
        samples: For the link's receiver, `(frames, antennas, n)`.
        starts: The burst's first sample in the recording.
        frequencies: The carrier offset, in cycles per link sample.
        gains: The channel's power over the frame.
        noise_var: Of a sample.
        dc: `(frames, antennas)`.
        cuts: The fields of `Cut`, `(frames, 4)`.
    """

    samples: Array
    starts: Array
    frequencies: Array
    gains: Array
    noise_var: Array
    dc: Array
    cuts: Array


def joined(parts: Iterable[Frames]) -> Frames:
    return Frames(*map(np.concatenate, zip(*parts, strict=True)))


class Synchronizer:
    """For one link's bursts.

    Args:
        burst: Their layout.
        pulse: What makes a radio's samples of a frame's.
        within: The channels that the link's receiver allows for.
        pilot: The frame's samples without any data, `(tx_antennas, n)`.
        slot: The link samples from one slot to the next.
        power: The mean of a frame's link samples, from each antenna.
    """

    def __init__(
        self, burst: Burst, pulse: BurstPulse, within: Range, pilot: Array, slot: int, power: float
    ) -> None:
        self.burst, self.pulse, self.within = burst, pulse, within
        self.pilot, self.slot, self.power = pilot, slot, power
        self.density = round(pilot.shape[1] / burst.frame)  # above 1 for a pulse of its own

    @property
    def band(self) -> float:
        """How far the signal may reach on each side, in cycles per link sample."""
        own = 0.43 * self.density if self.density > 1 else 0
        return max((1 + ROLLOFF) / 2 + MAX_CARRIER_OFFSET, own)

    @cached_property
    def search(self) -> PreambleSearch:
        return PreambleSearch(self.burst, self.within.max_doppler)

    @cached_property
    def _preamble_fit(self) -> PreambleFit:
        error = SEARCH_ERROR / self.burst.preamble.size
        return PreambleFit(self.burst, self.within.delay, 2 * self.within.doppler + error)

    @cached_property
    def _pilot_fit(self) -> PilotFit:
        within, density = self.within, self.density
        error = SEARCH_ERROR / self.burst.preamble.size
        frequencies = (one / density for one in (within.doppler, within.shift, error))
        lags = math.ceil(within.delay) + 1
        return PilotFit(self.pilot, density * self.slot, density, lags, *frequencies)

    @cached_property
    def _without_frame(self) -> Array:
        burst, factor = self.burst, self.burst.oversampling
        out = np.zeros(factor * burst.length, complex)
        known = [(0, burst.preamble), (burst.postamble_start, burst.postamble)]
        for start, chips in known[: 1 + burst.has_postamble]:
            pulses = interpolated(padded(chips, burst.guard, burst.guard), factor)
            out[factor * start :][: pulses.size] = pulses
        return out

    def bursts(self, samples: Array) -> Array:
        """The radio's samples for frames `(..., n)`. All antennas send the same preamble."""
        burst = self.burst
        out = np.empty((*samples.shape[:-1], self._without_frame.size), samples.dtype)
        out[...] = self._without_frame.astype(samples.dtype)
        rest = out[..., burst.oversampling * (burst.frame_start - MARGIN) :]
        shaped = self.pulse.shape(samples)[..., : rest.shape[-1]]
        rest[..., : shaped.shape[-1]] += shaped
        return out

    def nothing(self, antennas: int) -> Frames:
        """No frames, in the shapes that they would have. It works out the tables on its way."""
        return self.frames(np.zeros((antennas, 0), np.complex64), 0, [], 1)

    def frames(
        self, stream: Array, origin: int | Array, seen: list[Sighting], threads: int
    ) -> Frames:
        """Those of these preambles, in samples `(antennas, n)` that hold a part of the recording.

        `origin` is the place in the recording of their first; or that for each preamble.
        """
        burst, factor = self.burst, self.burst.oversampling
        starts = np.array([one.place - factor * burst.guard for one in seen], INT64)
        frequencies = np.array([one.frequency for one in seen])
        own = (starts - origin).astype(INT64)
        timing = self._preamble_fit(stream, own, frequencies, threads)
        delays, clocks = timing.delays, timing.clocks
        if self.within.is_on_grid:
            delays = timing.grid_phases + np.rint(delays - timing.grid_phases)
        if burst.has_postamble:
            delays = delays + clocks * (burst.frame_start - MARGIN - burst.guard - burst.chirp)
        cuts = np.empty((len(Cut._fields), len(seen)))
        cut = Cut(*cuts)
        cut.places[:] = starts + factor * (burst.frame_start - MARGIN + delays)
        cut.coarse[:], cut.clocks[:] = timing.frequencies, clocks
        samples = self._matched(stream, origin, cut, timing, threads)
        tuning = self._pilot_fit.tune(samples, timing, threads)
        cut.fine[:] = self.density * tuning.removed
        gains = (tuning.powers - timing.noise_var) * (self.density / (self.power * len(self.pilot)))
        return Frames(
            samples,
            starts + factor * timing.first_paths,
            timing.frequencies + self.density * tuning.means,
            np.maximum(gains, 1e-3 * timing.noise_var),
            timing.noise_var,
            timing.dc,
            cuts.T,
        )

    def _matched(
        self, stream: Array, origin: int | Array, cut: Cut, timing: Timing | None, threads: int
    ) -> Array:
        """The frames at the link's rate. With a `timing`, its DC is refined and taken out."""
        factor, whole = self.burst.oversampling, np.rint(cut.places)
        starts, length = (whole - origin).astype(INT64), factor * (self.burst.frame + 2 * MARGIN)
        out = np.empty((len(starts), len(stream), self.pilot.shape[1]), np.complex64)
        kernels.cut(
            stream,
            self.pulse.match(cut.places - whole),
            starts,
            np.ascontiguousarray(cut.coarse),
            out,
            clocks=np.ascontiguousarray(cut.clocks) if self.burst.has_postamble else None,
            sincs=sincs(),
            figures=None if timing is None else timing.figures,
            dc=None if timing is None else timing.dc,
            factor=factor,
            length=length,
            margin=factor * MARGIN,
            tails=factor * TAILS,
            threads=threads,
        )
        return out

    def cut_like(self, stream: Array, cuts: Array) -> Array:
        """Frames from another recording, with the timing and frequencies that were found before."""
        cut = Cut(*cuts.T)
        return turned(self._matched(stream, 0, cut, None, 1), -cut.fine / self.density)
