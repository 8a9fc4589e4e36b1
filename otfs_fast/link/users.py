"""A base station and several users."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks as check
from .._blocks import stored
from .._checks import Array
from .._method import check_link
from .._random import Rng
from ..adapters.antennas import inner_paths, public_paths
from ..adapters.fading import is_model
from ..adapters.users.allocation import ACCESS, Allocation, cells_of
from ..adapters.users.blocks import UsersBlocks
from ..adapters.users.fading import Route, repeated, side_by_side, with_columns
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
    _allocations: tuple[Allocation, ...] = field(init=False, repr=False, compare=False)
    _receivers: tuple[JointLink, ...] = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        link = check.instance("link", self.link, Link)
        if link.beamformer is not None:
            raise ValueError("several users need a link without a beamformer, got one")
        if not isinstance(self.users, list | tuple):
            raise TypeError(f"users must be a list of User, got {check.shown(self.users)}")
        check.integer("the number of users", len(self.users), 1, MAX_STREAMS)
        check.set_fields(
            self,
            users=tuple(check.instance("each of users", one, User) for one in self.users),
            access=check.choice("access", self.access, ACCESS),
            joint_detection=check.flag("joint_detection", self.joint_detection),
        )
        streams = check.integer("all users' streams", sum(self._streams), 1, MAX_STREAMS)
        check_parts(self._parts(Parts(stages_of(link).blocks)))
        shared = {"tx_antennas": streams, "joint_detection": self.joint_detection}
        uncoded = [
            joint_link(bare(link), routes, rx_antennas=antennas, **shared)
            for routes, antennas in self._routes()
        ]
        free = np.all([free_cells(one) for one in uncoded], axis=0)
        check.set_fields(self, _allocations=self._allocated(free))
        receivers = tuple(serving(one, link, self._allocations) for one in uncoded)
        check.set_fields(self, _receivers=receivers)
        for own in self._allocations[1:]:
            check_link(own.code, receivers[0])

    @property
    @abstractmethod
    def _streams(self) -> list[int]:
        """Of each user."""

    @abstractmethod
    def _routes(self) -> list[tuple[list[Route], int]]:
        """For each receiver, the channels that reach it and its antennas."""

    def _parts(self, parts: Parts) -> Parts:
        link, is_divided = self.link, len(self.users) > 1 or self.users[0].cells is not None
        return parts._replace(
            has_users=is_divided,
            transmissions=link.harq_transmissions,
            is_synchronized=link.sync is not None,
        )

    def _route(self, index: int, amplitudes: Sequence[float], **antennas: int) -> Route:
        """A link of the user's own checks its channel."""
        link, fading = self.link, self.users[index].fading
        if fading is None and not is_noise_alone(link.fading, link.arrays):
            fading = link.fading
            if not is_model(fading) and len(fading.batch_shape) % 2:  # type: ignore[union-attr]
                rows = np.arange(fading.batch_shape[0])  # type: ignore[union-attr]
                fading = fading[np.roll(rows, -(index * len(rows) // len(self.users)))]  # type: ignore[index]
        return Route(index, stages_of(bare(link, fading=fading, **antennas)).source, amplitudes)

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
            each.append(Allocation(run, check.frozen_copy(cells), constellation, code))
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

    @property
    def _streams(self) -> list[int]:
        return [user.antennas for user in self.users]

    def _routes(self) -> list[tuple[list[Route], int]]:
        routes = [
            self._route(index, [user.amplitude], tx_antennas=user.antennas)
            for index, user in enumerate(self.users)
        ]
        return [(routes, self.link.rx_antennas)]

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
            check.integer("the number of channels in paths", len(paths), *[len(self.users)] * 2)
            each = zip(paths, self._streams, strict=True)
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
            leave open. Each user gets a stream from each of those antennas.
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

    @property
    def _streams(self) -> list[int]:
        return [self.link.tx_antennas] * len(self.users)

    def _parts(self, parts: Parts) -> Parts:
        is_impaired = any(not one.at_receiver for one in stages_of(self.link).impairments)
        return super()._parts(parts)._replace(impairs_sum=is_impaired and len(self.users) > 1)

    def _routes(self) -> list[tuple[list[Route], int]]:
        amplitudes = [user.amplitude for user in self.users]
        return [
            ([self._route(index, amplitudes, rx_antennas=user.antennas)], user.antennas)
            for index, user in enumerate(self.users)
        ]

    def transmit(self, bits: ArrayLike, *, threads: int | None = None) -> Transmission:
        """As `Link.transmit`, with an axis for the base's antennas: all users' signals, summed."""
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
        joint, rays = self._receivers[index], None
        if paths is not None:
            rays = _rays("paths", joint, paths, (joint.rx_antennas, self.link.tx_antennas))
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


def receivers_of(users: MultiUser) -> tuple[JointLink, ...]:
    """The base's in the uplink, and each user's in the downlink."""
    return users._receivers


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
