from typing import Any, TypeAlias

from numpy.typing import NDArray

_Array: TypeAlias = NDArray[Any]

def precode(
    precoder: Any, framing: Any, grids: _Array, streams: _Array, to_stream: bool, threads: int
) -> None: ...
