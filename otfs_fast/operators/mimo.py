"""The channel between several antennas."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any

from .. import _checks as check
from .._checks import Shape
from ..channel.correlation import MAX_ANTENNAS, check_pairs
from ..channel.impulse_response import Multipath, multipath
from ..channel.propagation import rays_on
from ..grid import Grid
from ..modulation.carrier import carrier_of
from ..modulation.precoded import has_slots
from .base import Channel
from .ideal import IdealChannel, ideal_operator
from .operator import Operator
from .waveform_channel import WaveformChannel, waveform_operator


@dataclass(frozen=True)
class MimoChannel(Channel):
    """The map from all transmit antennas' frames to all receive antennas'.

    `x` is `(..., n_tx, M, N)` and `y` is `(..., n_rx, rows, N)`, with `y[r] = sum_t H[r, t] x[t]`.
    Nothing is divided by the number of antennas. It has the methods of `IdealChannel`, and its
    matrices are ordered antenna first.

    Args:
        waveform: Any waveform, or a `Grid` for ideal pulses.
        paths: Of shape `(..., n_rx, n_tx, P)`, with up to 256 antennas at one end and 4096
            pairs. A detector takes up to 16 transmit antennas. It is fastest
            when all pairs share each path's delay and Doppler shift. An `ImpulseResponse` has the
            same axes before its snapshots.
        delay_model: For a waveform; by default `"continuous"` if it has slots.
        doppler_span: For ideal pulses; see `IdealChannel`.

    Examples:
        >>> paths = of.Fading.named("EVA", 900.0).draw(5, rng=1, tx_antennas=2, rx_antennas=4)
        >>> H = of.MimoChannel(of.OTFS(of.Grid(16, 8), "cp", 1), paths)
        >>> H.apply(np.ones((2, 16, 8))).shape
        (5, 4, 16, 8)
    """

    waveform: Any
    paths: Multipath
    _: KW_ONLY
    delay_model: str | None = None
    doppler_span: int | None = None

    def __post_init__(self) -> None:
        shape = multipath("paths", self.paths).batch_shape
        if len(shape) < 2 or not all(1 <= count <= MAX_ANTENNAS for count in shape[-2:]):
            raise ValueError(
                f"paths must have shape (..., n_rx, n_tx, P), with 1 to {MAX_ANTENNAS} antennas at "
                f"each end; got {self.paths.gains.shape}"
            )
        check_pairs(*shape[-2:])
        if self.doppler_span is not None and not self._is_ideal:
            raise ValueError("doppler_span is for ideal pulses, got a waveform as well")
        check.integer(
            "all antennas' cells", max(shape[-2:]) * self._pairs.grid.size, 1, check.MAX_CELLS
        )

    @property
    def _is_ideal(self) -> bool:
        return isinstance(self.waveform, Grid)

    @cached_property
    def _pairs(self) -> Any:
        """The channel of every pair, as a batch of single-antenna channels."""
        if self._is_ideal:
            return IdealChannel(self.waveform, self.paths, self.doppler_span)
        model = self.delay_model or ("continuous" if has_slots(self.waveform) else "sampled")
        return WaveformChannel(self.waveform, self.paths, delay_model=model)

    @property
    def grid(self) -> Grid:  # type: ignore[override]
        """The shape of each antenna's frame, and the rates."""
        return self._pairs.grid

    @property
    def batch_shape(self) -> Shape:
        """The axes that count its channels; `()` for one."""
        return self.paths.batch_shape[:-2]

    @property
    def sent_shape(self) -> Shape:
        """`(n_tx, M, N)`."""
        return self.paths.batch_shape[-1], *self.grid.shape

    @property
    def received_shape(self) -> Shape:
        """`(n_rx, rows, N)`."""
        return self.paths.batch_shape[-2], *self._pairs.received_shape

    def _operator(self, batch: Shape, dtype: Any) -> Operator:
        carrier, antennas = carrier_of(self.waveform), self.paths.batch_shape[-2:]
        paths = rays_on(carrier, self.paths, dtype, has_antennas=True)
        if self._is_ideal:
            return ideal_operator(self.waveform, paths, self.doppler_span, batch, antennas)
        return waveform_operator(carrier, paths, self._pairs.delay_model, batch, antennas)
