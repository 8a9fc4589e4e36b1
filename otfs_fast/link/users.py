"""A base station and several users."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .._blocks import stored
from .._checks import Array
from .._method import check_link
from .._random import SOUNDING, USER, Rng, Streams, as_streams
from ..adapters.antennas import inner_paths, public_paths
from ..adapters.fading import Channels, is_model
from ..adapters.users.allocation import ACCESS, Allocation, cells_of
from ..adapters.users.blocks import UsersBlocks
from ..adapters.users.fading import Route, UsersSource, repeated, side_by_side, with_columns
from ..channel.beamformer import BeamformedPaths, with_weights
from ..channel.cdl import CDL
from ..channel.correlation import MAX_STREAMS
from ..channel.impulse_response import Multipath, multipath
from ..channel.paths import Paths
from ..coding.base import blocks_of
from ..grid import Grid
from ..receiver.reception import Reception
from .fading_checks import is_noise_alone
from .joint import JointLink, bare, free_cells, joint_link, serving
from .link import Link, airtime_of, stages_of
from .refusals import Parts, check_parts
from .transmitter import Transmission
from .user import User, inherited_code


@dataclass(frozen=True)
class MultiUser(ABC):
    """What both directions share. Each receiver runs a `JointLink`."""

    link: Link
    users: Sequence[User]
    access: str = "shared"
    _: KW_ONLY
    joint_detection: bool = True
    _singles: tuple[Link, ...] = field(init=False, repr=False, compare=False)
    _allocations: tuple[Allocation, ...] = field(init=False, repr=False, compare=False)
    _receivers: tuple[JointLink, ...] = field(init=False, repr=False, compare=False)
    # The direction's name, and the link's names for the antennas at each end.
    _DIRECTION: ClassVar[str]
    _BASE: ClassVar[str]
    _TERMINAL: ClassVar[str]

    def __post_init__(self) -> None:
        link = check.instance("link", self.link, Link)
        if not isinstance(self.users, list | tuple):
            raise TypeError(f"users must be a list of User, got {check.shown(self.users)}")
        check.integer("the number of users", len(self.users), 1, MAX_STREAMS)
        check.set_fields(
            self,
            users=tuple(check.instance("each of users", one, User) for one in self.users),
            access=check.choice("access", self.access, ACCESS),
            joint_detection=check.flag("joint_detection", self.joint_detection),
        )
        check_parts(self._parts(Parts(stages_of(link).blocks)))
        check.set_fields(self, _singles=tuple(map(self._single, range(len(self.users)))))
        if len(counts := {getattr(one, self._BASE) for one in self._singles}) > 1:
            raise ValueError(
                f"the users' channels must agree on the base's antennas, got {sorted(counts)}"
            )
        check.integer("all users' streams", sum(self._streams), 1, MAX_STREAMS)
        uncoded = [
            joint_link(bare(link), source, joint_detection=self.joint_detection, **changes)
            for source, changes in self._sources()
        ]
        free = np.all([free_cells(one) for one in uncoded], axis=0)
        check.set_fields(self, _allocations=self._allocated(free))
        receivers = tuple(serving(one, link, self._allocations) for one in uncoded)
        check.set_fields(self, _receivers=receivers)
        for own in self._allocations[1:]:
            check_link(own.code, receivers[0])

    @property
    def _streams(self) -> list[int]:
        return [one.streams for one in self._singles]

    @abstractmethod
    def _sources(self) -> list[tuple[UsersSource, dict[str, Any]]]:
        """For each receiver, all that reaches it, and how else its link differs."""

    def _parts(self, parts: Parts) -> Parts:
        link, is_divided = self.link, len(self.users) > 1 or self.users[0].cells is not None
        return parts._replace(
            has_users=is_divided,
            transmissions=link.harq_transmissions,
            is_synchronized=link.sync is not None,
        )

    def _route(self, index: int, amplitudes: Sequence[float]) -> Route:
        gain = 10 ** (-self.users[index].path_loss_db / 20)
        source = stages_of(self._singles[index]).source
        return Route(index, source, [gain * one for one in amplitudes])

    def _single(self, index: int) -> Link:
        """A link of the user's own, which checks its channel."""
        link, fading = self.link, self.users[index].fading
        if fading is None and not is_noise_alone(link.fading, link.arrays):
            fading = link.fading
            if not is_model(fading) and len(fading.batch_shape) % 2:  # type: ignore[union-attr]
                rows = np.arange(fading.batch_shape[0])  # type: ignore[union-attr]
                fading = fading[np.roll(rows, -(index * len(rows) // len(self.users)))]  # type: ignore[index]
        if isinstance(fading, CDL) and fading.direction != self._DIRECTION:
            raise ValueError(
                f"a CDL's direction must be {self._DIRECTION!r} here, got {fading.direction!r}"
            )
        return bare(link, fading=fading, **{self._TERMINAL: self.users[index].antennas})

    def _allocated(self, free: Array) -> tuple[Allocation, ...]:
        link, first, each = self.link, 0, []
        shares = cells_of(self.access, len(self.users), free)
        for index, (user, streams) in enumerate(zip(self.users, self._streams, strict=True)):
            if user.cells is not None and user.cells.shape != free.shape:
                raise ValueError(
                    f"the cells of user {index} must have the grid's shape {free.shape}, "
                    f"got {user.cells.shape}"
                )
            cells = shares[index] if user.cells is None else user.cells & free
            if not cells.any():
                raise ValueError(f"the cells of user {index} must include a data cell, got none")
            constellation = user.constellation or link.constellation
            sizes = streams * int(cells.sum()), constellation.bits_per_symbol, streams
            code = inherited_code(link, *sizes) if user.code is None else user.code
            run = slice(first, first := first + streams)
            each.append(
                Allocation(run, check.frozen_copy(cells), constellation, code, user.amplitude)
            )
        return tuple(each)

    @property
    def grid(self) -> Grid:
        """The link's."""
        return self.link.grid

    @property
    def cells(self) -> tuple[Array, ...]:
        """Each user's data cells, as a mask `(M, N)`."""
        return tuple(one.cells for one in self._allocations)

    @property
    def bits_per_frame(self) -> int:
        """The information bits of all users."""
        return self._receivers[0].bits_per_frame

    @property
    def peak_throughput(self) -> float:
        """Of all users, in bit/s/Hz, if no frame fails."""
        return self._receivers[0].peak_throughput

    def split(self, bits: ArrayLike) -> list[Array]:
        """Each user's part of `(..., bits_per_frame)`, which holds the users' bits in turn."""
        array = blocks_of("bits", bits, self.bits_per_frame, "biuf")
        return [array[..., run] for run in messages_of(self)]

    def _transmitted(self, bits: ArrayLike, threads: int | None) -> Transmission:
        """With an axis for the streams, each at its user's power."""
        sent, joint = self._receivers[0].transmit(bits, threads=threads), self._receivers[0]
        batch, amplitudes = sent.coded_bits.shape[:-1], amplitudes_of(self)

        def scaled(values: Array, axes: int) -> Array:
            each = values.reshape(*batch, len(amplitudes), *values.shape[-axes:])
            return each * amplitudes.astype(values.real.dtype).reshape(-1, *[1] * axes)

        samples = None if sent.samples is None else scaled(sent.samples, 1)
        return Transmission(coded_bits_of(joint, sent.coded_bits), scaled(sent.x, 2), samples)


def _one_each(paths: Any, users: int) -> Sequence[Multipath]:
    if not isinstance(paths, list | tuple) or len(paths) != users:
        raise ValueError(
            f"paths must be a list of {users} users' channels, got {check.shown(paths)}"
        )
    return paths


def _rays(name: str, joint: Link, given: Any, antennas: tuple[int, int]) -> Paths:
    """With axes for the antennas, which single ones may lack."""
    paths: Any = multipath(name, given)
    if paths.batch_shape[-2:] != antennas:
        if antennas != (1, 1):
            raise ValueError(
                f"{name} must have shape (..., {antennas[0]}, {antennas[1]}, paths), "
                f"got {paths.gains.shape}"
            )
        paths = inner_paths(joint.arrays._replace(senders=1, receivers=1), paths)
    return airtime_of(joint).rays(paths)


def _received(joint: Link, samples: Any, y: Any, paths: Paths | None, **options: Any) -> Reception:
    """For signals that always have an axis for the antennas."""

    def seen(name: str, given: Any, axes: int) -> Any:
        if given is None or not joint.arrays.are_single:
            return given
        return check.signal(name, given, (1, *[None] * axes)).squeeze(-axes - 1)

    paths = None if paths is None else public_paths(joint.arrays, paths)
    return joint.receive(seen("samples", samples, 1), y=seen("y", y, 2), paths=paths, **options)


@stored
@dataclass(frozen=True)
class Uplink(MultiUser):
    """Users that send to one base station, which detects them together.

    Args:
        link: Gives the waveform, the receiver, the base's `rx_antennas`, and what users leave open.
        users: A list of `User`. Their channels are drawn independently.
        access: `"shared"`, all cells for everyone; `"delay"` or `"doppler"`, a block of rows or of
            columns each; or `"interleaved"`, rows in turn.
        joint_detection: If false, each user is detected alone, with the others as white noise.

    Examples:
        >>> link = of.preset("eva-realistic", M=64, N=16, rx_antennas=2)
        >>> up = of.Uplink(link, [of.User(), of.User(constellation="16qam", power_db=6)])
        >>> [user.bits for user in of.simulate(up, 10, frames=2).points[0].users]
        [4096, 8192]
    """

    _DIRECTION, _BASE, _TERMINAL = "uplink", "rx_antennas", "tx_antennas"

    def _parts(self, parts: Parts) -> Parts:
        return super()._parts(parts)._replace(users_beamform=self.link.beamformer is not None)

    def _sources(self) -> list[tuple[UsersSource, dict[str, Any]]]:
        if losses := [user.path_loss_db for user in self.users if user.path_loss_db]:
            raise ValueError(
                f"path_loss_db must be 0 in an uplink, got {losses[0]:g}; power_db is the power "
                "that arrives there, so take the loss from that"
            )
        routes = [self._route(index, [user.amplitude]) for index, user in enumerate(self.users)]
        ends = {"tx_antennas": sum(self._streams), "rx_antennas": self._singles[0].rx_antennas}
        return [(UsersSource(routes), ends)]

    def transmit(self, bits: ArrayLike, *, threads: int | None = None) -> Transmission:
        """As `Link.transmit`, with an axis for the users' antennas in turn, each at its power."""
        return self._transmitted(bits, threads)

    def receive(
        self,
        samples: ArrayLike | None = None,
        *,
        y: ArrayLike | None = None,
        paths: Multipath | Sequence[Multipath] | None = None,
        noise_var: ArrayLike | None = None,
        rng: Rng = 0,
        threads: int | None = None,
    ) -> Reception:
        """As `Link.receive`, for signals with an axis for the base's antennas.

        `paths` is a list of each user's channel, or one channel from all their antennas. `bits` and
        `llr` hold the users' in turn, and `is_valid` has a last axis for the users.
        """
        joint, amplitudes, rays = self._receivers[0], amplitudes_of(self), None
        if isinstance(paths, list | tuple):
            each = zip(_one_each(paths, len(self.users)), self._streams, strict=True)
            parts = [_rays("each of paths", joint, one, (joint.rx_antennas, n)) for one, n in each]
            rays = side_by_side(parts, -2)
        elif paths is not None:
            rays = _rays("paths", joint, paths, (joint.rx_antennas, joint.tx_antennas))
        rays = None if rays is None else with_columns(rays, slice(None), amplitudes)
        out = _received(joint, samples, y, rays, noise_var=noise_var, rng=rng, threads=threads)
        return reception_of_all(joint, out)


@stored
@dataclass(frozen=True)
class Downlink(MultiUser):
    """A base station that sends the sum of its users' signals. Each knows only its own channel.

    Args:
        link: Gives the waveform, the users' receiver, the base's `tx_antennas`, and what users
            leave open. Each user gets a stream from each of those antennas, or the `streams` of
            the link's `beamformer`, which then works across the users.
        users: A list of `User`. Their channels are drawn independently.
        access: As for `Uplink`; `"shared"` is superposition.
        joint_detection: If false, a user takes the others' signals for white noise. Otherwise it
            detects and decodes those too, in order to cancel them.

    Examples:
        >>> users = [of.User(power_db=-10), of.User()]
        >>> down = of.Downlink(of.Link(of.Grid(16, 8)), users)
        >>> [user.bit_errors for user in of.simulate(down, 30, frames=2).points[0].users]
        [0, 0]
    """

    _DIRECTION, _BASE, _TERMINAL = "downlink", "tx_antennas", "rx_antennas"

    def _parts(self, parts: Parts) -> Parts:
        is_impaired = any(not one.at_receiver for one in stages_of(self.link).impairments)
        return super()._parts(parts)._replace(impairs_sum=is_impaired and len(self.users) > 1)

    def __post_init__(self) -> None:
        super().__post_init__()
        beamformer, most = self.link.beamformer, self._singles[0].tx_antennas
        if beamformer is not None and beamformer.method == "zf" and self._overlap:
            check.integer(
                "the streams of all users, with zero forcing,", sum(self._streams), 1, most
            )

    @property
    def _overlap(self) -> bool:
        return bool(np.sum(self.cells, axis=0).max() > 1)

    def _sources(self) -> list[tuple[UsersSource, dict[str, Any]]]:
        amplitudes, each = tuple(user.amplitude for user in self.users), []
        # Beams are turned to suit one spread, which the receivers' estimators must all assume.
        everyone = [self._route(index, [1.0]) for index in range(len(self.users))]
        for index, single in enumerate(self._singles):
            ends: dict[str, Any] = {"rx_antennas": single.rx_antennas}
            if self.link.beamformer is None:
                source = UsersSource([self._route(index, amplitudes)])
                ends["tx_antennas"] = sum(self._streams)
            else:
                source = UsersSource([everyone[index]], everyone)
                ends |= {"tx_antennas": single.tx_antennas, "amplitudes": amplitudes}
            each.append((source, ends))
        return each

    def beamform(
        self, paths: Sequence[Multipath], noise_var: ArrayLike | None = None, *, rng: Rng = 0
    ) -> list[Paths]:
        """As `Link.beamform`, for a list of each user's channel. All get the same `weights`.

        Those hold every user's streams at its power. `transmit` takes the list, and `receive` one.
        """
        if self.link.beamformer is None:
            raise ValueError("beamform needs a link with a beamformer, got none")
        sounders = _sounders(self)
        each = zip(sounders, _one_each(paths, len(sounders)), strict=True)
        channels, batches = zip(*(one.flattened(own) for one, own in each), strict=True)
        if len(set(batches)) > 1:
            raise ValueError(f"the users' paths must have one batch shape, got {batches}")
        count = math.prod(batch := batches[0])
        variances = None if noise_var is None else check.variance_per_frame(noise_var, batch)
        weights = beams_of(self, channels, count, variances, as_streams(rng, SOUNDING))
        rays = (one.rays(own, count, 0.0) for one, own in zip(sounders, channels, strict=True))
        return [with_weights(one, weights)[np.arange(count).reshape(batch)] for one in rays]

    def transmit(
        self,
        bits: ArrayLike,
        *,
        paths: Sequence[Multipath] | None = None,
        threads: int | None = None,
    ) -> Transmission:
        """As `Link.transmit`, with an axis for the base's antennas: all users' signals, summed.

        A beamformer needs `paths`, a list of each user's. Then `x` holds the users' streams.
        """
        if self.link.beamformer is not None or paths is not None:
            given = _one_each(paths, len(self.users))
            aimed = given[0] if isinstance(given[0], BeamformedPaths) else self.beamform(given)[0]
            sent = self._receivers[0].transmit(bits, paths=aimed, threads=threads)
            return replace(sent, coded_bits=coded_bits_of(self._receivers[0], sent.coded_bits))
        sent, users = self._transmitted(bits, threads), len(self.users)
        samples = None if sent.samples is None else sum(np.split(sent.samples, users, -2))
        return replace(sent, x=sum(np.split(sent.x, users, -3)), samples=samples)  # type: ignore[arg-type]

    def receive(
        self,
        samples: ArrayLike | None = None,
        *,
        user: int,
        y: ArrayLike | None = None,
        paths: Multipath | None = None,
        noise_var: ArrayLike | None = None,
        rng: Rng = 0,
        threads: int | None = None,
    ) -> Reception:
        """As `Link.receive`, for one user's bits, from signals with an axis for its antennas."""
        index = check.integer("user", user, 0, len(self.users) - 1)
        joint = self._receivers[index]
        rays: Paths | None = None
        if paths is not None and self.link.beamformer is not None:
            if not isinstance(paths, BeamformedPaths):
                raise ValueError("paths must be one of those that beamform returns, got plain ones")
            rays = paths
        elif paths is not None:
            rays = _rays("paths", joint, paths, (joint.rx_antennas, self._streams[0]))
            rays = repeated(rays, [one.amplitude for one in self.users])
        out = _received(joint, samples, y, rays, noise_var=noise_var, rng=rng, threads=threads)
        blocks = stages_of(joint).blocks
        if not isinstance(blocks, UsersBlocks):
            return out
        _, places, message = blocks.user_bits[index]
        return replace(
            out,
            bits=out.bits[..., message],
            llr=None if out.llr is None else out.llr[..., places],
            is_valid=None if out.is_valid is None else out.is_valid[..., index],
        )


def _sounders(down: Downlink) -> list[Any]:
    return [stages_of(one).sounder for one in down._receivers]


def beams_of(
    down: Downlink, channels: Sequence[Channels], count: int, noise_var: Any, streams: Streams
) -> Array:
    """The weights of all users' streams. Users that share no cell need not avoid each other."""
    sounders, seen = _sounders(down), []
    for index, (sounder, own) in enumerate(zip(sounders, channels, strict=True)):
        seen.append(
            sounder.seen(own, count, 0.0, streams.branch(USER + index) if index else streams)
        )
    if down._overlap:
        antennas = [one.shape[1] for one in seen]
        return sounders[0].weights(np.concatenate(seen, axis=1), noise_var, antennas=antennas)
    each = zip(sounders, down.users, seen, strict=True)
    alone = [
        replace(one, amplitudes=(user.amplitude,)).weights(own, noise_var)
        for one, user, own in each
    ]
    return np.concatenate(alone, axis=2)


def receivers_of(users: MultiUser) -> tuple[JointLink, ...]:
    """The base's in the uplink, and each user's in the downlink."""
    return users._receivers


def streams_of(users: MultiUser) -> list[int]:
    """How many each user has."""
    return users._streams


def amplitudes_of(users: MultiUser) -> Array:
    """Of each stream."""
    return np.repeat([one.amplitude for one in users.users], users._streams)


def messages_of(users: MultiUser) -> list[slice]:
    """Each user's run of a frame's information bits."""
    blocks = stages_of(users._receivers[0]).blocks
    if isinstance(blocks, UsersBlocks):
        return [one.message for one in blocks.user_bits]
    return [slice(0, blocks.bits_per_frame)]


def coded_bits_of(joint: Link, values: Any) -> Any:
    """Without the bits that only widen a label."""
    blocks = stages_of(joint).blocks
    if values is None or not isinstance(blocks, UsersBlocks):
        return values
    return values[..., np.concatenate([one.places for one in blocks.user_bits])]


def reception_of_all(joint: JointLink, out: Reception) -> Reception:
    is_valid = out.is_valid
    if is_valid is not None and not joint.users:
        is_valid = np.asarray(is_valid)[..., None]
    return replace(out, llr=coded_bits_of(joint, out.llr), is_valid=is_valid)
