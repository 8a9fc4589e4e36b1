"""Fits a BEM to slots of samples, by the compiled solver of src/estimation/bem."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import scipy

from ... import _checks as check
from ..._checks import Array
from ..._kernels import bem as kernels
from ...channel.paths import Paths
from ...modulation.framing import Framing
from ...modulation.precoded import Precoded, analyze, precoder_of, synthesize
from .bem import SlotBasis
from .bem_fit import SILENCE, BemFit, SoftSymbols, misfit_share
from .borders import Borders, fit_borders
from .cell_errors import belied_cells, cell_gains, posterior_errors
from .convergence import TIGHT, IterationLimit

# The most functions whose covariance is kept whole, since their cube is its cost.
MOST_COUPLED = 256


class SlotDesign(NamedTuple):
    """All of a fit that does not change from frame to frame; see src/estimation/bem."""

    basis: SlotBasis
    domain: str
    pilot: Array
    is_data: Array
    edge: int
    pilot_energy: float
    data_share: float
    has_gaps: bool
    data_shares: Array | None = None
    pilot_energies: Array | None = None
    pilot_groups: Array | None = None
    pilot_responses: Array | None = None
    borders: Borders | None = None


def _over(by_antenna: Array, frames: Array) -> Array:
    """The mean for each of these frames, as a value for all its cells."""
    return by_antenna[frames].mean(axis=1)[:, None, None]


def _with_guard(design: SlotDesign, pilot: Array) -> SlotDesign:
    """For pilots `(n_tx, M, N)` that are each one sample of every slot, amid empty rows."""
    impulses = design.basis.impulse_responses()
    profile, sent = abs(impulses) ** 2 @ design.basis.delay_shares, design.is_data.mean(axis=1)
    shares = np.fft.ifft(np.fft.fft(sent) * np.fft.fft(profile)).real.clip(0)
    rows = abs(pilot[..., 0]).argmax(axis=1)
    by_slot = pilot[np.arange(len(pilot)), rows]
    size = np.linalg.norm(by_slot[0])
    responses = np.array([size * np.roll(impulses.T, row, axis=1) for row in rows], order="C")
    design = design._replace(data_shares=shares, pilot_energies=abs(responses) ** 2)
    # Pilots with other Doppler shifts are orthogonal over the slots.
    is_alike = abs(by_slot @ by_slot.conj().T) > size**2 / 2
    turns = np.tril(is_alike, -1).sum(axis=1) // max(MOST_COUPLED // impulses.shape[1], 1)
    labels, groups = np.unique(turns * len(pilot) + is_alike.argmax(axis=1), return_inverse=True)
    if len(labels) == len(pilot):
        return design
    return design._replace(pilot_groups=groups.astype(check.INT64), pilot_responses=responses)


def slot_design(
    basis: SlotBasis, domain: str, pilot: Array, is_data: Array, edge: int, has_guard: bool
) -> SlotDesign:
    """The pilot comes as subcarriers by slots in that domain, and else as samples by slots."""
    own = np.fft.fft(pilot, norm="ortho") if domain == "doppler" else pilot
    energy, share = np.sum(abs(pilot) ** 2) / is_data.size, is_data.mean()
    has_gaps = domain == "frequency" and not pilot.any(axis=1).all()
    own = np.ascontiguousarray(own)
    design = SlotDesign(basis, domain, own, is_data, edge, energy, share, has_gaps)
    return _with_guard(design, pilot) if has_guard else design


@dataclass(eq=False)
class SlotFit(BemFit):
    """Its own arrays have a row a frame.

    Attributes:
        wave: For ideal pulses, OTFS without a prefix.
        is_cyclic: Whether the pilot's response is the same as with a cyclic prefix in each slot.
        received: `y` in the design's domain.
        cleaned: `received` without an added pilot, if the kernel can form that.
        at_borders: The rows of the slots that `design.borders` names.
        border_gains: And `border_error`; see `fit_borders`.
        cell_variances: Of the gains, summed over the transmit antennas, if there are `cell_maps`.
    """

    design: SlotDesign
    wave: Precoded
    framing: Framing
    is_cyclic: bool
    received: Array = field(init=False)
    cleaned: Array | None = None
    at_borders: Array | None = None
    border_gains: Array | None = None
    border_error: Array | None = None
    cell_variances: Array | None = None

    INPUTS = (*BemFit.INPUTS, "received", "at_borders")
    RESULTS = (*BemFit.RESULTS, "cleaned", "border_gains", "border_error", "cell_variances")

    def __post_init__(self) -> None:
        super().__post_init__()
        centred = self.centred(self.y)
        self.received = self.in_domain(centred, sending=False)
        if self.pilot.is_removed and self.is_cyclic and not self.shift:
            self.cleaned = np.empty_like(self.received)
        if (borders := self.design.borders) is not None:
            self.at_borders = self.slots(centred, sending=False)[..., borders.rows]

    @property
    def is_spectral(self) -> bool:
        return self.design.domain == "frequency"

    @property
    def is_spread(self) -> bool:
        precoder = precoder_of(self.wave) if self.is_spectral else None
        return precoder is not None and precoder.is_identity

    def slots(self, frames: Array, *, sending: bool) -> Array:
        """Sent or received frames as slots of samples, `(..., N, rows)`."""
        framing = self.framing
        streams = synthesize(self.wave, frames, self.threads, sending=sending)
        slots = streams[..., framing.start - framing.length * framing.prefix.wraps_slots :]
        slots = slots[..., : framing.period * framing.N].reshape(*frames.shape[:-2], framing.N, -1)
        return slots[..., -frames.shape[-2] :] if framing.prefix.wraps_slots else slots

    def centred(self, y: Array) -> Array:
        """Received frames without the Doppler shift that all paths share."""
        if not self.shift:
            return y
        framing = self.framing
        times, turns = framing.slot_times(framing.rows), np.zeros(framing.n_samples, y.dtype)
        seen_at = times - times % framing.M if framing.is_ideal else times
        turns[times] = np.exp(-2j * np.pi * self.shift * seen_at)
        streams = synthesize(self.wave, y, self.threads, sending=False)
        return analyze(self.wave, streams * turns, self.threads, sending=False)

    def in_domain(self, frames: Array, *, sending: bool) -> Array:
        if self.is_spread:
            return scipy.fft.fft(frames, axis=-2, norm="ortho")
        if self.design.domain != "time":
            return frames
        slots = self.slots(frames, sending=sending)[..., : self.wave.grid.M]
        return np.ascontiguousarray(slots.swapaxes(-1, -2))

    def as_frames(self, values: Array) -> Array:
        """From the design's domain."""
        frames = self.wave.unprecode(values) if self.design.domain == "time" else values
        return scipy.fft.ifft(frames, axis=-2, norm="ortho") if self.is_spread else frames

    def update(self, symbols: SoftSymbols | None, limit: IterationLimit) -> None:
        super().update(symbols, limit)
        if self.cell_maps is not None:
            self.cell_variances = self._cell_variances(self.cell_maps[:, 0])

    def _fit(self, symbols: SoftSymbols | None, limit: IterationLimit) -> None:
        given = symbols
        if symbols is not None:
            symbols = symbols._replace(means=self.in_domain(symbols.means, sending=True))
            if self.is_spread:  # each subcarrier has a share of all its slot's symbols
                each = symbols.variances.reshape(symbols.means.shape)
                pooled = each.mean(axis=-2, keepdims=True).repeat(self.framing.M, axis=-2)
                symbols = symbols._replace(variances=pooled.reshape(symbols.variances.shape))
        residuals = np.empty((*self.y.shape[:2], *self.design.is_data.shape), self.y.dtype)
        # Those frames' cells differ so in weight that early steps miss the weak ones. Where
        # symbols are unknown, the gains may still be as wrong as the pilot left them.
        is_uneven = self.uneven_frames() & (symbols is not None)
        kernels.fit(
            self.design,
            self.senders,
            self.received,
            self.noise_var,
            symbols,
            self.state,
            self.cleaned,
            residuals,
            steps=np.where(is_uneven, max(TIGHT.steps, limit.steps), limit.steps).astype(
                check.INT64
            ),
            tolerances=np.where(
                is_uneven, min(TIGHT.tolerance, limit.tolerance), float(limit.tolerance)
            ),
            least_errors=is_uneven * self.first_error,
            threads=self.threads,
            cell_maps=self.cell_maps,
        )
        self.misfit_shares[:] = 1
        if symbols is not None and (is_over := self.state.excess > 0).any():
            left = self.as_frames(residuals[is_over])
            self.misfit_shares[is_over] = misfit_share(left, self.state.excess[is_over])
        if self.design.borders is not None and self.at_borders is not None:
            self._update_borders(self.design.borders, self.at_borders, given)

    def _update_borders(self, borders: Borders, rows: Array, symbols: SoftSymbols | None) -> None:
        state, known = self.state, None
        if symbols is not None:
            slots = self.slots(symbols.means + self.pilot.known.astype(self.y.dtype), sending=True)
            known = slots[..., : self.framing.M], symbols.variances.mean(axis=(1, 2))
        noise = self._noise + state.interference.mean(axis=1)
        errors = state.errors.mean(axis=(1, 2))
        self.border_gains, self.border_error = fit_borders(
            borders, state.coefficients, errors + SILENCE, noise + SILENCE, known, rows
        )

    @property
    def paths(self) -> Paths:
        if self.design.borders is None or self.border_gains is None:
            return super().paths
        delays = self.design.borders.delays
        return self.design.basis.paths_at(delays, self.border_gains, self.sample_rate, self.shift)

    @property
    def error_var(self) -> Array:
        error = super().error_var
        return error if self.border_error is None else error + self.border_error

    def _cell_variances(self, information: Array) -> Array:
        basis, n_tx = self.design.basis, len(self.pilot.known)
        variances = np.empty(information.shape)
        variances[:] = self.state.errors.sum(axis=2).mean(axis=1)[:, None, None]
        is_small = basis.delay_shares.size * basis.doppler_shares.size <= MOST_COUPLED
        if is_small and (frames := np.flatnonzero(self.uneven_frames())).size:
            each = self.power[frames] / n_tx
            variances[frames] = n_tx * posterior_errors(basis, each, information[frames])
        return variances

    @property
    def _variance(self) -> Array:
        """The information's diagonal hides that whole regions of a frame may lack it."""
        if self.cell_variances is None:
            return super()._variance
        shares = self.pilot.is_data / self.pilot.is_data.sum()
        return np.maximum(super()._variance, np.sum(self.cell_variances * shares, axis=(1, 2)))

    def _by_symbol(self, values: Array) -> Array:
        """From the subcarriers'. A spread symbol lies on all those of its slot."""
        return values.mean(axis=-2, keepdims=True) if self.is_spread else values

    def cell_errors(self, frames: Array) -> Array:
        assert self.cell_maps is not None
        assert self.cell_variances is not None
        errors = self.cell_variances[frames] + self.cell_maps[frames, 1]
        return self._by_symbol(errors + _over(self.state.excess * self.misfit_shares, frames))

    def trust(self, frames: Array, precisions: Array, distances: Array) -> Array:
        basis, noise = self.design.basis, self._noise[frames, None, None, None] + SILENCE
        assumed = noise + self.error_var[frames, None, None, None]
        actual = noise + self.cell_errors(frames)[:, None]
        gains = (
            self._by_symbol(cell_gains(basis, self.state.coefficients[frames], assumed)) + SILENCE
        )
        # Only this share of a symbol's variance is noise. The rest is from the other cells.
        from_noise = np.minimum(precisions * assumed / gains, 1)
        factors = 1 / (1 + from_noise * (actual / assumed - 1))

        # The nearest point is no further than the one that was sent, so these have a mean of 1 at
        # most. What all cells have beyond that is noise, and is the fit's excess.
        misses, is_data = (distances * precisions * factors).mean(axis=1), self.pilot.is_data
        usual = np.median(misses[:, is_data], axis=1) / math.log(2)
        misses /= np.maximum(usual, 1)[:, None, None]
        is_belied = belied_cells(basis, misses, is_spread=self.is_spread)
        beyond = is_belied * np.maximum(misses - 1, 0) * actual[:, 0]
        self.belied[frames] = beyond.mean(axis=(1, 2))
        # Without those decisions, the pilot and the cells around decide there.
        return factors * ~(is_belied & self.locked_frames()[frames, None, None])[:, None]

    def without_pilot(self) -> Array | None:
        return None if self.cleaned is None else self.as_frames(self.cleaned)
