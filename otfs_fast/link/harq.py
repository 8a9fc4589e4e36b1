"""What hybrid ARQ sends when a frame fails, and when."""

import re
from dataclasses import replace
from typing import Any, NamedTuple

from .. import _checks as check
from ..adapters.blocks import Blocks

MAX_TRANSMISSIONS = 32
RV_ORDER = "0+2+3+1"
# Frames from one transmission to the next: that of eight HARQ processes that take turns.
ROUND_TRIP_FRAMES = 8


class Harq(NamedTuple):
    """The blocks of each transmission after the first, and the seconds from one to the next."""

    retransmissions: tuple[Blocks, ...]
    round_trip: float


def checked_order(given: Any) -> str:
    """In the form that flags take."""
    if not isinstance(given, str):
        listed = check.numeric("harq_rv_order", given, "iu").ravel()[: MAX_TRANSMISSIONS + 1]
        given = "+".join(map(str, listed.tolist()))
    if not re.fullmatch(r"[0-3]([+, ]+[0-3])*", given.strip()):
        raise ValueError(
            f"harq_rv_order must be versions from 0 to 3, like {RV_ORDER}; got {check.shown(given)}"
        )
    return "+".join(re.findall("[0-3]", given))


def with_version(blocks: Blocks, rv: int) -> Blocks:
    if blocks.frame_code is None:
        raise ValueError(f"rv is for a link with a code; got rv={rv} for one without")
    code = blocks.frame_code.version(rv)
    return blocks if code is blocks.code else replace(blocks, code=code)


def harq_of(blocks: Blocks, transmissions: int, order: str, round_trip: float | None) -> Harq:
    if transmissions == 1:
        return Harq((), 0.0)
    versions = [int(one) for one in order.split("+")]
    first, *later = (
        with_version(blocks, versions[i % len(versions)]) for i in range(transmissions)
    )
    if first is not blocks:
        raise ValueError(f"harq_rv_order must start with the code's own rv, got {order}")
    carrier = blocks.carrier
    duration = (carrier.n_samples + blocks.preamble_length) / carrier.sample_rate
    return Harq(tuple(later), ROUND_TRIP_FRAMES * duration if round_trip is None else round_trip)
