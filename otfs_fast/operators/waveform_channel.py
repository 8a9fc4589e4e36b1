"""The exact channel between a waveform's symbols."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .._checks import Array, Shape
from .._method import lazy
from ..channel.impulse_response import Multipath, check_span, multipath
from ..channel.motion import is_drifting, longest_delay, tracks_in_samples
from ..channel.paths import Paths, in_bins
from ..channel.propagation import (
    DELAY_MODELS,
    rays_on,
    slot_framing,
)
from ..grid import Grid
from ..modulation.carrier import Carrier, carrier_of
from ..modulation.precoded import framing_of, has_slots
from ..modulation.shaped import ODDM, Shaped, ZakOTFS
from ..modulation.waveforms import Waveform
from .base import Channel
from .build import operator_of
from .effective_taps import effective_taps, shaped_operator
from .operator import Operator
from .paths import paths_between


@dataclass(frozen=True)
class WaveformChannel(Channel):
    """The map `x -> demodulate(propagate(modulate(x)))`, with the methods of `IdealChannel`.

    It is exact for any prefix: one shorter than the longest delay gives a warning, and the
    inter-symbol interference (ISI) is part of the map.

    Args:
        waveform: `OTFS`, `OFDM` or any other, your own included.
        paths: `Paths` or an `ImpulseResponse`: one channel, or one per frame.
        delay_model: For fractional delays: `"continuous"` or `"sampled"`, as `propagate` is
            with and without its `waveform`. Left out, it is `"sampled"`, with a warning if that
            matters. Shaped pulses have one exact model, and ignore it.

    Examples:
        >>> wave = of.OTFS(of.Grid(16, 8), prefix="cp", prefix_length=2)
        >>> H = of.WaveformChannel(wave, of.Paths([0.8, 0.6], [0, 2 / 240e3], 0))
        >>> H.to_sparse().nnz
        256
    """

    waveform: Waveform
    paths: Multipath
    delay_model: str | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        model = checked_delay_model(self.waveform, self.paths, self.delay_model or "sampled")
        if self.delay_model is None and has_slots(self.waveform):
            delays = in_bins("delays", self.paths.delays, self.grid.sample_rate)
            if (delays != np.rint(delays)).any() or is_drifting(self.paths):
                check.warn(
                    "a delay lies between samples, so it goes through an interpolator that "
                    'notches the band edge; choose delay_model="continuous" for the exact pulses, '
                    'or "sampled" to keep this'
                )
        check.set_fields(self, delay_model=model)

    @property
    def grid(self) -> Grid:  # type: ignore[override]
        """The waveform's grid."""
        return self.waveform.grid

    @lazy
    def received_shape(self) -> Shape:
        """The shape of one received frame."""
        return carrier_of(self.waveform).received_shape

    def effective_taps(self, k: ArrayLike, l: ArrayLike) -> Array:  # noqa: E741
        """Zak-OTFS's `h_eff` at delay bins `k` and Doppler bins `l`, as `(..., len(k), len(l))`.

        With `x` continued quasi-periodically, the channel is the twisted convolution

            y[k', l'] = sum_kl h_eff[k, l] x[k' - k, l' - l] exp(j2pi l (k' - k) / (M N))

        A path of gain `g`, at `d` delay bins and `f` Doppler bins, adds to `h_eff[k, l]`

            g B1(k - d, f / (M N)) B2(l - f, k / (M N)) exp(j pi (k l - d f) / (M N))

        where `Bi(x, s)` is the integral of `wi(u - x / 2) wi(u + x / 2) exp(j2pi s u)`.
        """
        if not isinstance(self.waveform, ZakOTFS):
            raise TypeError(f"effective_taps needs ZakOTFS, got {check.shown(self.waveform)}")
        return effective_taps(self.waveform, rays_on(carrier_of(self.waveform), self.paths), k, l)

    def _operator(self, batch: Shape, dtype: Any) -> Operator:
        carrier = carrier_of(self.waveform)
        rays = rays_on(carrier, self.paths, dtype)
        return waveform_operator(carrier, rays, self.delay_model, batch, ())


def waveform_operator(
    carrier: Carrier, paths: Paths, delay_model: str | None, batch: Shape, antennas: Shape
) -> Operator:
    """`antennas` are the paths' last batch axes, if they have such."""
    flat = paths_between(paths, carrier.grid, batch, bool(antennas))
    tracks = tracks_in_samples(paths, carrier.grid.sample_rate, batch + antennas, flat)
    return shaped_operator(carrier, paths, flat) or operator_of(carrier, flat, delay_model, tracks)


def checked_delay_model(wave: Any, paths: Multipath, delay_model: str) -> str:
    """Checks the waveform and the paths too, and warns of a short prefix."""
    framing = framing_of(wave) if has_slots(wave) else None
    if framing is None and not isinstance(wave, Waveform):
        raise TypeError(
            f"waveform must be OTFS, OFDM or an object like them, got {check.shown(wave)}"
        )
    longest: Any = max(check.extremes(multipath("paths", paths).delays)[1], 0)
    if isinstance(paths, Paths) and is_drifting(paths):
        carrier = carrier_of(wave)
        longest = longest_delay(
            paths, carrier.n_samples / carrier.sample_rate - carrier.time_origin
        )
    has_prefix = isinstance(wave, ODDM) if framing is None else not framing.prefix.is_absent
    covered, rate = wave.prefix_length if has_prefix else 0, wave.grid.sample_rate
    longest = in_bins("delays", longest, rate) if longest * rate > covered else 0
    if has_prefix and longest > covered:
        check.warn(
            f"prefix_length is {wave.prefix_length} but the longest delay needs "
            f"{math.ceil(longest)} samples; the resulting interference is simulated"
        )
    if not isinstance(paths, Paths):
        carrier = carrier_of(wave)
        check_span(paths, carrier.n_samples / carrier.sample_rate, carrier.sample_rate)
    delay_model = check.choice("delay_model", delay_model, DELAY_MODELS)
    if delay_model == "continuous" and framing is None and not isinstance(wave, Shaped):
        slot_framing("the waveform", wave)
    return delay_model
