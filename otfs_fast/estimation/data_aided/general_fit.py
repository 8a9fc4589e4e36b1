"""Fits a BEM through any waveform, by conjugate gradients on products with its own maps.

With `A` as in products.py:

    c = (A^H W A + prior^-1)^-1 A^H W y

A step takes one demodulation and one adjoint of it, however many functions there are. The weights
`W`, the errors and the stopping rule are those of src/estimation/bem/fit.cpp with a guard of rows.
Only the data's unknown parts count in full here, even where they cancel.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._checks import Array
from ...operators.sample_maps import SampleMaps
from .bem import Basis, BemRange, arcsine, principal_paths
from .bem_fit import LEAST_NOISE, SILENCE, BemFit, FitState, SoftSymbols, misfit_share
from .convergence import IterationLimit, departures
from .pilots import random_phases
from .products import FilterBank, Products, bank_of

MAX_ENTRIES, ENTRIES_AT_ONCE = 2**26, 2**19
# The waveform is measured on at least this many cells, this many of each row, and this many
# errors. A power's deviation is one over the root of its cells: 0.1 dB, and 0.5 dB for a row's.
PROBED_CELLS, PROBED_COLUMNS, PROBED_ERRORS = 2048, 64, 4
# It only decides on a warning: the pilot sees some sum of the strongest functions 20 dB worse than
# another, so that this sum's error is 100 times as large.
LEAST_SEEN = 0.01


class GeneralDesign(NamedTuple):
    """What is measured of a waveform, once.

    Attributes:
        scale: The factor on received frames that leaves their noise the variance of the samples'.
        data_shares: Of the data's power, in each received row.
        pilot_responses: Through each delay function, `(n_tx * delays, rows, at most N)`. Each
            row is in coordinates of its own, which keep its inner products.
        noise_gain: The noise's power where a fit's errors are, over its mean. A receiver's window
            raises both in the same cells.
        is_ambiguous: Whether the pilot's responses to the strongest functions are almost alike.
    """

    maps: SampleMaps
    basis: Basis
    scale: float
    bank: FilterBank
    data_shares: Array
    pilot_responses: Array
    noise_gain: float
    is_ambiguous: bool


def _parts(points: Array, samples: int) -> list[Array]:
    """Runs of paths whose responses, of so many samples each, are formed at once."""
    step = max(ENTRIES_AT_ONCE // 4 // samples, 1)
    return [points[first : first + step] for first in range(0, points.size, step)]


def _responses(maps: SampleMaps, x: Array, delays: Array, doppler: float) -> Array:
    """Of unit paths to frames `(frames, M, N)`: `(delays, frames, rows, N)`."""
    rotation = maps.rotations(np.array([doppler])).astype(x.dtype)
    delayed = (maps.delayed(x[None], some, 1)[0] for some in _parts(delays, len(x) * rotation.size))
    return np.concatenate([maps.demodulate(one.swapaxes(0, 1) * rotation, 1) for one in delayed])


def measured_basis(maps: SampleMaps, reach: BemRange, scale: float) -> Basis:
    """The principal components of the responses along each axis, at both ends of the other.

    So each function has unit power as the receiver sees it, after any windows and aliasing.
    """
    carrier, grid = maps.carrier, maps.carrier.grid
    delay_turns = reach.delay * carrier.oversampling
    doppler_turns = 2 * reach.doppler * carrier.n_samples / carrier.oversampling
    paths = 2.5 * max(delay_turns, doppler_turns)
    if paths * max(grid.size, paths) > MAX_ENTRIES:
        raise ValueError(
            f"DataAided measures this waveform with at most {MAX_ENTRIES} paths times cells, got "
            f"about {paths:.0f} x {grid.size}; use a smaller frame or range"
        )
    # Integers are always among them: without a prefix on each slot, the response jumps there.
    delays = np.arange(math.floor(reach.delay) + 1.0)
    if not reach.integer_delays:
        delays = np.union1d(delays, reach.delay / 2 * (1 + arcsine(delay_turns)))
    dopplers = reach.shift + reach.doppler * arcsine(doppler_turns)
    # Each end has its own probes, so one response holds both. Single precision resolves the shares.
    count = math.ceil(PROBED_CELLS / grid.size)
    probes = (random_phases((2, count, *grid.shape)) / math.sqrt(2)).astype(np.complex64)
    ends = maps.rotations(dopplers[[0, -1]]).astype(np.complex64)[:, None, None]
    delayed = maps.delayed(probes, delays[[0, -1]], 1)
    at_ends = delayed[0, :, 0] + delayed[1, :, 1]

    def of_delays(some: Array) -> Array:
        return np.sum(maps.delayed(probes, some, 1) * ends, axis=0).swapaxes(0, 1)

    def of_dopplers(some: Array) -> Array:
        return maps.rotations(some).astype(np.complex64)[:, None] * at_ends

    by_delay, by_doppler = (
        np.concatenate([maps.demodulate(samples(some), 1) for some in _parts(points, at_ends.size)])
        for samples, points in ((of_delays, delays), (of_dopplers, dopplers))
    )
    in_delay, delay_shares = principal_paths(by_delay, delays)
    in_doppler, doppler_shares = principal_paths(by_doppler, dopplers - reach.shift)
    gain = scale * math.sqrt(np.mean(abs(by_delay) ** 2, dtype=float))
    in_delay = in_delay._replace(gains=in_delay.gains / gain)
    return Basis(in_delay, delay_shares, in_doppler, doppler_shares)


def general_design(
    maps: SampleMaps, reach: BemRange, known: Array, is_data: Array
) -> GeneralDesign:
    """For the pilot `known`, as it lies in the frame."""
    like_noise = random_phases((1, 1, *maps.carrier.received_shape))
    scale = math.sqrt(like_noise.size) / float(
        np.linalg.norm(maps.demodulate_adjoint(like_noise, 1))
    )
    basis = measured_basis(maps, reach, scale)

    data = is_data * random_phases((math.ceil(PROBED_COLUMNS / is_data.shape[1]), *is_data.shape))
    of_data = _responses(maps, data.astype(np.complex64), basis.delays.points, reach.shift)
    shares = np.mean(abs(of_data) ** 2, axis=(0, 1, 3), dtype=float)
    shares *= is_data.mean() / shares.mean()

    of_pilot = _responses(maps, known, basis.delays.points, reach.shift)
    by_function = scale * np.einsum("pd,ptmn->tdmn", basis.delays.gains, of_pilot)
    by_row = by_function.reshape(-1, *by_function.shape[2:]).transpose(1, 2, 0)
    responses = np.asarray(np.linalg.qr(by_row, mode="r")).transpose(2, 0, 1).copy()

    delayed = basis.delays.gains.T[:2] @ maps.delayed(known[None, :1], basis.delays.points, 1)[0, 0]
    rotations = basis.dopplers.gains.T[:2] @ maps.rotations(basis.dopplers.points + reach.shift)
    strongest = maps.demodulate(delayed[:, None] * rotations, 1).reshape(-1, like_noise.size)
    seen = np.linalg.svd(strongest, compute_uv=False) ** 2
    is_ambiguous = seen[-1] < LEAST_SEEN * seen[0]
    bank = bank_of(maps, basis, reach.shift)
    design = GeneralDesign(maps, basis, scale, bank, shares, responses, 1.0, is_ambiguous)
    return design._replace(noise_gain=_noise_gain(design, data[:1, None]))


def _noise_gain(design: GeneralDesign, x: Array) -> float:
    """For errors like a fit's at 20 dB, which are even over the functions that matter there."""
    priors = np.outer(design.basis.delay_shares, design.basis.doppler_shares)
    errors = random_phases((1, PROBED_ERRORS, 1, *priors.shape)) / np.sqrt(
        1 / priors + 100 * x.size
    )
    responses = Products(design.bank, x, design.scale, 1).forward(errors)
    seen = design.scale * design.maps.demodulate_adjoint(responses, 1)
    return float(np.sum(abs(seen) ** 2) / np.sum(abs(responses) ** 2))


def _row_energies(frames: Array) -> Array:
    parts = frames.view(frames.real.dtype)
    return np.einsum("...n,...n->...", parts, parts).astype(float)


def _total(terms: Array) -> Array:
    """Over each receive antenna's coefficients."""
    return terms.real.sum(axis=(2, 3, 4), keepdims=True)


class _Posterior:
    """The coefficients' covariance, `(A^H W A + prior^-1)^-1`, which also preconditions the steps.

    The pilot's part of `A^H W A` is exact across antennas and delay functions, since the weights
    leave it only a few rows to tell them apart by. Doppler functions and data count as orthogonal.
    """

    def __init__(
        self, design: GeneralDesign, weights: Array, from_data: Array, power: Array
    ) -> None:
        """`weights` are `(frames, n_rx, rows)`; `from_data` and `power` `(frames, n_rx, n_tx)`."""
        basis, responses, n_tx = design.basis, design.pilot_responses, from_data.shape[2]
        shares, count = basis.doppler_shares, len(responses)
        weighted = (responses.conj() * weights[:, :, None, :, None]).reshape(
            *power.shape[:2], count, -1
        )
        information = weighted @ responses.reshape(count, -1).T
        information += from_data.repeat(count // n_tx, axis=2)[..., None] * np.eye(count)
        roots = np.sqrt(power[..., None] * basis.delay_shares).reshape(*power.shape[:2], count, 1)
        values, vectors = np.linalg.eigh(roots * information * roots.swapaxes(2, 3))
        self.vectors, self.gains = (
            roots * vectors,
            shares / (1 + values.clip(0)[..., None] * shares),
        )
        self.effective = np.sum(1 - self.gains / shares, axis=(2, 3))[..., None, None, None]
        self.errors = (
            (abs(self.vectors) ** 2 @ self.gains).reshape(*from_data.shape, -1).sum(axis=3)
        )

    def times(self, c: Array) -> Array:
        parts = self.vectors.conj().swapaxes(2, 3) @ c.reshape(self.gains.shape)
        return (self.vectors @ (self.gains * parts)).reshape(c.shape)


def _descend(
    A: Products,
    c: Array,
    residual: Array,
    weights: Array,
    priors: Array,
    posterior: _Posterior,
    limit: IterationLimit,
) -> None:
    """Improves `c` and its `residual` in place."""
    real, effective = residual.real.dtype, posterior.effective
    direction, before, is_active = np.zeros_like(c), np.ones_like(effective), effective > 0
    for _ in range(limit.steps):
        gradient = A.adjoint(residual * weights.astype(real)[..., None]) - c / priors
        scaled = posterior.times(gradient)
        now = _total(gradient.conj() * scaled) + SILENCE
        direction, before = scaled + direction * (now / before), now
        slope, image = _total(gradient.conj() * direction), A.forward(direction)
        curvature = np.sum(weights * _row_energies(image), axis=2).reshape(slope.shape)
        curvature += _total(abs(direction) ** 2 / priors) + SILENCE
        length = is_active * slope / curvature
        c += length * direction
        residual -= image * length[..., 0].astype(real)
        is_active &= length * slope >= limit.tolerance * effective
        if not is_active.any():
            break


@dataclass(eq=False)
class GeneralFit(BemFit):
    design: GeneralDesign

    @property
    def error_var(self) -> Array:
        """In the frames as they came."""
        return super().error_var / self.design.scale**2

    @cached_property
    def _of_pilot(self) -> Products:
        return self._products(self.pilot.known[None])

    def _products(self, x: Array) -> Products:
        frames = x.astype(self.y.dtype, copy=False)
        return Products(self.design.bank, frames, self.design.scale, self.threads)

    def without_pilot(self) -> Array | None:
        if not self.pilot.is_removed:
            return None
        return self.y - self._of_pilot.received(self.state.coefficients)

    def _fit(self, symbols: SoftSymbols | None, limit: IterationLimit) -> None:
        bank, pilot = self.design.bank, self.pilot.known.astype(self.y.dtype)
        signals = max(len(pilot) * bank.mixing.shape[1], self.y.shape[1])
        step = max(ENTRIES_AT_ONCE // (signals * bank.rotations[16].shape[1]), 1)
        for first in range(0, len(self.y), step):
            part = slice(first, first + step)
            state = FitState(*(array[part] for array in self.state))
            if symbols is None:
                state.coefficients[:], state.excess[:] = 0, 0
                self._solve(part, state, self._of_pilot, self.senders.loads[None, None], limit)
            else:
                A = self._products(symbols.means[part] + pilot)
                self._solve(part, state, A, symbols.variances[part, None, :, 0], limit)

    def _solve(
        self, part: slice, state: FitState, A: Products, unknown: Array, limit: IterationLimit
    ) -> None:
        """`unknown` is the data's variance, `(frames, 1, n_tx)`."""
        design, shares, basis = self.design, self.design.data_shares, self.design.basis
        y = design.maps.whitened(self.y[part], self.threads).astype(complex) * design.scale
        noise_var = self.noise_var[part, None]
        cells, columns = y[0, 0].size, y.shape[3]
        # In units of the received power, so that single precision holds any scale.
        level = _row_energies(y).sum(axis=2) / cells
        unit = level + noise_var + 1e-280
        amplitude, noise = np.sqrt(unit)[..., None, None], np.maximum(noise_var / unit, LEAST_NOISE)
        by_function = (
            _row_energies(design.pilot_responses).sum(axis=1).reshape(unknown.shape[2], -1)
        )
        sent = (
            self.senders.data_power * shares.mean()
            + np.sum(by_function @ basis.delay_shares) / cells
        )
        power = np.maximum(level / unit - noise, 2 * noise / math.sqrt(cells)) / sent
        power = power[..., None] * self.senders.powers
        interference = np.sum(unknown * power, axis=2) * shares.mean()
        can_cancel = unknown.shape[2] > 1 and A is not self._of_pilot

        c, residual = (
            state.coefficients / amplitude[..., None],
            (y / amplitude).astype(self.y.dtype),
        )
        if c.any():
            residual -= A.forward(c)

        # What the last fit left unexplained counts as noise, or wrong decisions would be fitted.
        earlier = state.excess / unit

        def weights_amid(of_data: Array) -> Array:
            floor = noise * design.noise_gain + earlier
            return 1 / (floor[..., None] + of_data[..., None] * shares / shares.mean())

        # Unknown parts cancel through whatever channel they were detected with, so a weak
        # residual earns them no more weight.
        weights = weights_amid(interference)
        from_data = (
            (self.senders.loads - unknown).clip(0)
            * columns
            * np.sum(weights * shares, axis=2, keepdims=True)
        )
        priors = power[..., None, None] * np.outer(basis.delay_shares, basis.doppler_shares)
        posterior = _Posterior(design, weights, from_data, power)

        _descend(A, c, residual, weights, priors, posterior, limit)

        left = _row_energies(residual).sum(axis=2) / cells
        excess, lack = departures(left, noise, interference, cells)
        if (cancelled := lack * can_cancel).any():
            # But what cancels does not disturb the pilot either, which is known beforehand.
            posterior = _Posterior(design, weights_amid(interference - cancelled), from_data, power)
        self.misfit_shares[part] = 1
        if from_data.any() and (is_over := excess > 0).any():
            self.misfit_shares[part][is_over] = misfit_share(residual[is_over], excess[is_over])
        c *= amplitude[..., None]
        state.progress[:] = np.sum(abs(c - state.coefficients) ** 2, axis=(2, 3, 4))
        state.coefficients[:] = c
        state.errors[:] = posterior.errors * unit[..., None]
        state.excess[:], state.cancelled[:] = excess * unit, cancelled * unit
        state.interference[:] = (interference + np.maximum(excess, earlier)) * unit
