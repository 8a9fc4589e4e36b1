"""For a link with `sync`: frames go out as a radio's bursts, and the receiver must find them."""

import math
from collections.abc import Callable, Iterator

import numpy as np
import scipy

from .._checks import Array
from ..adapters.antennas import paths_of
from ..channel.paths import Paths, unchecked_paths
from ..channel.propagation import HALF_TAPS, propagate
from ..link.link import Link, stages_of, synchronizer_of
from ..radio.finder import FrameFinder
from ..radio.pulses import padded, phasors
from ..radio.synchronizer import Cut


def on_clock(samples: Array, ppm: float) -> Array:
    """The band-limited signal at the times `n / (1 + ppm / 1e6)`, by a chirp z-transform."""
    from scipy.signal import czt  # slow to import

    length = samples.shape[-1]
    size = scipy.fft.next_fast_len(length + 2 * HALF_TAPS + math.ceil(length * abs(ppm) / 1e6))
    step = 1 / (size * (1 + ppm / 1e6))
    spectrum = scipy.fft.fftshift(scipy.fft.fft(samples, size, norm="forward"), axes=-1)
    lowest = np.exp(-2j * np.pi * (size // 2) * step * np.arange(length))
    return (czt(spectrum, length, np.exp(2j * np.pi * step)) * lowest).astype(samples.dtype)


def recordings_of(link: Link, frames: Array, paths: Paths) -> Iterator[Array]:
    """What arrives of frames `(frames, tx_antennas, n)` without noise, each as `(rx_antennas, n)`.

    The paths meet a frame as they would without a preamble.
    """
    assert link.sync is not None
    offsets, synchronizer = link.sync, synchronizer_of(link)
    burst = synchronizer.burst
    rate = burst.oversampling * link.grid.sample_rate
    wait, fraction = divmod(offsets.timing * rate, 1)
    origin = burst.frame_start / link.grid.sample_rate + stages_of(link).blocks.carrier.time_origin
    paths = paths.after(-origin)
    late = unchecked_paths(paths.gains, paths.delays + fraction / rate, paths.dopplers)
    sent = synchronizer.bursts(frames)[:, None]
    drift = math.ceil((wait + sent.shape[-1]) * abs(offsets.clock_ppm) / 1e6)
    times = wait + np.arange(sent.shape[-1])
    carrier = phasors(offsets.carrier / rate * times, sent.dtype)
    for arrived in propagate(sent, late, rate, threads=1):
        total = arrived[:, 0] if link.tx_antennas == 1 else arrived.sum(axis=1)
        recording = padded(total * carrier, int(wait), HALF_TAPS + drift)
        yield on_clock(recording, offsets.clock_ppm) if offsets.clock_ppm else recording


def synchronized(
    link: Link,
    sent: Array,
    paths: Paths,
    front_end: Callable[[int, Array], Array],
    cuts: Array | None,
) -> tuple[Array, Array]:
    """The frames as the synchronizer cuts them out, and its cuts: NaN where it finds nothing.

    Each frame has a recording of its own, so nothing depends on its batch.

    Args:
        link: With `sync`.
        sent: The frames' samples.
        paths: Their channels.
        front_end: Adds the noise and the receiver's impairments to a frame's recording.
        cuts: Earlier ones, to use instead of a search. A frame whose cut is NaN stays silent.
    """
    assert link.sync is not None
    synchronizer, count = synchronizer_of(link), len(sent)
    expected = link.sync.timing * synchronizer.burst.oversampling * link.grid.sample_rate
    out = np.zeros((count, link.rx_antennas, sent.shape[-1]), sent.dtype)

    def recorded(index: int, clean: Array) -> Array:
        return np.ascontiguousarray(front_end(index, clean), np.complex64)

    if cuts is not None:
        if (wanted := np.flatnonzero(~np.isnan(cuts[:, 0]))).size:
            own = recordings_of(link, sent[wanted], paths_of(paths, wanted))
            for index, clean in zip(wanted.tolist(), own, strict=True):
                out[index] = synchronizer.cut_like(recorded(index, clean), cuts[index, None])[0]
        return out, cuts
    recordings = map(recorded, range(count), recordings_of(link, sent, paths))
    # A false alarm beside the nearest would only be one more frame that fails its CRC.
    indices, found = FrameFinder(synchronizer, 1).nearest_in_each(recordings, expected)
    cuts = np.full((count, len(Cut._fields)), np.nan)
    out[indices], cuts[indices] = found.samples, found.cuts
    return out, cuts
