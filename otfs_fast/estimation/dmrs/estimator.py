"""Channel estimation from NR's demodulation reference signal."""

from __future__ import annotations

import math
import re
from dataclasses import KW_ONLY, dataclass
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from ... import _checks as check
from ..._blocks import Setting, built_in
from ..._checks import Array
from ...channel.paths import Spread
from ...grid import FrameLayout, Grid
from ...modulation.precoded import Precoded, framing_of, precoder_of
from ...modulation.waveforms import Waveform
from ..base import ChannelEstimate
from ..data_aided.bem import BemRange
from ..data_aided.bem_range import RANGE_SETTINGS, check_range, reach_for
from ..path_fit.errors import TELLING_FRAMES, USELESS, warn_if_useless
from ..pilot import Pilot
from .interpolation import Interpolator, interpolator_of
from .pattern import MAX_PORTS, Config, pattern_of

PATTERN_SETTINGS = {
    "dmrs_symbols": Setting(str, "from 0 and joined by +; 2+11 by default", "symbols"),
    "dmrs_groups": Setting(
        int, "CDM groups without data: 2 (the default), or 1", "cdm_groups_without_data"
    ),
}


@built_in(
    "estimator",
    "dmrs",
    note="5G NR's, for ofdm and dft-s-ofdm",
    settings={
        **PATTERN_SETTINGS,
        "pilot_power_db": Setting(float, "over a data symbol", "power_db", unit="dB"),
        **RANGE_SETTINGS,
        "assumed_delay": Setting(
            float, "in seconds; by default at least the prefix", "max_delay", unit="s"
        ),
    },
)
@dataclass(frozen=True)
class DMRS:
    """NR's demodulation reference signal of type 1, and the usual receiver for it.

    The pilots are those of 3GPP TS 38.211 section 6.4.1.1 for PUSCH, on every second subcarrier of
    some symbols: a Gold sequence for `OFDM`, and a Zadoff-Chu sequence for `DFTsOFDM`. Up to four
    transmit antennas take the ports 0 to 3.

    The receiver divides by the pilots, `g = y / p`, and interpolates these least-squares gains in
    frequency and time with the Wiener filter `h = R_hg (R_gg + noise_var / |p|^2 I)^-1 g`. Its
    covariances assume only a largest delay and Doppler shift, as `DataAided`'s do.

    Args:
        symbols: Those that hold pilots, counted from 0.
        cdm_groups_without_data: 2 leaves the subcarriers between the pilots empty; 1 puts data
            there, which needs `OFDM` and at most two antennas.
        power_db: A pilot cell's energy over a data symbol's. By default the standard's, which is
            3 dB if the other cells are empty, and else 0.
        scrambling_id: Picks the sequence.
        max_delay: In seconds. A base station does not know the profile, so by default it is the
            prefix, up to an eighth of a symbol; or the spread's longest delay, if that is more.
        max_doppler: In hertz; by default the spread's, which in a link is the fading's.

    Examples:
        >>> grid = of.Grid(48, 14)
        >>> link = of.Link(grid, of.Fading.named("TDLC300", 100.0), waveform=of.OFDM(grid, 4),
        ...                estimator=of.DMRS(symbols=(2, 11)))
        >>> link.layout.data_cells.size, bool(of.simulate(link, 20, frames=8).points[0].nmse < 0.01)
        (576, True)
    """

    symbols: Any = (2, 11)
    _: KW_ONLY
    cdm_groups_without_data: int = 2
    power_db: float | None = None
    scrambling_id: int = 0
    max_delay: float | None = None
    max_doppler: float | None = None

    def __post_init__(self) -> None:
        groups = check.integer("cdm_groups_without_data", self.cdm_groups_without_data, 1, 2)
        check.set_fields(
            self,
            symbols=_checked_symbols(self.symbols),
            cdm_groups_without_data=groups,
            scrambling_id=check.integer("scrambling_id", self.scrambling_id, 0, 65535),
        )
        if self.power_db is not None:
            check.set_fields(self, power_db=check.number("power_db", self.power_db, -60, 60))
        if self.max_delay is not None:
            check.set_fields(self, max_delay=check.number("max_delay", self.max_delay, 0))
        if self.max_doppler is not None:
            check.set_fields(self, max_doppler=check.number("max_doppler", self.max_doppler, 0))

    def check_link(self, link: Any) -> None:
        """Warn of a channel outside the range that it assumes, or of too few pilots for that."""
        _interpolator(self, link.waveform or link.grid, link.spread, link.streams)
        check_range(self, link)

    def pilot(
        self, carrier: Grid | Waveform, spread: Spread | None = None, tx_antennas: int | None = None
    ) -> Pilot:
        """The frame's layout. For `DFTsOFDM`, its known cells are the pilot symbols' samples."""
        pattern = pattern_of(config_of(self, carrier, tx_antennas))
        known = pattern.signals[0] if tx_antennas is None else pattern.signals
        return Pilot(FrameLayout(np.broadcast_to(pattern.is_data, known.shape), known))

    def estimate(
        self,
        received: ArrayLike,
        carrier: Grid | Waveform,
        spread: Spread | None,
        noise_var: ArrayLike,
        *,
        tx_antennas: int | None = None,
    ) -> ChannelEstimate:
        """The channel behind received frames `(..., M, N)`.

        With `tx_antennas`, they are `(..., n_rx, M, N)` and the paths `(..., n_rx, n_tx, P)`.
        """
        wave, interpolator, cells = _pilot_symbols(self, received, carrier, spread, tx_antennas)
        batch = cells.shape[:-3]
        noise = check.variance_per_frame(noise_var, batch).reshape(*batch, 1)
        coefficients, errors = interpolator.fit(interpolator.least_squares(cells), noise)
        if tx_antennas is None:
            coefficients = coefficients[..., 0, 0, :, :]
        paths = interpolator.basis.paths(coefficients, wave.grid.sample_rate)
        weights = interpolator.pattern.is_data.sum(axis=0)
        error_var = np.average(errors.mean(axis=-2), axis=-1, weights=weights)
        if error_var.size >= TELLING_FRAMES:
            power = error_var + np.sum(abs(coefficients) ** 2) / (error_var.size * cells.shape[-3])
            warn_if_useless(error_var, power, noise, "Use more DMRS symbols, or DataAided")
        return ChannelEstimate(paths, error_var)


def check_density(
    interpolator: Interpolator, reach: BemRange, grid: Grid, *, has_refits: bool = False
) -> None:
    """Warn if the pilots alone would leave the estimate useless at any SNR."""
    in_frequency, in_time = interpolator.unseen_shares()
    other = "a superimposed pilot" if interpolator.pattern.is_spread else "scattered pilots"

    def effect(share: float) -> str:
        if not has_refits:
            return f"it misses {share:.0%} of the channel"
        return (
            f"the refits must find {share:.0%} of the channel from the data, and may not converge"
        )

    if in_time > USELESS:
        check.warn(
            f"DMRS in the symbols {'+'.join(map(str, interpolator.pattern.symbols))} is too sparse "
            f"for a Doppler range of +-{reach.doppler * grid.sample_rate:.0f} Hz: "
            f"{effect(in_time)}; use more symbols (dmrs_symbols), or DataAided with {other}"
        )
    if in_frequency > USELESS:
        check.warn(
            f"DMRS on {len(interpolator.pattern.covers)} ports is too sparse for delays up to "
            f"{reach.delay / grid.sample_rate:.3g} s: {effect(in_frequency)}; "
            "use fewer antennas or a narrower subcarrier spacing"
        )


def _interpolator(
    dmrs: DMRS, carrier: Grid | Waveform, spread: Spread | None, tx_antennas: int | None
) -> Interpolator:
    wave, config = cast(Precoded, carrier), config_of(dmrs, carrier, tx_antennas)
    reach = reach_for(dmrs, spread, wave.grid)
    if dmrs.max_delay is None:
        reach = reach._replace(delay=max(reach.delay, min(wave.prefix_length, config.M // 8)))
    interpolator = interpolator_of(config, framing_of(wave), reach)
    check_density(interpolator, reach, wave.grid)
    return interpolator


def _pilot_symbols(
    dmrs: DMRS,
    received: ArrayLike,
    carrier: Grid | Waveform,
    spread: Spread | None,
    tx_antennas: int | None,
) -> tuple[Precoded, Interpolator, Array]:
    """Their subcarriers, `(..., n_rx, M, symbols)`."""
    wave, interpolator = cast(Precoded, carrier), _interpolator(dmrs, carrier, spread, tx_antennas)
    shape = wave.grid.shape if tx_antennas is None else (None, *wave.grid.shape)
    cells = check.signal("received", received, shape)[..., dmrs.symbols].astype(complex)
    cells = np.fft.fft(cells, axis=-2, norm="ortho") if interpolator.pattern.is_spread else cells
    return wave, interpolator, cells[..., None, :, :] if tx_antennas is None else cells


def noise_of(
    dmrs: DMRS, y: Array, carrier: Grid | Waveform, spread: Spread, tx_antennas: int | None
) -> Array | None:
    """Each frame's noise variance, or None if the pilot symbols have too few cells to spare."""
    _, interpolator, cells = _pilot_symbols(dmrs, y, carrier, spread, tx_antennas)
    return interpolator.noise_var(cells)


def _checked_symbols(given: Any) -> tuple[int, ...]:
    if isinstance(given, str):
        if not re.fullmatch(r"\s*[0-9]{1,8}([\s+,]+[0-9]{1,8})*\s*", given):
            raise ValueError(f"the DMRS symbols must be like 2+11, got {check.shown(given)}")
        given = [int(word) for word in re.findall("[0-9]+", given)]
    listed = check.numeric("the DMRS symbols", given, "iuf").ravel().tolist()
    symbols = sorted(check.integer("each of the DMRS symbols", one) for one in listed)
    if not symbols or len(set(symbols)) < len(symbols):
        raise ValueError(f"the DMRS symbols must be distinct and at least one, got {symbols}")
    return tuple(symbols)


def takes_dmrs(carrier: Any) -> bool:
    precoder = None if isinstance(carrier, Grid) else precoder_of(carrier)
    is_suited = precoder is not None and (precoder.is_spectral or precoder.is_identity)
    return is_suited and framing_of(carrier).prefix.wraps_slots


def config_of(dmrs: DMRS, carrier: Any, tx_antennas: int | None) -> Config:
    if not takes_dmrs(carrier) or (precoder := precoder_of(carrier)) is None:
        name = "ideal pulses" if isinstance(carrier, Grid) else type(carrier).__name__
        raise ValueError(f"DMRS is for OFDM and DFTsOFDM, got {name}; use DataAided (data-aided)")
    (M, N), groups = carrier.grid.shape, dmrs.cdm_groups_without_data
    count = 1 if tx_antennas is None else tx_antennas
    ports = check.integer(f"tx_antennas, with {groups} of DMRS's CDM groups,", count, 1, 2 * groups)
    if dmrs.symbols[-1] >= N or (len(dmrs.symbols), groups) == (N, 2):
        raise ValueError(
            f"the DMRS symbols must be below N = {N} and leave room for data, got {dmrs.symbols}"
        )
    if precoder.is_identity and groups == 1:
        raise ValueError("with DFTsOFDM, cdm_groups_without_data must be 2, got 1")
    check.integer("M, with DMRS,", M, MAX_PORTS, check.MAX_CELLS)
    amplitude = math.sqrt(groups) if dmrs.power_db is None else 10 ** (dmrs.power_db / 20)
    options = dmrs.symbols, groups, amplitude, dmrs.scrambling_id
    return Config(M, N, ports, *options, is_spread=precoder.is_identity)
