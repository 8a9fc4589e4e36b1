"""A link on a radio: from bits to a stream, and from a recording back to bits."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .._checks import Array
from ..adapters.antennas import public
from ..radio.resampling import MAX_RATIO, ratio_of, resampled
from ..radio.synchronizer import Cut, Frames, joined
from ..receiver.reception import Reception
from ..runtime import resolve_threads
from .link import PRECISIONS, Link, synchronizer_of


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


class Modem:
    """Sends a link's frames as bursts that a radio can play, and finds them in a recording.

    A burst is a preamble and a frame, oversampled and filtered. The receiver finds its timing, a
    carrier offset of up to 5% of the link's sample rate, the gain, the DC and the noise. Each
    burst stands alone, so there may be any gaps between them.

    Args:
        link: With a waveform and an estimator. Its fading only sets the range of delay and Doppler
            that the receiver allows for, and its impairments and `sync` are not applied.

    Attributes:
        sample_rate: Of the stream, in hertz: twice the link's, or a shaped pulse's own.
        burst_length: The stream's samples for each frame.

    Examples:
        >>> link = of.preset("eva-coded", M=64, N=16, estimator="data-aided")
        >>> modem = of.Modem(link)
        >>> bits = np.random.default_rng(1).integers(2, size=(2, link.bits_per_frame))
        >>> late = np.concatenate([np.zeros(500), modem.transmit(bits)])
        >>> recording = of.CarrierOffset(20e3)(of.awgn(late, 0.01, rng=2), modem.sample_rate)
        >>> found = modem.receive(recording)
        >>> bool((found.bits == bits).all()), int(found.starts[0]), found.carrier_offsets.round(-2)
        (True, 500, array([20000., 20000.]))
    """

    def __init__(self, link: Link) -> None:
        self.link = check.instance("link", link, Link)
        self.synchronizer = synchronizer_of(link)
        burst = self.synchronizer.burst
        self.sample_rate = burst.oversampling * link.grid.sample_rate
        self.burst_length = burst.oversampling * burst.length

    def transmit(
        self, bits: ArrayLike, *, sample_rate: float | None = None, threads: int | None = None
    ) -> Array:
        """Bits `(frames, bits_per_frame)` as one stream; with several antennas, a row for each.

        Oversampling keeps the energy, so `awgn(stream, 10**(-snr_db / 10))` gives that Es/N0.

        Args:
            bits: Zeros and ones.
            sample_rate: Resample the stream to this rate, at the same amplitude.
            threads: Defaults to all that the process may use. It does not affect the result.
        """
        parts = list(self.transmit_pieces([bits], sample_rate=sample_rate, threads=threads))
        if len(parts) == 1:
            return parts[0]
        return np.concatenate(parts, axis=-1) if parts else self.transmit(bits, threads=threads)

    def transmit_pieces(
        self,
        batches: Iterable[ArrayLike],
        *,
        sample_rate: float | None = None,
        threads: int | None = None,
    ) -> Iterator[Array]:
        """As `transmit`, for bits that come in batches: the stream, piece by piece."""
        rate, link = self.checked_rate(sample_rate), self.link

        def shaped(bits: ArrayLike) -> Array:
            samples = link.transmit(bits, threads=threads).samples
            assert samples is not None
            frames = samples.reshape(-1, link.tx_antennas, samples.shape[-1])
            return self.synchronizer.bursts(frames).swapaxes(0, 1).reshape(link.tx_antennas, -1)

        band = self.synchronizer.band * link.grid.sample_rate / self.sample_rate
        pieces = resampled(map(shaped, batches), ratio_of(rate, self.sample_rate), band)
        return (public(link.arrays, piece, 0) for piece in pieces)

    def receive(
        self, recording: ArrayLike, *, sample_rate: float | None = None, threads: int | None = None
    ) -> FoundFrames:
        """Find and decode the frames. One that an end of the recording cuts off is left out.

        Args:
            recording: Complex samples at any scale; with several antennas, a row for each.
            sample_rate: The recording's, if it is not the modem's. `starts` count its samples.
            threads: Defaults to all that the process may use. It does not affect the result.
        """
        rate, workers = self.checked_rate(sample_rate), resolve_threads(threads)
        nothing = self.synchronizer.nothing(np.zeros((self.link.rx_antennas, 0), np.complex64))
        frames = joined([nothing, *self._frames([recording], rate, workers)])
        return self._decoded(frames, rate, workers)

    def receive_pieces(
        self,
        pieces: Iterable[ArrayLike],
        *,
        sample_rate: float | None = None,
        threads: int | None = None,
    ) -> Iterator[FoundFrames]:
        """As `receive`, for a recording that comes in pieces of any lengths and may have no end.

        It yields a few frames at a time, and its memory does not grow.
        """
        rate, workers = self.checked_rate(sample_rate), resolve_threads(threads)
        batches = (frames for frames in self._frames(pieces, rate, workers) if frames.starts.size)
        return (self._decoded(frames, rate, workers) for frames in batches)

    def checked_rate(self, sample_rate: float | None) -> float:
        """A sample rate that can hold the link's signal; for None, the modem's own."""
        if sample_rate is None:
            return self.sample_rate
        rate, least = check.number("sample_rate", sample_rate), self.link.grid.sample_rate
        if not least <= rate <= MAX_RATIO * self.sample_rate:
            raise ValueError(
                f"sample_rate must be from the link's bandwidth, {least:g} Hz, to {MAX_RATIO} "
                f"times the modem's {self.sample_rate:g} Hz; got {rate:g}"
            )
        return rate

    def _stream(self, piece: ArrayLike) -> Array:
        """`(antennas, n)`."""
        array, count = check.numeric("the recording", piece), self.link.rx_antennas
        rows = check.vector(array)[None] if count == 1 else array
        if rows.ndim != 2 or len(rows) != count:
            shape = "one vector" if count == 1 else f"({count}, n), a row an antenna"
            raise ValueError(f"the recording must be {shape}, got shape {array.shape}")
        if array.dtype.kind != "c" and array.any():
            raise TypeError(
                f"the recording must be complex, got {array.dtype}; join values that alternate "
                "between I and Q as v[::2] + 1j * v[1::2]"
            )
        return check.signal("the recording", rows)

    def at_own_rate(self, pieces: Iterable[Array], sample_rate: float) -> Iterator[Array]:
        """Pieces `(antennas, n)` of a recording at `sample_rate`, resampled to the modem's."""
        band = self.synchronizer.band * self.link.grid.sample_rate / sample_rate
        return resampled(pieces, ratio_of(self.sample_rate, sample_rate), band)

    def _frames(self, pieces: Iterable[ArrayLike], rate: float, threads: int) -> Iterator[Frames]:
        return self.synchronizer.find(self.at_own_rate(map(self._stream, pieces), rate), threads)

    def _decoded(self, frames: Frames, rate: float, threads: int) -> FoundFrames:
        link, cuts = self.link, Cut(*frames.cuts.T)
        samples = public(link.arrays, frames.samples).astype(PRECISIONS[link.precision], copy=False)
        out = link.receive(samples, noise_var=frames.noise_var, threads=threads)
        return FoundFrames(
            **vars(out),
            starts=np.rint(frames.starts / float(ratio_of(self.sample_rate, rate))).astype(
                np.int64
            ),
            carrier_offsets=frames.frequencies * link.grid.sample_rate,
            removed_offsets=(cuts.coarse + cuts.fine) * link.grid.sample_rate,
            snr_db=10 / math.log(10) * np.log(frames.gains / frames.noise_var),
            gains=frames.gains,
            dc_offsets=public(link.arrays, frames.dc),
            samples=samples,
        )
