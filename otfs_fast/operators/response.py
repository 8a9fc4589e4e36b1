"""The gain that a channel gives each cell, in three domains."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy

from .. import _checks as check
from .._checks import Array, Shape
from ..channel.impulse_response import Multipath, multipath
from ..channel.paths import Paths
from ..channel.propagation import (
    DELAY_MODELS,
    rays_on,
    slot_framing,
)
from ..grid import Grid
from ..modulation.carrier import Carrier, carrier_of
from ..modulation.framing import Framing
from ..modulation.prefix import CP
from ..modulation.shaped import Shaped
from ..modulation.waveforms import Waveform
from .effective_taps import shaped_operator
from .ideal import ideal_operator
from .paths import paths_between
from .slots import gains_on_slots
from .transfer import Transfer

DOMAINS = ("time-frequency", "time-delay", "doppler-delay")


def transfer_of(carrier: Carrier, delay_model: str | None, doppler_span: int | None) -> Transfer:
    if doppler_span is not None:
        doppler_span = check.integer("doppler_span", doppler_span)
        if not carrier.is_ideal:
            raise ValueError("doppler_span is for ideal pulses, got a waveform as well")
    if delay_model is not None:
        delay_model = check.choice("delay_model", delay_model, DELAY_MODELS)
    if carrier.framing is not None:
        is_sampled = delay_model == "sampled" and not carrier.is_ideal
        return Transfer(carrier.framing, is_sampled, doppler_span)
    if isinstance(carrier.wave, Shaped):
        return Transfer(Framing(*carrier.grid.shape, CP, 0), False, None)
    if delay_model == "continuous":
        slot_framing("the waveform", carrier.wave)
    # A waveform without slots is taken to share its spare samples out as cyclic prefixes.
    M, N = carrier.grid.shape
    n_samples = np.size(carrier.wave.modulate(np.zeros((1, M, N), complex)))
    return Transfer(Framing(M, N, CP, max(n_samples // N - M, 0)), True, None)


def cell_response(
    carrier: Carrier,
    rays: Paths,
    batch: Shape,
    antennas: Shape,
    delay_model: str | None,
    doppler_span: int | None,
    dtype: Any = complex,
) -> Array:
    """`(frames, n_rx, n_tx, M, N)`. `antennas` are the rays' last batch axes, if they have such."""
    grid, transfer = carrier.grid, transfer_of(carrier, delay_model, doppler_span)
    if carrier.is_ideal:  # whose slots count subcarriers from -(M // 2)
        slots = ideal_operator(grid, rays, transfer.doppler_span, batch, antennas).slots
        return np.roll(gains_on_slots(slots, dtype), grid.M // 2, axis=3)
    flat = paths_between(rays, grid, batch, bool(antennas))
    if shaped := shaped_operator(carrier, rays, flat):
        return shaped.cell_gains().astype(dtype, copy=False)
    return transfer.cell_gains(flat, dtype)


def channel_response(
    grid: Grid | Waveform,
    paths: Multipath,
    domain: str = "time-frequency",
    *,
    delay_model: str | None = None,
    doppler_span: int | None = None,
) -> Array:
    """The gain of each time-frequency cell as a link applies it, shape `(..., M, N)`.

    It samples `H(f, t) = sum_i h_i exp(j2pi (nu_i (t - tau_i) - f tau_i))`. Ideal pulses take it
    at `f = m df` and `t = n / df`. A waveform's subcarriers are centred on the carrier, in the
    order of `numpy.fft.fftfreq`, and its gain is the mean over the slot: the diagonal of OFDM's
    channel matrix. What a cell loses to ICI and ISI is not in it, and neither are windows.
    For `ZakOTFS` and `ODDM` it is the gain in the middle of the slot, through both ends' pulses.

    Args:
        grid: A waveform, or a `Grid` for ideal pulses.
        paths: One channel or a batch. The result keeps the batch's axes, the antennas' included.
        domain: `"time-frequency"` is `H[subcarrier, slot]`; `"time-delay"` is
            `h[delay bin, slot]`; `"doppler-delay"` is `h[delay bin, Doppler bin]`, with negative
            Doppler last. With ideal pulses, a unit path on the grid has magnitude 1 in each.
        delay_model: For a waveform; by default `"continuous"` if it has slots, as in a `Link`.
        doppler_span: For ideal pulses; see `IdealChannel`.

    Examples:
        >>> wave = of.OFDM(of.Grid(4, 1), prefix_length=1)
        >>> gains = of.channel_response(wave, of.Paths(1, 0.5 / wave.grid.sample_rate, 0))
        >>> np.angle(gains[:, 0], deg=True).round().astype(int).tolist()
        [0, -45, 90, 45]
    """
    domain = check.choice("domain", domain, DOMAINS)
    batch, carrier = multipath("paths", paths).batch_shape, carrier_of(grid)
    paths = rays_on(carrier, paths)
    response = cell_response(carrier, paths, batch, (), delay_model, doppler_span)
    if domain != "time-frequency":
        response = scipy.fft.ifft(response, axis=-2)
    if domain == "doppler-delay":
        response = scipy.fft.fft(response, axis=-1, norm="forward")
    return response.reshape(batch + carrier.grid.shape)
