"""A radio's buffers in, and frames out soon after their ends."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .._checks import Array
from .._random import DETECTOR, as_streams
from ..adapters.antennas import public
from ..radio.finder import FrameFinder
from ..radio.resampling import Resampler, Tuner, ratio_of
from ..radio.synchronizer import Cut, Frames, Synchronizer, joined
from ..receiver.reception import Reception
from .link import PRECISIONS, Link, synchronizer_of

# The most samples of a long piece that are worked on at once.
PIECE = 2**19


@dataclass(frozen=True, eq=False, kw_only=True)
class FoundFrames(Reception):
    """A `Reception` with a row for each frame that a `Modem` found, in the order of time.

    Attributes:
        starts: Where each burst begins by its first strong path, to the nearest of the recording's
            samples. In the stream that was sent they are multiples of `Modem.burst_length`.
        carrier_offsets: In hertz. They include the strong paths' mean Doppler shift, which one
            frame cannot tell from an oscillator's.
        removed_offsets: The frequency that was taken out of each frame, in hertz. It fits the
            paths into the receiver's range, and the Doppler shifts of `estimate` count from it.
        snr_db: Each frame's own Es/N0, fading included.
        gains: The channel's power gain, in the recording's scale.
        dc_offsets: What was taken out as the radio's DC; with several antennas, for each.
        samples: The synchronized frames, as `Link.receive` takes them.
    """

    starts: Array
    carrier_offsets: Array
    removed_offsets: Array
    snr_db: Array
    gains: Array
    dc_offsets: Array
    samples: Array


def converters_for(
    link: Link, sample_rate: float, carrier_offset: float
) -> list[Tuner | Resampler]:
    """What brings one recording to its carrier and to the modem's rate, in turn."""
    synchronizer, antennas = synchronizer_of(link), link.rx_antennas
    burst, per_link_sample = synchronizer.burst, sample_rate / link.grid.sample_rate
    converters: list[Tuner | Resampler] = []
    if carrier_offset:
        block = min(math.ceil(burst.length * per_link_sample / 4), PIECE)
        converters.append(Tuner(carrier_offset / sample_rate, block, antennas))
    if (ratio := ratio_of(burst.oversampling * link.grid.sample_rate, sample_rate)) != 1:
        band = synchronizer.band / per_link_sample
        converters.append(Resampler(ratio, band, antennas, np.dtype(np.complex64)))
    return converters


class ModemStream:
    """A receiver for samples that are still arriving. `Modem.stream` makes one.

    A frame comes within two bursts' lengths of its end, if the buffers are shorter than a burst.
    The frames do not depend on how the samples are split among the calls, and the memory does not
    grow. Use it from one thread at a time.

    Examples:
        >>> modem = of.Modem(of.preset("eva-coded", M=64, N=16, estimator="data-aided"))
        >>> bits = np.random.default_rng(1).integers(2, size=(2, modem.link.bits_per_frame))
        >>> heard, stream = of.awgn(modem.transmit(bits), 0.01, rng=2), modem.stream()
        >>> found = [stream.push(part) for part in np.split(heard, 4)] + [stream.flush()]
        >>> np.array_equal(np.concatenate([one.bits for one in found]), bits)
        True
    """

    def __init__(
        self,
        link: Link,
        synchronizer: Synchronizer,
        sample_rate: float,
        carrier_offset: float,
        threads: int,
    ) -> None:
        self._link, self._threads = link, threads
        self._sample_rate, self._carrier_offset = sample_rate, carrier_offset
        self._synchronizer = synchronizer
        own_rate = self._synchronizer.burst.oversampling * link.grid.sample_rate
        self._ratio = float(ratio_of(own_rate, sample_rate))
        self._no_samples = np.zeros((link.rx_antennas, 0), np.complex64)
        self._rng = as_streams(0, DETECTOR)  # a frame's numbers go by its place in the stream
        self._begin()

    def push(self, samples: ArrayLike) -> FoundFrames:
        """The frames that have become ready, which are often none.

        Args:
            samples: The next ones, complex and at any scale; with several antennas, a row for
                each. What is needed later is copied, so the buffer may be filled again.
        """
        return self._decoded(list(self._found(samples)))

    def flush(self) -> FoundFrames:
        """End the recording, and give its last frames. One that is cut off is left out.

        A later `push` begins another recording, whose `starts` count from 0 again.
        """
        return self._decoded(list(self._last()))

    def _begin(self) -> None:
        self._converters = converters_for(self._link, self._sample_rate, self._carrier_offset)
        self._finder = FrameFinder(self._synchronizer, self._threads)

    def _checked(self, piece: ArrayLike) -> Array:
        """`(antennas, n)`."""
        array, count = check.numeric("the recording", piece), self._link.rx_antennas
        rows = check.vector(array)[None] if count == 1 else array
        if rows.ndim != 2 or len(rows) != count:
            shape = "one vector" if count == 1 else f"({count}, n), a row an antenna"
            raise ValueError(f"the recording must be {shape}, got shape {array.shape}")
        if array.dtype.kind != "c" and array.any():
            raise TypeError(
                f"the recording must be complex, got {array.dtype}; join values that alternate "
                "between I and Q as v[::2] + 1j * v[1::2]"
            )
        rows, peak = check.signal_and_peak("the recording", rows, ())
        if peak > check.LARGEST_SINGLE:  # the front end works in single precision
            check.check_finite("the recording", rows, check.LARGEST_SINGLE)
        return rows

    def _found(self, samples: ArrayLike) -> Iterator[Frames]:
        rows = self._checked(samples)
        for first in range(0, rows.shape[1], PIECE):
            piece = rows[:, first : first + PIECE].astype(np.complex64, copy=False)
            for converter in self._converters:
                piece = converter.push(piece)
            if (frames := self._finder.push(piece)) is not None:
                yield frames

    def _last(self) -> Iterator[Frames]:
        piece = self._no_samples
        for converter in self._converters:
            piece = converter.finish(piece)
        frames = self._finder.finish(piece)
        self._begin()
        if frames is not None:
            yield frames

    @cached_property
    def _nothing(self) -> FoundFrames:
        return self._received(self._synchronizer.nothing(self._link.rx_antennas))

    def _decoded(self, parts: list[Frames]) -> FoundFrames:
        if not parts:
            return self._nothing
        return self._received(parts[0] if len(parts) == 1 else joined(parts))

    def _received(self, frames: Frames) -> FoundFrames:
        link, cuts, offset = self._link, Cut(*frames.cuts.T), self._carrier_offset
        samples = public(link.arrays, frames.samples).astype(PRECISIONS[link.precision], copy=False)
        out = link.receive(
            samples, noise_var=frames.noise_var, rng=self._rng, threads=self._threads
        )
        self._rng = self._rng.skip(len(samples))
        return FoundFrames(
            **vars(out),
            starts=np.rint(frames.starts / self._ratio).astype(np.int64),
            carrier_offsets=offset + frames.frequencies * link.grid.sample_rate,
            removed_offsets=offset + (cuts.coarse + cuts.fine) * link.grid.sample_rate,
            snr_db=10 / math.log(10) * np.log(frames.gains / frames.noise_var),
            gains=frames.gains,
            dc_offsets=public(link.arrays, frames.dc),
            samples=samples,
        )


def prepared(stream: ModemStream) -> ModemStream:
    """With its tables worked out, so that its first frame is not late."""
    stream._decoded([])
    return stream


def whole(stream: ModemStream, recording: ArrayLike) -> FoundFrames:
    """Of one `push` and a `flush`, decoded as one batch."""
    return stream._decoded([*stream._found(recording), *stream._last()])


def in_batches(stream: ModemStream, pieces: Iterable[ArrayLike]) -> Iterator[FoundFrames]:
    """Of a `push` of each piece and a `flush`: a few frames at a time, and never none."""
    for piece in pieces:
        yield from map(stream._received, stream._found(piece))
    yield from map(stream._received, stream._last())
