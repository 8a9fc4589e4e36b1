"""What a decoder returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks import Array

NAN_REFUSAL = "llr must hold numbers, got NaN; use 0 for a bit that is unknown"


@dataclass(frozen=True, eq=False, repr=False)
class Decoding:
    """A decoder's output. Your own code can return one of these.

    Attributes:
        bits: The information bits, `uint8`, `(..., k)`.
        llr: The posterior LLR of each bit sent, `(..., n)`. Less the input, it is extrinsic.
        is_valid: Whether each block passed the code's checks, `(...)`.
        iterations: How many each block took, `(...)`.
    """

    bits: Array
    llr: Any = None
    is_valid: Any = None
    iterations: Any = None

    def __repr__(self) -> str:
        return f"Decoding(bits of shape {np.shape(self.bits)})"
