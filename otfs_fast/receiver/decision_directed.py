"""Decision-directed estimation: the channel is fitted to the data, by turns with detection."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._checks import Array
from ..adapters.antennas import antenna_keywords
from ..adapters.blocks import Blocks
from ..adapters.detector import Detected, DetectorAdapter
from ..constellation import decide
from ..detection.one_tap import OneTap
from ..detection.solution import Solution
from ..estimation.base import ChannelEstimate
from ..estimation.data_aided.bem_fit import BemFit
from ..estimation.data_aided.convergence import limit_for
from ..estimation.data_aided.estimator import fit_to_pilot
from ..grid import FrameLayout
from .csi import Csi, Model, Observation
from .soft_symbols import soft_symbols

# Of a detector that can go on where it stopped, between two fits: the fewest with any feedback.
ITERATIONS = 2
FORGOTTEN = 1e-9  # a precision that tells nothing, and can still be divided by


def _trusted(solution: Solution, fit: BemFit, blocks: Blocks) -> Solution:
    """With precisions, and the LLRs in proportion to them, that allow for each cell's own error."""
    if not (frames := np.flatnonzero(fit.uneven_frames())).size:
        return solution
    precisions, llr, is_data = solution.cell_precisions(), solution.joint_llr, blocks.is_data
    shape, estimates = (len(frames), *is_data.shape), solution.estimates[frames]
    labels = decide(blocks.constellation, estimates, None, None, fit.threads).reshape(shape)
    points = np.atleast_2d(blocks.constellation.points)
    nearest = points[np.arange(len(points))[:, None, None], labels]
    distances = abs(estimates.reshape(shape) - nearest) ** 2 * is_data
    factors = np.ones_like(precisions)
    trust = fit.trust(frames, precisions[frames].reshape(shape), distances)
    factors[frames] = trust.reshape(len(frames), -1)
    return solution._replace(
        precisions=precisions * factors, joint_llr=None if llr is None else llr * factors[..., None]
    )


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
        has_decoder = blocks.turbo_passes > 1
        # Decisions can lock on the pilot's error. That of a pilot with cells of its own does little
        # harm if a decoder helps, or beside the ICI that one tap leaves.
        is_alone = not has_decoder and not isinstance(blocks.detector.block, OneTap)
        may_lock = is_alone or estimator.data_aided.pilot == "superimposed"
        fit = fit_to_pilot(
            estimator.data_aided,
            seen.y,
            blocks.carrier,
            estimator.spread,
            seen.noise_var,
            bits=blocks.constellation.bits_per_symbol,
            rate=blocks.bits_per_frame / blocks.coded_bits_per_frame if has_decoder else 1.0,
            tx_antennas=antenna_keywords(blocks.arrays).get("tx_antennas"),
            threads=seen.threads,
            senders=blocks.senders,
            by_cell=may_lock and estimator.data_aided.refits > 0,
        )
        own = Csi.of(blocks, seen).from_pilot if estimator.has_own_estimate else None
        if (layout := blocks.layout) is not None:
            known = (fit.pilot.known * (not fit.pilot.is_removed)).reshape(layout.is_data.shape)
            if (known != layout.known).any():
                layout = FrameLayout(layout.is_data, known)
        return cls(blocks, seen, own, fit, estimator.data_aided.refits, layout)

    def estimate(self, failed: Array | None = None) -> ChannelEstimate:
        # Turbo passes stop refitting a frame as soon as it decodes, whatever its error.
        wanting = failed if self.blocks.turbo_passes > 1 else None
        return self.fit.concluded(is_final=self.refits > 0, wanting=wanting)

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
        if not self.refits:
            return np.zeros_like(symbol_var)
        pilot, errors = self.fit.pilot, self.fit.state.errors.mean(axis=1)
        # An antenna's error shows only in proportion to what it sends.
        in_data = errors @ self.fit.senders.loads * pilot.is_data.mean()
        return (2 * symbol_var - 1) * in_data - errors @ np.mean(abs(pilot.known) ** 2, axis=(1, 2))

    def assume_noise(self, frames: Array, noise_var: Array) -> None:
        """Go on with variances that hold all that these frames' last fit left unexplained."""
        self.fit.noise_var = self.fit.noise_var.copy()
        self.fit.noise_var[frames], self.fit.state.excess[frames] = noise_var, 0
        self.seen = self.seen._replace(noise_var=self.fit.noise_var)

    def converge(self) -> Solution | None:
        # A decoder tells far more than OFDM's own decisions, and will be asked anyway.
        is_ofdm = self.fit.is_spectral and not self.fit.is_spread
        waits_for_decoder = self.blocks.turbo_passes > 1 and is_ofdm and self.from_pilot is None
        if waits_for_decoder or not self.refits:
            return None
        return self._iterate(self.refits, self.blocks.detector.with_iterations(ITERATIONS), None)

    def _iterate(
        self, refits: int, detector: DetectorAdapter | None, start: Solution | None
    ) -> Solution | None:
        """Refit each frame until that changes little. A `detector` is one that can go on."""
        found = self.detect(detector, start=start)
        self.refit(found.solution, None if found.solution else found.required_llr())
        solution = found.solution if detector else None
        is_left = self.fit.has_not_converged()
        is_stuck = self.forget_wrong_decisions(solution)
        for is_chosen, later in (~is_stuck, detector), (is_stuck, self.blocks.detector):
            for frames in self.groups(np.flatnonzero(is_left & is_chosen & (refits > 1))):
                if len(frames) == len(is_left):
                    return self._iterate(refits - 1, later, solution)
                with self.part(frames) as part:
                    last = part._iterate(refits - 1, later, solution and solution.of(frames))
                if solution and last:
                    solution = solution.with_frames(frames, last)
        return solution

    def forget_wrong_decisions(self, solution: Solution | None) -> Array:
        """A detector that goes on from them only grows surer. Returns the frames that had them."""
        is_stuck = self.fit.has_wrong_decisions() & (solution is not None)
        if solution is not None:
            solution.precisions[is_stuck] = FORGOTTEN
        return is_stuck

    def refit(self, solution: Solution | None, llr: Array | None) -> None:
        """From a detector's soft output, and any further LLRs of the data bits."""
        if solution is None:
            y = self.seen.y
            nothing = np.zeros((len(y), self.blocks.pilot_alone.size), y.dtype)
            solution = Solution(nothing, np.zeros((len(y), 1)))
        else:
            solution = _trusted(solution, self.fit, self.blocks)
        constellation, fit = self.blocks.constellation, self.fit
        limit = limit_for(constellation.bits_per_symbol, is_ofdm=self.fit.is_spectral)
        is_data = self.blocks.is_data
        given = solution, llr, constellation, is_data
        symbols = soft_symbols(*given, by_cell=fit.is_spectral, threads=fit.threads)
        if not fit.is_spectral:  # a user may have only some of the cells that the pilot leaves
            symbols.variances[..., 0] *= fit.senders.loads
        fit.update(symbols, limit)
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


def is_fitted(blocks: Blocks, seen: Observation) -> bool:
    return bool(seen.paths is None and blocks.estimator and blocks.estimator.data_aided)


def acquired(blocks: Blocks, seen: Observation) -> Csi:
    """What the pilot alone tells of the channel."""
    return (FittedCsi if is_fitted(blocks, seen) else Csi).of(blocks, seen)
