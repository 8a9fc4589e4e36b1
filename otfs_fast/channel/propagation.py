"""The channel sample by sample."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .._checks import Array, Shape
from .._kernels import channel as kernels
from ..modulation.carrier import Carrier, carrier_of
from ..modulation.framing import Framing, stray_samples
from ..modulation.precoded import framing_of, has_slots
from ..modulation.shaped import Shaped
from ..runtime import resolve_threads
from .continuous import send_slots, slot_model
from .impulse_response import Multipath, as_paths, multipath
from .motion import BAND, tracks_in_samples
from .paths import (
    PathArrays,
    Paths,
    column_readings,
    could_be_one_channel,
    cycles_at,
    in_bins,
    is_moving,
    mapped,
)

HALF_TAPS = kernels.INTERPOLATOR_HALF_TAPS
DELAY_MODELS = ("continuous", "sampled")
# Samples that are interpolated at once, each at its own delay.
BLOCK = 2**13


def propagate(
    samples: ArrayLike,
    paths: Multipath,
    sample_rate: float,
    *,
    waveform: Any = None,
    threads: int | None = None,
) -> Array:
    """Send samples through a channel, without noise. The output is as long as the input.

    `y(t) = sum_i h_i x(t - tau_i) exp(j2pi nu_i (t - tau_i))`, with `t = 0` at the first sample.
    `Paths` may also accelerate and scale time.

    An integer delay is exact. A fractional one needs `x` between the samples:

    - With a `waveform`, each slot is the sum of its subcarriers: the continuous model. A path
      keeps its energy, and nothing arrives early.
    - Without one, a 32-tap windowed sinc interpolates: the sampled model. Its error is below
      -60 dB up to 0.43 of the sample rate on each side, and its tails reach 15 samples before and
      16 after `floor(delay)`.

    `ZakOTFS` and `ODDM` are oversampled, so the interpolator suits them. As the `waveform`, they
    give their own sample rate in place of the grid's, and `t = 0` is their `time_origin`.

    Args:
        samples: Shape `(..., n_samples)`. Batch axes broadcast with the paths'.
        paths: `Paths` or an `ImpulseResponse`: one channel, or one per row.
        sample_rate: In hertz.
        waveform: What made the samples, one frame a row.
        threads: Defaults to all that the process may use.

    Examples:
        >>> of.propagate([1, 2, 3, 4], of.Paths(0.5, 2e-6, 0), 1e6).real.tolist()
        [0.0, 0.0, 0.5, 1.0]
    """
    if isinstance(waveform, Shaped):
        rates = waveform.grid.sample_rate, waveform.sample_rate
        if not np.isclose(check.number("sample_rate", sample_rate), rates, 1e-6, 0).any():
            raise ValueError(
                f"sample_rate must be the waveform's {rates[1]:g} Hz or its grid's {rates[0]:g} "
                f"Hz, got {check.shown(sample_rate)}"
            )
        signal = check.signal("samples", samples, (waveform.n_samples,))
        early = rays_on(carrier_of(waveform), paths, signal.dtype).after(-waveform.time_origin)
        return propagate(signal, early, rates[1], threads=threads)
    framing = None if waveform is None else slot_framing("waveform", waveform)
    given = check.signal("samples", samples, (None,))
    length = None if framing is None else framing.n_samples
    paths = multipath("paths", paths)
    # With a channel for each row, a column is a batch of single samples.
    is_batch = length == 1 or paths.batch_shape == given.shape[:1]
    is_column = check.is_column(given) and not is_batch
    streams = check.signal("samples", given[:, 0], (length,)) if is_column else given
    if length not in (None, streams.shape[-1]):
        raise ValueError(f"samples must have shape (..., {length}), got {streams.shape}")
    if isinstance(paths, Paths) and could_be_one_channel(paths) and streams.ndim == 1:
        raise ValueError(column_readings(paths))
    if is_column and paths.batch_shape:
        raise ValueError(
            f"samples of shape {given.shape} could be one stream (flatten it with ravel()), or "
            f"{len(given)} streams of one sample for the paths' batch {paths.batch_shape}"
        )
    rate = check.number("sample_rate", sample_rate, 1e-9)
    batch = check.common_shape(
        **{"samples' batch": streams.shape[:-1], "the paths' batch": paths.batch_shape}
    )
    if framing is None and isinstance(paths, Paths) and is_moving(paths):
        out = _sample_by_sample(check.flatten(streams, batch, 1), paths, batch, rate)
        return out.reshape(given.shape if is_column else (*batch, streams.shape[-1]))
    duration = max(streams.shape[-1], 1) / rate
    rays = as_paths(paths, duration, 0.0, streams.dtype, sample_rate=rate, has_antennas=False)
    flat = check.flatten(streams, batch, 1)[:, None]
    flat_paths = in_samples(rays, rate, batch).between_single_antennas()
    tracks = tracks_in_samples(rays, rate, batch, flat_paths)
    out = propagate_streams(
        flat, flat_paths, framing, resolve_threads(threads), keeps_prefixes=True, tracks=tracks
    )
    return out.reshape(given.shape if is_column else (*batch, flat.shape[2]))


def _sample_by_sample(streams: Array, paths: Paths, batch: Shape, rate: float) -> Array:
    """Moving paths in the sampled model. Unlike their rays, this suits a signal of any length."""
    flat, length = mapped(paths, lambda array: check.flatten(array, batch, 1)), streams.shape[1]
    check.check_finite("dopplers", flat.dopplers, 1e3 * rate)
    check.check_finite("doppler_rates", flat.doppler_rates, 1e3 * rate**2)
    delays, out = in_bins("delays", flat.delays, rate), np.zeros_like(streams)
    padded, period = np.pad(streams, [(0, 0), (1, 1)]), 1 / (flat.carrier_frequency or np.inf)
    for row, path in zip(*np.nonzero(flat.gains), strict=True):
        for first in range(0, length, BLOCK):
            times = np.arange(first, min(first + BLOCK, length))
            ages = (times - delays[row, path]) / rate
            cycles = cycles_at(ages, flat.dopplers[row, path], flat.doppler_rates[row, path])
            lags = in_bins("delays", delays[row, path] - cycles * (period * rate), 1.0)
            taps, weights = interpolator_taps(lags)
            read = padded[row, (times[:, None] - taps).clip(-1, length).astype(np.intp) + 1]
            gains = flat.gains[row, path] * np.exp(2j * np.pi * cycles)
            out[row, first : first + BLOCK] += gains * np.einsum("tk,tk->t", read, weights)
    return out


def band_on(carrier: Carrier) -> float:
    """Its highest frequency over its sample rate. Ideal pulses count subcarriers from 0."""
    return 1.0 if carrier.is_ideal else BAND


def rays_on(
    carrier: Carrier, paths: Multipath, dtype: Any = complex, *, has_antennas: bool = False
) -> Paths:
    """The channel as a frame meets it. An impulse response counts time from the first sample."""
    if isinstance(paths := multipath("paths", paths), Paths) and not is_moving(paths):
        return paths
    rate, origin = carrier.sample_rate, carrier.time_origin
    rays = as_paths(
        paths,
        carrier.n_samples / rate,
        dtype=dtype,
        sample_rate=rate,
        has_antennas=has_antennas,
        origin=origin,
        band=band_on(carrier),
    )
    return rays.after(origin) if origin and not isinstance(paths, Paths) else rays


def slot_framing(name: str, waveform: object) -> Framing:
    if not has_slots(waveform):
        raise ValueError(
            f"the continuous delay model needs {name} to have slots, as OTFS, OFDM and any "
            f"Precoded do; got {check.shown(waveform)}. Use the sampled model for it"
        )
    return framing_of(waveform)


def in_samples(paths: Paths, sample_rate: float, batch: Shape) -> PathArrays:
    """Flattened paths with delays in samples and Dopplers in cycles per sample."""
    assert not is_moving(paths), "moving paths must be made rays first"
    delays = in_bins("delays", paths.delays, sample_rate)
    check.check_finite("dopplers", paths.dopplers, 1e3 * sample_rate)
    return PathArrays(paths.gains, delays, paths.dopplers / sample_rate).flattened(batch)


def at_own_rate(paths: PathArrays, carrier: Carrier) -> PathArrays:
    """From a grid's samples to the carrier's own, with time counted from the first of those."""
    (gains, delays, dopplers), factor = paths, carrier.oversampling
    if origin := carrier.time_origin * carrier.grid.sample_rate:
        gains = gains * np.exp(-2j * np.pi * dopplers * origin)[:, None, None]
    return PathArrays(gains, delays * factor, dopplers / factor)


def has_integer_delays(paths: PathArrays) -> Array:
    """For each frame."""
    return (paths.delays == np.rint(paths.delays)).all(axis=-1)


def propagate_streams(
    streams: Array,
    paths: PathArrays,
    framing: Framing | None,
    threads: int,
    *,
    adjoint: bool = False,
    keeps_prefixes: bool = False,
    tracks: Array | None = None,
) -> Array:
    """Streams `(frames, antennas, n)` through the continuous model, or with no framing the sampled.

    Gains are `(frames, n_rx, n_tx, P)`. Unless it `keeps_prefixes`, only the samples that the
    demodulator keeps are sure to be right. Only slots have edges, where rays need their `tracks`.
    """
    is_integer = has_integer_delays(paths) & (tracks is None)
    if framing is None or is_integer.all():
        return _send_between_antennas(streams, paths, threads, adjoint)
    out = send_slots(streams, slot_model(framing, paths, keeps_prefixes, tracks), threads, adjoint)
    # The slots stand for their prefixes too, unless these have been changed since.
    if keeps_prefixes and (stray := stray_samples(framing, streams)) is not None:
        out += _send_between_antennas(stray, paths, threads, adjoint)
    if is_integer.any():  # so that a frame's rounding does not depend on its batch
        own = paths.frames(is_integer)
        out[is_integer] = _send_between_antennas(streams[is_integer], own, threads, adjoint)
    return out


def _send_between_antennas(streams: Array, paths: PathArrays, threads: int, adjoint: bool) -> Array:
    gains = paths.gains.swapaxes(1, 2) if adjoint else paths.gains

    def between(to: int, origin: int) -> Array:
        pair = paths._replace(gains=np.ascontiguousarray(gains[:, to, origin]))
        stream = np.ascontiguousarray(streams[:, origin])
        return send(stream, reversed_paths(pair) if adjoint else pair, threads)

    if gains.shape[1:3] == (1, 1):
        return between(0, 0)[:, None]
    sums = [sum(between(to, i) for i in range(gains.shape[2])) for to in range(gains.shape[1])]
    return np.stack(sums, axis=1)


def send(streams: Array, paths: PathArrays, threads: int) -> Array:
    out = np.empty_like(streams)
    kernels.propagate(streams, paths, out, threads)
    return out


def interpolator_taps(delays: Array) -> tuple[Array, Array]:
    """The integer delays and the weights, along a new last axis, that stand for each delay."""
    integers = np.floor(delays)[..., None]
    if not (delays % 1).any():
        return integers, np.ones_like(integers)
    weights = np.empty((*delays.shape, 2 * HALF_TAPS))
    kernels.interpolator(np.ascontiguousarray(delays), weights)
    return integers + np.arange(1 - HALF_TAPS, HALF_TAPS + 1), weights


def as_integer_taps(paths: PathArrays) -> PathArrays:
    """Paths at integer delays, some of them negative, that make the sampled model's channel."""
    taps, weights = interpolator_taps(paths.delays)
    dopplers = paths.dopplers[..., None] + np.zeros_like(taps)
    shares = weights * np.exp(2j * np.pi * dopplers * (taps - paths.delays[..., None]))
    gains = paths.gains[..., None] * np.expand_dims(shares, tuple(range(1, paths.gains.ndim - 1)))
    count = taps.shape[1] * taps.shape[2]
    return PathArrays(*(a.reshape(*a.shape[:-2], count) for a in (gains, taps, dopplers)))


def reversed_paths(paths: PathArrays) -> PathArrays:
    """Paths whose channel is the adjoint of these paths' channel."""
    gains, delays, dopplers = as_integer_taps(paths)
    return PathArrays(gains.conj() * np.exp(2j * np.pi * dopplers * delays), -delays, -dopplers)
