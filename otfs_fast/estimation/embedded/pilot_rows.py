"""An embedded pilot's response, read at integer lags from the pilot's row."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy

from ..._checks import Array
from ..._kernels import estimation as kernels
from ...modulation.framing import Framing
from ..path_fit.matched_filter import Search, doppler_window
from ..path_fit.pilot_response import Site
from ..path_fit.search import Fit, SearchRule, fit_taps


class Geometry(NamedTuple):
    """The pilot is one time sample per slot; its response at each observed delay is N samples."""

    framing: Framing
    samples: Array  # the pilot's own, by slot
    spare: int  # observed delays before 0, and after the last
    rows: Array  # by delay: the received row
    slots: Array  # by delay and slot: where in that row the response is
    is_received: Array
    times: Array  # in frame durations, so that Doppler is in bins
    dopplers: tuple[int, int]


@lru_cache(maxsize=8)
def geometry_of(site: Site, spare: int, doppler_bins: int | None) -> Geometry:
    """`doppler_bins` is the most that a path has; None is any."""
    framing, row, column = site.framing, site.row, site.column
    M, N, delay = framing.M, framing.N, math.ceil(site.max_delay)
    delays, slots = np.arange(-spare, delay + spare + 1)[:, None], np.arange(N)
    times = framing.start + slots * framing.period + row + delays
    if framing.is_ideal:
        received_at = slots * M + (row + delays) % M
        times = np.broadcast_to(slots * M, times.shape)
    else:
        # A response that falls outside what is kept may come from the prefix's copy instead.
        sinks, sources = np.append(framing.sinks(), -1), np.append(framing.sources(), -1)
        received_at, expected = np.full(times.shape, -1), times
        for earlier in (M * N if framing.prefix.wraps_frame else M, 0):
            when, sent = (
                np.clip(t - earlier, -1, framing.n_samples) for t in (expected, expected - delays)
            )
            is_received = (sinks[when] >= 0) & (sources[sent] == slots * M + row)
            received_at = np.where(is_received, sinks[when], received_at)
            times = np.where(is_received, when, times)
    received_slots, received_rows = np.divmod(received_at, framing.rows)
    rows = np.where(received_at >= 0, received_rows, 0).max(axis=1)
    return Geometry(
        framing,
        site.amplitude * np.exp(2j * np.pi * column * slots / N) / math.sqrt(N),
        spare,
        rows,
        np.maximum(received_slots, 0),
        (received_at >= 0) & (received_rows == rows[:, None]),
        times / (framing.period * N),
        doppler_window(N, doppler_bins),
    )


def responses_in(y: Array, geometry: Geometry) -> Array:
    """By frame, lag and slot, from received frames `(frames, rows, N)`."""
    samples = scipy.fft.ifft(y[:, geometry.rows], norm="ortho")
    return np.take_along_axis(samples, geometry.slots[None], axis=2) * geometry.is_received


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


def fit_lags(
    responses: Array, geometry: Geometry, noise_var: Array, rule: SearchRule, threads: int
) -> Fit:
    """Paths off the Doppler grid, and with the sampled model's interpolator off that of delay."""
    flat = np.ascontiguousarray(responses).reshape(len(responses), geometry.times.size)
    mask, times = geometry.is_received.ravel(), geometry.times.ravel()
    search = _search(geometry, responses.dtype)
    return _unwrapped(fit_taps(flat, search, mask, times, noise_var, rule, threads), geometry)
