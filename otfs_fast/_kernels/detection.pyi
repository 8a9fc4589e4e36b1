from typing import Any, TypeAlias

from numpy.typing import NDArray

_Array: TypeAlias = NDArray[Any]
_Fields: TypeAlias = tuple[Any, ...]

def message_passing(
    problem: Any,
    form: _Fields,
    settings: Any,
    most_edges: int,
    prior: _Array | None,
    out: _Fields,
    threads: int,
) -> None: ...
def mrc(
    problem: Any,
    form: Any,
    settings: Any,
    start: _Array,
    out: _Fields,
    threads: int,
) -> None: ...
