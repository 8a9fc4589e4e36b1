"""Any detector, as one that takes a batch and returns the data bits a row a frame."""

from dataclasses import replace
from typing import Any

import numpy as np

from .. import _checks as check
from .._blocks import DECLARED
from .._checks import Array
from .._method import Method, checked_block, lazy, takes_batches
from .._random import Streams
from ..channel.beamformer import BeamformedPaths
from ..channel.paths import mapped
from ..constellation import MAX_LLR, Constellation
from ..detection.base import Detector
from ..detection.ep import EP
from ..detection.result import data_labels, solution_if_any
from ..detection.solution import Solution
from ..grid import FrameLayout
from .antennas import public
from .medium import ChannelAdapter


class Detected:
    """What a detector returned for a batch, or for each of its frames. Each part costs when asked.

    Attributes:
        results: As they were returned.
        solution: A built-in detector's soft output.
    """

    def __init__(
        self, results: list[Any], frames: int, width: int, cells: int, layout: FrameLayout | None
    ) -> None:
        self.results, self._frames = results, frames
        self._width, self._cells, self._layout = width, cells, layout
        self.solution: Solution | None = solution_if_any(results[0]) if len(results) == 1 else None

    def _of_data(self, parts: list[Array]) -> Array:
        """A detector that knows no layout gives the values of all cells."""
        values = parts[0] if len(parts) == 1 else np.stack([np.ravel(part) for part in parts])
        frames, width, layout = self._frames, self._width, self._layout
        wanted = width * (self._cells if layout is None else layout.data_cells.size)
        if layout is not None and values.size == frames * self._cells * width:
            values = values.reshape(frames, -1, width)[:, layout.data_cells]
        if values.size != frames * wanted:
            raise ValueError(
                f"the detector must return {wanted} bits a frame, got {values.size / frames:g}"
            )
        return values.reshape(frames, wanted)

    @lazy
    def bits(self) -> Array:
        return self._of_data([np.asarray(one.bits) for one in self.results])

    @property
    def labels(self) -> Array | None:
        """The decided points, which are quicker to compare than bits, unless those were touched."""
        if self.solution is None or "bits" in vars(self.results[0]):
            return None
        labels, layout = data_labels(self.results[0]), self._layout
        shape = self._frames, self._cells if layout is None else layout.data_cells.size
        return labels if labels is not None and labels.shape == shape else None

    @lazy
    def llr(self) -> Array | None:
        """Extrinsic; None if the detector gave only bits."""
        for name in ("extrinsic_llr", "llr"):
            if getattr(self.results[0], name, None) is not None:
                what = f"the detector's {name}"
                parts = [check.numeric(what, getattr(one, name), "iuf") for one in self.results]
                return self._of_data(parts).clip(-MAX_LLR, MAX_LLR)
        return None

    @property
    def iterations(self) -> Array | None:
        """None unless the detector told them for every frame."""
        each = [getattr(one, "iterations", None) for one in self.results]
        if not all(isinstance(one, int | np.integer | np.ndarray) for one in each):
            return None
        taken: Array = np.ravel(each)  # type: ignore[arg-type]
        return taken if taken.size == self._frames and taken.dtype.kind in "iu" else None

    def required_llr(self) -> Array:
        if self.llr is None:
            raise ValueError("with a code, the detector must return llr as well as bits")
        return self.llr


class _Kept:
    """One frame's result. Its bits are copied at once, since a block may reuse their array."""

    def __init__(self, result: Any) -> None:
        self._result, self.bits = result, np.array(result.bits)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._result, name)


def _channel_of(H: Any, frame: int) -> Any:
    """One frame's channel, without the paths that only fill up its batch."""
    if not H.batch_shape:
        return H
    if isinstance(paths := H.paths[frame], BeamformedPaths):
        return replace(H, paths=paths)
    kept = ..., slice(np.nonzero(paths.gains)[-1].max(initial=0) + 1)
    return replace(H, paths=mapped(paths, lambda array: array[kept]))


class DetectorAdapter:
    """`is_deterministic` says that frames which are not consecutive may share a call."""

    def __init__(self, block: Detector) -> None:
        self.block = checked_block("detector", block, Detector)
        self.takes_batches = takes_batches(block)
        self.is_deterministic = bool(getattr(block, "is_deterministic", False))
        self._detect = Method.of(block, "detect", "layout", "prior_llr", "start", "rng", "threads")
        self._shortened: dict[int, DetectorAdapter] = {}

    @property
    def takes_priors(self) -> bool:
        return "prior_llr" in self._detect.keywords

    @property
    def takes_layout(self) -> bool:
        return "layout" in self._detect.keywords

    def with_iterations(self, iterations: int) -> "DetectorAdapter | None":
        """The same detector cut short, if a later call can go on from where it stops."""
        if isinstance(self.block, EP) and self.takes_batches:
            if iterations not in self._shortened:
                shorter = DetectorAdapter(self.block.with_iterations(iterations))
                self._shortened[iterations] = shorter
            return self._shortened[iterations]
        return None

    def detect(
        self,
        y: Array,
        channel: ChannelAdapter,
        noise_var: Any,
        constellation: Constellation,
        streams: Streams,
        threads: int,
        layout: FrameLayout | None,
        prior_llr: Array | None = None,
        start: Solution | None = None,
    ) -> list[Any]:
        y, H = public(channel.arrays, y), channel.block
        offered: dict[str, Any] = {"layout": layout, "threads": threads}
        if self.takes_batches:
            given = {"prior_llr": prior_llr, "start": start}
            offered |= {name: value for name, value in given.items() if value is not None}
            return [self._detect(y, H, noise_var, constellation, rng=streams, **offered)]
        variances, results = np.broadcast_to(noise_var, len(y)), []
        for i, frame in enumerate(y):
            own = offered if prior_llr is None else {**offered, "prior_llr": prior_llr[i]}
            arguments = frame, _channel_of(H, i), float(variances[i]), constellation
            results.append(_Kept(self._detect(*arguments, rng=streams.generator(i), **own)))
        return results


def detector_named(given: Detector | str | None, default: str) -> Detector:
    if given is not None and not isinstance(given, str):
        return given
    name = "detector" if given else "the waveform's default_detector"
    return DECLARED["detector"][check.choice(name, given or default, DECLARED["detector"])].block()
