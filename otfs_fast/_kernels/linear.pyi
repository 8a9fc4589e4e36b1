from typing import Any, TypeAlias

from numpy.typing import NDArray

_Array: TypeAlias = NDArray[Any]
_Fields: TypeAlias = tuple[Any, ...]

def ep_ideal(
    problem: _Fields,
    model: _Fields,
    settings: _Fields,
    prior: _Array | None,
    results: _Fields,
    threads: int,
) -> None: ...
def ep_banded(
    problem: _Fields,
    model: _Fields,
    envelope: _Array,
    is_ofdm: bool,
    across_frames: bool,
    settings: _Fields,
    prior: _Array | None,
    results: _Fields,
    threads: int,
) -> None: ...
def ep_matrix(
    problem: _Fields,
    model: _Fields,
    envelope: _Array,
    positions: _Array,
    settings: _Fields,
    prior: _Array | None,
    results: _Fields,
    threads: int,
) -> None: ...
