"""Refuses a link whose channel is too large for a detector that walks its columns."""

from typing import Any

import numpy as np

from ..channel.fading import Fading
from ..channel.paths import in_bins
from ..modulation.carrier import carrier_of
from ..operators.blocks import check_nonzeros

# Fractional delays fill each slot, so a pass over the frame takes M^2 N products a delay.
MAX_PRODUCTS = 2**32


def check_matrix_size(link: Any) -> None:
    """Before a frame of it is made. This counts only the entries that are sure to be there."""
    carrier = carrier_of(link.waveform or link.grid)
    if not (carrier.framing and not carrier.is_ideal and isinstance(link.fading, Fading)):
        return
    grid = link.grid
    samples = in_bins("delays", np.asarray(link.fading.delays), grid.sample_rate)
    check_nonzeros(grid.size * np.unique(samples).size)
    if link.delay_model == "continuous" and (samples % 1).any():
        check_products(grid.M, grid.N)


def check_products(M: int, N: int) -> None:
    if M * M * N > MAX_PRODUCTS:
        raise ValueError(
            f"on OFDM, or with fractional delays, this detector needs M * M * N to be at most "
            f"{MAX_PRODUCTS}, got {M * M * N}; use a smaller frame, or EP"
        )
