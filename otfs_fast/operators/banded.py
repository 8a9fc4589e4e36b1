"""A waveform's channel in the time domain, where it is a few diagonals or a few blocks."""

from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import scipy

from .._checks import INT64, Array
from ..channel.continuous import pulse_taps
from ..channel.paths import PathArrays
from ..channel.propagation import HALF_TAPS, interpolator_taps, send
from ..modulation.framing import Framing
from .blocks import BlockForm, check_nonzeros


class Reach(NamedTuple):
    """How far back in the stream any frame's channel reads.

    These are its taps; or with `has_pulses`, the continuous model's delays rounded up, each of
    which reads a whole slot.
    """

    delays: tuple[int, ...]
    has_pulses: bool = False


class BandPattern(NamedTuple):
    """Row `r` sums the stream at `times[r]`; tap `j` there multiplies `columns[r, :, j]`.

    A column of -1 is a zero. With a `slot_period`, the rows are those of any one slot. For
    `reaches`, `weights` and `links`, see src/detection/problem.h.
    """

    slot_period: int
    times: Array
    tap_delays: Array
    columns: Array
    reaches: Array | None
    weights: Array
    links: int = 0


def reach_of(framing: Framing, paths: PathArrays, is_continuous: bool) -> Reach:
    return _reach(framing, frozenset(paths.delays[paths.gains != 0].tolist()), is_continuous)


@lru_cache(maxsize=8)
def _reach(framing: Framing, distinct: frozenset[float], is_continuous: bool) -> Reach:
    delays = np.array(list(distinct))
    has_pulses = is_continuous and bool((delays % 1).any())
    if has_pulses:
        taps = np.unique(np.ceil(delays)).astype(np.int64)
    else:
        tails = np.floor(delays[delays % 1 != 0])[:, None] + np.arange(1 - HALF_TAPS, HALF_TAPS + 1)
        taps = np.union1d(np.floor(delays), tails).astype(np.int64)
    return Reach(tuple(taps[abs(taps) < framing.n_samples].tolist()) or (0,), has_pulses)


def _pulse_pattern(taps: BandPattern, M: int) -> BandPattern:
    """From the samples that the delays read: a fold for each run of delays within one slot."""
    rows, _, count = taps.columns.shape
    sources = taps.columns.reshape(rows, -1)
    delays, folds = (
        np.resize(taps.tap_delays, sources.shape[1]),
        np.arange(sources.shape[1]) // count,
    )
    keys = np.where(sources >= 0, sources // M * M + (sources + delays) % M, -1)
    weights = np.ones(sources.shape, complex)
    weights[: len(taps.weights)] = taps.weights.reshape(-1, sources.shape[1])
    is_first = np.diff(keys, prepend=-1) != 0
    is_first |= (np.diff(weights, prepend=0) != 0) | (np.diff(folds, prepend=-1) != 0)
    runs = np.cumsum(is_first & (keys >= 0), axis=1) - 1
    shape, (row, place) = (rows, max(runs.max() + 1, 1)), np.nonzero(keys >= 0)
    check_nonzeros(rows * shape[1] * M)
    at, key = (row, runs[row, place]), keys[row, place]
    columns, reaches = np.full((*shape, M), -1, np.int32), np.full((*shape, 2), [2**30, -(2**30)])
    is_new = is_first[row, place]
    new, new_key = (at[0][is_new], at[1][is_new]), key[is_new, None]
    columns[new] = new_key // M * M + (new_key - np.arange(M)) % M
    np.minimum.at(reaches[..., 0], at, delays[place])
    np.maximum.at(reaches[..., 1], at, delays[place])
    times, by_run = np.repeat(taps.times[:, :1], shape[1], axis=1), np.ones(shape, complex)
    times[at], by_run[at] = taps.times[row, folds[place]], weights[row, place]
    # The first fold's time is also where the row's own sample is read, which is the same for all.
    by_tap = np.repeat(by_run[: len(taps.weights), :, None], M, axis=2)
    return BandPattern(
        taps.slot_period,
        times,
        np.arange(M, dtype=INT64),
        columns,
        reaches.astype(np.int32),
        by_tap,
    )


@lru_cache(maxsize=8)
def frame_pattern(framing: Framing, reach: Reach) -> BandPattern:
    check_nonzeros(framing.n_samples * len(reach.delays))
    times, taps = framing.slot_times(framing.rows)[:, None], np.array(reach.delays, INT64)
    is_used = np.ones(times.shape, bool)
    if framing.prefix.pads_frame and framing.length:
        has_tail = times < framing.length
        times = np.hstack([times, times + has_tail * times.size])
        is_used = np.hstack([is_used, has_tail])
    sent = times[..., None] - taps
    exists = is_used[..., None] & (sent >= 0) & (sent < framing.n_samples)
    columns = np.where(exists, framing.sources().take(sent, mode="clip"), -1)
    on_prefix = framing.prefix_weights()
    if on_prefix is None:
        weights = np.empty((0, *sent.shape[1:]), complex)
    else:
        weights = np.append(on_prefix, 1).take(sent[: max(taps[-1], 0)], mode="clip")
    pattern = BandPattern(0, times.astype(INT64), taps, columns.astype(np.int32), None, weights)
    return _pulse_pattern(pattern, framing.M) if reach.has_pulses else pattern


def keeps_slots_apart(framing: Framing, first: Any, last: Any) -> Any:
    """For taps from `first` to `last`, which may be arrays."""
    first, last = np.minimum(first, 0), np.maximum(last, 0)
    is_covered = last - first <= framing.length
    return is_covered & (framing.prefix.pads_slots | (framing.prefix.wraps_slots & (first == 0)))


def _with_links(pattern: BandPattern, framing: Framing) -> BandPattern:
    """With room for an unknown for each row that receives two slots, if those rows are few."""
    M, columns = framing.M, pattern.columns
    if pattern.reaches is None or framing.rows != M or framing.N < 2:
        return pattern
    hears_two = (columns[:, 1:, 0] >= 0).any(axis=1)
    links = int((np.flatnonzero(hears_two) % M).max(initial=-1)) + 1
    if not 0 < 2 * links <= M:
        return pattern
    spaced = np.where(columns < 0, -1, columns + columns // M * links)
    return pattern._replace(columns=spaced.astype(np.int32), links=links)


def coupled_unknowns(pattern: BandPattern, framing: Framing) -> tuple[Array, Array, int]:
    """A group's number and an unknown in it, where a group's unknowns all meet; and their count."""
    row, fold, _ = np.nonzero(pattern.columns >= 0)
    M, N, unknowns = framing.M, framing.N, pattern.columns[pattern.columns >= 0]
    size = M if pattern.slot_period else (M + pattern.links) * N
    # A row with a link is two groups, each of which has the link.
    is_linked = row % M < pattern.links
    groups = 2 * row + (is_linked & (fold > 0))
    links = ((row // M - 1) % N * (M + pattern.links) + M + row % M)[is_linked].astype(np.int32)
    return np.append(groups, groups[is_linked]), np.append(unknowns, links), size


@lru_cache(maxsize=8)
def band_pattern(framing: Framing, reach: Reach) -> BandPattern:
    """One slot's pattern if the prefix keeps the slots apart, else the whole frame's."""
    first, last, M = reach.delays[0], reach.delays[-1], framing.M
    if not keeps_slots_apart(framing, first, last):
        return _with_links(frame_pattern(framing, reach), framing)
    if framing.prefix.wraps_slots or reach.has_pulses:
        return frame_pattern(replace(framing, N=1), reach)._replace(slot_period=framing.period)
    times, taps = (
        np.arange(min(first, 0), M + max(last, 0), dtype=INT64)[:, None],
        np.array(reach.delays, INT64),
    )
    columns = (times[..., None] - taps).astype(np.int32)
    columns[(columns < 0) | (columns >= M)] = -1
    return BandPattern(
        framing.period, times, taps, columns, None, np.empty((0, 1, taps.size), complex)
    )


def _gains_in_time(paths: PathArrays, shares: Array, length: int, dtype: Any) -> Array:
    """`(frames, taps, length)`, from each tap's `shares` `(frames, taps, P)` of the paths."""
    gains = paths.gains * np.exp(-2j * np.pi * paths.dopplers * paths.delays)
    rays = PathArrays(shares * gains[:, None], np.zeros(gains.shape[1]), paths.dopplers[:, None])
    ones = np.ones((shares.shape[0] * shares.shape[1], length), dtype)
    return send(ones, rays.flattened(shares.shape[:2]), 1).reshape(*shares.shape[:2], length)


def tap_gains(paths: PathArrays, taps: tuple[int, ...], length: int, dtype: Any) -> Array:
    """Each tap's gain at each time, `(frames, taps, length)`: what it makes of a constant."""
    integers, weights = interpolator_taps(paths.delays)
    shares = ((integers[:, None] == np.array(taps)[:, None, None]) * weights[:, None]).sum(axis=-1)
    return _gains_in_time(paths, shares, length, dtype)


def _pulse_entries(framing: Framing, paths: PathArrays, pattern: BandPattern, dtype: Any) -> Array:
    """One frame's entries, in the shape of the pattern's columns."""
    assert pattern.reaches is not None
    delays = np.unique(paths.delays)
    gains = _gains_in_time(
        paths, paths.delays[:, None] == delays[:, None], framing.n_samples, dtype
    )
    is_active = np.ceil(delays) >= pattern.reaches[..., :1]
    is_active &= np.ceil(delays) <= pattern.reaches[..., 1:]
    # Not matmul: BLAS would start threads of its own.
    taps = pulse_taps(delays, framing.M).astype(dtype)
    return np.einsum("rfd,dj->rfj", gains[0].T[pattern.times] * is_active, taps)


@lru_cache(maxsize=8)
def _block_keys(framing: Framing, reach: Reach, is_spectral: bool) -> tuple[Array, Any]:
    """Keys as (column, row, shift), and the matrix that sums entries into (key, position)."""
    pattern = frame_pattern(framing, reach)
    row, fold, tap = np.nonzero(pattern.columns >= 0)
    slot_out, sample_out = np.divmod(row, framing.rows)
    slot_in, sample_in = np.divmod(pattern.columns[row, fold, tap], framing.M)
    # The FFT that reaches the symbols runs along samples or along slots.
    if is_spectral:
        period, position = framing.M, sample_out
        triples = slot_in, slot_out, (sample_out - sample_in) % period
    else:
        period, position = framing.N, slot_out
        triples = sample_in, sample_out, (slot_out - slot_in) % period
    sides = (max(framing.rows, framing.N),) * 2 + (period,)
    codes, key = np.unique(np.ravel_multi_index(triples, sides), return_inverse=True)
    if reach.has_pulses:
        source, sources = np.flatnonzero(pattern.columns >= 0), pattern.columns.size
    else:
        source = tap * framing.n_samples + pattern.times[row, fold]
        sources = len(reach.delays) * framing.n_samples
    weights = np.ones(key.size, complex if len(pattern.weights) else np.float32)
    if count := np.searchsorted(row, len(pattern.weights)):
        weights[:count] = pattern.weights[row[:count], fold[:count], tap[:count]]
    shape = codes.size * period, sources
    gather = scipy.sparse.csr_array((weights, (key * period + position, source)), shape=shape)
    return np.array(np.unravel_index(codes, sides), np.int64), gather


def block_form(
    framing: Framing, paths: PathArrays, reach: Reach, is_spectral: bool, dtype: Any
) -> BlockForm:
    """The channel between delay-Doppler or time-frequency cells, for flattened paths in samples."""
    (columns, rows, shifts), gather = _block_keys(framing, reach, is_spectral)
    period, frames = framing.M if is_spectral else framing.N, len(paths.gains)
    entries: Any
    if reach.has_pulses:
        pattern, each = frame_pattern(framing, reach), (slice(i, i + 1) for i in range(frames))
        entries = (_pulse_entries(framing, paths.frames(one), pattern, dtype) for one in each)
    else:
        entries = tap_gains(paths, reach.delays, framing.n_samples, dtype)
    sequences = np.empty((frames, shifts.size, period), dtype)
    for frame, own in enumerate(entries):
        sequences[frame] = (gather @ own.ravel()).reshape(-1, period)
    coefficients = scipy.fft.fft(sequences, norm="forward", overwrite_x=True)
    # On-grid Doppler leaves only rounding in the other bins.
    sizes = abs(coefficients)
    floor = 4 * np.finfo(dtype).eps * abs(paths.gains).sum(axis=1)
    coefficients[sizes <= floor.astype(sizes.dtype)[:, None, None]] = 0
    counts = (framing.N, framing.N) if is_spectral else (framing.rows, framing.M)
    return BlockForm(rows, columns, shifts, coefficients, counts, is_spectral)
