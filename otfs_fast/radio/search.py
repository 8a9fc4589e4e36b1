"""Finds preambles, to half a sample and a fraction of their frequency resolution."""

import math
from typing import NamedTuple

import numpy as np
import scipy

from .._checks import Array
from .._kernels import radio as kernels
from .burst import MAX_CARRIER_OFFSET, SHORTEST_CHIRP, Burst
from .pulses import MARGIN, frequencies_of, matched_taps, root_raised_cosine

# The probability at each lag that noise passes for the shortest chirp. That only costs time.
CANDIDATE_RATE = 2e-4
# A candidate that passes its threshold by this factor is tested even inside a frame.
CLEAR = 1.5
# The probability at each link sample that noise passes for a preamble.
FALSE_ALARM = 1e-9
# With any Doppler, the search ends here, in cycles per link sample: the filters do soon after.
WIDEST_OFFSET = 0.2
# A place before any recording.
LONG_AGO = -(2**60)


class Sighting(NamedTuple):
    """A preamble's strongest path: first sample, cycles per link sample, share of the energy."""

    place: int
    frequency: float
    share: float


class PreambleSearch:
    """Correlates with the chirp, and tests its peaks on a delay-Doppler map of the whole preamble.

    A recording is searched in blocks of one chirp's length, each with one candidate at most. The
    test is on the share `s` of the received energy that one path explains, so it needs no noise
    level: in `n` samples of noise, a cell passes with probability `(1 - s)^(n - 1)`.

    Args:
        burst: The layout.
        doppler: The most that adds to the carrier offset, in cycles per link sample.

    Attributes:
        block: Its length in the radio's samples, as are the next two.
        slack: How far a sighting may lie outside its block.
        ahead: What is read from a block's start on.
    """

    def __init__(self, burst: Burst, doppler: float) -> None:
        self.factor, self.chirp = factor, chirp = burst.oversampling, burst.chirp
        length, offset = 2 * chirp, min(MAX_CARRIER_OFFSET + doppler, WIDEST_OFFSET)
        self.reach = math.ceil(offset * chirp + 0.25)
        self.bins = math.ceil(offset * 2 * length) + 2
        self.block, self.slack = factor * chirp, factor * (self.reach + 1)
        self.ahead = 3 * self.block + self.slack
        self.inside = factor * (burst.length - 4 * burst.guard)
        # A candidate's cost grows as the square of the length.
        self.faint = -math.log(CANDIDATE_RATE * (SHORTEST_CHIRP / chirp) ** 2)
        self.clear = CLEAR * self.faint
        self.least_share = 1 - (FALSE_ALARM / (2 * (2 * self.bins + 1))) ** (1 / (length - 1))
        stuffed = np.zeros(2 * self.block, complex)
        stuffed[: self.block : factor] = burst.preamble[:chirp]
        response = scipy.fft.fft(stuffed, norm="forward").conj()
        response *= root_raised_cosine(frequencies_of(stuffed.size, factor))
        response[0] = 0  # a receiver's DC
        self.response = response.astype(np.complex64)
        self.preamble = burst.preamble.astype(np.complex64)
        self.taps = matched_taps(np.zeros(1), factor, factor * MARGIN)[0]

    def extend(
        self, kept: list[Sighting], stream: Array, origin: int, blocks: range, last_clear: int
    ) -> int:
        """Add the sightings in these blocks. Of those within a preamble's length, the best stays.

        Args:
            kept: Those so far.
            stream: `(antennas, n)` in single precision.
            origin: The number of its first sample in the recording.
            blocks: Their numbers in the recording.
            last_clear: The place of the last clear sighting. The new one is returned.
        """
        found = np.empty((len(blocks), len(Sighting._fields)))
        first = blocks.start * self.block - origin
        count, last_clear = kernels.search(
            stream, self, found, first=first, last_clear=last_clear - origin
        )
        for place, frequency, share in found[:count].tolist():
            seen = Sighting(origin + int(place), frequency, share)
            if not kept or seen.place - kept[-1].place > 2 * self.block:
                kept.append(seen)
            elif seen.share > kept[-1].share:
                kept[-1] = seen
        return origin + last_clear


def find_preambles(stream: Array, burst: Burst, doppler: float) -> list[Sighting]:
    """Those in a whole recording `(antennas, n)`, in order."""
    search, kept = PreambleSearch(burst, doppler), list[Sighting]()
    blocks = range(-(-stream.shape[1] // search.block))
    search.extend(kept, np.ascontiguousarray(stream, np.complex64), 0, blocks, LONG_AGO)
    return kept
