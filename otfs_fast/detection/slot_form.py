"""A channel on slots, for the detectors that go through a frame row by row without a matrix."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from .._checks import Array
from ..channel.continuous import SlotModel
from ..modulation.framing import Framing, to_stream
from ..modulation.precoder import ZAK, Precoder
from ..modulation.prefix import NO_PREFIX
from ..operators.blocks import check_nonzeros
from ..operators.operator import Operator
from .size import check_products

# The most entries of the matrices that spread the rows, of which each thread has two copies.
MAX_SPREADING = 2**22


class SlotForm(NamedTuple):
    """See the kernels' src/detection/forms.h."""

    slots: SlotModel
    is_spectral: bool
    along_slots: str | None
    spreading: Array
    is_on_slots: bool = True


def _spreading_of(precoder: Precoder, M: int, N: int, dtype: Any) -> Array:
    """`[row, k, n]`: what symbol `k` of a row puts into slot `n`."""
    impulses = np.repeat(np.eye(N, dtype=dtype)[:, None], M, axis=1)
    slots = to_stream(Framing(M, N, NO_PREFIX, 0), precoder, impulses, 1, sending=True)
    return np.ascontiguousarray(slots.reshape(N, N, M).transpose(2, 0, 1))


@lru_cache(maxsize=4)
def _built_in_spreading(along_slots: Any, N: int, dtype: Any) -> Array:
    return _spreading_of(Precoder(along_slots=along_slots), 1, N, dtype)


def _users_spreading(precoder: Precoder, framing: Framing, dtype: Any) -> Array:
    M, N = framing.M, framing.N
    # The tails of zero-padded slots stay samples.
    tails = np.broadcast_to(np.eye(N, dtype=dtype), (framing.rows - M, N, N))
    matrices = np.concatenate([_spreading_of(precoder, M, N, dtype), tails])
    return matrices[:1] if (matrices == matrices[0]).all() else matrices


def slot_form(operator: Operator, dtype: Any) -> SlotForm | None:
    """None unless each row of symbols stays on one sample, or one subcarrier, of the slots.

    The kernels find the slot that a delay reads once for a frame, so no delay may drift.
    """
    if (slots := operator.slots) is None or operator.precoder is None:
        return None
    if slots.weights is not None or slots.tracks is not None:
        return None
    framing, precoder = slots.framing, ZAK if slots.is_frozen else operator.precoder
    matrices = 1 if precoder.call is None else framing.rows
    is_by_rows = precoder.keeps_rows or (precoder.is_spectral and framing.rows == framing.M)
    if not is_by_rows or matrices * framing.N**2 > MAX_SPREADING:
        return None
    _check_size(slots)
    if precoder.is_spectral or (slots.paths.delays % 1).any():
        check_products(framing.M, framing.N)
    if precoder.call is not None:
        return SlotForm(slots, False, "any", _users_spreading(precoder, framing, dtype))
    spreading = _built_in_spreading(precoder.along_slots, framing.N, dtype)
    return SlotForm(slots, precoder.is_spectral, precoder.along_slots, spreading)


def _check_size(slots: SlotModel) -> None:
    """The kernels keep a gain for each delay, pair of antennas and received sample."""
    _, n_rx, n_tx, count = slots.paths.gains.shape
    samples = n_rx * n_tx * slots.framing.rows * slots.framing.N
    if count * samples > 2**24:  # else there is no need to count
        ordered = np.sort(slots.paths.delays, axis=1)
        check_nonzeros(samples * (1 + int(np.count_nonzero(np.diff(ordered), axis=1).max())))
