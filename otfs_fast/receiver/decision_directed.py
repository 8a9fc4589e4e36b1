"""Decision-directed estimation: the channel is fitted to the data, by turns with detection."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .. import _checks as check
from .._checks import Array, Shape
from .._kernels import bem as kernels
from ..adapters.antennas import antenna_keywords, inner_paths, public
from ..adapters.blocks import Blocks
from ..adapters.detector import Detected, DetectorAdapter
from ..constellation import alphabet
from ..detection.solution import Solution
from ..estimation.base import ChannelEstimate
from ..estimation.data_aided.bem_fit import Fit, SoftSymbols
from ..estimation.data_aided.convergence import limit_for
from .csi import Csi, Model, Observation

# Of a detector that can go on where it stopped, between two fits.
ITERATIONS = 2


def soft_symbols(
    y: Array,
    shape: Shape,
    is_data: Array,
    per_cell: bool,
    constellation: Any,
    solution: Solution,
    llr: Array | None,
    threads: int,
) -> SoftSymbols:
    """From a detector's estimates and any further LLRs of the data bits, a row a frame.

    `y` gives their number and precision, and `shape` is that of one, `(n_tx, M, N)`.
    """
    frames, n_tx, cells, real = len(y), shape[0], is_data.size, y.real.dtype
    precisions = solution.precisions
    if precisions.shape[1] != n_tx:
        precisions = solution.cell_precisions()
    if solution.joint_llr is not None and solution.is_joint is not None:
        own = solution.joint_llr.reshape(frames, n_tx, cells, -1)[:, :, is_data.ravel()]
        llr = own.reshape(frames, -1) + (0 if llr is None else llr.reshape(frames, -1))
        precisions = precisions * ~solution.is_joint[:, None]
    symbols = SoftSymbols(
        np.empty((frames, *shape), y.dtype),
        np.empty((frames, n_tx, cells if per_cell else 1), real),
    )
    kernels.soft_symbols(
        check.contiguous(solution.estimates, y.dtype).reshape(-1, cells),
        check.contiguous(precisions, real).reshape(frames * n_tx, -1),
        None if llr is None else check.contiguous(llr, real),
        alphabet(constellation),
        is_data,
        symbols,
        threads,
    )
    return symbols


@dataclass(eq=False)
class RefittingCsi(Csi, ABC):
    """`fit` changes in place. A subclass's own estimate, `from_pilot`, serves until it does."""

    fit: Any
    refits: int

    @abstractmethod
    def _refit(self, solution: Solution, llr: Array | None) -> None: ...

    @abstractmethod
    def _has_not_converged(self) -> Array: ...

    def converge(self) -> Solution | None:
        if not self.refits:
            return None
        return self._iterate(self.refits, self.blocks.detector.with_iterations(ITERATIONS), None)

    def _iterate(
        self, refits: int, brief: DetectorAdapter | None, start: Solution | None
    ) -> Solution | None:
        """Refit each frame until that changes little."""
        found = self.detect(brief, start=start)
        self.refit(found.solution, None if found.solution else found.required_llr())
        solution = found.solution if brief else None
        is_left = self._has_not_converged()
        for frames in self.groups(np.flatnonzero(is_left & (refits > 1))):
            if len(frames) == len(is_left):
                return self._iterate(refits - 1, brief, solution)
            with self.part(frames) as part:
                later = part._iterate(refits - 1, brief, solution and solution.of(frames))
            if solution and later:
                solution = solution.with_frames(frames, later)
        return solution

    def refit(self, solution: Solution | None, llr: Array | None) -> None:
        """From a detector's soft output, and any further LLRs of the data bits."""
        if solution is None:
            y = self.seen.y
            nothing = np.zeros((len(y), self.blocks.pilot_alone.size), y.dtype)
            solution = Solution(nothing, np.zeros((len(y), 1)))
        self._refit(solution, llr)
        self.from_pilot = None

    def learn(self, found: Detected, frames: Array, prior_llr: Array) -> None:
        if self.refits and found.solution is None:
            self.refit(None, found.required_llr()[frames] + prior_llr)
        elif self.refits and found.solution is not None:
            self.refit(found.solution.of(frames), prior_llr)

    @contextmanager
    def part(self, frames: Array) -> Iterator[Self]:
        part = replace(self, seen=self.seen.of(frames), fit=self.fit.of(frames))
        yield part
        self.fit.take_over(frames, part.fit)


@dataclass(eq=False)
class FittedCsi(RefittingCsi):
    """For waveforms with slots, and ideal pulses."""

    fit: Fit

    @classmethod
    def of(cls, blocks: Blocks, seen: Observation) -> "FittedCsi":
        estimator, arrays = blocks.estimator, blocks.arrays
        assert estimator is not None
        assert estimator.data_aided is not None
        bits = float(blocks.constellation.bits_per_symbol)
        if blocks.turbo_passes > 1:  # a decoder helps by somewhat less than its rate
            bits *= min(1.4 * blocks.bits_per_frame / blocks.coded_bits_per_frame, 1)
        fit = estimator.data_aided.first_fit(
            public(arrays, seen.y),
            blocks.carrier.public,
            estimator.spread,
            seen.noise_var,
            bits=bits,
            tx_antennas=antenna_keywords(arrays).get("tx_antennas"),
            threads=seen.threads,
        )
        own = Csi.of(blocks, seen).from_pilot if estimator.has_own_estimate else None
        return cls(blocks, seen, own, fit, estimator.data_aided.refits)

    def estimate(self) -> ChannelEstimate:
        found = self.fit.concluded(is_final=self.refits > 0)
        return replace(found, paths=inner_paths(self.blocks.arrays, found.paths))

    def model(self) -> Model:
        if self.from_pilot is not None:
            return super().model()
        fit = self.fit
        H = self.blocks.medium.channel(inner_paths(self.blocks.arrays, fit.paths), is_estimate=True)
        y = fit.observed(H.block).reshape(self.seen.y.shape)
        return Model(
            y,
            H,
            self.seen.noise_var + fit.error_var,
            fit.setup.layout,
        )

    def residual_bias(self, symbol_var: Array) -> Array:
        """As far as the symbols are known, the fit absorbs noise; as far as not, it adds error."""
        return (2 * symbol_var - 1) * self.fit.state.errors.sum(axis=2).mean(axis=1)

    def _refit(self, solution: Solution, llr: Array | None) -> None:
        fit, blocks, design = self.fit, self.blocks, self.fit.setup.design
        cells = design.pilot.shape, design.is_data, fit.setup.is_spectral
        symbols = soft_symbols(
            fit.y, *cells, blocks.constellation, solution, llr, fit.setup.threads
        )
        bits = blocks.constellation.bits_per_symbol
        fit.update(symbols, limit_for(bits, is_ofdm=fit.setup.is_spectral))

    def _has_not_converged(self) -> Array:
        return self.fit.has_not_converged()

    def converge(self) -> Solution | None:
        # A decoder tells far more than OFDM's own decisions, and will be asked anyway.
        is_ofdm = self.fit.setup.is_spectral and not self.fit.setup.is_spread
        waits_for_decoder = self.blocks.turbo_passes > 1 and is_ofdm
        return None if waits_for_decoder and self.from_pilot is None else super().converge()
