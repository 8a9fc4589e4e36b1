"""What a simulation returns."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from operator import attrgetter
from typing import Any

import numpy as np

from .. import _checks as check
from .._checks import Array
from .._version import __version__
from ..engine.intervals import Sums, binomial_interval, mean_interval
from ..engine.measures import Estimate
from ..engine.tally import Tally
from ..link.link import Link
from ..link.users import MultiUser
from ..settings.curve_settings import curve_settings
from ..simulation.importance.mixture import MAX_WEIGHT
from ..simulation.measures import LOST
from .crossing import Crossing, crossing, rising_crossing
from .description import rebuild
from .table import html_table, table

# Of the receivers' numerics: 1 in version 0.1 and 2 in 0.2. It goes up when seeded counts move.
REVISION = 5


@dataclass(frozen=True)
class Point:
    """One SNR of one curve. Intervals are 95%, with the frame as the unit.

    Attributes:
        label: Its curve's label.
        snr_db: Es/N0 per data symbol.
        ebn0_db: The same as Eb/N0, with all energy sent, a preamble's at its own power.
        frames: How many were run: from frame 0 on, or of a set of channels in a shuffled order.
        frame_errors: Frames with any bit wrong, as counted (not weighted).
        bits: Data bits sent.
        bit_errors: As counted (not weighted).
        ber: The estimate. With no errors it is 0, and `ber_high` is what to report.
        ber_low: The interval's lower end.
        ber_high: Its upper end.
        fer: The frame error rate; with HARQ, after the last transmission.
        fer_low: The interval's lower end.
        fer_high: Its upper end.
        effective_errors: The effective sample size: how many equal frame errors would be as
            informative as the ones seen, given their bursts and weights.
        worst_frame: The index of the frame with most errors, for `replay`.
        worst_errors: Its bit errors.
        stopped_by: The `Stop` rule that fired, or None while the point is unfinished.
        seconds: Time spent, over all runs.
        nmse: The normalized mean square error of the estimate that the last detection used:
            `sum |(H_estimate - H) x|^2 / sum |H x|^2` for the data `x`, over the first 16 frames
            and a random quarter of the others. None with a known channel.
        throughput: Bits in frames without error, in bit/s/Hz: the time of prefixes and pilots
            counts, and so does that of retransmissions. None in a file that predates it.
        nmse_low: The lower end of the NMSE's interval, if there is one.
        nmse_high: Its upper end.
        users: A `Point` for each of several users, with the same `snr_db` and `ebn0_db`. The
            point that holds them counts all users' bits and throughput, and a frame error if any
            user has an error.
    """

    label: str
    snr_db: float
    ebn0_db: float
    frames: int
    frame_errors: int
    bits: int
    bit_errors: int
    ber: float
    ber_low: float
    ber_high: float
    fer: float
    fer_low: float
    fer_high: float
    effective_errors: float
    worst_frame: int
    worst_errors: int
    stopped_by: str | None
    seconds: float = field(compare=False)
    _tally: Tally = field(repr=False, compare=False)
    nmse: float | None = None
    throughput: float | None = None
    _peak_throughput: float | None = field(default=None, repr=False)
    nmse_low: float | None = None
    nmse_high: float | None = None
    users: tuple["Point", ...] = field(default=(), repr=False)
    _counts: Tally = field(init=False, repr=False)

    def __post_init__(self) -> None:
        # Like the seconds, iterations are effort and no result, and older files have none.
        kept = tuple(one for one in self._tally.measures if one[0] != "iterations")
        check.set_fields(self, _counts=self._tally._replace(measures=kept))

    @property
    def measures(self) -> dict[str, Estimate]:
        """Each measure's `(mean, low, high)`, by its name.

        The measures are those given to `simulate`, `"nmse"` and `"iterations"`. HARQ adds
        `"bler_1"` and so on, the BLER after each transmission; `"retransmissions"`, their number
        for each frame; and `"throughput"`.
        """
        found = _estimates(self._tally)
        if (lost := found.pop(LOST, None)) is not None:
            found["throughput"] = _throughput(lost, self._peak_throughput or 0, self.fer_low)
        return found


def _throughput(lost: Estimate, peak: float, fer_low: float) -> Estimate:
    """Where no frame got through, the sums show no scatter, and the frame error rate bounds it."""
    shares = lost.mean, lost.high, lost.low if lost.mean < 1 else fer_low
    return Estimate(*(peak * max(1 - share, 0) for share in shares))


def throughput_of(point: Point) -> Estimate:
    if point._peak_throughput is None:
        raise ValueError("y is 'throughput', but this result is from a file that predates it")
    lost = Estimate(point.fer, point.fer_low, point.fer_high)
    return point.measures.get("throughput") or _throughput(lost, point._peak_throughput, lost.low)


def _estimates(tally: Tally) -> dict[str, Estimate]:
    each = {name: sums.estimate() for name, sums in tally.measures}
    return {name: estimate for name, estimate in each.items() if estimate is not None}


POINT_FIELDS = tuple(
    one.name for one in fields(Point) if one.name[0] != "_" and one.name != "users"
)
USER_COLUMNS = (
    "bits",
    "bit_errors",
    "frame_errors",
    "ber",
    "ber_low",
    "ber_high",
    "fer",
    "fer_low",
    "fer_high",
)


def tally_of(point: Point) -> Tally:
    return point._tally


def peak_throughput_of(point: Point) -> float | None:
    return point._peak_throughput


def make_point(
    label: str,
    snr_db: float,
    ebn0_db: float,
    tally: Tally,
    bits_per_frame: int,
    importance: bool,
    stopped_by: str | None,
    seconds: float,
    peak_throughput: float | None,
) -> Point:
    frames, weight = tally.frames, MAX_WEIGHT if importance else 1.0
    errors = Sums(tally.error_sum, tally.error_squares, tally.error_peak)
    failures = Sums(tally.failure_sum, tally.failure_squares, tally.failure_peak)
    if importance:
        fer_interval = mean_interval(failures, failures.effective, frames, 1, weight)
    else:
        fer_interval = binomial_interval(tally.frame_errors, frames)
    ber_low, ber_high = mean_interval(errors, failures.effective, frames, bits_per_frame, weight)
    estimates = _estimates(tally)
    nmse = estimates.get("nmse")
    lost = estimates[LOST].mean if LOST in estimates else tally.failure_sum / frames
    return Point(
        label,
        snr_db,
        ebn0_db,
        frames,
        tally.frame_errors,
        frames * bits_per_frame,
        tally.bit_errors,
        tally.error_sum / (frames * bits_per_frame),
        ber_low,
        max(ber_high, min(ber_high + tally.unreached / bits_per_frame, 1.0)),
        tally.failure_sum / frames,
        fer_interval[0],
        max(fer_interval[1], min(fer_interval[1] + tally.unreached / 2, 1.0)),  # two bits at least
        errors.effective,
        tally.worst_frame,
        tally.worst_errors,
        stopped_by,
        seconds,
        tally,
        None if nmse is None else nmse.mean,
        peak_throughput and peak_throughput * max(1 - lost, 0),
        peak_throughput,
        *(nmse[1:] if nmse is not None and math.isfinite(nmse.high) else ()),
    )


def with_user_points(point: Point, user_bits: Sequence[int]) -> Point:
    """From the tallies in its own, and each user's bits a frame."""
    tally, peak = point._tally, point._peak_throughput
    # A lone user's throughput may count retransmissions, which are among the whole's measures.
    tallies = [tally._replace(users=())] if len(user_bits) == 1 else tally.users
    place, end = (point.label, point.snr_db, point.ebn0_db), (point.stopped_by, point.seconds)
    users = [
        make_point(*place, own, bits, False, *end, peak and peak * bits / sum(user_bits))
        for own, bits in zip(tallies, user_bits, strict=True)
    ]
    return replace(point, users=tuple(users))


def _user_columns(point: Point) -> dict[str, Any]:
    columns: dict[str, Any] = {}
    for index, user in enumerate(point.users):
        own = {name: getattr(user, name) for name in USER_COLUMNS}
        own |= zip(
            ("throughput", "throughput_low", "throughput_high"), throughput_of(user), strict=True
        )
        columns |= {f"user{index}.{name}": value for name, value in own.items()}
    if point.users:
        columns["throughput_low"], columns["throughput_high"] = throughput_of(point)[1:]
    return columns


def _measure_columns(point: Point, taken: Mapping[str, Any]) -> dict[str, float]:
    return {
        f"{'measure.' * (name in taken)}{name}{end}": value
        for name, estimate in point.measures.items()
        if name not in POINT_FIELDS
        for end, value in zip(("", "_low", "_high"), estimate, strict=True)
    }


@dataclass(frozen=True, repr=False)
class Result:
    """The points of one or more curves. Printed, or in a notebook, it is a table.

    Attributes:
        points: By curve, then in the order asked for.
        scenarios: For each curve's label, its whole link as plain data.
        seed: The seed of all points.
        importance: Whether the fading was importance-sampled.
        library_version: The version that last added frames to the result.
        proposal: What importance sampling drew from: `"fades"`, or `"shrunk"` in files from
            before there was a choice.
        revisions: The revisions of the receivers' numerics in all the runs that added frames.
            Seeded counts are the same within one revision.
        measures: For each measure given to `simulate`, its function as plain data.
    """

    points: tuple[Point, ...]
    scenarios: Mapping[str, Any] = field(repr=False)
    seed: int
    importance: bool = False
    library_version: str = __version__
    proposal: str = "fades"
    revisions: tuple[int, ...] = field(default=(REVISION,), compare=False)
    measures: Mapping[str, Any] = field(default_factory=dict, repr=False)

    @property
    def labels(self) -> tuple[str, ...]:
        """The curves' labels."""
        return tuple(self.scenarios)

    @property
    def snr_db(self) -> Array:
        """The Es/N0 of each point, in decibels."""
        return np.array([point.snr_db for point in self.points])

    @property
    def ber(self) -> Array:
        """The BER of each point."""
        return np.array([point.ber for point in self.points])

    def _label(self, label: str | None) -> str:
        if label is None and len(self.labels) == 1:
            return self.labels[0]
        if label is None or label not in self.scenarios:
            raise ValueError(f"label must be one of {list(self.labels)}, got {check.shown(label)}")
        return label

    def curve(self, label: str) -> "Result":
        """The result of one curve alone."""
        scenarios = {label: self.scenarios[self._label(label)]}
        points = tuple(point for point in self.points if point.label == label)
        return replace(self, points=points, scenarios=scenarios)

    def by_user(self) -> "Result":
        """A curve for each user, to plot, export or search. It cannot be resumed."""
        if not any(point.users for point in self.points):
            raise ValueError("by_user needs the points of an Uplink or a Downlink, got none")
        curves: dict[str, list[Point]] = {}
        scenarios = {}
        for point in self.points:
            for index, own in enumerate(point.users or [point]):
                parts = point.label, f"user {index}" if point.users else ""
                label = ", ".join(filter(None, parts))
                curves.setdefault(label, []).append(replace(own, label=label))
                scenarios[label] = self.scenarios[point.label]
        points = tuple(point for curve in curves.values() for point in curve)
        return replace(self, points=points, scenarios=scenarios)

    def link(self, label: str | None = None) -> Any:
        """A curve's link, rebuilt from its scenario. It must consist of this library's blocks."""
        link = rebuild(self.scenarios[self._label(label)])
        return link if isinstance(link, MultiUser) else check.instance("the scenario", link, Link)

    def records(self) -> list[dict[str, Any]]:
        """One flat dict a point, for `pandas.DataFrame`.

        It has the fields of `Point`, `seed`, `importance`, and the curve's settings by the keys of
        a scenario file. A measure `evm` adds `evm`, `evm_low` and `evm_high`, behind `measure.` if
        a setting has its name. What one curve lacks is None there. Several users add
        `user0.ber` and so on.

        Examples:
            >>> result = of.simulate(of.preset("eva-500kmh", N=4), 10, frames=2)
            >>> [result.records()[0][key] for key in ("detector", "speed_kmh", "snr_db", "frames")]
            ['ep', 500.0, 10.0, 2]
        """
        curves = {label: curve_settings(label, link) for label, link in self.scenarios.items()}
        blank = dict.fromkeys(key for settings in curves.values() for key in settings)
        run = {"seed": self.seed, "importance": self.importance}
        measured = [_measure_columns(point, blank) | _user_columns(point) for point in self.points]
        unmeasured = dict.fromkeys(key for columns in measured for key in columns)
        return [
            {name: getattr(point, name) for name in POINT_FIELDS}
            | unmeasured
            | columns
            | run
            | blank
            | curves[point.label]
            for point, columns in zip(self.points, measured, strict=True)
        ]

    def snr_at(
        self, rate: float, label: str | None = None, *, y: str = "ber", ebn0: bool = False
    ) -> Crossing:
        """The SNR at which a curve first reaches `rate`, as `(snr_db, low, high)`.

        The points are joined by straight lines, on a logarithmic axis for an error rate. `low` and
        `high` cover both the points' own intervals and the error of that interpolation,
        so closer points narrow them. One is infinite if it lies beyond the points.

        Args:
            rate: An error rate such as 1e-4, or a throughput in bit/s/Hz.
            label: The curve, if there are several.
            y: `"ber"`; `"fer"`, which is also `"bler"`; or `"throughput"`.
            ebn0: Give Eb/N0 rather than Es/N0.

        Examples:
            >>> result = of.simulate(of.Link(of.Grid(32, 32)), [6, 7, 8], frames=500)
            >>> round(result.snr_at(1e-2).snr_db, 1)
            7.3
        """
        y = check.choice("y", y, ("ber", "fer", "bler", "throughput"))
        level, name = "ebn0_db" if ebn0 else "snr_db", "ber" if y == "ber" else "fer"
        if not (points := self.curve(self._label(label)).points):
            raise ValueError("the curve must have points, got none")
        if y == "throughput":
            rows = [(attrgetter(level)(point), *throughput_of(point)) for point in points]
            return rising_crossing(rows, check.number("rate", rate, 0, above=True))
        row = attrgetter(level, name, f"{name}_low", f"{name}_high")
        return crossing([*map(row, points)], check.number("rate", rate, 0, 1, above=True))

    def _tables(self, form: Callable[..., str]) -> list[str]:
        return [
            form(label, curve_settings(label, link), self.curve(label).points)
            for label, link in self.scenarios.items()
        ]

    def __str__(self) -> str:
        return "\n\n".join(self._tables(table))

    def _repr_html_(self) -> str:
        return "\n".join(self._tables(html_table))

    def __repr__(self) -> str:
        frames = sum(point.frames for point in self.points)
        sizes = f"curves={len(self.labels)}, points={len(self.points)}, frames={frames}"
        return f"Result({sizes}, seed={self.seed})"
