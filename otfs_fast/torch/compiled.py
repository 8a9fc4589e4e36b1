"""The compiled linear maps, with their adjoints as their gradients."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import _checks as check
from .._checks import Array, Shape
from .._kernels import signals
from ..grid import Grid
from ..modulation.carrier import Carrier, carrier_of
from ..modulation.waveforms import Waveform
from ..operators import base
from ..operators.adjoints import demodulate_adjoint, modulate_adjoint
from ..operators.operator import Operator
from ..runtime import resolve_threads
from .tensors import signal

# A larger frame is scaled down on its way through, far from the limits of the library's checks.
LARGEST_UNSCALED = 2.0**20


@dataclass(frozen=True)
class _Pair:
    """A map of arrays and its adjoint, with the shapes of one frame before and after it."""

    forward: Callable[[Array], Array]
    adjoint: Callable[[Array], Array]
    before: Shape
    after: Shape

    def swapped(self) -> _Pair:
        return _Pair(self.adjoint, self.forward, self.after, self.before)

    def apply(self, frames: Array) -> Array:
        """Any values pass. A frame that is not finite comes out as NaN, and harms no other."""
        frames = check.contiguous(frames, frames.dtype)
        batch, parts = frames.shape[: -len(self.before)], frames.view(frames.real.dtype)
        if not frames.size:
            return np.zeros(batch + self.after, frames.dtype)
        if signals.peak(frames, parts.itemsize) <= LARGEST_UNSCALED:
            return self.forward(frames)
        peaks = abs(parts).reshape(*batch, -1).max(axis=-1)
        # Powers of two change no digit.
        scales = np.where(peaks > LARGEST_UNSCALED, np.ldexp(0.5, np.frexp(peaks)[1]), 1)
        scales = np.where(np.isfinite(peaks), scales, np.nan).astype(parts.dtype)
        with np.errstate(all="ignore"):
            scaled = np.nan_to_num(frames / scales.reshape(batch + (1,) * len(self.before)))
            return self.forward(scaled) * scales.reshape(batch + (1,) * len(self.after))


class _Linear(torch.autograd.Function):
    """Each rule applies it again, so derivatives of any order and `torch.func` work."""

    @staticmethod
    def forward(x: Tensor, pair: _Pair) -> Tensor:
        return torch.from_numpy(pair.apply(x.numpy(force=True))).to(x.device)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, _Pair], output: Tensor) -> None:
        ctx.pair = inputs[1]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return _Linear.apply(gradient, ctx.pair.swapped()), None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, _: None) -> Tensor:
        return _Linear.apply(tangent, ctx.pair)

    @staticmethod
    def vmap(info: Any, axes: tuple[int, None], x: Tensor, pair: _Pair) -> tuple[Tensor, int]:
        return _Linear.apply(x.movedim(axes[0], 0), pair), 0


def _threads(threads: int | None) -> int:
    return resolve_threads(torch.get_num_threads() if threads is None else threads)


def _carrier(wave: Waveform) -> Carrier:
    if isinstance(wave, Grid) or not isinstance(wave, Waveform):
        raise TypeError(f"wave must be OTFS, OFDM or an object like them, got {check.shown(wave)}")
    return carrier_of(wave)


def _on_copy(method: Callable[..., Array], threads: int) -> Callable[[Array], Array]:
    """A user's waveform may work in place, reuse its output, or change the precision."""
    return lambda given: np.array(method(given.copy(), threads=threads), given.dtype, order="C")


def modulate(wave: Waveform, x: Tensor, *, threads: int | None = None) -> Tensor:
    """`wave.modulate(x)`, with gradients in `x`.

    Args:
        wave: Any waveform, your own included.
        x: Frames `(..., M, N)`. The samples `(..., n_samples)` have their precision and device.
        threads: Defaults to PyTorch's number.
    """
    carrier, workers = _carrier(wave), _threads(threads)
    pair = _Pair(
        _on_copy(carrier.batched.modulate, workers),
        partial(modulate_adjoint, carrier, threads=workers),
        carrier.grid.shape,
        (carrier.n_samples,),
    )
    return _Linear.apply(signal("x", x, pair.before), pair)


def demodulate(wave: Waveform, samples: Tensor, *, threads: int | None = None) -> Tensor:
    """`wave.demodulate(samples)`, with gradients in the samples `(..., n_samples)`."""
    carrier, workers = _carrier(wave), _threads(threads)
    pair = _Pair(
        _on_copy(carrier.batched.demodulate, workers),
        partial(demodulate_adjoint, carrier, threads=workers),
        (carrier.n_samples,),
        carrier.received_shape,
    )
    return _Linear.apply(signal("samples", samples, pair.before), pair)


class Channel(torch.nn.Module):
    """One of the library's channels, with gradients in the signal. `H(x)` applies it.

    It runs on the CPU; a tensor on another device is copied there and back. A frame that holds
    NaN or infinity comes out as NaN.

    Args:
        channel: An `IdealChannel`, a `WaveformChannel` or a `MimoChannel`, as `Link.channel`
            returns them and as a detector gets them.
        threads: Defaults to PyTorch's number.
    """

    def __init__(self, channel: base.Channel, *, threads: int | None = None) -> None:
        super().__init__()
        if not isinstance(channel, base.Channel):
            raise TypeError(
                "channel must be an IdealChannel, a WaveformChannel or a MimoChannel, got "
                f"{check.shown(channel)}"
            )
        self._channel, self.threads = channel, threads
        self._operators: dict[tuple[Shape, Any], Operator | None] = {}

    def forward(self, x: Tensor) -> Tensor:
        """`H x` for sent frames, without noise. Batch axes broadcast with the paths'."""
        return self._through("x", x, adjoint=False)

    def adjoint(self, y: Tensor) -> Tensor:
        """`H^H y` for received frames."""
        return self._through("y", y, adjoint=True)

    def _through(self, name: str, value: Tensor, *, adjoint: bool) -> Tensor:
        H, workers = self._channel, _threads(self.threads)
        maps = partial(self._product, False, workers), partial(self._product, True, workers)
        pair = _Pair(*maps, H.sent_shape, H.received_shape)
        pair = pair.swapped() if adjoint else pair
        frames = signal(name, value, pair.before)
        own = tuple(frames.shape[: -len(pair.before)])
        batch = check.common_shape(**{f"{name}'s batch": own, "the paths' batch": H.batch_shape})
        return _Linear.apply(frames if batch == own else frames.expand(batch + pair.before), pair)

    def _product(self, adjoint: bool, threads: int, frames: Array) -> Array:
        """A network applies one channel many times, so its operator is kept."""
        H = self._channel
        batch = frames.shape[: -len(H.received_shape if adjoint else H.sent_shape)]
        key = batch if H.batch_shape else (), frames.dtype
        if key not in self._operators:
            self._operators[key] = base.own_operator(H, *key)
        if (operator := self._operators[key]) is None:
            return _on_copy(H.adjoint if adjoint else H.apply, threads)(frames)
        if adjoint:
            out = operator.adjoint(frames.reshape(-1, *operator.received_shape), threads)
        else:
            out = operator.forward(frames.reshape(-1, *operator.sent_shape), threads)
        return out.reshape(batch + (H.sent_shape if adjoint else H.received_shape))
