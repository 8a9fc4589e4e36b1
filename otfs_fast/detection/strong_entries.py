"""The strong entries of a channel's matrix, found by sending impulses through it."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view

from .._checks import INT64, Array
from ..operators.banded import reach_of
from ..operators.operator import Operator
from ..operators.paths import each_pair
from ..operators.probing import CELLS_PER_STEP, ROUNDING
from ..operators.slots import SlotOperator

# Probing takes a product for each cell, so its time grows as the square of the frame.
MAX_PROBED_CELLS = 2**16
# The columns of a chirp waveform's matrix that show which of its diagonals are strong.
PROBED_COLUMNS = 48


class Entries(NamedTuple):
    """Compressed columns, and the energy of the entries that they leave out."""

    starts: Array
    indices: Array
    values: Array
    is_sorted: bool
    weak_energy: float


class Probe(NamedTuple):
    """An operator with one map."""

    operator: Operator
    dtype: Any
    threads: int

    def apply(self, x: Array) -> Array:
        """From and to a flat frame in each row."""
        frames = x.reshape(len(x), *self.operator.sent_shape)
        return self.operator.forward(frames, self.threads).reshape(len(x), -1)

    def columns(self, cells: Array) -> Iterator[tuple[Array, Array]]:
        """Some cells at a time, and their columns as rows."""
        size = self.operator.cells
        step = max(self.threads, 4, CELLS_PER_STEP // size)
        for first in range(0, len(cells), step):
            some = cells[first : first + step]
            impulses = np.zeros((len(some), size), self.dtype)
            impulses[np.arange(len(some)), some] = 1
            yield some, self.apply(impulses)


def _powers(values: Array) -> Array:
    return values.real**2 + values.imag**2


def _least_kept(powers: Array, threshold: float, most: int) -> float:
    """The threshold, or a higher one that lets at most `most` pass and no rounding errors."""
    rounding = max(ROUNDING, 4 * float(np.finfo(powers.dtype).eps)) ** 2 * float(powers.max())
    threshold = max(threshold, rounding)
    if np.count_nonzero(powers > threshold) <= most:
        return threshold
    return float(np.partition(powers, -most - 1, axis=None)[-most - 1])


def _joined(
    counts: list[Array], indices: list[Array], values: list[Array], is_sorted: bool, weak: float
) -> Entries:
    rows, entries = (
        np.concatenate(parts) if parts[1:] else parts[0] for parts in (indices, values)
    )
    return Entries(np.cumsum(np.concatenate(counts)).astype(INT64), rows, entries, is_sorted, weak)


def _by_columns(probe: Probe, threshold: float, most: int) -> Entries:
    cells = probe.operator.cells
    if cells > MAX_PROBED_CELLS:
        raise ValueError(
            "this detector finds this channel's entries cell by cell, for at most "
            f"{MAX_PROBED_CELLS} cells, got {cells}; use a smaller frame, or EP"
        )
    counts, indices, values, weak = [np.zeros(1, np.int64)], [], [], 0.0
    for some, columns in probe.columns(np.arange(cells)):
        powers = _powers(columns)
        places = np.flatnonzero(powers > _least_kept(powers, threshold, most * len(some)))
        column, row = np.divmod(places, columns.shape[1])
        counts.append(np.bincount(column, minlength=len(some)))
        indices.append(row.astype(np.int32))
        values.append(columns.take(places))
        powers.put(places, 0)
        weak += float(powers.sum())
    return _joined(counts, indices, values, True, weak)


def _chirp_of(model: SlotOperator) -> Array | None:
    """The factors `c` if the precoder is `diag(any) IFFT diag(c)` over the whole frame."""
    if not model.framing.prefix.wraps_frame or model.tracks is not None:
        return None
    precoder, M, N = model.precoder, model.framing.M, model.framing.N
    if precoder.before is None or precoder.between is None or not precoder.along_samples:
        return None
    twiddles = np.exp(2j * np.pi * np.outer(np.arange(M), np.arange(N)) / (M * N))
    is_one_fft = precoder.along_slots == "fourier" and np.allclose(precoder.between, twiddles)
    return precoder.before.ravel() if is_one_fft else None


def _strong_diagonals(
    probe: Probe, first: int, size: int, threshold: float, most: int
) -> tuple[Array, float]:
    """The rows that are strong anywhere along their diagonal, for the `size` columns from `first`.

    They are given for the first column, with the energy of the other diagonals.
    """
    # Steps of the golden ratio fall in with no period of the channel.
    probed = np.unique((np.arange(PROBED_COLUMNS) * 0.6180339887 % 1 * size).astype(np.int64))
    energies = peaks = np.zeros(1, np.float32)
    for some, columns in probe.columns(first + probed):
        for cell, column in zip(some, _powers(columns), strict=True):
            powers = np.roll(column.reshape(-1, size), first - cell, axis=1)
            energies, peaks = energies + powers, np.maximum(peaks, powers)
    is_strong = peaks > _least_kept(peaks, threshold, most)
    return np.flatnonzero(is_strong), float(energies[~is_strong].sum()) * size / len(probed)


def _interpolated(sampled: Array, shifts: Array, first_lag: int, chirp: Array) -> Array:
    """From `[diagonal, evenly spaced column]` to `[column, diagonal]`."""
    size, samples = chirp.size, sampled.shape[1]
    step, lags = size // samples, first_lag + np.arange(samples)
    shifted = sliding_window_view(np.tile(chirp.conj(), 2), size)
    out, some = np.empty((size, len(shifts)), chirp.dtype), max(8, CELLS_PER_STEP // size)
    for first in range(0, len(shifts), some):
        factors = shifted[shifts[first : first + some]] * chirp
        by_lag = np.zeros_like(factors)
        responses = scipy.fft.ifft(sampled[first : first + some] * factors[:, ::step].conj())
        by_lag[:, lags % size] = responses[:, lags % samples]
        factors *= scipy.fft.fft(by_lag, overwrite_x=True)
        out[:, first : first + some] = factors.T
    return out


def _by_diagonals(
    probe: Probe, model: SlotOperator, chirp: Array, threshold: float, most: int
) -> Entries:
    """Whole cyclic diagonals, for AFDM and OCDM.

    But for the chirp, `H[m + q, m]` is a sum of `exp(-j2pi m lag / K)` over the lags of the channel
    in time. Those are few, so a few evenly spaced columns give every other one exactly.
    """
    size, reach = chirp.size, reach_of(model.framing, each_pair(model.paths), model.is_continuous)
    spread = model.framing.M - 1 if reach.has_pulses else 0
    first_lag = reach.delays[0] - spread
    lags = min(reach.delays[-1] + spread + 1 - first_lag, size)
    step = size // next(count for count in range(lags, size + 1) if size % count == 0)
    counts, indices, values, weak_energy = [np.zeros(1, np.int64)], [], [], 0.0
    for first in range(0, model.cells, size):
        strong, energy = _strong_diagonals(probe, first, size, threshold, most)
        shifts = strong % size
        rows = np.arange(size, dtype=np.int32)[:, None] + strong.astype(np.int32)
        np.subtract(rows, size, out=rows, where=np.arange(size)[:, None] >= size - shifts)
        sampled = [
            np.take_along_axis(columns, rows[some - first], axis=1)
            for some, columns in probe.columns(first + np.arange(0, size, step))
        ]
        whole = _interpolated(np.vstack(sampled).T, shifts, first_lag, chirp.astype(probe.dtype))
        counts.append(np.full(size, strong.size, np.int64))
        indices.append(rows.ravel())
        values.append(whole.ravel())
        weak_energy += energy
    return _joined(counts, indices, values, False, weak_energy)


def strong_entries(probe: Probe, threshold: float, most: int) -> Entries:
    """Those with more power than `threshold`, but no more than `most` a column on average."""
    model = probe.operator
    if threshold and isinstance(model, SlotOperator) and (chirp := _chirp_of(model)) is not None:
        return _by_diagonals(probe, model, chirp, threshold, most)
    return _by_columns(probe, threshold, most)
