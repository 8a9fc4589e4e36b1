from typing import Any

from numpy.typing import NDArray

def apply(
    signals: NDArray[Any],
    rotations: NDArray[Any],
    gains: NDArray[Any],
    samples: NDArray[Any],
    adjoint: bool,
    threads: int,
) -> None: ...
