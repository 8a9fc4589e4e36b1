"""What each user sends, and where."""

from typing import NamedTuple

import numpy as np

from ..._checks import Array
from ...coding.base import Code
from ...constellation import Constellation

ACCESS = "shared", "delay", "doppler", "interleaved"


class Allocation(NamedTuple):
    """`cells` is a mask `(M, N)`, for each of its `streams`."""

    streams: slice
    cells: Array
    constellation: Constellation
    code: Code | None
    amplitude: float


def cells_of(access: str, users: int, is_data: Array) -> list[Array]:
    """A mask for each user. Only the rows or columns that a pilot leaves are shared out."""
    if access == "shared":
        return [is_data] * users
    axis = int(access == "doppler")
    lines = np.flatnonzero(is_data.any(axis=1 - axis))
    if len(lines) < users:
        raise ValueError(
            f"access={access!r} needs a {('row', 'column')[axis]} of data cells for each of the "
            f"{users} users, got {len(lines)}"
        )
    in_turn = [lines[user::users] for user in range(users)]
    parts = in_turn if access == "interleaved" else np.array_split(lines, users)
    return [is_data & np.isin(np.indices(is_data.shape)[axis], part) for part in parts]
