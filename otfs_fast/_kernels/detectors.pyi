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
def message_passing(
    problem: _Fields,
    model: _Fields,
    settings: _Fields,
    estimates: _Array,
    precisions: _Array,
    threads: int,
) -> None: ...
def mrc(
    problem: _Fields,
    model: _Fields,
    settings: _Fields,
    start: _Array,
    estimates: _Array,
    precisions: _Array,
    threads: int,
) -> None: ...
