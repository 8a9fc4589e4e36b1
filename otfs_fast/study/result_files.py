"""Result files: versioned JSON that a run keeps up to date, and resumes from."""

from __future__ import annotations

import json
import math
from collections.abc import Callable, Mapping
from typing import Any

from numpy.typing import ArrayLike

from .. import _checks as check
from ..engine.experiment import MAX_FRAMES, MAX_SEED
from ..engine.measures import MeasureSums
from ..engine.tally import STOP_REASONS, Tally
from ..io.files import HeldOpenError, PathLike, as_path, locked, read_bytes, replacing
from ..link.link import Link
from ..link.users import MultiUser
from ..results.migration import converted, predates_delay_model
from ..results.result import (
    POINT_FIELDS,
    Point,
    Result,
    make_point,
    peak_throughput_of,
    tally_of,
    with_user_points,
)
from ..results.resume import carried_over
from .simulate import simulate

FORMAT, VERSION = "otfs-fast-result", 1
MAX_RESULT_BYTES = 2**28
_SUMS = tuple(name for name in Tally._fields if name not in (*POINT_FIELDS, "measures", "users"))


def _measure_entry(sums: MeasureSums) -> dict[str, Any]:
    estimate = sums.estimate()
    ends = {} if estimate is None else estimate._asdict()
    return {k: v if math.isfinite(v) else None for k, v in ends.items()} | {"sums": sums._asdict()}


def _point_entry(point: Point) -> dict[str, Any]:
    return {
        **{name: getattr(point, name) for name in POINT_FIELDS},
        "sums": {name: getattr(tally_of(point), name) for name in _SUMS},
        "peak_throughput": peak_throughput_of(point),
        "measures": {name: _measure_entry(sums) for name, sums in tally_of(point).measures},
        **({"users": [_point_entry(one) for one in point.users]} if point.users else {}),
    }


def to_json(result: Result) -> str:
    points = [_point_entry(point) for point in result.points]
    document = {
        "format": FORMAT,
        "version": VERSION,
        "library_version": result.library_version,
        "revisions": list(result.revisions),
        "seed": result.seed,
        "importance": result.importance,
        **({"proposal": result.proposal} if result.importance else {}),
        "points": points,
        "curves": [{"label": label, "link": link} for label, link in result.scenarios.items()],
        "measures": dict(result.measures),
    }
    return json.dumps(document, indent=1, allow_nan=False) + "\n"


def _measure_sums(given: Mapping[str, Any], frames: int) -> MeasureSums:
    reals: dict[str, Any] = {
        name: check.number(name, given[name]) for name in MeasureSums._fields[1:-1]
    }
    count = check.integer("a measure's frames", given["frames"], 0, frames)
    sums = MeasureSums(count, **reals, is_binary=check.flag("is_binary", given["is_binary"]))
    if (sums.denominator and not count) or (sums.is_binary and not 0 <= sums.numerator <= count):
        raise ValueError("the sums of a measure contradict each other")
    return sums


def _point(entry: Mapping[str, Any], importance: bool, labels: Mapping[str, Any]) -> Point:
    frames = check.integer("frames", entry["frames"], 1, MAX_FRAMES)
    bits = check.integer("bits", entry["bits"], frames, 2**90)
    limits = {
        "frame_errors": frames,
        "bit_errors": bits,
        "worst_frame": MAX_FRAMES,
        "worst_errors": bits,
    }
    sums, peak = entry["sums"], entry["peak_throughput"]
    measures = {name: _measure_sums(one["sums"], frames) for name, one in entry["measures"].items()}
    users = [_point(one, importance, labels) for one in entry.get("users", ())]
    totals = sum(one.bits for one in users), sum(one.bit_errors for one in users)
    if users and (
        {one.frames for one in users} != {frames} or totals != (bits, entry["bit_errors"])
    ):
        raise ValueError(f"the users' counts at {entry['snr_db']} dB contradict those of all")
    tally = Tally(
        frames=frames,
        users=tuple(tally_of(one)._replace(measures=()) for one in users),
        measures=tuple(sorted(measures.items())),
        **{name: check.integer(name, entry[name], 0, limit) for name, limit in limits.items()},
        unshuffled=check.integer("unshuffled", sums["unshuffled"], 0, MAX_FRAMES),
        **{
            name: check.number(name, sums[name], 0, 1e100) for name in _SUMS if name != "unshuffled"
        },  # type: ignore[arg-type]
    )
    is_plain = (tally.error_sum, tally.failure_sum) == (tally.bit_errors, tally.frame_errors)
    if bits % frames or not (importance or is_plain):
        raise ValueError(f"the counts at {entry['snr_db']} dB contradict each other")
    if entry["label"] not in labels:
        raise ValueError(f"a point's label must be a curve's, got {check.shown(entry['label'])}")
    reason = entry["stopped_by"]
    point = make_point(
        entry["label"],
        check.number("snr_db", entry["snr_db"]),
        check.number("ebn0_db", entry["ebn0_db"]),
        tally,
        bits // frames,
        importance,
        None if reason is None else check.choice("stopped_by", reason, STOP_REASONS),
        check.number("seconds", entry["seconds"], 0),
        None if peak is None else check.number("peak_throughput", peak, 0),
    )
    return with_user_points(point, [one.bits // frames for one in users])


def _from_document(document: Any) -> Result:
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ValueError(f'it has no "format": "{FORMAT}"')
    if check.integer("version", document["version"], 1) > VERSION:
        raise ValueError(
            f"its format {document['version']} is newer than {VERSION}; upgrade otfs-fast"
        )
    document = converted(document)
    scenarios = {check.instance("label", c["label"], str): c["link"] for c in document["curves"]}
    importance = check.flag("importance", document["importance"])
    revisions = sorted({check.integer("a revision", one, 1) for one in document["revisions"]})
    check.integer("the number of revisions", len(revisions), 1)
    return Result(
        tuple(_point(entry, importance, scenarios) for entry in document["points"]),
        scenarios,
        check.integer("seed", document["seed"], 0, MAX_SEED),
        importance,
        check.instance("library_version", document["library_version"], str),
        check.choice("proposal", document["proposal"], ("fades", "shrunk")),
        tuple(revisions),
        check.instance("measures", document["measures"], dict),
    )


def _read(path: PathLike) -> tuple[Result, bool]:
    """The result, and whether it predates the choice of a delay model."""
    data = read_bytes(path, MAX_RESULT_BYTES)
    try:
        document = json.loads(data)
        return _from_document(document), predates_delay_model(document)
    except (
        AttributeError,
        KeyError,
        TypeError,
        ValueError,
        ArithmeticError,
        RecursionError,
    ) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise ValueError(f"{path}: not a readable otfs-fast result: {cause}") from None


def load_result(path: PathLike) -> Result:
    """Read a result file. One from before `delay_model` existed is of the sampled model."""
    result, is_sampled = _read(path)
    if is_sampled:
        check.warn(f'{path} predates delay_model, so it is read, replayed and resumed as "sampled"')
    return result


def _existing(path: PathLike) -> Result | None:
    file = as_path(path)
    if file.exists() and not file.is_file():
        raise ValueError(f"{path}: expected a result file, got a folder or a device")
    return _read(file)[0] if file.exists() and file.stat().st_size else None


def _write(result: Result, path: PathLike) -> None:
    with replacing(path) as file:
        file.write(to_json(result).encode())


def save_result(result: Result, path: PathLike) -> None:
    """Write a result file. One that is there is replaced only if `result` extends it."""
    frames = {
        (p.label, p.snr_db): p.frames for p in check.instance("result", result, Result).points
    }
    with locked(path):
        earlier = _existing(path)
        for point in carried_over(earlier, result) if earlier else ():
            if point.frames > frames.get((point.label, point.snr_db), 0):
                raise ValueError(f"{path} has more frames at {point.snr_db:g} dB; use another name")
        _write(result, path)


def simulate_to_file(
    path: PathLike,
    link: Link | MultiUser | Mapping[str, Link | MultiUser],
    snr_db: ArrayLike | None = None,
    *,
    on_update: Callable[[Result], None] | None = None,
    **options: Any,
) -> Result:
    """`simulate`, with the result kept in a file: run it again to resume or extend it.

    The file is replaced whole about once a second, and when the run ends or is interrupted. A file
    of another scenario or seed, or one that another run is writing, is refused and left as it is.
    The result holds all the file's points, and no point loses frames.
    """
    refusal: HeldOpenError | None = None

    def write(result: Result) -> None:
        nonlocal refusal
        outdated = refusal
        try:
            _write(result, path)
            refusal = None
        except HeldOpenError as error:  # the reader may well be gone by the next time
            refusal = error
        if outdated is not None:
            outdated.spare.unlink(missing_ok=True)

    def keep(result: Result) -> None:
        write(result)
        if on_update is not None:
            on_update(result)

    with locked(path):
        result = simulate(link, snr_db, resume=_existing(path), on_update=keep, **options)
        if refusal is not None:
            write(result)
    if refusal is not None:
        raise refusal
    return result
