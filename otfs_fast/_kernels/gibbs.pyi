from typing import Any, TypeAlias

from numpy.typing import NDArray

_Array: TypeAlias = NDArray[Any]
_Fields: TypeAlias = tuple[Any, ...]

def gibbs(
    problem: _Fields,
    is_ideal: bool,
    model: _Fields,
    settings: _Fields,
    streams: _Fields,
    start: _Array | None,
    estimates: _Array,
    precisions: _Array,
    labels: _Array,
    costs: _Array,
    threads: int,
) -> None: ...
