"""Snapshots of a tap's gain as a sum of tones, `g(t) = sum_k c_k exp(j2pi f_k t)`.

Time counts snapshots from the first, and frequencies are in cycles per snapshot. The snapshots
have the shape `(taps, pairs, n)`. A tap's antenna pairs share its frequencies, and no tap's tones
depend on another tap.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view

from .._checks import Array

# The bands that are tried in turn, as the number of tones on each side of the centre.
HALF_WIDTHS = (1, 2, 3, *range(4, 20, 2), 20, 24, 28, 32, 40, 48, 64, 80, 96, 128, 160)
# On each side. A band B absorbs the share 2 B of white noise, and its residual shows the rest. Up
# to this one, a fit thus hides no more error than it shows. A wider one could stray unseen between
# the snapshots, so it is tried only where a tap needs it: up to twice the tap's RMS bandwidth,
# which covers the edge of a flat spectrum (sqrt 3 times) and of Jakes's (sqrt 2 times).
WIDE_BAND = 1 / 4
MAX_FITTED = 640  # snapshots: at least 2.5 to a cycle of the widest band
# A fit's tones may hold this multiple of the snapshots' power. More means that they cancel.
MAX_POWER = 2.0
GAP = 32  # snapshots, at least, in which the tones lead from a record's end back to its start
# The share of the fading taps' power that may lie beyond each end of their band.
BEYOND_BAND = 0.01


class Tones(NamedTuple):
    """The tones of some taps, which have equally many."""

    taps: Array  # their indices
    amplitudes: Array  # (taps, pairs, tones)
    frequencies: Array  # (taps, tones), rising


def expand(snapshots: Array, tolerance: float) -> Iterator[Tones]:
    """Few tones for each tap that has power, whose relative error is about `tolerance` or less.

    A tap is one tone if it can be. Else it is a Fourier extension: a ridge fit by tones whose
    period is at least twice the record, so that its ends need not meet. The narrowest band that
    fits is taken, around 0 or the tap's mean frequency. If none fits, a DFT meets every snapshot.
    """
    n = snapshots.shape[-1]
    power = _energy(snapshots) / n
    taps = np.flatnonzero(power)
    records, power = snapshots[taps], power[taps]
    centres = np.angle((records[..., 1:] * records[..., :-1].conj()).sum((1, 2))) / (2 * np.pi)
    centred = records * _turns(-centres[:, None, None] * np.arange(n))
    means = centred.mean(-1, keepdims=True)
    is_done = _energy(centred - means) / n <= tolerance**2 * power
    yield Tones(taps[is_done], means[is_done], centres[is_done, None])
    if is_done.all():
        return
    # No band that is narrower than a tap's RMS bandwidth can fit it.
    rms_widths = np.sqrt(_energy(np.diff(centred)) / (n * power)) / (2 * np.pi)
    for half_width in HALF_WIDTHS:
        band = half_width / _period(n)
        if band >= 1 / 2 or is_done.all():
            break
        is_likely = (rms_widths <= band) & (band <= np.maximum(WIDE_BAND, 2 * rms_widths))
        for shifted, shifts in ((records, 0 * centres), (centred, centres)):
            tried = np.flatnonzero(is_likely & ~is_done)
            if not tried.size:
                break
            fits, amplitudes = _extension(shifted[tried], power[tried], half_width, tolerance)
            if fits.size:
                found = tried[fits]
                is_done[found] = True
                yield Tones(taps[found], amplitudes, shifts[found, None] + _lattice(n, half_width))
    if not is_done.all():
        spectra = scipy.fft.fftshift(scipy.fft.fft(_bridged(records[~is_done]), norm="forward"), -1)
        frequencies = scipy.fft.fftshift(scipy.fft.fftfreq(spectra.shape[-1]))
        yield Tones(taps[~is_done], spectra, np.tile(frequencies, (len(spectra), 1)))


def band_of(snapshots: Array, tolerance: float) -> tuple[float, float, bool]:
    """The lowest and the highest frequency in `(taps, n)`, and whether any tap is not one tone.

    The taps that are not are judged together, since one short record says little of its spectrum.
    """
    n = snapshots.shape[-1]
    step, lagged, energy = max(2**20 // n, 1), 0j, 0.0
    ends, frequencies, powers = [], [], []
    for first in range(0, len(snapshots), step):
        records = snapshots[first : first + step, None].astype(complex)
        for tones in expand(records, tolerance):
            if tones.frequencies.shape[1] == 1:
                ends += tones.frequencies[:, 0].tolist()
                continue
            later, earlier = records[tones.taps, :, 1:], records[tones.taps, :, :-1]
            lagged += (later * earlier.conj()).sum()
            energy += (_energy(later) + _energy(earlier)).sum() / 2
            frequencies.append(tones.frequencies.ravel())
            powers.append(abs(tones.amplitudes.ravel()) ** 2)
    if powers:
        every = np.concatenate(frequencies)
        order = every.argsort()
        below = np.concatenate(powers)[order].cumsum()
        shares = np.array([BEYOND_BAND, 1 - BEYOND_BAND])
        low, high = every[order[below.searchsorted(below[-1] * shares)]]
        # Tones resolve only about a cycle a record. Within that, the ends are those of a flat
        # spectrum with the same mean and RMS width, which even a part of a cycle shows.
        centre = np.angle(lagged) / (2 * np.pi)
        width = 3**0.5 * np.arccos(min(abs(lagged) / energy, 1)) / (2 * np.pi)
        ends += [np.clip(centre - width, low - 0.5 / n, low + 1 / n)]
        ends += [np.clip(centre + width, high - 1 / n, high + 0.5 / n)]
    return float(min(ends, default=0)), float(max(ends, default=0)), bool(powers)


def _turns(cycles: Array) -> Array:
    return np.exp(2j * np.pi * cycles)


def _energy(values: Array) -> Array:
    """Of each tap."""
    return (values.real**2 + values.imag**2).sum((1, 2))


def _period(n: int) -> int:
    return n + max(n, GAP)


def _lattice(n: int, half_width: int) -> Array:
    return np.arange(-half_width, half_width + 1) / _period(n)


@lru_cache(maxsize=128)
def _basis(n: int, half_width: int) -> tuple[Array | slice, Array, Array, Array]:
    """The snapshots to fit, and the SVD of the tones there, scaled so that energy is power."""
    times = np.arange(n)
    if n > MAX_FITTED:  # Chebyshev's points, since a fit strays first near the ends
        shares = np.sin(np.linspace(0, np.pi / 2, MAX_FITTED)) ** 2
        times = np.unique(np.rint((n - 1) * shares).astype(int))
    tones = _turns(np.outer(times, _lattice(n, half_width)))
    left, values, right = np.linalg.svd(tones / len(times) ** 0.5, full_matrices=False)
    return times if n > MAX_FITTED else slice(None), left, values, right.conj()


def _extension(
    records: Array, power: Array, half_width: int, tolerance: float
) -> tuple[Array, Array]:
    """Which taps this band fits, and their amplitudes.

    These minimize `mean |g - A c|^2 + tolerance^2 |c|^2`. Products are stacked, a tap at a time,
    so that a tap's rounding does not depend on the others.
    """
    n, ridge = records.shape[-1], tolerance**2
    times, left, values, right = _basis(n, half_width)
    fitted = np.ascontiguousarray(records[..., times]) / len(left) ** 0.5
    parts = (fitted.conj() @ left).conj()
    allowed = MAX_POWER * ridge * power
    cost = _energy(fitted - parts @ left.T) + _energy(parts * np.sqrt(ridge / (values**2 + ridge)))
    fits = np.flatnonzero(cost <= allowed)
    amplitudes = (parts[fits] * (values / (values**2 + ridge))) @ right
    if n > MAX_FITTED and fits.size:
        sums = scipy.fft.ifft(amplitudes, _period(n), norm="forward")[..., :n]
        errors = records[fits] - sums * _turns(-half_width / _period(n) * np.arange(n))
        holds = _energy(errors) / n <= allowed[fits]
        return fits[holds], amplitudes[holds]
    return fits, amplitudes


def _bridged(records: Array) -> Array:
    """Each record, and after it the likeliest way back to its start.

    The DFT of a bare record would ring between the snapshots, from the jump between its ends.
    The bridge minimizes `sum |G(f)|^2 / S(f)`, where `S` is the tap's spectrum by Welch's method.
    """
    n = records.shape[-1]
    count, length = min(n, GAP), n + GAP
    # This window's sidelobes are near the floor that keeps the equations well conditioned.
    pieces = sliding_window_view(records, count, -1)[:, :, :: max(count // 4, 1)]
    spectra = (abs(scipy.fft.fft(pieces * np.kaiser(count + 2, 12)[1:-1], 2 * count)) ** 2).sum(
        (1, 2)
    )
    lags = np.arange(1 - count, count)
    covariances = np.zeros((len(records), length), complex)
    covariances[:, lags] = scipy.fft.ifft(spectra / spectra.max(-1, keepdims=True))[:, lags]
    weights = 1 / (abs(scipy.fft.fft(covariances)) + 1e-12)
    steps = np.arange(GAP)
    normal = scipy.fft.ifft(weights)[:, steps[:, None] - steps]
    pull = scipy.fft.ifft(weights[:, None] * scipy.fft.fft(records, length))[..., n:]
    bridges = np.linalg.solve(normal, -pull.swapaxes(1, 2)).swapaxes(1, 2)
    return np.concatenate([records, bridges], -1)
