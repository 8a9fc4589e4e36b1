"""The receiver: it demodulates, estimates the channel, detects, and decodes in turbo passes."""

from typing import Any, NamedTuple

import numpy as np

from .._checks import Array
from ..adapters.blocks import Blocks
from ..adapters.detector import Detected
from ..constellation import MAX_LLR
from ..estimation.base import ChannelEstimate
from .csi import Csi, Observation
from .decision_directed import acquired
from .noise import with_estimated_noise


class Output(NamedTuple):
    """What the receiver made of a batch.

    Attributes:
        estimate: The one that each frame's last detection used; None if the channel was given.
        noise_var: As it was given, or as it was estimated for each frame.
        detected: The detector's first output, before any feedback from the decoder.
        decoded: The information bits, if there is a code.
        is_valid: Whether each frame passed the code's checks, if it has any.
        last_llr: What the decoder got from each frame's last detection.
    """

    estimate: ChannelEstimate | None
    noise_var: Any
    detected: Detected
    decoded: Array | None = None
    is_valid: Array | None = None
    last_llr: Array | None = None

    @property
    def bits(self) -> Array:
        return self.detected.bits if self.decoded is None else self.decoded


def _failed(is_valid: Array) -> Array:
    """With several users, the frames in which any has failed."""
    return np.flatnonzero(~is_valid.reshape(len(is_valid), -1).all(axis=1))


class Receiver(NamedTuple):
    """The stages take a row a frame."""

    blocks: Blocks

    def demodulate(self, samples: Array, lead: int, threads: int) -> tuple[Array, Array | None]:
        """The frames, and what came of the `lead` samples of preamble before each."""
        y = self.blocks.carrier.batched.demodulate(samples[..., lead:], threads=threads)
        return y, samples[..., :lead] if lead else None

    def run(self, seen: Observation) -> Output:
        if seen.noise_var is None:
            csi, start = with_estimated_noise(self.blocks, seen)
        else:
            csi = acquired(self.blocks, seen)
            start = csi.converge()
        detected, noise_var = csi.detect(start=start), csi.seen.noise_var
        if self.blocks.frame_code is None:
            return Output(csi.estimate(), noise_var, detected)
        bits, is_valid, last = self._decode(csi, detected, self.blocks.turbo_passes)
        estimate = csi.estimate(None if is_valid is None else _failed(is_valid))
        return Output(estimate, noise_var, detected, bits, is_valid, last)

    def _decode(
        self, csi: Csi, detected: Detected, passes: int
    ) -> tuple[Array, Array | None, Array]:
        """While passes are left, frames that fail are estimated and detected again."""
        assert self.blocks.frame_code is not None
        llr, seen = detected.required_llr(), csi.seen
        out = self.blocks.frame_code.decode(
            llr, seen.threads, soft_buffer=seen.soft_buffer, with_llr=None if passes > 1 else False
        )
        are_valid = out.is_valid is not None and np.count_nonzero(out.is_valid) == out.is_valid.size
        if passes == 1 or are_valid:
            return out.bits, out.is_valid, llr
        if out.llr is None:
            raise ValueError("turbo_passes needs the code's decode to return a Decoding with llr")
        bits, is_valid, last = out.bits.copy(), out.is_valid, llr.copy()
        failed = np.arange(len(bits)) if is_valid is None else _failed(is_valid)
        for frames in csi.groups(failed):
            extrinsic = out.llr[frames] - llr[frames]
            with csi.part(frames) as part:
                part.learn(detected, frames, extrinsic)
                again = part.detect(prior_llr=np.clip(extrinsic, -MAX_LLR, MAX_LLR))
                bits[frames], passed, last[frames] = self._decode(part, again, passes - 1)
            if is_valid is not None:
                is_valid[frames] = passed
        return bits, is_valid, last
