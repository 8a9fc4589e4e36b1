"""The paper's channel, for ideal (bi-orthogonal) pulses."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from .. import _checks as check
from .._checks import Array, Shape
from .._kernels import channel as kernels
from .._method import lazy
from ..channel.continuous import SlotModel, slot_model
from ..channel.impulse_response import Multipath, multipath
from ..channel.paths import PathArrays, Paths, in_bins
from ..channel.propagation import rays_on
from ..grid import Grid
from ..modulation.carrier import carrier_of
from ..modulation.framing import Framing
from ..modulation.precoder import ZAK, Precoder
from ..modulation.prefix import NO_PREFIX
from .base import Channel
from .blocks import BlockForm, check_nonzeros
from .operator import Node
from .paths import PathOperator, each_pair, with_shared_shifts
from .slots import gains_on_slots, node_on_slots
from .transfer import dirichlet


@dataclass(frozen=True)
class IdealChannel(Channel):
    """The delay-Doppler channel for ideal pulses: a two-dimensional cyclic convolution.

    With `tau = alpha / (M df)` and `nu = (beta + gamma) df / N`, `0 <= gamma < 1`,

    `y[l,k] = sum_i sum_q h_i exp(-j2pi nu_i tau_i) c(q + gamma_i) x[l - alpha_i, k - beta_i + q]`

    where `c(u)` is the mean over `n < N` of `exp(j2pi u n / N)`. A fractional delay spreads along
    the delay axis in the same way. (Murali and Chockalingam, section III-C.)

    Args:
        grid: The frame's shape and rates.
        paths: `Paths` or an `ImpulseResponse`: one channel, or one per frame.
        doppler_span: Keep `q = -doppler_span..doppler_span`, the paper's E. None is exact.

    Examples:
        >>> grid = of.Grid(8, 4)
        >>> paths = of.Paths(1, 2 * grid.delay_resolution, -grid.doppler_resolution)
        >>> x = np.zeros(grid.shape); x[0, 0] = 1
        >>> np.argwhere(abs(of.IdealChannel(grid, paths).apply(x)) > 0.5).tolist()
        [[2, 3]]
    """

    grid: Grid
    paths: Multipath
    doppler_span: int | None = None

    def __post_init__(self) -> None:
        grid = check.instance("grid", self.grid, Grid)
        paths = multipath("paths", self.paths)
        if self.doppler_span is not None:
            check.set_fields(self, doppler_span=check.integer("doppler_span", self.doppler_span))
        if paths.delays.max(initial=0) * grid.subcarrier_spacing > 1 - 1e-12:
            check.warn(
                f"a delay reaches the grid's limit of {1 / grid.subcarrier_spacing:g} s "
                "(1 / subcarrier_spacing), so it aliases"
            )
        fastest = abs(paths.dopplers).max(initial=0) if isinstance(paths, Paths) else 0
        if fastest > grid.subcarrier_spacing / 2 * (1 + 1e-12):
            check.warn(
                f"a Doppler shift is beyond the grid's limit of +-{grid.subcarrier_spacing / 2:g} "
                "Hz (subcarrier_spacing / 2), so it aliases"
            )

    def _operator(self, batch: Shape, dtype: Any) -> IdealOperator:
        rays = rays_on(carrier_of(self.grid), self.paths, dtype)
        return ideal_operator(self.grid, rays, self.doppler_span, batch, ())


class IdealModel(NamedTuple):
    """Flattened paths in bins, with `exp(-j2pi nu tau)` in the gains. A span of -1 is exact."""

    M: int
    N: int
    span: int
    paths: PathArrays

    def stencil(self) -> tuple[Array, Array]:
        """The delay rows that an impulse at the origin reaches, and its response there."""
        gains, delays, dopplers = (array[..., None] for array in self.paths)
        bins = np.arange(self.N)
        spreading = dirichlet(np.rint(dopplers) - bins, dopplers - np.rint(dopplers), self.N)
        if self.span >= 0:
            spreading *= (np.floor(dopplers) - bins + self.span) % self.N <= 2 * self.span
        nearest = np.rint(delays)
        is_integer = (nearest == delays).all()
        rows = np.unique(nearest % self.M).astype(np.int64) if is_integer else np.arange(self.M)
        weights = gains * dirichlet(rows - nearest, nearest - delays, self.M)
        return rows, np.einsum("fpd,fpk->fdk", weights, spreading)

    def block_form(self, dtype: Any) -> BlockForm:
        delays, response = self.stencil()
        check_nonzeros(delays.size * self.M * self.N)
        rows = (np.arange(self.M)[:, None] + delays) % self.M
        order = np.argsort(rows, axis=1)
        columns = np.repeat(np.arange(self.M), delays.size)
        coefficients = response.astype(dtype).take(order.ravel(), axis=1)
        rows = np.take_along_axis(rows, order, axis=1).ravel()
        return BlockForm(rows, columns, np.zeros_like(rows), coefficients, (self.M, self.M))


@lru_cache(maxsize=8)
def _frozen_precoder(M: int, N: int) -> Precoder:
    """Ideal pulses count subcarriers from 0, where slots count them from -(M // 2)."""
    return ZAK._replace(after=np.tile(np.exp(-2j * np.pi * (M // 2 / M) * np.arange(M)), N))


class IdealOperator(PathOperator):
    """Its paths and `span` are as in `IdealModel`."""

    def __init__(self, M: int, N: int, span: int, paths: PathArrays) -> None:
        super().__init__(paths, (M, N), (M, N), None)
        self.M, self.N, self.span = M, N, span

    @lazy
    def precoder(self) -> Precoder:  # type: ignore[override]
        return _frozen_precoder(self.M, self.N)

    def with_paths(self, paths: PathArrays) -> IdealOperator:
        return IdealOperator(*self.kind, paths)

    @property
    def kind(self) -> tuple[int, int, int]:
        return self.M, self.N, self.span

    def forward(self, x: Array, threads: int) -> Array:
        return self._convolved(x[:, None], 2, threads)

    def adjoint(self, y: Array, threads: int) -> Array:
        return self._convolved(y[:, :, None], 1, threads)

    def _convolved(self, frames: Array, summed_axis: int, threads: int) -> Array:
        paths = self.paths_for(frames)
        pairs = paths.gains.shape[:3]
        given = check.flatten(frames, pairs, 2)
        terms = np.empty_like(given)
        kernels.ideal_apply(given, each_pair(paths), self.span, summed_axis == 1, terms, threads)
        terms = terms.reshape(*pairs, self.M, self.N)
        return terms.sum(summed_axis) if pairs[summed_axis] > 1 else terms.squeeze(summed_axis)

    def cell_gains(self) -> Array:
        return gains_on_slots(self.slots)

    def compiled(self, errors: Array, dtype: Any) -> Node:
        return node_on_slots(self, errors)

    def to_sparse(self) -> Any:
        return self.by_pairs(
            lambda pair: IdealModel(*self.kind, pair).block_form(np.complex128).to_sparse(0)
        )

    @lazy
    def diagonal(self) -> IdealModel | None:
        if self.paths.gains.shape[1:3] != (1, 1):
            return None
        gains, delays, dopplers = self.paths
        return IdealModel(*self.kind, PathArrays(gains[:, 0, 0], delays, dopplers))

    @lazy
    def slots(self) -> SlotModel:
        """Slots during which the channel stands still."""
        (M, N, span), (gains, delays, dopplers) = self.kind, self.paths
        if span >= 0:  # each Doppler bin that is kept becomes a path
            bins = np.floor(dopplers)[..., None] + np.arange(-span, span + 1)
            nearest = np.rint(dopplers)[..., None]
            spreading = dirichlet(nearest - bins, dopplers[..., None] - nearest, N)
            gains = (gains[..., None] * spreading[:, None, None]).reshape(*gains.shape[:3], -1)
            delays, dopplers = np.repeat(delays, 2 * span + 1, axis=1), bins.reshape(len(bins), -1)
        lowest, dopplers = M // 2 / M, dopplers / (M * N)
        gains = gains * np.exp(2j * np.pi * (dopplers - lowest) * delays)[:, None, None]
        slots = slot_model(Framing(M, N, NO_PREFIX, 0), PathArrays(gains, delays, dopplers))
        return slots._replace(is_frozen=True)


def ideal_operator(
    grid: Grid, paths: Paths, span: int | None, batch: Shape, antennas: Shape
) -> IdealOperator:
    """`antennas` are the paths' last batch axes, if they have such."""
    delays = in_bins("delays", paths.delays, grid.sample_rate)
    dopplers = in_bins("dopplers", paths.dopplers, grid.frame_duration)
    gains = paths.gains * np.exp(-2j * np.pi * (paths.dopplers * paths.delays))
    pairs = PathArrays(gains, delays, dopplers).flattened(batch + antennas)
    kept = -1 if span is None or 2 * span + 1 >= grid.N else span
    return IdealOperator(grid.M, grid.N, kept, with_shared_shifts(pairs, antennas or (1, 1)))
