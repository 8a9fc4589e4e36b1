"""A link at one SNR with one seed."""

from typing import Any, NamedTuple

import numpy as np

from .. import _checks as check
from .._checks import Array
from .._random import FADING, RETRANSMISSION, SOUNDING, SYMBOLS, USER, Streams, derive_key
from ..engine.experiment import MAX_SEED
from ..link.link import MAX_SNR_DB, Link, stages_of
from ..link.users import Downlink, MultiUser, beams_of, receivers_of
from .importance.mixture import check_link


class Trial(NamedTuple):
    """With a frame's index, all that decides that frame. A data set has an SNR for each frame.

    With an `order`, what the chain calls an index is a place in that order; see `Streams`.
    The receivers of a downlink meet the same symbols, but each has noise of its own. `beams` are
    the weights that serve them all in one batch.
    """

    link: Link
    snr_db: Any
    seed: int
    importance: bool
    retransmission: int = 0
    order: Array | None = None
    receiver: int = 0
    beams: Array | None = None

    @property
    def noise_var(self) -> Any:
        return 10 ** (-self.snr_db / 10)

    @property
    def pilot_gain(self) -> Any:
        """The amplitude at which a pilot outside the frame is sent: one, or `(frames, 1, 1)`."""
        if self.link.pilot_snr_db is None:
            return 1.0
        gain = 10 ** (np.clip(self.link.pilot_snr_db - self.snr_db, -MAX_SNR_DB, MAX_SNR_DB) / 20)
        return gain[:, None, None] if np.ndim(gain) else float(gain)

    def streams(self, purpose: int, first: int) -> Streams:
        streams = Streams(derive_key(self.seed, purpose), first, self.order)
        if self.receiver and purpose not in (SYMBOLS, FADING):
            streams = streams.branch(USER + self.receiver)
        if not self.retransmission:
            return streams
        return streams.branch(RETRANSMISSION + self.retransmission)


def trials_of(users: MultiUser, trial: Trial, first: int, count: int) -> list[Trial]:
    """Of each receiver, for this batch."""
    if isinstance(users, Downlink) and users.link.beamformer is not None and len(users.users) > 1:
        fading, sounding = (trial.streams(purpose, first) for purpose in (FADING, SOUNDING))
        drawn = [stages_of(one).source.draw(count, fading) for one in receivers_of(users)]
        trial = trial._replace(beams=beams_of(users, drawn, count, trial.noise_var, sounding))
    return [trial._replace(link=one, receiver=i) for i, one in enumerate(receivers_of(users))]


def checked_trial(link: Link | MultiUser, snr_db: float, seed: int, importance: bool) -> Trial:
    """With several users, that of the first receiver."""
    if isinstance(link, MultiUser):
        if importance:
            raise ValueError("importance is for a Link, got several users")
        link = receivers_of(link)[0]
    check.instance("link", link, Link)
    if check.flag("importance", importance):
        check_link(link)
    return Trial(
        link,
        check.number("snr_db", snr_db, -MAX_SNR_DB, MAX_SNR_DB),
        check.integer("seed", seed, 0, MAX_SEED),
        bool(importance),
    )
