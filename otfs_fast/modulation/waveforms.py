"""OTFS and OFDM with rectangular pulses."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, Protocol, TypeGuard, runtime_checkable

from numpy.typing import ArrayLike

from .. import _checks as check
from .._blocks import Context, Setting, built_in
from .._checks import Array
from ..grid import Grid
from ..runtime import resolve_threads
from .framing import Framing, checked_framing, from_stream, to_stream
from .transforms import isfft, sfft, window_array

LENGTH_SETTING = {"prefix_length": Setting(int, "in samples; by default the longest delay")}
PREFIX_SETTINGS = {"prefix": Setting(str, "cp, zp, rcp, rzp or none"), **LENGTH_SETTING}


def covering_length(context: Context) -> dict[str, Any]:
    """The grid, and a prefix length that covers the channel."""
    return {"grid": context.grid, "prefix_length": context.longest_delay}


def covering_prefix(context: Context) -> dict[str, Any]:
    """The same for a waveform with a choice of prefix, which may be none."""
    is_bare = str(context.get("prefix")).strip().lower() == "none"
    return {"grid": context.grid} if is_bare else covering_length(context)


@runtime_checkable
class Waveform(Protocol):
    """What `WaveformChannel` and `Link` need of a waveform. Both maps must be linear."""

    @property
    def grid(self) -> Grid:
        """The shape of a frame, and the sample rate."""

    def modulate(self, x: ArrayLike, *, threads: int | None = None) -> Array:
        """Frames `(..., M, N)` to samples `(..., n_samples)`."""

    def demodulate(self, samples: ArrayLike, *, threads: int | None = None) -> Array:
        """Samples `(..., n_samples)` to received frames `(..., rows, columns)`."""


class SlotWaveform:
    """What OTFS and OFDM share: N slots of M samples, and a prefix."""

    grid: Grid
    prefix_length: int

    @property
    def n_samples(self) -> int:
        """The length of one frame in samples, prefixes included."""
        return framing_of(self).n_samples

    @property
    def received_shape(self) -> tuple[int, int]:
        """The shape of a demodulated frame: `(M, N)`, with `prefix_length` more rows for `zp`."""
        return framing_of(self).rows, self.grid.N

    def modulate(self, x: ArrayLike, *, threads: int | None = None) -> Array:
        """Frames `(..., M, N)` to samples `(..., n_samples)`: the Heisenberg transform."""
        frames = check.signal("x", x, self.grid.shape)
        return synthesize(self, frames, resolve_threads(threads), sending=True)

    def demodulate(self, samples: ArrayLike, *, threads: int | None = None) -> Array:
        """Samples `(..., n_samples)` to frames `(..., *received_shape)`: the Wigner transform."""
        streams = check.signal("samples", samples, (self.n_samples,))
        return analyze(self, streams, resolve_threads(threads), sending=False)


@built_in("waveform", "otfs", settings=PREFIX_SETTINGS, implied=covering_prefix)
@dataclass(frozen=True, eq=False)
class OTFS(SlotWaveform):
    """OTFS with rectangular pulses.

    Args:
        grid: The frame's shape and rates.
        prefix: `cp` or `zp`, one per time slot; `rcp` or `rzp`, one per frame; or `none`.
            Cyclic prefixes go before and zeros after, both outside the grid.
        prefix_length: In samples.
        tx_window: A time-frequency window, as for `isfft`.
        rx_window: The same at the receiver. It has `received_shape`.

    Examples:
        >>> wave = of.OTFS(of.Grid(16, 8), prefix="zp", prefix_length=4)
        >>> wave.demodulate(wave.modulate(np.ones((16, 8)))).shape
        (20, 8)
    """

    grid: Grid
    prefix: str = "cp"
    prefix_length: int = 0
    _: KW_ONLY
    tx_window: Any = None
    rx_window: Any = None

    def __post_init__(self) -> None:
        grid = check.instance("grid", self.grid, Grid)
        framing = checked_framing(grid.M, grid.N, self.prefix, self.prefix_length)
        check.set_fields(
            self,
            prefix=framing.prefix,
            prefix_length=framing.length,
            tx_window=window_array("tx_window", self.tx_window, grid.shape),
            rx_window=window_array("rx_window", self.rx_window, (framing.rows, grid.N)),
        )

    def __eq__(self, other: object) -> bool:
        return check.same_fields(self, other)

    def __hash__(self) -> int:
        return hash(framing_of(self))


@built_in("waveform", "ofdm", settings=LENGTH_SETTING, implied=covering_length)
@dataclass(frozen=True)
class OFDM(SlotWaveform):
    """Cyclic-prefix OFDM on the same grid: a frame is `M` subcarriers by `N` symbols.

    Args:
        grid: The frame's shape and rates.
        prefix_length: In samples.
    """

    grid: Grid
    prefix_length: int = 0
    default_detector: ClassVar[str] = "one-tap"

    def __post_init__(self) -> None:
        grid = check.instance("grid", self.grid, Grid)
        framing = checked_framing(grid.M, grid.N, "cp", self.prefix_length)
        check.set_fields(self, prefix_length=framing.length)


def framing_of(wave: SlotWaveform) -> Framing:
    prefix = wave.prefix if isinstance(wave, OTFS) else "cp"
    return Framing(wave.grid.M, wave.grid.N, prefix, wave.prefix_length)


def is_built_in(wave: object) -> TypeGuard[OTFS | OFDM]:
    """False for subclasses too, which may modulate differently."""
    return type(wave) in (OTFS, OFDM)


def is_banded(wave: object) -> TypeGuard[OTFS | OFDM]:
    """Whether symbols reach time samples by a plain FFT, as the fast detectors need."""
    if isinstance(wave, OTFS) and (wave.tx_window is not None or wave.rx_window is not None):
        return False
    return is_built_in(wave)


def _windowed(wave: SlotWaveform, frames: Array, threads: int, sending: bool, back: bool) -> Array:
    window = getattr(wave, "tx_window" if sending else "rx_window", None)
    if window is None:
        return frames
    # Each window is conjugated on the way that is the adjoint of its use.
    weights = window.conj() if back == sending else window
    return sfft(isfft(frames, window=weights, threads=threads), threads=threads)


def synthesize(wave: SlotWaveform, frames: Array, threads: int, *, sending: bool) -> Array:
    """Modulation, or if not `sending` the adjoint of demodulation."""
    grids = frames.reshape(-1, *frames.shape[-2:])
    if isinstance(wave, OFDM):
        grids = sfft(grids, threads=threads)
    grids = _windowed(wave, grids, threads, sending, back=False)
    streams = to_stream(framing_of(wave), grids, threads, sending=sending)
    return streams.reshape(*frames.shape[:-2], streams.shape[1])


def analyze(wave: SlotWaveform, streams: Array, threads: int, *, sending: bool) -> Array:
    """The adjoint of `synthesize`: demodulation, if not `sending`."""
    flat = streams.reshape(-1, streams.shape[-1])
    grids = from_stream(framing_of(wave), flat, threads, sending=sending)
    grids = _windowed(wave, grids, threads, sending, back=True)
    if isinstance(wave, OFDM):
        grids = isfft(grids, threads=threads)
    return grids.reshape(*streams.shape[:-1], *grids.shape[1:])
