"""The users' codes side by side, as the code of one frame."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._checks import Array
from ...coding.decoding import Decoding
from ...constellation import MAX_LLR
from ..frame_code import FrameCode


class UserBits(NamedTuple):
    """One user's part of a frame.

    Attributes:
        places: Of its coded bits among the frame's, where every label is as wide as the widest.
        message: Its run of the frame's information bits.
    """

    code: FrameCode | None
    places: Array
    message: slice


class UsersCode:
    """It stands in for a `FrameCode`. Its `is_valid` is `(frames, users)`."""

    def __init__(self, users: Sequence[UserBits], n: int) -> None:
        self.users, self.k, self.n = users, users[-1].message.stop, n

    def encode(self, bits: Array, *, threads: int | None = None) -> Array:
        sent = np.zeros((len(bits), self.n), np.uint8)
        for code, places, message in self.users:
            own = bits[:, message]
            sent[:, places] = own if code is None else code.encode(own.copy(), threads=threads)
        return sent

    def decode(
        self,
        llr: Array,
        threads: int | None = None,
        *,
        soft_buffer: Any = None,
        with_llr: bool | None = True,
    ) -> Decoding:
        """A word that passes its checks is certain, so the next pass cancels it."""
        with_llr = with_llr is not False  # one user's feedback serves the others
        bits, posterior = np.empty((len(llr), self.k), np.uint8), llr.copy()
        is_valid, has_checks = np.ones((len(llr), len(self.users)), bool), True
        for user, (code, places, message) in enumerate(self.users):
            own = llr.take(places, axis=1)
            if code is None:
                bits[:, message] = own < 0
                continue
            out = code.decode(own, threads, with_llr=with_llr)
            bits[:, message], has_checks = out.bits, has_checks and out.is_valid is not None
            if out.llr is not None:
                own = out.llr
            if out.is_valid is not None:
                is_valid[:, user] = out.is_valid
                own[out.is_valid] = np.copysign(2 * MAX_LLR, own[out.is_valid])
            posterior[:, places] = own
        is_coded = any(one.code is not None for one in self.users)
        return Decoding(
            bits, posterior if with_llr else None, is_valid if has_checks and is_coded else None
        )
