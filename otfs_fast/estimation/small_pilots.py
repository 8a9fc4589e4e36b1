"""The pilots that `DataAided` starts from. Each has its own signal for every transmit antenna."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._checks import Array
from ..grid import Grid
from ..modulation.framing import Framing
from .pilot import Pilot
from .subspace import Reach

SUPERIMPOSED_DB = -11.0
WIDEST_SPACING = 12
# Doppler bins between two antennas' ranges, for their leakage.
DOPPLER_MARGIN = 5


class Pattern(NamedTuple):
    """A pilot's signals `(senders, M, N)`, and the cells that it leaves to the data."""

    signals: Array
    is_data: Array


@dataclass(frozen=True, eq=False)
class AddedPilot(Pilot):
    """Symbols that are added to the frame. The receiver takes their echo out before it detects.

    Args:
        added: `(M, N)`, or `(n_tx, M, N)`.
    """

    added: Array = field(kw_only=True)

    def __post_init__(self) -> None:
        pass

    def place(self, symbols: Array, grid: Grid) -> Array:
        frames = super().place(symbols, grid)
        return frames + self.added.astype(np.result_type(frames, np.complex64))


def _amplitude(power_db: float | None, default_power: float) -> float:
    return math.sqrt(default_power) if power_db is None else 10 ** (power_db / 20)


def embedded(
    framing: Framing, reach: Reach, senders: int, guard: int | None, power_db: float | None
) -> Pattern:
    """An impulse in each slot, as samples by slots, amid empty rows.

    Antennas share a row while their Doppler ranges fit side by side.
    """
    M, N = framing.M, framing.N
    if guard is None:
        guard = math.ceil(reach.delay) + (not reach.whole_delays)
    width = 2 * reach.doppler * framing.period * N + DOPPLER_MARGIN * (reach.doppler > 0)
    in_row = min(max(int(N / max(width, 1)), 1), senders)
    height = math.ceil(senders / in_row) * (guard + 1) + guard
    if height >= M:
        raise ValueError(
            f"an embedded pilot with a guard of {guard} delay bins takes {height} rows and must "
            f"leave room for data, got M = {M}; use pilot='superimposed'"
        )
    first = (M - height + 1) // 2
    signals, is_data = np.zeros((senders, M, N), complex), np.ones((M, N), bool)
    is_data[first : first + height] = False
    amplitude = _amplitude(power_db, height * N) / math.sqrt(N)
    for sender in range(senders):
        row, place = divmod(sender, in_row)
        turns = place * N // in_row * np.arange(N) / N
        signals[sender, first + guard + row * (guard + 1)] = amplitude * np.exp(2j * np.pi * turns)
    return Pattern(signals, is_data)


def superimposed(framing: Framing, senders: int, power_db: float | None) -> Pattern:
    """A chirp in each slot, as samples by slots, which is flat in both time and frequency.

    All slots are alike, so each is the next one's cyclic prefix. Antennas differ by a delay.
    """
    M, N = framing.M, framing.N
    times = np.arange(M) - np.arange(senders)[:, None] * M // senders
    chirps = np.exp(1j * np.pi * times * (times + M % 2) / M)
    amplitude = _amplitude(power_db, 10 ** (SUPERIMPOSED_DB / 10) * math.sqrt(senders))
    return Pattern(np.repeat(amplitude * chirps[..., None], N, axis=2), np.ones((M, N), bool))


def scattered(
    framing: Framing, reach: Reach, senders: int, spacing: int | None, power_db: float | None
) -> Pattern:
    """A comb in each slot, as subcarriers by slots. It moves from slot to slot.

    Each antenna has its own comb, and is silent on the others'.
    """
    M, N = framing.M, framing.N
    if spacing is None:
        spacing = max(min(int(M / (reach.delay + 1.5)), WIDEST_SPACING), senders + 1)
    if not senders < spacing <= M:
        raise ValueError(
            f"the pilots' spacing must be from {senders + 1} to M = {M}, got {spacing}"
        )
    # A step of about 0.4 spacings fills the gaps soonest.
    steps = [step for step in range(1, spacing) if math.gcd(step, spacing) == 1]
    step = min(steps, key=lambda step: abs(step - 0.4 * spacing))
    subcarriers, slots = (np.arange(M)[:, None] + M // 2) % M, np.arange(N)
    teeth = np.arange(senders)[:, None, None] * spacing // senders
    is_pilot = (subcarriers - step * slots) % spacing == teeth
    # Phases that wander keep a slot's pilots from adding up to one peak.
    phases = np.exp(1j * np.pi * math.sqrt(2) * (subcarriers + M * slots) ** 2)
    return Pattern(is_pilot * phases * _amplitude(power_db, senders), ~is_pilot.any(axis=0))
