"""What a simulation returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .. import _checks as check
from .._checks import Array
from .._version import __version__
from .description import rebuild
from .importance import MAX_WEIGHT
from .link import Link
from .statistics import Sums, Tally, binomial_interval, mean_interval


@dataclass(frozen=True)
class Point:
    """One SNR of one curve. Intervals are 95%, with the frame as the unit.

    Attributes:
        label: The curve's.
        snr_db: Es/N0 per data symbol.
        ebn0_db: The same as Eb/N0, with the link's overhead.
        frames: Frames 0 up to this were run.
        frame_errors: Frames with any bit wrong, as counted (not weighted).
        bits: Data bits sent.
        bit_errors: As counted (not weighted).
        ber: The estimate. With no errors it is 0, and `ber_high` is what to report.
        ber_low: The interval's lower end.
        ber_high: Its upper end.
        fer: The frame error rate.
        fer_low: The interval's lower end.
        fer_high: Its upper end.
        effective_errors: The effective sample size: how many equal frame errors would be as
            informative as the ones seen, given their bursts and weights.
        worst_frame: The index of the frame with most errors, for `replay`.
        worst_errors: Its bit errors.
        stopped_by: The `Stop` rule that fired, or None while the point is unfinished.
        seconds: Time spent, over all runs.
        nmse: The energy of the channel estimate's error over the channel's, both as the data
            sent meet them, and summed over the frames. None with a known channel.
        throughput: Bits in frames without error, in bit/s/Hz: the time of prefixes and pilots
            counts. None for a point from a file that predates it.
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
    _tally: Tally = field(repr=False)
    nmse: float | None = None
    throughput: float | None = None
    _peak_throughput: float | None = field(default=None, repr=False)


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
    return Point(
        label,
        snr_db,
        ebn0_db,
        frames,
        tally.frame_errors,
        frames * bits_per_frame,
        tally.bit_errors,
        tally.error_sum / (frames * bits_per_frame),
        *mean_interval(errors, failures.effective, frames, bits_per_frame, weight),
        tally.failure_sum / frames,
        *fer_interval,
        errors.effective,
        tally.worst_frame,
        tally.worst_errors,
        stopped_by,
        seconds,
        tally,
        tally.misfit_sum / tally.channel_sum if tally.channel_sum else None,
        peak_throughput and peak_throughput * max(1 - tally.failure_sum / frames, 0),
        peak_throughput,
    )


TABLE_HEADER = (
    f"{'Es/N0':>7} {'Eb/N0':>7} {'frames':>10} {'frame err':>10} {'bit err':>11} {'BER':>10}  "
    f"{'95% interval':<20} {'eff. err':>8}  stopped by"
)


def _table_row(point: Point) -> str:
    ber = f"{point.ber:.3e}" if point.bit_errors else f"<{point.ber_high:.2e}"
    interval = f"{point.ber_low:.2e} .. {point.ber_high:.2e}" if point.bit_errors else "no errors"
    return (
        f"{point.snr_db:7.2f} {point.ebn0_db:7.2f} {point.frames:10d} {point.frame_errors:10d} "
        f"{point.bit_errors:11d} {ber:>10}  {interval:<20} {point.effective_errors:8.0f}  "
        f"{point.stopped_by or 'unfinished'}"
    )


@dataclass(frozen=True)
class Result:
    """The points of one or more curves. Printing it gives a table.

    Attributes:
        points: By curve, then in the order asked for.
        scenarios: For each curve's label, its whole link as plain data.
        seed: Of all points.
        importance: Whether the fading was importance-sampled.
        library_version: Of the run that last added to it.
    """

    points: tuple[Point, ...]
    scenarios: Mapping[str, Any] = field(repr=False)
    seed: int
    importance: bool = False
    library_version: str = __version__

    @property
    def labels(self) -> tuple[str, ...]:
        """The curves' labels."""
        return tuple(self.scenarios)

    @property
    def snr_db(self) -> Array:
        """Of each point."""
        return np.array([point.snr_db for point in self.points])

    @property
    def ber(self) -> Array:
        """Of each point."""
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

    def link(self, label: str | None = None) -> Link:
        """A curve's link, rebuilt from its scenario. It must consist of this library's blocks."""
        return check.instance("the scenario", rebuild(self.scenarios[self._label(label)]), Link)

    def __str__(self) -> str:
        tables = []
        for label in self.labels:
            rows = [_table_row(point) for point in self.points if point.label == label]
            title = "".join(c if c.isprintable() else repr(c)[1:-1] for c in label)
            tables.append("\n".join([title, TABLE_HEADER, *rows]).lstrip("\n"))
        return "\n\n".join(tables)
