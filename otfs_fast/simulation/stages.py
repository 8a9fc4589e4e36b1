"""The stages from a batch's frames to a receiver's input: transmit, propagate, add noise, capture.

Each takes what the one before it returns. Propagation is linear and adds nothing, so the signals
of several transmitters may be summed after it.
"""

from typing import NamedTuple

import numpy as np

from .. import _random as purposes
from .._checks import Array
from ..channel.noise import add_noise_in_place
from ..channel.paths import Paths
from ..estimation.pilot import through_taps
from ..link.link import Link, stages_of, synchronizer_of
from .bursts import synchronized
from .trial import Trial


class Signal(NamedTuple):
    """A batch between the antennas.

    Attributes:
        main: Samples `(frames, antennas, n)`. Ideal pulses have none, so these are their frames.
        lead: The samples of preamble that go before each frame.
        aside: A pilot that travels on its own: a sequence of the index model, which has no lead,
            or the preamble of ideal pulses.
    """

    main: Array
    lead: int
    aside: Array | None


class Capture(NamedTuple):
    """A batch at the receiver's input.

    Attributes:
        y: The demodulated frames.
        paths: The true channel, with `t = 0` at the frame's first sample.
        pilot: What came of a pilot outside the frame, if there is one.
        samples: As received; None for ideal pulses.
        cuts: With `sync`, the timings and frequencies that were found.
    """

    y: Array
    paths: Paths
    pilot: Array | None = None
    samples: Array | None = None
    cuts: Array | None = None


def transmitted(
    trial: Trial, first: int, x: Array, preamble: Array | None, sequence: Array | None
) -> Signal:
    blocks, transmitter = stages_of(trial.link)[:2]
    lead = 0 if preamble is None else preamble.shape[-1]
    if blocks.carrier.is_ideal:
        return Signal(x, lead, preamble if lead else sequence)
    samples = transmitter.modulate(x, preamble, 1)
    factor = blocks.carrier.oversampling
    return Signal(_impaired(trial, first, samples, factor, at_receiver=False), lead, sequence)


def at_frame(link: Link, paths: Paths, lead: int) -> Paths:
    """From `t = 0` at the first sample sent, to `t = 0` after the preamble."""
    return paths.after(lead / stages_of(link).blocks.carrier.sample_rate) if lead else paths


def propagated(link: Link, sent: Signal, paths: Paths) -> Signal:
    medium, (main, lead, aside) = stages_of(link).blocks.medium, sent
    if aside is not None:
        aside = (
            medium.send(aside, paths, None, 1)
            if lead
            else through_taps(aside[:, 0], paths, link.grid)
        )
    if medium.carrier.is_ideal:
        return Signal(
            medium.channel(at_frame(link, paths, lead)).apply(main, threads=1), lead, aside
        )
    return Signal(medium.propagate(main, paths, lead), lead, aside)


def with_noise(trial: Trial, first: int, arrived: Signal, oversampling: int) -> Signal:
    """Adds the noise in place, and then the receiver's impairments."""
    main, lead, aside = arrived
    main = add_noise_in_place(main, trial.noise_var, trial.streams(purposes.NOISE, first))
    if aside is not None:
        aside = add_noise_in_place(
            aside, trial.noise_var, trial.streams(purposes.PILOT_NOISE, first)
        )
    return Signal(_impaired(trial, first, main, oversampling, at_receiver=True), lead, aside)


def captured(link: Link, received: Signal, paths: Paths) -> Capture:
    stages, (main, lead, aside) = stages_of(link), received
    if stages.blocks.carrier.is_ideal:
        return Capture(main, at_frame(link, paths, lead), aside)
    y, preamble = stages.receiver.demodulate(main, lead, 1)
    return Capture(y, at_frame(link, paths, lead), preamble if lead else aside, main)


def carried(trial: Trial, first: int, sent: Signal, paths: Paths, cuts: Array | None) -> Capture:
    """The stages after the transmitter. With `sync`, earlier `cuts` stand in for a search."""
    link = trial.link
    if link.sync is None:
        factor = stages_of(link).blocks.carrier.oversampling
        arrived = propagated(link, sent, paths)
        return captured(link, with_noise(trial, first, arrived, factor), paths)

    def recorded(index: int, burst: Array) -> Array:
        own = trial._replace(snr_db=trial.snr_db[index]) if np.ndim(trial.snr_db) else trial
        factor = synchronizer_of(link).burst.oversampling
        return with_noise(own, first + index, Signal(burst[None], 0, None), factor).main[0]

    samples, cuts = synchronized(link, sent.main, paths, recorded, cuts)
    return captured(link, sent._replace(main=samples), paths)._replace(cuts=cuts)


def _impaired(trial: Trial, first: int, samples: Array, factor: int, *, at_receiver: bool) -> Array:
    for impairment in stages_of(trial.link).impairments:
        if impairment.at_receiver == at_receiver:
            streams = trial.streams(purposes.IMPAIRMENTS, first)
            samples = impairment.apply(samples, factor, trial.link.grid.sample_rate, streams)
    return samples
