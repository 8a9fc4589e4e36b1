"""A link's frames as training data."""

from __future__ import annotations

import math
import operator
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .. import _checks as check
from .. import _random as purposes
from .._checks import Array
from ..adapters.antennas import has_frames, public, public_paths
from ..channel.beamformer import BeamformedPaths
from ..engine.experiment import BYTES_PER_BATCH, MAX_FRAMES
from ..link.link import MAX_SNR_DB, Link, has_motion, stages_of
from ..link.users import Downlink, MultiUser, amplitudes_of, receivers_of
from ..receiver.csi import consecutive
from .chain import Passage, send, true_paths
from .footprint import frame_bytes
from .trial import Trial, checked_trial, trials_of

MAX_CELLS = 2**28
PATH_KEYS = "gains", "delays", "dopplers", "doppler_rates"
PAIR_KEYS = *PATH_KEYS, "response"


def arrays_of(trial: Trial, frames: Passage) -> dict[str, Array]:
    """Each with a row a frame, and writable, as PyTorch wants them."""
    count, capture, blocks = len(frames.x), frames.capture, stages_of(trial.link).blocks
    paths = public_paths(blocks.arrays, true_paths(trial.link, frames))

    def signal(values: Array | None) -> Array | None:
        return None if values is None else public(blocks.arrays, values)

    def rows(values: Array, dtype: Any) -> Array:
        each = values.shape[has_frames(capture.paths) :]
        return np.broadcast_to(values, (count, *each)).astype(dtype, order="C")

    arrays = {
        "bits": frames.payload.bits,
        "x": signal(frames.x),
        "samples": signal(capture.samples),
        "y": signal(capture.y),
        "pilot": None if blocks.preamble_length else signal(capture.pilot),
        "noise_var": np.full(count, trial.noise_var),
        "gains": rows(paths.gains, np.complex128),
        "delays": rows(paths.delays, np.float64),
        "dopplers": rows(paths.dopplers, np.float64),
        "weights": paths.weights.copy() if isinstance(paths, BeamformedPaths) else None,
        "response": rows(
            blocks.medium.response(public_paths(blocks.arrays, capture.paths)), frames.x.dtype
        ),
    }
    if has_motion(trial.link):
        arrays["doppler_rates"] = rows(paths.doppler_rates, np.float64)
    if paths.carrier_frequency is not None:
        arrays["carrier_frequency"] = np.full(count, paths.carrier_frequency)
    return {key: values for key, values in arrays.items() if values is not None}


def _with_antennas(joint: Link, arrays: dict[str, Array], longest: int) -> dict[str, Array]:
    """What one receiver hears, and its channel with `longest` paths."""
    heard = {key: arrays[key] for key in arrays.keys() & {"x", "samples", "y", "pilot", *PAIR_KEYS}}
    for key, values in heard.items():
        if joint.arrays.are_single and not (key in PATH_KEYS and "weights" in arrays):
            values = values[:, None, None] if key in PAIR_KEYS else values[:, None]
        more = longest - values.shape[-1] if key in PATH_KEYS else 0
        heard[key] = np.pad(values, [(0, 0)] * 3 + [(0, more)]) if more else values
    return heard


def users_arrays(users: MultiUser, receivers: Sequence[dict[str, Array]]) -> dict[str, Array]:
    """From `arrays_of` each receiver: with axes for all antennas, and the users' powers in `x`."""
    longest = max(one["gains"].shape[-1] for one in receivers)
    if moving := next((one for one in receivers if "doppler_rates" in one), None):
        receivers = [moving | {"doppler_rates": 0 * one["delays"]} | one for one in receivers]
    each = [
        _with_antennas(*two, longest) for two in zip(receivers_of(users), receivers, strict=True)
    ]
    x, *_ = [one.pop("x") for one in each]
    arrays = receivers[0] | {key: np.concatenate([one[key] for one in each], 1) for key in each[0]}
    if "weights" in arrays:  # which have the powers
        return arrays | {"x": x}
    amplitudes = amplitudes_of(users)
    # A downlink's channel is there once for each user.
    senders = len(amplitudes) // (len(users.users) if isinstance(users, Downlink) else 1)
    for key in arrays.keys() & PAIR_KEYS:
        values = arrays[key] = arrays[key][:, :, :senders].copy()
        if key in ("gains", "response"):
            values /= amplitudes[:senders].reshape(-1, *[1] * (values.ndim - 3))
    x = x * amplitudes[:, None, None].astype(x.real.dtype)
    return arrays | {"x": x.reshape(len(x), -1, senders, *x.shape[2:]).sum(axis=1)}


def joined(parts: Iterable[dict[str, Array]], count: int) -> dict[str, Array]:
    """Consecutive batches of `count` frames in all. Paths of no gain fill up shorter lists."""
    whole, done = dict[str, Array](), 0
    for part in parts:
        if len(part["x"]) == count:
            return part
        for key, values in part.items():
            if key not in whole:
                whole[key] = np.zeros((count, *values.shape[1:]), values.dtype)
            if key in PATH_KEYS and (more := values.shape[-1] - whole[key].shape[-1]) > 0:
                whole[key] = np.pad(whole[key], [(0, 0)] * (values.ndim - 1) + [(0, more)])
            whole[key][(slice(done, done + len(values)), *map(slice, values.shape[1:]))] = values
        done += len(part["x"])
    return whole


@dataclass(frozen=True)
class Dataset:
    """The frames of `simulate` with this seed, each made from its index when asked for.

    `data[7]` is a dict of arrays. A slice or a list of indices gives the same with a row a frame.
    No receiver runs, and nothing is stored. PyTorch's `DataLoader` takes it as it is.

    | Key | Holds |
    |---|---|
    | `bits` | The information bits |
    | `x` | The frame sent, with its pilot |
    | `samples` | As received; absent for ideal pulses |
    | `y` | The demodulated frame |
    | `pilot` | The received pilot, if it is in neither of those; otherwise absent |
    | `noise_var` | Per complex sample |
    | `gains`, `delays`, `dopplers` | The paths, with `t = 0` at the frame's first sample |
    | `doppler_rates`, `carrier_frequency` | Those of paths that move; otherwise absent |
    | `response` | The gain of each time-frequency cell; see `channel_response` |
    | `weights` | A beamformer's, `(n_tx, streams, M, N)`, if any; `response` includes them |

    Args:
        link: What sends the frames. Several users' antennas are side by side on the antennas'
            axes, their `bits` come in turn, and `x` has their powers, or else any `weights` do.
        snr_db: Es/N0 per data symbol, or `(low, high)` to draw it uniformly for each frame.
        frames: Its length.
        seed: As for `simulate`.

    Examples:
        >>> data = of.Dataset(of.preset("eva-realistic"), snr_db=(5, 15), frames=100_000)
        >>> len(data), data[7]["y"].shape, data[:4]["response"].shape
        (100000, (128, 32), (4, 128, 32))
    """

    link: Link | MultiUser
    snr_db: Any
    frames: int
    seed: int = 0

    def __post_init__(self) -> None:
        given = check.reals("snr_db", self.snr_db).ravel().tolist()
        if len(given) not in (1, 2) or given[0] > given[-1]:
            raise ValueError(f"snr_db must be a number or (low, high), got {check.shown(given)}")
        ends = tuple(check.number("snr_db", one, -MAX_SNR_DB, MAX_SNR_DB) for one in given)
        check.set_fields(
            self,
            snr_db=ends[0] if len(ends) == 1 else ends,
            frames=check.integer("frames", self.frames, 0, MAX_FRAMES),
            seed=checked_trial(self.link, ends[0], self.seed, False).seed,
        )

    def __len__(self) -> int:
        return self.frames

    def __getitem__(self, index: Any) -> dict[str, Array]:
        if isinstance(index, slice):
            return self._gathered(range(self.frames)[index])
        if isinstance(index, range) or np.ndim(index):
            return self._gathered(index)
        return self.__getitems__([index])[0]

    def __getitems__(self, indices: Sequence[int]) -> list[dict[str, Array]]:
        """A dict a frame, made in batches: what a `DataLoader` calls."""
        batch = self._gathered(indices)
        return [{key: values[i] for key, values in batch.items()} for i in range(len(indices))]

    @cached_property
    def _batch(self) -> int:
        """As large as may be, since gathering several costs as much as making their frames."""
        return max(
            BYTES_PER_BATCH
            // sum(frame_bytes(one, with_response=True) for one in _links(self.link)),
            1,
        )

    def _checked(self, index: Any) -> int:
        try:
            whole = operator.index(index)
        except TypeError:
            whole = None
        # A tensor's booleans pass for integers.
        if whole is None or np.asarray(index).dtype == bool:
            raise TypeError(f"a frame's index must be an integer, got {check.shown(index)}")
        if not -self.frames <= whole < self.frames:
            raise IndexError(f"a frame's index must be below {self.frames}, got {whole}")
        return whole % self.frames

    def _gathered(self, indices: Sequence[Any]) -> dict[str, Array]:
        count = len(indices)
        check_size(self.link, count)
        if not count:
            return {key: values[:0] for key, values in self._run(0, 1).items()}
        frames = np.array([self._checked(index) for index in indices], np.int64)
        step = self._batch
        runs = consecutive(frames)
        parts = (run[i : i + step] for run in runs for i in range(0, len(run), step))
        return joined((self._run(int(part[0]), len(part)) for part in parts), count)

    def _run(self, first: int, count: int) -> dict[str, Array]:
        trial = Trial(_links(self.link)[0], self.snr_db, self.seed, False)
        if isinstance(self.snr_db, tuple):
            (low, high), streams = self.snr_db, trial.streams(purposes.SNR, first)
            trial = trial._replace(snr_db=low + (high - low) * streams.uniform(count, 1)[:, 0])
        if not isinstance(self.link, MultiUser):
            return arrays_of(trial, send(trial, first, count))
        trials = trials_of(self.link, trial, first, count)
        each = [arrays_of(one, send(one, first, count)) for one in trials]
        return users_arrays(self.link, each)


def _links(link: Link | MultiUser) -> Sequence[Link]:
    return receivers_of(link) if isinstance(link, MultiUser) else [link]


def _cells(link: Link | MultiUser) -> int:
    return sum(math.prod(one.frame_shape) * one.rx_antennas for one in _links(link))


def batch_size(data: Dataset) -> int:
    return data._batch


def check_size(link: Link | MultiUser, frames: int) -> None:
    check.integer("the frames to hold at once", frames, 0, max(MAX_CELLS // _cells(link), 1))
