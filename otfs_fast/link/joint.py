"""The link that a receiver of several users runs: their streams, over a stack of channels."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from .. import _checks as check
from .._checks import Array
from ..adapters.blocks import Blocks
from ..adapters.users.allocation import Allocation
from ..adapters.users.alone import EachAlone
from ..adapters.users.blocks import UsersBlocks
from ..adapters.users.fading import UsersSource
from ..constellation import StreamConstellations
from ..detection.one_tap import OneTap
from .link import Link, stages_of


@dataclass(frozen=True, eq=False, kw_only=True)
class JointLink(Link):
    """Without `users` it is a plain link. `amplitudes` are those that a beamformer gives them."""

    users: tuple[Allocation, ...] = ()
    joint_detection: bool = True
    amplitudes: tuple[float, ...] = (1.0,)

    def _served(self) -> tuple[float, ...]:
        return self.amplitudes

    def _with_users(self, blocks: Blocks) -> Blocks:
        users = self.users
        if not users:
            return blocks
        # One tap takes every stream to be on every cell.
        shares_cells = all(np.array_equal(one.cells, users[0].cells) for one in users)
        is_joint = self.joint_detection and (shares_cells or not isinstance(self.detector, OneTap))
        if not is_joint and len(users) > 1:
            blocks = replace(blocks, detector=EachAlone(self.detector, blocks.medium, users))
        elif not shares_cells and not blocks.detector.takes_layout:
            check.warn(
                "the detector's detect takes no layout, so it looks for every user on every cell; "
                "give it that argument, or set joint_detection=False"
            )
        given = {field.name: getattr(blocks, field.name) for field in fields(Blocks)}
        return UsersBlocks(**given, users=users)


def bare(link: Link, **changes: Any) -> Link:
    """Without what needs a code."""
    return replace(link, code=None, turbo_passes=1, harq_transmissions=1, **changes)


def joint_link(link: Link, source: UsersSource, **changes: Any) -> JointLink:
    """The users' sources have already applied the link's correlation."""
    given = {field.name: getattr(link, field.name) for field in fields(Link) if field.init}
    return JointLink(**{**given, "fading": source, "correlation": "low", **changes})


def free_cells(link: Link) -> Array:
    """Those that its pilot leaves to every stream, `(M, N)`."""
    return np.asarray(stages_of(link).blocks.is_data.all(axis=0))


def serving(uncoded: JointLink, link: Link, users: Sequence[Allocation]) -> JointLink:
    """With the users' symbols and codes, and with all that `link` does with a code."""
    each = [one.constellation for one in users for _ in range(one.streams.start, one.streams.stop)]
    is_plain = len(users) == 1 and np.array_equal(users[0].cells, free_cells(uncoded))
    return replace(
        uncoded,
        constellation=each[0] if len(set(each)) == 1 else StreamConstellations(each),
        code=next((one.code for one in users if one.code is not None), None),
        turbo_passes=link.turbo_passes,
        harq_transmissions=link.harq_transmissions,
        users=() if is_plain else tuple(users),
    )
