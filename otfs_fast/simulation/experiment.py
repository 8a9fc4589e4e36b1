"""A link at one SNR, as the engine runs it."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .._random import frame_at, shuffled
from ..channel.noise import ebn0_to_snr_db
from ..engine.experiment import Outcome, joined
from ..link.link import Link, stages_of
from .chain import run_batch
from .footprint import frame_bytes
from .importance.rare_pairs import unreached_errors
from .measures import Measure, harq_measures, iterations, nmse, users_measures
from .trial import Trial


def ebn0_offset_db(link: Link, pilot_gain: float = 1.0) -> float:
    """Es/N0 less Eb/N0, if a pilot outside the frame is sent at this amplitude."""
    blocks = stages_of(link).blocks
    outside = np.sum(abs(blocks.pilot.outside) ** 2) / blocks.data_cells
    overhead = link.overhead + (pilot_gain**2 - 1) * outside
    width = link.constellation.bits_per_symbol
    rate = link.bits_per_frame / link.coded_bits_per_frame
    return float(ebn0_to_snr_db(0, width, code_rate=rate, overhead=overhead))


class LinkExperiment(NamedTuple):
    """It takes each lap of a set of channels in a random order, so a run may end anywhere.

    Each frame stays what its index makes it. See `Tally` for `unshuffled`.
    """

    trial: Trial
    measures: Mapping[str, Measure]
    unshuffled: int = 0

    @property
    def snr_db(self) -> float:
        return self.trial.snr_db

    @property
    def ebn0_db(self) -> float:
        return self.snr_db - ebn0_offset_db(self.trial.link, self.trial.pilot_gain)

    @property
    def bits_per_frame(self) -> int:
        return self.trial.link.bits_per_frame

    @property
    def peak_throughput(self) -> float:
        return self.trial.link.peak_throughput

    @property
    def cells(self) -> int:
        return self.trial.link.grid.size

    @property
    def frame_bytes(self) -> int:
        return frame_bytes(self.trial.link, with_response=bool(self.measures))

    @property
    def takes_batches(self) -> bool:
        blocks, _, source, impairments, *_ = stages_of(self.trial.link)
        are_batched = all(one.takes_batches for one in impairments)
        return are_batched and blocks.takes_batches and source.takes_batches

    def unreached(self) -> list[tuple[float, float]]:
        """See `unreached_errors`."""
        trial = self.trial
        return unreached_errors(trial.link, trial.noise_var) if trial.importance else []

    def run(self, first: int, count: int) -> Outcome:
        trial, lap = self.trial, stages_of(self.trial.link).source.lap
        if 0 < (early := self.unshuffled - first) < count:
            return joined([self.run(first, early), self.run(first + early, count - early)])
        if lap > 1 and first >= self.unshuffled:
            trial = trial._replace(order=shuffled(lap, trial.seed))
        batch = run_batch(trial, first, count)
        terms = {} if batch.output.estimate is None else {"nmse": nmse(trial, first, batch)}
        terms |= iterations(batch) | harq_measures(batch)
        if self.measures:
            terms |= users_measures(trial, batch, self.measures)
        indices = frame_at(first + np.arange(count, dtype=np.int64), trial.order)
        return Outcome(batch.errors, batch.frames.weights, terms, indices)
