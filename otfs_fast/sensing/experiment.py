"""A scene at one SNR, as the engine runs it."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from .. import _random as purposes
from .._checks import Array
from .._method import takes_batches
from .._random import Streams, derive_key
from ..channel.noise import add_noise_in_place
from ..engine.experiment import Outcome, RatioTerms
from ..modulation.carrier import carrier_of
from .radar import Radar
from .scene import Scene
from .targets import Targets


def _in_bins(radar: Radar, targets: Targets) -> Array:
    """Shape `(frames, P, 3)`. An array of R antennas has R bins in the angle's sine."""
    sines = np.sin(targets.angles) * (radar.rx_antennas / 2) * (radar.rx_antennas > 1)
    places = targets.ranges / radar.range_resolution, targets.speeds / radar.speed_resolution, sines
    return np.stack(places, axis=-1)


def matches(radar: Radar, truth: Targets, found: Targets) -> Array:
    """For each true target the index of the found one, or -1: the most pairs, then the closest."""
    from scipy.optimize import linear_sum_assignment  # slow to import

    gaps = abs(_in_bins(radar, truth)[:, :, None] - _in_bins(radar, found)[:, None])
    gaps[..., 2] = np.minimum(gaps[..., 2], radar.rx_antennas - gaps[..., 2])  # the ends meet
    is_near = (gaps <= 1).all(axis=-1) & (found.gains != 0)[:, None]
    costs = np.where(is_near, np.sum(gaps**2, axis=-1), 1e6)
    chosen = np.full(truth.gains.shape, -1, np.int64)
    for frame in np.flatnonzero(is_near.any(axis=(1, 2))):
        rows, columns = linear_sum_assignment(costs[frame])
        chosen[frame, rows] = np.where(is_near[frame, rows, columns], columns, -1)
    return chosen


def _errors(radar: Radar, bound: Targets, found: Targets, chosen: Array) -> dict[str, RatioTerms]:
    """`bound` is the truth, with its deviations."""
    bins: dict[str, Array | float] = {
        "range": radar.range_resolution,
        "speed": radar.speed_resolution,
    }
    if radar.rx_antennas > 1:
        bins["angle"] = np.minimum(2 / radar.rx_antennas / abs(np.cos(bound.angles)), np.pi)
    terms, is_hit = {}, chosen >= 0
    for name, width in bins.items():
        padded = np.pad(vars(found)[f"{name}s"], [(0, 0), (0, 1)])
        errors = np.take_along_axis(padded, chosen, axis=1) - vars(bound)[f"{name}s"]
        for kind, values in (("mse", errors), ("crb", vars(bound)[f"{name}_std"])):
            squares = np.minimum(abs(values), width) ** 2 * is_hit
            terms[f"{name}_{kind}"] = RatioTerms(squares.sum(axis=1), is_hit.sum(axis=1) * 1.0)
    return terms


class SceneExperiment(NamedTuple):
    """The engine's errors are the targets that were missed."""

    scene: Scene
    snr_db: float
    seed: int

    @property
    def ebn0_db(self) -> float:
        return self.snr_db

    @property
    def bits_per_frame(self) -> int:
        return max(self.scene.targets.gains.size, 1)

    @property
    def peak_throughput(self) -> None:
        return None

    @property
    def cells(self) -> int:
        radar = self.scene.radar
        return radar.waveform.grid.size * radar.rx_antennas

    @property
    def frame_bytes(self) -> int:
        """Copies of the echo, each target's rays and candidates, and a baseline's maps."""
        radar, targets = self.scene.radar, self.bits_per_frame
        each = carrier_of(radar.waveform).n_samples * 4 + targets * 4
        if radar.method != "fit":
            each += 8 * math.prod(axis.size for axis in radar.map_axes())
        return 16 * (radar.rx_antennas * each + 4 * targets * radar.max_targets)

    @property
    def takes_batches(self) -> bool:
        return takes_batches(self.scene.radar.waveform)

    def run(self, first: int, count: int) -> Outcome:
        scene, radar, noise_var = self.scene, self.scene.radar, 10 ** (-self.snr_db / 10)
        symbols, fading, noise = (
            Streams(derive_key(self.seed, purpose), first)
            for purpose in (purposes.SYMBOLS, purposes.FADING, purposes.NOISE)
        )
        grid, points = radar.waveform.grid, scene.constellation.points.astype(np.complex64)
        labels = (symbols.uniform(count, grid.size) * points.size).astype(np.int64)
        x, truth = points[labels].reshape(count, *grid.shape), scene.draw(count, fading)
        echo = add_noise_in_place(radar.echo(truth, x, threads=1), noise_var, noise)
        # The echo is of the radar's own model, and the scene has been checked against its reach.
        detect = partial(radar.detect, check_echo=False) if type(radar) is Radar else radar.detect
        found = detect(echo, x, noise_var if scene.known_noise else None, threads=1)
        chosen, ones = matches(radar, truth, found), np.ones(count)
        hits, number = np.sum(chosen >= 0, axis=1), truth.gains.shape[1]
        terms = {"false_alarm": RatioTerms((found.count > hits) * 1.0, ones)}
        if number:
            terms["detection"] = RatioTerms(hits * 1.0, number * ones)
            terms |= _errors(radar, radar.bound(truth, x, noise_var, threads=1), found, chosen)
        return Outcome(number - hits, None, terms)
