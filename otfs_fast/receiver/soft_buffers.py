"""HARQ's soft buffers, between a caller's batch shape and the receiver's rows.

NR's codes keep a `SoftBuffer`. Any other code is repeated, and keeps the sum of its LLRs.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from .. import _checks as check
from .._checks import Array, Shape
from ..adapters.frame_code import FrameCode
from ..coding.soft_buffer import SoftBuffer


def _sums(buffer: Any) -> Array:
    return buffer.llr if isinstance(buffer, SoftBuffer) else buffer


def _with_sums(buffer: Any, sums: Array) -> Any:
    return replace(buffer, llr=sums) if isinstance(buffer, SoftBuffer) else sums


def combined(code: FrameCode, llr: Array, earlier: Any, batch: Shape) -> Any:
    """The buffer of LLRs `(frames, n)` and an earlier buffer's rows, in the batch's shape."""
    buffer = code.combine(llr, earlier)
    sums = _sums(buffer)[: math.prod(batch)]
    return _with_sums(buffer, sums.reshape(batch + sums.shape[1:]))


def with_a_row_a_frame(code: FrameCode | None, given: Any, batch: Shape) -> Any:
    """A checked copy of a caller's buffer. None if there is none, or no frame."""
    if given is None:
        return None
    if code is None:
        raise ValueError("soft_buffer is for a link with a code; got one for a link without")
    empty = code.combine(np.zeros((0, code.n), np.float32))
    if not isinstance(given, type(empty)):
        raise TypeError(
            f"soft_buffer must be that of a Reception with the same code, got {check.shown(given)}"
        )
    sums, each = check.numeric("soft_buffer", _sums(given), "iuf"), _sums(empty).shape[1:]
    if sums.shape != batch + each:
        raise ValueError(
            f"soft_buffer must be of the same frames and code, with the shape {batch + each}; got "
            f"{sums.shape}. Index it to pick the frames that were sent again"
        )
    if np.isnan(sums).any():
        raise ValueError("soft_buffer must hold numbers, got NaN")
    return _with_sums(given, sums.reshape(-1, *each).copy()) if sums.size else None
