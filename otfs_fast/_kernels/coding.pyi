from typing import Any, TypeAlias

from numpy.typing import NDArray

_Array: TypeAlias = NDArray[Any]

def encode(block: Any, bits: _Array, sent: _Array, threads: int) -> None: ...
def decode(
    block: Any, llr: _Array, out: Any, *, max_iterations: int, max_llr: float, threads: int
) -> None: ...
def crc(polynomial: int, bits: _Array, parity: _Array) -> None: ...
