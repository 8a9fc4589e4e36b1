"""The pilots that `DataAided` starts from. Each has its own signal for every transmit antenna."""

import itertools
import math
import sys
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..._checks import Array, Shape
from ...grid import Grid
from ...modulation.framing import Framing
from ..pilot import Pilot
from .bem import BemRange

# By default a superimposed pilot's first estimate has a fifth of the channel's power as its error,
# as far as this range of powers allows. It is a tenth for the general solver, which does not use
# the magnitudes that unknown data show.
FIRST_ERROR, GENERAL_FIRST_ERROR, LEAST_POWER, MOST_POWER = 0.2, 0.1, 0.03, 0.5
WIDEST_SPACING = 12
# Doppler bins between two antennas' ranges, for the tails of fractional shifts, or for those
# of pulses and windows.
DOPPLER_MARGIN, TAILS_MARGIN = 5, 8


class PilotSignals(NamedTuple):
    """A pilot's signals `(n_tx, M, N)`, and the cells that it leaves to the data."""

    signals: Array
    is_data: Array


@dataclass(frozen=True, eq=False)
class AddedPilot(Pilot):
    """Symbols that are added to the frame. The receiver takes their response out before it detects.

    Args:
        added: `(M, N)`, or `(n_tx, M, N)`.
    """

    added: Array = field(kw_only=True)

    def __post_init__(self) -> None:
        pass

    def place(self, symbols: Array, grid: Grid) -> Array:
        is_full, shape = self.layout is None, (*symbols.shape[:-1], *self.added.shape)
        frames = symbols.reshape(shape) if is_full else super().place(symbols, grid)
        return frames + self.added.astype(np.result_type(frames, np.complex64))


def _amplitude(power_db: float | None, default_power: float) -> float:
    return math.sqrt(default_power) if power_db is None else 10 ** (power_db / 20)


def covered_delay(framing: Framing) -> int:
    """The longest delay, in samples, that is a cyclic shift of each slot."""
    if framing.is_ideal:
        return sys.maxsize
    is_wrapped = framing.prefix.wraps_slots or (framing.N == 1 and framing.prefix.is_cyclic)
    return framing.length if is_wrapped and framing.prefix_weights() is None else 0


def edge_of(framing: Framing, reach: BemRange) -> int:
    """How many of a slot's first samples are not those of a cyclic shift."""
    return max(math.ceil(reach.delay) - covered_delay(framing), 0)


def splits_at_borders(framing: Framing, reach: BemRange) -> bool:
    """Whether the slot that an early sample comes from depends on the delays' exact values."""
    return not reach.integer_delays and (
        not framing.prefix.wraps_slots or framing.length < reach.delay
    )


def first_error(framing: Framing, reach: BemRange, n_tx: int, power: float) -> float:
    """About the error that a superimposed pilot leaves, over the channel's power."""
    delays = reach.delay + (1 if reach.integer_delays else 1.5)
    dopplers = 2 * reach.doppler * framing.period * framing.N + (2 if reach.doppler else 1)
    return n_tx**2 * delays * dopplers / (power * framing.M * framing.N)


def embedded(
    framing: Framing,
    reach: BemRange,
    n_tx: int,
    guard: int | None,
    power_db: float | None,
    *,
    has_tails: bool,
) -> PilotSignals:
    """An impulse in each slot, as samples by slots, amid empty rows.

    Antennas share a row while their Doppler ranges fit side by side. Without a cyclic prefix in
    each slot, the guard covers the slots' borders, where fractional delays are hard to fit.
    The pilot then lies a row past the borders' samples, which the BEM's fit leaves out.
    Where pulses or windows give each cell tails, it lies in the middle, with more room, and
    comes as delay-Doppler cells.
    """
    M, N = framing.M, framing.N
    if guard is None:
        guard = math.ceil(reach.delay) + (has_tails or not reach.integer_delays)
    margin = TAILS_MARGIN if has_tails else DOPPLER_MARGIN * (reach.doppler > 0)
    width = 2 * reach.doppler * framing.period * N + margin
    in_row = min(max(int(N / max(width, 1)), 1), n_tx)
    height = math.ceil(n_tx / in_row) * (guard + 1) + guard
    if height >= M:
        raise ValueError(
            f"an embedded pilot with a guard of {guard} delay bins takes {height} rows and must "
            f"leave room for data, got M = {M}; use pilot='superimposed'"
        )
    first = (
        math.ceil(reach.delay) + 1 - guard
        if splits_at_borders(framing, reach) and not has_tails
        else (M - height + 1) // 2
    )
    signals, is_data = np.zeros((n_tx, M, N), complex), np.ones((M, N), bool)
    is_data[np.arange(first, first + height) % M] = False
    amplitude = _amplitude(power_db, height * N) / math.sqrt(N)
    for tx in range(n_tx):
        row, place = divmod(tx, in_row)
        turns = place * N // in_row * np.arange(N) / N
        signals[tx, (first + guard + row * (guard + 1)) % M] = amplitude * np.exp(
            2j * np.pi * turns
        )
    return PilotSignals(np.fft.fft(signals, norm="ortho") if has_tails else signals, is_data)


def _chirp_rate(framing: Framing, reach: BemRange) -> int:
    """A sample of delay looks like this many subcarriers of Doppler, which must be out of range.

    The range is a Doppler bin wider on each side. A rate coprime to `M` has a flat spectrum.
    """
    width = 2 * reach.doppler * framing.M + 2 * (reach.doppler > 0) / framing.N
    rates = itertools.count(max(min(math.ceil(width), int(framing.M / (reach.delay + 1))), 1))
    return 1 if framing.is_ideal else next(a for a in rates if math.gcd(a, framing.M) == 1)


def superimposed(
    framing: Framing, reach: BemRange, n_tx: int, power_db: float | None, keeps_rows: bool
) -> PilotSignals:
    """A chirp in each slot, as samples by slots, which is flat in both time and frequency.

    All slots are alike, so each is the next one's cyclic prefix. Antennas differ by a delay.
    Where rows of symbols are samples, those on a border without a prefix stay empty: wrong
    decisions there would spoil the fit of the border.
    """
    M, N = framing.M, framing.N
    rate = _chirp_rate(framing, reach)
    times = np.arange(M) - np.arange(n_tx)[:, None] * M // n_tx * pow(rate, -1, M) % M
    chirps = np.exp(1j * np.pi * (times * (times + M % 2) % (2 * M) * rate) / M)
    needed = first_error(framing, reach, n_tx, 1) / FIRST_ERROR
    amplitude = _amplitude(power_db, min(max(needed, LEAST_POWER), MOST_POWER))
    is_data = np.ones((M, N), bool)
    is_data[[-1, 0]] = not (keeps_rows and splits_at_borders(framing, reach) and M > 2)
    return PilotSignals(np.repeat(amplitude * chirps[..., None], N, axis=2), is_data)


def random_phases(shape: Shape) -> Array:
    """The same in every version of NumPy."""
    return np.exp(2j * np.pi * (np.random.PCG64(0).random_raw(shape) / 2.0**64))


def like_noise(
    framing: Framing, reach: BemRange, n_tx: int, power_db: float | None
) -> PilotSignals:
    """A superimposed pilot of random phases on the symbols, which suits any waveform."""
    M, N = framing.M, framing.N
    bins = (reach.delay + 1.5) * (2 * reach.doppler * framing.period * N + 2)
    needed = n_tx**2 * bins / (GENERAL_FIRST_ERROR * M * N)
    amplitude = _amplitude(power_db, min(max(needed, LEAST_POWER), MOST_POWER))
    return PilotSignals(amplitude * random_phases((n_tx, M, N)), np.ones((M, N), bool))


def _comb(framing: Framing, reach: BemRange, n_tx: int, spacing: int | None) -> tuple[int, int]:
    """Its spacing, and the subcarriers that it moves by from slot to slot."""
    M = framing.M
    if spacing is None:
        spacing = max(min(int(M / (reach.delay + 1.5)), WIDEST_SPACING), n_tx + 1)
    if not n_tx < spacing <= M:
        raise ValueError(f"the pilots' spacing must be from {n_tx + 1} to M = {M}, got {spacing}")
    # A step of about 0.4 spacings fills the gaps soonest.
    steps = [step for step in range(1, spacing) if math.gcd(step, spacing) == 1]
    return spacing, min(steps, key=lambda step: abs(step - 0.4 * spacing))


def comb_aliases(framing: Framing, reach: BemRange, n_tx: int, spacing: int | None) -> bool:
    """Whether two paths in range look alike at all scattered pilots.

    They do if they differ by `j M / spacing` samples and by `j step / spacing` turns a slot, for
    any integer `j`, and any whole turns more.
    """
    (spacing, step), width = (
        _comb(framing, reach, n_tx, spacing),
        2 * reach.doppler * framing.period,
    )
    turns = np.arange(1, int(reach.delay * spacing / framing.M) + 1) * step / spacing
    return bool(width >= abs(turns - np.rint(turns)).min(initial=1))


def scattered(
    framing: Framing, reach: BemRange, n_tx: int, spacing: int | None, power_db: float | None
) -> PilotSignals:
    """A comb in each slot, as subcarriers by slots. It moves from slot to slot.

    Each antenna has its own comb, and is silent on the others'.
    """
    M, N, (spacing, step) = framing.M, framing.N, _comb(framing, reach, n_tx, spacing)
    subcarriers, slots = (np.arange(M)[:, None] + M // 2) % M, np.arange(N)
    teeth = np.arange(n_tx)[:, None, None] * spacing // n_tx
    is_pilot = (subcarriers - step * slots) % spacing == teeth
    # Phases that wander keep a slot's pilots from adding up to one peak.
    phases = np.exp(1j * np.pi * math.sqrt(2) * (subcarriers + M * slots) ** 2)
    return PilotSignals(is_pilot * phases * _amplitude(power_db, n_tx), ~is_pilot.any(axis=0))
