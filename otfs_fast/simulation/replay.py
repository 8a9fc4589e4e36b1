"""One frame of a simulation, run again."""

from dataclasses import dataclass

import numpy as np

from .. import _checks as check
from .._checks import Array
from ..adapters.antennas import paths_of, public, public_paths
from ..channel.paths import Paths
from ..engine.experiment import MAX_FRAMES
from ..link.link import Link
from .chain import run_batch
from .trial import checked_trial


@dataclass(frozen=True, eq=False)
class Frame:
    """One frame of a simulation, from `replay`.

    With HARQ it is the first transmission, with the decisions and errors after the last.

    Attributes:
        bits: The information bits sent.
        x: The frame sent, `(M, N)`.
        paths: The channel, with `t = 0` at the frame's first sample.
        y: The received grid.
        noise_var: Per sample.
        estimated_paths: The channel that the last detection used, if it was estimated.
        error_var: What the detector was told to add to `noise_var` for that estimate.
        detected_bits: The decisions; with a code, the decoder's.
        bit_errors: How many of them are wrong.
        weight: The frame's importance weight; 1 without importance sampling.
    """

    bits: Array
    x: Array
    paths: Paths
    y: Array
    noise_var: float
    estimated_paths: Paths | None
    error_var: float
    detected_bits: Array
    bit_errors: int
    weight: float


def replay(link: Link, snr_db: float, *, seed: int, frame: int, importance: bool = False) -> Frame:
    """Run one frame of a simulation again, by its seed and its index from 0.

    Examples:
        >>> link = of.preset("paper-detection")
        >>> point = of.simulate(link, 9, frames=50, seed=1).points[0]
        >>> of.replay(link, 9, seed=1, frame=point.worst_frame).bit_errors == point.worst_errors
        True
    """
    trial = checked_trial(link, snr_db, seed, importance)
    frames, output, errors, *_ = run_batch(trial, check.integer("frame", frame, 0, MAX_FRAMES), 1)
    estimate = output.estimate

    def only(paths: Paths) -> Paths:
        return public_paths(link.arrays, paths_of(paths, 0))

    return Frame(
        frames.payload.bits[0],
        public(link.arrays, frames.x)[0],
        only(frames.capture.paths),
        public(link.arrays, frames.capture.y)[0],
        trial.noise_var,
        None if estimate is None else only(estimate.paths),
        0.0 if estimate is None else float(np.sum(estimate.error_var)),
        output.bits[0],
        int(errors[0]),
        1.0 if frames.weights is None else float(frames.weights[0]),
    )
