"""The effective channel of Zak-OTFS: the paths as seen through both ends' pulses."""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .._checks import Array
from ..channel.paths import PathArrays, Paths, in_bins, unchecked_paths
from ..grid import Grid
from ..modulation.carrier import Carrier
from ..modulation.shaped import ZakOTFS
from ..modulation.shaping import Shaping, window_of
from .shaped import ShapedOperator

MAX_TERMS = 2**24


def effective_taps(wave: ZakOTFS, paths: Paths, k: ArrayLike, l: ArrayLike) -> Array:  # noqa: E741
    """See `WaveformChannel.effective_taps`."""
    lags, bins = check.vector(check.reals("k", k)), check.vector(check.reals("l", l))
    for name, values in (("k", lags), ("l", bins)):
        if values.ndim != 1:
            raise ValueError(f"{name} must be a number or a list of bins, got shape {values.shape}")
        check.check_finite(name, values, 1e9)
    check.integer("taps times paths", lags.size * bins.size * paths.gains.size, 0, MAX_TERMS)
    grid, (in_delay, in_doppler), lags = wave.grid, wave.pulses, lags[:, None]
    delays = in_bins("delays", paths.delays, grid.sample_rate)[..., None, None]
    dopplers = in_bins("dopplers", paths.dopplers, grid.frame_duration)[..., None, None]
    terms = in_delay.ambiguity(lags - delays, dopplers / grid.size)
    terms = terms * in_doppler.ambiguity(bins - dopplers, lags / grid.size)
    turns = np.exp(1j * np.pi * (lags * bins - delays * dopplers) / grid.size)
    return np.sum(paths.gains[..., None, None] * terms * turns, axis=-3)


class EffectiveTaps(Paths):
    """Taps of `h_eff`, as paths on the grid. They already hold the pulses."""

    def __getitem__(self, index: Any) -> "EffectiveTaps":
        return _as_taps(super().__getitem__(index))


def _as_taps(paths: Paths) -> EffectiveTaps:
    taps = object.__new__(EffectiveTaps)
    check.set_fields(taps, **vars(paths))
    return taps


def like(original: Paths, paths: Paths) -> Paths:
    """Paths that were made from the original's arrays stay taps if those were."""
    return _as_taps(paths) if isinstance(original, EffectiveTaps) else paths


def taps_as_paths(grid: Grid, taps: Array, delays: Array, dopplers: Array) -> EffectiveTaps:
    """From `(..., delays, dopplers)` and their bins, without the taps that are zero."""
    flat = taps.reshape(*taps.shape[:-2], delays.size * dopplers.size)
    count = np.count_nonzero(flat.reshape(-1, flat.shape[-1]), axis=1).max(initial=1)
    kept = np.argsort(flat == 0, axis=-1, kind="stable")[..., :count]
    rows, columns = np.divmod(kept, dopplers.size)
    seconds, hertz = delays[rows] / grid.sample_rate, dopplers[columns] * grid.doppler_resolution
    return _as_taps(unchecked_paths(np.take_along_axis(flat, kept, -1), seconds, hertz))


def shaped_operator(carrier: Carrier, paths: Paths, flat: PathArrays) -> ShapedOperator | None:
    """None unless the waveform has shaped pulses. `flat` is `paths`, flattened and in samples."""
    wave, shaping, are_taps = carrier.wave, carrier.shaping, isinstance(paths, EffectiveTaps)
    if are_taps and not (shaping and isinstance(wave, ZakOTFS)):
        raise ValueError(f"the taps of ReadOff are for ZakOTFS, got {check.shown(wave)}")
    if shaping is None:
        return None
    return ShapedOperator(
        _twisted_convolution(shaping.M, shaping.N) if are_taps else shaping, shaping, flat
    )


@lru_cache(maxsize=8)
def _twisted_convolution(M: int, N: int) -> Shaping:
    """No pulse and no window: one period of the stream, after taps that reach a period at most."""
    period = M * N
    sent, received = window_of(M, -period, np.ones(3 * period)), window_of(M, 0, np.ones(period))
    return Shaping(M, N, None, sent, received)
