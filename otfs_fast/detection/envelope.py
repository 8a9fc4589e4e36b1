"""The envelope of a Gram matrix, within which its factor lies; see linear/envelope.hpp."""

import numpy as np

from .._checks import Array

MAX_ENVELOPE_ENTRIES = 2**26


def entries_of(envelope: Array) -> int:
    return int((np.arange(envelope.size) - envelope + 1).sum())


def envelope_of(rows: Array, columns: Array, size: int) -> Array:
    """For each unknown, the first unknown that shares a row of the matrix with it."""
    lowest = np.full(rows.max(initial=0) + 1, size, np.int32)
    np.minimum.at(lowest, rows, columns)
    first = np.arange(size, dtype=np.int32)
    np.minimum.at(first, columns, lowest[rows])
    return first


def check_envelope(envelope: Array, advice: str) -> None:
    if entries_of(envelope) > MAX_ENVELOPE_ENTRIES:
        raise ValueError(
            f"H is too wide for the exact LMMSE or EP: its factor may have {MAX_ENVELOPE_ENTRIES} "
            f"entries, got {entries_of(envelope)}; use {advice}, or a smaller frame"
        )
