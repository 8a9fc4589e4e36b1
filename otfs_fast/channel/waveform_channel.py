"""The exact channel between a waveform's symbols."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from .. import _checks as check
from .._checks import Array, Shape
from ..grid import Grid
from ..modulation.waveforms import (
    OFDM,
    Waveform,
    analyze,
    framing_of,
    is_banded,
    is_built_in,
    synthesize,
)
from .banded import block_form
from .base import Channel
from .blocks import check_nonzeros
from .paths import PathArrays, Paths, in_bins
from .propagation import in_samples, reversed_paths, send


@dataclass(frozen=True)
class WaveformChannel(Channel):
    """The map `x -> demodulate(propagate(modulate(x)))`, with the methods of `IdealChannel`.

    It is exact for any prefix: one shorter than the longest delay gives a warning, and the
    interference between slots is part of the map.

    Args:
        waveform: `OTFS`, `OFDM` or your own.
        paths: One channel, or one per frame.

    Examples:
        >>> wave = of.OTFS(of.Grid(16, 8), prefix="cp", prefix_length=2)
        >>> H = of.WaveformChannel(wave, of.Paths([0.8, 0.6], [0, 2 / 240e3], 0))
        >>> H.to_sparse().nnz
        256
    """

    waveform: Waveform
    paths: Paths

    def __post_init__(self) -> None:
        wave = self.waveform
        if not is_built_in(wave) and not isinstance(wave, Waveform):
            raise TypeError(
                f"waveform must be OTFS, OFDM or an object like them, got {check.shown(wave)}"
            )
        paths = check.instance("paths", self.paths, Paths)
        longest = in_bins("delays", paths.delays.max(initial=0), self.grid.sample_rate)
        if is_built_in(wave) and framing_of(wave).prefix != "none" and longest > wave.prefix_length:
            check.warn(
                f"prefix_length is {wave.prefix_length} but the longest delay needs "
                f"{math.ceil(longest)} samples; the resulting interference is simulated"
            )

    @property
    def grid(self) -> Grid:  # type: ignore[override]
        """The waveform's grid."""
        return self.waveform.grid

    @cached_property
    def received_shape(self) -> Shape:
        """The shape of one received frame."""
        wave = self.waveform
        if is_built_in(wave):
            return wave.received_shape
        return wave.demodulate(wave.modulate(np.zeros(self.grid.shape))).shape

    def _through(self, frames: Array, paths: PathArrays, threads: int) -> Array:
        wave = self.waveform
        if is_built_in(wave):
            streams = send(synthesize(wave, frames, threads, sending=True), paths, threads)
            return analyze(wave, streams, threads, sending=False)
        streams = check.signal("the waveform's samples", wave.modulate(frames, threads=threads))
        return wave.demodulate(send(streams, paths, threads), threads=threads)

    def _map(self, frames: Array, batch: Shape, adjoint: bool, threads: int) -> Array:
        wave, paths = self.waveform, in_samples(self.paths, self.grid.sample_rate, batch)
        if not adjoint:
            return self._through(frames, paths, threads)
        if is_built_in(wave):
            streams = synthesize(wave, frames, threads, sending=False)
            return analyze(
                wave, send(streams, reversed_paths(paths), threads), threads, sending=True
            )
        out = np.empty((len(frames), *self.grid.shape), frames.dtype)
        for i, frame in enumerate(frames):
            matrix = self._probed_matrix(paths.frames(slice(i, i + 1)))
            out[i] = (matrix.conj().T @ frame.ravel()).reshape(self.grid.shape)
        return out

    def _probed_matrix(self, paths: PathArrays) -> Any:
        """Column by column, for waveforms with no known structure."""
        cells, parts = self.grid.size, []
        check_nonzeros(cells * cells)
        for first in range(0, cells, 64):
            impulses = np.eye(min(64, cells - first), cells, first, np.complex128)
            frames = impulses.reshape(-1, *self.grid.shape)
            columns = self._through(frames, paths.flattened((len(frames),)), 1)
            columns = columns.reshape(len(frames), -1)
            is_signal = abs(columns) > 1e-14 * abs(columns).max()
            parts.append(scipy.sparse.csr_array(columns * is_signal))
        return scipy.sparse.csr_array(scipy.sparse.vstack(parts).T)

    def _matrices(self) -> list[Any]:
        wave = self.waveform
        paths = in_samples(self.paths, self.grid.sample_rate, self.paths.batch_shape)
        each = [paths.frames(slice(i, i + 1)) for i in range(len(paths.gains))]
        if not is_banded(wave):
            return [self._probed_matrix(one) for one in each]
        framing, is_ofdm = framing_of(wave), isinstance(wave, OFDM)
        return [block_form(framing, one, is_ofdm, np.complex128).to_sparse(0) for one in each]
