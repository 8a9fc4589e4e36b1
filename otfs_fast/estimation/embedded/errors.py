"""The error of paths that were fitted to an embedded pilot's response amid the data's ISI."""

import math
from typing import NamedTuple

import numpy as np

from ..._checks import Array
from ..data_aided.pilots import covered_delay
from ..path_fit.border_error import border_error
from ..path_fit.errors import USELESS, unexplained_energy
from ..path_fit.pilot_response import ResponseFit, Site, model_of
from ..path_fit.search import Fit


class Calibration(NamedTuple):
    """What the Cramer-Rao bound leaves out, since it holds only if the paths found are the paths.

    Attributes:
        most_hidden: The limit on the ratio by which the ISI raises the bound.
        most_shared: A lower limit for paths that share a delay, and `shared_power` its exponent.
    """

    most_hidden: float
    most_shared: float
    shared_power: float


# Written by `python bench/estimate_errors.py calibrate 12`.
CALIBRATION = Calibration(22, 9.2, 0.6)


class ResponseError(NamedTuple):
    """The error's power in each frame, and the part of it at the borders between slots."""

    total: Array
    at_borders: Array


def response_error(
    fit: ResponseFit, site: Site, noise_var: Array, is_open: bool, found: Calibration = CALIBRATION
) -> ResponseError:
    """For each frame. The fit `is_open` if it decided the number of paths."""
    model, noise = model_of(site), noise_var / site.amplitude**2
    missed = unexplained_energy(fit.excess, noise, model.rows.size * site.framing.N, is_open)
    # Without ISI, each of a path's four real parameters scatters by half the noise. What the ISI
    # hides is missed too, in the ratio by which it raises that.
    plain = 2 * np.count_nonzero(fit.gains, axis=1) * noise
    hidden = np.clip(fit.scatter / np.maximum(plain, 1e-300), 1, found.most_hidden)
    error = fit.scatter + missed * hidden
    if site.shares_delays:
        # Close paths differ most at the band's edge, which is where the ISI hides them.
        error *= np.minimum(hidden, found.most_shared) ** found.shared_power
    if not model.has_jumps:
        return ResponseError(error, np.zeros_like(error))
    paths, reach = Fit(*fit[:3], fit.excess), (site.max_delay, site.doppler_spread)
    at_borders = border_error(paths, noise * hidden, reach, site.framing)
    return ResponseError(error + at_borders, at_borders)


def bearable(others: Array, gains: Array, site: Site) -> float:
    """The borders' error in a batch that outweighs `others`, or that leaves their rows useless.

    It lies in those few rows alone, so it makes a floor long before its mean tops the noise.
    """
    share = max(math.ceil(site.max_delay) - covered_delay(site.framing), 1) / site.framing.M
    rest, power = float(others.sum()), float(np.sum(abs(gains) ** 2))
    return min(rest, share * max(USELESS * power, rest))
