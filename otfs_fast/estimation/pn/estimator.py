"""Channel estimation from a PN pilot."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass

import numpy as np
from numpy.typing import ArrayLike

from ... import _checks as check
from ..._blocks import Setting, built_in
from ..._checks import Array
from ...channel.paths import Spread, in_bins
from ...channel.propagation import HALF_TAPS
from ...grid import Grid
from ...modulation.carrier import carrier_of
from ...modulation.waveforms import Waveform
from ...runtime import resolve_threads
from ..base import N_PATHS, ChannelEstimate, Pilot, ReceivedPilots, window_of
from ..path_fit.border_error import border_error, warn_of_borders
from ..path_fit.errors import TELLING_FRAMES, error_power, warn_if_useless
from ..path_fit.search import METHODS, Fit, SearchRule, fit_periodic, search_rule
from .prediction import hidden_error, prediction_error
from .sequence import MAX_DEGREE, MIN_DEGREE, pn_pilot
from .taps import Taps

SETTINGS = {
    "method": Setting(str, "cancel or peaks", tried=("peaks",)),
    "n_paths": N_PATHS,
    "pilot_length": Setting(int, "2**degree - 1", "length"),
    "pilot_snr_db": Setting(float, "by default the data's SNR", of_link=True, unit="dB"),
    "report_error": Setting(bool, "tell the detector the estimate's error"),
}
ADVICE = (
    "A PN pilot must predict the frame, and cannot where paths share a delay or the pilot is "
    "short; use an embedded pilot, or a longer pilot_length"
)


@built_in("estimator", "pn", settings=SETTINGS)
@built_in(
    "estimator",
    "pn-index",
    note="the paper's model",
    settings=SETTINGS,
    implied=lambda _: {"model": "index"},
)
@dataclass(frozen=True)
class PNPilot:
    """An m-sequence of unit power per sample, and `estimate_taps` within the channel's spread.

    Args:
        length: `2**degree - 1`, from 3 to 65535.
        method: `"cancel"`, or `"peaks"`, the paper's.
        n_paths: How many paths to find; None decides from `false_alarm`.
        model: `"physical"` sends the pilot before the frame, through the same channel and noise,
            with a cyclic extension in front and as many zeros after. `"index"` is the paper's
            model, which takes the frame's delay and Doppler bins as the pilot's; a real pilot
            resolves those only if it is as long as the frame.
        refine: Whether paths may leave the grid. By default they do with `"cancel"` on the
            physical model: in Doppler, and in delay unless the channel's delays are integers.
        false_alarm: As for `estimate_taps`.
        report_error: Whether the estimate carries its `error_var`, for the detector.
    """

    length: int = 1023
    method: str = "cancel"
    n_paths: int | None = None
    _: KW_ONLY
    model: str = "physical"
    refine: bool | None = None
    false_alarm: float = 0.01
    report_error: bool = True

    def __post_init__(self) -> None:
        length = check.integer(
            "the pilot's length", self.length, 2**MIN_DEGREE - 1, 2**MAX_DEGREE - 1
        )
        if length & (length + 1):
            raise ValueError(
                f"the pilot's length must be 2**degree - 1, such as 127 or 1023; got {length}"
            )
        check.set_fields(
            self,
            length=length,
            method=check.choice("method", self.method, METHODS),
            model=check.choice("model", self.model, ("physical", "index")),
            report_error=check.flag("report_error", self.report_error),
        )
        self._rule(integer_delays=True)

    def _rule(self, integer_delays: bool) -> SearchRule:
        refine = self.refine
        if refine is None:
            refine = self.method == "cancel" and self.model == "physical"
        in_delay = bool(refine) and not integer_delays
        return search_rule(self.method, self.n_paths, refine, in_delay, self.false_alarm)

    def _window(self, grid: Grid, spread: Spread) -> tuple[int, int]:
        is_index = self.model == "index"
        seconds = grid.frame_duration if is_index else self.length / grid.sample_rate
        delay, doppler = window_of(spread, grid, seconds)
        if is_index and not spread.whole_delays:
            raise ValueError("the index model needs integer delays: round them, or use 'physical'")
        if delay >= self.length or 2 * doppler > self.length:
            check.warn(
                f"a pilot of {self.length} cannot tell apart {delay + 1} delay bins and "
                f"{2 * doppler + 1} Doppler bins, so the estimate aliases"
            )
        return delay, doppler

    def pilot(self, carrier: Grid | Waveform, spread: Spread) -> Pilot:
        """What to send for a channel within `spread`."""
        described = carrier_of(carrier)
        if described.shaping is not None or described.time_origin:
            raise ValueError(
                f"PNPilot's chips have no pulse shape, got {type(carrier).__name__}; use DataAided"
            )
        delay, _ = self._window(described.grid, spread)
        chips = np.sign(pn_pilot(self.length.bit_length()))
        if self.model == "index":
            return Pilot(sequence=chips)
        tail = 0 if spread.whole_delays else HALF_TAPS
        lead = check.integer("max_delay in samples", delay, 0, check.MAX_CELLS) + tail
        extended = chips[np.arange(-lead, self.length + tail) % self.length]
        return Pilot(preamble=np.concatenate([extended, np.zeros(lead)]))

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
        """The channel, from the samples `(..., n)` received while the pilot was sent.

        With several `rx_antennas`, they are `(..., n_rx, n)`. Each antenna's paths are then fitted
        apart, and have the shape `(..., n_rx, 1, P)`.
        """
        described = carrier_of(carrier)
        grid, length = described.grid, self.length
        window, rule = self._window(grid, spread), self._rule(spread.whole_delays)
        tail = 0 if spread.whole_delays else HALF_TAPS
        lead = 0 if self.model == "index" else window[0] + tail
        total = 2 * lead + length + tail
        seen = ReceivedPilots.checked(received, (total,), noise_var, rx_antennas)
        period, variance = np.ascontiguousarray(seen.rows[:, lead : lead + length]), seen.noise_var
        chips = np.sign(pn_pilot(length.bit_length()))
        rate, workers = grid.sample_rate, resolve_threads(threads)
        fit = fit_periodic(period, chips, window, variance, rule, workers)
        if self.model == "index":
            # A pilot as long as the frame has the frame's bins.
            paths = Taps(*fit[:3]).to_paths(rate, grid.size)
            error = error_power(fit, variance, length, length, 1 + rule.refine / 2, False)
            return seen.estimate(paths, error * self.report_error)
        duration = described.n_samples / length
        middle = (total - lead) / length + duration / 2
        # A Doppler error grows with the time from the pilot's middle to the frame's samples.
        growth = 12 * (middle - 0.5) ** 2 + duration**2
        per_path = 1 + rule.refine * growth / 2 + rule.refine_delay / 2
        longest = float(in_bins("max_delay", spread.max_delay, rate))
        doppler = spread.max_doppler * length / rate
        gap, error_var = prediction_error(
            period,
            chips,
            fit,
            variance,
            rule=search_rule("cancel", None, True, not spread.whole_delays, self.false_alarm),
            reach=(longest, doppler),
            frame=(middle, duration),
            threads=workers,
        )
        # A shift that all paths share does not help to tell them apart.
        spreading = float(np.ptp(spread.doppler_ends)) / 2 * length / rate
        if spread.shares_delays:
            error_var += hidden_error(fit, variance / length, spreading, growth)
        by_noise = error_power(fit, variance, length, length, per_path, False)
        error = np.maximum(by_noise, gap + error_var)
        if not spread.whole_delays and spread.delay_model == "continuous" and described.framing:
            borders = border_error(fit, variance / length, (longest, spreading), described.framing)
            warn_of_borders(borders, np.sum(variance + error))
            error += borders
        if math.prod(seen.batch) >= TELLING_FRAMES or gap.sum() > 30 * by_noise.sum():
            warn_if_useless(error, abs(fit.gains) ** 2, variance, ADVICE)
        if rule.refine_delay and spread.delay_model == "continuous":
            fit = _with_integer_delays(fit, variance / length, longest)
        paths = Taps(*fit[:3]).to_paths(rate, length, lead).after(total / rate)
        return seen.estimate(paths, error * self.report_error)


def _with_integer_delays(fit: Fit, gain_var: Array, longest: float) -> Fit:
    """Make each delay an integer that may well be so.

    Without a cyclic prefix on each slot, a delay just past an integer takes one sample of
    each slot from elsewhere. `gain_var` is the Cramer-Rao bound of a gain.
    """
    variances = 1.5 / np.pi**2 * gain_var[:, None] / np.maximum(abs(fit.gains) ** 2, 1e-60)
    nearest = np.rint(fit.delays)
    # The search stops within a thousandth of a sample.
    is_near = abs(fit.delays - nearest) <= np.clip(2.5 * np.sqrt(variances), 2e-3, 0.1)
    return fit._replace(delays=np.where(is_near, nearest, np.minimum(fit.delays, longest)))
