"""A user's waveform, as one that takes any batch and `threads`."""

import math
from typing import Any

import numpy as np

from .._checks import Array
from .._method import Method, takes_batches
from .precoded import Precoded
from .waveforms import Waveform


class Batched:
    def __init__(self, wave: Waveform, oversampling: int) -> None:
        self.oversampling = oversampling
        self._wave, self.grid, self._takes_batches = wave, wave.grid, takes_batches(wave)
        kind = type(wave)
        self._is_built_in = all(  # and so takes any batch already
            getattr(kind, name, None) is getattr(Precoded, name)
            for name in ("modulate", "demodulate")
        )
        self._modulate = Method.of(wave, "modulate", "threads")
        self._demodulate = Method.of(wave, "demodulate", "threads")

    def _call(self, method: Method, given: Any, axes: int, threads: int | None) -> Array:
        array = np.asarray(given)
        if self._is_built_in and self._takes_batches:
            return np.asarray(method(array, threads=threads))
        batch = array.shape[:-axes]
        rows = array.reshape(math.prod(batch), *array.shape[-axes:])
        if self._takes_batches or not len(rows):
            out = np.asarray(method(rows, threads=threads))
        else:  # copied at once: a block may write each frame's result into the same array
            out = np.concatenate([np.array(method(one[None], threads=threads)) for one in rows])
        return out.reshape(batch + out.shape[1:])

    def modulate(self, x: Any, *, threads: int | None = None) -> Array:
        return self._call(self._modulate, x, 2, threads)

    def demodulate(self, samples: Any, *, threads: int | None = None) -> Array:
        return self._call(self._demodulate, samples, 1, threads)

    def __getattr__(self, name: str) -> Any:
        """A user's detector finds their waveform's attributes on `H.waveform`."""
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._wave, name)
