from typing import Any

from numpy.typing import NDArray

ALIGNMENT: int

def search(
    recording: NDArray[Any], plan: Any, sightings: NDArray[Any], *, first: int, last_clear: int
) -> tuple[int, int]: ...
def timing(
    recording: NDArray[Any],
    fit: Any,
    starts: NDArray[Any],
    frequencies: NDArray[Any],
    out: Any,
    *,
    first_path_share: float,
    threads: int,
) -> None: ...
def cut(
    recording: NDArray[Any],
    match: Any,
    starts: NDArray[Any],
    frequencies: NDArray[Any],
    out: NDArray[Any],
    *,
    clocks: NDArray[Any] | None,
    sincs: NDArray[Any],
    figures: NDArray[Any] | None,
    dc: NDArray[Any] | None,
    factor: int,
    length: int,
    margin: int,
    tails: int,
    threads: int,
) -> None: ...
def frequency(
    samples: NDArray[Any], fit: Any, figures: NDArray[Any], out: NDArray[Any], *, threads: int
) -> None: ...
def resample(
    samples: NDArray[Any], taps: NDArray[Any], out: NDArray[Any], *, down: int, time: int
) -> None: ...
