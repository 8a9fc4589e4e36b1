"""The cyclic redundancy checks of TS 38.212 section 5.1."""

from typing import NamedTuple

import numpy as np

from .._checks import Array
from .._kernels import coding


class Crc(NamedTuple):
    """A generator polynomial without its leading term. Both methods take a block a row."""

    polynomial: int
    width: int

    def _remainder(self, bits: Array) -> Array:
        parity = np.empty((len(bits), self.width), np.uint8)
        coding.crc(self.polynomial, np.ascontiguousarray(bits), parity)
        return parity

    def attach(self, bits: Array) -> Array:
        return np.concatenate([bits, self._remainder(bits)], axis=1)

    def holds(self, bits: Array) -> Array:
        return ~np.logical_or.reduce(self._remainder(bits), axis=1)


CRC16, CRC24A, CRC24B = Crc(0x1021, 16), Crc(0x864CFB, 24), Crc(0x800063, 24)
