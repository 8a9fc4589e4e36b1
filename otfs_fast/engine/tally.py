"""The running totals of one point, and its stopping rules."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .. import _checks as check
from .._checks import Array
from .experiment import MAX_FRAMES, Outcome, RatioTerms
from .intervals import NORMAL_QUANTILE, inflated
from .measures import MeasureSums

# With fewer effective erroneous frames than this, the variance itself is too uncertain.
TRUSTED_ERRORS = 30
STOP_REASONS = (
    "frames",
    "frame_errors",
    "precision",
    "seconds",
    "ber_floor",
    "fer_precision",
    "fer_floor",
)


@dataclass(frozen=True, kw_only=True)
class Stop:
    """When a point ends: at the first frame where any rule holds.

    All rules but `seconds` give the same counts however the work is shared out. With several
    users, a rule must hold for each.

    Args:
        frames: After this many frames.
        frame_errors: After this many frames with errors.
        precision: Once the BER's 95% interval is within this fraction of it, with at least 30
            effective frame errors.
        seconds: After this much time.
        ber_floor: A point that ends below this BER ends the sweep: higher SNRs are left out.
        fer_precision: As `precision`, for the frame error rate, which with a code is the BLER.
        fer_floor: As `ber_floor`, for that rate.
    """

    frames: int = 1_000_000
    frame_errors: int | None = None
    precision: float | None = None
    seconds: float | None = None
    ber_floor: float | None = None
    fer_precision: float | None = None
    fer_floor: float | None = None

    def __post_init__(self) -> None:
        check.set_fields(self, frames=check.integer("frames", self.frames, 1, MAX_FRAMES))
        if self.frame_errors is not None:
            errors = check.integer("frame_errors", self.frame_errors, 1, MAX_FRAMES)
            check.set_fields(self, frame_errors=errors)
        for name in ("precision", "seconds", "ber_floor", "fer_precision", "fer_floor"):
            high = math.inf if name == "seconds" else 1.0
            if (value := getattr(self, name)) is not None:
                check.set_fields(self, **{name: check.number(name, value, 0, high, above=True)})

    @property
    def has_floor(self) -> bool:
        """Whether a point may end the sweep."""
        return self.ber_floor is not None or self.fer_floor is not None


class Tally(NamedTuple):
    """Sums over a point's first frames, in order. `w` is a frame's weight and `e` its bit errors.

    Attributes:
        unshuffled: The first so many frames take a set of channels row by row, as results from
            before sets were shuffled did. They are no fair sample until all have been run.
        unreached: The bit errors a frame that importance sampling is known to have missed.
        users: A tally for each of several.
    """

    frames: int = 0
    frame_errors: int = 0
    bit_errors: int = 0
    error_sum: float = 0.0  # of w e
    error_squares: float = 0.0
    error_peak: float = 0.0
    failure_sum: float = 0.0  # of w, over frames with errors
    failure_squares: float = 0.0
    failure_peak: float = 0.0
    worst_frame: int = 0
    worst_errors: int = 0
    unshuffled: int = 0
    unreached: float = 0.0
    measures: tuple[tuple[str, MeasureSums], ...] = ()
    users: tuple[Any, ...] = ()

    def reason_to_stop(self, stop: Stop) -> str | None:
        each = [one._rules(stop, np.array([one.frames]), one._sums) for one in self.users or [self]]
        return next((name for name in each[0] if all(one[name][0] for one in each)), None)

    @property
    def _sums(self) -> Array:
        return np.array([*self[3:5], *self[6:8], self.frame_errors], float)[:, None]

    def _rules(self, stop: Stop, frames: Array, sums: Array) -> dict[str, Array]:
        return _rules(stop, self.unshuffled, frames, sums[4], *sums[:4])

    def _running(self, failures: Array, weighted: Array, errors: Array) -> Array:
        """`_sums` after each frame. They round the same way wherever a task begins and ends."""
        terms = np.stack([weighted, weighted**2, failures, failures**2, errors > 0])
        terms[:, :1] += self._sums
        return np.cumsum(terms, axis=1)

    def extended(self, outcome: Outcome, stop: Stop) -> "Tally":
        """Add the next frames, up to the first at which a rule fires for every user."""
        errors, weights, measured, indices, by_user = outcome
        failures = (errors > 0) * (1.0 if weights is None else weights)
        weighted = failures * errors
        sums = self._running(failures, weighted, errors)
        frames = self.frames + 1 + np.arange(errors.size)
        users = (
            []
            if by_user is None
            else list(zip(self.users or [Tally()] * len(by_user), by_user, strict=True))
        )
        each = [
            one._rules(stop, frames, one._running(1.0 * (own > 0), 1.0 * own, own))
            for one, own in users
        ] or [self._rules(stop, frames, sums)]
        fired = np.all([list(rules.values()) for rules in each], axis=0).any(axis=0)
        last = int(fired.argmax()) if fired.any() else errors.size - 1
        until = Stop(frames=int(frames[last]))
        worst, totals = int(errors[: last + 1].argmax()), sums[:, last].tolist()
        is_worst = errors[worst] > self.worst_errors
        worst_frame = self.frames + worst if indices is None else int(indices[worst])
        measures = dict(self.measures)
        for name, (numerators, denominators) in measured.items():
            kept = RatioTerms(numerators[: last + 1], denominators[: last + 1])
            measures[name] = measures.get(name, MeasureSums()).extended(kept)
        return Tally(
            int(frames[last]),
            int(totals[4]),
            self.bit_errors + int(errors[: last + 1].sum(dtype=np.int64)),
            totals[0],
            totals[1],
            max(self.error_peak, float(weighted[: last + 1].max())),
            totals[2],
            totals[3],
            max(self.failure_peak, float(failures[: last + 1].max())),
            worst_frame if is_worst else self.worst_frame,
            max(self.worst_errors, int(errors[worst])),
            self.unshuffled,
            self.unreached,
            tuple(sorted(measures.items())),
            tuple(one.extended(Outcome(own, None, {}, indices), until) for one, own in users),
        )


def _rules(stop: Stop, least: int, frames: Array, failed: Array, *sums: Array) -> dict[str, Array]:
    """`sums` are the total and the squares of the weighted bit errors, then of the failures."""
    rules = {}
    if stop.frame_errors is not None:
        rules["frame_errors"] = failed >= stop.frame_errors
    for name, (total, squares) in (("precision", sums[:2]), ("fer_precision", sums[2:])):
        if (precision := getattr(stop, name)) is not None:
            variance = inflated(squares - total**2 / frames.clip(1), failed)
            is_tight = NORMAL_QUANTILE**2 * variance <= (precision * total) ** 2
            rules[name] = is_tight & (total**2 > TRUSTED_ERRORS * squares)
    rules = {name: holds & (frames >= least) for name, holds in rules.items()}
    return {**rules, "frames": frames >= stop.frames}
