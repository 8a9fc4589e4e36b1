"""Turns between the detector and a data-aided estimator, until the estimate has settled."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .. import _checks as check
from .._blocks import takes_batches
from .._checks import Array
from .._kernels import subspace as kernels
from ..constellation import alphabet
from ..detection.result import Solution, solution_if_any
from ..estimation.subspace_fit import Fit, SoftSymbols

if TYPE_CHECKING:
    from .receiver import Receiver

# Of a detector that can go on where it stopped, between two fits.
ITERATIONS = 2
# A frame has settled when a refit moves its channel, or the data's uncertainty disturbs its fit,
# by less than these shares of the noise.
LEAST_PROGRESS, LEAST_DOUBT = 0.02, 0.3
# OFDM's decisions barely improve with the channel, so a second refit seldom pays.
LEAST_OFDM_PROGRESS = 0.5


def soft_symbols(
    fit: Fit, constellation: Any, solution: Solution, llr: Array | None
) -> SoftSymbols:
    """From a detector's estimates and any further LLRs of the data bits, a row a frame."""
    design, frames = fit.setup.design, len(fit.y)
    senders, cells, real = len(design.pilot), design.is_data.size, fit.y.real.dtype
    precisions = solution.precisions
    if precisions.shape[1] != senders:
        precisions = solution.cell_precisions()
    symbols = SoftSymbols(
        np.empty((frames, *design.pilot.shape), fit.y.dtype),
        np.empty((frames, senders, cells if design.domain == "frequency" else 1), real),
    )
    kernels.soft_symbols(
        check.contiguous(solution.estimates, fit.y.dtype).reshape(-1, cells),
        check.contiguous(precisions, real).reshape(frames * senders, -1),
        None if llr is None else check.contiguous(llr, real),
        alphabet(constellation),
        design.is_data,
        symbols,
        fit.setup.threads,
    )
    return symbols


def refit(receiver: "Receiver", fit: Fit, found: Any, prior: Array | None = None) -> Array:
    """From a detection and a decoder's extrinsic LLRs. Returns which frames have not settled."""
    solution = solution_if_any(found)
    if solution is None:
        llr = receiver.llr_of(found)
        nothing = np.zeros((len(fit.y), fit.setup.known.size), fit.y.dtype)
        solution = Solution(nothing, np.zeros((len(fit.y), 1)))
        prior = llr if prior is None else llr + prior
    symbols = soft_symbols(fit, receiver.trial.link.constellation, solution, prior)
    fit.refit(symbols)
    noise = np.maximum(fit.noise_var, 1e-6 * fit.power)
    least = LEAST_PROGRESS if fit.setup.design.domain != "frequency" else LEAST_OFDM_PROGRESS
    progress, doubt = fit.state.progress.mean(axis=1), fit.state.doubt.mean(axis=1)
    return (progress > least * noise) & (doubt > LEAST_DOUBT * noise)


def settle(
    receiver: "Receiver", fit: Fit, refits: int, start: Solution | None = None
) -> Solution | None:
    """Refit `fit` in place. Returns what the detector can go on from, if it can."""
    detector = receiver.trial.link.detector
    brief = takes_batches(detector) and getattr(detector, "_briefly", None)
    found = receiver.detect(fit, start, brief(ITERATIONS) if brief else detector)
    unsettled = np.flatnonzero(refit(receiver, fit, found) & (refits > 1))
    solution = solution_if_any(found) if brief else None
    for frames in receiver.groups(unsettled):
        if len(frames) == len(fit.y):
            return settle(receiver, fit, refits - 1, solution)
        part = fit.of(frames)
        later = settle(receiver.of(frames), part, refits - 1, solution and solution.of(frames))
        fit.take_over(frames, part)
        if solution and later:
            solution = solution.with_frames(frames, later)
    return solution


def is_refitted(link: Any) -> bool:
    return hasattr(link.estimator, "first_fit")


def first_fit(receiver: "Receiver") -> tuple[Fit, Solution | None]:
    """All that the pilot and the detector can tell, and what the detector can go on from."""
    link = receiver.trial.link
    bits = link.constellation.bits_per_symbol
    if link.turbo_passes > 1:  # a decoder helps by somewhat less than its rate
        bits *= min(1.4 * link.bits_per_frame / link.coded_bits_per_frame, 1)
    fit = link.estimator.first_fit(
        receiver.arrival.y,
        link.waveform or link.grid,
        link.spread,
        receiver.noise_var,
        bits=bits,
        threads=receiver.threads,
    )
    # The decoder tells far more than one-tap decisions, and will be asked anyway.
    can_wait = link.turbo_passes > 1 and link.estimator.pilot == "scattered"
    if can_wait or not link.estimator.refits:
        return fit, None
    return fit, settle(receiver, fit, link.estimator.refits)
