"""The receiver as users call it: checked arguments in any batch and at any scale."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .._checks import Array, Shape
from .._random import DETECTOR, Rng, as_streams
from ..adapters.airtime import Airtime
from ..adapters.antennas import has_frames, inner_paths, public_axes, public_paths
from ..adapters.blocks import Blocks
from ..channel.beamformer import BeamformedPaths, for_frames
from ..channel.impulse_response import Multipath, multipath
from ..channel.paths import Paths, arrays_of, unchecked_paths
from ..coding.soft_buffer import SoftBuffer
from ..estimation.base import ChannelEstimate
from ..operators.effective_taps import like
from ..operators.paths import energies
from .csi import Observation
from .receiver import Output, Receiver
from .residual import mean_power
from .soft_buffers import combined, with_a_row_a_frame

# Within this factor of unit amplitude, frames are left as they are.
USUAL_GAIN = 16


@dataclass(frozen=True, eq=False)
class Reception:
    """A receiver's output for some frames.

    Attributes:
        bits: The data bits, `(..., bits a frame)`; with a code, the information bits.
        llr: The detector's LLRs of the bits of the data cells, before any decoder's feedback.
            None if a detector of your own gives only bits.
        estimate: The channel that each frame's last detection used; None if it was given.
        is_valid: Whether each frame passed the code's checks, its CRC included. None without a
            code that has any.
        noise_var: For each frame, as given or as estimated, per complex sample.
    """

    bits: Array
    llr: Array | None
    estimate: ChannelEstimate | None
    is_valid: Array | None = None
    noise_var: Array | None = None
    _combine: Callable[[], SoftBuffer | Array] | None = field(
        default=None, repr=False, kw_only=True
    )

    @property
    def soft_buffer(self) -> SoftBuffer | Array | None:
        """For HARQ, what the decoder keeps of this transmission and of those before it.

        Give it to `Link.receive` with the next one. Indexing picks frames of the batch. It is
        worked out when it is read, and is None without a code.
        """
        return None if self._combine is None else self._combine()


def reception_of(
    blocks: Blocks,
    output: Output,
    noise_var: Any,
    batch: Shape,
    gains: Array | None = None,
    earlier: Any = None,
) -> Reception:
    """In the caller's batch shape, and at the scale that the frames had before `gains`.

    `earlier` is the soft buffer that the decoder was given.
    """
    count, wanted = len(output.bits), math.prod(batch)

    def shaped(values: Any) -> Any:
        if values is None or (len(batch) == 1 and wanted):
            return values
        return values[:wanted].reshape(batch + values.shape[1:]) if batch else values[0]

    def unscaled(variances: Any) -> Array:
        each = np.empty(count)
        each[:] = variances
        return shaped(each if gains is None else each / gains**2)

    estimate = output.estimate
    if estimate is not None:
        paths = estimate.paths
        arrays = [paths.gains, paths.delays, paths.dopplers]
        arrays = [a if has_frames(paths) else check.flatten(a, (count,), 3) for a in arrays]
        if gains is not None:
            arrays[0] = (arrays[0].T / gains).T
        paths = like(paths, unchecked_paths(*map(shaped, arrays)))
        estimate = ChannelEstimate(public_paths(blocks.arrays, paths), unscaled(estimate.error_var))
    llr, is_valid = shaped(output.detected.llr), shaped(output.is_valid)
    combine = None
    if blocks.frame_code is not None and output.last_llr is not None:
        # A copy, since the caller may change `llr`.
        combine = partial(combined, blocks.frame_code, output.last_llr.copy(), earlier, batch)
    return Reception(
        shaped(output.bits), llr, estimate, is_valid, unscaled(noise_var), _combine=combine
    )


def _rows(blocks: Blocks, name: str, given: ArrayLike, each: Shape) -> tuple[Array, Shape]:
    """`(frames, n_rx, *each)`, and the batch's shape. An empty batch becomes one silent frame."""
    shape = blocks.arrays.receivers, *each
    seen = public_axes(blocks.arrays, shape[0]) + each
    frames = check.signal(name, given, seen)
    batch = frames.shape[: -len(seen)]
    rows = frames.reshape(math.prod(batch), *shape)
    return (rows if len(rows) else np.zeros((1, *shape), rows.dtype)), batch


def _demodulated(
    receiver: Receiver, samples: ArrayLike | None, y: ArrayLike | None, threads: int
) -> tuple[Array, Array | None, Shape]:
    blocks, carrier = receiver.blocks, receiver.blocks.carrier
    if y is not None and samples is None:
        rows, batch = _rows(blocks, "y", y, carrier.received_shape)
        return rows, None, batch
    if y is not None or samples is None:
        raise ValueError(f"give samples or y, got {'neither' if y is None else 'both'}")
    if carrier.is_ideal:
        raise ValueError("ideal pulses have no samples; give y, the received frames, instead")
    lead = blocks.preamble_length
    rows, batch = _rows(blocks, "samples", samples, (lead + carrier.n_samples,))
    return *receiver.demodulate(rows, lead, threads), batch


def _given_paths(blocks: Blocks, paths: Multipath, batch: Shape, dtype: Any) -> Paths:
    if isinstance(paths, BeamformedPaths):
        return for_frames(paths, batch)
    arrays = blocks.arrays
    antennas = public_axes(arrays, arrays.receivers, arrays.senders)
    shape = multipath("paths", paths).batch_shape
    own = shape[: max(len(shape) - len(antennas), 0)]
    if shape[len(own) :] != antennas or check.common_shape(paths=own, frames=batch) != batch:
        raise ValueError(
            f"paths must be one channel or one a frame, with the batch shape {antennas} or "
            f"{batch + antennas}; got {shape}"
        )
    if not math.prod(batch):
        return unchecked_paths(*np.zeros((3, 1, arrays.receivers, arrays.senders, 1)))
    rays = Airtime.of(blocks.carrier, dtype).rays(inner_paths(arrays, paths))
    flat = {name: check.flatten(array, batch, 3) for name, array in arrays_of(rays).items()}
    return check.copy_with(rays, **flat)


def _given_pilot(blocks: Blocks, pilot: ArrayLike | None, batch: Shape) -> Array:
    if pilot is None:
        raise ValueError(
            "this link's pilot is outside the frame, so give what came of it as pilot, or the "
            "channel as paths; got neither"
        )
    rows, own = _rows(blocks, "pilot", pilot, blocks.pilot.outside.shape)
    if own != batch:
        raise ValueError(f"pilot must have the frames' batch shape {batch}, got {own}")
    return rows


def _mean_powers(frames: Array) -> Array:
    """The kernel's squares are in the frames' own precision, and so may underflow."""
    power = energies(frames, len(frames)) * (len(frames) / frames.size)
    return power if check.extremes(power)[0] > 1e-20 else mean_power(frames)


def _check_noise(noise_var: Array, power: Array, cells: int) -> None:
    if check.extremes(noise_var)[1] <= check.extremes(power)[0]:
        return
    # The mean power of Gaussian noise alone has a relative deviation of 1 / sqrt(cells).
    is_impossible = (noise_var > power * (1.25 + 8 / math.sqrt(cells)) ** 2) & (power > 0)
    if np.count_nonzero(is_impossible):
        worst = is_impossible.argmax()
        check.warn(
            f"noise_var is {noise_var[worst]:.3g}, but a frame's mean power is only "
            f"{power[worst]:.3g}; it must be at the scale of the samples, or left out to have it "
            "estimated"
        )


def _gain_control(power: Array) -> Array | None:
    """Powers of two, which change no digit, that bring each frame near unit power, if needed."""
    least, most = check.extremes(power)
    if USUAL_GAIN**-2 <= least <= most <= USUAL_GAIN**2:
        return None
    exponents = np.rint(np.log2(np.where(power > 0, power, 1)) / 2)
    return np.where(abs(exponents) > math.log2(USUAL_GAIN), 2.0**-exponents, 1)


def _scaled(frames: Array, gains: Array | None) -> Array:
    return frames if gains is None else (frames.T * gains).T.astype(frames.dtype, order="C")


def received(
    receiver: Receiver,
    threads: int,
    *,
    samples: ArrayLike | None = None,
    y: ArrayLike | None = None,
    pilot: ArrayLike | None = None,
    paths: Multipath | None = None,
    noise_var: ArrayLike | None = None,
    soft_buffer: Any = None,
    rng: Rng = 0,
) -> Reception:
    """See `Link.receive`."""
    blocks = receiver.blocks
    frames, preamble, batch = _demodulated(receiver, samples, y, threads)
    earlier = with_a_row_a_frame(blocks.frame_code, soft_buffer, batch)
    power = _mean_powers(frames)
    gains = _gain_control(power) if paths is None else None
    streams, rays, heard, variances = as_streams(rng, DETECTOR), None, None, None
    if pilot is not None and (preamble is not None or not blocks.pilot.outside.size):
        raise ValueError("pilot is for one that is neither in the samples nor in the frame")
    if paths is not None:
        rays = _given_paths(blocks, paths, batch, frames.dtype)
    elif blocks.estimator is None:
        raise ValueError("a link without an estimator must be given the channel as paths")
    elif blocks.pilot.outside.size:
        preamble = _given_pilot(blocks, pilot, batch) if preamble is None else preamble
        heard = _scaled(preamble, gains)
    if noise_var is not None and 0 not in batch:
        variances = check.variance_per_frame(noise_var, batch)
        _check_noise(variances, power, frames.size // len(frames))
        variances = variances.copy() if gains is None else variances * gains**2
    scaled = _scaled(frames, gains)
    output = receiver.run(
        Observation(scaled, variances, streams, threads, heard, paths=rays, soft_buffer=earlier)
    )
    return reception_of(blocks, output, output.noise_var, batch, gains, earlier)
