"""The channel by columns, for the detectors that walk them."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .. import _checks as check
from .._checks import Array
from ..operators.blocks import MAX_NONZEROS
from ..operators.given import warn_of_probing
from .problem import Problem
from .slot_form import SlotForm, slot_form
from .strong_entries import Probe, strong_entries

# A frame's strong entries, which bounds a thread's memory. Very large frames get more.
MOST_ENTRIES, FEWEST_PER_CELL = 2**22, 32


@dataclass
class WeakEntries:
    """What a matrix of strong entries leaves out, as the kernels' callback."""

    power: float
    probe: Probe
    y: Array
    error: BaseException | None = None

    @property
    def sent_bytes(self) -> int:
        return self.probe.operator.cells * self.y.itemsize

    @property
    def received_bytes(self) -> int:
        return self.y[0].nbytes

    def write_residual(self, frame: int, x: memoryview, out: memoryview) -> None:
        received = self.probe.apply(np.frombuffer(x, self.y.dtype)[None].copy())[0]
        np.frombuffer(out, self.y.dtype)[:] = self.y[frame].ravel() - received


class SparseForm(NamedTuple):
    """See the kernels' src/detection/forms.h."""

    starts: Array
    indices: Array
    values: Array
    is_sorted: bool = True
    weak: WeakEntries | None = None
    is_on_slots: bool = False


Form = SlotForm | SparseForm


def most_entries(cells: int, prune: float) -> int:
    return min(max(MOST_ENTRIES, FEWEST_PER_CELL * cells), MAX_NONZEROS) if prune else MAX_NONZEROS


def _of_matrix(problem: Problem) -> SparseForm:
    matrix = problem.operator.matrix
    return SparseForm(
        starts=matrix.indptr.astype(check.INT64),
        indices=check.contiguous(matrix.indices, np.int32),
        values=check.contiguous(matrix.data, problem.y.dtype),
    )


def _of_strong_entries(problem: Problem, prune: float) -> SparseForm:
    probe = Probe(problem.operator, problem.y.dtype, problem.threads)
    most = most_entries(problem.cells, prune) // problem.cells
    found = strong_entries(probe, prune * problem.noise_var[0], most)
    power = found.weak_energy / problem.y[0].size
    weak = WeakEntries(power, probe._replace(threads=1), problem.y)
    is_rounding = power <= (64 * np.finfo(problem.y.dtype).eps) ** 2 * problem.power[0]
    return SparseForm(
        found.starts, found.indices, found.values, found.is_sorted, None if is_rounding else weak
    )


def forms_of(problem: Problem, prune: float) -> Iterator[tuple[Problem, Form]]:
    """Runs of frames with their channels.

    Where entries must be found one by one, those with less power than `prune` times the noise
    variance are left out. The kernels cancel them with the whole channel instead.
    """
    if problem.noise is None and (form := slot_form(problem.operator, problem.y.dtype)):
        yield problem, form
    elif problem.operator.precoder is not None:
        for run in problem.with_white_noise().runs(problem.noise_var):
            yield run, _of_strong_entries(run, prune)
    else:
        warn_of_probing(problem.operator)
        yield from ((part, _of_matrix(part)) for part in problem.as_matrices())
