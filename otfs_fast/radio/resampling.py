"""A change of sample rate or of carrier, piece by piece.

Pieces are `(antennas, n)`. What comes out does not depend on where the recording was split.
"""

import math
from collections.abc import Iterable, Iterator
from fractions import Fraction
from itertools import chain

import numpy as np

from .._checks import Array
from .._kernels import radio as kernels

# The ratio is then right to 8 ppm at worst, and exact for the usual rates.
MAX_DENOMINATOR = 2**16
MAX_RATIO = 1000
ATTENUATION_DB = 60.0
# The most samples that `resampled` gives at once.
PIECE = 2**18
# The samples over which a radio's DC is averaged.
DC_SPAN = 2**16


def ratio_of(new_rate: float, old_rate: float) -> Fraction:
    smaller = Fraction(min(new_rate, old_rate) / max(new_rate, old_rate))
    smaller = smaller.limit_denominator(MAX_DENOMINATOR)
    return smaller if new_rate < old_rate else 1 / smaller


def _lowpass(up: int, down: int, band: float) -> Array:
    """Kaiser's window method, with an odd number of taps."""
    from scipy.signal import firwin, kaiserord  # slow to import

    lower = 1 / max(up, down)  # the lower of the two rates, over the filter's
    passband = min(band / up, 0.47 * lower)
    count, beta = kaiserord(ATTENUATION_DB, 2 * (lower - 2 * passband))
    return (up * firwin(count | 1, lower, window=("kaiser", beta))).astype(np.float32)


class Resampler:
    """A polyphase filter to `ratio` times the rate, with no delay.

    The signal is kept up to `band` cycles per input sample, as far as the new rate allows.
    """

    def __init__(self, ratio: Fraction, band: float, antennas: int, dtype: np.dtype) -> None:
        self._up, self._down = up, down = ratio.numerator, ratio.denominator
        taps = _lowpass(up, down, band)
        phases = np.pad(taps, (0, -taps.size % (up * kernels.ALIGNMENT))).reshape(-1, up)
        self._taps = np.ascontiguousarray(phases[::-1].T, np.finfo(dtype).dtype)
        self._held = np.zeros((antennas, len(phases) - 1), dtype)
        # Of the next output, at `up` times the input's rate. The filter's middle is its origin.
        self._time = self._middle = taps.size // 2

    def push(self, piece: Array) -> Array:
        return self._filtered(piece, piece.shape[1] * self._up - self._time)

    def finish(self, piece: Array) -> Array:
        """As `push`, for the last piece."""
        span = piece.shape[1] * self._up - self._time + self._middle
        return self._filtered(np.pad(piece, [(0, 0), (0, self._taps.shape[1])]), span)

    def _filtered(self, piece: Array, span: int) -> Array:
        """The outputs in this `span` of time."""
        dtype = self._held.dtype
        samples = np.ascontiguousarray(np.concatenate([self._held, piece], axis=1, dtype=dtype))
        out = np.empty((len(piece), max(-(-span // self._down), 0)), dtype)
        kernels.resample(samples, self._taps, out, down=self._down, time=self._time)
        self._held = samples[:, piece.shape[1] :].copy()
        self._time += out.shape[1] * self._down - piece.shape[1] * self._up
        return out


class Tuner:
    """Moves a recording down by so many `cycles` a sample, a `block` of samples at a time.

    The radio's DC is taken out first, since it would become a tone in the band. It is the mean of
    the last `DC_SPAN` samples.
    """

    def __init__(self, cycles: float, block: int, antennas: int) -> None:
        self._turns = np.exp(-2j * np.pi * cycles * np.arange(block)).astype(np.complex64)
        self._step, self._phase = cycles * block % 1, 0.0
        self._sums, self._blocks = np.zeros((antennas, -(-DC_SPAN // block)), np.complex64), 0
        self._held = np.zeros((antennas, 0), np.complex64)

    def push(self, piece: Array) -> Array:
        samples, block = np.concatenate([self._held, piece], axis=1), self._turns.size
        used = samples.shape[1] // block * block
        for first in range(0, used, block):
            self._tune(samples[:, first : first + block])
        self._held = samples[:, used:].copy()
        return samples[:, :used]

    def finish(self, piece: Array) -> Array:
        """As `push`, for the last piece."""
        tuned = self.push(piece)
        if self._held.size:
            self._tune(self._held)
        return np.concatenate([tuned, self._held], axis=1)

    def _tune(self, part: Array) -> None:
        """In place."""
        own = np.ascontiguousarray(part)
        span = self._sums.shape[1]
        self._sums[:, self._blocks % span] = own.sum(axis=1)
        count = min(self._blocks, span - 1) * self._turns.size + part.shape[1]
        turns = self._turns[: part.shape[1]] * complex(np.exp(-2j * np.pi * self._phase))
        part[...] = (own - self._sums.sum(axis=1, keepdims=True) / count) * turns
        self._phase, self._blocks = (self._phase + self._step) % 1, self._blocks + 1


def through(converter: Resampler | Tuner, pieces: Iterable[Array]) -> Iterator[Array]:
    """A whole recording."""
    piece = None
    for piece in pieces:
        yield converter.push(piece)
    if piece is not None:
        yield converter.finish(piece[:, :0])


def resampled(pieces: Iterable[Array], ratio: Fraction, band: float) -> Iterator[Array]:
    """A whole recording through a `Resampler`, in the precision of its first piece."""
    if ratio == 1:
        yield from pieces
        return
    step = math.ceil(PIECE / max(ratio, Fraction(1)))
    parts = (one[:, at : at + step] for one in pieces for at in range(0, one.shape[1], step))
    if (first := next(parts, None)) is not None:
        yield from through(Resampler(ratio, band, len(first), first.dtype), chain([first], parts))
