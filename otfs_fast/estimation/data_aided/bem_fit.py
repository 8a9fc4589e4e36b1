"""A BEM's fit to received frames, from a pilot and the data: all that its two solvers share."""

import copy
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from ... import _checks as check
from ..._checks import Array
from ...channel.paths import Paths
from ..base import ChannelEstimate
from .convergence import IterationLimit, has_not_converged

# As a share of the channel's power, a residual below this is not worth a warning.
LEAST_RESIDUAL = 1e-3
ODD_FRAME = 8  # nor is what befalls fewer than one frame in so many
SILENCE = 1e-50  # no frame is taken to be weaker than about this
LEAST_NOISE = 1e-6  # of the channel's power: about the accuracy of the BEM


class SoftSymbols(NamedTuple):
    """The data as far as they are known, `(frames, n_tx, M, N)`, and the variances of the rest.

    There is one variance for each frame and antenna, or for OFDM one for each cell.
    """

    means: Array
    variances: Array


class Senders(NamedTuple):
    """What is known of each transmit antenna beforehand.

    Attributes:
        powers: Its channel's expected power, over the mean of all.
        loads: The share of the data cells that it sends on.
    """

    powers: Array
    loads: Array

    @property
    def data_power(self) -> float:
        """Of all together, in a data cell."""
        return float(self.powers @ self.loads)


def misfit_share(residuals: Array, excess: Array) -> Array:
    """Of the excess in each of the frames `(frames, rows, N)`, the share that all cells have.

    A wrong channel leaves such a Gaussian residual, whose median power is `ln 2` of its mean. A
    wrong decision leaves one in a few cells alone.
    """
    powers = abs(residuals.astype(complex)) ** 2
    in_few = powers.mean(axis=(1, 2)) - np.median(powers, axis=(1, 2)) / math.log(2)
    return np.clip(1 - in_few / excess, 0, 1)


def _over_antennas(values: Array) -> Array:
    """Their mean, for which NumPy's own takes several times as long on so few."""
    return np.add.reduce(values, axis=1) / values.shape[1]


class FitState(NamedTuple):
    """By frame and receive antenna; see `FitJob` in src/estimation/bem/bem.h."""

    coefficients: Array
    errors: Array
    excess: Array
    progress: Array
    interference: Array
    cancelled: Array


class PlacedPilot(NamedTuple):
    """A pilot as it lies in the frame.

    Attributes:
        known: `(n_tx, M, N)`.
        is_data: `(M, N)`.
        is_removed: Whether the detector gets frames without the pilot's response.
    """

    known: Array
    is_data: Array
    is_removed: bool

    @property
    def is_under_data(self) -> bool:
        """Whether most of its energy is in the data's cells."""
        energies = abs(self.known) ** 2
        return bool(np.sum(energies * self.is_data) > energies.sum() / 2)


@dataclass(eq=False)
class BemFit(ABC):
    """The channel of each frame of a batch, as known so far. It serves as a `ChannelEstimate`.

    Attributes:
        design: The solver's tables, with their `basis`.
        shift: The middle of the Doppler range, in cycles per sample.
        y: `(frames, n_rx, rows, N)`.
        misfit_shares: Of each excess, what the channel's error may have left.
        first_error: That of the fit to the pilot alone, by frame.
        belied: By frame, the least error that the last decisions showed beyond the stated one.
        cell_maps: As in `FitJob`, if the fit is to tell its error in each cell.
    """

    design: Any
    pilot: PlacedPilot
    senders: Senders
    sample_rate: float
    shift: float
    y: Array
    noise_var: Array
    threads: int
    state: FitState = field(init=False)
    misfit_shares: Array = field(init=False)
    first_error: Array = field(init=False)
    belied: Array = field(init=False)
    cell_maps: Array | None = field(init=False, default=None)

    # The arrays with a row a frame, besides `state`, that `update` reads and that it writes.
    INPUTS: ClassVar[tuple[str, ...]] = "y", "noise_var", "first_error"
    RESULTS: ClassVar[tuple[str, ...]] = "misfit_shares", "belied", "cell_maps"

    def __post_init__(self) -> None:
        basis, shape = self.design.basis, (*self.y.shape[:2], len(self.pilot.known))
        functions = basis.delay_shares.size, basis.doppler_shares.size
        self.state = FitState(
            np.zeros(shape + functions, complex), np.zeros(shape), *np.zeros((4, *shape[:2]))
        )
        self.misfit_shares = np.ones(shape[:2])
        self.first_error, self.belied = np.zeros((2, len(self.y)))

    @abstractmethod
    def _fit(self, symbols: SoftSymbols | None, limit: IterationLimit) -> None:
        """The solver's part of `update`."""

    def update(self, symbols: SoftSymbols | None, limit: IterationLimit) -> None:
        """Go on with these symbols, or without them start again from the pilot."""
        self._fit(symbols, limit)
        if symbols is None:
            self.first_error = _over_antennas(self.state.errors.sum(axis=2))

    @property
    def is_spectral(self) -> bool:
        """Whether it fits subcarriers, and takes a variance for each symbol."""
        return False

    @property
    def is_spread(self) -> bool:
        """Whether frames of samples are fitted as subcarriers, as DFT-s-OFDM's with DMRS are."""
        return False

    def without_pilot(self) -> Array | None:
        """`y` less the response of a pilot that `is_removed`, if the solver has formed that."""
        return None

    def cell_errors(self, frames: Array) -> Array:
        """For each cell of these frames, what `error_var` is for all. It needs `cell_maps`."""
        raise NotImplementedError

    def uneven_frames(self) -> Array:
        """Whether a cell's own error matters: the pilot left one that outweighs the noise."""
        if self.cell_maps is None:
            return np.zeros(len(self.y), bool)
        return self.first_error > self._noise

    def locked_frames(self) -> Array:
        """Whether decisions show more error than the last fit moved by, and so hold it in place."""
        return self.uneven_frames() & (self.belied > _over_antennas(self.state.progress))

    def trust(self, frames: Array, precisions: Array, distances: Array) -> Array:
        """Factors on these frames' precisions, from a detector that took `error_var` for all cells.

        `distances` are the squared ones from its estimates to the nearest points, which can belie
        the fit. All are `(frames, n_tx, M, N)`. It needs `cell_maps`.
        """
        raise NotImplementedError

    def of(self, frames: Array) -> Self:
        """A copy for some of the frames."""
        part = copy.copy(self)
        part.state = FitState(*(array[frames] for array in self.state))
        for name in (*self.INPUTS, *self.RESULTS):
            if (array := getattr(self, name)) is not None:
                is_y = array is self.y and name != "y"
                setattr(part, name, part.y if is_y else array[frames])
        return part

    def take_over(self, frames: Array, part: Self) -> None:
        """From a copy for these frames, which has been updated since."""
        for mine, theirs in zip(self._results(), part._results(), strict=True):
            if mine is not None:
                mine[frames] = theirs

    def _results(self) -> tuple[Array | None, ...]:
        return *self.state, *(getattr(self, name) for name in self.RESULTS)

    @property
    def paths(self) -> Paths:
        """`(frames, n_rx, n_tx, P)`."""
        paths: Paths = self.design.basis.paths(
            self.state.coefficients, self.sample_rate, self.shift
        )
        return paths

    @property
    def error_var(self) -> Array:
        return self._variance + _over_antennas(self.state.excess * self.misfit_shares)

    @property
    def _variance(self) -> Array:
        """The posterior's, as the data meet it."""
        return _over_antennas(self.state.errors.sum(axis=2)) * self._data_density

    @property
    def _data_density(self) -> float:
        """The data's power in the rows that they reach. Delays thin it out into a guard."""
        if (shares := self.design.data_shares) is None:
            return 1.0
        return min(float(shares @ shares / shares.sum()), 1.0)

    @property
    def power(self) -> Array:
        """Of the channel from all transmit antennas to one receive antenna."""
        return _over_antennas((abs(self.state.coefficients) ** 2).sum(axis=(2, 3, 4)))

    @property
    def _noise(self) -> Array:
        return np.maximum(self.noise_var, LEAST_NOISE * self.power)

    def has_not_converged(self) -> Array:
        """Whether another fit from the data may pay, for each frame."""
        state = self.state
        by_antenna = state.progress, state.errors.sum(axis=2) + state.excess, state.interference
        progress, errors, interference = map(_over_antennas, by_antenna)
        return has_not_converged(progress, errors, interference, self._noise) | self.locked_frames()

    def has_wrong_decisions(self) -> Array:
        """Whether most of a frame's excess comes from symbols that are sure, and wrong."""
        return _over_antennas(self.state.excess * (1 - 2 * self.misfit_shares)) > 0

    def _is_unsettled(self, wanting: Array | None) -> bool:
        """Whether the refits ran out on frames whose error still outweighs the noise."""
        is_over = self.error_var + self.belied > self._noise
        is_over &= self.uneven_frames() & self.has_not_converged()
        count = np.count_nonzero(is_over if wanting is None else is_over[wanting])
        return bool(count * ODD_FRAME >= max(len(self.y), 1))

    def _is_belied(self) -> bool:
        """Whether the frames that the refits ran out on show four times the batch's stated error.

        One locked frame can have many times the error of all the others together.
        """
        if not (frames := np.flatnonzero(self.uneven_frames() & self.has_not_converged())).size:
            return False
        errors, stated = self.cell_errors(frames).mean(axis=(1, 2)), self.error_var
        misfits = (errors - stated[frames]) * (errors > self._noise[frames])
        shown = np.maximum(misfits, (self.belied * self.locked_frames())[frames])
        return bool(shown.sum() > 3 * stated.sum())

    def _may_hide_an_error(self, least: Array) -> bool:
        """Whether unsure streams have room for `least`, and the pilot left an error that matters.

        That room is the power of their variances that the residual does not show. A pilot with
        cells of its own exposes what they absorbed, but only by the time that the fit converges.
        """
        has_room = _over_antennas(self.state.cancelled) > least
        if not has_room.any():
            return False
        is_open = self.has_not_converged() | self.pilot.is_under_data
        return bool(np.any(has_room & is_open & (self.first_error > 2 * self._noise)))

    def concluded(self, *, is_final: bool = False, wanting: Array | None = None) -> ChannelEstimate:
        """For a detector of the frames as they came. It warns if they do not fit the model.

        With turbo passes, `wanting` are the frames that still fail, and so needed a better fit.
        """
        state, power = self.state, self.power
        least = np.maximum(self.noise_var / 2, LEAST_RESIDUAL * power) + SILENCE
        # A decoder that fails can be sure of wrong bits, so the odd frame says nothing.
        if np.count_nonzero(_over_antennas(state.excess) > least) > len(least) // ODD_FRAME:
            check.warn(
                "some frames hold more than DataAided can explain, which error_var now counts: "
                "the channel is outside the assumed range (max_delay, max_doppler, a Spread's "
                "whole_delays), the noise or distortion is stronger than told, or the estimate did "
                "not converge and needs a stronger pilot"
            )
        is_poor = _over_antennas(state.errors.sum(axis=2)) > 4 * least
        is_poor = is_poor if wanting is None else is_poor[wanting]
        if is_final and self._is_belied():
            check.warn(
                "in some frames DataAided did not converge: it has locked on wrong decisions, so "
                "error_var may be too low; use a stronger pilot, or more refits"
            )
        elif is_final and (is_poor.any() or self._is_unsettled(wanting)):
            passes = "a code with" if wanting is None else "more"
            check.warn(
                "in some frames DataAided did not converge, so its error outweighs the noise; "
                f"use a stronger pilot, a smaller constellation, or {passes} turbo_passes"
            )
        if is_final and self._may_hide_an_error(4 * least):
            check.warn(
                "in some frames the streams stay mixed, and decisions on them can confirm a wrong "
                "channel, so error_var may be too low; use a stronger pilot, more receive "
                "antennas, more refits, or turbo_passes"
            )
        return ChannelEstimate(self.paths, self.error_var)
