"""The rate that a link's channel can carry, for one user or several."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .._checks import Array
from ..link.link import MAX_SNR_DB, Link
from ..link.users import MultiUser, Uplink, receivers_of, streams_of
from ..simulation.chain import draw_channels, met
from ..simulation.trial import Trial, checked_trial, trials_of
from .parallel_channels import batches, power_gains, responder


def _capacities(
    trial: Trial,
    levels: Array,
    frames: int,
    groups: Iterable[Array],
    users: MultiUser | None = None,
    receiver: int = 0,
) -> Array:
    """Of each group of streams, sent alone: `(groups, levels)`."""
    link, groups = trial.link if users is None else receivers_of(users)[receiver], list(groups)
    if link.beamformer is not None and link.beamformer.method == "mmse" and len(levels) > 1:
        return np.hstack(
            [_capacities(trial, one, frames, groups, users, receiver) for one in levels[:, None]]
        )
    trial, respond = trial._replace(snr_db=float(levels[0])), responder(link)
    sums = np.zeros((len(groups), len(levels)))
    for first, count in batches(link, frames):
        at = trial if users is None else trials_of(users, trial, first, count)[receiver]
        response = respond(met(at, first, count, draw_channels(at, first, count)[0]))
        for total, streams in zip(sums, groups, strict=True):
            if streams.any():
                own = response if streams.all() else response[..., streams, :, :]
                powers = np.maximum(power_gains(own, count), 0, dtype=float)
                total += [np.log1p(10 ** (db / 10) * powers).mean(axis=1).sum() for db in levels]
    return sums / frames / math.log(2)


def _users_rate(users: MultiUser, trial: Trial, levels: Array, frames: int) -> Array:
    """A user's rate is what it adds to the capacity of those that are noise to it."""
    masks = np.reshape(users.cells, (len(users.users), -1))
    patterns, counts = np.unique(masks[:, masks.any(axis=0)].T, axis=0, return_counts=True)

    def capacities(receiver: int, sets: Array) -> Array:
        """Of each set of users, over all data cells: `(*sets.shape[:-1], levels)`."""
        sending = (sets[..., None, :] & patterns).reshape(-1, len(masks))
        distinct, which = np.unique(sending, axis=0, return_inverse=True)
        groups = distinct.repeat(streams_of(users), axis=1)
        each = _capacities(trial, levels, frames, groups, users, receiver)
        return np.average(each[which.reshape(*sets.shape[:-1], -1)], axis=-2, weights=counts)

    def rates(receiver: int, is_noise: Array) -> Array:
        """`is_noise[..., u, v]` says that user v is noise to user u."""
        with_own, without = capacities(receiver, np.stack([is_noise | own, is_noise & ~own]))
        return with_own - without

    own, powers = np.eye(len(masks), dtype=bool), np.array([one.power_db for one in users.users])
    if isinstance(users, Uplink):
        if users.joint_detection:
            return capacities(0, np.ones(len(own), bool))
        return rates(0, ~own).sum(axis=0)
    is_stronger = (powers > powers[:, None]) & users.joint_detection
    # By receiver, then without and with cancelling, then by user.
    each = np.stack([rates(i, np.stack([~own, ~is_stronger])) for i in range(len(own))])
    cancelled = np.where((is_stronger | own)[..., None], each[:, 1], np.inf).min(axis=0)
    return np.maximum(each[:, 0][own].sum(axis=0), cancelled.sum(axis=0))


def achievable_rate(
    snr_db: ArrayLike, link: Link | MultiUser, frames: int = 1000, *, seed: int = 0
) -> Array:
    """The mean of `log2 det(I + H^H H / noise_var)`, in bits for each data cell.

    That is the rate of Gaussian symbols and endless code words, with a known channel. `H` is the
    channel at one frequency and time, behind any beamformer, as for `outage_bound`. Prefixes and
    pilots are not charged, and impairments are left out.

    For several users it is the sum of their rates. Those on different cells do not disturb each
    other, as in OFDMA. Without `joint_detection`, each takes the others for noise. With it, a
    downlink's users cancel those that are sent with more power, if that gives the greater sum; a
    rate is then the least that any of its decoders allows.

    Args:
        snr_db: Es/N0 per data symbol.
        link: A `Link`, `Uplink` or `Downlink`.
        frames: Channels to draw.
        seed: The channels are those that `simulate` draws with this seed.

    Examples:
        >>> of.achievable_rate([0, 10 * np.log10(15)], of.Link(of.Grid(16, 8)), 1).round(6).tolist()
        [1.0, 4.0]
    """
    snrs, trial = check.reals("snr_db", snr_db), checked_trial(link, 0, seed, False)
    check.check_finite("snr_db", snrs, MAX_SNR_DB)
    levels, frames = snrs.ravel(), check.integer("frames", frames, 1)
    if not levels.size:
        return np.zeros(snrs.shape)
    if isinstance(link, MultiUser):
        return _users_rate(link, trial, levels, frames).reshape(snrs.shape)[()]
    return _capacities(trial, levels, frames, [np.ones(1, bool)]).reshape(snrs.shape)[()]
