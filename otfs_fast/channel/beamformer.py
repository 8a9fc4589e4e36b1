"""Transmit beamforming: from a channel's response to a matrix for each time-frequency cell."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .._blocks import Setting, built_in
from .._checks import Array, Shape
from .._kernels import channel as kernels
from .._method import Method
from .correlation import MAX_ANTENNAS, MAX_STREAMS
from .paths import Paths

METHODS = {
    "mrt": "maximum ratio",
    "zf": "zero forcing",
    "mmse": "regularized zero forcing",
    "svd": "eigenmodes",
}
MIN_HISTORY, MAX_HISTORY = 8, 1024
SETTINGS = {
    "streams": Setting(int, f"for each receiver, up to {MAX_STREAMS}; by default 1", tried=(2,)),
    "csi_age": Setting(
        float, "the age of the CSI, in seconds", unit="s", tried=(2e-4,), neutral=0.0
    ),
    "csi_error_db": Setting(float, "the power of the noise on the CSI", unit="dB", tried=(-20.0,)),
    "subband": Setting(
        int, "subcarriers that share weights, from 1 (the default) to M", tried=(4, 99)
    ),
    "predict": Setting(bool, "extrapolate the CSI from earlier responses"),
    "csi_history": Setting(int, "the slots that a prediction learns from", tried=(16,)),
}


@dataclass(frozen=True)
class Beamformer:
    """Sends a few streams through many antennas, with a matrix `W` for each time-frequency cell.

    Each receiver gives it a row for each stream: the rows of its response `G`, or with fewer
    streams than antennas, or with `"svd"`, the strongest rows of `U^H G`, where `G = U S V^H`.
    With those rows as `R`, `"mrt"` and `"svd"` send along `R^H`, `"zf"` along `R^H (R R^H)^-1`, and
    `"mmse"` along `R^H (R R^H + noise_var I)^-1`. Each column is then scaled to unit norm, so a
    stream keeps its unit energy and the array's gain shows in the curve.

    Args:
        method: One of those names, or your own function from the response `(frames, n_rx, n_tx,
            M, N)` to weights `(frames, n_tx, streams, M, N)`, whose axes may broadcast. It gets
            `noise_var` if it has that parameter.
        streams: The number of streams for each receiver.
        csi_age: The beamformer sees each cell's channel as it was this many seconds before.
        csi_error_db: The power of the Gaussian noise on each gain that the beamformer sees,
            relative to a gain of 1. The noise is independent for each cell and pair of antennas.
            None is no noise.
        subband: The subcarriers that share their weights, from the lowest up; None is the whole
            band. Their `G` is the middle one's, projected onto their strongest eigenmodes.
        predict: Whether to extrapolate over `csi_age`. Each delay's gain then gets a linear
            predictor, fitted to its Doppler spectrum in the earlier responses, one for each slot.
        csi_history: The number of slots that the predictor is fitted on. The predictor has a
            quarter as many taps, up to 32.

    Examples:
        >>> link = of.preset("eva-realistic", tx_antennas=16, beamformer="mrt", csi_age=1e-5)
        >>> link.beamformer.method, link.streams, link.bits_per_frame
        ('mrt', 1, 8192)
    """

    method: str | Callable[..., ArrayLike] = "zf"
    streams: int = 1
    csi_age: float = 0.0
    csi_error_db: float | None = None
    subband: int | None = 1
    _: KW_ONLY
    predict: bool = False
    csi_history: int = 128

    def __post_init__(self) -> None:
        check.set_fields(
            self,
            streams=check.integer("streams", self.streams, 1, MAX_STREAMS),
            csi_age=check.number("csi_age", self.csi_age, 0, 1e6),
            predict=check.flag("predict", self.predict),
            csi_history=check.integer("csi_history", self.csi_history, MIN_HISTORY, MAX_HISTORY),
        )
        if self.csi_error_db is not None:
            error_db = check.number("csi_error_db", self.csi_error_db, -200, 200)
            check.set_fields(self, csi_error_db=error_db)
        if self.subband is not None:
            check.set_fields(self, subband=check.integer("subband", self.subband, 1))
        if not callable(self.method):
            check.set_fields(self, method=check.choice("method", self.method, METHODS))
        elif self.subband != 1:
            raise ValueError(
                f"your own method sees every subcarrier, so subband must be 1, got {self.subband}"
            )

    def weights(
        self,
        response: ArrayLike,
        noise_var: ArrayLike | None = None,
        *,
        antennas: Sequence[int] | None = None,
        streams: Sequence[int] | None = None,
        is_centred: bool = True,
    ) -> Array:
        """`W` for this response, as `(..., n_tx, all streams, M, N)`. It adds no age and no noise.

        Args:
            response: `(..., n_rx, n_tx, M, N)`, as from `channel_response`.
            noise_var: For `"mmse"`: one value, or one a frame.
            antennas: Each receiver's number of antennas, if several share the `n_rx` axis.
            streams: Each receiver's number of streams, if they differ from this block's.
            is_centred: Whether subcarriers are in the order of an FFT, as a waveform's are. Those
                of ideal pulses rise from the first.
        """
        given = check.signal("response", response, (None,) * 4)
        batch, (n_rx, n_tx, M, N) = given.shape[:-4], given.shape[-4:]
        check.integer("the response's transmit antennas", n_tx, 1, MAX_ANTENNAS)
        check.integer("the response's cells", M * N, 1)
        shares = self._shares(n_rx, n_tx, antennas, streams)
        total, flat = sum(count for _, count in shares), check.flatten(given, batch, 4)
        if noise_var is None and self.method == "mmse":
            raise ValueError("the method 'mmse' needs noise_var, got none")
        variances = None if noise_var is None else check.variance_per_frame(noise_var, batch)
        if callable(self.method):
            found = _own_weights(self.method, flat, total, variances)
            return found.reshape(*batch, n_tx, total, M, N)

        width = min(self.subband or M, M)
        rising = np.fft.fftshift(np.arange(M)) if is_centred else np.arange(M)
        parts = []
        for own, count in shares:
            rows = flat[:, own] if width == 1 else _of_subbands(flat[:, own], rising, width, count)
            parts.append(
                _modes(rows, count) if count < rows.shape[1] or self.method == "svd" else rows
            )
        ridges = {"zf": np.zeros(len(flat)), "mmse": variances}.get(self.method)
        found = _beams(np.concatenate(parts, axis=1) if parts[1:] else parts[0], ridges)
        found = found if width == 1 else found.take(np.argsort(rising) // width, axis=3)
        return found.reshape(*batch, n_tx, total, M, N)

    def _shares(
        self, n_rx: int, n_tx: int, antennas: Sequence[int] | None, streams: Sequence[int] | None
    ) -> list[tuple[slice, int]]:
        """Each receiver's antennas, and its streams."""
        sizes = [n_rx] if antennas is None else [check.integer("antennas", n, 1) for n in antennas]
        counts = [self.streams] * len(sizes) if streams is None else list(streams)
        if sum(sizes) != n_rx or len(counts) != len(sizes):
            raise ValueError(
                f"antennas must add up to the response's {n_rx}, with one count of streams for "
                f"each; got {check.shown(sizes)} and {check.shown(counts)}"
            )
        counts = [checked_streams(count, n_tx, n) for count, n in zip(counts, sizes, strict=True)]
        most = min(n_tx, MAX_STREAMS) if self.method == "zf" else MAX_STREAMS
        check.integer("the streams of all receivers", sum(counts), 1, most)
        ends = np.cumsum(sizes).tolist()
        return [(slice(end - n, end), k) for end, n, k in zip(ends, sizes, counts, strict=True)]


for _name, _note in METHODS.items():
    built_in(
        "beamformer",
        _name,
        note=_note,
        settings=SETTINGS,
        implied=lambda _, name=_name: {"method": name},
    )(Beamformer)


def beamformer_named(given: Any) -> Beamformer | None:
    named = Beamformer(given) if isinstance(given, str) else given
    return None if named is None else check.instance("beamformer", named, Beamformer)


def checked_streams(streams: int, n_tx: int, n_rx: int) -> int:
    name = f"streams, from {n_tx} antennas to {n_rx},"
    return check.integer(name, streams, 1, min(n_tx, n_rx))


def _beams(rows: Array, ridges: Array | None) -> Array:
    """See src/channel/channel.h."""
    frames, streams, antennas, M, N = rows.shape
    weights = np.empty((frames, antennas, streams, M, N), rows.dtype)
    kernels.beams(check.contiguous(rows, rows.dtype), ridges, weights, 1)
    return weights


def _own_weights(
    function: Callable[..., ArrayLike], response: Array, streams: int, noise_var: Array | None
) -> Array:
    name, (frames, _, n_tx, M, N) = "what the beamformer's method returns", response.shape
    call, shape = Method.of(function, None, "noise_var"), (frames, n_tx, streams, M, N)
    found = check.signal(name, call(response.copy(), noise_var=noise_var))
    fits = found.ndim in (4, 5) and found.shape[-4:-2] == shape[1:3]
    if not fits or any(
        n not in (1, m) for n, m in zip(found.shape[::-1], shape[::-1], strict=False)
    ):
        raise ValueError(f"{name} must have shape {shape}, got {found.shape}")
    norms = np.linalg.norm(found.astype(complex), axis=-4, keepdims=True)
    unit = (found / np.where(norms > 0, norms, 1)).astype(response.dtype)
    return np.broadcast_to(unit, shape).copy()


def _strongest(matrices: Array, count: int) -> Array:
    """The rows `s v^H` of their largest singular values, by the smaller Gram matrix."""
    adjoints = matrices.conj().swapaxes(-1, -2)
    if matrices.shape[-2] <= matrices.shape[-1]:
        left = np.linalg.eigh(matrices @ adjoints)[1][..., : -count - 1 : -1]
        return left.conj().swapaxes(-1, -2) @ matrices
    values, right = (one[..., : -count - 1 : -1] for one in np.linalg.eigh(adjoints @ matrices))
    return np.sqrt(values.clip(0))[..., None] * right.conj().swapaxes(-1, -2)


def _modes(response: Array, count: int) -> Array:
    """Each reaches the first antenna with no phase, so that it changes smoothly between cells."""
    matrices = np.moveaxis(response, (1, 2), (3, 4)).astype(complex, order="C")
    rows = _strongest(matrices, count)
    arrivals = np.einsum("...t,...st->...s", matrices[..., 0, :], rows.conj())
    rows *= np.exp(1j * np.angle(arrivals))[..., None]
    return np.moveaxis(rows, (3, 4), (1, 2)).astype(response.dtype, order="C")


def _of_subbands(response: Array, rising: Array, width: int, count: int) -> Array:
    """One matrix for each subband: the middle subcarrier's, within their strongest modes."""
    frames, n_rx, n_tx, M, N = response.shape
    cells, bands = response.transpose(0, 4, 3, 1, 2)[:, :, rising], math.ceil(M / width)
    padded = np.pad(cells.astype(complex), [(0, 0), (0, 0), (0, -M % width), (0, 0), (0, 0)])
    modes = _strongest(padded.reshape(frames, N, bands, width * n_rx, n_tx), count)
    basis, starts = np.linalg.qr(modes.conj().swapaxes(-1, -2))[0], np.arange(0, M, width)
    middles = cells[:, :, (starts + np.minimum(starts + width, M)) // 2]
    projected = middles @ basis @ basis.conj().swapaxes(-1, -2)
    return projected.transpose(0, 3, 4, 2, 1).astype(response.dtype, order="C")


class BeamformedPaths(Paths):
    """The paths between two arrays, with the `weights` that a beamformer chose for them.

    `Link.beamform` makes them. Indexing picks frames of both, or antennas of the paths alone.

    Attributes:
        weights: `(..., n_tx, streams, M, N)`, with subcarriers as in `channel_response`.
    """

    weights: Array

    def __getitem__(self, index: Any) -> Paths:
        parts = [one for one in np.index_exp[index] if one is not None]
        picks_antennas = len(parts) > self.weights.ndim - 4 or any(one is ... for one in parts)
        paths = super().__getitem__(index)
        return paths if picks_antennas else with_weights(paths, self.weights[index])


def with_weights(paths: Paths, weights: Array) -> BeamformedPaths:
    both = object.__new__(BeamformedPaths)
    check.set_fields(both, **vars(paths) | {"weights": weights})
    return both


def without_weights(paths: Paths) -> Paths:
    return paths.after(0.0) if isinstance(paths, BeamformedPaths) else paths


def for_frames(paths: BeamformedPaths, batch: Shape) -> BeamformedPaths:
    """A row for each frame of this batch."""
    own = paths.batch_shape[:-2]
    if check.common_shape(paths=own, frames=batch) != batch or not math.prod(own):
        raise ValueError(f"paths must be one channel or one a frame, {batch}; got {own}")
    return cast(BeamformedPaths, paths[None][rows_of(own, batch)])


def rows_of(own: Shape, batch: Shape) -> tuple[Array, ...]:
    """Indices into `(1, *own)` for each frame of the batch, or for one frame if that is empty."""
    rows = np.broadcast_to(np.arange(math.prod(own)).reshape(own), batch).ravel()
    return np.unravel_index(rows if rows.size else [0], (1, *own))
