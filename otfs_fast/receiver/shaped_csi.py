"""Decision-directed estimation between shaped pulses."""

from dataclasses import dataclass

import numpy as np

from .. import _checks as check
from .._checks import Array
from ..adapters.blocks import Blocks
from ..detection.solution import Solution
from ..estimation.base import ChannelEstimate
from ..estimation.data_aided.convergence import LEAST_PROGRESS
from ..estimation.shaped.data_aided import first_fit
from ..estimation.shaped.lattice_fit import ShapedFit
from ..modulation.shaped import Shaped
from .csi import Csi, Model, Observation
from .decision_directed import RefittingCsi, soft_symbols

# As a share of the channel's power, an error below this is not worth a warning.
LEAST_ERROR = 4e-3


@dataclass(eq=False)
class ShapedCsi(RefittingCsi):
    fit: ShapedFit

    @classmethod
    def of(cls, blocks: Blocks, seen: Observation) -> "ShapedCsi":
        estimator, wave = blocks.estimator, blocks.carrier.wave
        assert estimator is not None
        assert estimator.data_aided is not None
        assert isinstance(wave, Shaped)
        setting = wave, estimator.spread, seen.noise_var, blocks.arrays.senders, seen.threads
        fit, _ = first_fit(estimator.data_aided, seen.y, *setting)
        own = Csi.of(blocks, seen).from_pilot if estimator.has_own_estimate else None
        return cls(blocks, seen, own, fit, estimator.data_aided.refits)

    def estimate(self) -> ChannelEstimate:
        fit = self.fit
        is_lost = fit.error_var > np.maximum(2 * fit.noise_var, LEAST_ERROR * fit.power)
        if self.refits and is_lost.any():
            check.warn(
                "in some frames DataAided did not converge, so its error outweighs the noise; "
                "use a stronger pilot, a smaller constellation, or a code with turbo_passes"
            )
        return fit.estimate()

    def model(self) -> Model:
        return Csi(self.blocks, self.seen, self.from_pilot or self.fit.estimate()).model()

    def residual_bias(self, symbol_var: Array) -> Array:
        """As far as the symbols are known, the fit absorbs noise; as far as not, it adds error."""
        return (2 * symbol_var - 1) * self.fit.error_var

    def _refit(self, solution: Solution, llr: Array | None) -> None:
        fit, design = self.fit, self.fit.design
        shape, constellation = design.pilot.shape, self.blocks.constellation
        means, variances = soft_symbols(
            fit.y, shape, design.is_data, False, constellation, solution, llr, fit.threads
        )
        fit.refit(means, variances[..., 0].astype(float))

    def _has_not_converged(self) -> Array:
        fit = self.fit
        noise = np.maximum(fit.noise_var, 1e-6 * fit.power)
        return (fit.progress > LEAST_PROGRESS * noise) & (fit.interference > LEAST_PROGRESS * noise)
