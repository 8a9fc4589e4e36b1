"""Imperfect hardware. Each impairment is a function of the samples."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
import scipy
from numpy.typing import ArrayLike

from .. import _checks as check
from .._blocks import Setting, built_in
from .._checks import Array
from .._kernels import impairments as kernels
from .._random import IMPAIRMENTS, Rng, Streams, as_streams
from ..modulation.oversampling import between_samples
from ..modulation.shaped import MAX_OVERSAMPLING
from ..runtime import resolve_threads

_NO_DRAWS = Streams((0, 0, 0, 0))


def _per_sample(name: str, hertz: float, sample_rate: float, most: float) -> float:
    rate = check.number("sample_rate", sample_rate, 0, above=True)
    if abs(hertz) > most * rate:
        raise ValueError(
            f"{name} must be at most {most * rate:g} Hz at a sample rate of {rate:g} Hz, "
            f"got {hertz:g}"
        )
    return hertz / rate


def _turned(
    samples: ArrayLike, drift: float, jitter: float, streams: Streams, threads: int | None
) -> Array:
    signal = check.signal("samples", samples, (None,))
    frames = len(signal) if signal.ndim > 1 else 1
    rows = signal.reshape(frames, math.prod(signal.shape[1:-1]), signal.shape[-1])
    out, workers = np.empty_like(rows), resolve_threads(threads)
    kernels.oscillator(rows, out, streams=streams, drift=drift, jitter=jitter, threads=workers)
    return out.reshape(signal.shape)


@built_in(
    "impairment",
    "carrier_offset",
    settings={
        "carrier_offset": Setting(
            float,
            "in hertz, ppm or scs (spacings); the receiver is not told",
            "offset",
            unit="Hz",
            tried=(150.0,),
            neutral=0.0,
        )
    },
)
@dataclass(frozen=True)
class CarrierOffset:
    """Multiplies by `exp(j2pi offset t)`, with `t = 0` at the first sample sent.

    Args:
        offset: The transmitter's carrier less the receiver's, in hertz.

    Examples:
        >>> of.CarrierOffset(250.0)([1, 1, 1], sample_rate=1000.0).round(9).imag.tolist()[1]
        1.0
    """

    offset: float
    at_receiver: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check.set_fields(self, offset=check.number("the carrier offset", self.offset))

    def __call__(
        self, samples: ArrayLike, sample_rate: float, *, threads: int | None = None
    ) -> Array:
        """Samples `(..., n_samples)`, as the receiver's oscillator leaves them."""
        drift = _per_sample("the carrier offset", self.offset, sample_rate, 0.5)
        return _turned(samples, drift, 0.0, _NO_DRAWS, threads)


@built_in(
    "impairment",
    "phase_noise",
    settings={
        "phase_noise": Setting(
            float,
            "the oscillator's linewidth, in hertz",
            "linewidth",
            unit="Hz",
            tried=(10.0,),
            neutral=0.0,
        )
    },
)
@dataclass(frozen=True)
class PhaseNoise:
    """A free-running oscillator: a Wiener phase of variance `2 pi linewidth t`, 0 at `t = 0`.

    Args:
        linewidth: The full width at half power of the carrier's Lorentzian spectrum, in hertz.

    Examples:
        >>> turned = of.PhaseNoise(10.0)(np.ones((4000, 101)), sample_rate=1e5, rng=1)
        >>> round(float(np.angle(turned[:, 100]).var()), 2)
        0.06
    """

    linewidth: float
    at_receiver: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check.set_fields(
            self, linewidth=check.number("the phase noise's linewidth", self.linewidth, 0)
        )

    def __call__(
        self, samples: ArrayLike, sample_rate: float, *, rng: Rng = None, threads: int | None = None
    ) -> Array:
        """Samples `(n_samples,)` or `(frames, ..., n_samples)`. A frame's rows share one phase."""
        width = _per_sample("the phase noise's linewidth", self.linewidth, sample_rate, 1.0)
        jitter = math.sqrt(width / (2 * math.pi))
        return _turned(samples, 0.0, jitter, as_streams(rng, IMPAIRMENTS), threads)


@built_in(
    "impairment",
    "backoff_db",
    settings={
        "backoff_db": Setting(
            float, "an amplifier's saturation over a data symbol's power", unit="dB", tried=(8.0,)
        ),
        "smoothness": Setting(float, "with backoff_db: Rapp's p, by default 2"),
        "amplifier_oversampling": Setting(
            int, "with backoff_db: its points a sample", "oversampling"
        ),
    },
)
@dataclass(frozen=True)
class Amplifier:
    """Rapp's solid-state amplifier: `x / (1 + (|x| / A)^2p)^(1 / 2p)`. It keeps the phase.

    Args:
        backoff_db: The input back-off: `A^2` over the mean power of a sample of data, which is 1.
        smoothness: `p`. A large one gives a hard limiter.
        oversampling: With more than 1, it acts on each row's signal at this many points a sample,
            and what it spreads out of the samples' band is filtered off. With 1, that folds back
            into the band. To see the regrowth itself, call it on `oversampled`.

    Examples:
        >>> abs(of.Amplifier(backoff_db=0.0)([0.1, 1, 100])).round(3).tolist()
        [0.1, 0.841, 1.0]
    """

    backoff_db: float
    smoothness: float = 2.0
    oversampling: int = field(default=1, kw_only=True, repr=False)
    at_receiver: ClassVar[bool] = False

    def __post_init__(self) -> None:
        check.set_fields(
            self,
            backoff_db=check.number("backoff_db", self.backoff_db, -100, 100),
            smoothness=check.number("smoothness", self.smoothness, 0.1, 1e6),
            oversampling=check.integer("oversampling", self.oversampling, 1, MAX_OVERSAMPLING),
        )

    def __call__(self, samples: ArrayLike, *, threads: int | None = None) -> Array:
        """Samples of any shape, as they leave the amplifier."""
        signal, workers = check.signal("samples", samples), resolve_threads(threads)
        if self.oversampling == 1 or not signal.size:
            return self._compressed(signal, workers)
        rows = signal.ravel() if check.is_column(signal) else np.atleast_1d(signal)
        count, fine = rows.shape[-1], between_samples(rows, self.oversampling, workers)
        fine = self._compressed(fine.reshape(*rows.shape[:-1], -1), workers)
        in_band = np.rint(np.fft.fftfreq(count) * count).astype(np.intp)
        spectra = scipy.fft.fft(fine, overwrite_x=True, workers=workers)[..., in_band]
        out = scipy.fft.ifft(spectra, overwrite_x=True, workers=workers) / self.oversampling
        return np.ascontiguousarray(out).reshape(signal.shape)

    def _compressed(self, given: Array, threads: int) -> Array:
        signal = check.contiguous(given, given.dtype)
        out = np.empty_like(signal)
        kernels.amplifier(
            signal,
            out,
            saturation_power=10 ** (self.backoff_db / 10),
            smoothness=self.smoothness,
            threads=threads,
        )
        return out
