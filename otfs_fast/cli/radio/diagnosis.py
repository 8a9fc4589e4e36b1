"""Why a recording does not decode.

A mistake in how it is read is not guessed from statistics. Parts of it are read in other ways and
searched for preambles again, and a way is named as the cause only if it yields more packets.
"""

import math
from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, field, replace

import numpy as np

from ... import _checks as check
from ..._checks import Array
from ...io.recording import PIECE, Recording
from ...link.modem import FoundFrames, Modem
from ...radio.burst import LONGEST_CHIRP, MAX_CARRIER_OFFSET, SHORTEST_CHIRP
from ...radio.packets import Packets
from ...radio.resampling import MAX_RATIO
from ...radio.search import WIDEST_OFFSET, find_preambles
from ...radio.synchronizer import Synchronizer

OTHER_TYPES = ("cf32_le", "ci16_le", "ci8", "cu8", "cf64_le", "ci32_le", "cf32_be", "ci16_be")
# Sample rates that are tried, over the one that was assumed.
OTHER_RATES = (0.5, 2, 4)
# Evenly spaced parts of a recording that are searched again, beside its loudest.
EXCERPTS = 4
# Another reading is worth a mention if it has this many times the score.
CLEARLY_BETTER = 1.5
# The readings with the highest scores are decoded.
MOST_DECODED = 3
# Carriers that are tried on each side, 1.5 `WIDEST_OFFSET` apart.
MOST_CARRIERS = 32
# The bytes that are left out with a header, whose values could drown the signal.
HEADER_BYTES = 2**10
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
        fault: Why it could not be read to its end.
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
    fault: str | None = None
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


@dataclass(frozen=True)
class _Reading:
    """One way to read a recording.

    Attributes:
        places: Where its excerpts begin, in bytes of samples.
        advice: What sets it apart, in words. `{offset}` stands for its carrier offset.
        is_far_off: Whether its carrier is searched for widely, around `offset`.
    """

    recording: Recording
    modem: Modem
    places: tuple[int, ...]
    offset: float
    advice: str = ""
    is_swapped: bool = False
    is_far_off: bool = False

    def excerpts(self) -> Iterator[Array]:
        firsts = [place // self.recording.sample_size for place in self.places]
        for piece in self.recording.pieces(one for one in firsts if one < self.recording.length):
            yield piece.conj() if self.is_swapped else piece

    @property
    def rate(self) -> float:
        return self.recording.sample_rate or self.modem.sample_rate

    def searched(self) -> tuple[float, "_Reading"]:
        """The log-likelihood ratio of the preambles found, for each of their samples.

        With it comes this reading, which if it was far off is now on the strongest one's carrier.
        """
        synchronizer, total, strongest = self.modem.synchronizer, 0.0, (0.0, 0.0)
        doppler = WIDEST_OFFSET if self.is_far_off else synchronizer.within.max_doppler
        for samples in self.excerpts():
            parts = list(self.modem.at_own_rate([samples], self.rate, self.offset))
            if any(part.size for part in parts):
                for seen in find_preambles(np.hstack(parts), synchronizer.burst, doppler):
                    total -= math.log1p(-min(seen.share, 0.99))
                    strongest = max(strongest, (seen.share, seen.frequency))
        if not self.is_far_off:
            return total, self
        offset = round(self.offset + strongest[1] * self.modem.link.grid.sample_rate, -2)
        return total, replace(self, offset=float(np.clip(offset, -self.rate / 2, self.rate / 2)))

    def packets(self) -> int:
        """How many pass their CRC."""
        packets, count = Packets(self.modem.link.bits_per_frame), 0
        for samples in self.excerpts():
            with check.holding_warnings():
                found = self.modem.receive(
                    samples, sample_rate=self.rate, carrier_offset=self.offset, threads=1
                )
            count += sum(packets.read(bits) is not None for bits in found.bits)
        return count

    def __str__(self) -> str:
        return self.advice.format(offset=f"{self.offset:.10g}")


def _other_readings(own: _Reading, has_frames: bool) -> Iterator[_Reading]:
    recording, bandwidth = own.recording, own.modem.link.grid.sample_rate
    advice = "with I and Q swapped, as in an inverted spectrum; swap them back"
    yield replace(own, is_swapped=True, advice=advice)
    step = 1.5 * WIDEST_OFFSET * bandwidth
    most = min(int(own.rate / 2 / step), MOST_CARRIERS)
    advice = "at a carrier offset of {offset} Hz; give --carrier-offset {offset}"
    for index in range(-most, most + 1):
        yield replace(own, offset=index * step, is_far_off=True, advice=advice)
    for kind in OTHER_TYPES:
        if kind != recording.sample_type:
            advice = f"as samples of {kind}, not {recording.sample_type}; give --format {kind}"
            yield replace(own, recording=replace(recording, sample_type=kind), advice=advice)
    size, start = recording.sample_size, recording.streams[0].spans[0].start
    for skip in range(start + 1, start + size):
        streams = tuple(one.after(skip + HEADER_BYTES // size * size) for one in recording.streams)
        advice = (
            f"after a header; give --skip-bytes with its length, which is {skip % size} bytes more "
            f"than a multiple of {size}"
        )
        yield replace(own, recording=replace(recording, streams=streams), advice=advice)
    if has_frames:
        return
    for rate in (own.rate * factor for factor in OTHER_RATES):
        if max(bandwidth, 2 * abs(own.offset)) <= rate <= MAX_RATIO * own.modem.sample_rate:
            advice = f"at {rate:.10g} Hz, not {own.rate:.10g} Hz; give --sample-rate {rate:.10g}"
            yield replace(own, recording=replace(recording, sample_rate=rate), advice=advice)
    advice = "with another link's preambles; give the flags that it was sent with"
    yield from (replace(own, modem=modem, advice=advice) for modem in _other_preambles(own.modem))


def _other_preambles(modem: Modem) -> Iterator[Modem]:
    own, burst = modem.synchronizer, modem.synchronizer.burst
    for doublings in range((LONGEST_CHIRP // SHORTEST_CHIRP).bit_length()):
        if (changed := burst._replace(chirp=SHORTEST_CHIRP << doublings)) != burst:
            other = copy(modem)
            other.synchronizer = Synchronizer(
                changed, own.pulse, own.within, own.pilot, own.slot, own.power
            )
            other.burst_length = changed.oversampling * changed.length
            yield other


def _own_reading(recording: Recording, modem: Modem, offset: float, loudest_at: int) -> _Reading:
    piece = PIECE // (recording.channels or 1)
    firsts = {loudest_at} | {
        recording.length * n // EXCERPTS // piece * piece for n in range(EXCERPTS)
    }
    places = tuple(first * recording.sample_size for first in sorted(firsts))
    return _Reading(recording, modem, places, offset)


def senders_modem(
    recording: Recording, modem: Modem, offset: float, stats: RecordingStats
) -> Modem | None:
    """The same link with another preamble, if that yields packets.

    A preamble's length depends on the receive antennas that the sender reckoned with.
    """
    own = _own_reading(recording, modem, offset, stats.loudest_at)
    return next((one for one in _other_preambles(modem) if replace(own, modem=one).packets()), None)


def _checks_of_frames(modem: Modem, stats: RecordingStats) -> list[str]:
    """For frames that were found and failed, with the likeliest first."""
    link, snr_db = modem.link, stats.failed_snr_db / stats.failed
    rate = link.bits_per_frame / link.coded_bits_per_frame * link.constellation.bits_per_symbol
    is_weak = snr_db < 10 * math.log10(2**rate - 1) + AMPLE_DB[link.code is not None]
    checks = [f"the signal is too weak for this link (the frames show {snr_db:.1f} dB)"] * is_weak
    if not stats.good:
        checks += ["it is a recording of another link, and needs the flags that it was sent with"]
    return [
        *checks,
        "there is interference, or the radio dropped samples",
        "the channel is beyond the link's delay or Doppler",
    ]


def _checks(own: _Reading, stats: RecordingStats, has_preambles: bool) -> list[str]:
    if stats.failed:
        return _checks_of_frames(own.modem, stats)
    if has_preambles or stats.samples * own.modem.sample_rate / own.rate < own.modem.burst_length:
        return [
            "the recording is too short for a whole frame",
            "it is of a link with shorter frames",
        ]
    searched = MAX_CARRIER_OFFSET * own.modem.link.grid.sample_rate
    return [
        "the recording holds only noise",
        f"its rate is not {own.rate:.10g} Hz (--sample-rate)",
        f"its sample type is not {own.recording.sample_type} (--format)",
        "it has a header (--skip-bytes)",
        f"the radio was tuned over {searched:g} Hz beside the carrier (--carrier-offset)",
        "it was sent with other flags",
    ]


def diagnosis(recording: Recording, modem: Modem, offset: float, stats: RecordingStats) -> str:
    """For a recording from which some bytes did not come back: the cause, or what to check."""
    if stats.fault:
        return stats.fault
    if stats.good and not stats.failed:
        return (
            "their frames were not found. Check whether the recording starts late, ends early or "
            "has gaps"
        )
    if stats.without_packet > stats.failed / 2:
        return "the frames pass the link's own checks, so they were not made by otfs-fast transmit"
    if stats.samples and stats.most_power <= 0 and (stats.loudest == stats.loudest[:, :1]).all():
        return "all samples are the same, so nothing was recorded"
    own = _own_reading(recording, modem, offset, stats.loudest_at)
    score = own.searched()[0]
    others = [one.searched() for one in _other_readings(own, bool(stats.good or stats.failed))]
    better = sorted((pair for pair in others if pair[0] > score), key=lambda pair: -pair[0])
    # Noise alone can tip a few frames, so a cause must more than double the packets.
    needed = 2 * own.packets() + 1 if better else 0
    for _, reading in better[:MOST_DECODED]:
        if reading.packets() >= needed:
            return f"the recording decodes {reading}"
    if better and better[0][0] > CLEARLY_BETTER * score:
        return (
            f"no cause is confirmed, but frames show more clearly {better[0][1]}. Check also "
            "whether it was sent with other flags"
        )
    seen = f", but {clipped}" if (clipped := clipping(stats.loudest)) else ""
    return (
        f"no cause is confirmed{seen}. Check whether {'; or '.join(_checks(own, stats, score > 0))}"
    )
