"""Why a recording does not decode.

A mistake in how it is read is not guessed from statistics: parts of it are read in the other way,
and searched for preambles again.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from ..._checks import Array
from ...io.recording import PIECE, Recording, decoded
from ...link.modem import FoundFrames, Modem
from ...radio.burst import LONGEST_CHIRP, MAX_CARRIER_OFFSET, SHORTEST_CHIRP
from ...radio.search import WIDEST_OFFSET, find_preambles

OTHER_TYPES = ("cf32_le", "ci16_le", "ci8", "cu8", "cf64_le", "ci32_le", "cf32_be", "ci16_be")
# Sample rates that are tried, over the one that was assumed.
OTHER_RATES = (0.5, 2, 4)
# Evenly spaced parts of a recording that are searched again, beside its loudest.
EXCERPTS = 4
# Another reading is named if it has this many times the score.
CLEARLY_BETTER = 1.5
# Without clipping, hardly any two samples in a row are within a thousandth of the peak.
CLIPPED_SHARE = 5e-4
# Beyond Shannon's limit by this much, noise does not explain a failure: with a code, and without.
AMPLE_DB = {True: 7.0, False: 14.0}


@dataclass
class RecordingStats:
    """What is noted while a recording is read. It does not grow.

    Attributes:
        loudest: The piece with the most power, and `loudest_at` its first sample.
        failed_snr_db: The sum over the frames that hold no packet.
        without_packet: Those of them that passed the link's own CRC.
        example: A frame to draw, as its batch and its row: a good one if there is any.
    """

    samples: int = 0
    loudest: Array = field(default_factory=lambda: np.zeros((1, 0), np.complex64))
    loudest_at: int = 0
    most_power: float = -1.0
    good: int = 0
    failed: int = 0
    failed_snr_db: float = 0.0
    without_packet: int = 0
    example: tuple[FoundFrames, int] | None = None

    def see_samples(self, piece: Array) -> None:
        some = piece[:, ::61].astype(complex)
        if some.size and (power := float(some.var() * some.size)) > self.most_power:
            self.loudest, self.loudest_at, self.most_power = piece, self.samples, power
        self.samples += piece.shape[1]

    def see_frames(self, found: FoundFrames, is_good: list[bool]) -> None:
        if self.example is None or (any(is_good) and not self.good):
            self.example = found, int(np.argmax(is_good))
        is_bad = ~np.array(is_good)
        self.good, self.failed = self.good + sum(is_good), self.failed + int(is_bad.sum())
        self.failed_snr_db += float(found.snr_db[is_bad].sum())
        if found.is_valid is not None:
            self.without_packet += int(found.is_valid[is_bad].sum())


def _flat_tops(is_at_limit: Array) -> float:
    """The share of samples at a limit, unless they stand alone, as a pilot's equal peaks do."""
    pairs = np.count_nonzero(is_at_limit[..., 1:] & is_at_limit[..., :-1])
    return float(is_at_limit.mean()) if pairs >= max(CLIPPED_SHARE * is_at_limit.size, 10) else 0.0


def clipping(samples: Array) -> str | None:
    """In words, if I, Q or the magnitude often stays at its limit."""
    parts, magnitudes = np.stack([samples.real, samples.imag]), abs(samples)
    if not parts.size or (samples == samples[:, :1]).all():
        return None
    slack = 1e-3 * (parts.max() - parts.min()) / 2
    share = _flat_tops((parts >= parts.max() - slack) | (parts <= parts.min() + slack))
    if abs(samples.mean()) < magnitudes.max() / 2:  # a DC far above the signal is no limit
        share = max(share, _flat_tops(magnitudes >= 0.999 * magnitudes.max()))
    if not share:
        return None
    if np.unique(parts[..., ::7]).size <= 8:
        return "the samples have only a few levels, as if clipped or far too weak; check the gain"
    return f"the recording is clipped, in {share:.1%} of its loudest part; lower the radio's gain"


def _excerpts(recording: Recording, stats: RecordingStats) -> list[bytes]:
    step = 16 * (recording.channels or 1)  # whole samples of any type
    length = PIECE // 2 * recording.sample_size // step * step
    firsts = {stats.loudest_at * recording.sample_size + half * length for half in (0, 1)}
    firsts |= {recording.size * part // EXCERPTS // length * length for part in range(EXCERPTS)}
    with recording.open() as file:
        return [recording.read(file, first // step * step, length) for first in sorted(firsts)]


@dataclass(frozen=True)
class _Reading:
    sample_type: str
    sample_rate: float
    chirp: int
    is_swapped: bool = False
    is_far_off: bool = False

    def score(self, excerpts: list[bytes], modem: Modem) -> float:
        """The log-likelihood ratio of the preambles found, for each of their samples."""
        synchronizer, total = modem.synchronizer, 0.0
        burst = synchronizer.burst._replace(chirp=self.chirp)
        doppler = WIDEST_OFFSET if self.is_far_off else synchronizer.within.max_doppler
        for data in excerpts:
            samples = decoded(data, self.sample_type, modem.link.rx_antennas)[0]
            parts = list(modem.at_own_rate([samples], self.sample_rate))
            if any(part.size for part in parts):
                stream = np.concatenate(parts, axis=1)
                stream = stream.conj() if self.is_swapped else stream
                shares = [seen.share for seen in find_preambles(stream, burst, doppler)]
                total -= np.log1p(-np.minimum(shares, 0.99)).sum()
        return total


def _other_readings(
    own: _Reading, modem: Modem, has_frames: bool
) -> Iterator[tuple[_Reading, str]]:
    swapped = "I and Q seem to be swapped, or the spectrum inverted; swap them back"
    yield replace(own, is_swapped=True), swapped
    most = MAX_CARRIER_OFFSET * modem.link.grid.sample_rate
    far_off = f"the carrier offset seems to be above the {most:g} Hz that are searched; retune"
    yield replace(own, is_far_off=True), far_off
    for kind in OTHER_TYPES:
        if kind != own.sample_type:
            cause = (
                f"the sample type seems to be {kind}, not {own.sample_type}; give --format {kind}"
            )
            yield replace(own, sample_type=kind), cause
    if has_frames:
        return
    for rate in (own.sample_rate * factor for factor in OTHER_RATES):
        if rate >= modem.link.grid.sample_rate:
            cause = (
                f"the sample rate seems to be {rate:.10g} Hz, not {own.sample_rate:.10g} Hz; give "
                "--sample-rate, unless this is another link with another bandwidth"
            )
            yield replace(own, sample_rate=rate), cause
    for chirp in (
        SHORTEST_CHIRP << n for n in range((LONGEST_CHIRP // SHORTEST_CHIRP).bit_length())
    ):
        if chirp != own.chirp:
            cause = "its preambles are those of another link; give the flags that it was sent with"
            yield replace(own, chirp=chirp), cause


def _of_failed_frames(modem: Modem, stats: RecordingStats) -> str:
    link, snr_db = modem.link, stats.failed_snr_db / stats.failed
    if stats.without_packet > stats.failed / 2:
        return "they pass the link's own checks, so they were not made by otfs-fast transmit"
    rate = link.bits_per_frame / link.coded_bits_per_frame * link.constellation.bits_per_symbol
    limit_db = 10 * math.log10(2**rate - 1)
    if snr_db < limit_db + AMPLE_DB[link.code is not None]:
        other = "" if stats.good else ", unless this is another link"
        return f"the signal is too weak for this link, at {snr_db:.1f} dB{other}"
    if stats.good:
        return (
            f"frames failed at {snr_db:.1f} dB, so interference, dropped samples or a channel "
            "beyond the link's delay or Doppler is likely"
        )
    return (
        f"they are strong, at {snr_db:.1f} dB, so this is likely a recording of another link; give "
        "the flags that it was sent with. Else the channel is beyond the link's delay or Doppler"
    )


def likely_cause(recording: Recording, modem: Modem, stats: RecordingStats) -> str:
    """For a recording from which some bytes did not come back."""
    if stats.good and not stats.failed:
        return "their frames were not found; the recording may start late, end early or have gaps"
    rate = recording.sample_rate or modem.sample_rate
    own = _Reading(recording.sample_type, rate, modem.synchronizer.burst.chirp)
    excerpts = _excerpts(recording, stats)
    score, has_frames = own.score(excerpts, modem), bool(stats.good or stats.failed)
    others = [
        (one.score(excerpts, modem), why) for one, why in _other_readings(own, modem, has_frames)
    ]
    best, cause = max(others)
    if best > CLEARLY_BETTER * score:
        return cause
    if any(decoded(data, own.sample_type, 1)[1] for data in excerpts):
        return f"some values are no numbers, so the sample type may not be {own.sample_type}"
    if clipped := clipping(stats.loudest):
        return clipped + ("" if has_frames else ", or check the sample type")
    if stats.failed:
        return _of_failed_frames(modem, stats)
    if score or stats.samples * modem.sample_rate / rate < modem.burst_length:
        return (
            "the recording is too short for a whole frame, or of another link with shorter frames"
        )
    if stats.most_power <= 0:
        return "all samples are the same, so nothing was recorded"
    return (
        f"there is no preamble, as read at {rate:.10g} Hz. The recording may hold only noise, or "
        "have another sample rate, another link's bandwidth or a carrier offset above "
        f"{MAX_CARRIER_OFFSET * modem.link.grid.sample_rate:g} Hz"
    )
