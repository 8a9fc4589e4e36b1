"""A link: everything between the bits sent and the bits decided, except the SNR."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .._blocks import stored
from .._method import check_link, checked_block
from .._random import Rng
from ..adapters.airtime import Airtime
from ..adapters.antennas import inner_paths, public_paths
from ..adapters.blocks import Blocks, constellation_named
from ..adapters.detector import DetectorAdapter, detector_named
from ..adapters.estimator import EstimatorAdapter
from ..adapters.fading import ChannelSource, channel_source, without_early_lags
from ..adapters.frame_code import FrameCode
from ..adapters.impairments import Impairment, listed_impairments, wrapped_impairments
from ..adapters.medium import Medium, medium_of
from ..channel.beamformer import Beamformer, beamformer_named, without_weights
from ..channel.cdl import CDL
from ..channel.correlation import Arrays, checked_arrays
from ..channel.fading import FadingModel
from ..channel.impairments import CarrierOffset
from ..channel.impulse_response import ImpulseResponse, Multipath
from ..channel.paths import Paths, Spread, is_moving
from ..coding.base import Code
from ..constellation import Constellation
from ..detection.base import Detector
from ..estimation.base import Estimator
from ..estimation.pilot import Pilot
from ..grid import FrameLayout, Grid
from ..modulation.carrier import carrier_of
from ..modulation.precoded import Precoded
from ..modulation.waveforms import Waveform
from ..operators.base import Channel
from ..radio.design import synchronizer_for
from ..radio.offsets import SyncOffsets
from ..radio.synchronizer import Synchronizer
from ..receiver.receiver import Receiver
from ..receiver.reception import Reception, received
from ..runtime import resolve_threads
from .beamforming import Sounder, beamformed_spread
from .fading_checks import suited
from .harq import MAX_TRANSMISSIONS, RV_ORDER, Harq, checked_order, harq_of, with_version
from .motion_checks import check_drift, in_frames
from .refusals import Parts, check_parts
from .transmitter import Transmission, Transmitter
from .unit_checks import check_carrier_offset

PRECISIONS: dict[str, Any] = {"single": np.complex64, "double": np.complex128}
MAX_SNR_DB = 200.0


class Unnamed(str):
    """A default that depends on other blocks. `dataclasses.replace` must work it out again."""


class Implied(int):
    """A number of antennas that the fading gave. With another fading it is worked out again."""


def _antennas(name: str, given: Any, fading: Any) -> Any:
    if not isinstance(fading, CDL):
        return int(given) if isinstance(given, Implied) else given
    count = getattr(fading, name)
    if not isinstance(given, Implied) and check.integer(name, given) not in (1, count):
        raise ValueError(f"{name} must be the CDL's {count}, or left out; got {given}")
    return Implied(count)


class Stages(NamedTuple):
    """A link's blocks, wrapped. Only `source` knows the channel, and `blocks` do not hold it."""

    blocks: Blocks
    transmitter: Transmitter
    source: ChannelSource
    impairments: tuple[Impairment, ...]
    receiver: Receiver
    sounder: Sounder | None = None


@stored
@dataclass(frozen=True)
class Link:
    """The blocks that `simulate` runs. Any of them may be your own; see the protocols.

    Args:
        grid: The frame's shape and rates.
        fading: A `Fading` drawn anew for each frame, `Paths`, an `ImpulseResponse`, or None for
            noise alone. Of a batch of channels, frame `i` uses row `i` modulo their number. A
            common delay is taken out, and a mean power other than 1 gives a warning.
        constellation: A `Constellation` or its name.
        detector: Or its name. By default `EP()`, or the waveform's own: `OneTap()` for OFDM.
        waveform: `OTFS`, `OFDM` or any other on the same grid; None is the paper's ideal pulses.
        doppler_span: For ideal pulses; see `IdealChannel`.
        estimator: Such as `DataAided`, `DMRS` or `EmbeddedPilot`; None gives the true channel.
        pilot_snr_db: Per sample of a PN pilot; by default the data's SNR.
        precision: `"single"` or `"double"`.
        impairments: `CarrierOffset`, `PhaseNoise`, `Amplifier` or your own functions of the
            samples. The receiver is not told of them.
        code: An `LDPC`, a `TransportBlock` or your own `Code`. A frame holds as many words as fit,
            and errors are counted on their information bits.
        turbo_passes: Rounds of detector and decoder. Each after the first starts from the
            decoder's extrinsic LLRs, and is only for frames that have not been decoded.
        delay_model: For fractional delays: `"continuous"`, the default wherever the waveform
            has slots, or `"sampled"`; see `propagate`. It has no effect on ideal pulses.
        tx_antennas: Up to 16, or 256 with a beamformer. Each sends its own symbols at unit energy,
            so the total power grows with their number. Bits are ordered antenna first. A `CDL`
            gives both numbers of antennas.
        rx_antennas: Up to 256, each with its own noise. Each pair has a mean power gain of 1.
        correlation: Between antennas: 3GPP's `"low"`, `"medium"`, `"medium-a"` or `"high"`, or the
            transmitter's and the receiver's matrices.
        harq_transmissions: The most times that a coded frame is sent until it passes its CRC. The
            decoder combines them, and errors are counted after the last.
        harq_rv_order: Their redundancy versions, repeated as needed: `(0,)` is Chase combining,
            which is what your own code gets.
        harq_round_trip: Seconds from one to the next, in which the same paths turn by their
            Doppler shifts. By default eight frames.
        estimate_noise: Whether the receiver in `simulate` must estimate the noise variance.
        sync: `SyncOffsets` that the receiver must find, as a `Modem`'s does. With None it knows
            each frame's timing and frequency.
        beamformer: A `Beamformer`, or its method's name. Its streams then stand for the transmit
            antennas in frames, pilots and bits.

    Examples:
        >>> grid = of.Grid(64, 16)
        >>> link = of.Link(grid, of.Fading.named("EVA", 900.0).rounded(grid.sample_rate), "qpsk",
        ...                waveform=of.OTFS(grid, "cp", 4))
        >>> link.bits_per_frame, link.overhead
        (2048, 1.0625)
    """

    grid: Grid
    fading: FadingModel | Multipath = None  # type: ignore[assignment]
    constellation: Constellation = "qpsk"  # type: ignore[assignment]
    detector: Detector = None  # type: ignore[assignment]
    _: KW_ONLY
    waveform: Waveform | None = None
    doppler_span: int | None = None
    estimator: Estimator | None = None
    pilot_snr_db: float | None = None
    precision: str = "single"
    impairments: Sequence[Callable[..., Any]] = ()
    code: Code | None = None
    turbo_passes: int = 1
    delay_model: str = field(default=None, compare=False)  # type: ignore[assignment]
    tx_antennas: int = 1
    rx_antennas: int = 1
    correlation: str | tuple[Any, Any] = "low"
    harq_transmissions: int = 1
    harq_rv_order: str | Sequence[int] = RV_ORDER
    harq_round_trip: float | None = None
    estimate_noise: bool = False
    sync: SyncOffsets | None = None
    beamformer: Beamformer | None = None
    # The delay model where it has an effect: with integer delays, both are the same link.
    _fractional_model: str | None = field(init=False, repr=False)
    _spread: Any = field(init=False, repr=False, compare=False)
    _is_moving: bool = field(init=False, repr=False, compare=False)
    _is_wideband: bool = field(init=False, repr=False, compare=False)
    _stages: Stages = field(init=False, repr=False, compare=False)
    _harq: Harq = field(init=False, repr=False, compare=False)

    if TYPE_CHECKING:  # names and None go in too

        def __init__(
            self,
            grid: Grid,
            fading: FadingModel | Multipath | None = None,
            constellation: Constellation | str = "qpsk",
            detector: Detector | str | None = None,
            *,
            waveform: Waveform | None = None,
            doppler_span: int | None = None,
            estimator: Estimator | None = None,
            pilot_snr_db: float | None = None,
            precision: str = "single",
            impairments: Sequence[Callable[..., Any]] = (),
            code: Code | None = None,
            turbo_passes: int = 1,
            delay_model: str | None = None,
            tx_antennas: int = 1,
            rx_antennas: int = 1,
            correlation: str | tuple[Any, Any] = "low",
            harq_transmissions: int = 1,
            harq_rv_order: str | Sequence[int] = RV_ORDER,
            harq_round_trip: float | None = None,
            estimate_noise: bool = False,
            sync: SyncOffsets | None = None,
            beamformer: Beamformer | str | None = None,
        ) -> None: ...

    def __post_init__(self) -> None:
        ends = ("tx_antennas", "rx_antennas")
        senders, receivers = (_antennas(end, vars(self)[end], self.fading) for end in ends)
        arrays = checked_arrays(senders, receivers, self.correlation)
        medium = self._medium(arrays)
        fading, examples = suited(self.fading, medium, is_estimated=self.estimator is not None)
        check.set_fields(
            self,
            fading=fading,
            constellation=constellation_named(self.constellation),
            detector=detector_named(self.detector, medium.carrier.default_detector),
            precision=check.choice("precision", self.precision, PRECISIONS),
            impairments=listed_impairments(self.impairments),
            tx_antennas=senders if isinstance(senders, Implied) else arrays.senders,
            rx_antennas=receivers if isinstance(receivers, Implied) else arrays.receivers,
            beamformer=beamformer_named(self.beamformer),
            correlation=arrays.correlation,
            harq_transmissions=check.integer(
                "harq_transmissions", self.harq_transmissions, 1, MAX_TRANSMISSIONS
            ),
            estimate_noise=check.flag("estimate_noise", self.estimate_noise),
        )
        self._wrap_blocks(medium, examples)
        check_link(self.detector, self)
        self._check_combination()
        for block in (self.waveform, self.estimator):
            check_link(block, self)
        if self.frame_code is not None:
            check_link(self.code, self)
        self._plan_harq()
        if self.sync is not None:
            check.instance("sync", self.sync, SyncOffsets).check_rate(self.grid.sample_rate)
            synchronizer_of(self)
        for channel in examples:
            if isinstance(channel, ImpulseResponse):
                self._check_snapshots(channel)
        check_drift(fading, examples, medium.carrier, is_estimated=self.estimator is not None)

    def _check_snapshots(self, channel: ImpulseResponse) -> None:
        seen = channel if self.estimator is None else without_early_lags(channel)
        wait = 0.0 if self._stages.sounder is None else self._stages.sounder.lookback
        self._airtime.check(seen, wait)
        try:
            self._airtime.check(seen, wait + (self.harq_transmissions - 1) * self._harq.round_trip)
        except ValueError as error:
            raise ValueError(
                f"with harq_transmissions={self.harq_transmissions}, {error}; give more snapshots "
                "or a shorter harq_round_trip"
            ) from None

    @cached_property
    def _airtime(self) -> Airtime:
        """Of all that is sent for a frame."""
        blocks, dtype = self._stages.blocks, PRECISIONS[self.precision]
        if self.sync is None:
            lead = 0 if blocks.pilot.preamble is None else blocks.pilot.outside.size
            return Airtime.of(blocks.carrier, dtype, lead)
        burst, rate = self._synchronizer.burst, self.grid.sample_rate
        origin = burst.frame_start / rate + blocks.carrier.time_origin
        return Airtime(burst.length / rate, origin, burst.oversampling * rate, dtype)

    @cached_property
    def _synchronizer(self) -> Synchronizer:
        check_parts(Parts(self._stages.blocks, is_synchronized=True, beamformer=self.beamformer))
        return synchronizer_for(self._stages.blocks)

    @cached_property
    def _versions(self) -> dict[int, Stages]:
        return {}

    def _stages_for(self, rv: int | None) -> Stages:
        """With the code's redundancy version `rv`; for None, its own."""
        if rv is None:
            return self._stages
        if (rv := check.integer("rv", rv, 0, 3)) not in self._versions:
            blocks = with_version(self._stages.blocks, rv)
            self._versions[rv] = self._stages._replace(
                blocks=blocks,
                transmitter=self._stages.transmitter._replace(blocks=blocks),
                receiver=Receiver(blocks),
            )
        return self._versions[rv]

    def _plan_harq(self) -> None:
        order, seconds = checked_order(self.harq_rv_order), self.harq_round_trip
        seconds = None if seconds is None else check.number("harq_round_trip", seconds, 0, 1e6)
        check.set_fields(
            self,
            harq_rv_order=order,
            harq_round_trip=seconds,
            _harq=harq_of(self._stages.blocks, self.harq_transmissions, order, seconds),
        )

    def _medium(self, arrays: Arrays) -> Medium:
        grid, wave = check.instance("grid", self.grid, Grid), self.waveform
        if wave is not None and checked_block("waveform", wave, Waveform).grid != grid:
            raise ValueError(f"waveform must be on the grid {grid}, got {wave.grid}")
        if self.doppler_span is not None:
            check.set_fields(self, doppler_span=check.integer("doppler_span", self.doppler_span))
        named = None if isinstance(self.delay_model, Unnamed) else self.delay_model
        carrier = carrier_of(grid if wave is None else wave)
        medium = medium_of(carrier, arrays, named, self.doppler_span)
        is_named, model = named is not None and not carrier.is_ideal, medium.delay_model
        check.set_fields(self, delay_model=model if is_named else Unnamed(model))
        return medium

    def _wrap_blocks(self, medium: Medium, examples: Sequence[Multipath]) -> None:
        source = channel_source(self.fading, medium.arrays, is_estimated=self.estimator is not None)
        spread = source.spread(self.grid.sample_rate)
        moving: list[Any] = [one for one in (spread, *examples) if is_moving(one)]
        if isinstance(spread, Spread):
            spread = in_frames(
                spread, medium.carrier, self.harq_transmissions, self.harq_round_trip
            )
        is_integer = isinstance(spread, Spread) and spread.whole_delays
        if isinstance(spread, Spread):  # a user's estimator may take a spread of their own
            spread = replace(spread, delay_model=medium.delay_model)
            if any(isinstance(one, CarrierOffset) for one in self.impairments):
                spread = replace(spread, doppler_range=None)  # it may undo the fading's shift
        impairments, sounder = wrapped_impairments(self.impairments, medium.arrays), None
        if (beamformer := self.beamformer) is not None:
            is_estimated, dtype = self.estimator is not None, PRECISIONS[self.precision]
            sounder = Sounder(beamformer, medium, spread, is_estimated, dtype, self._served())
            medium, spread = (
                sounder.of_streams,
                beamformed_spread(beamformer, medium.carrier, spread),
            )
        blocks = Blocks(
            medium,
            self.constellation,
            DetectorAdapter(self.detector),
            None if self.estimator is None else EstimatorAdapter(self.estimator, medium, spread),
            self.code,
            self.turbo_passes,
        )
        blocks = self._with_users(blocks)
        transmitter = Transmitter(blocks, PRECISIONS[self.precision])
        check.set_fields(
            self,
            turbo_passes=blocks.turbo_passes,
            _spread=spread,
            _is_moving=bool(moving),
            _is_wideband=any(one.carrier_frequency for one in moving),
            _fractional_model=None if medium.carrier.is_ideal or is_integer else medium.delay_model,
            _stages=Stages(blocks, transmitter, source, impairments, Receiver(blocks), sounder),
        )

    def _served(self) -> tuple[float, ...]:
        """The amplitude for each receiver of the beamformer."""
        return (1.0,)

    def _with_users(self, blocks: Blocks) -> Blocks:
        """See `JointLink`."""
        return blocks

    def _check_combination(self) -> None:
        blocks, _, source, *_ = self._stages
        is_correlated = self.correlation != "low" and self.tx_antennas * self.rx_antennas > 1
        parts = Parts(
            blocks,
            uncorrelated=self.fading if is_correlated and not source.takes_correlation else None,
            has_impairments=bool(self.impairments),
            has_pilot_snr=self.pilot_snr_db is not None,
            transmissions=self.harq_transmissions,
            is_wideband=self._is_wideband,
            beamformer=self.beamformer,
        )
        check_parts(parts)
        for impairment in self.impairments:
            if isinstance(impairment, CarrierOffset):
                check_carrier_offset(impairment.offset, self.grid)
        if self.pilot_snr_db is not None:
            snr_db = check.number("pilot_snr_db", self.pilot_snr_db, -MAX_SNR_DB, MAX_SNR_DB)
            check.set_fields(self, pilot_snr_db=snr_db)
        is_changed = isinstance(self.waveform, Precoded) and self._fractional_model == "sampled"
        if is_changed and isinstance(self.delay_model, Unnamed):
            check.warn(
                f"{type(self.waveform).__name__} has a modulate or demodulate of its own, so "
                'fractional delays go through an interpolator; give delay_model="sampled" to '
                "accept that, or override precode and unprecode instead"
            )

    @property
    def arrays(self) -> Arrays:
        """Both ends' antennas and their correlation. With a beamformer, streams are the senders."""
        return self._stages.blocks.arrays

    @property
    def streams(self) -> int:
        """The frames that are sent at once: the beamformer's streams, or else `tx_antennas`."""
        return self.arrays.senders

    @property
    def frame_shape(self) -> check.Shape:
        """Of what is sent: `(M, N)`, or with several antennas `(streams, M, N)`."""
        return self._stages.blocks.public_shape

    @property
    def spread(self) -> Spread:
        """The worst delay and Doppler of the fading as it moves; the estimator is made for it."""
        if self._spread is None:
            raise TypeError("fading must have a method spread(sample_rate)")
        return self._spread

    @property
    def pilot(self) -> Pilot | None:
        """What the estimator has the transmitter send."""
        return None if self.estimator is None else self._stages.blocks.pilot

    @property
    def layout(self) -> FrameLayout | None:
        """The frame's pilot and guard cells, if it has any."""
        return self._stages.blocks.layout

    @property
    def bits_per_frame(self) -> int:
        """Information bits only: no pilots, parity or CRCs."""
        return self._stages.blocks.bits_per_frame

    @property
    def frame_code(self) -> FrameCode | None:
        """`code` with the frame's scrambler and interleaver. It has `encode` and `decode`."""
        return self._stages.blocks.frame_code

    @property
    def coded_bits_per_frame(self) -> int:
        """The bits that the data cells hold."""
        return self._stages.blocks.coded_bits_per_frame

    @cached_property
    def overhead(self) -> float:
        """The mean energy sent over that of the data symbols, for `ebn0_to_snr_db`.

        Cyclic prefixes and pilots count, a PN pilot at the data's power. Zeros cost nothing.
        A point's `ebn0_db` counts that pilot at its `pilot_snr_db`.
        """
        blocks = self._stages.blocks
        energy = sum(map(blocks.carrier.data_energy, blocks.is_data))
        energy += blocks.carrier.energy(blocks.pilot_alone)
        if self.sync is not None:
            energy += self.tx_antennas * self._synchronizer.burst.preamble.size
        return float((energy + np.sum(abs(blocks.pilot.outside) ** 2)) / blocks.data_cells)

    @cached_property
    def peak_throughput(self) -> float:
        """Bits per second and hertz if no frame fails. Prefixes, pilots and roll-offs count."""
        blocks = self._stages.blocks
        outside = blocks.pilot.outside.size / blocks.carrier.oversampling
        if self.sync is not None:
            outside += self._synchronizer.burst.length - self._synchronizer.burst.frame
        return self.bits_per_frame / (blocks.carrier.time_bandwidth + outside)

    def channel(self, paths: Multipath) -> Channel:
        """The map from sent to received frames for these paths, or this impulse response."""
        medium, paths = self._stages.blocks.medium, self._as_sent(paths)
        if isinstance(paths, ImpulseResponse):
            rays = Airtime.of(medium.carrier, complex).rays(inner_paths(medium.arrays, paths))
            paths = public_paths(medium.arrays, rays)
        return medium.public_channel(paths)

    def beamform(
        self, paths: Multipath, noise_var: ArrayLike | None = None, *, rng: Rng = 0
    ) -> Paths:
        """The paths with the beamformer's `weights` for them, `(..., n_tx, streams, M, N)`.

        `transmit`, `receive` and `channel` use those, and call this for paths that have none.

        Args:
            paths: `(..., n_rx, n_tx, P)`. An `ImpulseResponse` begins with the first response that
                the beamformer sees, so send the frame through the rays that are returned.
            noise_var: For the method `"mmse"`.
            rng: For `csi_error_db`.
        """
        if self._stages.sounder is None:
            raise ValueError("beamform needs a link with a beamformer, got none")
        return self._stages.sounder.given(paths, noise_var, rng)

    def _as_sent(self, paths: Any) -> Any:
        sounder = self._stages.sounder
        return without_weights(paths) if sounder is None else sounder.checked(paths)

    def transmit(
        self,
        bits: ArrayLike,
        *,
        paths: Multipath | None = None,
        rv: int | None = None,
        threads: int | None = None,
    ) -> Transmission:
        """Encode, map, add the pilot and modulate, as `simulate` does. No impairment is applied.

        Args:
            bits: Zeros and ones, `(..., bits_per_frame)`.
            paths: With a beamformer, the channel that it aims at; see `beamform`.
            rv: The redundancy version for HARQ, from 0 to 3; by default the code's own. Your own
                code is repeated, whatever the version.
            threads: Defaults to all that the process may use. It does not affect the result.

        Examples:
            >>> link = of.preset("eva-coded", M=64, N=16, estimator="data-aided")
            >>> bits = np.random.default_rng(1).integers(2, size=(3, link.bits_per_frame))
            >>> samples = of.awgn(0.01j * link.transmit(bits).samples, 1e-5, rng=2)
            >>> out = link.receive(samples)
            >>> bool((out.bits == bits).all()), out.is_valid.tolist()
            (True, [True, True, True])
        """
        if (paths is None) != (self.beamformer is None):
            got = "no paths" if paths is None else "paths and no beamformer"
            raise ValueError(f"paths are for a link with a beamformer, which needs them; got {got}")
        aimed = None if paths is None else self._as_sent(paths)
        return self._stages_for(rv).transmitter.transmit(bits, resolve_threads(threads), aimed)

    def receive(
        self,
        samples: ArrayLike | None = None,
        *,
        y: ArrayLike | None = None,
        paths: Multipath | None = None,
        noise_var: ArrayLike | None = None,
        pilot: ArrayLike | None = None,
        rv: int | None = None,
        soft_buffer: Any = None,
        rng: Rng = 0,
        threads: int | None = None,
    ) -> Reception:
        """Demodulate, estimate, detect and decode, as `simulate` does.

        What is given is not estimated. Of the fading it uses only the `spread`.

        Args:
            samples: As long as those of `transmit` and aligned with them, at any scale. With
                several antennas, `(..., rx_antennas, n)`.
            y: The demodulated frames, instead.
            paths: The channel, at the scale of the samples and with `t = 0` at the frame's first
                sample: one, or one a frame, as `Paths` or an `ImpulseResponse`. A link without an
                estimator needs it.
            noise_var: Per complex sample, at that scale: one value, or one a frame.
            pilot: The received preamble or PN sequence, unless `samples` begin with it. With
                several antennas, `(..., rx_antennas, n)`.
            rv: The redundancy version that `transmit` was given.
            soft_buffer: That of these frames' last `Reception`, so that the decoder adds their
                earlier transmissions. It stays as it is.
            rng: For a detector that draws random numbers.
            threads: Defaults to all that the process may use. It does not affect the result.
        """
        return received(
            self._stages_for(rv).receiver,
            resolve_threads(threads),
            samples=samples,
            y=y,
            pilot=pilot,
            paths=None if paths is None else self._as_sent(paths),
            noise_var=noise_var,
            soft_buffer=soft_buffer,
            rng=rng,
        )


def stages_of(link: Link) -> Stages:
    return link._stages


def synchronizer_of(link: Link) -> Synchronizer:
    return link._synchronizer


def airtime_of(link: Link) -> Airtime:
    return link._airtime


def has_motion(link: Link) -> bool:
    """Whether its paths accelerate or scale time."""
    return link._is_moving


def harq_plan(link: Link) -> Harq:
    return link._harq


def depends_on_delay_model(link: Link) -> bool:
    """False for ideal pulses, and for delays that are known to be integer."""
    return link._fractional_model is not None
