"""The public edge, where single antennas have no axes.

Inside a link, frames are `(frames, antennas, rows, N)`, samples `(frames, antennas, n)` and paths
`(frames, n_rx, n_tx, P)`. A channel that all frames share has no axis for the frames.
"""

from typing import Any, TypeVar

from .. import _checks as check
from .._checks import Array, Shape
from ..channel.beamformer import BeamformedPaths
from ..channel.correlation import Arrays
from ..channel.impulse_response import ImpulseResponse, Multipath
from ..channel.paths import Paths, arrays_of

T = TypeVar("T", bound=Multipath)

ALL = slice(None)
ANTENNA_KEYWORDS = "tx_antennas", "rx_antennas", "correlation"


def antenna_keywords(arrays: Arrays) -> dict[str, Any]:
    """What a fading model or an estimator is offered. With single antennas, nothing."""
    return {} if arrays.are_single else dict(zip(ANTENNA_KEYWORDS, arrays, strict=True))


def public_axes(arrays: Arrays, *counts: int) -> Shape:
    """The axes that users see for these numbers of antennas."""
    return () if arrays.are_single else counts


def public(arrays: Arrays, values: Array, axis: int = 1) -> Array:
    """Frames or samples, whose antennas are on this axis, as users see them."""
    return values.squeeze(axis) if arrays.are_single else values


def _indexed(paths: Any, index: tuple[Any, ...]) -> Any:
    """As `paths[index]`, but of the same class, and without a copy."""
    if isinstance(paths, ImpulseResponse):
        return paths[index[:-1]]
    indexed = check.copy_with(paths)
    for name, array in arrays_of(paths).items():
        vars(indexed)[name] = array[index]
    return indexed


def public_paths(arrays: Arrays, paths: Paths) -> Paths:
    """Beamformed paths keep their antennas, of which `arrays` counts only the streams."""
    is_single = arrays.are_single and not isinstance(paths, BeamformedPaths)
    return _indexed(paths, (..., 0, 0, ALL)) if is_single else paths


def inner_paths(arrays: Arrays, paths: T) -> T:
    return _indexed(paths, (..., None, None, ALL)) if arrays.are_single else paths


def has_frames(paths: Multipath) -> bool:
    """Whether each frame has a channel of its own."""
    return len(paths.batch_shape) > 2


def paths_of(paths: Paths, frames: Any) -> Paths:
    return paths[frames] if has_frames(paths) else paths
