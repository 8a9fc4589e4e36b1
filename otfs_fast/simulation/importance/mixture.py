"""Importance sampling of the fading: harmful fades more often, with weights that undo it.

Which fade harms depends on the link. A symbol spread over the frame needs all of it to fade; an
OFDM symbol, or a linear equalizer, only needs the paths to cancel in one place. So frames are drawn
from a mixture over regions and depths, and each is weighted against the whole mixture.
"""

import math
from functools import lru_cache

import numpy as np

from ..._blocks import STORED
from ..._checks import Array, shown
from ..._random import Streams
from ...channel.correlation import pair_correlation
from ...channel.fading import Fading, rays_of
from ...channel.paths import Paths, unchecked_paths
from ...constellation import Constellation
from ...link.link import Link, stages_of
from .biasing import BiasingDensity, Draw, Probes, Region

PLAIN_SHARE = 0.1
MAX_WEIGHT = 1 / PLAIN_SHARE
# The region that is shaped like a symbol gets what the others and the notches leave.
OTHER_SHARE, NOTCH_SHARE, NOTCH_WIDTH = 0.08, 0.22, 1 / 8
# Fractions of the ideal detector's best rate. The last share is split between ever milder ones,
# for links whose errors come from interference or estimation rather than from noise.
DEPTHS, DEPTH_SHARES, MILDER = (1, 0.4, 1 / 8), (0.4, 0.35, 0.25), 8
MAX_RATE = 1e13  # beyond it, rounding in a fade's energy would show in the weights
CODING_GAP = 1.3
MANY_TURNS, MANY_CELLS = 3.5, 128
MAX_AXIS_PROBES, MAX_LATTICE_ENTRIES, MAX_ENTRIES = 32, 4096, 2**19


def check_link(link: Link) -> None:
    if link.tx_antennas > 1 or link.beamformer:
        raise ValueError(
            f"importance sampling needs one transmit antenna, got {link.tx_antennas}"
            f"{' and a beamformer' * bool(link.beamformer)}: it cannot "
            "draw the channels on which their signals cancel; run this link without it"
        )
    if type(link.fading) not in STORED.values() or not isinstance(link.fading, Fading):
        raise ValueError(
            f"importance sampling needs a Fading to draw from, got {shown(link.fading)}"
        )


@lru_cache(maxsize=32)
def squared_spacing(constellation: Constellation) -> float:
    """Between the nearest two points."""
    points = constellation.points
    return float(min(abs(points[:i] - points[i]).min() for i in range(1, points.size)) ** 2)


def _fading_of(link: Link) -> Fading:
    assert isinstance(link.fading, Fading)  # as `check_link` has seen
    return link.fading


def best_rate(constellation: Constellation, noise_var: float) -> float:
    """An ideal detector errs at a rate like `exp(-rate Q)`, where `Q` is a symbol's energy gain."""
    return squared_spacing(constellation) / (4 * noise_var)


def _outage_energy(link: Link, noise_var: float) -> float:
    """The energy gain below which a good code fails: Shannon's limit, and a gap."""
    bits = link.constellation.bits_per_symbol * link.bits_per_frame / link.coded_bits_per_frame
    return float(CODING_GAP * (2**bits - 1) * noise_var)


def _rates_to_reach(density: BiasingDensity, energy: float, frames: int) -> Array:
    """For each frame, the rate under which the region has this mean energy, by bisection."""
    rates = np.full(frames, 0.25 / energy)
    for factor in 16.0 ** (0.5 ** np.arange(8)):
        rates *= np.where(density.mean_energy(rates) > energy, factor, 1 / factor)
    return rates


def _mixture_rates(best: float) -> tuple[Array, Array]:
    """The rates, and their shares."""
    mild = 1 + int(math.log(max(best * DEPTHS[-1], 1), MILDER))
    depths = np.append(DEPTHS[:-1], DEPTHS[-1] / float(MILDER) ** np.arange(mild))
    return best * depths, np.append(DEPTH_SHARES[:-1], np.full(mild, DEPTH_SHARES[-1] / mild))


def _midpoints(count: float) -> Array:
    return (np.arange(math.ceil(count)) + 0.5) / math.ceil(count)


def footprint(link: Link) -> tuple[int, int, tuple[bool, bool]]:
    """A frame's first sample and their number; is a symbol narrow in frequency, and in time?"""
    carrier = stages_of(link).blocks.carrier
    if carrier.is_ideal or carrier.shaping:
        return *carrier.extent, (False, False)
    symbol = np.zeros(link.grid.shape)
    symbol[link.grid.M // 4, link.grid.N // 2] = 1
    samples = carrier.batched.modulate(symbol, threads=1)
    circle = np.exp(2j * np.pi * np.arange(samples.size) / samples.size)
    in_frequency, in_time = (
        bool(abs((power * circle).sum()) > 0.5 * power.sum())
        for power in (abs(np.fft.fft(samples)) ** 2, abs(samples) ** 2)
    )
    return *carrier.extent, (in_frequency, in_time)


def regions_of(link: Link, rate: float) -> list[tuple[Region, float]]:
    """The regions that differ on this link, and their shares."""
    (M, N), sample_rate = link.grid.shape, link.grid.sample_rate
    wave, preamble = link.waveform, link.pilot.preamble if link.pilot else None
    (first, samples, own), rays = footprint(link), rays_of(_fading_of(link))
    paths, own = rays.taps.size, own if link.code is None else (False, False)
    start = (first + (0 if wave is None or preamble is None else preamble.size)) / sample_rate
    duration = samples / sample_rate
    # How many times the response can turn across the band, and across the frame.
    ripples = np.ptp(_fading_of(link).delays) * sample_rate
    beats = np.ptp([rays.shifts - rays.widths, rays.shifts + rays.widths]) * duration
    counts = [min(turns + 2, MAX_AXIS_PROBES) if turns else 1 for turns in (ripples, beats)]
    still = np.zeros(1)

    def band(count: float) -> Probes:
        return Probes((_midpoints(count) - 0.5) * sample_rate, still)

    def span(count: float) -> Probes:
        return Probes(start + _midpoints(count) * duration, still)

    thinning = min(1, max(48, MAX_LATTICE_ENTRIES / paths) / math.prod(counts)) ** 0.5
    subcarriers = Probes(still, np.fft.fftfreq(M, 1 / sample_rate))
    slots = Probes(still, start + (np.arange(1, N + 1) * samples / N - (M + 1) / 2) / sample_rate)
    # A deep fade is brief, so it takes more instants to meet them all.
    most = min(samples / counts[0], 8 * MAX_LATTICE_ENTRIES / paths)
    places = np.floor(_midpoints(max(N, min(np.pi * beats * rate**0.5, most))) * samples)
    instants = Probes(still, start + places / sample_rate)
    if stages_of(link).blocks.carrier.is_ideal:  # which meet the channel at `m df` and `n / df`
        subcarriers = Probes(still, np.arange(M) * sample_rate / M)
        slots = instants = Probes(still, np.arange(N) * M / sample_rate)
    regions = {  # the frame, a subcarrier, an instant and a cell
        (False, False): Region(band(counts[0] * thinning), span(counts[1] * thinning)),
        (True, False): Region(subcarriers, span(counts[1])),
        (False, True): Region(band(counts[0]), instants),
        (True, True): Region(subcarriers, slots),
    }
    # Left out: a line that fades about as rarely as the frame, and one cell among very many.
    is_harmful = {
        (True, False): beats < MANY_TURNS,
        (False, True): ripples < MANY_TURNS,
        (True, True): M * N * best_rate(link.constellation, 1) <= MANY_CELLS,
    }
    others = [kind for kind in regions if kind != own and is_harmful.get(kind, True)]
    # A symbol that spans the band suffers more from a wide notch than from a null. So in time.
    notch, places = (_midpoints(3) - 0.5) * NOTCH_WIDTH, 4 / NOTCH_WIDTH
    notches = []
    if ripples and beats < MANY_TURNS and not own[0]:
        notches.append(Region(Probes(notch * sample_rate, band(places).probes), span(counts[1])))
    if beats and ripples < MANY_TURNS and not own[1]:
        notches.append(Region(band(counts[0]), Probes(notch * duration, span(places).probes)))
    own_share = 1 - PLAIN_SHARE - OTHER_SHARE * len(others) - NOTCH_SHARE * bool(notches)
    shares: dict[tuple[bool, bool], float] = {}
    for narrow in (own, *others):  # on a flat or a static channel, some are the same
        kind = bool(narrow[0] and ripples), bool(narrow[1] and beats)
        shares[kind] = shares.get(kind, 0) + (own_share if narrow == own else OTHER_SHARE)
    listed = [(regions[kind], share) for kind, share in shares.items()]
    return listed + [(region, NOTCH_SHARE / len(notches)) for region in notches]


def _mixed(
    regions: list[tuple[Region, float]],
    best: float,
    is_coded: bool,
    draw: Draw,
    gains: Array,
    variates: Array,
) -> tuple[Array, Array]:
    densities = [BiasingDensity(region, draw, gains) for region, _ in regions]
    levels, level_shares = _mixture_rates(best)
    rates = [np.tile(levels, (len(gains), 1)) for _ in densities]
    if is_coded:  # errors set in at a threshold, and the rate that leads there grows with diversity
        rates = [
            np.transpose([_rates_to_reach(density, 1 / level, len(gains)) for level in levels])
            for density in densities
        ]
    shares = np.outer([share for _, share in regions], level_shares)
    # The plain draw is what lies beyond the last share.
    kinds, depths = np.divmod(np.searchsorted(np.cumsum(shares), variates[:, 0]), level_shares.size)
    for kind, density in enumerate(densities):
        chosen = rates[kind][np.arange(len(gains)), depths] * (kinds == kind)
        gains = density.biased(gains, chosen, variates[:, 1])
    ratio = np.full(len(gains), PLAIN_SHARE)
    for density, its_rates, its_shares in zip(densities, rates, shares, strict=True):
        ratio += (density.density_ratios(gains, its_rates) * its_shares).sum(axis=1)
    return gains, 1 / ratio


def biased(link: Link, paths: Paths, noise_var: float, streams: Streams) -> tuple[Paths, Array]:
    """Turn plain draws into the mixture's, and return each frame's true density over it."""
    best, scattered = best_rate(link.constellation, noise_var), rays_of(_fading_of(link)).scattered
    variates = streams.uniform(len(paths.gains), 2)
    is_coded = link.code is not None
    best = min(1 / _outage_energy(link, noise_var) if is_coded else best, MAX_RATE)
    regions = regions_of(link, best)
    step = max(1, MAX_ENTRIES // (MAX_AXIS_PROBES * scattered.size + link.grid.size))
    # A fade's energy is the same in the basis in which the receive antennas fade independently.
    branch_powers, basis = np.linalg.eigh(pair_correlation(link.arrays))
    shape, weights = (len(variates), len(basis), scattered.size), np.empty(len(variates))
    gains = np.einsum("rb,frp->fbp", basis.conj(), paths.gains.reshape(shape), order="C")
    delays, dopplers = paths.delays.reshape(shape)[0, 0], paths.dopplers.reshape(shape)[:, 0]
    for first in range(0, len(gains), step):
        part = slice(first, first + step)
        draw = Draw(delays, dopplers[part], np.sqrt(scattered), branch_powers.clip(0))
        gains[part], weights[part] = _mixed(
            regions, best, is_coded, draw, gains[part], variates[part]
        )
    gains = np.einsum("rb,fbp->frp", basis, gains, order="C").reshape(paths.gains.shape)
    return unchecked_paths(gains, paths.delays, paths.dopplers), weights
