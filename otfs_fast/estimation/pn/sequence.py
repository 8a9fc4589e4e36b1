"""PN pilots and the paper's discrete pilot channel."""

from __future__ import annotations

from functools import cache

import numpy as np
import scipy
from numpy.typing import ArrayLike

from ... import _checks as check
from ..._checks import Array
from ...channel.paths import PathArrays
from ...channel.propagation import send
from ...runtime import resolve_threads
from .taps import Taps

MIN_DEGREE, MAX_DEGREE = 2, 16
MAX_PILOT_LENGTH = 2**18
# Those of SciPy's `max_len_seq`, whose package takes a second to import.
FEEDBACK_TAPS = {
    2: (1,), 3: (2,), 4: (3,), 5: (3,), 6: (5,), 7: (6,), 8: (7, 6, 1), 9: (5,), 10: (7,), 11: (9,),
    12: (11, 10, 4), 13: (12, 11, 8), 14: (13, 12, 2), 15: (14,), 16: (15, 13, 4),
}  # fmt: skip


@cache
def _chips(degree: int) -> Array:
    """From `s[i + degree] = s[i] + sum_t s[i + t]` modulo 2, which starts with ones."""
    bits, taps = [1] * degree, (0, *FEEDBACK_TAPS[degree])
    for i in range(2**degree - 1 - degree):
        bits.append(sum([bits[i + tap] for tap in taps]) & 1)
    return 1.0 - 2 * np.array(bits)


def pn_pilot(degree: int) -> Array:
    """A real, unit-norm m-sequence of length `Np = 2**degree - 1`, for degrees 2 to 16.

    At a pilot SNR of `snr_db` per sample, the noise variance is `10**(-snr_db/10) / Np`.

    Examples:
        >>> (7 * of.autocorrelation(of.pn_pilot(3))).round(9).tolist()
        [7.0, -1.0, -1.0, -1.0, -1.0, -1.0, -1.0]
    """
    chips = _chips(check.integer("degree", degree, MIN_DEGREE, MAX_DEGREE))
    return chips / np.sqrt(chips.size)


def checked_pilot(pilot: ArrayLike) -> Array:
    sequence = check.signal("pilot", pilot)
    if sequence.ndim != 1 or not 1 <= sequence.size <= MAX_PILOT_LENGTH:
        raise ValueError(
            f"pilot must be a list of 1 to {MAX_PILOT_LENGTH} samples, got shape {sequence.shape}"
        )
    return sequence


def _like(result: Array, pilot: ArrayLike) -> Array:
    return result if np.iscomplexobj(pilot) else result.real.copy()


def autocorrelation(pilot: ArrayLike) -> Array:
    """`sum_n S[n] conj(S[n - lag])`, cyclic, for lags 0 to `Np - 1`."""
    spectrum = scipy.fft.fft(checked_pilot(pilot))
    return _like(scipy.fft.ifft(spectrum * spectrum.conj()), pilot)


def cyclic_extension(pilot: ArrayLike, extension: int) -> Array:
    """The pilot with its last `extension` samples (the paper's K) in front.

    After a channel with delays up to K, samples `K` to `K + Np` are what `pilot_channel` gives.
    """
    sequence, lead = checked_pilot(pilot), check.integer("extension", extension, 0, check.MAX_CELLS)
    return _like(sequence.take(np.arange(-lead, sequence.size), mode="wrap"), pilot)


def pilot_channel(pilot: ArrayLike, taps: Taps, *, threads: int | None = None) -> Array:
    """`R[n] = sum_i alpha_i exp(j2pi omega_i n / Np) S[n - delta_i]`, cyclic and without noise.

    The result has shape `(..., Np)`, and the pilot's precision. Delays must be integers.
    """
    sequence, bins = checked_pilot(pilot), check.instance("taps", taps, Taps).delay_bins
    if (bins % 1).any():
        raise ValueError(
            f"taps.delay_bins must be integers in this model, got {bins[bins % 1 != 0][0]:g}; "
            "send the pilot through propagate for other delays"
        )
    length, batch = sequence.size, bins.shape[:-1]
    delays = (bins % length).astype(np.float64)
    lead, dopplers = int(delays.max(initial=0)), taps.doppler_bins / length
    gains = taps.gains * np.exp(2j * np.pi * dopplers * (delays - lead))
    paths = PathArrays(gains, delays, dopplers).flattened(batch)
    sent = check.flatten(cyclic_extension(sequence, lead), batch, 1)
    received = send(sent, paths, resolve_threads(threads))[:, lead:]
    return np.ascontiguousarray(received).reshape(*batch, length)
