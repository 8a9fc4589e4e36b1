from typing import Any

from numpy.typing import NDArray

def oscillator(
    samples: NDArray[Any],
    out: NDArray[Any],
    *,
    streams: Any,
    drift: float,
    jitter: float,
    threads: int,
) -> None: ...
def amplifier(
    samples: NDArray[Any],
    out: NDArray[Any],
    *,
    saturation_power: float,
    smoothness: float,
    threads: int,
) -> None: ...
