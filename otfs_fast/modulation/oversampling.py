"""A waveform's signal between its samples."""

from __future__ import annotations

import math

import numpy as np
import scipy
from numpy.typing import ArrayLike

from .. import _checks as check
from .._checks import Array
from .._method import checked_block
from ..runtime import resolve_threads
from .framing import Framing
from .precoded import framing_of, has_slots
from .shaped import MAX_OVERSAMPLING, MAX_SAMPLES, Shaped, send, shaping_of
from .waveforms import Waveform


def between_samples(periods: Array, factor: int, threads: int = 1) -> Array:
    """Each row's Fourier series at `factor` points a sample: `(..., n, factor)`."""
    n = periods.shape[-1]
    shifts = np.exp(2j * np.pi * np.arange(factor)[:, None] / factor * np.fft.fftfreq(n))
    spectra = scipy.fft.fft(periods, workers=threads)[..., None, :] * shifts.astype(periods.dtype)
    return scipy.fft.ifft(spectra, overwrite_x=True, workers=threads).swapaxes(-1, -2)


def framed_signal(framing: Framing, streams: Array, factor: int, threads: int = 1) -> Array:
    """Streams `(frames, n_samples)` as `(frames, n_samples, factor)`, at the same power."""
    slots = streams[:, framing.slot_times(framing.M)].reshape(-1, framing.N, framing.M)
    fine = between_samples(slots, factor, threads).reshape(-1, framing.M * framing.N, factor)
    sources, weights = framing.sources(), framing.prefix_weights()
    signal = fine[:, sources]
    signal[:, sources < 0] = 0
    if weights is not None:
        signal[:, : framing.start] *= weights[:, None]
    return signal


def oversampled(
    waveform: Waveform, x: ArrayLike, oversampling: int = 4, *, threads: int | None = None
) -> Array:
    """The signal that is sent, at `oversampling` times the grid's sample rate.

    It has the power of the signal at the grid's rate: 1 for symbols of unit energy, within the
    frame. A slot of a rectangular pulse is the sum of its `M` subcarriers, as in the continuous
    delay model, so every `oversampling`-th sample is one of `modulate`. `ZakOTFS` and `ODDM` give
    their pulses with the tails. Any other waveform is interpolated over its whole frame.

    Args:
        waveform: A built-in one, or your own.
        x: Frames `(..., M, N)`. The result has shape `(..., samples)`.
        oversampling: Samples a delay bin, up to 64.
        threads: Defaults to all that the process may use.

    Examples:
        >>> of.oversampled(of.OTFS(of.Grid(16, 8), "cp", 2), np.ones((5, 16, 8)), 4).shape
        (5, 576)
    """
    checked_block("waveform", waveform, Waveform)
    factor = check.integer("oversampling", oversampling, 1, MAX_OVERSAMPLING)
    frames, workers = check.signal("x", x, waveform.grid.shape), resolve_threads(threads)
    check.integer("x's cells times oversampling", frames.size * factor, 0, MAX_SAMPLES)
    flat = frames.reshape(-1, *waveform.grid.shape)
    if isinstance(waveform, Shaped) and shaping_of(waveform):
        # At a rate too low for the pulse, the spectrum folds; so it is sampled from a higher one.
        step = math.ceil(waveform.oversampling / factor)
        signal = send(waveform, flat, factor * step, workers)[:, ::step] * math.sqrt(factor * step)
    else:
        streams = check.signal("the waveform's samples", waveform.modulate(flat, threads=workers))
        if has_slots(waveform):
            signal = framed_signal(framing_of(waveform), streams, factor, workers)
        else:
            own = waveform.oversampling if isinstance(waveform, Shaped) else 1
            fine = between_samples(streams, factor, workers)
            signal = fine.reshape(len(flat), streams.shape[1] * factor)[:, ::own] * math.sqrt(own)
    return signal.reshape(*frames.shape[:-2], math.prod(signal.shape[1:]))
