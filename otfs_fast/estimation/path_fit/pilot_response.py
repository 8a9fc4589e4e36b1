"""Paths from the response of a pilot cell, when a delay spreads it over the whole slot.

Delays are in samples here, and Doppler shifts in bins.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy

from ... import _checks as check
from ..._checks import Array
from ..._kernels import pilot_response as kernels
from ...modulation.framing import Framing
from .search import SearchRule, most_taps

# Cubics that span an eighth of a sample follow the pulse to -100 dB.
STEPS = 8
_NODES = np.array([0, 0.25, 0.75, 1])


class Rounding(NamedTuple):
    """How near an integer a delay is rounded to it, where the channel jumps there.

    Attributes:
        deviations: So many of the delay's standard deviations.
        least_at_zero: In samples. Weak paths that a first arrival has absorbed pull it later.
        most: In samples.
    """

    deviations: float
    least_at_zero: float
    most: float


# Written by `python bench/estimation_tuning.py`.
ROUNDING = Rounding(2.5, 0.01, 0.05)


class Site(NamedTuple):
    """Where the pilot sits, and the channels that it is meant for."""

    framing: Framing
    row: int
    column: int
    amplitude: float
    guard: int
    max_delay: float
    max_doppler: float
    doppler_spread: float  # half the width of the range, which a shift of all paths leaves alone
    integer_delays: bool
    shares_delays: bool

    @property
    def middle(self) -> float:
        """When the middle one of the pilot's samples is sent, in frame durations."""
        framing = self.framing
        first = 0 if framing.is_ideal else framing.start + self.row
        return (first / framing.period + (framing.N - 1) / 2) / framing.N


class Quadrature(NamedTuple):
    points: Array
    weights: Array


def quadrature(middle: float, length: float, reach: float) -> Quadrature:
    """Gauss's rule, for phasors that turn up to `reach` times in a unit of the interval."""
    points, weights = scipy.special.roots_legendre(min(math.ceil(1.7 * reach * length) + 6, 1024))
    return Quadrature(middle + points * length / 2, weights / 2)


class ResponseModel(NamedTuple):
    """The tables of the kernels' pilot_response.h, and the received rows that they are for."""

    rows: Array
    integer_delays: bool
    has_jumps: bool
    steps: int
    max_delay: float
    max_doppler: float
    pulses: Array
    row_times: Array
    isi_shapes: Array
    isi_powers: Array
    band: Quadrature
    span: Quadrature


class ResponseFit(NamedTuple):
    """Paths of shape `(frames, P)`, with gains at the pilot's middle; see `ResponseFitJob`."""

    gains: Array
    delays: Array
    dopplers: Array
    delay_deviations: Array
    scatter: Array
    excess: Array


def _pulse(site: Site, offsets: Array) -> Array:
    """The sum of a slot's subcarriers, this many samples after its peak."""
    M = site.framing.M
    near = offsets - M * np.rint(offsets / M)
    centre = (M - 1) / 2 if site.framing.is_ideal else (M % 2 - 1) / 2
    return np.sinc(near) / np.sinc(near / M) * np.exp(2j * np.pi * centre * near / M)


def _sources(site: Site, rows: Array, delays: Array) -> tuple[Array, Array]:
    """How many slots back each row reaches at each delay, and whether it finds a signal there."""
    framing, times = site.framing, rows - delays[..., None]
    if framing.is_ideal:
        return np.zeros(times.shape), np.ones(times.shape, bool)
    back = -np.floor((times + framing.start * framing.prefix.wraps_slots) / framing.period)
    return back, times + back * framing.period < framing.M


def _observed_rows(site: Site) -> Array:
    """Those that no data symbol's main lobe reaches."""
    framing, delay = site.framing, math.ceil(site.max_delay)
    spare = 0 if site.integer_delays else site.guard - delay
    rows = (site.row + np.arange(-spare, delay + spare + 1)) % framing.M
    tails = rows[rows < min(delay, framing.rows - framing.M)] + framing.M
    return np.unique(np.concatenate([rows, tails]))


def piece_delays(max_delay: float, steps: int) -> Array:
    """The four delays at which each piece of a pulse is sampled, the longest first."""
    return (np.arange(math.ceil(max_delay * steps) + 1)[:, None] - _NODES) / steps


def cubic_pieces(pulses: Array) -> Array:
    """From a pulse's values `(pieces, 4, rows)` at `piece_delays`."""
    return np.ascontiguousarray(np.linalg.inv(np.vander(_NODES, increasing=True)) @ pulses, complex)


def _pulse_table(site: Site, rows: Array, steps: int) -> Array:
    delays = piece_delays(site.max_delay, steps)
    # Each piece is on one side of the jump at an integer delay: that of its longest delay.
    back, is_received = _sources(site, rows, delays[:, :1])
    offsets = rows - delays[..., None] + back * site.framing.period - site.row
    turn = np.exp(-2j * np.pi * site.column * back / site.framing.N)
    return cubic_pieces(_pulse(site, offsets) * is_received * turn)


def _isi(site: Site, rows: Array, row_times: Array) -> tuple[Array, Array]:
    """The shapes and powers of the data's ISI in the observed rows, over the pilot's energy."""
    framing, count = site.framing, min(8 * math.ceil(site.max_delay), 64) + 1
    delays = site.max_delay * ((np.arange(count) * (math.sqrt(5) - 1) / 2 + 0.5) % 1)
    empty = np.unique((site.row + np.arange(-site.guard, site.guard + 1)) % framing.M)
    covariance = np.zeros((rows.size, rows.size), complex)
    for delay in np.rint(delays) if site.integer_delays else delays:
        back, is_received = _sources(site, rows, np.array(delay))
        times = rows - delay + back * framing.period
        # The pulses of all rows together are white, so the data's are that less the guard's.
        pulses = _pulse(site, times[:, None] - empty)
        data = _pulse(site, times[:, None] - times) - pulses @ pulses.conj().T
        covariance += data * (back[:, None] == back) * np.outer(is_received, is_received)
        if not framing.prefix.wraps_frame:  # no slot comes before the first
            missing = _pulse(site, times - site.row) * (back > 0) * is_received / framing.N
            covariance += np.outer(missing, missing.conj()) * site.amplitude**2
    covariance *= np.sinc(2 * site.max_doppler * (row_times[:, None] - row_times))
    powers, shapes = np.linalg.eigh(covariance / count)
    kept = np.flatnonzero(powers > 1e-12)[::-1]
    return np.ascontiguousarray(shapes.T[kept]), powers[kept] / site.amplitude**2


@lru_cache(maxsize=8)
def model_of(site: Site) -> ResponseModel:
    framing, rows, steps = site.framing, _observed_rows(site), 1 if site.integer_delays else STEPS
    row_times = (rows - site.row) * (not framing.is_ideal) / (framing.period * framing.N)
    is_cyclic = framing.is_ideal or (
        framing.prefix.wraps_slots and framing.length >= site.max_delay
    )
    isi_shapes, isi_powers = _isi(site, rows, row_times)
    slots = np.arange(framing.N)
    return ResponseModel(
        rows=rows,
        integer_delays=site.integer_delays,
        has_jumps=not (is_cyclic or site.integer_delays),
        steps=steps,
        max_delay=site.max_delay,
        # Half a bin to spare, for a carrier offset that the receiver is not told of.
        max_doppler=min(site.max_doppler + 0.5, framing.N / 2) * (framing.N > 1),
        pulses=_pulse_table(site, rows, steps),
        row_times=row_times,
        isi_shapes=isi_shapes,
        isi_powers=isi_powers,
        band=quadrature(framing.is_ideal / 2, 1, site.max_delay),
        span=Quadrature((slots - slots.mean()) / framing.N, np.full(framing.N, 1 / framing.N)),
    )


def fit_model(
    responses: Array,
    model: ResponseModel,
    noise_var: Array,
    rule: SearchRule,
    threads: int,
    doppler_bounds: Array | None = None,
) -> ResponseFit:
    """From responses `(frames, rows, slots)`. A frame may have a tighter bound than the model's."""
    frames, rows, slots = responses.shape
    most = most_taps(rule, rows * slots, rows * slots)
    gains, reals = np.zeros((frames, most), complex), np.zeros((3, frames, most))
    fit = ResponseFit(gains, *reals, *np.zeros((2, frames)))
    responses = check.contiguous(responses, complex)
    kernels.fit(responses, model, noise_var, doppler_bounds, rule, ROUNDING, fit, threads)
    found = most if rule.wanted >= 0 else np.count_nonzero(gains.any(axis=0))
    order = np.arange(frames)[:, None], np.argsort(-abs(gains), axis=1, kind="stable")[:, :found]
    return fit._replace(**{name: getattr(fit, name)[order] for name in fit._fields[:4]})


def fit_response(
    y: Array, site: Site, noise_var: Array, rule: SearchRule, threads: int
) -> ResponseFit:
    """From received frames `(frames, rows, N)`."""
    model, N = model_of(site), site.framing.N
    unwound = np.exp(-2j * np.pi * site.column * np.arange(N) / N) / site.amplitude
    responses = scipy.fft.ifft(y[:, model.rows], norm="ortho") * unwound
    return fit_model(responses, model, noise_var / site.amplitude**2, rule, threads)
