"""A link's impairments, sorted by the end at which they act."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .. import _checks as check
from .._checks import Array
from .._method import Method, takes_batches
from .._random import Streams
from ..channel.correlation import Arrays
from .antennas import public


class Impairment(NamedTuple):
    """`place` in the link's list keeps its random numbers apart from the others'."""

    method: Method
    place: int
    at_receiver: bool
    takes_batches: bool
    arrays: Arrays

    def apply(self, samples: Array, factor: int, rate: float, streams: Streams) -> Array:
        """At `factor` times the grid's `rate`. The block sees unit energy as unit power."""
        if factor == 1:
            return self._apply(samples, rate, streams)
        scale = factor**0.5
        return self._apply(samples * scale, factor * rate, streams) / scale

    def _apply(self, signal: Array, sample_rate: float, streams: Streams) -> Array:
        samples = public(self.arrays, signal)
        rng, offered = streams.branch(self.place), {"sample_rate": sample_rate, "threads": 1}
        if self.takes_batches:
            result = self.method(samples, rng=rng, **offered)
        else:
            is_random = "rng" in self.method.keywords
            result = [
                np.array(self.method(one, rng=rng.generator(i) if is_random else None, **offered))
                for i, one in enumerate(samples)
            ]
        out = check.signal("what an impairment returns", result)
        if out.shape != samples.shape:
            raise ValueError(
                f"what an impairment returns must have shape {samples.shape}, got {out.shape}"
            )
        return out.astype(samples.dtype, copy=False).reshape(signal.shape)


def listed_impairments(given: Any) -> tuple[Callable[..., Any], ...]:
    listed = () if given is None else tuple(given) if isinstance(given, list | tuple) else (given,)
    for one in listed:
        if isinstance(one, type) or not callable(one):
            raise TypeError(
                "each impairment must be an object such as PhaseNoise(10.0), or a function of the "
                f"samples; got {check.shown(one)}"
            )
    return listed


def wrapped_impairments(
    blocks: Sequence[Callable[..., Any]], arrays: Arrays
) -> tuple[Impairment, ...]:
    wrapped, side = [], False
    for place, block in enumerate(blocks):
        side = bool(getattr(block, "at_receiver", side))  # or where the one before it is
        method = Method.of(block, None, "sample_rate", "rng", "threads")
        wrapped.append(Impairment(method, place, side, takes_batches(block), arrays))
    return tuple(wrapped)
