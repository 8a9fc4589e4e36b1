from typing import Any, TypeAlias

from numpy.typing import NDArray

_Array: TypeAlias = NDArray[Any]
_Fields: TypeAlias = tuple[Any, ...]

INTERPOLATOR_HALF_TAPS: int

def ideal_apply(
    frames: _Array, paths: _Fields, span: int, adjoint: bool, out: _Array, threads: int
) -> None: ...
def propagate(signal: _Array, paths: _Fields, out: _Array, threads: int) -> None: ...
def slot_apply(streams: _Array, model: Any, adjoint: bool, out: _Array, threads: int) -> None: ...
def interpolator(delays: _Array, weights: _Array) -> None: ...
