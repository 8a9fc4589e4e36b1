"""The channel in plain PyTorch, so that it has gradients in its paths."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor
from torch.fft import fft, ifft

from .. import _checks as check
from ..grid import Grid
from ..modulation.carrier import carrier_of
from ..modulation.waveforms import OTSM, Waveform
from .tensors import signal, tensor


def _phasors(cycles: Tensor) -> Tensor:
    angles = 2 * math.pi * cycles
    return torch.complex(angles.cos(), angles.sin())


def _later(slots: Tensor, count: int) -> Tensor:
    """Moves `(..., N, M)` by so many slots, with silence before and after the frame."""
    return torch.nn.functional.pad(slots, (0, 0, count, -count)) if count else slots


class PathChannel(torch.nn.Module):
    """The channel of some paths, on any device, with gradients in the signal and in the paths.

    It is `WaveformChannel` with the continuous delay model, or for a `Grid` `IdealChannel`:

        r(t) = sum_p gains[p] s(t - delays[p]) exp(j2pi dopplers[p] (t - delays[p]))

    A delay may leave the prefix, and the interference between slots is then part of the map. The
    three arrays broadcast together. They are read at each call, so an optimizer may change them,
    and those that are a `Parameter` are among its `parameters()`. The signal sets the precision and
    the device. Time and memory grow as the frames' cells times the paths.

    Args:
        wave: A built-in waveform with a cyclic prefix on each slot (`OTFS`, `OTSM`, `OFDM` or
            `DFTsOFDM`), or a `Grid` for ideal pulses.
        gains: Complex amplitudes, `(..., P)`: one channel, or one per frame.
        delays: In seconds.
        dopplers: In hertz.
    """

    def __init__(
        self, wave: Waveform | Grid, gains: Tensor, delays: Tensor, dopplers: Tensor
    ) -> None:
        super().__init__()
        carrier = carrier_of(wave) if isinstance(wave, Waveform | Grid) else None
        framing, precoder = (carrier.framing, carrier.precoder) if carrier else (None, None)
        if not (carrier and framing and precoder and framing.prefix.wraps_slots) or precoder.call:
            raise ValueError(
                "wave must be a built-in waveform with a cyclic prefix on each slot, or a Grid; "
                f"got {check.shown(wave)}. Channel takes any, without gradients in the paths"
            )
        self.grid, self._framing, self._precoder = carrier.grid, framing, precoder
        self._windows = [one if one is None else tensor("window", one.T) for one in carrier.windows]
        if precoder.along_slots == "walsh":
            N = framing.N
            self._walsh = tensor("walsh", OTSM(Grid(1, N)).modulate(np.eye(N)[:, None]))
        for name, value in (("gains", gains), ("delays", delays), ("dopplers", dopplers)):
            values = tensor(name, value)
            if name != "gains" and values.is_complex():
                raise TypeError(f"{name} must hold real numbers, got {values.dtype} values")
            if isinstance(values, torch.nn.Parameter):
                self.register_parameter(name, values)
            else:
                self.register_buffer(name, values, persistent=False)
        shapes = {
            name: tuple(getattr(self, name).shape) for name in ("gains", "delays", "dopplers")
        }
        self._shape = check.common_shape(**shapes) or (1,)

    def forward(self, x: Tensor) -> Tensor:
        """`H x` for frames `(..., M, N)`, without noise. Batch axes broadcast with the paths'."""
        if not (frames := self._checked("x", x)).numel():
            return frames
        spectra = self._spectra(frames, self._windows[0])
        if self._framing.is_ideal:
            heard = ifft(spectra * self._cell_gains(spectra))
        else:
            heard = sum(
                (ifft(_later(spectra, lag)[..., None, :, :] * ramps) * turns).sum(-3)
                for lag, ramps, turns in self._echoes(spectra)
            )
        return self._frames(heard, self._windows[1])

    def adjoint(self, y: Tensor) -> Tensor:
        """`H^H y` for received frames."""
        if not (frames := self._checked("y", y)).numel():
            return frames
        sent, received = (one if one is None else one.conj() for one in self._windows)
        slots = self._slots(frames)
        if received is not None:
            slots = ifft(fft(slots) * received.to(slots))
        if self._framing.is_ideal:
            spectra = fft(slots) * self._cell_gains(slots).conj()
        else:
            spectra = sum(
                _later((fft(slots[..., None, :, :] * turns.conj()) * ramps.conj()).sum(-3), -lag)
                for lag, ramps, turns in self._echoes(slots)
            )
        return self._frames(ifft(spectra), sent)

    def _checked(self, name: str, value: Tensor) -> Tensor:
        """A batch that broadcasts to nothing is returned so, since PyTorch's FFT refuses it."""
        frames = signal(name, value, self.grid.shape)
        batch = check.common_shape(
            **{f"{name}'s batch": tuple(frames.shape[:-2]), "the paths' batch": self._shape[:-1]}
        )
        return frames if math.prod(batch) else frames.expand(batch + self.grid.shape)

    def _slots(self, frames: Tensor) -> Tensor:
        """The precoder: frames `(..., M, N)` to samples `(..., N, M)`."""
        if self._precoder.along_slots == "fourier":
            frames = ifft(frames, norm="ortho")
        elif self._precoder.along_slots == "walsh":
            frames = frames @ self._walsh.to(frames)
        return ifft(frames.mT, norm="ortho") if self._precoder.along_samples else frames.mT

    def _spectra(self, frames: Tensor, window: Tensor | None) -> Tensor:
        spectra = fft(self._slots(frames))
        return spectra if window is None else spectra * window.to(spectra)

    def _frames(self, slots: Tensor, window: Tensor | None) -> Tensor:
        """The inverse of `_slots`, after a window on the time-frequency cells."""
        if window is not None:
            slots = ifft(fft(slots) * window.to(slots))
        frames = (fft(slots, norm="ortho") if self._precoder.along_samples else slots).mT
        if self._precoder.along_slots == "walsh":
            return frames @ self._walsh.to(frames).T
        return fft(frames, norm="ortho") if self._precoder.along_slots else frames

    def _paths(self, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Gains `(..., P, N)` at the slots' starts, and both shifts `(..., P, 1)` in samples."""
        framing, rate = self._framing, self.grid.sample_rate
        gains = self.gains.to(like).expand(self._shape)[..., None]
        delays = (self.delays.to(like.real) * rate).expand(self._shape)[..., None]
        dopplers = (self.dopplers.to(like.real) / rate).expand(self._shape)[..., None]
        starts = framing.start + framing.period * torch.arange(framing.N).to(delays)
        return gains * _phasors(dopplers * (starts - delays)), delays, dopplers

    def _cell_gains(self, like: Tensor) -> Tensor:
        """For ideal pulses, `(..., N, M)`."""
        gains, delays, _ = self._paths(like)
        return gains.mT @ _phasors(-delays * torch.arange(self.grid.M).to(delays) / self.grid.M)

    def _echoes(self, like: Tensor) -> Iterator[tuple[int, Tensor, Tensor]]:
        """For each lag in slots: the paths' factors on the subcarriers, then on the samples.

        Both broadcast to `(..., P, N, M)`. A lag other than 0 is interference between slots.
        """
        framing, (gains, delays, dopplers) = self._framing, self._paths(like)
        samples = torch.arange(framing.M).to(delays)
        frequencies = torch.fft.fftfreq(framing.M, dtype=delays.dtype, device=delays.device)
        within = _phasors(dopplers * samples)
        # A delay that is whole but for its rounding must not reach into the slot before.
        is_single = torch.float32 in (delays.dtype, self.delays.dtype)
        reach = (delays.detach().nan_to_num(0) * (1 - (5e-7 if is_single else 1e-12))).ceil()
        lags = -((framing.start + samples - reach) / framing.period).floor()
        for lag in sorted({0, *map(int, lags[lags.abs() < framing.N].unique().tolist())}):
            ramps = _phasors(frequencies * (lag * framing.period % framing.M - delays))
            yield (
                lag,
                ramps[..., None, :],
                gains[..., None] * (within * (lags == lag))[..., None, :],
            )
