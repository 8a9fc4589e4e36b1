"""Channel estimation from one pilot cell inside the frame."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from ... import _checks as check
from ..._blocks import Setting, built_in
from ..._checks import Array
from ..._units import with_unit
from ...channel.paths import Spread, in_bins, unchecked_paths
from ...channel.propagation import HALF_TAPS
from ...grid import FrameLayout, Grid
from ...modulation.carrier import carrier_of
from ...modulation.waveforms import Waveform
from ...runtime import resolve_threads
from ..base import N_PATHS, ChannelEstimate, Pilot, ReceivedPilots, window_of
from ..path_fit.border_error import warn_of_borders
from ..path_fit.errors import (
    TELLING_FRAMES,
    distance,
    error_power,
    warn_if_useless,
)
from ..path_fit.pilot_response import Site, fit_response
from ..path_fit.search import Fit, search_rule
from .errors import ResponseError, bearable, response_error
from .pilot_rows import fit_lags, geometry_of, responses_in
from .threshold import misplaced_power, overlaps_of, strong_cells

# Guard rows beyond the longest delay, for fractional delays, by delay model. The sampled
# model's hold its interpolator. The continuous pulse has no end: they hold its main lobe and
# first sidelobe, and the fit's model has the rest of its tails.
SPARE_ROWS = {"sampled": HALF_TAPS, "continuous": 2}
SETTINGS = {
    "method": Setting(str, "fractional or threshold", tried=("threshold",)),
    "n_paths": N_PATHS,
    "pilot_power_db": Setting(float, "over a data symbol", "power_db", unit="dB"),
}


@built_in("estimator", "embedded", settings=SETTINGS)
@dataclass(frozen=True)
class EmbeddedPilot:
    """One strong pilot cell inside a guard of empty ones.

    From Raviteja, Phan and Hong, "Embedded pilot-aided channel estimation for OTFS in
    delay-Doppler channels", 2019. It suits ideal pulses and OTFS without windows.

    Args:
        method: `"fractional"` fits paths off the grid. `"threshold"`, theirs, makes a path of each
            cell above a threshold.
        power_db: The pilot's energy over a data symbol's. By default it is that of all the cells
            that carry no data, so the frame's energy is unchanged.
        delay_bin: The pilot's row; by default the middle one. The guard wraps round the edges.
        doppler_bin: Its column; by default the middle one.
        guard_delay_bins: Empty rows on each side. By default the longest delay, and if delays are
            fractional 2 more, or 16 more with the sampled delay model.
        guard_doppler_bins: Empty columns on each side, for `"threshold"` with on-grid Doppler.
            By default whole rows are empty, as fractional Doppler needs.
        n_paths: How many paths `"fractional"` fits; None decides from `false_alarm`.
        false_alarm: The probability, at most, that noise alone gives a frame any path.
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

    def _plan(self, carrier: Grid | Waveform, spread: Spread) -> tuple[FrameLayout, Site]:
        described = carrier_of(carrier)
        grid, framing, precoder = described.grid, described.framing, described.precoder
        if framing is None or described.has_windows or not (precoder and precoder.is_zak):
            raise ValueError(
                "EmbeddedPilot needs ideal pulses or OTFS without windows, "
                f"got {check.shown(carrier)}; use DataAided or PNPilot"
            )
        slot_rate = grid.sample_rate / framing.period
        delay, doppler = window_of(spread, grid, grid.N / slot_rate)
        guard = self._guard(grid, spread, delay)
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
        elif grid.N == 1 and spread.max_doppler > 0 and not framing.is_ideal:
            check.warn(
                "with N = 1 an embedded pilot sees the channel at one instant, so it misses the "
                "Doppler shifts, and error_var leaves that out; use more slots, or PNPilot"
            )
        layout, row, column = _layout(self, grid.M, grid.N, guard)
        return layout, Site(
            framing=framing,
            row=row,
            column=column,
            amplitude=float(layout.known[row, column].real),
            guard=guard,
            max_delay=min(float(in_bins("max_delay", spread.max_delay, grid.sample_rate)), guard),
            max_doppler=float(in_bins("max_doppler", spread.max_doppler, grid.N / slot_rate)),
            doppler_spread=float(np.ptp(spread.doppler_ends)) / 2 * grid.N / slot_rate,
            integer_delays=spread.whole_delays,
            shares_delays=spread.shares_delays,
        )

    def _guard(self, grid: Grid, spread: Spread, delay: int) -> int:
        spare = 0 if spread.whole_delays else SPARE_ROWS[spread.delay_model]
        guard = delay + spare if self.guard_delay_bins is None else self.guard_delay_bins
        if guard < grid.M and (2 * guard + 1 < grid.M or not self._has_whole_rows(grid.N)):
            return guard
        cause = f"{delay} for the longest delay, {with_unit(spread.max_delay, 's')}"
        if self.guard_delay_bins is not None:
            cause = "guard_delay_bins asks for them"
        elif spare:
            cause += (
                f", and {spare} for fractional delays in the {spread.delay_model} model; "
                "round the delays (round_delays) or set guard_delay_bins"
            )
        raise ValueError(
            f"a guard of {guard} delay bins on each side must leave room for data, got "
            f"M = {grid.M}: {cause}"
        )

    def _has_whole_rows(self, N: int) -> bool:
        return self.guard_doppler_bins is None or 2 * self.guard_doppler_bins + 1 >= N

    def pilot(self, carrier: Grid | Waveform, spread: Spread) -> Pilot:
        """The frame layout for a channel within `spread`."""
        return Pilot(layout=self._plan(carrier, spread)[0])

    def estimate(
        self,
        received: ArrayLike,
        carrier: Grid | Waveform,
        spread: Spread,
        noise_var: ArrayLike,
        *,
        rx_antennas: int | None = None,
        threads: int | None = None,
    ) -> ChannelEstimate:
        """The channel, from received frames `(..., rows, N)`.

        With several `rx_antennas`, they are `(..., n_rx, rows, N)`. Each antenna's paths are then
        fitted apart, and have the shape `(..., n_rx, 1, P)`.
        """
        grid, (_, site) = carrier_of(carrier).grid, self._plan(carrier, spread)
        seen = ReceivedPilots.checked(received, (site.framing.rows, grid.N), noise_var, rx_antennas)
        y, variance, workers = seen.rows, seen.noise_var, resolve_threads(threads)
        is_sampled = spread.delay_model == "sampled" and not site.framing.is_ideal
        if self.method == "threshold":
            fit, error = self._by_threshold(y, site, is_sampled, variance, workers)
        elif site.integer_delays or is_sampled:
            fit, error = self._by_lags(y, site, variance, workers)
        else:
            fit, (error, at_borders) = self._by_pulses(y, site, variance, workers)
            warn_of_borders(at_borders, bearable(variance + error - at_borders, fit.gains, site))
        if math.prod(seen.batch) >= TELLING_FRAMES:
            advice = "Give the pilot more power or a wider guard"
            if self.method == "threshold":
                advice = "The default method also fits paths between the bins"
            warn_if_useless(error, abs(fit.gains) ** 2, variance, advice)
        delays = fit.delays / grid.sample_rate
        dopplers = fit.dopplers * grid.sample_rate / (site.framing.period * grid.N)
        gains = fit.gains * np.exp(2j * np.pi * dopplers * delays)
        return seen.estimate(unchecked_paths(gains, delays, dopplers), error)

    def _by_lags(self, y: Array, site: Site, noise_var: Array, threads: int) -> tuple[Fit, Array]:
        in_delay = not site.integer_delays
        spare = 0 if site.framing.is_ideal else (site.guard - math.ceil(site.max_delay)) // 2
        geometry = geometry_of(site, spare, math.ceil(site.max_doppler))
        rule = search_rule("cancel", self.n_paths, True, in_delay, self.false_alarm)
        fit = fit_lags(responses_in(y, geometry), geometry, noise_var, rule, threads)
        # A gain costs the bound once, and each real parameter that is fitted half of it.
        samples, per_path = geometry.is_received.sum(), 1.5 + in_delay / 2
        return fit, error_power(
            fit, noise_var, site.amplitude**2, samples, per_path, rule.wanted < 0
        )

    def _by_pulses(
        self, y: Array, site: Site, noise_var: Array, threads: int
    ) -> tuple[Fit, ResponseError]:
        rule = search_rule("cancel", self.n_paths, True, True, self.false_alarm)
        fit = fit_response(y, site, noise_var, rule, threads)
        error = response_error(fit, site, noise_var, rule.wanted < 0)
        gains = fit.gains * np.exp(-2j * np.pi * fit.dopplers * site.middle)
        return Fit(gains, fit.delays, fit.dopplers, fit.excess), error

    def _by_threshold(
        self, y: Array, site: Site, is_sampled: bool, noise_var: Array, threads: int
    ) -> tuple[Fit, Array]:
        has_whole_rows = self._has_whole_rows(site.framing.N)
        reach = min(math.ceil(site.max_doppler), self.guard_doppler_bins or 0)
        geometry = geometry_of(site, 0, None if has_whole_rows else reach)
        cells = strong_cells(responses_in(y, geometry), geometry, noise_var, self.false_alarm)
        error = error_power(
            cells, noise_var, site.amplitude**2, geometry.is_received.sum(), 1, False
        )
        if has_whole_rows:
            # Cells match the response where the pilot is, even if they are wrong for the rest of
            # the slot or the band. Paths off the grid show by how much.
            if is_sampled and not site.integer_delays:
                paths, at_borders = self._by_lags(y, site, noise_var, threads)[0], np.zeros(len(y))
            else:
                paths, (_, at_borders) = self._by_pulses(y, site, noise_var, threads)
            gap = distance(cells, paths, overlaps_of(site), is_on_grid=True)
            error = np.maximum(error, gap)
            if at_borders.any():
                at_borders = at_borders + misplaced_power(cells, paths, site)
            warn_of_borders(at_borders, np.sum(noise_var + error))
            error = error + at_borders
        return cells, error


@lru_cache(maxsize=8)
def _layout(pilot: EmbeddedPilot, M: int, N: int, guard: int) -> tuple[FrameLayout, int, int]:
    row = (
        M // 2 if pilot.delay_bin is None else check.integer("delay_bin", pilot.delay_bin, 0, M - 1)
    )
    column = N // 2 if pilot.doppler_bin is None else pilot.doppler_bin
    check.integer("doppler_bin", column, 0, N - 1)
    width = N if pilot.guard_doppler_bins is None else pilot.guard_doppler_bins
    in_rows = (np.arange(M) - row + guard) % M <= 2 * guard
    is_guard = in_rows[:, None] & ((np.arange(N) - column + width) % N <= 2 * width)
    known = np.zeros((M, N))
    known[row, column] = (
        math.sqrt(is_guard.sum()) if pilot.power_db is None else 10 ** (pilot.power_db / 20)
    )
    return FrameLayout(~is_guard, known), row, column
