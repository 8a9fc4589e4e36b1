"""Channel estimation from a small pilot and the data."""

import math
from dataclasses import KW_ONLY, dataclass, replace
from functools import lru_cache, partial
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from ... import _checks as check
from ..._blocks import Context, Setting, built_in
from ..._checks import Array
from ...channel.correlation import MAX_ANTENNAS
from ...channel.paths import Paths, Spread
from ...grid import FrameLayout, Grid
from ...modulation.carrier import carrier_of
from ...modulation.framing import Framing
from ...modulation.precoded import Precoded, precoder_of
from ...modulation.shaped import Shaped
from ...modulation.waveforms import Waveform
from ...runtime import resolve_threads
from ..base import ChannelEstimate
from ..dmrs.estimator import DMRS, PATTERN_SETTINGS, config_of
from ..dmrs.pattern import Config, pattern_of
from ..pilot import Pilot
from ..shaped import data_aided as on_shaped_pulses
from . import pilots
from .bem import Reach, basis_of
from .bem_fit import Design, Fit, Setup, design_of
from .bem_range import RANGE_SETTINGS, check_range, reach_for
from .bem_range import assumed_spread as assumed_spread
from .borders import borders_of
from .convergence import TIGHT, limit_for

PILOTS = ("embedded", "superimposed", "scattered", "dmrs")
SETTINGS = {
    "method": Setting(str, "embedded, superimposed, scattered or dmrs; or by waveform", "pilot"),
    "pilot_power_db": Setting(float, "over a data symbol", "power_db"),
    "pilot_guard": Setting(int, "empty rows on each side of an embedded pilot", "guard_delay_bins"),
    "pilot_spacing": Setting(int, "subcarriers between scattered pilots", "spacing"),
    **{key: one._replace(implied_only=True) for key, one in PATTERN_SETTINGS.items()},
    **RANGE_SETTINGS,
    "refits": Setting(int, "the most fits from the data"),
}


def _suited_pilot(context: Context) -> dict[str, Any]:
    by_waveform = {"ofdm": "scattered", "afdm": "superimposed", "ocdm": "superimposed"}
    get = context.get
    waveform = str(get("waveform")).strip().lower()
    # A preset's DMRS stays, so that only the receiver changes.
    has_dmrs = waveform == "dft-s-ofdm" or (waveform == "ofdm" and "dmrs_symbols" in get.values)
    pilot = get("method") or ("dmrs" if has_dmrs else by_waveform.get(waveform, "embedded"))
    if check.choice("pilot", pilot, PILOTS) != "dmrs":
        return {"pilot": pilot}
    given = get.given(*PATTERN_SETTINGS).items()
    dmrs = DMRS(**{PATTERN_SETTINGS[key].argument or key: value for key, value in given})
    return {"pilot": pilot, "dmrs": dmrs}


class _PilotName(str):
    """`pilot` is both an argument of `DataAided` and a method of every estimator."""

    owner: "DataAided"

    def __call__(
        self, carrier: Grid | Waveform, spread: Spread | None = None, tx_antennas: int | None = None
    ) -> Pilot:
        if isinstance(carrier, Shaped):
            return on_shaped_pulses.pilot(self.owner, carrier, spread, tx_antennas)
        return _pilot(self.owner, _setup(self.owner, carrier, spread, tx_antennas))


@built_in("estimator", "data-aided", settings=SETTINGS, implied=_suited_pilot)
@dataclass(frozen=True)
class DataAided:
    """A small pilot for a first estimate, then decision-directed estimation from the data.

    It fits a basis expansion model (BEM), `H(f, t) = sum_dq c[d, q] u_d(f) v_q(t)`, whose functions
    are the principal components of all channels within a range of delay and Doppler. It knows
    nothing else of the paths. The coefficients are the most probable ones, with what is unknown of
    the data as Gaussian noise. `Link` and `receive` fit by turns with detection; `estimate` uses
    the pilot alone. As with every estimator, `pilot(carrier, spread)` gives the `Pilot` to send.

    Args:
        pilot: `"embedded"`, one cell in a narrow guard, for OTFS, OTSM, shaped and ideal pulses;
            `"superimposed"`, added to the data of those or any `Precoded` one; `"scattered"`,
            time-frequency cells, for OFDM; or a `DMRS`, for OFDM and DFT-s-OFDM.
        max_delay: In seconds; by default the spread's, which in a link is the fading's.
        max_doppler: In hertz, on each side of 0; by default the spread's range.
        power_db: A pilot cell's energy over a data symbol's. By default an embedded or scattered
            pilot has the energy of the cells that it displaces. A superimposed one has what
            QPSK needs to converge: -11 dB on `eva-realistic`.
        guard_delay_bins: Empty rows on each side of an embedded pilot. By default the longest
            delay, and one more if delays are fractional.
        spacing: Subcarriers from one scattered pilot to the next; by default 12, or fewer if the
            delay needs it.
        refits: The most fits from the detector's symbols. A frame stops once they change little.
        dmrs: For the pilot `"dmrs"`; by default `DMRS()`.

    Examples:
        >>> link = of.preset("eva-realistic", estimator="data-aided")
        >>> int((~link.layout.is_data).all(axis=1).sum())
        13
        >>> bool(of.simulate(link, 12, frames=8).points[0].nmse < 0.003)
        True
    """

    pilot: Any = "embedded"
    _: KW_ONLY
    max_delay: float | None = None
    max_doppler: float | None = None
    power_db: float | None = None
    guard_delay_bins: int | None = None
    spacing: int | None = None
    refits: int = 12
    dmrs: DMRS | None = None

    def __post_init__(self) -> None:
        if isinstance(self.pilot, DMRS):
            check.set_fields(self, pilot="dmrs", dmrs=self.pilot)
        name = _PilotName(check.choice("pilot", self.pilot, PILOTS))
        name.owner = self
        check.set_fields(self, pilot=name, refits=check.integer("refits", self.refits, 0, 100))
        checks: dict[str, Any] = {
            "max_delay": partial(check.number, low=0),
            "max_doppler": partial(check.number, low=0),
            "power_db": partial(check.number, low=-60, high=60),
            "guard_delay_bins": partial(check.integer, low=0),
            "spacing": partial(check.integer, low=2),
        }
        for field, checked in checks.items():
            if getattr(self, field) is not None:
                check.set_fields(self, **{field: checked(field, getattr(self, field))})
        if name == "dmrs":
            dmrs = check.instance("dmrs", DMRS() if self.dmrs is None else self.dmrs, DMRS)
            check.set_fields(self, dmrs=dmrs)
            for field in ("max_delay", "max_doppler", "power_db"):
                if vars(self)[field] is None:
                    check.set_fields(self, **{field: vars(dmrs)[field]})
        owners = {"guard_delay_bins": "embedded", "spacing": "scattered", "dmrs": "dmrs"}
        for field, owner in owners.items():
            if getattr(self, field) is not None and name != owner:
                raise ValueError(f"{field} needs pilot={owner!r}, got {name!r}")

    def check_link(self, link: Any) -> None:
        """Refuse a link whose channel it does not model."""
        check_range(self, link)

    def estimate(
        self,
        received: ArrayLike,
        carrier: Grid | Waveform,
        spread: Spread | None,
        noise_var: ArrayLike,
        *,
        tx_antennas: int | None = None,
        threads: int | None = None,
    ) -> ChannelEstimate:
        """The channel from the pilot alone, for received frames `(..., rows, N)`.

        With `tx_antennas`, they are `(..., n_rx, rows, N)` and the paths `(..., n_rx, n_tx, P)`.
        """
        if isinstance(carrier, Shaped):
            setting = carrier, spread, noise_var, tx_antennas, resolve_threads(threads)
            fit_of_pulses, batch = on_shaped_pulses.first_fit(self, received, *setting)
            return shaped(fit_of_pulses.estimate(), batch)
        setup = _setup(self, carrier, spread, tx_antennas)._replace(
            threads=resolve_threads(threads)
        )
        y, batch = _flattened(received, setup)
        fit = Fit.from_pilot(setup, y, check.variance_per_frame(noise_var, batch), TIGHT)
        return shaped(fit.concluded(), batch)

    def first_fit(
        self,
        received: Array,
        carrier: Grid | Waveform,
        spread: Spread | None,
        noise_var: ArrayLike,
        *,
        bits: float,
        tx_antennas: int | None = None,
        threads: int = 1,
    ) -> Fit:
        """What the library's receiver starts from, for symbols as hard to tell as `bits` bits."""
        setup = _setup(self, carrier, spread, tx_antennas)._replace(threads=threads)
        y, batch = _flattened(received, setup)
        limit = limit_for(bits, is_ofdm=setup.is_spectral)
        if self.pilot == "superimposed":
            _check_convergence(self, _plan(self, carrier, spread, tx_antennas)[1], bits)
            limit = limit_for(bits * len(setup.known), is_ofdm=setup.is_spectral, is_blind=True)
        return Fit.from_pilot(setup, y, check.variance_per_frame(noise_var, batch), limit)


def _check_convergence(estimator: DataAided, plan: "_Plan", bits: float) -> None:
    """The first decisions must be good enough to improve the estimate. The constant is fitted."""
    power = float(np.mean(abs(_design(estimator, plan).pilot) ** 2))
    lack = pilots.first_error(plan.framing, plan.reach, plan.n_tx, power) * 2**bits / 1.6
    if lack > 1:
        check.warn(
            f"a superimposed pilot of {10 * math.log10(power):.1f} dB is too weak for this channel "
            "and constellation, so the estimate will not always converge; raise power_db to "
            f"{10 * math.log10(power * lack) + 2:.0f}, or use turbo_passes or another pilot"
        )


def shaped(estimate: Any, batch: tuple[int, ...]) -> ChannelEstimate:
    """An estimate with a row a frame, in the shape of the caller's batch."""
    paths = estimate.paths
    arrays = (a.reshape(batch + a.shape[1:]) for a in (paths.gains, paths.delays, paths.dopplers))
    return ChannelEstimate(Paths(*arrays), estimate.error_var.reshape(batch))


class _Plan(NamedTuple):
    framing: Framing
    domain: str
    keeps_rows: bool
    reach: Reach
    n_tx: int
    dmrs: Config | None


def _flattened(received: ArrayLike, setup: Setup) -> tuple[Array, tuple[int, ...]]:
    """Frames as `(frames, n_rx, rows, N)`, and their batch's shape."""
    shape = setup.wave.received_shape
    y = check.signal("received", received, (None, *shape) if setup.has_antennas else shape)
    y = y if setup.has_antennas else y[..., None, :, :]
    return y.reshape(math.prod(y.shape[:-3]), *y.shape[-3:]), y.shape[:-3]


def _plan(
    estimator: DataAided, carrier: Grid | Waveform, spread: Spread | None, tx_antennas: int | None
) -> tuple[Precoded, _Plan]:
    described = carrier_of(carrier)
    grid, wave, framing = described.grid, described.wave, described.framing
    precoder = precoder_of(wave)
    if precoder is None or framing is None:
        raise ValueError(
            "DataAided needs ideal pulses or a Precoded waveform without windows, "
            f"got {check.shown(carrier)}"
        )
    suited = "scattered" if precoder.is_spectral else "embedded" if precoder.keeps_rows else None
    dmrs = None
    if estimator.dmrs is not None:
        dmrs = config_of(replace(estimator.dmrs, power_db=estimator.power_db), carrier, tx_antennas)
    elif estimator.pilot not in (suited, "superimposed"):
        raise ValueError(
            f"for {type(wave).__name__} the pilot must be "
            f"{f'{suited!r} or ' if suited else ''}'superimposed', got {estimator.pilot!r}"
        )
    domain = "doppler" if precoder.is_zak else "frequency" if precoder.is_spectral else "time"
    # Only that domain keeps the slots without data apart from the others.
    domain = domain if dmrs is None else "frequency"
    n_tx = 1 if tx_antennas is None else check.integer("tx_antennas", tx_antennas, 1, MAX_ANTENNAS)
    reach = reach_for(estimator, spread, grid, can_shift=True)
    return cast(Precoded, wave), _Plan(framing, domain, precoder.keeps_rows, reach, n_tx, dmrs)


@lru_cache(maxsize=16)
def _design(estimator: DataAided, plan: _Plan) -> Design:
    framing, domain, keeps_rows, reach, n_tx, dmrs = plan
    power_db = estimator.power_db
    if dmrs is not None:
        pattern = pilots.Pattern(pattern_of(dmrs).cells, pattern_of(dmrs).is_data)
    elif estimator.pilot == "embedded":
        pattern = pilots.embedded(framing, reach, n_tx, estimator.guard_delay_bins, power_db)
    elif estimator.pilot == "scattered":
        pattern = pilots.scattered(framing, reach, n_tx, estimator.spacing, power_db)
    else:
        pattern = pilots.superimposed(framing, reach, n_tx, power_db, keeps_rows)
        if domain == "frequency":
            pattern = pattern._replace(signals=np.fft.fft(pattern.signals, axis=1, norm="ortho"))
    edge = pilots.edge_of(framing, reach)
    basis = basis_of(framing, reach)
    design = design_of(basis, domain, *pattern, edge, estimator.pilot == "embedded")
    if reach.integer_delays or not edge:
        return design
    shares = pattern.is_data.mean(axis=1 if keeps_rows else None) * np.ones(framing.M)
    return design._replace(borders=borders_of(framing, basis, reach.delay, edge, shares))


def _setup(
    estimator: DataAided, carrier: Grid | Waveform, spread: Spread | None, tx_antennas: int | None
) -> Setup:
    wave, plan = _plan(estimator, carrier, spread, tx_antennas)
    design, framing = _design(estimator, plan), plan.framing
    known = wave.unprecode(design.pilot) if plan.domain == "time" else design.pilot
    known = known if plan.dmrs is None else pattern_of(plan.dmrs).signals
    is_superimposed = estimator.pilot == "superimposed"
    # A superimposed pilot is the same in each slot, so one slot is the next one's prefix.
    is_repeated = (
        is_superimposed and framing.prefix.wraps_frame and framing.length >= plan.reach.delay
    )
    is_repeated &= framing.prefix_weights() is None
    if estimator.pilot == "embedded" and plan.reach.doppler * framing.period > 0.5:
        check.warn(
            "an embedded pilot sees Doppler up to "
            f"+-{wave.grid.sample_rate / framing.period / 2:g} Hz (half the slot rate), less than "
            "the range to fit, so the estimate may not converge; use a wider subcarrier spacing"
        )
    is_removed = estimator.pilot != "embedded" or tx_antennas is not None
    seen = np.zeros(known.shape) if is_removed else known
    seen = seen[0] if tx_antennas is None else seen
    is_data = np.broadcast_to(design.is_data, seen.shape)
    return Setup(
        design,
        wave,
        framing,
        known,
        is_removed=is_removed,
        layout=None if is_data.all() else FrameLayout(is_data, seen),
        is_cyclic=is_repeated or (not design.edge and framing.rows == framing.M),
        shift=plan.reach.shift,
        has_antennas=tx_antennas is not None,
    )


def _pilot(estimator: DataAided, setup: Setup) -> Pilot:
    is_data, known = setup.design.is_data, setup.known
    if estimator.pilot == "superimposed" or setup.has_antennas:
        added = check.frozen_copy(known if setup.has_antennas else known[0])
        return pilots.AddedPilot(setup.layout, added=added)
    return Pilot(FrameLayout(is_data, known[0]))
