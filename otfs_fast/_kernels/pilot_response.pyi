from typing import Any

from numpy.typing import NDArray

def fit(
    responses: NDArray[Any],
    model: Any,
    noise_var: NDArray[Any],
    doppler_bounds: NDArray[Any] | None,
    rule: Any,
    rounding: Any,
    out: Any,
    threads: int,
) -> None: ...
