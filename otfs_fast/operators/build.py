"""Picks the operator for a waveform and its paths."""

import numpy as np

from .. import _checks as check
from .._checks import Array
from ..channel.paths import PathArrays
from ..modulation.carrier import Carrier
from ..modulation.precoder import ZAK
from .cells import CellWeights
from .composed import Product
from .operator import Operator
from .samples import SampleOperator
from .shaped import ShapedOperator
from .slots import SlotOperator


def _window(values: Array, antennas: int) -> Operator:
    size = antennas * antennas * values.size
    check.integer("a window's cells times its antennas squared", size, 1, check.MAX_CELLS)
    return CellWeights(ZAK, np.eye(antennas)[None, :, :, None, None] * values)


def operator_of(
    carrier: Carrier, paths: PathArrays, delay_model: str | None, tracks: Array | None = None
) -> Operator:
    """For a waveform, and paths in samples with gains `(frames, n_rx, n_tx, P)`."""
    framing, is_continuous = carrier.framing, delay_model == "continuous"
    if carrier.shaping is not None:
        return ShapedOperator(carrier.shaping, carrier.shaping, paths)
    tracks = tracks if is_continuous and framing else None
    at_sender, at_receiver = carrier.windows
    # A window on zero-padded slots has more subcarriers than the frame, and so no cell gains.
    is_padded = at_receiver is not None and len(at_receiver) > carrier.grid.M
    if framing is None or carrier.precoder is None or is_padded:
        return SampleOperator(carrier, paths, is_continuous).on_tracks(tracks)
    operator: Operator
    operator = SlotOperator(framing, carrier.precoder, paths, is_continuous).on_tracks(tracks)
    if at_sender is not None:
        operator = Product(operator, _window(at_sender, operator.sent_shape[0]))
    if at_receiver is not None:
        operator = Product(_window(at_receiver, operator.received_shape[0]), operator)
    return operator
