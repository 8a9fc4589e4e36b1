from typing import Any, TypeAlias

from numpy.typing import NDArray

_Array: TypeAlias = NDArray[Any]
_Fields: TypeAlias = tuple[Any, ...]

HADAMARD: int
FFT_PER_DELAY: int
FFT_PER_DOPPLER: int
PILOT_MARGIN: int

def matched_filter(received: _Array, search: _Fields, out: _Array, threads: int) -> None: ...
def tap_search(
    received: _Array,
    search: _Fields,
    mask: _Array,
    times: _Array,
    noise_var: _Array | None,
    settings: _Fields,
    results: _Fields,
    threads: int,
) -> None: ...
