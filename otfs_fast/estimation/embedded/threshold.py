"""The threshold estimate: a path for each cell of the pilot response that is above the noise."""

import math

import numpy as np

from ..._checks import Array
from ..data_aided.pilots import covered_delay
from ..path_fit.errors import Overlap, distance, span_overlap
from ..path_fit.pilot_response import Site
from ..path_fit.search import Fit
from .pilot_rows import Geometry


def strong_cells(responses: Array, geometry: Geometry, noise_var: Array, false_alarm: float) -> Fit:
    count, first = geometry.dopplers
    bins, energy = first + np.arange(count), np.sum(abs(geometry.samples) ** 2)
    steering = (
        np.exp(-2j * np.pi * geometry.times[..., None] * bins) * geometry.samples.conj()[:, None]
    )
    cells = np.einsum("fdn,dnk->fdk", responses, steering / energy).reshape(
        -1, len(steering) * count
    )
    powers = abs(cells) ** 2
    rounding = (30 * np.finfo(responses.dtype).eps) ** 2 * (powers.max(axis=1) + 1 / energy)
    level = np.maximum(noise_var / energy * math.log(cells.shape[1] / false_alarm), rounding)
    is_path = powers > level[:, None]
    order = np.argsort(~is_path, axis=1, kind="stable")[:, : is_path.sum(axis=1).max(initial=0)]
    gains = np.take_along_axis(cells * is_path, order, axis=1)
    residual_energy = energy * (powers * ~is_path).sum(axis=1) * (count == geometry.framing.N)
    return Fit(
        gains, order // count * (gains != 0), bins[order % count] * (gains != 0), residual_energy
    )


def overlaps_of(site: Site) -> tuple[Overlap, Overlap]:
    """In delay and in Doppler, over the band and the samples that a frame takes."""
    framing = site.framing
    if framing.is_ideal:  # such pulses see the channel once a slot, from subcarrier 0 up
        times = np.arange(framing.N) / framing.N
        return span_overlap(-0.5, 1), lambda gaps: np.exp(
            2j * np.pi * gaps[..., None] * times
        ).mean(-1)
    shift = framing.start - 0.5 + (framing.M - framing.period) / 2
    return np.sinc, span_overlap(0.5 + shift / (framing.period * framing.N), 1)


def misplaced_power(cells: Fit, paths: Fit, site: Site) -> Array:
    """The error of integer delays at the borders between slots, over a whole frame.

    A slot's first samples come from itself only by the shorter paths, and a cell may lie on the
    other side of that line than its path does. It then misses one sample, and adds a wrong one.
    """
    error = np.zeros(len(cells.gains))
    for row in range(covered_delay(site.framing), math.ceil(site.max_delay)):
        own, true = (fit._replace(gains=fit.gains * (fit.delays <= row)) for fit in (cells, paths))
        error += distance(own, true, overlaps_of(site), is_on_grid=True)
    return 2 * error / site.framing.M
