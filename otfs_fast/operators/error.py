"""The distance between two channels."""

from __future__ import annotations

from typing import Any

import numpy as np

from .. import _checks as check
from .._checks import Array, Shape
from ..channel.motion import is_drifting
from ..channel.paths import PathArrays, difference
from ..channel.propagation import as_integer_taps, in_samples, rays_on
from ..modulation.carrier import carrier_of
from ..modulation.precoded import framing_of, has_slots, precoder_of
from ..modulation.shaped import shaping_of
from .banded import block_form, reach_of
from .base import Channel
from .blocks import check_nonzeros
from .ideal import IdealChannel, IdealModel
from .probing import CELLS_PER_STEP
from .waveform_channel import WaveformChannel


def _impulse_response(model: IdealModel) -> Array:
    rows, values = model.stencil()
    response = np.zeros((len(values), model.M, model.N), np.complex128)
    response[:, rows] = values
    return response


def _on_pulses(H: WaveformChannel, batch: Shape) -> PathArrays:
    """Paths that make this channel in the continuous model."""
    paths = in_samples(rays_on(carrier_of(H.waveform), H.paths), H.grid.sample_rate, batch)
    return paths if H.delay_model == "continuous" else as_integer_taps(paths)


def _by_impulses(H: Channel, estimate: Channel | None, batch: Shape) -> Array:
    cells, energies = H.grid.size, np.zeros(batch)
    check_nonzeros(cells * cells)
    step = max(1, CELLS_PER_STEP // (cells * max(energies.size, 1)))
    for first in range(0, cells, step):
        impulses = np.eye(min(step, cells - first), cells, first)
        impulses = impulses.reshape(-1, *(1,) * len(batch), *H.grid.shape)
        gap = H.apply(impulses) - (0 if estimate is None else estimate.apply(impulses))
        energies += (abs(gap) ** 2).sum(axis=(0, -2, -1))
    return energies


def channel_error(H: Channel, estimate: Channel | None = None) -> Array:
    """The Frobenius norm `||H - estimate||` for each frame, without forming either matrix.

    Both are `IdealChannel`s on one grid, or `WaveformChannel`s of one waveform without windows.
    With no `estimate` it is `||H||`, so the NMSE is `(channel_error(H, He) / channel_error(H))**2`.
    """
    other = H if estimate is None else estimate
    for name, channel in (("H", H), ("estimate", other)):
        if not isinstance(channel, Channel):
            raise TypeError(f"{name} must be a channel, got {check.shown(channel)}")
    batch = check.common_shape(H=H.paths.batch_shape, estimate=other.paths.batch_shape)
    energies, is_drifted = np.empty(batch).ravel(), is_drifting(H.paths) or is_drifting(other.paths)
    if isinstance(H, IdealChannel) and isinstance(other, IdealChannel) and H.grid == other.grid:
        models: Any = [one._operator(batch, complex).diagonal for one in (H, other)]
        step = max(1, 2**20 // H.grid.size)
        for part in (slice(first, first + step) for first in range(0, energies.size, step)):
            first, second = (
                _impulse_response(m._replace(paths=m.paths.frames(part))) for m in models
            )
            gap = first if estimate is None else first - second
            energies[part] = H.grid.size * (abs(gap) ** 2).sum(axis=(1, 2))
    elif (
        isinstance(H, WaveformChannel)
        and isinstance(other, WaveformChannel)
        and H.waveform == other.waveform
        and has_slots(H.waveform)
        and precoder_of(H.waveform) is not None
        and not is_drifted
    ):
        framing = framing_of(H.waveform)
        paths, others = (_on_pulses(channel, batch) for channel in (H, other))
        paths = paths if estimate is None else difference(paths, others)
        for i in range(energies.size):
            # Every precoder differs from OTFS's by a unitary map, which leaves the norm alone.
            one = paths.frames(slice(i, i + 1))
            form = block_form(framing, one, reach_of(framing, one, True), False, complex)
            energies[i] = H.grid.N * (abs(form.coefficients) ** 2).sum()
    elif (
        isinstance(H, WaveformChannel)
        and isinstance(other, WaveformChannel)
        and H.waveform == other.waveform
        and (shaping_of(H.waveform) or is_drifted)
    ):
        energies = _by_impulses(H, estimate, batch)
    else:
        raise ValueError(
            "H and estimate must be IdealChannels on one grid, or WaveformChannels of one shaped "
            f"or precoded waveform without windows; got {check.shown(H)} and "
            f"{check.shown(estimate)}"
        )
    return np.sqrt(energies.reshape(batch))
