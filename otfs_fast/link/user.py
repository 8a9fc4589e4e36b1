"""One of several users."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .._blocks import stored
from .._checks import Array
from .._method import checked_block
from ..adapters.blocks import constellation_named
from ..channel.correlation import MAX_ANTENNAS
from ..channel.fading import FadingModel
from ..channel.impulse_response import Multipath
from ..coding.base import Code
from ..coding.convolutional import Convolutional, filling
from ..coding.ldpc import LDPC
from ..coding.transport_block import TransportBlock, resized
from ..constellation import Constellation
from .link import Link

MAX_POWER_DB = 100.0


@stored
@dataclass(frozen=True, eq=False)
class User:
    """A terminal of an `Uplink` or a `Downlink`. What is None is the link's.

    Args:
        fading: Its channel, as for `Link`.
        constellation: A `Constellation` or its name.
        code: Its frame holds as many words as fit. A built-in code that it takes from the link is
            resized to its cells at the same rate.
        power_db: Its symbols' energy. Its Es/N0 on its own cells is `snr_db + power_db`, at each
            receive antenna.
        antennas: In the uplink each sends a stream, and in the downlink each receives.
        cells: A mask `(M, N)` of the cells that it is to use, instead of those that `access` gives.
        path_loss_db: In a downlink, it weakens the user's channel, and so all that the user hears.
    """

    fading: FadingModel | Multipath | None = None
    constellation: Constellation | None = None
    code: Code | None = None
    power_db: float = 0.0
    antennas: int = 1
    cells: Array | None = None
    path_loss_db: float = 0.0

    if TYPE_CHECKING:  # names and any array-like go in too

        def __init__(
            self,
            fading: FadingModel | Multipath | None = None,
            constellation: Constellation | str | None = None,
            code: Code | None = None,
            power_db: float = 0.0,
            antennas: int = 1,
            cells: ArrayLike | None = None,
            path_loss_db: float = 0.0,
        ) -> None: ...

    def __post_init__(self) -> None:
        check.set_fields(
            self,
            power_db=check.number("power_db", self.power_db, -MAX_POWER_DB, MAX_POWER_DB),
            antennas=check.integer("antennas", self.antennas, 1, MAX_ANTENNAS),
            path_loss_db=check.number(
                "path_loss_db", self.path_loss_db, -MAX_POWER_DB, MAX_POWER_DB
            ),
        )
        if self.fading is not None:
            checked_block("fading", self.fading, Multipath | FadingModel)
        if self.constellation is not None:
            check.set_fields(self, constellation=constellation_named(self.constellation))
        if self.code is not None:
            checked_block("code", self.code, Code)
        if self.cells is not None:
            cells = check.numeric("cells", self.cells, "biuf")
            if cells.ndim != 2 or not np.isin(cells, (0, 1)).all():
                raise ValueError(
                    f"cells must be a mask (M, N) of booleans, got {check.shown(self.cells)}"
                )
            check.set_fields(self, cells=check.frozen_copy(cells != 0))

    @property
    def amplitude(self) -> float:
        """`10 ** (power_db / 20)`."""
        return 10 ** (self.power_db / 20)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, User):
            return NotImplemented
        same_cells = np.array_equal(np.asarray(self.cells), np.asarray(other.cells))
        return same_cells and {**vars(self), "cells": None} == {**vars(other), "cells": None}

    def __hash__(self) -> int:
        return hash((self.constellation, self.power_db, self.antennas))


def inherited_code(link: Link, symbols: int, width: int, streams: int) -> Any:
    """The link's code for so many symbols. A word that spanned its frame spans these."""
    code, n = link.code, symbols * width
    if (
        code is None
        or link.frame_code is None
        or type(code) not in (LDPC, TransportBlock, Convolutional)
    ):
        return code
    is_same = (n, width) == (link.coded_bits_per_frame, link.constellation.bits_per_symbol)
    if is_same or (link.frame_code.words > 1 and code.n <= n):
        return code
    if isinstance(code, Convolutional):
        return filling(code, n)
    if isinstance(code, TransportBlock):
        return resized(code, n, width, streams)
    assert isinstance(code, LDPC)
    n = min(n, code.n)  # one block can only be so long
    sizes: dict[str, Any] = {"k": max(round(code.rate * n), 1), "n": n, "bits_per_symbol": width}
    return replace(code, **sizes, base_graph=None, lifting_size=None)
