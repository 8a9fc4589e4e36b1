"""What a waveform is: a unitary precoder onto slots of time samples, then a framing."""

from __future__ import annotations

import threading
import weakref
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, ClassVar, TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .._blocks import Context, Setting
from .._checks import Array
from ..grid import Grid
from ..runtime import resolve_threads
from .framing import Framing, checked_framing, framing_named, from_stream, to_stream
from .precoder import Precoder
from .prefix import NO_PREFIX, prefix_named
from .transforms import isfft, sfft

LENGTH_SETTING = {
    "prefix_length": Setting(int, "in samples; by default the longest delay", tried=(0,)),
    "prefix_overhead": Setting(
        float, "instead: prefix samples for each cell, alike for all waveforms", implied_only=True
    ),
}
PREFIX_SETTINGS = {
    "prefix": Setting(str, "cp, zp, rcp, rzp or none", tried=("zp", "rcp", "rzp", "none")),
    **LENGTH_SETTING,
}
# By the id of a waveform that overrides `modulate` or `demodulate`.
_KEEPS_SLOTS: dict[int, bool] = {}
_PROBING = threading.RLock()


def covering_length(context: Context, *, once_a_frame: bool = False) -> dict[str, Any]:
    """The grid, and a prefix length that covers the channel or has the overhead asked for."""
    grid, length = context.grid, context.longest_delay
    if (overhead := context.get("prefix_overhead")) is not None:
        if context.get("prefix_length") is not None:
            raise ValueError("give prefix_length or prefix_overhead, got both")
        per_slot = round(check.number("prefix_overhead", overhead, 0, 1) * grid.M)
        length = per_slot * grid.N if once_a_frame else per_slot
    return {"grid": grid, "prefix_length": length}


def covering_prefix(context: Context) -> dict[str, Any]:
    """The same for a waveform with a choice of prefix, which may be none."""
    prefix = prefix_named(context.get("prefix"))
    if prefix.is_absent:
        return {"grid": context.grid}
    return covering_length(context, once_a_frame=prefix.is_per_frame)


@dataclass(frozen=True, eq=False)
class Precoded:
    """A unitary map from symbols to `N` slots of `M` time samples, followed by a prefix.

    Derive from it and define `precode` and `unprecode`: your waveform then gets the prefixes, both
    delay models and the fast detectors. Only `ZakOTFS` and `ODDM` are built otherwise.

    Args:
        grid: The frame's shape and rates.
        prefix: `cp` or `zp`, one per time slot; `rcp` or `rzp`, one per frame; or `none`.
            Cyclic prefixes go before and zeros after, both outside the grid.
        prefix_length: In samples.

    Examples:
        >>> class SingleCarrier(of.Precoded):
        ...     def precode(self, x): return x
        ...     def unprecode(self, samples): return samples
        >>> SingleCarrier(of.Grid(3, 1), "cp", 1).modulate([[1], [2], [3]]).real.tolist()
        [3.0, 1.0, 2.0, 3.0]
    """

    grid: Grid
    prefix: str = "cp"
    prefix_length: int = 0
    takes_batches: ClassVar[bool] = True

    def __post_init__(self) -> None:
        grid = check.instance("grid", self.grid, Grid)
        framing = checked_framing(grid.M, grid.N, self.prefix, self.prefix_length)
        check.set_fields(self, prefix=framing.prefix.name, prefix_length=framing.length)

    def __eq__(self, other: object) -> bool:
        return check.same_fields(self, other)

    def __hash__(self) -> int:
        return hash(self._framing())

    @property
    def n_samples(self) -> int:
        """The length of one frame in samples, prefixes included."""
        return self._framing().n_samples

    @property
    def received_shape(self) -> tuple[int, int]:
        """The shape of a demodulated frame: `(M, N)`, with `prefix_length` more rows for `zp`."""
        return self._framing().rows, self.grid.N

    def precode(self, x: ArrayLike) -> Array:
        """Symbols `(..., M, N)` to time samples `(..., M, N)`: sample, then slot."""
        frames = check.signal("x", x, self.grid.shape)
        grids, bare = frames.reshape(-1, *self.grid.shape), Framing(*self.grid.shape, NO_PREFIX, 0)
        slots = to_stream(bare, self._compiled(), grids, 1, sending=True)
        return slots.reshape(*frames.shape[:-2], bare.N, bare.M).swapaxes(-1, -2)

    def unprecode(self, samples: ArrayLike) -> Array:
        """The inverse of `precode`."""
        frames = check.signal("samples", samples, self.grid.shape)
        slots = check.contiguous(frames.swapaxes(-1, -2), frames.dtype).reshape(-1, self.grid.size)
        bare = Framing(*self.grid.shape, NO_PREFIX, 0)
        return from_stream(bare, self._compiled(), slots, 1, sending=True).reshape(frames.shape)

    def modulate(self, x: ArrayLike, *, threads: int | None = None) -> Array:
        """Frames `(..., M, N)` to samples `(..., n_samples)`: the Heisenberg transform."""
        frames = check.signal("x", x, self.grid.shape)
        return synthesize(self, frames, resolve_threads(threads), sending=True)

    def demodulate(self, samples: ArrayLike, *, threads: int | None = None) -> Array:
        """Samples `(..., n_samples)` to frames `(..., *received_shape)`: the Wigner transform."""
        streams = check.signal("samples", samples, (self.n_samples,))
        return analyze(self, streams, resolve_threads(threads), sending=False)

    def _framing(self) -> Framing:
        return framing_named(self.grid.M, self.grid.N, self.prefix, self.prefix_length)

    def _compiled(self) -> Precoder:
        raise TypeError(f"{type(self).__name__} must define both precode and unprecode")

    def _windows(self) -> tuple[Array | None, Array | None]:
        """Time-frequency windows at the transmitter and the receiver."""
        return None, None

    def _call(self, frames: Array, backward: bool) -> Array:
        name = "unprecode" if backward else "precode"
        # A copy, since a user's method may work in place.
        result = getattr(self, name)(frames.copy()) if len(frames) else frames
        out = check.signal(f"what {name} returns", result)
        if out.shape != frames.shape:
            raise ValueError(f"{name} must keep the shape {frames.shape}, got {out.shape}")
        return out

    def _precoder(self) -> Precoder:
        return Precoder(call=self._call) if _redefines(self, "precode") else self._compiled()


def _redefines(wave: object, method: str) -> bool:
    """Whether a method, or its inverse, is the user's own."""
    for name in method, "unprecode" if method == "precode" else "demodulate":
        if getattr(type(wave), name, None) is not getattr(Precoded, name):
            return True
    return False


def has_slots(wave: object) -> TypeGuard[Precoded]:
    """Whether it sends slots in a framing. A subclass with a `modulate` of its own may not."""
    if not _redefines(wave, "modulate"):
        return True
    if not isinstance(wave, Precoded):
        return False
    with _PROBING:
        if id(wave) not in _KEEPS_SLOTS:
            _KEEPS_SLOTS[id(wave)] = False  # in case its methods ask too
            weakref.finalize(wave, _KEEPS_SLOTS.pop, id(wave), None)
            _KEEPS_SLOTS[id(wave)] = _maps_as_its_base(wave)
        return _KEEPS_SLOTS[id(wave)]


def _maps_as_its_base(wave: Precoded) -> bool:
    """Two linear maps that agree on a signal like noise are the same."""
    frame, stream = _probe(*wave.grid.shape)[0], _probe(1, wave._framing().n_samples)[0][0]
    try:
        sent = wave.modulate(frame.copy(), threads=1), Precoded.modulate(wave, frame, threads=1)
        received = wave.demodulate(stream.copy(), threads=1), Precoded.demodulate(wave, stream)
    except (TypeError, ValueError):  # it has no precoder, or samples of another length
        return False
    return all(np.shape(a) == b.shape and np.allclose(a, b, 0, 1e-5) for a, b in (sent, received))


def framing_of(wave: Precoded) -> Framing:
    return wave._framing()


def precoder_of(wave: object) -> Precoder | None:
    """The unitary map from its symbols to its slots, if it has one."""
    if not has_slots(wave) or any(window is not None for window in wave._windows()):
        return None
    precoder = wave._precoder()
    if precoder.call is None:
        return precoder
    probe, turns = _probe(*wave.grid.shape)
    samples = wave._call(probe, False)
    _check_unitary(wave, probe, samples)
    gap = abs(wave._call(probe * turns, False) - samples * turns).max()
    return precoder._replace(call_keeps_rows=bool(gap < 1e-3))


@lru_cache(maxsize=4)
def _probe(M: int, N: int) -> tuple[Array, Array]:
    """A frame like noise, and a phase for each row, which a precoder keeps if it keeps rows."""
    phases = np.exp(1j * np.sqrt(2) * np.arange(M * N) ** 2)
    return phases.reshape(1, M, N), phases[:M, None]


def _check_unitary(wave: Precoded, probe: Array, samples: Array) -> None:
    """The fast detectors rely on it, and would give wrong numbers without a word."""
    gain = np.mean(abs(samples) ** 2)
    if abs(gain - 1) > 1e-4:
        raise ValueError(
            f"{type(wave).__name__}.precode must be unitary, but scales the energy by {gain:.6g}; "
            "an FFT needs norm='ortho'"
        )
    if (gap := abs(wave._call(samples, True) - probe).max()) > 1e-3:
        raise ValueError(
            f"{type(wave).__name__}.unprecode must undo precode, but is off by up to {gap:.3g}"
        )


def _windowed(wave: Precoded, frames: Array, threads: int, sending: bool, back: bool) -> Array:
    window = wave._windows()[not sending]
    if window is None:
        return frames
    # Each window is conjugated on the way that is the adjoint of its use.
    weights = window.conj() if back == sending else window
    return sfft(isfft(frames, window=weights, threads=threads), threads=threads)


def synthesize(wave: Precoded, frames: Array, threads: int, *, sending: bool) -> Array:
    """Modulation, or if not `sending` the adjoint of demodulation."""
    grids = _windowed(wave, frames.reshape(-1, *frames.shape[-2:]), threads, sending, back=False)
    streams = to_stream(wave._framing(), wave._precoder(), grids, threads, sending=sending)
    return streams.reshape(*frames.shape[:-2], streams.shape[1])


def analyze(wave: Precoded, streams: Array, threads: int, *, sending: bool) -> Array:
    """The adjoint of `synthesize`: demodulation, if not `sending`."""
    flat = streams.reshape(-1, streams.shape[-1])
    grids = from_stream(wave._framing(), wave._precoder(), flat, threads, sending=sending)
    grids = _windowed(wave, grids, threads, sending, back=True)
    return grids.reshape(*streams.shape[:-1], *grids.shape[1:])
