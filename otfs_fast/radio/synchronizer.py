"""Both ends of a burst: from a frame's samples to a radio's, and from a recording back.

1. A carrier offset only delays a chirp, so one correlation finds candidates at any offset.
2. `matched_filter` tests each against the whole preamble, over delay and frequency. It asks what
   share of the energy one path explains, so it needs no noise level.
3. A least-squares fit to the preamble gives the noise, the DC and the delay profile. The range of
   delays is placed where it most likely holds all paths.
4. The frame's own pilot places the Doppler range in the same way. The link's receiver therefore
   needs no wider range than with perfect synchronization.
5. A Doppler range absorbs the error of the sample clock. A link without one measures that error on
   the chips after the frame, and the frame is retimed.
"""

import math
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._checks import Array
from .burst import MAX_CARRIER_OFFSET, TAILS, Burst
from .clock import ClockFit, retimed
from .frequency import PilotFit
from .pulses import MARGIN, ROLLOFF, BurstPulse, interpolated, padded, turned
from .search import Sightings, find_preambles, normalized, power_of, windows
from .timing import PreambleFit, Timing

# The radio's samples that are searched at once.
PIECE = 2**19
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


def _later(frames: Frames, samples: int) -> Frames:
    cuts = frames.cuts + np.array([samples, 0, 0, 0])
    return frames._replace(starts=frames.starts + samples, cuts=cuts)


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
    def _preamble_fit(self) -> PreambleFit:
        error = SEARCH_ERROR / self.burst.preamble.size
        return PreambleFit(self.burst, self.within.delay, 2 * self.within.doppler + error)

    @cached_property
    def _clock_fit(self) -> ClockFit:
        return ClockFit(self.burst, self._preamble_fit.bins)

    @cached_property
    def _pilot_fit(self) -> PilotFit:
        within, density = self.within, self.density
        lags = density * np.arange(math.ceil(within.delay) + 1)
        error = SEARCH_ERROR / self.burst.preamble.size
        return PilotFit(
            self.pilot, density * self.slot, lags, within.doppler / density, error / density
        )

    def bursts(self, samples: Array) -> Array:
        """The radio's samples for frames `(..., n)`. All antennas send the same preamble."""
        burst, factor = self.burst, self.burst.oversampling
        out = np.zeros((*samples.shape[:-1], factor * burst.length), samples.dtype)
        known = [(0, burst.preamble), (burst.postamble_start, burst.postamble)]
        for start, chips in known[: 1 + burst.has_postamble]:
            pulses = interpolated(padded(chips, burst.guard, burst.guard), factor)
            out[..., factor * start :][..., : pulses.size] = pulses
        rest = out[..., factor * (burst.frame_start - MARGIN) :]
        shaped = self.pulse.shape(samples)[..., : rest.shape[-1]]
        rest[..., : shaped.shape[-1]] += shaped
        return out

    def find(self, pieces: Iterable[Array], threads: int) -> Iterator[Frames]:
        """The whole frames in a recording that comes as pieces `(antennas, n)` of any lengths."""
        burst, factor = self.burst, self.burst.oversampling
        # A preamble is judged only with its neighbours in sight, and its whole frame.
        behind, ahead = factor * 4 * burst.chirp, factor * (burst.length + 4 * burst.chirp)
        held: list[Array] = []
        origin, searched, count = 0, -behind, 0
        for piece in pieces:
            for first in range(0, piece.shape[1], PIECE):
                held.append(piece[:, first : first + PIECE])
                count += held[-1].shape[1]
                if count < behind + ahead + max(3 * PIECE // 4, ahead):
                    continue
                stream, limit = np.concatenate(held, axis=1), count - ahead
                frames, searched = self._between(stream, searched, limit, threads)
                yield _later(frames, origin)
                used = limit - behind
                held, count = [stream[:, used:]], count - used
                origin, searched = origin + used, searched - used
        if held:
            frames, _ = self._between(np.concatenate(held, axis=1), searched, count, threads)
            yield _later(frames, origin)

    def _between(self, stream: Array, first: int, limit: int, threads: int) -> tuple[Frames, int]:
        """The frames whose preambles begin in this stretch, and where the next stretch begins."""
        burst, factor = self.burst, self.burst.oversampling
        stream, scale = normalized(stream)
        seen = find_preambles(stream, burst, self.within.max_doppler, threads)
        # The strongest path may be the last, and its tail may miss the recording.
        last = stream.shape[1] - factor * (burst.length - 2 * burst.guard - burst.delay - 1)
        is_ours = (seen.places >= first) & (seen.places < limit) & (seen.places <= last)
        seen = Sightings(*(values[is_ours] for values in seen))
        frames = self._frames(stream, seen) if is_ours.any() else self.nothing(stream)
        frames.samples[...] *= scale
        frames = frames._replace(
            gains=frames.gains * scale**2,
            noise_var=frames.noise_var * scale**2,
            dc=frames.dc * scale,
        )
        # The next search may put a preamble near the limit a little later, so it starts earlier.
        after = int(seen.places.max(initial=first - factor * burst.chirp)) + factor * burst.chirp
        return frames, max(after, limit - factor * burst.chirp)

    def nothing(self, stream: Array) -> Frames:
        """No frames, in the shapes that this stream's would have."""
        samples = np.zeros((0, len(stream), self.pilot.shape[1]), stream.dtype)
        none, dc = np.zeros(0), np.zeros((0, len(stream)), complex)
        return Frames(samples, none, none, none, none, dc, np.zeros((0, len(Cut._fields))))

    def _frames(self, stream: Array, seen: Sightings) -> Frames:
        burst, factor, within = self.burst, self.burst.oversampling, self.within
        starts = seen.places - factor * burst.guard
        fit = self._preamble_fit
        timing = fit(windows(stream, starts, fit.size), seen.frequencies)
        delays = timing.delays
        if within.is_on_grid:
            delays = timing.grid_phases + np.rint(delays - timing.grid_phases)
        clocks = np.zeros(len(starts))
        if burst.has_postamble:
            postambles = windows(stream, starts + factor * burst.postamble_start, fit.size)
            clocks = self._clock_fit(postambles, timing)
        since_preamble = burst.frame_start - MARGIN - burst.guard - burst.chirp
        places = starts + factor * (burst.frame_start - MARGIN + delays + clocks * since_preamble)
        received = self._windows(stream, places, clocks)
        dc = _dc_of(received[..., factor * MARGIN : -factor * (MARGIN + TAILS)], timing)
        received -= dc[..., None].astype(received.dtype)
        samples = self._matched(received, places, timing.frequencies)
        errors = timing.frequency_errors / self.density
        middles, means = self._pilot_fit(samples, timing.noise_var, errors)
        middles -= within.shift / self.density
        signal_power = power_of(samples).mean(axis=(1, 2), dtype=float) - timing.noise_var
        gains = signal_power * self.density / (self.power * len(self.pilot))
        return Frames(
            turned(samples, -middles),
            starts + factor * timing.first_paths,
            timing.frequencies + self.density * means,
            np.maximum(gains, 1e-3 * timing.noise_var),
            timing.noise_var,
            dc,
            np.stack(Cut(places, timing.frequencies, self.density * middles, clocks), axis=1),
        )

    def _windows(self, stream: Array, places: Array, clocks: Array) -> Array:
        length = self.burst.oversampling * (self.burst.frame + 2 * MARGIN)
        starts = np.rint(places).astype(np.intp)
        if not self.burst.has_postamble:
            return windows(stream, starts, length)
        pairs = zip(starts, clocks, strict=True)
        return np.stack([retimed(stream, start, length, error) for start, error in pairs])

    def _matched(self, received: Array, places: Array, frequencies: Array) -> Array:
        factor = self.burst.oversampling
        delays = (places - np.rint(places)) / factor
        return self.pulse.match(turned(received, -frequencies / factor), delays)

    def cut_like(self, stream: Array, cuts: Array) -> Array:
        """Frames from another stream, with the timing and frequencies that were found before."""
        places, coarse, fine, clocks = Cut(*cuts.T)
        samples = self._matched(self._windows(stream, places, clocks), places, coarse)
        return turned(samples, -fine / self.density)


def _dc_of(received: Array, timing: Timing) -> Array:
    """The frame's mean, which its own subcarrier at DC disturbs, joined with the preamble's fit.

    Taking out a wrong DC would harm that subcarrier, so it is shrunk as it nears its error.
    """
    mean_var = (timing.gains + timing.noise_var) / received.shape[-1]
    weight = (timing.dc_var / (timing.dc_var + mean_var))[:, None]
    dc = weight * received.mean(axis=-1) + (1 - weight) * timing.dc
    error = weight * mean_var[:, None]
    return dc * np.maximum(1 - 4 * error / np.maximum(power_of(dc), 1e-300), 0)
