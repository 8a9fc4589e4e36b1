"""Makes a link's channel what its SNR and its receiver take it to be, or says that it is not."""

import copy
import math
import time
from typing import Any

import numpy as np

from .. import _checks as check
from .._checks import Array
from .._random import FADING, as_streams
from .._units import with_unit
from ..adapters.fading import (
    ChannelSource,
    Draws,
    draws_like_ours,
    is_model,
    with_antenna_axes,
    without_early_lags,
)
from ..adapters.medium import Medium
from ..channel.beamformer import without_weights
from ..channel.cdl import CDL
from ..channel.correlation import Arrays
from ..channel.fading import Fading
from ..channel.impulse_response import ImpulseResponse, Multipath
from ..channel.paths import (
    Paths,
    column_readings,
    could_be_one_channel,
    mapped,
    with_zero_padding,
)
from ..channel.train import Train
from ..grid import Grid
from . import unit_checks

# Gains that were typed with a digit or two are within this.
POWER_TOLERANCE_DB = 0.75
# A user's model is judged by this many draws, or by those that it makes in this much CPU time.
TRIAL_DRAWS, TRIAL_SECONDS = 256, 0.5


def one_row_a_frame(paths: Multipath, antenna_axes: int) -> Multipath:
    """A set of channels, without the axes of length 1 that tensors come with."""
    if antenna_axes or not paths.batch_shape:
        return paths
    if sum(length > 1 for length in paths.batch_shape) > 1:
        raise ValueError(
            f"fading has the batch shape {paths.batch_shape}: if these are all separate channels, "
            "reshape them to (channels, paths); if some axes are antennas, give the link as many"
        )
    rows = check.integer("the number of channels in fading", math.prod(paths.batch_shape), 1)
    if isinstance(paths, ImpulseResponse):
        return paths[tuple(slice(None) if length > 1 else 0 for length in paths.batch_shape)]
    paths = mapped(paths, lambda array: array.reshape(rows, array.shape[-1]))
    if could_be_one_channel(paths):
        raise ValueError(f"fading: {column_readings(paths)}")
    return paths[0] if rows == 1 else with_zero_padding(paths)


def _is_late(channel: Fading | CDL | Multipath, grid: Grid, prefix_length: int | None) -> bool:
    """Whether a common delay is a time of flight, and no timing offset that is being studied.

    It is one if it alone uses up the prefix, or without a prefix a slot. In a set of channels it
    is enough that it makes some path miss the prefix. None is a prefix that is still to be sized.
    """
    first = channel.first_arrivals * grid.sample_rate
    room = prefix_length + 1e-3 if prefix_length else grid.M - 1e-3
    if first.ndim == 0:
        return bool(first > room)
    longest = np.max(channel.delays, initial=0) * grid.sample_rate
    return bool((first > 0).any() and (prefix_length is None or longest > room))


def _say_taken_out(first: Array) -> None:
    low, high = (with_unit(float(one), "s") for one in (first.min(), first.max()))
    check.warn(
        f"a common delay of {low if low == high else f'{low} to {high}'} is taken out, as a "
        "receiver's timing would; aligned(sample_rate) does the same without this notice"
    )


def on_time(channel: Any, grid: Grid, prefix_length: int | None, *, is_estimated: bool) -> Any:
    """A `Fading` or fixed channels with the time of flight taken out, and the other delays checked.

    If they are estimated, so are negative lags, where no estimator looks.
    """
    if is_estimated and (channel.first_arrivals < 0).any():
        _say_taken_out(channel.first_arrivals.clip(max=0))
        channel = without_early_lags(channel)
    is_late = _is_late(channel, grid, prefix_length)
    first, aligned = channel.first_arrivals, channel.aligned(grid.sample_rate)
    excess = float(np.max(aligned.delays, initial=0))
    unit_checks.check_delays(np.array(channel.delays), excess, grid, prefix_length or 0)
    if not is_late:
        return channel
    _say_taken_out(first)
    return aligned


def _warn_of_power(power: float, whose: str, remedy: str) -> None:
    if not power:
        check.warn(f"{whose} no power, so nothing is received; {remedy} needs gains other than 0")
    elif abs(power_db := 10 * math.log10(power)) > POWER_TOLERANCE_DB:
        check.warn(
            f"{whose} a mean power of {power_db:+.1f} dB, but snr_db assumes 0 dB, so the true SNR "
            f"is {abs(power_db):.1f} dB {'higher' if power > 1 else 'lower'}; {remedy} mends that"
        )


def _check_paths(paths: Multipath, is_set: bool) -> None:
    remedy = f"{type(paths).__name__}.normalized() (as a setting, normalize_paths)"
    _warn_of_power(paths.mean_power, "the paths have", remedy)
    if is_set and paths.gains.any():
        is_silent = ~paths.gains.reshape(len(paths.gains), -1).any(axis=1)
        if is_silent.any():
            check.warn(
                f"{is_silent.sum()} of the {is_silent.size} channels have no path, so half of "
                "their frames' bits are wrong; leave those rows out to count only the others"
            )


def _trial_draws(model: Any) -> list[Multipath]:
    """Draws from a copy, so that a model with a state is as it was. A fault shows later."""
    draws: list[Multipath] = []
    start, legacy_state = time.thread_time(), np.random.get_state()  # noqa: NPY002
    try:
        twin, streams = Draws(copy.deepcopy(model), Arrays(1, 1, "low")), as_streams(0, FADING)
        while len(draws) < TRIAL_DRAWS and not (
            draws and time.thread_time() > start + TRIAL_SECONDS
        ):
            draws += twin.draw(1, streams.skip(len(draws))).parts
    except Exception:
        pass
    finally:
        np.random.set_state(legacy_state)  # noqa: NPY002
    return draws


def _is_significantly_off(powers: Array) -> bool:
    # Few draws say little even of their own scatter, unless they miss by decades.
    error = max(powers.std(), 4 / math.sqrt(powers.size)) / math.sqrt(powers.size)
    return bool(abs(powers.mean() - 1) > 4 * error or powers.max() < 0.02 ** (4 / powers.size))


def _check_draws(
    draws: list[Multipath], grid: Grid, prefix_length: int, is_estimated: bool
) -> None:
    powers = np.array([draw.mean_power for draw in draws])
    if _is_significantly_off(powers):
        remedy = "one scale for all gains, as Paths.normalized() gives a batch,"
        _warn_of_power(float(powers.mean()), "the fading model's draws have", remedy)
    delays = np.concatenate([draw.delays.ravel() for draw in draws])
    excess = max(float(draw.aligned(grid.sample_rate).delays.max(initial=0)) for draw in draws)
    unit_checks.check_delays(delays, excess, grid, prefix_length)
    rays = [abs(draw.dopplers).max(initial=0) for draw in draws if isinstance(draw, Paths)]
    doppler = max(rays) if rays else draws[0].spread(grid.sample_rate).max_doppler  # which is slow
    unit_checks.check_grid(grid, excess, doppler)
    if is_estimated and delays.min(initial=0) < 0:
        _say_taken_out(np.concatenate([draw.first_arrivals.clip(max=0) for draw in draws]))
    if (
        first := max(float(draw.first_arrivals.max()) for draw in draws)
    ) * grid.subcarrier_spacing >= 1:
        check.warn(
            f"the fading model's first path comes up to {with_unit(first, 's')} late, which the "
            "receiver does not wait for; have draw return paths.aligned(sample_rate)"
        )


def _without_fading(arrays: Arrays) -> Paths:
    """Unit gains, with phases that keep as many antennas apart as can be."""
    if arrays.are_single:
        return Paths(1, 0, 0)
    turns = np.outer(np.arange(arrays.receivers), np.arange(arrays.senders)) / max(arrays[:2])
    return Paths(np.exp(-2j * np.pi * turns)[..., None], 0, 0)


def is_noise_alone(fading: Any, arrays: Arrays) -> bool:
    """Whether it is what a link makes of None."""
    plain = _without_fading(arrays)
    return type(fading) is Paths and fading in (plain, plain[None])


def suited(given: Any, medium: Medium, *, is_estimated: bool) -> tuple[Any, list[Multipath]]:
    """The fading model or channels for a link to use, and those of them that have been seen."""
    if isinstance(given, ChannelSource):  # of several users, each of whose has been suited
        return given, []
    grid, arrays, prefix_length = medium.carrier.grid, medium.arrays, medium.carrier.prefix_length
    fading = _without_fading(arrays) if given is None else given
    fading = without_weights(fading) if isinstance(fading, Paths) else fading
    if not is_model(fading):
        antenna_axes = 0 if arrays.are_single else 2
        fading = one_row_a_frame(with_antenna_axes("fading", fading, arrays), antenna_axes)
        fading = on_time(fading, grid, prefix_length, is_estimated=is_estimated)
        _check_paths(fading, len(fading.batch_shape) > antenna_axes)
    elif draws_like_ours(fading) or type(fading) is CDL:  # whose power is as designed
        fading = on_time(fading, grid, prefix_length, is_estimated=is_estimated)
    else:
        draws: list[Multipath]
        draws = [fading.draw(TRIAL_DRAWS, rng=0)] if type(fading) is Train else _trial_draws(fading)
        if draws:
            _check_draws(draws, grid, prefix_length, is_estimated)
        return fading, draws
    excess = float(np.max(fading.aligned(grid.sample_rate).delays, initial=0))
    unit_checks.check_grid(grid, excess, fading.spread(grid.sample_rate).max_doppler)
    return fading, [] if is_model(fading) else [fading]
