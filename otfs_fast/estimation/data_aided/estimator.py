"""Channel estimation from a small pilot and the data."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass, replace
from functools import lru_cache, partial
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from ... import _checks as check
from ..._blocks import Context, Setting, built_in
from ..._checks import Array
from ...channel.correlation import MAX_STREAMS
from ...channel.paths import Paths, Spread
from ...grid import FrameLayout, Grid
from ...modulation.carrier import Carrier, carrier_of
from ...modulation.framing import Framing
from ...modulation.precoded import Precoded
from ...modulation.prefix import NO_PREFIX
from ...modulation.waveforms import Waveform
from ...operators.sample_maps import SampleMaps
from ...runtime import resolve_threads
from ..base import ChannelEstimate
from ..dmrs.estimator import DMRS, PATTERN_SETTINGS, check_density, config_of, takes_dmrs
from ..dmrs.interpolation import interpolator_of
from ..dmrs.pattern import Config, pattern_of
from ..pilot import Pilot
from . import pilots
from .bem import BemRange, basis_of
from .bem_fit import BemFit, PlacedPilot, Senders
from .bem_range import RANGE_SETTINGS, check_range, reach_for
from .borders import borders_of
from .convergence import TIGHT, limit_for
from .general_fit import GeneralDesign, GeneralFit, general_design
from .slot_fit import SlotDesign, SlotFit, slot_design

PILOTS = ("embedded", "superimposed", "scattered", "dmrs")
SETTINGS = {
    "method": Setting(
        str,
        "embedded, superimposed, scattered or dmrs; or by waveform",
        "pilot",
        tried=("embedded", "superimposed", "scattered", "dmrs"),
    ),
    "pilot_power_db": Setting(float, "over a data symbol", "power_db", unit="dB"),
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

    owner: DataAided

    def __call__(
        self, carrier: Grid | Waveform, spread: Spread | None = None, tx_antennas: int | None = None
    ) -> Pilot:
        described = carrier_of(carrier)
        plan = _plan(self.owner, described, spread, tx_antennas)
        known, is_data, is_removed = _placed(self.owner, described, plan)
        known = known[0] if tx_antennas is None else known
        if not is_removed or (tx_antennas is None and self in ("scattered", "dmrs")):
            return Pilot(FrameLayout(is_data, known))
        empty = FrameLayout(np.broadcast_to(is_data, known.shape), np.zeros(known.shape))
        return pilots.AddedPilot(None if is_data.all() else empty, added=check.frozen_copy(known))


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
            `"superimposed"`, added to the data of those or any other waveform; `"scattered"`,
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
        """Warn if the link's channel is outside the range that it assumes."""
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
        return self.first_fit(
            received,
            carrier,
            spread,
            noise_var,
            bits=None,
            tx_antennas=tx_antennas,
            threads=threads,
        )

    def first_fit(
        self,
        received: ArrayLike,
        carrier: Grid | Waveform,
        spread: Spread | None,
        noise_var: ArrayLike,
        *,
        bits: float | None,
        tx_antennas: int | None = None,
        threads: int | None = 1,
    ) -> ChannelEstimate:
        """What the library's receiver starts from, for symbols as hard to tell as `bits` bits."""
        described, workers = carrier_of(carrier), resolve_threads(threads)
        if tx_antennas is None:
            y = check.signal("received", received, described.received_shape)[..., None, :, :]
        else:
            y = check.signal("received", received, (None, *described.received_shape))
        batch, frames = y.shape[:-3], y.reshape(math.prod(y.shape[:-3]), *y.shape[-3:])
        variances = check.variance_per_frame(noise_var, batch)
        fit = fit_to_pilot(self, frames, described, spread, variances, bits, tx_antennas, workers)
        found = fit.concluded()
        paths = found.paths[:, 0, 0] if tx_antennas is None else found.paths
        gains, delays, dopplers = (
            a.reshape(batch + a.shape[1:]) for a in (paths.gains, paths.delays, paths.dopplers)
        )
        return ChannelEstimate(Paths(gains, delays, dopplers), np.reshape(found.error_var, batch))


def fit_to_pilot(
    estimator: DataAided,
    y: Array,
    carrier: Carrier,
    spread: Spread | None,
    noise_var: ArrayLike,
    bits: float | None,
    tx_antennas: int | None = None,
    threads: int = 1,
    rate: float = 1.0,
    senders: Senders | None = None,
    by_cell: bool = False,
) -> BemFit:
    """For frames `(frames, n_rx, rows, N)`, whose pilot was made with this `tx_antennas`.

    It converges as far as symbols of `bits` bits need, or fully if no refits are to follow.
    `rate` is that of a code whose decoder takes part in them. By default the `senders` are alike.
    With `by_cell`, a fit to subcarriers can also tell its error in each cell.
    """
    plan = _plan(estimator, carrier, spread, tx_antennas)
    variances = check.variance_per_frame(noise_var, y.shape[:1])
    senders = senders or Senders(*np.ones((2, plan.n_tx)))
    fit = _fit(estimator, carrier, plan, senders, y, variances, threads)
    if by_cell and fit.is_spectral:
        fit.cell_maps = np.empty((len(y), 2, *fit.pilot.is_data.shape))
    limit = TIGHT
    # A DMRS hardly sees some sums of ports or of functions. Steps along those gain little, though
    # their error is large in the other slots.
    if bits is not None and estimator.dmrs is None:
        limit = limit_for(bits, is_ofdm=fit.is_spectral)
    if bits is not None and estimator.pilot == "superimposed" and plan.domain:
        _check_convergence(estimator, plan, bits * rate)
        limit = limit_for(bits * plan.n_tx, is_ofdm=fit.is_spectral, is_blind=True)
    fit.update(None, limit)
    return fit


def _check_convergence(estimator: DataAided, plan: _Plan, bits: float) -> None:
    """The first estimate's error `e` acts as noise, and must leave room for the information.

    That is Shannon's `bits < log2(1 + 1 / e)`. The advice is the default pilot's margin for QPSK.
    """
    power = float(np.mean(abs(_design(estimator, plan).pilot) ** 2))
    lack = pilots.first_error(plan.framing, plan.reach, plan.n_tx, power) * (2**bits - 1)
    if lack > 1:
        enough = power * lack / ((2**2 - 1) * pilots.FIRST_ERROR)
        check.warn(
            f"a superimposed pilot of {10 * math.log10(power):.1f} dB is too weak for this channel "
            "and constellation, so the estimate will not always converge; raise power_db to "
            f"{10 * math.log10(enough):.0f}, or use turbo_passes or another pilot"
        )


class _Plan(NamedTuple):
    """All that the pilot and the solver's tables depend on, besides the estimator.

    Attributes:
        framing: For a waveform without slots, those of its frame alone.
        domain: That of the slots' solver, or None where the general one is needed.
        is_removed: See `PlacedPilot`.
    """

    framing: Framing
    domain: str | None
    keeps_rows: bool
    is_removed: bool
    reach: BemRange
    n_tx: int
    dmrs: Config | None


def _plan(
    estimator: DataAided, carrier: Carrier, spread: Spread | None, tx_antennas: int | None
) -> _Plan:
    grid, precoder, domain, dmrs = carrier.grid, carrier.precoder, None, None
    # Nothing is known of a user's own maps, so they may be those of delay-Doppler cells.
    keeps_rows = precoder is None or precoder.keeps_rows
    suited = "embedded" if keeps_rows else None
    suited = "scattered" if precoder and precoder.is_spectral else suited
    if precoder and carrier.framing and not carrier.has_windows:
        domain = "doppler" if precoder.is_zak else "frequency" if precoder.is_spectral else "time"
        # Each of DFT-s-OFDM's slots has its own SNR, and so needs its own symbol variance.
        if precoder.is_identity and estimator.pilot == "superimposed":
            domain = "frequency" if carrier.framing.prefix.wraps_slots else domain
    if estimator.dmrs is not None:
        dmrs = config_of(
            replace(estimator.dmrs, power_db=estimator.power_db), carrier.public, tx_antennas
        )
        domain = "frequency"  # only that keeps the slots without data apart from the others
    elif estimator.pilot not in (suited, "superimposed"):
        others = "dmrs" if takes_dmrs(carrier.public) else None, suited
        listed = ", ".join(repr(name) for name in others if name)
        raise ValueError(
            f"for {type(carrier.wave).__name__} the pilot must be "
            f"{listed and f'{listed} or '}'superimposed', got {estimator.pilot!r}"
        )
    n_tx = 1 if tx_antennas is None else check.integer("tx_antennas", tx_antennas, 1, MAX_STREAMS)
    reach = reach_for(estimator, spread, grid, can_shift=True, in_slots=domain is not None)
    reach = reach if carrier.framing else reach._replace(integer_delays=False)
    framing = carrier.framing or Framing(*grid.shape, NO_PREFIX, 0)
    is_removed = estimator.pilot != "embedded" or tx_antennas is not None or domain is None
    plan = _Plan(framing, domain, keeps_rows, is_removed, reach, n_tx, dmrs)
    _check_density(estimator, plan, grid)
    return plan


def _check_density(estimator: DataAided, plan: _Plan, grid: Grid) -> None:
    """Warn if the pilot cannot tell all channels in range apart."""
    framing, reach, rate = plan.framing, plan.reach, grid.sample_rate
    if plan.dmrs is not None:
        interpolator = interpolator_of(plan.dmrs, framing, reach)
        check_density(interpolator, reach, grid, has_refits=estimator.refits > 0)
    elif estimator.pilot == "embedded" and reach.doppler * framing.period > 0.5:
        check.warn(
            "an embedded pilot sees Doppler up to "
            f"+-{rate / framing.period / 2:g} Hz (half the slot rate), less than "
            "the range to fit, so the estimate may not converge; use a wider subcarrier spacing"
        )
    elif estimator.pilot == "scattered" and pilots.comb_aliases(
        framing, reach, plan.n_tx, estimator.spacing
    ):
        check.warn(
            f"the scattered pilots are too sparse for delays up to {reach.delay / rate:.3g} s "
            f"with a Doppler range of +-{reach.doppler * rate:.0f} Hz, so the estimate may not "
            "converge; use a smaller spacing (pilot_spacing), or another subcarrier spacing"
        )


def _signals(estimator: DataAided, plan: _Plan) -> pilots.PilotSignals:
    """As `slot_design` takes them, or for the general solver as they lie in the frame."""
    framing, domain, keeps_rows, _, reach, n_tx, dmrs = plan
    power_db, guard = estimator.power_db, estimator.guard_delay_bins
    if dmrs is not None:
        return pilots.PilotSignals(pattern_of(dmrs).cells, pattern_of(dmrs).is_data)
    if estimator.pilot == "scattered":
        return pilots.scattered(framing, reach, n_tx, estimator.spacing, power_db)
    if estimator.pilot == "embedded":
        return pilots.embedded(framing, reach, n_tx, guard, power_db, has_tails=not domain)
    if not domain:
        return pilots.like_noise(framing, reach, n_tx, power_db)
    signals, is_data = pilots.superimposed(framing, reach, n_tx, power_db, keeps_rows)
    if domain == "frequency":
        signals = np.fft.fft(signals, axis=1, norm="ortho")
    return pilots.PilotSignals(signals, is_data)


@lru_cache(maxsize=16)
def _design(estimator: DataAided, plan: _Plan) -> SlotDesign:
    framing, reach, (signals, is_data) = plan.framing, plan.reach, _signals(estimator, plan)
    edge, basis = pilots.edge_of(framing, reach), basis_of(framing, reach)
    assert plan.domain is not None
    design = slot_design(basis, plan.domain, signals, is_data, edge, estimator.pilot == "embedded")
    if reach.integer_delays or not edge:
        return design
    shares = is_data.mean(axis=1 if plan.keeps_rows else None) * np.ones(framing.M)
    return design._replace(borders=borders_of(framing, basis, reach.delay, edge, shares))


@lru_cache(maxsize=8)
def _general_design(estimator: DataAided, plan: _Plan, maps: SampleMaps) -> GeneralDesign:
    return general_design(maps, plan.reach, *_signals(estimator, plan))


def _placed(estimator: DataAided, carrier: Carrier, plan: _Plan) -> PlacedPilot:
    if plan.domain is None:
        return PlacedPilot(*_signals(estimator, plan), plan.is_removed)
    design, wave = _design(estimator, plan), cast(Precoded, carrier.wave)
    known = wave.unprecode(design.pilot) if plan.domain == "time" else design.pilot
    if plan.dmrs is not None:
        known = pattern_of(plan.dmrs).signals
    elif plan.domain == "frequency" and plan.keeps_rows:
        known = np.fft.ifft(known, axis=1, norm="ortho")
    return PlacedPilot(known, design.is_data, plan.is_removed)


def _fit(
    estimator: DataAided,
    carrier: Carrier,
    plan: _Plan,
    senders: Senders,
    y: Array,
    noise_var: Array,
    threads: int,
) -> BemFit:
    """By the slots' solver where the waveform offers them. Nothing is fitted yet."""
    pilot, framing = _placed(estimator, carrier, plan), plan.framing
    shared = pilot, senders, carrier.grid.sample_rate, plan.reach.shift, y, noise_var, threads
    if plan.domain is None:
        general = _general_design(estimator, plan, SampleMaps(carrier))
        if general.is_ambiguous:
            check.warn(
                f"with {type(carrier.wave).__name__}, this pilot does not tell delays or Doppler "
                "shifts apart, so error_var is too low; use pilot='superimposed'"
            )
        return GeneralFit(general, *shared)
    design = _design(estimator, plan)
    # A superimposed pilot is the same in each slot, so one slot is the next one's prefix.
    is_repeated = estimator.pilot == "superimposed" and framing.prefix.wraps_frame
    is_repeated &= framing.length >= plan.reach.delay and framing.prefix_weights() is None
    is_cyclic = is_repeated or (not design.edge and framing.rows == framing.M)
    return SlotFit(design, *shared, cast(Precoded, carrier.wave), framing, is_cyclic)
