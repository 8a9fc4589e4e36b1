"""Runs frames through a link: bits, channel, noise, estimator, detector, error count."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .. import _checks as check
from .. import _random as purposes
from .._checks import Array
from .._kernels import signals
from .._random import Streams, derive_key
from ..channel.ideal import IdealChannel
from ..channel.noise import add_noise_in_place
from ..channel.paths import Paths
from ..channel.propagation import propagate
from ..constellation import labels_to_bits
from ..detection.result import data_labels
from ..estimation.base import ChannelEstimate
from ..estimation.pn import pilot_channel
from ..estimation.taps import Taps
from .importance import check_fading, tilted
from .link import MAX_SNR_DB, PRECISIONS, Link

MAX_SEED = 2**128 - 1
MAX_FRAMES = 2**53


class Trial(NamedTuple):
    """With a frame's index, all that decides that frame."""

    link: Link
    snr_db: float
    seed: int
    importance: bool

    @property
    def noise_var(self) -> float:
        return 10 ** (-self.snr_db / 10)

    def streams(self, purpose: int, first: int) -> Streams:
        return Streams(derive_key(self.seed, purpose), first)


class Batch(NamedTuple):
    labels: Array
    x: Array
    paths: Paths
    weights: Array | None
    y: Array
    estimate: ChannelEstimate | None
    found: Any
    errors: Array


def _is_ours(block: object) -> bool:
    """Our blocks take a batch's streams. A user's gets one frame and its own generator."""
    return type(block).__module__.startswith("otfs_fast.")


def _accepted(method: Callable[..., Any], **keywords: Any) -> dict[str, Any]:
    parameters = inspect.signature(method).parameters
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    return {name: value for name, value in keywords.items() if takes_any or name in parameters}


def batch_limit(link: Link) -> int:
    """The most frames that may go through the link at once."""
    blocks = link.fading, link.detector, link.estimator or link, link.waveform or link
    return 4096 if all(map(_is_ours, blocks)) else 1


def _draw_paths(trial: Trial, first: int, count: int) -> tuple[Paths, Array | None]:
    fading, streams = trial.link.fading, trial.streams(purposes.FADING, first)
    if isinstance(fading, Paths):
        return fading, None
    paths = fading.draw(count, rng=streams if _is_ours(fading) else streams.generator(0))
    if check.instance("what fading.draw returns", paths, Paths).batch_shape not in ((), (count,)):
        raise ValueError(
            f"fading.draw({count}) must give as many channels, got {paths.batch_shape}"
        )
    if not trial.importance:
        return paths, None
    streams = trial.streams(purposes.IMPORTANCE, first)
    return tilted(fading, paths, trial.link.constellation, trial.noise_var, streams)


def _receive(trial: Trial, first: int, x: Array, paths: Paths) -> tuple[Array, Array | None, Paths]:
    """The received frames, what came of a separate pilot, and the paths as the frames met them."""
    link, pilot, rate = trial.link, trial.link.pilot, trial.link.grid.sample_rate
    wave, heard = link.waveform, None

    def noisy(signal: Array, purpose: int = purposes.NOISE) -> Array:
        return add_noise_in_place(signal, trial.noise_var, trial.streams(purpose, first))

    gain, lead = _pilot_gain(trial), 0
    if pilot is not None and pilot.sequence is not None:
        taps = Taps.from_paths(paths, rate, link.grid.size)
        clean = pilot_channel((pilot.sequence * gain).astype(x.dtype), taps, threads=1)
        heard = noisy(check.flatten(clean, (len(x),), 1), purposes.PILOT_NOISE)
    elif pilot is not None and pilot.preamble is not None:
        preamble = check.flatten((pilot.preamble * gain).astype(x.dtype), (len(x),), 1)
        lead = preamble.shape[1]
        if wave is None:
            heard = noisy(propagate(preamble, paths, rate, threads=1), purposes.PILOT_NOISE)
    met = paths.after(lead / rate) if lead else paths
    if wave is None:
        y = noisy(link.channel(met).apply(x, threads=1))
    else:
        sent = wave.modulate(x, threads=1)
        sent = np.hstack([preamble, sent]) if lead else sent
        received = noisy(propagate(sent, paths, rate, threads=1))
        heard = received[:, :lead] if lead else heard
        y = wave.demodulate(received[:, lead:], threads=1)
    return y, heard if heard is None or gain == 1 else heard / gain, met


def _pilot_gain(trial: Trial) -> float:
    snr_db = trial.link.pilot_snr_db
    return 1.0 if snr_db is None else 10 ** (min(max(snr_db - trial.snr_db, -200), 200) / 20)


def _estimate(trial: Trial, heard: Array) -> ChannelEstimate | None:
    link, estimator = trial.link, trial.link.estimator
    if estimator is None:
        return None
    options = {"threads": 1} if _is_ours(estimator) else _accepted(estimator.estimate, threads=1)
    noise_var = trial.noise_var / _pilot_gain(trial) ** 2
    return estimator.estimate(heard, link.waveform or link.grid, link.spread, noise_var, **options)


def _detect(
    trial: Trial, first: int, y: Array, paths: Paths, estimate: ChannelEstimate | None
) -> Any:
    link, detector, noise_var = trial.link, trial.link.detector, trial.noise_var
    streams = trial.streams(purposes.DETECTOR, first)
    known = paths if estimate is None else estimate.paths
    if estimate is not None:
        noise_var = noise_var + estimate.error_var
    if not _is_ours(detector) and known.batch_shape:
        known = known[0]
    # An estimate describes the channel as received, so it is not truncated again.
    is_fitted = estimate is not None and link.waveform is None
    H = IdealChannel(link.grid, known) if is_fitted else link.channel(known)
    if _is_ours(detector):
        return detector.detect(
            y, H, noise_var, link.constellation, layout=link.layout, rng=streams, threads=1
        )
    options = _accepted(detector.detect, layout=link.layout, rng=streams.generator(0), threads=1)
    return detector.detect(y[0], H, float(np.sum(noise_var)), link.constellation, **options)


def _count_errors(link: Link, labels: Array, found: Any) -> Array:
    decided, errors = data_labels(found), np.empty(len(labels), np.int64)
    if decided is not None and decided.shape == labels.shape and "bits" not in vars(found):
        signals.bit_errors(labels, decided, errors)
        return errors
    width, bits = link.constellation.bits_per_symbol, np.asarray(found.bits)
    if link.layout is not None and bits.size == link.grid.size * width:
        bits = bits.reshape(-1, width)[link.layout.data_cells]
    if bits.size != link.bits_per_frame:
        raise ValueError(f"the detector must return {link.bits_per_frame} bits, got {bits.size}")
    return np.count_nonzero(bits.reshape(1, -1) != labels_to_bits(labels, width), axis=1)


def run_batch(trial: Trial, first: int, count: int) -> Batch:
    """Frames `first` to `first + count`, on the calling thread."""
    link, dtype = trial.link, PRECISIONS[trial.link.precision]
    width = link.constellation.bits_per_symbol
    labels = np.empty((count, link.bits_per_frame // width), np.uint16)
    symbols, points = np.empty(labels.shape, dtype), link.constellation.points.astype(dtype)
    signals.random_symbols(
        trial.streams(purposes.SYMBOLS, first), points, width, labels, symbols, 1
    )
    x = (
        symbols.reshape(count, *link.grid.shape)
        if link.layout is None
        else link.layout.place(symbols)
    )
    paths, weights = _draw_paths(trial, first, count)
    y, heard, paths = _receive(trial, first, x, paths)
    estimate = _estimate(trial, y if heard is None else heard)
    found = _detect(trial, first, y, paths, estimate)
    return Batch(labels, x, paths, weights, y, estimate, found, _count_errors(link, labels, found))


def run_frames(trial: Trial, first: int, count: int, batch: int) -> tuple[Array, Array | None]:
    """Each frame's bit errors and, with importance sampling, its weight: a worker's whole task."""
    errors = np.empty(count, np.int32)
    weights = np.empty(count) if trial.importance else None
    for start in range(0, count, batch):
        done = run_batch(trial, first + start, min(batch, count - start))
        errors[start : start + batch] = done.errors
        if weights is not None:
            weights[start : start + batch] = done.weights
    return errors, weights


def checked_trial(link: Link, snr_db: float, seed: int, importance: bool) -> Trial:
    if check.flag("importance", importance):
        check_fading(check.instance("link", link, Link).fading)
    return Trial(
        check.instance("link", link, Link),
        check.number("snr_db", snr_db, -MAX_SNR_DB, MAX_SNR_DB),
        check.integer("seed", seed, 0, MAX_SEED),
        bool(importance),
    )


@dataclass(frozen=True, eq=False)
class Frame:
    """One frame of a simulation, from `replay`.

    Attributes:
        bits: The data bits sent.
        x: The frame sent, `(M, N)`.
        paths: The channel, with `t = 0` at the frame's first sample.
        y: The received grid.
        noise_var: Per sample.
        estimated_paths: What the receiver took the channel to be, if it estimated it.
        error_var: What the detector was told to add to `noise_var` for that estimate.
        detected_bits: The decisions.
        bit_errors: How many of them are wrong.
        weight: The frame's importance weight; 1 without importance sampling.
    """

    bits: Array
    x: Array
    paths: Paths
    y: Array
    noise_var: float
    estimated_paths: Paths | None
    error_var: float
    detected_bits: Array
    bit_errors: int
    weight: float


def replay(link: Link, snr_db: float, *, seed: int, frame: int, importance: bool = False) -> Frame:
    """Run one frame of a simulation again, by its seed and its index from 0.

    Examples:
        >>> link = of.preset("paper-detection")
        >>> point = of.simulate(link, 9, frames=50, seed=1).points[0]
        >>> of.replay(link, 9, seed=1, frame=point.worst_frame).bit_errors == point.worst_errors
        True
    """
    trial = checked_trial(link, snr_db, seed, importance)
    batch = run_batch(trial, check.integer("frame", frame, 0, MAX_FRAMES), 1)

    def only(paths: Paths) -> Paths:
        return paths[0] if paths.batch_shape else paths

    return Frame(
        labels_to_bits(batch.labels[0], link.constellation.bits_per_symbol),
        batch.x[0],
        only(batch.paths),
        batch.y[0],
        trial.noise_var,
        None if batch.estimate is None else only(batch.estimate.paths),
        0.0 if batch.estimate is None else float(np.sum(batch.estimate.error_var)),
        np.ravel(batch.found.bits),
        int(batch.errors[0]),
        1.0 if batch.weights is None else float(batch.weights[0]),
    )
