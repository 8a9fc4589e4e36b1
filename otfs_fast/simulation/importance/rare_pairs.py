"""The errors that importance sampling cannot reach, since it biases the fading and not the data.

Two frames may differ by one step of the constellation in each of a lattice of `w` symbols. That
difference lies on a comb of only `M N / w` time-frequency cells, so it can have less diversity than
a lone symbol. Even ML confuses such frames when the comb fades, and at a high SNR they give most of
its errors. But the data allow such a difference only at a rate that falls geometrically with `w`.
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..._random import IMPORTANCE, Streams, derive_key
from ...channel.correlation import pair_correlation
from ...channel.fading import Fading, rays_of
from ...channel.paths import Paths
from ...constellation import Constellation
from ...engine.tally import TRUSTED_ERRORS
from ...link.link import Link, stages_of
from ...modulation.chirps import AFDM
from .biasing import BiasingDensity, Draw, Probes, Region
from .mixture import DEPTH_SHARES, MAX_RATE, PLAIN_SHARE, best_rate, footprint, regions_of

LEAST_CHANCE = 1e-20  # of a difference that is worth counting
NEGLIGIBLE = 0.01  # of the errors that lone symbols make
DRAWS, MAX_PROBES = 8, 8  # of the Doppler shifts; and of a comb, along each axis
ANGLES = (np.arange(8) + 0.5) * np.pi / 16  # of Craig's integral for the Gaussian tail


class Comb(NamedTuple):
    """One shape of difference.

    Attributes:
        teeth: Its cells along frequency and along time.
        symbols: How many differ.
        chance: The mean number of such differences that a frame's data allow.
    """

    teeth: tuple[int, int]
    symbols: int
    chance: float


@lru_cache(maxsize=32)
def _steps(constellation: Constellation) -> tuple[int, float]:
    """The directions to nearest neighbours, and the share of points that have one in each."""
    points, reach = constellation.points, 2.001 * best_rate(constellation, 1) ** 0.5
    gaps = (points - point for point in points)
    steps = np.concatenate([gap[(gap != 0) & (abs(gap) < reach)] for gap in gaps])
    directions = np.unique(np.round(steps / reach, 3)).size
    return directions, steps.size / (directions * points.size)


def _combs(link: Link, spans: tuple[int, int]) -> Iterator[Comb]:
    """For symbols that are spread over this many subcarriers and slots."""
    directions, share = _steps(link.constellation)
    divisors = [[size for size in range(1, span + 1) if span % size == 0] for span in spans]
    for rows in divisors[0]:
        for columns in divisors[1]:
            symbols = rows * columns
            # The steps may turn from one symbol to the next, which moves the comb.
            turns = math.gcd(directions, rows) * math.gcd(directions, columns)
            chance = link.grid.size / symbols * turns * directions * share**symbols
            if symbols > 1 and chance > LEAST_CHANCE:
                yield Comb((spans[0] // rows, spans[1] // columns), symbols, chance)


def _enough_teeth(link: Link, paths: Paths) -> tuple[int, int]:
    """With so many on an axis, a comb sees all that the response does along it."""
    rate = link.grid.sample_rate
    turns = np.ptp(paths.delays) * rate, np.ptp(paths.dopplers) * footprint(link)[1] / rate
    in_frequency, in_time = (math.ceil(one) + 3 if one else 1 for one in turns)
    return in_frequency, in_time


def _region(link: Link, teeth: tuple[int, int], enough: tuple[int, int]) -> Region:
    """A comb's cells, or of very many a few that are in no step with the paths."""
    first, samples, _ = footprint(link)
    golden = np.arange(MAX_PROBES) * (5**0.5 - 1) / 2 % 1
    places = [
        (np.arange(n) if n <= min(most, MAX_PROBES) else np.floor(golden[:most] * n)) / n
        for n, most in zip(teeth, enough, strict=True)
    ]
    times = first + places[1] * samples
    if not stages_of(link).blocks.carrier.is_ideal:  # the channel moves on within a slot
        times = np.add.outer(times, [0, link.grid.M / 3**0.5]).ravel()
    rate, still = link.grid.sample_rate, np.zeros(1)
    return Region(Probes(places[0] * rate, still), Probes(times / rate, still))


def _drawn_share(link: Link, rate: float, comb: Comb, spans: tuple[int, int]) -> float:
    """Of the frames that are drawn with a fade of this comb's shape."""
    if any(1 < teeth < span for teeth, span in zip(comb.teeth, spans, strict=True)):
        return 0.0
    return DEPTH_SHARES[0] * sum(
        share
        for region, share in regions_of(link, rate)
        if all(axis.probes.size == 1 for axis, n in zip(region, comb.teeth, strict=True) if n == 1)
        and all(axis.offsets.size == 1 for axis, n in zip(region, comb.teeth, strict=True) if n > 1)
    )


def unreached_errors(link: Link, noise_var: float) -> list[tuple[float, float]]:
    """For each comb with less diversity than a symbol: its bit errors a frame, and the frames that
    a run needs before it has met enough of them.

    The errors are `chance w E[Q(sqrt(2 rate w Q_comb))]`, a term of ML's union bound. A code's
    words have no such differences, and AFDM's chirp spreads them.
    """
    fading, carrier = link.fading, stages_of(link).blocks.carrier
    assert isinstance(fading, Fading)
    if link.code is not None or isinstance(carrier.wave, AFDM):
        return []
    M, N = (
        1 if narrow else n for narrow, n in zip(footprint(link)[2], link.grid.shape, strict=True)
    )
    rate, found = min(best_rate(link.constellation, noise_var), MAX_RATE), []
    paths = fading.draw(DRAWS, rng=Streams(derive_key(0, IMPORTANCE)))
    branch_powers, basis = np.linalg.eigh(pair_correlation(link.arrays))
    gains = paths.gains[:, None] * basis.conj().sum(axis=0)[:, None]
    deviations = np.sqrt(rays_of(fading).scattered)
    draw = Draw(paths.delays[0], paths.dopplers, deviations, branch_powers.clip(0))

    enough = _enough_teeth(link, paths)

    def density(teeth: tuple[int, int]) -> BiasingDensity:
        return BiasingDensity(_region(link, teeth, enough), draw, gains)

    def mistaken(of: BiasingDensity, rate: float) -> float:
        return math.fsum(map(of.mean_fade, rate / np.sin(ANGLES) ** 2)) / (2 * ANGLES.size)

    whole = density((M, N))
    least = NEGLIGIBLE * link.grid.size * mistaken(whole, rate)
    for comb in _combs(link, (M, N)):
        is_full = (np.array(comb.teeth) >= np.minimum(enough, (M, N))).all()
        if is_full or comb.chance * comb.symbols < least:
            continue
        own, deep = density(comb.teeth), rate * comb.symbols
        if own.diversity(deep) > whole.diversity(deep) - 0.5:
            continue
        confused = comb.chance * mistaken(own, deep)
        if comb.symbols * confused < least:
            continue
        share = _drawn_share(link, rate, comb, (M, N))
        met = confused * (PLAIN_SHARE + share / max(own.mean_fade(rate), 1e-300))
        found.append((comb.symbols * confused, TRUSTED_ERRORS / max(met, 1e-300)))
    return found
