"""A BEM's fit to received frames, from a pilot and the data: all that its two solvers share."""

import copy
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
SILENCE = 1e-50  # no frame is taken to be weaker than about this
LEAST_NOISE = 1e-6  # of the channel's power: about the accuracy of the BEM


class SoftSymbols(NamedTuple):
    """The data as far as they are known, `(frames, n_tx, M, N)`, and the variances of the rest.

    There is one variance for each frame and antenna, or for OFDM one for each cell.
    """

    means: Array
    variances: Array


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


@dataclass(eq=False)
class BemFit(ABC):
    """The channel of each frame of a batch, as known so far. It serves as a `ChannelEstimate`.

    Attributes:
        design: The solver's tables, with their `basis`.
        shift: The middle of the Doppler range, in cycles per sample.
        y: `(frames, n_rx, rows, N)`.
    """

    design: Any
    pilot: PlacedPilot
    sample_rate: float
    shift: float
    y: Array
    noise_var: Array
    threads: int
    state: FitState = field(init=False)

    # The arrays with a row a frame, besides `state`, that `update` reads and that it writes.
    INPUTS: ClassVar[tuple[str, ...]] = "y", "noise_var"
    RESULTS: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        basis, shape = self.design.basis, (*self.y.shape[:2], len(self.pilot.known))
        functions = basis.delay_shares.size, basis.doppler_shares.size
        self.state = FitState(
            np.zeros(shape + functions, complex), np.zeros(shape), *np.zeros((3, *shape[:2]))
        )

    @abstractmethod
    def update(self, symbols: SoftSymbols | None, limit: IterationLimit) -> None:
        """Go on with these symbols, or without them start again from the pilot."""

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
        return _over_antennas(self.state.errors.sum(axis=2) + self.state.excess)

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
        return has_not_converged(progress, errors, interference, self._noise)

    def concluded(self, *, is_final: bool = False) -> ChannelEstimate:
        """For a detector of the frames as they came. It warns if they do not fit the model."""
        state, power = self.state, self.power
        least = np.maximum(self.noise_var / 2, LEAST_RESIDUAL * power) + SILENCE
        # A decoder that fails can be sure of wrong bits, so the odd frame says nothing.
        if np.count_nonzero(_over_antennas(state.excess) > least) > len(least) // 8:
            check.warn(
                "some frames hold more than DataAided can explain, which error_var now counts: "
                "the channel is outside the assumed range (max_delay, max_doppler, a Spread's "
                "whole_delays), the noise or distortion is stronger than told, or the estimate did "
                "not converge and needs a stronger pilot"
            )
        errors = state.errors.sum(axis=2)
        if is_final and (_over_antennas(errors) > 4 * least).any():
            check.warn(
                "in some frames DataAided did not converge, so its error outweighs the noise; "
                "use a stronger pilot, a smaller constellation, or a code with turbo_passes"
            )
        return ChannelEstimate(self.paths, self.error_var)
