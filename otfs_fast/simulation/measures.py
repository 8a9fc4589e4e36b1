"""What is measured of frames beside their errors: NMSE, iterations, HARQ, and a user's own."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np

from .. import _checks as check
from .. import _random as purposes
from .._checks import Array
from ..adapters.antennas import paths_of
from ..engine.experiment import RatioTerms
from ..link.link import MAX_SNR_DB, stages_of
from ..receiver.reception import Reception, reception_of
from ..receiver.residual import energies
from .chain import Batch, delivered
from .dataset import arrays_of
from .trial import Trial

Measure: TypeAlias = Callable[[dict[str, Array], Reception], Any]
# The NMSE can cost as much as detection, so after the first few frames a share is drawn for it.
FIRST_FRAMES, SHARE = 16, 0.25
# It stands for the throughput, since unlike that it has a sound interval when no frame fails.
LOST = "lost_transmissions"


def nmse(trial: Trial, first: int, batch: Batch) -> RatioTerms:
    """The energy of each frame's data through the estimate's error, and through the channel."""
    (frames, output, *_), blocks = batch, stages_of(trial.link).blocks
    assert output.estimate is not None
    count, terms = len(frames.x), np.zeros((2, len(frames.x)))
    is_drawn = trial.streams(purposes.NMSE, first).uniform(count, 1)[:, 0] < SHARE
    is_early = first + np.arange(count, dtype=np.int64) < FIRST_FRAMES
    # Weights leave few enough effective frames as it is.
    chosen = np.flatnonzero(is_drawn | is_early | trial.importance)
    if chosen.size:
        alone = blocks.pilot_alone.astype(frames.x.dtype)
        data = frames.x[chosen] - alone
        # An estimate that follows an oscillator, or a synchronizer's choice, is right, not wrong.
        if trial.link.impairments or trial.link.sync is not None:
            quiet, cuts = trial._replace(snr_db=MAX_SNR_DB), frames.capture.cuts
            if cuts is not None:  # which spares the other frames their recordings
                cuts = np.where(np.isin(np.arange(count), chosen)[:, None], cuts, np.nan)
            true = delivered(quiet, first, frames.x - alone, frames.paths, cuts).y[chosen]
        else:
            true = blocks.medium.channel(paths_of(frames.capture.paths, chosen)).apply(
                data, threads=1
            )
        H = blocks.medium.channel(paths_of(output.estimate.paths, chosen), is_estimate=True)
        terms[:, chosen] = energies(H.apply(data, threads=1) - true), energies(true)
    return RatioTerms(*terms * _weights(batch))


def _weights(batch: Batch) -> Array:
    return np.ones(len(batch.errors)) if batch.frames.weights is None else batch.frames.weights


def iterations(batch: Batch) -> dict[str, RatioTerms]:
    """Those of each frame's detection, before any feedback from a decoder."""
    if (taken := batch.output.detected.iterations) is None:
        return {}
    return {"iterations": RatioTerms(taken * _weights(batch), _weights(batch))}


def harq_measures(batch: Batch) -> dict[str, RatioTerms]:
    """The BLER after each transmission, the repeats, and the share that delivers nothing."""
    if batch.failures is None or batch.transmissions is None:
        return {}
    ones, weights = np.ones(len(batch.errors)), _weights(batch)
    terms = {
        f"bler_{i}": RatioTerms(one * weights, ones) for i, one in enumerate(batch.failures.T, 1)
    }
    # Only what failures add is weighted, so that the weights' own scatter stays out.
    repeats = (batch.transmissions - 1) * weights
    return terms | {
        "retransmissions": RatioTerms(repeats, ones),
        LOST: RatioTerms(repeats + batch.failures[:, -1] * weights, 1 + repeats),
    }


def users_measures(
    trial: Trial, batch: Batch, measures: Mapping[str, Measure]
) -> dict[str, RatioTerms]:
    """Under importance sampling each value is weighted, as errors are."""
    count, found = len(batch.errors), {}
    frames = arrays_of(trial, batch.frames)
    reception = reception_of(stages_of(trial.link).blocks, batch.output, batch.noise_var, (count,))
    for name, measure in measures.items():
        what = f"what the measure {check.shown(name)} returns"
        values = check.numeric(what, measure(dict(frames), reception), "biuf")
        if values.shape != (count,):
            raise ValueError(f"{what} must be a number a frame, ({count},); got {values.shape}")
        values = values.astype(float)
        check.check_finite(what, values, check.LARGEST_DOUBLE)
        found[name] = RatioTerms(values * _weights(batch), np.ones(count))
    return found
