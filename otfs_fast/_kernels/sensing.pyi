from typing import Any

from numpy.typing import NDArray

def detect(
    echoes: NDArray[Any],
    sent: Any,
    window: Any,
    noise_var: NDArray[Any] | None,
    false_alarm: float,
    found: Any,
    aliases: NDArray[Any],
    shares_left: NDArray[Any],
    threads: int,
) -> None: ...
def bound(sent: Any, targets: Any, threads: int) -> None: ...
