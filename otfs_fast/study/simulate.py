"""`simulate`: a link's errors against SNR."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from ..engine.experiment import MAX_SEED, Experiment
from ..engine.tally import Stop
from ..link.harq import MAX_TRANSMISSIONS
from ..link.link import MAX_SNR_DB, Link
from ..link.users import MultiUser, receivers_of
from ..results.description import describe
from ..results.result import POINT_FIELDS, Result
from ..results.resume import as_resumed
from ..sensing.experiment import SceneExperiment
from ..sensing.scene import Scene
from ..simulation.experiment import LinkExperiment, ebn0_offset_db
from ..simulation.importance.shrinking import ShrinkingFading
from ..simulation.measures import LOST, Measure
from ..simulation.trial import checked_trial
from ..simulation.users import UsersExperiment, users_offset_db
from .curves import run_curves

DEFAULT_RULES = {"frames": 20_000, "frame_errors": 1000}
MAX_POINTS = 10_000


def _snrs(
    link: Link | MultiUser | Scene, snr_db: ArrayLike | None, ebn0_db: ArrayLike | None
) -> list[float]:
    name, given = ("snr_db", snr_db) if ebn0_db is None else ("ebn0_db", ebn0_db)
    if given is None or (snr_db is not None and ebn0_db is not None):
        raise ValueError(f"give snr_db or ebn0_db, got {'neither' if given is None else 'both'}")
    values = np.atleast_1d(check.reals(name, given))
    if values.ndim != 1 or values.size > MAX_POINTS:
        raise ValueError(f"{name} must be a list of at most {MAX_POINTS}, got shape {values.shape}")
    if ebn0_db is not None:
        if isinstance(link, Scene):
            raise ValueError("a Scene takes snr_db, got ebn0_db")
        if (link if isinstance(link, Link) else link.link).pilot_snr_db is not None:
            raise ValueError("ebn0_db needs the pilot at the data's power, got a pilot_snr_db")
        values = values + (
            ebn0_offset_db(link) if isinstance(link, Link) else users_offset_db(link)
        )
    return list(dict.fromkeys(values.tolist()))


def _checked_measures(given: Mapping[str, Measure] | None) -> dict[str, Measure]:
    if given is not None and not isinstance(given, Mapping):
        raise TypeError(f"measures must be a dict of functions by name, got {check.shown(given)}")
    measures = dict(given or {})
    ends = (f"{name}_{end}" for name in measures for end in ("low", "high"))
    taken = {"", "bler", "time", "seed", "importance", *POINT_FIELDS, *ends}
    taken |= {"retransmissions", LOST, *(f"bler_{i + 1}" for i in range(MAX_TRANSMISSIONS))}
    for name, function in measures.items():
        if check.instance("a measure's name", name, str) in taken:
            raise ValueError(f"a measure's name must not be one that a result has, got {name!r}")
        if not callable(function):
            raise TypeError(
                f"the measure {name!r} must be a function(frames, reception), "
                f"got {check.shown(function)}"
            )
    return measures


def _experiment(
    one: Link | MultiUser | Scene,
    snr_db: float,
    seed: int,
    importance: bool,
    measures: Mapping[str, Measure],
) -> Experiment:
    if isinstance(one, Link):
        return LinkExperiment(checked_trial(one, snr_db, seed, importance), measures)
    if isinstance(one, MultiUser):
        if measures and len(receivers_of(one)) > 1:
            raise ValueError("measures are of one receiver's frames, got a Downlink of several")
        return UsersExperiment(one, checked_trial(one, snr_db, seed, importance), measures)
    if importance or measures:
        raise ValueError("importance and measures are for links, got a Scene")
    return SceneExperiment(one, check.number("snr_db", snr_db, -MAX_SNR_DB, MAX_SNR_DB), seed)


def simulate(
    link: Link | MultiUser | Scene | Mapping[str, Link | MultiUser] | Mapping[str, Scene],
    snr_db: ArrayLike | None = None,
    *,
    ebn0_db: ArrayLike | None = None,
    frames: int | None = None,
    stop: Stop | None = None,
    seed: int | None = 0,
    importance: bool = False,
    threads: int | None = None,
    executor: Executor | None = None,
    workers: int | None = None,
    batch_size: int | None = None,
    progress: bool = False,
    resume: Result | None = None,
    on_update: Callable[[Result], None] | None = None,
    measures: Mapping[str, Measure] | None = None,
) -> Result:
    """Count a link's errors at each SNR.

    A frame depends only on the seed and its own index, so the counts are the same for any threads,
    executor or batch size, and all SNRs and curves see the same draws.

    Args:
        link: A `Link`, `Uplink` or `Downlink`, or several by label; or likewise a radar's `Scene`.
        snr_db: Es/N0 per data symbol.
        ebn0_db: Eb/N0 instead, per information bit, which counts `Link.overhead`.
        frames: Run exactly this many a point.
        stop: Rules instead. With neither, a point ends at 1000 frame errors or 20,000 frames.
        seed: None picks a fresh one, which the result records.
        importance: Draw deep fades more often, and weight the errors.
        threads: Defaults to all that the process may use.
        executor: Any `concurrent.futures` executor, or a Dask `Client`, to run the frames on.
            Each task uses one thread.
        workers: How many tasks the executor runs at once, if it is neither this machine's pool
            nor a Dask client.
        batch_size: Frames that go through the link at once; by default what suits the cache.
        progress: Show a bar on standard error.
        resume: An earlier result of the same links, seed and measures, to extend. A link that
            names no `delay_model` takes that result's.
        on_update: Called with the result so far at the start, about once a second, and at the end,
            even an interrupted one.
        measures: Further numbers to average, by name. Each is a `function(frames, reception)` of
            a batch, which returns a number a frame. `frames` is a dict as `Dataset` gives them.

    Examples:
        >>> result = of.simulate(of.preset("paper-detection"), snr_db=[9, 13], frames=200, seed=1)
        >>> result.points[0].bits, bool(result.ber[0] > result.ber[1])
        (819200, True)
    """
    links: dict[str, Any] = dict(link) if isinstance(link, Mapping) else {"": link}
    is_sensing = any(isinstance(one, Scene) for one in links.values())
    for one in links.values():
        if is_sensing or not isinstance(one, MultiUser):
            check.instance("link", one, Scene if is_sensing else Link)
    named, notices = _checked_measures(measures), list[str]()
    if resume is not None and check.instance("resume", resume, Result) and not is_sensing:
        links, notices = as_resumed(links, resume)
    if frames is not None and stop is not None:
        raise ValueError("give frames or stop, got both")
    rules = (
        check.instance("stop", stop or Stop(**DEFAULT_RULES), Stop)
        if frames is None
        else Stop(frames=frames)
    )
    if seed is None:
        seed = resume.seed if resume else int(np.random.default_rng().integers(2**53))
    seed = check.integer("seed", seed, 0, MAX_SEED)
    fadings = (getattr(one, "fading", None) for one in links.values())
    is_shrunk = importance and any(isinstance(one, ShrinkingFading) for one in fadings)
    if is_shrunk:
        notices.append(
            "this continues a stored result whose importance sampling misses paths that cancel, "
            "so it can be far too low on OFDM or at low Doppler; start a new one to cover them"
        )
    experiments = {
        check.instance("a link's label", label, str): [
            _experiment(one, snr, seed, importance, named) for snr in _snrs(one, snr_db, ebn0_db)
        ]
        for label, one in links.items()
    }
    empty = Result(
        (),
        {label: describe(one) for label, one in links.items()},
        seed,
        bool(importance),
        proposal="shrunk" if is_shrunk else "fades",
        measures={name: describe(function) for name, function in named.items()},
    )
    return run_curves(
        empty,
        experiments,
        rules,
        threads=threads,
        executor=executor,
        workers=workers,
        batch_size=batch_size,
        progress=progress,
        resume=resume,
        on_update=on_update,
        notices=notices,
    )
