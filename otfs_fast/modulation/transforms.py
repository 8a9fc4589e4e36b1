"""The symplectic finite Fourier transforms, with time-frequency windows."""

from __future__ import annotations

from typing import TypeAlias

import numpy as np
import scipy
from numpy.typing import ArrayLike

from .. import _checks as check
from .._checks import Array
from ..runtime import resolve_threads

Window: TypeAlias = ArrayLike | str | None

_OPPOSITE_NORM = {"ortho": "ortho", "backward": "forward", "forward": "backward"}
# Cells transformed between chances to handle Ctrl-C.
_CELLS_PER_STEP = 2**21


def window_array(name: str, window: Window, shape: tuple[int, ...]) -> Array | None:
    """The window as a read-only array of `shape`."""
    if window is None:
        return None
    if isinstance(window, str):
        from scipy.signal import get_window  # slow to import

        try:
            values = np.outer(*(get_window(window, size) for size in shape))
        except ValueError:
            raise ValueError(
                f"{name} must be an array or a name that scipy.signal.get_window knows, "
                f"such as 'hamming'; got {window!r}"
            ) from None
        return check.frozen_copy(values / np.sqrt(np.mean(values**2)))
    values = check.signal(name, window).astype(np.complex128)
    check.check_finite(name, values, 1e6)
    if check.common_shape(**{name: values.shape, "the frame": shape}) != shape:
        raise ValueError(f"{name} must broadcast to shape {shape}, got {values.shape}")
    return check.frozen_copy(np.broadcast_to(values if values.imag.any() else values.real, shape))


def _transform(
    name: str,
    value: ArrayLike,
    inverse: bool,
    window: Window,
    norm: str | None,
    threads: int | None,
) -> Array:
    source = check.signal(name, value, (None, None))
    shape = source.shape[-2:]
    if 0 in shape:
        raise ValueError(f"{name} must have at least one row and column, got shape {source.shape}")
    norm = check.choice("norm", "backward" if norm is None else norm, _OPPOSITE_NORM)
    weights, workers = window_array("window", window, shape), resolve_threads(threads)
    along_delay, along_doppler = scipy.fft.ifft, scipy.fft.fft
    if inverse:
        along_delay, along_doppler = along_doppler, along_delay
    frames = source.reshape(-1, *shape)
    out = np.empty_like(frames)
    step = max(1, _CELLS_PER_STEP // (shape[0] * shape[1]))
    for first in range(0, len(frames), step):
        part = frames[first : first + step]
        if weights is not None and not inverse:
            part = part * weights.astype(part.dtype)
        part = along_delay(part, axis=1, norm=_OPPOSITE_NORM[norm], workers=workers)
        part = along_doppler(part, axis=2, norm=norm, workers=workers, overwrite_x=True)
        if weights is not None and inverse:
            part *= weights.astype(part.dtype)
        out[first : first + step] = part
    return out.reshape(source.shape)


def isfft(
    x: ArrayLike, *, window: Window = None, norm: str | None = "ortho", threads: int | None = None
) -> Array:
    """Delay-Doppler frames `(..., M, N)` to time-frequency ones.

    `X[m,n] = W[m,n] (MN)^-1/2 sum x[l,k] exp(j2pi(nk/N - ml/M))`

    Args:
        x: Delay, then Doppler.
        window: The transmit window `W`: an array that broadcasts to `(M, N)`, or a
            `scipy.signal.get_window` name, used on both axes at unit mean power.
        norm: As in `scipy.fft`. `"backward"` is the paper's scaling: `1/(MN)` here, none in `sfft`.
        threads: Defaults to all that the process may use.

    Examples:
        >>> of.isfft([[2, 0], [0, 0]]).real.round(9).tolist()
        [[1.0, 1.0], [1.0, 1.0]]
    """
    return _transform("x", x, True, window, norm, threads)


def sfft(
    X: ArrayLike, *, window: Window = None, norm: str | None = "ortho", threads: int | None = None
) -> Array:
    """Time-frequency frames `(..., M, N)` to delay-Doppler ones: the inverse of `isfft`.

    `window` is the receive window, applied first. The other arguments are those of `isfft`.
    """
    return _transform("X", X, False, window, norm, threads)
