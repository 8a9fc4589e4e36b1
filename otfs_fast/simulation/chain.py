"""A frame's way through a link, from the bits sent to the errors counted, for a batch at once.

`run_batch` is the whole way. Its stages are those of `Link.transmit` and `Link.receive`, with the
channel between them. Every random number depends only on the seed, a purpose and a frame's index.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np

from .. import _random as purposes
from .._checks import INT64, Array
from .._kernels import signals
from ..adapters.antennas import paths_of
from ..adapters.blocks import Blocks
from ..adapters.fading import Channels
from ..channel.beamformer import with_weights
from ..channel.paths import Paths, changed
from ..constellation import labels_to_bits
from ..estimation.pilot import Pilot
from ..link.link import Link, airtime_of, harq_plan, has_motion, stages_of
from ..receiver.csi import Observation, consecutive
from ..receiver.receiver import Output, Receiver
from .importance.mixture import biased
from .importance.shrinking import ShrinkingFading, shrunk
from .own_send import StageCourier
from .stages import Capture, at_frame, carried, transmitted
from .trial import Trial


class Payload(NamedTuple):
    """The information bits of a coded link. Without a code, points are drawn, which is quicker."""

    message: Array | None
    labels: Array | None
    width: int

    @property
    def bits(self) -> Array:
        return self.message if self.labels is None else labels_to_bits(self.labels, self.width)  # type: ignore[return-value]


class Passage(NamedTuple):
    """A batch up to the receiver's input: the truth, and what arrives.

    Attributes:
        drawn: The channels, for all transmissions.
        paths: Their rays for this one, with `t = 0` at the first sample sent.
        weights: With importance sampling.
    """

    payload: Payload
    x: Array
    drawn: Channels
    paths: Paths
    weights: Array | None
    capture: Capture


class Batch(NamedTuple):
    """With HARQ, all is of the first transmission, but for the bits decided and their validity.

    Attributes:
        noise_var: What the receiver took it to be.
        failures: With HARQ, whether each frame was wrong after each transmission.
        transmissions: With HARQ, how many each frame took.
    """

    frames: Passage
    output: Output
    errors: Array
    noise_var: Any
    failures: Array | None = None
    transmissions: Array | None = None


def run_batch(trial: Trial, first: int, count: int) -> Batch:
    """Frames `first` to `first + count`, on the calling thread."""
    frames = send(trial, first, count)
    receiver = stages_of(trial.link).receiver
    seen = observation(trial, first, frames.capture)
    output = receiver.run(seen)
    batch = Batch(frames, output, count_errors(frames.payload, output), output.noise_var)
    return batch if trial.link.harq_transmissions == 1 else with_harq(trial, first, batch)


def send(trial: Trial, first: int, count: int) -> Passage:
    """Random bits through the transmitter and the channel."""
    payload, symbols = draw_symbols(trial, first, count)
    x = stages_of(trial.link).blocks.place(symbols)
    drawn, weights = draw_channels(trial, first, count)
    paths = met(trial, first, count, drawn)
    return Passage(payload, x, drawn, paths, weights, delivered(trial, first, x, paths))


def true_paths(link: Link, frames: Passage) -> Paths:
    """As users see them: not their rays, and with `t = 0` at the frame's first sample."""
    if not has_motion(link) or stages_of(link).sounder is not None:  # weights go with rays
        return frames.capture.paths
    lead = stages_of(link).blocks.preamble_length
    return at_frame(link, frames.drawn.paths(airtime_of(link)), lead)


def draw_symbols(trial: Trial, first: int, count: int) -> tuple[Payload, Array]:
    blocks, transmitter = stages_of(trial.link)[:2]
    width, streams = blocks.constellation.bits_per_symbol, trial.streams(purposes.SYMBOLS, first)
    if blocks.frame_code is not None:
        message = streams.bits(count, blocks.bits_per_frame)
        return Payload(message, None, width), transmitter.map(transmitter.encode(message, 1))
    labels = np.empty((count, blocks.data_cells), np.uint16)
    symbols = np.empty(labels.shape, transmitter.dtype)
    points = blocks.constellation.points.astype(transmitter.dtype)
    signals.random_symbols(streams, points, width, labels, symbols, 1)
    return Payload(None, labels, width), symbols


def draw_channels(trial: Trial, first: int, count: int) -> tuple[Channels, Array | None]:
    """Each frame's channel and, with importance sampling, its weight."""
    link = trial.link
    drawn = stages_of(link).source.draw(count, trial.streams(purposes.FADING, first))
    if not trial.importance:
        return drawn, None
    bias = shrunk if isinstance(link.fading, ShrinkingFading) else biased
    plain, streams = drawn.paths(airtime_of(link)), trial.streams(purposes.IMPORTANCE, first)
    paths, weights = bias(link, plain, trial.noise_var, streams)
    return Channels([changed(plain, gains=paths.gains)]), weights


def met(trial: Trial, first: int, count: int, drawn: Channels, later: float = 0.0) -> Paths:
    """The rays of frames that are sent this much later, with any beamformer's weights."""
    if (sounder := stages_of(trial.link).sounder) is None:
        return drawn.rays(airtime_of(trial.link), later)
    if trial.beams is not None:
        return with_weights(sounder.rays(drawn, count, later), trial.beams)
    streams = trial.streams(purposes.SOUNDING, first)
    return sounder.beamformed(drawn, count, later, trial.noise_var, streams)


def delivered(
    trial: Trial, first: int, x: Array, paths: Paths, cuts: Array | None = None
) -> Capture:
    """What arrives of these frames and their pilot, scaled back to the data's amplitude."""
    blocks, transmitter = stages_of(trial.link)[:2]
    pilot = blocks.pilot
    if type(pilot).send is not Pilot.send:
        return StageCourier(trial, first, paths, cuts).captured(x)
    preamble, sequence = (
        None if samples is None else transmitter.outside(len(x), trial.pilot_gain)
        for samples in (pilot.preamble, pilot.sequence)
    )
    sent = transmitted(trial, first, transmitter.on_antennas(x, paths, 1), preamble, sequence)
    capture = carried(trial, first, sent, paths, cuts)
    if capture.pilot is None:
        return capture
    return capture._replace(pilot=(capture.pilot / trial.pilot_gain).astype(capture.pilot.dtype))


def observation(trial: Trial, first: int, capture: Capture) -> Observation:
    """What the receiver has. It is told the channel only if it has no estimator."""
    return Observation(
        capture.y,
        None if trial.link.estimate_noise else trial.noise_var,
        trial.streams(purposes.DETECTOR, first),
        pilot=capture.pilot,
        pilot_gain=trial.pilot_gain,
        paths=capture.paths if trial.link.estimator is None else None,
    )


def with_harq(trial: Trial, first: int, batch: Batch) -> Batch:
    """Send the frames that fail again, through the same paths a round trip later each time.

    A frame fails by its CRC, or if its code has none, by its errors. The feedback is never lost.
    """
    stages, plan, output = stages_of(trial.link), harq_plan(trial.link), batch.output
    message, count = batch.frames.payload.bits, len(batch.errors)
    bits, transmissions = output.bits.copy(), np.ones(count, np.int32)
    is_done, failures = (
        np.zeros(count, bool),
        np.zeros((count, trial.link.harq_transmissions), bool),
    )

    @cache
    def paths_at(number: int) -> Paths:
        again = trial._replace(retransmission=number)
        return met(again, first, count, batch.frames.drawn, number * plan.round_trip)

    def conclude(number: int, blocks: Blocks, frames: Array, out: Output, kept: Any) -> None:
        """Note what the decoder made of consecutive frames, and go on with those that failed."""
        bits[frames], transmissions[frames] = out.bits, number + 1
        is_wrong = (out.bits != message[frames]).any(axis=1)
        failures[frames, number:] = is_wrong[:, None]
        is_done[frames] = ~is_wrong if out.is_valid is None else out.is_valid
        if number == len(plan.retransmissions):
            return
        assert blocks.frame_code is not None
        assert out.last_llr is not None
        again, following = trial._replace(retransmission=number + 1), plan.retransmissions[number]
        transmitter = stages.transmitter._replace(blocks=following)
        # Random streams are those of consecutive frames.
        for run in consecutive(np.flatnonzero(~is_done[frames])):
            own, start = frames[run], first + int(frames[run[0]])
            buffer = blocks.frame_code.combine(
                out.last_llr[run], kept if kept is None else kept[run]
            )
            x = following.place(transmitter.map(transmitter.encode(message[own], 1)))
            later = paths_of(paths_at(again.retransmission), own)
            seen = observation(again, start, delivered(again, start, x, later))
            found = Receiver(following).run(seen._replace(soft_buffer=buffer))
            conclude(number + 1, following, own, found, buffer)

    conclude(0, stages.blocks, np.arange(count), output, None)
    output = output._replace(decoded=bits, is_valid=None if output.is_valid is None else is_done)
    errors = count_errors(batch.frames.payload, output)
    return Batch(batch.frames, output, errors, batch.noise_var, failures, transmissions)


def count_errors(payload: Payload, output: Output) -> Array:
    """The wrong information bits of each frame."""
    if payload.labels is None or (decided := output.detected.labels) is None:
        return np.array([np.count_nonzero(wrong) for wrong in payload.bits != output.bits])
    errors = np.empty(len(decided), INT64)
    signals.bit_errors(payload.labels, decided, errors)
    return errors
