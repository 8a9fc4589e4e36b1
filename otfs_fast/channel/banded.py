"""A waveform's channel in the time domain, where it is a few diagonals."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
import scipy.sparse

from .._checks import Array
from ..modulation.framing import Framing
from .blocks import BlockForm, check_nonzeros
from .paths import PathArrays
from .propagation import HALF_TAPS, interpolator_taps, send


class BandPattern(NamedTuple):
    """Row `r` sums the stream at `times[r]`; tap `j` there multiplies `columns[r, :, j]`.

    A column of -1 is a zero. With a `slot_period`, the rows are those of any one slot.
    """

    slot_period: int
    times: Array
    tap_delays: Array
    columns: Array


def tap_delays(framing: Framing, paths: PathArrays) -> tuple[int, ...]:
    """The whole delays at which any frame's channel has a tap."""
    delays = np.unique(paths.delays[paths.gains != 0])
    reach = np.floor(delays[delays % 1 != 0])[:, None] + np.arange(1 - HALF_TAPS, HALF_TAPS + 1)
    taps = np.union1d(np.floor(delays), reach).astype(np.int64)
    return tuple(taps[abs(taps) < framing.n_samples].tolist()) or (0,)


@lru_cache(maxsize=8)
def frame_pattern(framing: Framing, taps: tuple[int, ...]) -> BandPattern:
    check_nonzeros(framing.n_samples * len(taps))
    times = framing.slot_times(framing.rows)[:, None]
    is_used = np.ones(times.shape, bool)
    if framing.prefix == "rzp" and framing.length:
        has_tail = times < framing.length
        times = np.hstack([times, times + has_tail * times.size])
        is_used = np.hstack([is_used, has_tail])
    sent = times[..., None] - np.array(taps)
    exists = is_used[..., None] & (sent >= 0) & (sent < framing.n_samples)
    columns = np.where(exists, framing.sources().take(sent, mode="clip"), -1)
    return BandPattern(0, times, np.array(taps, np.int64), columns.astype(np.int32))


@lru_cache(maxsize=8)
def band_pattern(framing: Framing, taps: tuple[int, ...]) -> BandPattern:
    """One slot's pattern if the prefix keeps the slots apart, else the whole frame's."""
    first, last, M = min(taps[0], 0), max(taps[-1], 0), framing.M
    if framing.prefix == "cp" and first == 0 and last <= framing.length:
        times = framing.start + np.arange(M)[:, None]
        columns = (times[..., None] - framing.start - np.array(taps)) % M
    elif framing.prefix == "zp" and last - first <= framing.length:
        times = np.arange(first, M + last)[:, None]
        columns = times[..., None] - np.array(taps)
        columns[(columns < 0) | (columns >= M)] = -1
    else:
        return frame_pattern(framing, taps)
    return BandPattern(framing.period, times, np.array(taps, np.int64), columns.astype(np.int32))


def tap_gains(paths: PathArrays, taps: tuple[int, ...], length: int, dtype: Any) -> Array:
    """Each tap's gain at each time, `(frames, taps, length)`: what it makes of a constant."""
    whole, weights = interpolator_taps(paths.delays)
    shares = ((whole[:, None] == np.array(taps)[:, None, None]) * weights[:, None]).sum(axis=-1)
    gains = paths.gains * np.exp(-2j * np.pi * paths.dopplers * paths.delays)
    rays = PathArrays(shares * gains[:, None], np.zeros(gains.shape[1]), paths.dopplers[:, None])
    ones = np.ones((len(gains) * len(taps), length), dtype)
    return send(ones, rays.flattened(shares.shape[:2]), 1).reshape(len(gains), len(taps), length)


@lru_cache(maxsize=8)
def _block_keys(framing: Framing, taps: tuple[int, ...], is_ofdm: bool) -> tuple[Array, Any]:
    """Keys as (column, row, shift), and the matrix that sums tap gains into (key, position)."""
    pattern = frame_pattern(framing, taps)
    row, fold, tap = np.nonzero(pattern.columns >= 0)
    slot_out, sample_out = np.divmod(row, framing.rows)
    slot_in, sample_in = np.divmod(pattern.columns[row, fold, tap], framing.M)
    # The FFT that reaches the symbols runs along slots for OTFS, and along samples for OFDM.
    if is_ofdm:
        period, position = framing.M, sample_out
        triples = slot_in, slot_out, (sample_out - sample_in) % period
    else:
        period, position = framing.N, slot_out
        triples = sample_in, sample_out, (slot_out - slot_in) % period
    sides = (max(framing.rows, framing.N),) * 2 + (period,)
    codes, key = np.unique(np.ravel_multi_index(triples, sides), return_inverse=True)
    entries = key * period + position, tap * framing.n_samples + pattern.times[row, fold]
    shape = codes.size * period, len(taps) * framing.n_samples
    gather = scipy.sparse.csr_array((np.ones(key.size, np.float32), entries), shape=shape)
    return np.array(np.unravel_index(codes, sides), np.int64), gather


def block_form(framing: Framing, paths: PathArrays, is_ofdm: bool, dtype: Any) -> BlockForm:
    """The channel between symbols, for flattened paths in samples."""
    taps = tap_delays(framing, paths)
    (columns, rows, shifts), gather = _block_keys(framing, taps, is_ofdm)
    period = framing.M if is_ofdm else framing.N
    gains = tap_gains(paths, taps, framing.n_samples, dtype)
    sequences = np.empty((len(gains), shifts.size, period), dtype)
    for frame, frame_gains in enumerate(gains):
        sequences[frame] = (gather @ frame_gains.ravel()).reshape(-1, period)
    coefficients = scipy.fft.fft(sequences, norm="forward", overwrite_x=True)
    # On-grid Doppler leaves only rounding in the other bins.
    sizes = abs(coefficients)
    floor = 4 * np.finfo(dtype).eps * abs(paths.gains).sum(axis=1)
    coefficients[sizes <= floor.astype(sizes.dtype)[:, None, None]] = 0
    counts = (framing.N, framing.N) if is_ofdm else (framing.rows, framing.M)
    return BlockForm(rows, columns, shifts, coefficients, counts, is_ofdm)
