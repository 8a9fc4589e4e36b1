"""The exact linear step on a channel that is a band in the time domain."""

from functools import lru_cache

import numpy as np

from .._checks import Array
from .._kernels import linear as kernels
from ..channel.paths import PathArrays
from ..channel.propagation import has_integer_delays
from ..modulation.framing import Framing
from ..operators.banded import Reach, band_pattern, coupled_unknowns
from .envelope import check_envelope, entries_of, envelope_of
from .problem import Problem
from .solution import Solution
from .steps import Schedule, in_groups, room_for

# With more entries than this, giving each SIMD lane a frame would take over 256 MB a thread.
MAX_ENTRIES_ACROSS_FRAMES = 2**20


@lru_cache(maxsize=8)
def _band_envelope(framing: Framing, reach: Reach) -> tuple[Array, int]:
    if not reach.has_pulses:  # the same for all frames with these ends, whatever lies between
        reach = reach._replace(delays=tuple(range(reach.delays[0], reach.delays[-1] + 1)))
    envelope = envelope_of(*coupled_unknowns(band_pattern(framing, reach), framing))
    check_envelope(envelope, 'solver="iterative"')
    return envelope, entries_of(envelope)


def delay_range(paths: PathArrays) -> tuple[Array, Array]:
    """Of each frame's paths that have a gain."""
    is_active = paths.gains != 0
    last = paths.delays.max(axis=1, where=is_active, initial=0)
    first = paths.delays.min(axis=1, where=is_active, initial=np.inf)
    return np.minimum(first, last), last


def banded_step(problem: Problem, schedule: Schedule) -> Solution:
    if len(problem.y) == 1:
        return _in_one_band(problem, schedule)
    assert problem.operator.band is not None
    # The band sets the rounding, so each frame gets its own, and not its batch's.
    paths = problem.operator.band.paths
    first, last = delay_range(paths)
    keys = np.floor(first) + 1j * (2 * np.ceil(last) + has_integer_delays(paths))
    return in_groups(problem, keys, lambda part, _: _in_one_band(part, schedule))


def _in_one_band(problem: Problem, schedule: Schedule) -> Solution:
    band, precoder = problem.operator.band, problem.operator.precoder
    assert band is not None
    assert precoder is not None
    framing, reach = band.framing, band.reach
    envelope, entries = _band_envelope(framing, reach)
    out = room_for(problem, framing.M if precoder.keeps_rows else 1)
    pattern, across_frames = band_pattern(framing, reach), entries <= MAX_ENTRIES_ACROSS_FRAMES
    kernels.banded(problem.in_streams(framing), schedule, out, pattern, envelope, across_frames)
    return out
