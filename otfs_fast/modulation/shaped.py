"""Zak-OTFS and ODDM: OTFS's stream on shaped pulses, with a matched receiver."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .._blocks import Context, Setting, built_in
from .._checks import Array
from ..grid import Grid
from ..runtime import resolve_threads
from .framing import Framing, from_stream, to_stream
from .precoded import LENGTH_SETTING, covering_length
from .precoder import ZAK
from .prefix import NO_PREFIX
from .pulses import PULSES, Pulse, checked_pulse
from .shaping import Shaping, window_of

MAX_OVERSAMPLING, MAX_SAMPLES = 64, 2**28
# `propagate` interpolates up to this share of the sample rate, on each side.
INTERPOLATED_BAND, SHARE_IN_BAND = 0.43, 1 - 1e-4
# A window that never ends is cut at this share of its peak. Both ends apply it, so a frame changes
# by about the square.
WINDOW_CUT = 2e-3
# The alphas keep about 99% of the energy within the nominal band and frame.
DEFAULT_PARAMETERS = {"rrc": (0.1, 0.2), "gaussian": 1.584, "gaussian-sinc": 0.044}

OVERSAMPLING = {
    "oversampling": Setting(int, "samples a delay bin; by default what the pulse needs")
}
ZAK_SETTINGS = {
    "pulse": Setting(str, "sinc, rrc, gaussian or gaussian-sinc", tried=PULSES),
    "rolloff": Setting(
        float, "of the root raised cosine", implied_only=True, tried=(0.1, 0.6, 1.0)
    ),
    "alpha": Setting(float, "of the Gaussian pulses", implied_only=True, tried=(0.6, 0.8, 3.0)),
    "doppler_rolloff": Setting(float, "in Doppler, if it differs", implied_only=True),
    "doppler_alpha": Setting(float, "in Doppler, if it differs", implied_only=True),
    **OVERSAMPLING,
}
ODDM_SETTINGS = {
    **LENGTH_SETTING,
    "rolloff": Setting(float, "of the root raised cosine", tried=(0.35, 0.7)),
    **OVERSAMPLING,
}


class Shaped:
    """What `ZakOTFS` and `ODDM` share. Their samples keep a frame's energy at any rate."""

    grid: Grid
    oversampling: Any

    @property
    def shaping(self) -> Shaping:
        """The windows and the filter."""
        raise NotImplementedError

    @property
    def sample_rate(self) -> float:
        """Of the samples: `oversampling` times the grid's."""
        return self.oversampling * self.grid.sample_rate

    @property
    def n_samples(self) -> int:
        """The length of one frame in samples, the pulses' tails included."""
        return self.shaping.bins * self.oversampling

    @property
    def time_origin(self) -> float:
        """The seconds from the first sample to the channel's `t = 0`."""
        shaping = self.shaping
        return (shaping.run_out - shaping.sent.start - shaping.origin) / self.grid.sample_rate

    @property
    def time_bandwidth(self) -> float:
        """A frame's duration times its bandwidth, which throughput is counted over."""
        raise NotImplementedError

    @property
    def duration(self) -> int:
        """The frame and any prefix, in delay bins, without what the pulses add."""
        return self.grid.size + self.shaping.origin

    @property
    def received_shape(self) -> tuple[int, int]:
        """The shape of a demodulated frame: `(M, N)`."""
        return self.grid.shape

    def modulate(self, x: ArrayLike, *, threads: int | None = None) -> Array:
        """Frames `(..., M, N)` to samples `(..., n_samples)` at `sample_rate`."""
        frames = check.signal("x", x, self.grid.shape)
        return send(self, frames, self.oversampling, resolve_threads(threads))

    def demodulate(self, samples: ArrayLike, *, threads: int | None = None) -> Array:
        """Samples `(..., n_samples)` to frames `(..., M, N)`: the matched filter."""
        signal = check.signal("samples", samples, (self.n_samples,))
        return match(self, signal, resolve_threads(threads))

    def _set_oversampling(self, pulse: Pulse, bins: float) -> None:
        least = max(math.ceil(pulse.band(SHARE_IN_BAND) / (2 * INTERPOLATED_BAND)), 2)
        given = least if self.oversampling is None else self.oversampling
        factor = check.integer("oversampling", given, least, MAX_OVERSAMPLING)
        check.integer("a frame's bins times oversampling", math.ceil(bins) * factor, 0, MAX_SAMPLES)
        check.set_fields(self, oversampling=factor)


def _bare(grid: Grid) -> Framing:
    return Framing(grid.M, grid.N, NO_PREFIX, 0)


def send(wave: Shaped, frames: Array, factor: int, threads: int, *, sending: bool = True) -> Array:
    """Modulation at `factor` samples a delay bin, or if not `sending` demodulation's adjoint."""
    grids = frames.reshape(-1, *wave.grid.shape)
    streams = to_stream(_bare(wave.grid), ZAK, grids, threads, sending=True)
    samples = wave.shaping.send(streams, factor, threads, sending=sending)
    return samples.reshape(*frames.shape[:-2], samples.shape[1])


def match(wave: Shaped, samples: Array, threads: int, *, sending: bool = False) -> Array:
    """The adjoint of `send`: demodulation, if not `sending`."""
    flat = samples.reshape(-1, wave.n_samples)
    streams = wave.shaping.receive(flat, wave.oversampling, threads, sending=sending)
    frames = from_stream(_bare(wave.grid), ZAK, streams, threads, sending=False)
    return frames.reshape(*samples.shape[:-1], *wave.grid.shape)


def shaping_of(wave: object) -> Shaping | None:
    """None for any other waveform, and for a subclass that modulates in its own way."""
    if not isinstance(wave, Shaped):
        return None
    is_plain = (type(wave).modulate, type(wave).demodulate) == (Shaped.modulate, Shaped.demodulate)
    return wave.shaping if is_plain else None


def _pair(name: str, value: Any) -> tuple[Any, Any]:
    values = check.numeric(name, value, "iuf").ravel().tolist()
    if len(values) not in (1, 2):
        raise ValueError(
            f"{name} must be one value, or two for delay and Doppler; got {check.shown(value)}"
        )
    return values[0], values[-1]


def _pulse_parameters(context: Context) -> dict[str, Any]:
    """A setting is one number, so a pair comes as two. Those of other pulses stay unread."""
    get, arguments = context.get, dict[str, Any](grid=context.grid)
    pulse = check.choice("pulse", get("pulse") or "rrc", PULSES)
    if pulse != "sinc":
        key = "rolloff" if pulse == "rrc" else "alpha"
        in_delay, in_doppler = _pair(key, get.given(key).get(key, DEFAULT_PARAMETERS[pulse]))
        own = f"doppler_{key}"
        arguments[key] = in_delay, check.number(own, get.given(own).get(own, in_doppler))
    return arguments


@built_in(
    "waveform", "zak", settings=ZAK_SETTINGS, implied=_pulse_parameters, aliases=("zak-otfs",)
)
@dataclass(frozen=True)
class ZakOTFS(Shaped):
    """Zak-OTFS: each symbol has the pulse `w1(delay) w2(Doppler)`, and the receiver is matched.

    With `Q = M N`, time in delay bins, and `s` the stream of OTFS without a prefix, repeated:

        signal(t) = sum_n W2(n / Q) s[n] w1(t - n)

    `W2` is the Fourier transform of `w2`. The received frame is the twisted convolution of the
    symbols with `WaveformChannel.effective_taps`. The subcarrier spacing is the Doppler period,
    and `t = 0` is the middle of the frame. The two Gaussian pulses colour the noise.

    Args:
        grid: The frame's shape and rates.
        pulse: `"sinc"`; `"rrc"`, a root raised cosine; `"gaussian"`, `exp(-alpha u^2)`; or
            `"gaussian-sinc"`, `sinc(u) exp(-alpha u^2)`. Each is scaled to unit energy.
        rolloff: For `"rrc"`: in delay and in Doppler, or one value for both. By default (0.1, 0.2).
        alpha: Likewise for the Gaussian pulses. By default 1.584, and 0.044 for `"gaussian-sinc"`.
        oversampling: Samples a delay bin. By default the fewest that hold the pulse, usually 2.

    Examples:
        >>> wave = of.ZakOTFS(of.Grid(11, 7, 30e3), "rrc")
        >>> x = np.eye(11, 7)
        >>> bool(abs(wave.demodulate(wave.modulate(x)) - x).max() < 1e-4), wave.sample_rate
        (True, 660000.0)
    """

    grid: Grid
    pulse: str = "rrc"
    _: KW_ONLY
    rolloff: Any = None
    alpha: Any = None
    oversampling: Any = None

    def __post_init__(self) -> None:
        check.instance("grid", self.grid, Grid)
        pulse = check.choice("pulse", self.pulse, PULSES)
        check.set_fields(self, pulse=pulse)
        own = {"sinc": None, "rrc": "rolloff"}.get(pulse, "alpha")
        for name, given in (("rolloff", self.rolloff), ("alpha", self.alpha)):
            if name == own:
                pair = _pair(name, DEFAULT_PARAMETERS[pulse] if given is None else given)
                check.set_fields(self, **{name: tuple(map(float, pair))})
            elif given is not None:
                owners = "'rrc'" if name == "rolloff" else "'gaussian' or 'gaussian-sinc'"
                raise ValueError(f"{name} needs the pulse {owners}, got {pulse!r}")
        in_delay, in_doppler = self.pulses
        self._set_oversampling(in_delay, 2 * in_doppler.extent(WINDOW_CUT) * self.grid.size)

    @property
    def pulses(self) -> tuple[Pulse, Pulse]:
        """In delay and in Doppler."""
        in_delay, in_doppler = self.rolloff or self.alpha or (0, 0)
        return checked_pulse(self.pulse, in_delay), checked_pulse(self.pulse, in_doppler)

    @property
    def shaping(self) -> Shaping:
        """The windows and the filter."""
        return _zak_shaping(*self.grid.shape, *self.pulses)

    @property
    def time_bandwidth(self) -> float:
        """`M N`, times `1 + rolloff` on each axis, or for a Gaussian pulse what holds 99% of it."""
        return self.grid.size * math.prod(pulse.expansion for pulse in self.pulses)


@lru_cache(maxsize=16)
def _zak_shaping(M: int, N: int, in_delay: Pulse, in_doppler: Pulse) -> Shaping:
    period = M * N
    last = math.floor(in_doppler.extent(WINDOW_CUT) * period)
    times = np.arange(-last, last + 1)
    times = times[:period] if in_doppler.is_sinc else times
    window = window_of(M, -last, in_doppler.spectrum(times / period))
    return Shaping(M, N, in_delay, window, window, is_white=in_delay.is_nyquist)


def _covering(context: Context) -> dict[str, Any]:
    return covering_length(context, once_a_frame=True)


@built_in("waveform", "oddm", settings=ODDM_SETTINGS, implied=_covering)
@dataclass(frozen=True)
class ODDM(Shaped):
    """Orthogonal delay-Doppler division multiplexing, of Lin and Yuan, in its digital form.

    The stream `s` of OTFS gets one cyclic prefix, and each sample a root raised cosine `a`:

        signal(t) = sum_n s[n] a(t - n)

    The receiver's filter is matched, and it drops the prefix. The analog form also turns each
    pulse by its own subcarrier, by at most `1 / M` of a cycle a delay bin. `t = 0` is the peak of
    the prefix's first pulse. See H. Lin and J. Yuan, "Orthogonal delay-Doppler division
    multiplexing modulation", IEEE Transactions on Wireless Communications 21(12), 2022.

    Args:
        grid: The frame's shape and rates.
        prefix_length: In delay bins.
        rolloff: From 0, a sinc, to 1.
        oversampling: As for `ZakOTFS`.

    Examples:
        >>> round(of.ODDM(of.Grid(16, 8), prefix_length=2, rolloff=0.1).time_bandwidth, 6)
        143.0
    """

    grid: Grid
    prefix_length: int = 0
    rolloff: float = 0.1
    _: KW_ONLY
    oversampling: Any = None

    def __post_init__(self) -> None:
        check.instance("grid", self.grid, Grid)
        pulse = checked_pulse("rrc", self.rolloff)
        length = check.integer("prefix_length", self.prefix_length, 0, check.MAX_CELLS)
        check.set_fields(self, prefix_length=length, rolloff=pulse.parameter)
        self._set_oversampling(pulse, self.grid.size + length)

    @property
    def shaping(self) -> Shaping:
        """The windows and the filter."""
        return _oddm_shaping(*self.grid.shape, self.prefix_length, self.rolloff)

    @property
    def time_bandwidth(self) -> float:
        """The frame and its prefix, times `1 + rolloff`."""
        return (self.grid.size + self.prefix_length) * (1 + self.rolloff)


@lru_cache(maxsize=16)
def _oddm_shaping(M: int, N: int, prefix: int, rolloff: float) -> Shaping:
    sent, received = (window_of(M, -lead, np.ones(M * N + lead)) for lead in (prefix, 0))
    return Shaping(M, N, checked_pulse("rrc", rolloff), sent, received, origin=prefix)
