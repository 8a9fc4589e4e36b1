"""The continuous delay model: each slot is a sum of subcarriers, sampled wherever a path asks."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from .._checks import Array
from .._kernels import channel as kernels
from ..modulation.framing import Framing
from .paths import PathArrays


class Wiring(NamedTuple):
    """How a stream maps to slots and to the received rows; see src/channel/slots.h."""

    rows: int
    lead: int
    sources: Array
    sinks: Array
    prefix_weights: Array | None


class SlotModel(NamedTuple):
    """Flattened paths in samples, with gains of shape `(frames, n_rx, n_tx, P)`.

    With a beamformer's `weights`, `(frames, n_tx, streams, M, N)`, its inputs are the streams.
    """

    framing: Framing
    wiring: Wiring
    paths: PathArrays
    is_frozen: bool = False
    is_continuous: bool = True  # or else the paths are an interpolator's taps
    weights: Array | None = None
    tracks: Array | None = None  # (frames, P), for rays whose paths' delays drift

    @property
    def streams(self) -> int:
        return (self.paths.gains if self.weights is None else self.weights).shape[2]


@lru_cache(maxsize=16)
def _wiring(framing: Framing, keeps_prefixes: bool) -> Wiring:
    M, N, rows, lead, sinks = framing.M, framing.N, framing.rows, 0, framing.sinks()
    if keeps_prefixes and framing.prefix.wraps_slots:
        rows, lead, sinks = framing.period, framing.start, np.arange(framing.n_samples)
    elif keeps_prefixes and framing.prefix.is_per_frame:
        rows, sinks = M - (-framing.length // N), np.full(framing.n_samples, -1)
        places = rows * np.arange(N)[:, None] + np.arange(rows)
        sinks[framing.slot_times(M)] = places[:, :M].ravel()
        sinks[sinks < 0] = places[:, M:].ravel()[: framing.length]
    sources, weights = framing.sources().astype(np.int32), framing.prefix_weights()
    return Wiring(rows, lead, sources, sinks.astype(np.int32), weights)


def slot_model(
    framing: Framing, paths: PathArrays, keeps_prefixes: bool = False, tracks: Array | None = None
) -> SlotModel:
    return SlotModel(framing, _wiring(framing, keeps_prefixes), paths, tracks=tracks)


def send_slots(streams: Array, model: SlotModel, threads: int, adjoint: bool) -> Array:
    """Streams `(frames, antennas, n_samples)` through the channel. Only their slots are read."""
    shape = len(streams), model.paths.gains.shape[2 if adjoint else 1], streams.shape[2]
    is_filled = model.wiring.lead > 0  # with prefixes kept, slots and prefixes are all there is
    out = (np.empty if is_filled else np.zeros)(shape, streams.dtype)
    kernels.slot_apply(streams, model, adjoint, out, threads)
    return out


def slot_response(model: SlotModel, shares: Array, dtype: Any) -> Array:
    """Each cell's gain `(frames, n_rx, streams, M, N)`, from the paths at each slot's first sample.

    Each path counts with its share, `(frames, P)`.
    """
    gains, framing = model.paths.gains * shares[:, None, None], model.framing
    out = np.empty((*gains.shape[:2], model.streams, framing.M, framing.N), dtype)
    kernels.slot_response(model._replace(paths=model.paths._replace(gains=gains)), out, 1)
    return out


def pulse_taps(delays: Array, M: int) -> Array:
    """What a delay makes of a unit sample, at each cyclic lag along a new last axis."""
    turns = np.fft.fftfreq(M) * (delays[..., None] % M)
    taps = np.fft.ifft(np.exp(-2j * np.pi * turns))
    return np.where(delays[..., None] % 1 == 0, np.rint(taps.real), taps)
