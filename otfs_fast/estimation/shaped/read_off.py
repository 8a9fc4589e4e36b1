"""The effective channel of Zak-OTFS, read off the response to a pilot."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import scipy
from numpy.typing import ArrayLike

from ... import _checks as check
from ..._blocks import Setting, built_in
from ..._checks import Array
from ...channel.paths import Spread
from ...grid import FrameLayout, Grid
from ...modulation.carrier import carrier_of
from ...modulation.shaped import ZakOTFS
from ...modulation.waveforms import OTFS, Waveform
from ...operators.effective_taps import taps_as_paths
from ...runtime import resolve_threads
from ..base import ChannelEstimate, window_of
from ..data_aided.pilots import AddedPilot
from ..path_fit.errors import TELLING_FRAMES, warn_if_useless
from ..pilot import Pilot
from .data_shares import data_shares
from .tails import Tail, missed_power, tail_of

SETTINGS = {
    "method": Setting(str, "point or spread", "kind", tried=("spread",)),
    "pilot_power_db": Setting(
        float, "the pilot's energy over all the data's", "power_db", unit="dB"
    ),
    "pilot_guard": Setting(int, "empty rows on each side of a point pilot", "guard_delay_bins"),
    "margin": Setting(int, "bins read beyond the paths, for the pulses' tails"),
    "threshold": Setting(float, "taps below this many standard deviations are dropped"),
}
MAX_SLOPES = 4096


class _Design(NamedTuple):
    """The pilot as a frame, the cells left to the data, and the bins that are read.

    `shares` is the least and the most of the data's power that disturbs the taps at each delay.
    """

    frame: Array
    is_data: Array
    delays: Array
    dopplers: Array
    shares: Array


@built_in("estimator", "read-off", settings=SETTINGS)
@dataclass(frozen=True)
class ReadOff:
    """The model-free estimate of the Zak-OTFS literature, as a baseline for `DataAided`.

    It reads `h_eff` off the cross-ambiguity of the received stream `r` with the pilot's, `p`:

        h_eff[k, l] = sum_n r[n] conj(p[n - k]) exp(-j2pi l (n - k) / (M N)) / sum_n |p[n]|^2

    The estimate's `paths` are those taps. `WaveformChannel` applies them by twisted convolution,
    without adding the pulses again; their delays may be negative. Its `error_var` counts the taps'
    noise, the taps that were dropped, and the tails beyond those that are read.

    Args:
        kind: `"point"`, one cell amid empty rows; or `"spread"`, a chirp added to the data. Each
            one's own ambiguity function is a lattice, and the chirp's slope keeps that clear of
            the bins that are read.
        power_db: The pilot's energy over that of all the data; by default 0 for a point pilot and
            5 for a spread one, which the data disturb.
        guard_delay_bins: Empty rows on each side of a point pilot. By default the longest delay
            and the margin, as far as a quarter of the rows is left to the data.
        margin: Bins that are read beyond the paths' range on each side, for the pulses' tails. A
            point pilot reads all Doppler bins.
        threshold: Taps below this many standard deviations of noise and data are dropped.

    Examples:
        >>> link = of.preset("zak-veh-a", estimator="read-off")
        >>> bool(of.simulate(link, 20, frames=4).points[0].nmse < 0.02)
        True
    """

    kind: str = "point"
    _: KW_ONLY
    power_db: float | None = None
    guard_delay_bins: int | None = None
    margin: int = 5
    threshold: float = 3.0

    def __post_init__(self) -> None:
        kind = check.choice("kind", self.kind, ("point", "spread"))
        check.set_fields(
            self,
            kind=kind,
            margin=check.integer("margin", self.margin, 0, 1024),
            threshold=check.number("threshold", self.threshold, 0),
        )
        if self.power_db is not None:
            check.set_fields(self, power_db=check.number("power_db", self.power_db, -40, 40))
        if self.guard_delay_bins is not None:
            if kind != "point":
                raise ValueError(f"guard_delay_bins needs a point pilot, got {kind!r}")
            guard = check.integer("guard_delay_bins", self.guard_delay_bins)
            check.set_fields(self, guard_delay_bins=guard)

    def check_link(self, link: Any) -> None:
        """Refuse a link whose waveform is not Zak-OTFS, or whose frame is too small."""
        self._design(link.waveform or link.grid, link.spread)

    def _design(self, carrier: Grid | Waveform, spread: Spread) -> _Design:
        if not isinstance(carrier, ZakOTFS):
            raise ValueError(
                f"ReadOff needs ZakOTFS, got {check.shown(carrier)}; use DataAided or EmbeddedPilot"
            )
        grid = carrier.grid
        return _design(self, carrier, *window_of(spread, grid, grid.frame_duration))

    def pilot(self, carrier: Grid | Waveform, spread: Spread) -> Pilot:
        """What to send for a channel within `spread`."""
        frame, is_data, *_ = self._design(carrier, spread)
        half_period = carrier_of(carrier).grid.subcarrier_spacing / 2
        if self.kind == "point" and spread.max_doppler > half_period:
            check.warn(
                f"a point pilot sees Doppler up to +-{half_period:g} Hz (half the period), less "
                "than the paths reach, so their taps alias"
            )
        return AddedPilot(None if is_data.all() else FrameLayout(is_data, 0 * frame), added=frame)

    def estimate(
        self,
        received: ArrayLike,
        carrier: Grid | Waveform,
        spread: Spread,
        noise_var: ArrayLike,
        *,
        threads: int | None = None,
    ) -> ChannelEstimate:
        """The taps, from received frames `(..., M, N)`."""
        frame, is_data, delays, dopplers, shares = self._design(carrier, spread)
        assert isinstance(carrier, ZakOTFS)
        grid, workers, energy = carrier.grid, resolve_threads(threads), np.sum(abs(frame) ** 2)
        y = check.signal("received", received, grid.shape)
        batch, plain = y.shape[:-2], OTFS(grid, "none")
        streams = plain.modulate(y, threads=workers).reshape(-1, grid.size)
        pilot = plain.modulate(frame / energy).conj().astype(y.dtype)
        taps = np.empty((len(streams), delays.size, dopplers.size), complex)
        for row, delay in enumerate(delays):
            products = np.roll(streams, -delay, axis=1) * pilot
            taps[:, row] = scipy.fft.fft(products, workers=workers)[:, dopplers % grid.size]
        noise = check.variance_per_frame(noise_var, batch)[:, None]
        received_power = np.mean(abs(streams.astype(complex)) ** 2, axis=1, keepdims=True)
        power = np.maximum(received_power - noise, 0) / (is_data.mean() + energy / grid.size)
        least, variances = (noise + power * shares[:, None]) / energy
        is_dropped = abs(taps) ** 2 <= self.threshold**2 * variances[..., None]
        # Taking out the most that data can add would hide the tails of paths near the grid.
        energies = abs(taps) ** 2 - least[..., None]
        missed = missed_power(energies, is_dropped, *_tails(self, carrier, spread))
        taps[is_dropped] = 0
        # What is left of a spread pilot lies on the data too.
        sent = 1 + energy / grid.size if self.kind == "spread" else is_data.mean()
        error_var = sent * (missed + np.sum(np.count_nonzero(taps, axis=2) * variances, axis=1))
        if len(streams) >= TELLING_FRAMES:
            warn_if_useless(error_var, power, noise, "Give the pilot more power, or use DataAided")
        paths = taps_as_paths(grid, taps.reshape(batch + taps.shape[1:]), delays, dopplers)
        return ChannelEstimate(paths, error_var.reshape(batch))


@lru_cache(maxsize=16)
def _tails(estimator: ReadOff, wave: ZakOTFS, spread: Spread) -> tuple[Tail, Tail]:
    """In delay and in Doppler. A point pilot's response repeats after the Doppler bins it reads."""
    design, grid, (in_delay, in_doppler) = estimator._design(wave, spread), wave.grid, wave.pulses
    low, high = (end * grid.frame_duration for end in spread.doppler_ends)
    return (
        tail_of(in_delay, 0, spread.max_delay * grid.sample_rate, design.delays, folds=False),
        tail_of(in_doppler, low, high, design.dopplers, folds=estimator.kind == "point"),
    )


def _chirp(grid: Grid, delays: int, dopplers: int) -> Array:
    """Its ambiguity function is zero but where `l = slope k`, modulo `M N`."""
    size = grid.size
    slopes = np.unique(np.linspace(1, max(size // 2, 1), MAX_SLOPES).astype(np.int64))
    clearance = np.full(slopes.size, np.inf)
    for lag in range(1, min(math.isqrt(size * delays // dopplers) + 2, size)):
        bins = abs((slopes * lag + size // 2) % size - size // 2)
        clearance = np.minimum(clearance, np.maximum(lag / delays, bins / dopplers))
    slope, n = int(slopes[clearance.argmax()]), np.arange(size, dtype=np.int64)
    half_turns = n * (n + size % 2) % (2 * size) * slope % (2 * size)
    return OTFS(grid, "none").demodulate(np.exp(1j * np.pi * half_turns / size))


@lru_cache(maxsize=16)
def _design(estimator: ReadOff, wave: ZakOTFS, delay: int, doppler: int) -> _Design:
    grid = wave.grid
    (M, N), margin, is_data = grid.shape, estimator.margin, np.ones(grid.shape, bool)
    if estimator.kind == "spread":
        while margin and (delay + 2 * margin + 1) * (2 * doppler + 2 * margin + 1) > grid.size:
            margin -= 1
        if (bins := (delay + 1) * (2 * doppler + 1)) > grid.size:
            raise ValueError(
                f"a spread pilot tells at most M N = {grid.size} bins apart, got paths over {bins}"
            )
        dopplers = np.arange(-doppler - margin, doppler + margin + 1)
        frame = _chirp(grid, delay + 2 * margin + 1, dopplers.size)
    else:
        guard = estimator.guard_delay_bins
        guard = max(min(delay + margin, (3 * M // 4 - 1) // 2), delay) if guard is None else guard
        if not delay <= guard < (M - 1) / 2:
            raise ValueError(
                f"a point pilot's guard must cover the delay of {delay} bins and leave room for "
                f"data, got {guard} on each side and M = {M}; use a spread pilot"
            )
        margin, dopplers = min(margin, guard - delay), np.arange(N) - N // 2
        frame = np.zeros(grid.shape, complex)
        frame[M // 2, N // 2], is_data[M // 2 - guard : M // 2 + guard + 1] = 1, False
    ratio_db = {"point": 0, "spread": 5}[estimator.kind]
    energy = is_data.sum() * 10 ** (
        (ratio_db if estimator.power_db is None else estimator.power_db) / 10
    )
    frame = check.frozen_copy(frame * math.sqrt(energy) / np.linalg.norm(frame))
    delays = np.arange(-margin, delay + margin + 1)
    shares = data_shares(wave.pulses[0], delay, is_data)[:, (M // 2 + delays) % M]
    return _Design(frame, is_data, delays, dopplers, np.array([shares.min(0), shares.max(0)]))
