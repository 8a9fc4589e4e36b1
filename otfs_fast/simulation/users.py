"""Several users at one SNR: each receiver's link goes through the chain, and errors are split."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._checks import Array
from .._random import frame_at, shuffled
from ..engine.experiment import Outcome, RatioTerms
from ..link.link import stages_of
from ..link.users import MultiUser, amplitudes_of, messages_of, receivers_of, reception_of_all
from ..receiver.reception import Reception
from .chain import run_batch
from .dataset import users_arrays
from .experiment import LinkExperiment, ebn0_offset_db
from .measures import LOST, Measure, harq_measures, iterations, nmse, users_measures
from .trial import Trial, trials_of


def users_offset_db(users: MultiUser, pilot_gain: float = 1.0) -> float:
    """`snr_db` less Eb/N0, for all users' energy and all their bits."""
    joint = receivers_of(users)[0]
    blocks = stages_of(joint).blocks
    carrier, streams = blocks.carrier, zip(blocks.is_data, blocks.pilot_alone, strict=True)
    energies = [carrier.data_energy(cells) + carrier.energy(pilot) for cells, pilot in streams]
    power = np.average(amplitudes_of(users) ** 2, weights=energies)
    return ebn0_offset_db(joint, pilot_gain) - 10 * math.log10(power)


def _measured(measure: Measure, users: MultiUser, frames: dict[str, Array], out: Reception) -> Any:
    return measure(users_arrays(users, [frames]), reception_of_all(receivers_of(users)[0], out))


class UsersExperiment(NamedTuple):
    """`trial` is that of the first receiver."""

    users: MultiUser
    trial: Trial
    measures: Mapping[str, Measure]

    @property
    def _each(self) -> list[LinkExperiment]:
        return [
            LinkExperiment(self.trial._replace(link=one), self.measures)
            for one in receivers_of(self.users)
        ]

    @property
    def snr_db(self) -> float:
        return self.trial.snr_db

    @property
    def ebn0_db(self) -> float:
        return self.snr_db - users_offset_db(self.users, self.trial.pilot_gain)

    @property
    def bits_per_frame(self) -> int:
        return self.users.bits_per_frame

    @property
    def user_bits(self) -> list[int]:
        return [run.stop - run.start for run in messages_of(self.users)]

    @property
    def peak_throughput(self) -> float:
        return self.users.peak_throughput

    @property
    def cells(self) -> int:
        return self.users.grid.size * self.trial.link.streams

    @property
    def frame_bytes(self) -> int:
        return sum(one.frame_bytes for one in self._each)

    @property
    def takes_batches(self) -> bool:
        return all(one.takes_batches for one in self._each)

    def run(self, first: int, count: int) -> Outcome:
        lap = max(stages_of(one).source.lap for one in receivers_of(self.users))
        order = shuffled(lap, self.trial.seed) if lap > 1 else None
        trials = trials_of(self.users, self.trial._replace(order=order), first, count)
        errors, estimates, terms = [], [], dict[str, RatioTerms]()
        for trial in trials:
            batch = run_batch(trial, first, count)
            is_wrong, runs = batch.frames.payload.bits != batch.output.bits, messages_of(self.users)
            for run in runs if len(trials) == 1 else [runs[trial.receiver]]:
                errors.append(np.count_nonzero(is_wrong[:, run], axis=1))
            if batch.output.estimate is not None:
                estimates.append(nmse(trial, first, batch))
            terms |= harq_measures(batch) | (iterations(batch) if len(trials) == 1 else {})
            if self.measures:
                named = {k: partial(_measured, f, self.users) for k, f in self.measures.items()}
                terms |= users_measures(trial, batch, named)
        if estimates:
            terms["nmse"] = RatioTerms(*np.sum(estimates, axis=0))
        by_user = np.array(errors)
        if len(by_user) > 1:
            lost = np.array(self.user_bits, float) @ (by_user > 0)
            terms[LOST] = RatioTerms(lost, np.full(count, float(self.bits_per_frame)))
        indices = frame_at(first + np.arange(count, dtype=np.int64), order)
        return Outcome(by_user.sum(axis=0), None, terms, indices, by_user)
