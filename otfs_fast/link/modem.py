"""A link on a radio: from bits to a stream, and from a recording back to bits."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .._checks import Array
from ..adapters.antennas import public
from ..radio.resampling import MAX_RATIO, ratio_of, resampled, through
from ..runtime import resolve_threads
from .link import Link, synchronizer_of
from .stream import FoundFrames, ModemStream, converters_for, in_batches, prepared, whole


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
        self,
        recording: ArrayLike,
        *,
        sample_rate: float | None = None,
        carrier_offset: float = 0.0,
        threads: int | None = None,
    ) -> FoundFrames:
        """Find and decode the frames. One that an end of the recording cuts off is left out.

        Args:
            recording: Complex samples at any scale; with several antennas, a row for each.
            sample_rate: The recording's, if it is not the modem's. `starts` count its samples.
            carrier_offset: Where the carrier is known to lie in the recording, in hertz: below 0
                if the radio was tuned above it. The search is around it. The offsets that are
                returned include it, and `dc_offsets` then leave out the radio's.
            threads: Defaults to all that the process may use. It does not affect the result.
        """
        return whole(self._stream(sample_rate, carrier_offset, threads), recording)

    def receive_pieces(
        self,
        pieces: Iterable[ArrayLike],
        *,
        sample_rate: float | None = None,
        carrier_offset: float = 0.0,
        threads: int | None = None,
    ) -> Iterator[FoundFrames]:
        """As `receive`, for a recording that comes in pieces of any lengths and may have no end.

        It yields frames when a `stream` would, and its memory does not grow.
        """
        return in_batches(self._stream(sample_rate, carrier_offset, threads), pieces)

    def stream(
        self,
        threads: int | None = None,
        *,
        sample_rate: float | None = None,
        carrier_offset: float = 0.0,
    ) -> ModemStream:
        """A receiver that you `push` a radio's buffers to. The arguments are those of `receive`."""
        return prepared(self._stream(sample_rate, carrier_offset, threads))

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

    def at_own_rate(
        self, pieces: Iterable[Array], sample_rate: float, carrier_offset: float = 0.0
    ) -> Iterator[Array]:
        """Pieces `(antennas, n)` of a recording, on its carrier and at the modem's rate."""
        for converter in converters_for(self.link, sample_rate, carrier_offset):
            pieces = through(converter, pieces)
        return iter(pieces)

    def _stream(
        self, sample_rate: float | None, carrier_offset: float, threads: int | None
    ) -> ModemStream:
        rate = self.checked_rate(sample_rate)
        offset = check.number("carrier_offset", carrier_offset, -rate / 2, rate / 2)
        return ModemStream(self.link, self.synchronizer, rate, offset, resolve_threads(threads))
