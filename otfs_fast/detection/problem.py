"""A checked detection problem, in the forms that the kernels take."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .._checks import Array, Shape
from ..channel.banded import BandPattern, band_pattern, block_form, frame_pattern, tap_delays
from ..channel.base import Channel
from ..channel.blocks import BlockForm
from ..channel.ideal import IdealChannel, IdealModel, ideal_model
from ..channel.paths import PathArrays, Paths
from ..channel.propagation import in_samples
from ..channel.waveform_channel import WaveformChannel
from ..constellation import Constellation, alphabet
from ..grid import FrameLayout
from ..modulation.framing import Framing
from ..modulation.waveforms import OFDM, OTFS, framing_of, is_banded, synthesize
from .matrix import checked_matrix

# A prior this strong is already certain, and larger ones would cost the LLRs their precision.
MAX_PRIOR = 60.0
# A frame this far above what the channel and noise explain is a mistake, and could overflow.
MAX_EXCESS = 1e9


class WaveModel(NamedTuple):
    """A banded waveform, and flattened paths in samples."""

    wave: OTFS | OFDM
    paths: PathArrays

    @property
    def framing(self) -> Framing:
        return framing_of(self.wave)

    def pattern(self, *, whole_frame: bool = False) -> BandPattern:
        build = frame_pattern if whole_frame else band_pattern
        return build(self.framing, tap_delays(self.framing, self.paths))

    def fields(self, pattern: BandPattern) -> tuple[Any, ...]:
        return (*self.wave.grid.shape, *pattern, self.paths)

    def block_form(self, dtype: Any) -> BlockForm:
        return block_form(self.framing, self.paths, isinstance(self.wave, OFDM), dtype)


class MatrixModel(NamedTuple):
    """One CSC matrix for every frame."""

    matrix: Any


Model = IdealModel | WaveModel | MatrixModel


@dataclass(frozen=True)
class Problem:
    """Flattened frames `y` of shape `(frames, observed)`, scaled to suit single precision."""

    y: Array
    model: Model
    noise_var: Array
    power: Array
    scale: Array
    constellation: Constellation
    layout: FrameLayout | None
    prior: Array | None
    cells: int
    first_frame: int
    threads: int

    def fields(self, y: Array | None = None) -> tuple[Any, ...]:
        is_data = known = None
        if self.layout is not None:
            is_data, known = self.layout.is_data, self.layout.known.astype(self.y.dtype)
        observed = self.y if y is None else y
        return observed, self.noise_var, self.power, alphabet(self.constellation), is_data, known

    def outputs(self, groups: int) -> tuple[Array, Array]:
        """Room for estimates, and for `groups` precisions a frame."""
        frames = len(self.y)
        return np.empty((frames, self.cells), self.y.dtype), np.empty(
            (frames, groups), self.y.real.dtype
        )

    def stream(self, model: WaveModel) -> Array:
        """The received frames, back at their places in the stream of samples."""
        frames = self.y.reshape(len(self.y), *model.wave.received_shape)
        return synthesize(model.wave, frames, self.threads, sending=False)

    def parts(self, frames: int) -> Iterator["Problem"]:
        for first in range(0, len(self.y), frames):
            part, model = slice(first, first + frames), self.model
            if not isinstance(model, MatrixModel):
                model = model._replace(paths=model.paths.frames(part))
            yield replace(
                self,
                y=self.y[part],
                model=model,
                noise_var=self.noise_var[part],
                power=self.power[part],
                scale=self.scale[part],
                prior=None if self.prior is None else self.prior[part],
                first_frame=self.first_frame + first,
            )


def _squared_norms(values: Array) -> Array:
    parts = values.view(values.real.dtype)
    return np.einsum("...i,...i->...", parts, parts).astype(np.float64)


def _normalized(
    y: Array, peak: float, model: Model, noise_var: Array
) -> tuple[Array, Model, Array, Array, Array]:
    """Bring a channel of extreme gain near 1, by a power of two so that no digit changes."""
    if isinstance(model, MatrixModel):
        values = check.signal("H", model.matrix.data)
        energy = _squared_norms(values)
        if not 1e-20 < energy < 1e30:
            energy = _squared_norms(values.astype(np.complex128))
        power = np.full(len(y), energy / model.matrix.shape[1])
        level = np.maximum(power, 1e-6 * noise_var.max())
    else:
        power = _squared_norms(model.paths.gains)
        level = np.maximum(power, 1e-6 * noise_var)
    scale = np.ones(len(y))
    is_extreme = (level > 1e6) | ((level < 1e-6) & (level > 1e-300))
    if is_extreme.any():
        scale[is_extreme] = 2.0 ** -np.rint(np.log2(level[is_extreme]) / 2)
        with np.errstate(over="ignore"):
            y = (y * scale[:, None]).astype(y.dtype)
        if isinstance(model, MatrixModel):
            model = MatrixModel(model.matrix.astype(np.complex128) * scale[0])
        else:
            gains = model.paths.gains * scale[:, None]
            model = model._replace(paths=model.paths._replace(gains=gains))
        power, noise_var = power * scale * scale, noise_var * scale * scale
    if peak * scale.max() > MAX_EXCESS:
        check.check_finite("y, relative to H and noise_var,", y, MAX_EXCESS)
    floor = np.maximum(power, 1e-6) * (1e-12 if y.itemsize == 8 else 1e-24)
    return y, model, np.maximum(noise_var, floor), power, scale


def _checked_prior(
    prior_llr: ArrayLike, batch: Shape, cells: int, width: int, layout: FrameLayout | None
) -> Array:
    """Shape `(frames, cells, bits)`, with zeros at known cells."""
    data = np.arange(cells) if layout is None else layout.data_cells
    llr = check.reals("prior_llr", prior_llr)
    count = data.size * width
    if llr.shape[-1:] != (count,) or check.common_shape(prior_llr=llr.shape[:-1], y=batch) != batch:
        raise ValueError(f"prior_llr must have shape {(*batch, count)}, got {llr.shape}")
    prior = np.zeros((math.prod(batch), cells, width))
    prior[:, data] = check.flatten(llr, batch, 1).reshape(-1, data.size, width)
    return np.clip(prior, -MAX_PRIOR, MAX_PRIOR)


def _models(H: Any, batch: Shape) -> Iterator[tuple[slice, Model]]:
    """The channel for runs of flattened frames."""
    if not isinstance(H, Channel):
        yield slice(None), MatrixModel(H)
    elif type(H) is IdealChannel:
        yield slice(None), ideal_model(H, batch)
    elif type(H) is WaveformChannel and is_banded(H.waveform):
        yield slice(None), WaveModel(H.waveform, in_samples(H.paths, H.grid.sample_rate, batch))
    elif H.paths.batch_shape == ():
        yield slice(None), MatrixModel(checked_matrix(H.to_sparse()))
    else:
        arrays = PathArrays(H.paths.gains, H.paths.delays, H.paths.dopplers).flattened(batch)
        for i, one in enumerate(zip(*arrays, strict=True)):
            matrix = replace(H, paths=Paths(*one)).to_sparse()  # type: ignore[type-var]
            yield slice(i, i + 1), MatrixModel(checked_matrix(matrix))


class Request:
    """The checked arguments of one `detect` call."""

    def __init__(
        self,
        y: ArrayLike,
        H: Any,
        noise_var: ArrayLike,
        constellation: Constellation,
        layout: FrameLayout | None,
        prior_llr: ArrayLike | None,
    ) -> None:
        self.constellation = check.instance("constellation", constellation, Constellation)
        self.frame_shape: Shape
        if isinstance(H, Channel):
            self.frame_shape, received, channels = (
                H.grid.shape,
                H.received_shape,
                H.paths.batch_shape,
            )
        else:
            H = checked_matrix(H)
            self.frame_shape, received, channels = H.shape[1:], H.shape[:1], ()
        frames, self.peak = check.signal_and_peak("y", y, received)
        self.batch = check.common_shape(
            **{"y's batch": frames.shape[: -len(received)], "H's": channels}
        )
        self.H, self.cells, self.layout = H, math.prod(self.frame_shape), layout
        if layout is not None:
            shape = check.instance("layout", layout, FrameLayout).is_data.shape
            if shape != self.frame_shape and (
                isinstance(H, Channel) or math.prod(shape) != self.cells
            ):
                raise ValueError(f"layout must have shape {self.frame_shape}, got {shape}")
        self.y = check.flatten(frames, self.batch, len(received)).reshape(-1, math.prod(received))
        self.noise_var = check.variance_per_frame(noise_var, self.batch)
        self.prior = None
        if prior_llr is not None:
            width = constellation.bits_per_symbol
            prior = _checked_prior(prior_llr, self.batch, self.cells, width, layout)
            self.prior = prior.astype(self.y.real.dtype)

    def problems(self, threads: int) -> Iterator[Problem]:
        for part, model in _models(self.H, self.batch) if len(self.y) else ():
            yield Problem(
                *_normalized(self.y[part], self.peak, model, self.noise_var[part]),
                self.constellation,
                self.layout,
                None if self.prior is None else self.prior[part],
                self.cells,
                part.start or 0,
                threads,
            )
