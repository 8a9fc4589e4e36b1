from typing import Any, TypeAlias

from numpy.typing import NDArray

_Array: TypeAlias = NDArray[Any]

def sphere(
    columns: _Array,
    y: _Array,
    noise_var: _Array,
    points: _Array,
    prior: _Array | None,
    labels: _Array,
    llr: _Array | None,
    max_nodes: int,
    threads: int,
) -> bool: ...
def bcjr(
    words: _Array, is_terminated: bool, llr: _Array, extrinsic: _Array, inputs: _Array, threads: int
) -> None: ...
