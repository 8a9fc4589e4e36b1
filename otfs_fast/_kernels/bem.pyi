from typing import Any, TypeAlias

from numpy.typing import NDArray

_Array: TypeAlias = NDArray[Any]

DOMAINS: dict[str, int]

def fit(
    design: Any,
    senders: Any,
    received: _Array,
    noise_var: _Array,
    symbols: Any,
    state: Any,
    cleaned: _Array | None,
    residuals: _Array,
    *,
    steps: _Array,
    tolerances: _Array,
    least_errors: _Array,
    threads: int,
    cell_maps: _Array | None,
) -> None: ...
def soft_symbols(
    estimates: _Array,
    precisions: _Array,
    prior: _Array | None,
    alphabet: Any,
    is_data: _Array,
    symbols: Any,
    most_lean: float,
    threads: int,
    is_joint: _Array | None = None,
) -> None: ...
