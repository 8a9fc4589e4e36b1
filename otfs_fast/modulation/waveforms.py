"""What any waveform must offer; and those that are at most one transform along one axis."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, Protocol, runtime_checkable

from numpy.typing import ArrayLike

from .. import _checks as check
from .._blocks import built_in
from .._checks import Array
from ..grid import Grid
from .precoded import (
    LENGTH_SETTING,
    PREFIX_SETTINGS,
    Precoded,
    covering_length,
    covering_prefix,
)
from .precoder import ZAK, Precoder
from .transforms import window_array


@runtime_checkable
class Waveform(Protocol):
    """The least that `WaveformChannel` and `Link` need of a waveform. Both maps must be linear.

    EP and LMMSE then call them many times a frame; derive from `Precoded` if you can.
    """

    @property
    def grid(self) -> Grid:
        """The shape of a frame, and the sample rate."""

    def modulate(self, x: ArrayLike, *, threads: int | None = None) -> Array:
        """Frames `(..., M, N)` to samples `(..., n_samples)`."""

    def demodulate(self, samples: ArrayLike, *, threads: int | None = None) -> Array:
        """Samples `(..., n_samples)` to received frames `(..., rows, columns)`."""


@built_in("waveform", "otfs", settings=PREFIX_SETTINGS, implied=covering_prefix)
@dataclass(frozen=True, eq=False)
class OTFS(Precoded):
    """OTFS with rectangular pulses: an inverse FFT along the slots.

    From Hadani and others, "Orthogonal time frequency space modulation", 2017.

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

    _: KW_ONLY
    tx_window: Any = None
    rx_window: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check.set_fields(
            self,
            tx_window=window_array("tx_window", self.tx_window, self.grid.shape),
            rx_window=window_array("rx_window", self.rx_window, self.received_shape),
        )

    def _compiled(self) -> Precoder:
        return ZAK

    def _windows(self) -> tuple[Array | None, Array | None]:
        return self.tx_window, self.rx_window


@built_in("waveform", "ofdm", settings=LENGTH_SETTING, implied=covering_length)
@dataclass(frozen=True, eq=False)
class OFDM(Precoded):
    """Cyclic-prefix OFDM on the same grid: a frame is `M` subcarriers by `N` symbols.

    Args:
        grid: The frame's shape and rates.
        prefix_length: In samples.
    """

    prefix: ClassVar[str] = "cp"  # type: ignore[misc]
    default_detector: ClassVar[str] = "one-tap"

    def _compiled(self) -> Precoder:
        return Precoder(along_samples=True)


@built_in("waveform", "dft-s-ofdm", settings=LENGTH_SETTING, implied=covering_length)
@dataclass(frozen=True, eq=False)
class DFTsOFDM(Precoded):
    """DFT-spread OFDM, the uplink waveform of LTE and NR: a frame is `M` samples by `N` symbols.

    Each column goes through a DFT before `OFDM` sends it (3GPP TS 38.211 section 6.3.1.4). The
    grid's subcarriers are all in use, so the two transforms cancel, and the columns are sent as
    they are, each with a cyclic prefix.

    Args:
        grid: The frame's shape and rates.
        prefix_length: In samples.

    Examples:
        >>> grid, x = of.Grid(4, 2), np.arange(8).reshape(4, 2)
        >>> spread = np.fft.fft(x, axis=0, norm="ortho")
        >>> np.allclose(of.DFTsOFDM(grid, 1).modulate(x), of.OFDM(grid, 1).modulate(spread))
        True
    """

    prefix: ClassVar[str] = "cp"  # type: ignore[misc]
    default_detector: ClassVar[str] = "one-tap"

    def _compiled(self) -> Precoder:
        return Precoder()


@built_in("waveform", "otsm", settings=PREFIX_SETTINGS, implied=covering_prefix)
@dataclass(frozen=True, eq=False)
class OTSM(Precoded):
    """Orthogonal time sequency multiplexing: a Walsh transform, in sequency order, along the slots.

    From Thaj, Viterbo and Hong, "Orthogonal time sequency multiplexing modulation: analysis and
    low-complexity receiver design", 2021. Their zero rows are this class's `zp`.

    Args:
        grid: The frame's shape and rates. `N` must be a power of two.
        prefix: As for `OTFS`.
        prefix_length: In samples.

    Examples:
        >>> of.OTSM(of.Grid(1, 4)).modulate([[0, 2, 0, 0]]).real.tolist()
        [1.0, 1.0, -1.0, -1.0]
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.grid.N & (self.grid.N - 1):
            raise ValueError(
                f"N must be a power of two for OTSM, got {self.grid.N}; OTFS takes any N"
            )

    def _compiled(self) -> Precoder:
        return Precoder(along_slots="walsh")
