"""A radar that listens to the echo of its own data frame."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .._blocks import stored
from .._checks import Array, Shape
from .._method import checked_block
from ..adapters.medium import Medium, medium_of
from ..channel.correlation import Arrays
from ..channel.paths import unchecked_paths
from ..grid import Grid
from ..modulation.carrier import carrier_of
from ..modulation.waveforms import Waveform
from ..runtime import resolve_threads
from . import cfar, misfit
from .fit import Fit, Illumination, Peaks, bound_of, fit_targets, slots_of
from .maps import Cells, Map, cells_of, matched_map, periodogram
from .targets import DEVIATIONS, MAX_ANTENNAS, Targets, hertz_per_speed, unchecked_targets
from .window import SearchWindow, Units, units_of, window_of

METHODS = ("fit", "cfar", "periodogram")
SUBCARRIERS = ("centred", "from-zero")
MAX_TARGETS = 256
# The fit keeps a dozen copies of a frame, and two more for each target.
MAX_SAMPLES, MAX_VALUES = 2**20, 2**26


@stored
@dataclass(frozen=True)
class Radar:
    """Range, speed and angle of point targets, from the echo of a frame that it knows.

    The echo at antenna `r` is `y_r(t) = sum_i g_i s(t - tau_i) exp(j2pi nu_i (t - tau_i))
    exp(j pi r sin(angle_i))`, plus white noise, where `s` is the frame's signal with its prefixes.

    Args:
        waveform: Any waveform, yours too.
        max_range: In metres. By default the prefix's, or without one a slot's.
        max_speed: In metres a second, of either sign. By default the whole Doppler period: a
            shift of half the subcarrier spacing, or for the periodogram half the slot rate.
        false_alarm: The probability that noise gives a frame any target within these limits.
        method: `"fit"` takes the highest peak of the matched filter, fits all targets so far by
            Gauss-Newton steps on the exact echo, and repeats while the likelihood gains more than
            noise would give it. The baselines are cell-averaging CFAR on a map: `"cfar"` on the
            matched filter, and `"periodogram"` on OFDM's divide-and-FFT, which needs a cyclic
            prefix on each slot.
        rx_antennas: The antennas are in a line, half a wavelength apart. Several give angles too.
        delay_model: What a fractional delay does to the samples; see `propagate`. By default
            `"continuous"` for a waveform with slots, and otherwise `"sampled"`.
        max_targets: The most targets that a frame may give, up to 256.
        subcarriers: Where the band lies, which a fractional delay shows: `"centred"` on the
            carrier, or `"from-zero"` for subcarriers 0 to M - 1, as many published scripts have.

    Examples:
        >>> radar = of.Radar(of.OTFS(of.Grid(64, 16, 156.25e3, 5.89e9), "cp", 16))
        >>> x = np.random.default_rng(1).choice([-1, 1], (64, 16))
        >>> echo = radar.echo(of.Targets([20.0, 95.5], [22.2, -41.0], [1, 0.3j]), x)
        >>> radar.detect(of.awgn(echo, 1e-6, rng=1), x).ranges.round(1).tolist()
        [20.0, 95.5]
    """

    waveform: Waveform
    max_range: Any = None
    max_speed: Any = None
    false_alarm: float = 1e-3
    _: KW_ONLY
    method: str = "fit"
    rx_antennas: int = 1
    delay_model: str | None = None
    max_targets: int = 64
    subcarriers: str = "centred"

    def __post_init__(self) -> None:
        if isinstance(self.waveform, Grid):
            raise TypeError("waveform must have samples, as OTFS(grid) has; got a Grid")
        check.set_fields(
            self,
            false_alarm=check.number("false_alarm", self.false_alarm, 1e-100, 0.5),
            method=check.choice("method", self.method, METHODS),
            rx_antennas=check.integer("rx_antennas", self.rx_antennas, 1, MAX_ANTENNAS),
            max_targets=check.integer("max_targets", self.max_targets, 1, MAX_TARGETS),
            subcarriers=check.choice("subcarriers", self.subcarriers, SUBCARRIERS),
        )
        units, grid = self._units, self.waveform.grid
        if units.oversampling > 1:
            check.choice("an oversampled waveform's subcarriers", self.subcarriers, SUBCARRIERS[:1])
        check.integer("a frame's samples", units.length, 2, MAX_SAMPLES)
        self._check_size("rx_antennas", self.rx_antennas)
        prefix_range = (
            (self._medium.carrier.prefix_length or grid.M) * units.oversampling * units.metres
        )
        period = grid.subcarrier_spacing / hertz_per_speed(grid)
        most_range, most_speed = self._limits()
        if self.max_range is None:
            check.set_fields(self, max_range=min(prefix_range, most_range))
        if self.max_speed is None:
            check.set_fields(self, max_speed=min(period / 2, most_speed))
        check.set_fields(
            self,
            max_range=check.number("max_range", self.max_range, 0),
            max_speed=check.number("max_speed", self.max_speed, 0),
        )
        units.check_range("max_range", self.max_range)
        units.check_speed("max_speed", self.max_speed)
        if self.max_range > most_range * (1 + 1e-9) or self.max_speed > most_speed * (1 + 1e-9):
            raise ValueError(
                f"the periodogram repeats beyond a max_range of {most_range:.6g} m and a max_speed "
                f"of {most_speed:.6g} m/s, got {self.max_range:g} m and {self.max_speed:g} m/s; "
                "method='fit' tells those apart"
            )

    def _limits(self) -> tuple[float, float]:
        """Of range and speed, for the method."""
        units, framing = self._units, self._medium.carrier.framing
        if self.method != "periodogram":
            return units.range_limit, units.speed_limit
        if framing is None or not framing.prefix.wraps_slots:
            raise ValueError(
                "method='periodogram' needs a cyclic prefix on each slot, as OFDM has; "
                f"got {check.shown(self.waveform)}"
            )
        return min(framing.M * units.metres, units.range_limit), framing.N / 2 * units.speed

    def _check_size(self, name: str, count: int) -> None:
        if count * self._units.length > MAX_VALUES:
            raise ValueError(
                f"{name} times a frame's samples must be at most {MAX_VALUES}, "
                f"got {count} x {self._units.length}"
            )

    @cached_property
    def _medium(self) -> Medium:
        carrier = carrier_of(checked_block("waveform", self.waveform, Waveform))
        if self.delay_model is not None:
            check.choice("this waveform's delay_model", self.delay_model, carrier.delay_models)
        return medium_of(carrier, Arrays(), self.delay_model)

    @cached_property
    def _units(self) -> Units:
        return units_of(self._medium.carrier)

    @cached_property
    def _window(self) -> SearchWindow:
        return window_of(self._units, self.max_range, self.max_speed)

    @property
    def range_resolution(self) -> float:
        """One delay bin, in metres."""
        return self._units.metres * self._units.oversampling

    @property
    def speed_resolution(self) -> float:
        """The speed whose Doppler shift is one cycle in a frame, prefixes included, in m/s."""
        return self._units.speed

    def _mixed(self, values: Array, samples: Array | None = None, sign: int = -1) -> Array:
        """Turned by the band's centre frequency, over their last axis or these many samples.

        Mixed down by `w`, the echo `g s(t - tau)` is that of a centred band, with the gain
        `g exp(-j w tau)`. So the rest of the radar knows only centred bands.
        """
        if self.subcarriers == "centred":
            return values
        M = self.waveform.grid.M
        samples = np.arange(values.shape[-1]) if samples is None else samples
        return values * np.exp(sign * 2j * np.pi * (M // 2) / M * samples).astype(values.dtype)

    def _sent(self, x: Array, batch: Shape, threads: int) -> Illumination:
        """One row of samples for each frame of the batch, or one for all."""
        is_one = math.prod(x.shape[:-2]) == 1
        frames = x.reshape(1, *x.shape[-2:]) if is_one else check.flatten(x, batch, 2)
        samples = check.contiguous(
            self._medium.carrier.batched.modulate(frames, threads=threads), x.dtype
        )
        samples = check.signal("what modulate returns", samples, (self._units.length,))
        if (weakest := abs(samples.view(x.real.dtype)).max(axis=1).min(initial=1)) < 1e-15:
            raise ValueError(f"x must give each frame a sample above 1e-15, got {weakest:g}")
        slots = slots_of(self._medium.slots)
        return Illumination(self._mixed(samples), slots, self.rx_antennas, self._window.max_delay)

    def _received(
        self, echo: ArrayLike, x: ArrayLike, threads: int
    ) -> tuple[Array, Illumination, Shape]:
        """Echoes `(frames, antennas, samples)`, what was sent, and the batch that they had."""
        shape = self.rx_antennas, self._units.length
        given = check.signal("echo", echo, shape if self.rx_antennas > 1 else shape[1:])
        given = given if self.rx_antennas > 1 else given[..., None, :]
        frames = check.signal("x", x, self.waveform.grid.shape)
        if given.dtype == np.complex64:
            check.check_finite("x", frames, check.LARGEST_SINGLE)
        batch = check.common_shape(**{"echo's": given.shape[:-2], "x's": frames.shape[:-2]})
        sent = self._sent(frames.astype(given.dtype, copy=False), batch, threads)
        return self._mixed(check.flatten(given, batch, 2)), sent, batch

    def echo(self, targets: Targets, x: ArrayLike, *, threads: int | None = None) -> Array:
        """What the targets return of frames `(..., M, N)`, without noise.

        This is `propagate` on `targets.to_paths`. The result is `(..., n_samples)`, or with
        several antennas `(..., rx_antennas, n_samples)`. Batches broadcast.
        """
        frames = check.signal("x", x, self.waveform.grid.shape)
        batch, workers = self._batch_of(targets, frames), resolve_threads(threads)
        self.check_reach(targets)
        samples = self._medium.carrier.batched.modulate(frames, threads=workers)
        samples = self._mixed(check.contiguous(samples, frames.dtype))
        if self.subcarriers != "centred":
            gains = self._mixed(targets.gains, targets.ranges / self._units.metres)
            targets = replace(targets, gains=gains)
        return self._mixed(self._returned(targets, samples, batch, workers), sign=1)

    def _returned(self, targets: Targets, samples: Array, batch: Shape, workers: int) -> Array:
        """The echo in a centred band."""
        carrier = self._medium.carrier
        if self.rx_antennas > 1:
            samples, batch = samples[..., None, :], (*batch, self.rx_antennas)
        paths = targets.to_paths(carrier.grid, self.rx_antennas)
        arrays = paths.gains, paths.delays, paths.dopplers
        rows = unchecked_paths(*(check.flatten(a, batch, 1)[:, None, None] for a in arrays))
        sent = check.flatten(samples, batch, 1)[:, None]
        echoes = self._medium.propagate(sent, rows, threads=workers)
        return echoes.reshape(*batch, self._units.length)

    def check_reach(self, targets: Targets) -> None:
        """Warn of a target beyond the search, and refuse one beyond what the frame can tell."""
        self._units.check(check.instance("targets", targets, Targets))
        is_beyond = (targets.ranges > self.max_range) | (abs(targets.speeds) > self.max_speed)
        if is_beyond[targets.gains != 0].any():
            check.warn(
                f"the radar searches up to {self.max_range:.6g} m and +-{self.max_speed:.6g} m/s, "
                "and a target lies beyond that; raise max_range or max_speed"
            )

    def _batch_of(self, targets: Targets, frames: Array) -> Shape:
        self._units.check(check.instance("targets", targets, Targets))
        return check.common_shape(**{"targets'": targets.batch_shape, "x's": frames.shape[:-2]})

    def _cells(self, steps: int, margin: int = 0) -> Cells:
        window, units = self._window, self._units
        delay = window.wanted_delay + margin * units.oversampling
        steps = check.integer("oversampling", steps, 2, 64)
        return cells_of(units, steps, delay, window.wanted_doppler + margin)

    def _map(self, echoes: Array, sent: Illumination, cells: Cells, threads: int) -> Map:
        if self.method == "periodogram" and (framing := self._medium.carrier.framing):
            return periodogram(echoes, sent.samples, framing, self._units, cells, threads)
        return matched_map(echoes, sent.samples, self._medium.slots, self._units, cells, threads)

    def map_axes(self, oversampling: int = 2) -> tuple[Array, Array]:
        """The ranges in metres and the speeds in m/s of the rows and columns of `map`."""
        cells = self._cells(oversampling)
        return cells.delays * self._units.metres, cells.dopplers * self._units.speed

    def map(
        self, echo: ArrayLike, x: ArrayLike, *, oversampling: int = 2, threads: int | None = None
    ) -> Array:
        """The range-speed map: the matched filter, or for that method the periodogram.

        A cell holds the complex gain that a lone target there would have: `a^H y / |a|^2`, where
        `a` is its echo at unit gain.

        Args:
            echo: As for `detect`.
            x: As for `detect`.
            oversampling: Points in a bin of range and of speed, at least 2.
            threads: Defaults to all that the process may use.

        Returns:
            Shape `(..., ranges, speeds)` on `map_axes`, with a map for each of several antennas.
        """
        workers = resolve_threads(threads)
        echoes, sent, batch = self._received(echo, x, workers)
        cells = self._cells(oversampling)
        gains = self._mixed(self._map(echoes, sent, cells, workers).gains, cells.delays[:, None], 1)
        return gains.reshape(batch + gains.shape[1 + (self.rx_antennas == 1) :])

    def detect(
        self,
        echo: ArrayLike,
        x: ArrayLike,
        noise_var: ArrayLike | None = None,
        *,
        threads: int | None = None,
        check_echo: bool = True,
    ) -> Targets:
        """The targets in each frame, strongest first, padded with gains of 0.

        With `"fit"` they have `range_std` and `speed_std`, and with antennas `angle_std`: the
        Cramer-Rao bound at the estimate.

        Args:
            echo: The samples received while the frame was sent: `(..., n_samples)`, or with
                several antennas `(..., rx_antennas, n_samples)`. Any scale will do.
            x: The frames sent, `(..., M, N)`. Batches broadcast.
            noise_var: Per sample. If None, or if the fit leaves more than that, it is estimated
                from what the fit leaves. CFAR always estimates it.
            threads: Defaults to all that the process may use.
            check_echo: Warn of an echo that is of another model, or comes from beyond the search.
        """
        workers = resolve_threads(threads)
        echoes, sent, batch = self._received(echo, x, workers)
        variance = None if noise_var is None else check.variance_per_frame(noise_var, batch)
        if self.method == "fit":
            fit = self._fit(echoes, sent, variance, self.max_targets, workers)
            self._warn_of_limits(fit)
            peaks = self._wanted(fit.peaks)
        else:
            cells, wanted = self._cells(cfar.STEPS, cfar.REACH), self._cells(cfar.STEPS)
            values = self._map(echoes, sent, cells, workers)
            peaks = cfar.cfar_peaks(
                values, cells, wanted, self._units, self.false_alarm, self.max_targets
            )
        if check.flag("check_echo", check_echo) and len(echoes):
            heard = misfit.Heard(echoes, misfit.frame_energies(echoes), sent.samples, variance)
            signs = [misfit.cancelling(peaks, heard)]
            if self.method == "fit":
                signs.append(self._other_model(fit, echoes, sent))
                echo_of = partial(self._fitted_echo, fit.peaks)
                signs.append(misfit.unexplained(fit, heard, echo_of, self._window, self._units))
            if any(signs):
                check.warn(". Also, ".join(filter(None, signs)))
        count = np.count_nonzero(peaks.gains, axis=1).max(initial=0)
        order = np.argsort(-abs(peaks.gains), axis=1, kind="stable")[:, :count]
        rows = np.arange(len(order))[:, None]
        kept = Peaks._make(None if array is None else array[rows, order] for array in peaks)
        return self._targets(kept, batch)

    def _fit(
        self, echoes: Array, sent: Illumination, variance: Array | None, most: int, threads: int
    ) -> Fit:
        limits = variance, self.false_alarm, min(most, self._most_targets)
        return fit_targets(echoes, sent, self._units, self._window, *limits, threads)

    @property
    def _most_targets(self) -> int:
        length = self._units.length
        return min(self.max_targets, max(length // 4, 1), MAX_VALUES // length)

    def _warn_of_limits(self, fit: Fit) -> None:
        (peaks, aliases, _), units, most = fit, self._units, self._most_targets
        for delay, doppler in aliases[aliases.any(axis=1)][:1]:
            gaps = [f"{delay * units.metres:.4g} m"] * bool(delay)
            gaps += [f"{abs(doppler) * units.speed:.4g} m/s"] * bool(abs(doppler) > 0.5)
            check.warn(
                f"this frame can hardly tell apart targets that differ by about "
                f"{' and '.join(gaps)}, and the radar searches {self.max_range:.6g} m and "
                f"+-{self.max_speed:.6g} m/s; search less, or send data in more of the cells"
            )
        if peaks.gains.shape[1] == most > 1:
            check.warn(
                f"the search stopped at {most} targets; if there are fewer, the echo is not that "
                "of this waveform, frame and delay_model"
            )

    def _other_model(self, fit: Fit, echoes: Array, sent: Illumination) -> str | None:
        """Tries the other models of a delay on the frame that looks most like one of theirs."""
        if (frame := misfit.most_crowded(fit.peaks, self._units)) is None:
            return None
        count, row = int(np.count_nonzero(fit.peaks.gains[frame])), frame % len(sent.samples)
        signals = [
            self._mixed(one, sign=1) for one in (echoes[frame, None], sent.samples[row, None])
        ]
        choices = [("subcarriers", one) for one in SUBCARRIERS if one != self.subcarriers]
        choices *= self._units.oversampling == 1
        models = self._medium.carrier.delay_models
        choices += [("delay_model", one) for one in models if one != self._medium.delay_model]
        for name, value in choices:
            other = replace(self, **{name: value})  # type: ignore[arg-type]
            echo, samples = map(other._mixed, signals)
            again = sent._replace(samples=samples, slots=slots_of(other._medium.slots))
            found = other._fit(echo, again, None, count // 2, 1)
            if found.left[0] <= fit.left[frame] * (1 + 3 * count / echo.size):  # noise's part
                return (
                    f"the echo is of another model: with {name}={value!r}, "
                    f"{found.peaks.gains.size} of these {count} targets would explain it, and the "
                    "others are ghosts"
                )
        return None

    def _fitted_echo(self, peaks: Peaks, frame: int, samples: Array) -> Array:
        gains, delays, dopplers, sines = (array[frame] for array in peaks[:4])
        places = delays * self._units.metres, dopplers * self._units.speed
        targets = Targets(*places, gains, np.arcsin(sines))
        return self._returned(targets, samples, (), 1)

    def _wanted(self, peaks: Peaks) -> Peaks:
        """A target at the window's edge is as likely to be placed beyond it as within."""
        units, window = self._units, self._window
        assert peaks.deviations is not None
        slack = np.minimum(3 * peaks.deviations, 0.5 * units.oversampling) + 1e-4
        is_wanted = (peaks.delays <= window.wanted_delay + slack[..., 0]) & (
            abs(peaks.dopplers) <= window.wanted_doppler + slack[..., 1]
        )
        return peaks._replace(gains=peaks.gains * is_wanted)

    def _targets(self, peaks: Peaks, batch: Shape) -> Targets:
        units, angles = self._units, np.arcsin(peaks.sines)
        arrays = {
            "ranges": peaks.delays * units.metres,
            "speeds": peaks.dopplers * units.speed,
            "gains": self._mixed(peaks.gains.astype(complex), peaks.delays, 1),
            "angles": angles,
        }
        if peaks.deviations is not None:
            arrays |= self._in_units(peaks.deviations, angles)
        shape, is_target = (*batch, peaks.gains.shape[1]), peaks.gains != 0
        return unchecked_targets(
            **{name: np.where(is_target, array, 0).reshape(shape) for name, array in arrays.items()}
        )

    def bound(
        self, targets: Targets, x: ArrayLike, noise_var: ArrayLike, *, threads: int | None = None
    ) -> Targets:
        """The targets, with the Cramer-Rao bound as `range_std`, `speed_std` and `angle_std`.

        The Fisher matrix is `2 Re(J^H J) / noise_var`, where `J` has the derivatives of the exact
        echo of `x` by each target's range, speed, angle and complex gain. All are unknown
        together. A deviation is infinite where the echo does not tell the value, as for two
        targets in one place. Batches broadcast.
        """
        frames = check.signal("x", x, self.waveform.grid.shape).astype(complex, copy=False)
        batch, workers = self._batch_of(targets, frames), resolve_threads(threads)
        count, units = targets.gains.shape[-1], self._units
        self._check_size("the targets", check.integer("the targets' number", count, 0, MAX_TARGETS))
        variance = check.reals("noise_var", noise_var, 0)
        check.common_shape(noise_var=variance.shape, frames=batch)
        is_target = targets.gains != 0
        delays, dopplers = targets.ranges * is_target / units.metres, targets.speeds / units.speed
        arrays = self._mixed(targets.gains, delays), delays, dopplers, np.sin(targets.angles)
        peaks = Peaks(*(check.flatten(array, batch, 1) for array in arrays))
        unit = bound_of(peaks, self._sent(frames, batch, workers), units, workers)
        unit = unit.reshape(*batch, count, 3)
        deviations = np.where(np.isinf(unit), 0, unit) * np.sqrt(variance)[..., None, None]
        deviations = np.where(np.isinf(unit), unit, deviations)
        return unchecked_targets(
            ranges=targets.ranges,
            speeds=targets.speeds,
            gains=targets.gains,
            angles=targets.angles,
            **self._in_units(deviations, targets.angles),
        )

    def _in_units(self, deviations: Array, angles: Array) -> dict[str, Array]:
        scales = self._units.metres, self._units.speed, 1 / abs(np.cos(angles))
        names = DEVIATIONS[: 2 + (self.rx_antennas > 1)]
        return {name: deviations[..., axis] * scales[axis] for axis, name in enumerate(names)}
