"""Decision-directed estimation: the channel is fitted to the data, by turns with detection."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .. import _checks as check
from .._checks import Array
from .._kernels import bem as kernels
from ..adapters.antennas import antenna_keywords
from ..adapters.blocks import Blocks
from ..adapters.detector import Detected, DetectorAdapter
from ..constellation import Constellation, alphabet
from ..detection.solution import Solution
from ..estimation.base import ChannelEstimate
from ..estimation.data_aided.bem_fit import BemFit, SoftSymbols
from ..estimation.data_aided.convergence import limit_for
from ..estimation.data_aided.estimator import fit_to_pilot
from ..grid import FrameLayout
from .csi import Csi, Model, Observation

# Of a detector that can go on where it stopped, between two fits.
ITERATIONS = 2


def soft_symbols(
    fit: BemFit, constellation: Constellation, solution: Solution, llr: Array | None
) -> SoftSymbols:
    """From a detector's estimates and any further LLRs of the data bits, a row a frame."""
    y, shape, is_data = fit.y, fit.pilot.known.shape, fit.pilot.is_data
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
        np.empty((frames, n_tx, cells if fit.is_spectral else 1), real),
    )
    kernels.soft_symbols(
        check.contiguous(solution.estimates, y.dtype).reshape(-1, cells),
        check.contiguous(precisions, real).reshape(frames * n_tx, -1),
        None if llr is None else check.contiguous(llr, real),
        alphabet(constellation),
        is_data,
        symbols,
        fit.threads,
    )
    return symbols


@dataclass(eq=False)
class FittedCsi(Csi):
    """`fit` changes in place. A subclass's own estimate, `from_pilot`, serves until it does.

    Attributes:
        layout: What the detector is told of the cells, once any pilot is removed.
    """

    fit: BemFit
    refits: int
    layout: FrameLayout | None

    @classmethod
    def of(cls, blocks: Blocks, seen: Observation) -> "FittedCsi":
        estimator = blocks.estimator
        assert estimator is not None
        assert estimator.data_aided is not None
        bits = float(blocks.constellation.bits_per_symbol)
        if blocks.turbo_passes > 1:  # a decoder helps by somewhat less than its rate
            bits *= min(1.4 * blocks.bits_per_frame / blocks.coded_bits_per_frame, 1)
        fit = fit_to_pilot(
            estimator.data_aided,
            seen.y,
            blocks.carrier,
            estimator.spread,
            seen.noise_var,
            bits=bits,
            tx_antennas=antenna_keywords(blocks.arrays).get("tx_antennas"),
            threads=seen.threads,
        )
        own = Csi.of(blocks, seen).from_pilot if estimator.has_own_estimate else None
        if (layout := blocks.layout) is not None:
            known = fit.pilot.known * (not fit.pilot.is_removed)
            layout = FrameLayout(layout.is_data, known.reshape(layout.is_data.shape))
        return cls(blocks, seen, own, fit, estimator.data_aided.refits, layout)

    def estimate(self) -> ChannelEstimate:
        return self.fit.concluded(is_final=self.refits > 0)

    def model(self) -> Model:
        if self.from_pilot is not None:
            return super().model()
        fit, y = self.fit, self.seen.y
        H = self.blocks.medium.channel(fit.paths, is_estimate=True)
        if (cleaned := fit.without_pilot()) is not None:
            y = cleaned
        elif fit.pilot.is_removed:
            y = y - H.apply(fit.pilot.known.astype(y.dtype), threads=fit.threads)
        return Model(y, H, self.seen.noise_var + fit.error_var, self.layout)

    def residual_bias(self, symbol_var: Array) -> Array:
        """As far as the symbols are known, the fit absorbs noise; as far as not, it adds error."""
        return (2 * symbol_var - 1) * self.fit.state.errors.sum(axis=2).mean(axis=1)

    def converge(self) -> Solution | None:
        # A decoder tells far more than OFDM's own decisions, and will be asked anyway.
        is_ofdm = self.fit.is_spectral and not self.fit.is_spread
        waits_for_decoder = self.blocks.turbo_passes > 1 and is_ofdm and self.from_pilot is None
        if waits_for_decoder or not self.refits:
            return None
        return self._iterate(self.refits, self.blocks.detector.with_iterations(ITERATIONS), None)

    def _iterate(
        self, refits: int, brief: DetectorAdapter | None, start: Solution | None
    ) -> Solution | None:
        """Refit each frame until that changes little."""
        found = self.detect(brief, start=start)
        self.refit(found.solution, None if found.solution else found.required_llr())
        solution = found.solution if brief else None
        is_left = self.fit.has_not_converged()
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
        constellation = self.blocks.constellation
        limit = limit_for(constellation.bits_per_symbol, is_ofdm=self.fit.is_spectral)
        self.fit.update(soft_symbols(self.fit, constellation, solution, llr), limit)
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
