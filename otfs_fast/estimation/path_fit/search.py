"""Finding a channel's taps in a received pilot."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ... import _checks as check
from ..._checks import Array
from ..._kernels import estimation as kernels
from ...runtime import resolve_threads
from ..pn.sequence import checked_pilot
from ..pn.taps import Taps
from .matched_filter import Search, periodic_search

METHODS = ("cancel", "peaks")
MAX_TAPS, MAX_TAPS_FOUND = 512, 64


class SearchRule(NamedTuple):
    """Checked settings, in the kernel's order. `wanted` is -1 to find the number."""

    cancel: bool
    refine: bool
    refine_delay: bool
    wanted: int
    false_alarm: float


def search_rule(
    method: str, n_paths: int | None, refine: bool, refine_delay: bool, false_alarm: float
) -> SearchRule:
    rule = SearchRule(
        check.choice("method", method, METHODS) == "cancel",
        check.flag("refine", refine),
        check.flag("refine_delay", refine_delay),
        -1 if n_paths is None else check.integer("n_paths", n_paths, 0, MAX_TAPS),
        check.number("false_alarm", false_alarm, 1e-100, 1),
    )
    if not rule.cancel and (rule.refine or rule.refine_delay):
        raise ValueError("refinement needs method='cancel', got 'peaks'")
    return rule


class Fit(NamedTuple):
    """Taps of shape `(frames, P)`, and the energy that they leave unexplained."""

    gains: Array
    delays: Array
    dopplers: Array
    residual_energy: Array


def most_taps(rule: SearchRule, cells: int, length: int) -> int:
    """How many taps to make room for, in a window of `cells` that `length` samples observe."""
    room = min(cells, length)
    if rule.wanted > room:
        raise ValueError(
            f"n_paths must be at most {room}, the pilot's length or the window's size, "
            f"got {rule.wanted}"
        )
    return rule.wanted if rule.wanted >= 0 else min(room, MAX_TAPS_FOUND, (length + 1) // 2)


def fit_taps(
    received: Array,
    search: Search,
    mask: Array,
    times: Array,
    noise_var: Array | None,
    rule: SearchRule,
    threads: int,
) -> Fit:
    frames, length = received.shape
    most = most_taps(rule, search.delays * search.dopplers, length)
    gains, delays, dopplers = (np.zeros((frames, most), kind) for kind in (complex, float, float))
    residual_energy, counts = np.zeros(frames), np.zeros(frames, check.INT64)
    results = gains, delays, dopplers, residual_energy, counts
    weights = mask.astype(received.real.dtype)
    kernels.tap_search(received, search, weights, times, noise_var, rule, results, threads)
    found = rule.wanted if rule.wanted >= 0 else counts.max(initial=0)
    order = np.arange(frames)[:, None], np.argsort(-abs(gains[:, :found]), axis=1, kind="stable")
    return Fit(gains[order], delays[order], dopplers[order], residual_energy)


def fit_periodic(
    received: Array,
    pilot: Array,
    window: tuple[int | None, int | None],
    noise_var: Array | None,
    rule: SearchRule,
    threads: int,
) -> Fit:
    peak, length = abs(pilot).max(), pilot.size
    if peak < 1e-30:
        raise ValueError(f"pilot must have a sample larger than 1e-30, got {peak:g}")
    search = periodic_search((pilot / peak).astype(received.dtype), *window)
    fit = fit_taps(
        received, search, np.ones(length), np.arange(length) / length, noise_var, rule, threads
    )
    dopplers = fit.dopplers - length * np.floor(fit.dopplers / length + 0.5)
    return fit._replace(gains=fit.gains / peak, dopplers=dopplers)


def estimate_taps(
    received: ArrayLike,
    pilot: ArrayLike,
    n_paths: int | None = None,
    method: str = "cancel",
    *,
    max_delay_bins: int | None = None,
    max_doppler_bins: int | None = None,
    noise_var: ArrayLike | None = None,
    false_alarm: float = 0.01,
    refine: bool = False,
    refine_delay: bool = False,
    threads: int | None = None,
) -> Taps:
    """Estimate the taps of `pilot_channel`, strongest first. The matched filter is never stored.

    Args:
        received: Shape `(..., Np)`.
        pilot: Shape `(Np,)`.
        n_paths: How many taps to return. None finds the number, up to 64.
        method: `"peaks"` takes the highest peaks of the matched filter, as the paper does.
            `"cancel"` takes the strongest, refits all gains by least squares, subtracts, repeats.
        max_delay_bins: Search delays 0 to this.
        max_doppler_bins: Search Dopplers up to this size, of either sign.
        noise_var: Per sample, for finding the number. If None, it is estimated with the taps.
        false_alarm: The probability, at most, that noise alone gives a frame any tap.
        refine: Let Doppler leave the grid, by Gauss-Newton steps on all taps (for `"cancel"`).
        refine_delay: Let delay leave it too, as `propagate` interpolates.
        threads: Defaults to all that the process may use.

    Examples:
        >>> pilot = of.pn_pilot(7)
        >>> clean = of.pilot_channel(pilot, of.Taps([0.8, 0.6j], [1, 5], [2, -3]))
        >>> taps = of.estimate_taps(of.awgn(clean, 0.1 / 127, rng=1), pilot)
        >>> taps.delay_bins.tolist(), taps.doppler_bins.tolist()
        ([1, 5], [2, -3])
    """
    sequence = checked_pilot(pilot)
    samples = check.signal("received", received, (sequence.size,))
    rule, batch = (
        search_rule(method, n_paths, refine, refine_delay, false_alarm),
        samples.shape[:-1],
    )
    variance = None if noise_var is None else check.variance_per_frame(noise_var, batch)
    flat, window = samples.reshape(-1, sequence.size), (max_delay_bins, max_doppler_bins)
    fit = fit_periodic(flat, sequence, window, variance, rule, resolve_threads(threads))
    shape = (*batch, fit.gains.shape[1])
    return Taps(
        fit.gains.astype(samples.dtype).reshape(shape),
        fit.delays.astype(float if refine_delay else np.int64).reshape(shape),
        fit.dopplers.astype(float if refine else np.int64).reshape(shape),
    )
