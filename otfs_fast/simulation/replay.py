"""One frame of a simulation, run again."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .. import _checks as check
from .._checks import Array
from ..adapters.antennas import paths_of, public, public_paths
from ..channel.paths import Paths
from ..engine.experiment import MAX_FRAMES
from ..link.link import Link
from ..link.users import Downlink, MultiUser, Uplink, messages_of
from .chain import run_batch, true_paths
from .trial import checked_trial, trials_of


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


def replay(
    link: Link | MultiUser,
    snr_db: float,
    *,
    seed: int,
    frame: int,
    importance: bool = False,
    user: int | None = None,
) -> Frame:
    """Run one frame of a simulation again, by its seed and its index from 0.

    Of several users it gives all streams, with the powers in the paths. The bits are those of
    `user`: by default all in an `Uplink`, and the first in a `Downlink`, whose receiver it shows.

    Examples:
        >>> link = of.preset("paper-detection")
        >>> point = of.simulate(link, 9, frames=50, seed=1).points[0]
        >>> of.replay(link, 9, seed=1, frame=point.worst_frame).bit_errors == point.worst_errors
        True
    """
    trial = checked_trial(link, snr_db, seed, importance)
    frame, own = check.integer("frame", frame, 0, MAX_FRAMES), slice(None)
    if isinstance(link, MultiUser):
        index = check.integer("user", user or 0, 0, len(link.users) - 1)
        trial = trials_of(link, trial, frame, 1)[index if isinstance(link, Downlink) else 0]
        own = own if user is None and isinstance(link, Uplink) else messages_of(link)[index]
    elif user is not None:
        raise ValueError("user is for an Uplink or a Downlink, got a Link")
    arrays = trial.link.arrays
    frames, output, *_ = run_batch(trial, frame, 1)
    estimate, sent, decided = output.estimate, frames.payload.bits[0, own], output.bits[0, own]

    def only(paths: Paths) -> Paths:
        return public_paths(arrays, paths_of(paths, 0))

    return Frame(
        sent,
        public(arrays, frames.x)[0],
        only(true_paths(trial.link, frames)),
        public(arrays, frames.capture.y)[0],
        trial.noise_var,
        None if estimate is None else only(estimate.paths),
        0.0 if estimate is None else float(np.sum(estimate.error_var)),
        decided,
        int(np.count_nonzero(sent != decided)),
        1.0 if frames.weights is None else float(frames.weights[0]),
    )
