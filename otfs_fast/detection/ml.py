"""Maximum-likelihood detection."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .._blocks import Setting, built_in
from .._checks import Array
from .._kernels import trees as kernels
from .._random import Rng
from ..constellation import Constellation
from ..grid import FrameLayout
from ..operators.base import Channel
from ..operators.operator import Operator
from .arguments import checked_problem
from .base import detect_with
from .problem import Problem
from .result import Detection
from .solution import Solution, joined

MAX_SYMBOLS = 128
# Of the frames' matrices that are held at once, and of one frame's.
ENTRIES_AT_ONCE, MAX_ENTRIES = 2**20, 2**24


def _check_symbols(count: int) -> None:
    if count > MAX_SYMBOLS:
        raise ValueError(
            f"ML's search grows exponentially, so a frame may have {MAX_SYMBOLS} data symbols, "
            f"got {count}; use a smaller frame, or EP"
        )


def _images(operator: Operator, vectors: Array, threads: int) -> Array:
    """Of each row under each map: `(maps, rows, observed)`."""
    frames, maps = vectors.reshape(len(vectors), *operator.sent_shape), operator.frames
    if operator.dense is not None:
        return np.einsum("foc,rc->fro", operator.dense, vectors)
    if maps == 1:
        return operator.forward(frames, threads).reshape(1, len(vectors), -1)
    each = [operator.forward(one[None].repeat(maps, 0), threads) for one in frames]
    return np.stack(each, axis=1).reshape(maps, len(vectors), -1)


def _searched(problem: Problem, max_nodes: int, is_soft: bool) -> Solution:
    frames, layout, points = len(problem.y), problem.layout, problem.constellation.points
    data = np.arange(problem.cells) if layout is None else layout.data_cells
    impulses = (data[:, None] == np.arange(problem.cells)).astype(complex)
    images = _images(problem.operator, impulses, problem.threads)
    columns, y = check.flatten(images, (frames,), 2), problem.y.reshape(frames, -1).astype(complex)
    if layout is not None and layout.known.any():
        y -= _images(problem.operator, layout.known.reshape(1, -1), problem.threads)[:, 0]
    prior = None if problem.prior is None else check.contiguous(problem.prior[:, data], float)
    found, width = np.empty((frames, data.size), np.uint16), problem.constellation.bits_per_symbol
    llr = np.empty((*found.shape, width)) if is_soft else None
    given = columns, y, problem.noise_var, points, prior
    if not kernels.sphere(*given, found, llr, max_nodes, problem.threads):
        raise ValueError(
            f"ML's search {'for the LLRs ' * is_soft}of a frame with {data.size} data symbols did "
            f"not end within max_nodes={max_nodes}; raise that, or use a smaller frame or "
            "constellation, a higher SNR, or EP"
        )
    residuals = y - np.einsum("fso,fs->fo", columns, points[found])
    labels = np.zeros((frames, problem.cells), np.uint16)
    labels[:, data] = found
    estimates, precisions = problem.outputs(1)
    estimates[:], precisions[:] = points[labels], 0
    out = Solution(estimates, precisions, labels, np.sum(abs(residuals) ** 2, 1) / problem.scale**2)
    if llr is None:
        return out
    extrinsic = np.zeros((frames, problem.cells, width), precisions.dtype)
    extrinsic[:, data] = np.clip(llr - (0 if prior is None else prior), -1e30, 1e30)
    return out._replace(joint_llr=extrinsic, is_joint=np.ones(frames, bool))


def _solve(problem: Problem, max_nodes: int, is_soft: bool) -> Solution:
    problem = problem.with_white_noise()
    symbols = problem.cells if problem.layout is None else problem.layout.data_cells.size
    _check_symbols(symbols)
    entries = symbols * max(problem.y[0].size, problem.cells)
    check.integer("the entries of ML's matrix", entries, 1, MAX_ENTRIES)
    step = max(ENTRIES_AT_ONCE // entries, 1)
    parts = (problem.take(slice(i, i + step)) for i in range(0, len(problem.y), step))
    return joined(_searched(part, max_nodes, is_soft) for part in parts)


class SearchedDetection(Detection):
    """LLRs take a far longer search than decisions, so it is made only when they are asked for."""

    def __init__(self, hard: Detection, search_again: Callable[[], Detection]) -> None:
        self.symbols = self.estimates = hard.symbols
        self.bits, self.cost, self._search_again = hard.bits, hard.cost, search_again

    @cached_property
    def _soft(self) -> Detection:
        return self._search_again()

    @cached_property
    def llr(self) -> Array:  # type: ignore[override]
        return self._soft.llr

    @cached_property
    def extrinsic_llr(self) -> Array:  # type: ignore[override]
        return self._soft.extrinsic_llr

    def __reduce__(self) -> tuple[Any, ...]:
        fields = self.symbols, self.bits, self.llr, self.extrinsic_llr
        return Detection, fields, {"cost": self.cost}


@built_in("detector", "ml", settings={"max_nodes": Setting(int, "the most of a frame's search")})
@dataclass(frozen=True)
class ML:
    """The symbols with the least `||y - H x||^2 / noise_var - log prior(x)`, by a sphere decoder.

    A bit's LLR is the least such cost where it is 1, less the least where it is 0. The search is
    that of Studer, Burg and Boelcskei, "Soft-output sphere decoding: algorithms and VLSI
    implementation", 2008, without clipping. It takes any channel with up to 128 data symbols a
    frame. Its time grows exponentially with their number, and as the SNR falls.

    Args:
        max_nodes: A search that visits more nodes of a frame's tree ends with a `ValueError`.
            The default takes a few seconds.

    Examples:
        >>> bpsk, H = of.Constellation.named("bpsk"), [[1.0, 0.9], [0.9, 1.0]]
        >>> found = of.ML().detect([0.1, -0.1], H, 0.01, bpsk)
        >>> found.bits.tolist(), found.llr.round(6).tolist()
        ([0, 1], [8.0, -8.0])
    """

    max_nodes: int = 10**8

    def __post_init__(self) -> None:
        check.set_fields(self, max_nodes=check.integer("max_nodes", self.max_nodes, 1, 2**60))

    @property
    def is_deterministic(self) -> bool:
        """Whether `rng` goes unused. A subclass with its own `detect` may use it."""
        return type(self).detect is ML.detect

    def check_link(self, link: Any) -> None:
        """Refuse a `Link` whose frames are too large to search."""
        _check_symbols(link.coded_bits_per_frame // link.constellation.bits_per_symbol)

    def detect(
        self,
        y: ArrayLike,
        H: Any,
        noise_var: ArrayLike,
        constellation: Constellation,
        *,
        layout: FrameLayout | None = None,
        prior_llr: ArrayLike | None = None,
        noise_covariance: Any = None,
        rng: Rng = None,
        threads: int | None = None,
    ) -> Detection:
        """As for `LMMSE.detect`. The result has the `cost` of its symbols."""
        given = y, H, noise_var, constellation, layout, prior_llr, threads, noise_covariance
        problem = checked_problem(*given)
        # The caller may change their arrays before the LLRs are asked for.
        problem = replace(problem, y=problem.y.copy(), noise_var=problem.noise_var.copy())

        def search(is_soft: bool) -> Detection:
            return detect_with(partial(_solve, max_nodes=self.max_nodes, is_soft=is_soft), problem)

        if isinstance(H, Channel) and noise_covariance is None:  # which cannot change
            return SearchedDetection(search(False), partial(search, True))
        soft = search(True)
        return SearchedDetection(soft, lambda: soft)
