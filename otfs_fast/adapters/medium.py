"""What paths do to a carrier between two arrays: to its samples, its frames and its cells."""

import math
from typing import Any, NamedTuple

import numpy as np

from .. import _checks as check
from .._checks import Array
from ..channel.beamformer import BeamformedPaths
from ..channel.correlation import Arrays
from ..channel.motion import tracks_in_samples
from ..channel.paths import Paths
from ..channel.propagation import DELAY_MODELS, HALF_TAPS, propagate_streams
from ..modulation.carrier import Carrier
from ..modulation.framing import Framing
from ..operators.base import Channel
from ..operators.beamformed import BeamformedChannel
from ..operators.ideal import IdealChannel
from ..operators.mimo import MimoChannel
from ..operators.paths import paths_between
from ..operators.response import cell_response, channel_response
from ..operators.waveform_channel import WaveformChannel
from .antennas import public, public_axes, public_paths


class ChannelAdapter(NamedTuple):
    """A public channel, which detectors get, for frames `(..., antennas, rows, N)`."""

    block: Channel
    arrays: Arrays

    def apply(self, x: Array, *, threads: int) -> Array:
        y = self.block.apply(public(self.arrays, x, -3), threads=threads)
        return y[..., None, :, :] if self.arrays.are_single else y


class Medium(NamedTuple):
    """Its methods take paths `(..., n_rx, n_tx, P)`."""

    carrier: Carrier
    arrays: Arrays
    delay_model: str
    doppler_span: int | None

    @property
    def slots(self) -> Framing | None:
        """Those of the continuous delay model; None for the sampled one."""
        return self.carrier.framing if self.delay_model == "continuous" else None

    def channel(self, paths: Paths, *, is_estimate: bool = False) -> ChannelAdapter:
        """The map from sent to received frames."""
        block = self.public_channel(public_paths(self.arrays, paths), is_estimate=is_estimate)
        return ChannelAdapter(block, self.arrays)

    def public_channel(self, paths: Paths, *, is_estimate: bool = False) -> Channel:
        """The same for paths and frames as users have them."""
        carrier, model = self.carrier, self.delay_model
        # An estimate describes the channel as received, so it is not truncated again.
        span = None if is_estimate else self.doppler_span
        if isinstance(paths, BeamformedPaths):
            return BeamformedChannel(
                carrier.for_channels, paths, delay_model=model, doppler_span=span
            )
        if not self.arrays.are_single:
            return MimoChannel(carrier.for_channels, paths, delay_model=model, doppler_span=span)
        if carrier.is_ideal:
            return IdealChannel(carrier.grid, paths, span)
        return WaveformChannel(carrier.for_channels, paths, delay_model=model)  # type: ignore[arg-type]

    def response(self, paths: Paths) -> Array:
        """The gain of each time-frequency cell, behind any beamformer."""
        if isinstance(paths, BeamformedPaths):
            weights = check.flatten(paths.weights, paths.batch_shape[:-2], 4)
            gains = np.einsum("frtmn,ftsmn->frsmn", self.cell_gains(paths, complex), weights)
            antennas = public_axes(self.arrays, *gains.shape[1:3])
            return gains.reshape(paths.batch_shape[:-2] + antennas + gains.shape[3:])
        model, span = self.delay_model, self.doppler_span
        return channel_response(
            self.carrier.for_channels, paths, delay_model=model, doppler_span=span
        )

    def cell_gains(self, rays: Paths, dtype: Any) -> Array:
        """The same between the antennas themselves, `(frames, n_rx, n_tx, M, N)`."""
        axes = rays.batch_shape[:-2], rays.batch_shape[-2:]
        return cell_response(self.carrier, rays, *axes, self.delay_model, self.doppler_span, dtype)

    def propagate(self, sent: Array, paths: Paths, lead: int = 0, threads: int = 1) -> Array:
        """Samples `(frames, n_tx, n)`: `lead` of preamble, then a frame.

        The paths count time from the first, or from a shaped pulse's `time_origin` after it.
        """
        origin, rate, slots = self.carrier.time_origin, self.carrier.sample_rate, self.slots
        paths = paths.after(-origin) if origin else paths
        if not lead or slots is None:
            return self.send(sent, paths, slots, threads)
        frames = self.send(sent[..., lead:], paths.after(lead / rate), slots, threads)
        # A preamble has no slots, so it goes through the interpolator, and its response is added.
        reach = lead + math.ceil(paths.delays.max(initial=0) * rate) + HALF_TAPS
        alone = sent[..., :reach].copy()
        alone[..., lead:] = 0
        response = self.send(alone, paths, None, threads)
        frames[..., : reach - lead] += response[..., lead:]
        return np.concatenate([response[..., :lead], frames], axis=-1)

    def send(self, sent: Array, paths: Paths, slots: Framing | None, threads: int) -> Array:
        """Samples at the carrier's rate that fill these slots, or with None any samples."""
        flat = paths_between(paths, self.carrier.grid, (len(sent),))
        if (factor := self.carrier.oversampling) > 1:
            flat = flat._replace(delays=flat.delays * factor, dopplers=flat.dopplers / factor)
        streams = check.signal("the samples sent", sent)
        batch = len(sent), *paths.batch_shape[-2:]
        tracks = tracks_in_samples(paths, self.carrier.sample_rate, batch, flat)
        return propagate_streams(streams, flat, slots, threads, keeps_prefixes=True, tracks=tracks)


def medium_of(
    carrier: Carrier,
    arrays: Arrays,
    delay_model: str | None = None,
    doppler_span: int | None = None,
) -> Medium:
    default = carrier.delay_models[0]
    model = check.choice("delay_model", delay_model or default, DELAY_MODELS)
    return Medium(carrier, arrays, default if carrier.is_ideal else model, doppler_span)
