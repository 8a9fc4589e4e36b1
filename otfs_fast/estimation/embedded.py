"""Channel estimation from one pilot cell inside the frame."""

import math
from dataclasses import KW_ONLY, dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.fft
from numpy.typing import ArrayLike

from .. import _checks as check
from .._blocks import Setting, built_in
from .._checks import Array
from .._kernels import estimation as kernels
from ..channel.paths import Paths, Spread
from ..channel.propagation import HALF_TAPS
from ..grid import FrameLayout, Grid
from ..modulation.framing import Framing
from ..modulation.waveforms import OTFS, Waveform, framing_of, is_banded
from ..runtime import resolve_threads
from .base import N_PATHS, ChannelEstimate, Pilot, error_power, grid_of, in_batch, window_of
from .matched_filter import Search, doppler_window
from .search import Fit, fit_taps, search_rule

SETTINGS = {
    "method": Setting(str, "fractional or threshold"),
    "n_paths": N_PATHS,
    "pilot_power_db": Setting(float, "over a data symbol", "power_db"),
}


class Geometry(NamedTuple):
    """The pilot is one time sample per slot; its echo at each observed delay is N samples."""

    layout: FrameLayout
    framing: Framing
    samples: Array  # the pilot's own, by slot
    spare: int  # observed delays before 0, and after the last
    rows: Array  # by delay: the received row
    slots: Array  # by delay and slot: where in that row the echo is
    is_heard: Array
    times: Array  # in frame durations, so that Doppler is in bins
    dopplers: tuple[int, int]


@built_in("estimator", "embedded", settings=SETTINGS)
@dataclass(frozen=True)
class EmbeddedPilot:
    """One strong pilot cell inside a guard of empty ones.

    From Raviteja, Phan and Hong, "Embedded pilot-aided channel estimation for OTFS in
    delay-Doppler channels", 2019. It suits ideal pulses and OTFS without windows.

    Args:
        method: `"fractional"` fits paths off the grid. `"threshold"`, theirs, makes a path of each
            cell that stands out of the noise.
        power_db: The pilot's energy over a data symbol's. By default it is that of all the cells
            that carry no data, so the frame's energy is unchanged.
        delay_bin: The pilot's row; by default the middle one. The guard wraps round the edges.
        doppler_bin: Its column; by default the middle one.
        guard_delay_bins: Empty rows on each side. By default the longest delay, and 16 more if
            delays are not whole.
        guard_doppler_bins: Empty columns on each side, for `"threshold"` with on-grid Doppler.
            By default whole rows are empty, as fractional Doppler needs.
        n_paths: How many paths `"fractional"` fits; None decides from `false_alarm`.
        false_alarm: The most that noise alone may have as its chance of giving any path.
    """

    method: str = "fractional"
    power_db: float | None = None
    _: KW_ONLY
    delay_bin: int | None = None
    doppler_bin: int | None = None
    guard_delay_bins: int | None = None
    guard_doppler_bins: int | None = None
    n_paths: int | None = None
    false_alarm: float = 0.01

    def __post_init__(self) -> None:
        method = check.choice("method", self.method, ("fractional", "threshold"))
        check.set_fields(self, method=method)
        search_rule("cancel", self.n_paths, True, False, self.false_alarm)
        if self.power_db is not None:
            check.set_fields(self, power_db=check.number("power_db", self.power_db, -60, 100))
        for name in ("delay_bin", "doppler_bin", "guard_delay_bins", "guard_doppler_bins"):
            if getattr(self, name) is not None:
                check.set_fields(self, **{name: check.integer(name, getattr(self, name))})
        for name, owner in (("guard_doppler_bins", "threshold"), ("n_paths", "fractional")):
            if getattr(self, name) is not None and method != owner:
                raise ValueError(f"{name} needs method={owner!r}, got {method!r}")

    def _geometry(self, carrier: Grid | Waveform, spread: Spread) -> Geometry:
        grid, is_ideal = grid_of(carrier), isinstance(carrier, Grid)
        if is_ideal:
            framing = Framing(grid.M, grid.N, "cp", 0)
        elif isinstance(carrier, OTFS) and is_banded(carrier):
            framing = framing_of(carrier)
        else:
            raise ValueError(
                "EmbeddedPilot needs ideal pulses or OTFS without windows, "
                f"got {check.shown(carrier)}; use PNPilot"
            )
        slot_rate = grid.sample_rate / framing.period
        delay, doppler = window_of(spread, grid, grid.N / slot_rate)
        guard = self.guard_delay_bins
        if guard is None:
            guard = delay + (0 if spread.whole_delays else HALF_TAPS)
        if guard < delay:
            check.warn(f"guard_delay_bins is {guard} but the channel's delays need {delay}")
        if self.guard_doppler_bins is not None and self.guard_doppler_bins < min(
            2 * doppler, grid.N // 2
        ):
            check.warn(
                f"guard_doppler_bins is {self.guard_doppler_bins} but the channel's Doppler "
                f"needs {min(2 * doppler, grid.N // 2)}"
            )
        if spread.max_doppler > slot_rate / 2:
            check.warn(
                f"an embedded pilot sees Doppler up to +-{slot_rate / 2:g} Hz (half the slot rate) "
                f"but the channel reaches {spread.max_doppler:g} Hz, so the estimate aliases; "
                "use a wider subcarrier spacing, one prefix per frame, or PNPilot"
            )
        return _geometry(self, framing, is_ideal, min(delay, guard), doppler, guard)

    def pilot(self, carrier: Grid | Waveform, spread: Spread) -> Pilot:
        """The frame layout for a channel within `spread`."""
        return Pilot(layout=self._geometry(carrier, spread).layout)

    def estimate(
        self,
        received: ArrayLike,
        carrier: Grid | Waveform,
        spread: Spread,
        noise_var: ArrayLike,
        *,
        threads: int | None = None,
    ) -> ChannelEstimate:
        """The channel, from received frames `(..., rows, N)`."""
        grid, geometry = grid_of(carrier), self._geometry(carrier, spread)
        y = check.signal("received", received, (geometry.framing.rows, grid.N))
        variance, workers = (
            check.variance_per_frame(noise_var, y.shape[:-2]),
            resolve_threads(threads),
        )
        rows = y.reshape(-1, *y.shape[-2:])[:, geometry.rows]
        echoes = np.take_along_axis(
            scipy.fft.ifft(rows, norm="ortho"), geometry.slots[None], axis=2
        )
        echoes *= geometry.is_heard
        energy, samples = float(np.sum(abs(geometry.samples) ** 2)), geometry.is_heard.sum()
        if self.method == "threshold":
            fit, per_path = _threshold(echoes, geometry, variance, self.false_alarm), 1.0
        else:
            in_delay = not spread.whole_delays and not isinstance(carrier, Grid)
            rule = search_rule("cancel", self.n_paths, True, in_delay, self.false_alarm)
            flat = np.ascontiguousarray(echoes).reshape(len(echoes), geometry.times.size)
            mask, times = geometry.is_heard.ravel(), geometry.times.ravel()
            fit = fit_taps(flat, _search(geometry, y.dtype), mask, times, variance, rule, workers)
            fit, per_path = _unwrapped(fit, geometry), 1.5 + in_delay / 2
        delays = fit.delays / grid.sample_rate
        dopplers = fit.dopplers * grid.sample_rate / (geometry.framing.period * grid.N)
        paths = Paths(fit.gains * np.exp(2j * np.pi * dopplers * delays), delays, dopplers)
        return in_batch(paths, error_power(fit, variance, energy, samples, per_path), y.shape[:-2])


def _layout(pilot: EmbeddedPilot, M: int, N: int, guard: int) -> tuple[FrameLayout, int, int]:
    row = (
        M // 2 if pilot.delay_bin is None else check.integer("delay_bin", pilot.delay_bin, 0, M - 1)
    )
    column = N // 2 if pilot.doppler_bin is None else pilot.doppler_bin
    check.integer("doppler_bin", column, 0, N - 1)
    width = N if pilot.guard_doppler_bins is None else pilot.guard_doppler_bins
    in_rows = (np.arange(M) - row + guard) % M <= 2 * guard
    is_guard = in_rows[:, None] & ((np.arange(N) - column + width) % N <= 2 * width)
    if is_guard.all() or guard >= M:
        raise ValueError(
            f"a guard of {guard} delay bins on each side must leave room for data, got M = {M}"
        )
    known = np.zeros((M, N))
    known[row, column] = (
        math.sqrt(is_guard.sum()) if pilot.power_db is None else 10 ** (pilot.power_db / 20)
    )
    return FrameLayout(~is_guard, known), row, column


@lru_cache(maxsize=8)
def _geometry(
    pilot: EmbeddedPilot, framing: Framing, is_ideal: bool, delay: int, doppler: int, guard: int
) -> Geometry:
    M, N = framing.M, framing.N
    layout, row, column = _layout(pilot, M, N, guard)
    spare = (guard - delay) // 2 if pilot.method == "fractional" and not is_ideal else 0
    delays, slots = np.arange(-spare, delay + spare + 1)[:, None], np.arange(N)
    times = framing.start + slots * framing.period + row + delays
    if is_ideal:
        heard_at = slots * M + (row + delays) % M
        times = np.broadcast_to(slots * M, times.shape)
    else:
        # An echo that falls outside what is kept may be heard from the prefix's copy instead.
        sinks, sources = np.append(framing.sinks(), -1), np.append(framing.sources(), -1)
        heard_at, expected = np.full(times.shape, -1), times
        for earlier in (M * N if framing.prefix == "rcp" else M, 0):
            when, sent = (
                np.clip(t - earlier, -1, framing.n_samples) for t in (expected, expected - delays)
            )
            is_heard = (sinks[when] >= 0) & (sources[sent] == slots * M + row)
            heard_at = np.where(is_heard, sinks[when], heard_at)
            times = np.where(is_heard, when, times)
    heard_slots, heard_rows = np.divmod(heard_at, framing.rows)
    rows = np.where(heard_at >= 0, heard_rows, 0).max(axis=1)
    if pilot.guard_doppler_bins is not None and 2 * pilot.guard_doppler_bins + 1 < N:
        dopplers = doppler_window(N, min(doppler, pilot.guard_doppler_bins))
    else:
        dopplers = doppler_window(N, doppler if pilot.method == "fractional" else None)
    return Geometry(
        layout,
        framing,
        layout.known[row, column] * np.exp(2j * np.pi * column * slots / N) / math.sqrt(N),
        spare,
        rows,
        np.maximum(heard_slots, 0),
        (heard_at >= 0) & (heard_rows == rows[:, None]),
        times / (framing.period * N),
        dopplers,
    )


def _search(geometry: Geometry, dtype: np.dtype) -> Search:
    (observed, N), margin = geometry.times.shape, kernels.PILOT_MARGIN
    delays = observed - 2 * geometry.spare
    pilot = np.zeros((delays + observed + 2 * margin, N), dtype)
    pilot[delays + margin + geometry.spare] = geometry.samples
    route, origin = kernels.FFT_PER_DELAY, geometry.spare * N
    return Search(route, N, origin, N, N, delays, *geometry.dopplers, pilot, None)


def _unwrapped(fit: Fit, geometry: Geometry) -> Fit:
    """Of the Doppler shifts that fit equally well, a slot rate apart, take the smallest."""
    N = geometry.framing.N
    excess = N * np.floor(fit.dopplers / N + 0.5)
    when = geometry.times[np.rint(fit.delays).astype(int) + geometry.spare, 0]
    gains = fit.gains * np.exp(2j * np.pi * excess * when)
    return fit._replace(gains=gains, dopplers=fit.dopplers - excess)


def _threshold(echoes: Array, geometry: Geometry, noise_var: Array, false_alarm: float) -> Fit:
    count, first = geometry.dopplers
    bins, energy = first + np.arange(count), np.sum(abs(geometry.samples) ** 2)
    steering = (
        np.exp(-2j * np.pi * geometry.times[..., None] * bins) * geometry.samples.conj()[:, None]
    )
    cells = np.einsum("fdn,dnk->fdk", echoes, steering / energy).reshape(-1, len(steering) * count)
    powers = abs(cells) ** 2
    rounding = (30 * np.finfo(echoes.dtype).eps) ** 2 * (powers.max(axis=1) + 1 / energy)
    level = np.maximum(noise_var / energy * math.log(cells.shape[1] / false_alarm), rounding)
    is_path = powers > level[:, None]
    order = np.argsort(~is_path, axis=1, kind="stable")[:, : is_path.sum(axis=1).max(initial=0)]
    gains = np.take_along_axis(cells * is_path, order, axis=1)
    leftover = energy * (powers * ~is_path).sum(axis=1) * (count == geometry.framing.N)
    return Fit(gains, order // count * (gains != 0), bins[order % count] * (gains != 0), leftover)
