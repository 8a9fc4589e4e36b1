"""Signs that an echo is not what the radar's model and search take it to be."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from .._checks import Array
from ..operators.paths import energies
from .fit import Fit, Peaks
from .window import THRESHOLD, SearchWindow, Units

# Two equal targets half a bin apart, in opposite phases, each have 1.4 times their echo's energy.
PAIR_EXCESS = 2.0
# Of a lone target, whose energy is known only on average over the frame.
LONE_EXCESS = 1.2
NOISE_EXCESS = 10.0  # a `noise_var` may well be off by less
# The Cramer-Rao bound in cycles a frame, for a target 13 dB above the threshold.
FAINT_DEVIATION = math.sqrt(3 / (2 * 20 * THRESHOLD)) / math.pi
NEIGHBOUR_BINS, MOST_DOPPLERS = 3, 32


class Heard(NamedTuple):
    """Echoes `(frames, antennas, n)`, their energies, the samples sent, and any `noise_var`."""

    echoes: Array
    energies: Array
    samples: Array
    variance: Array | None


def frame_energies(signals: Array) -> Array:
    return energies(signals, len(signals))


def _excess_energy(peaks: Peaks, heard: Heard) -> float:
    """The most energy that a target has over its whole echo's, or 0 if no frame's is suspect."""
    _, antennas, length = heard.echoes.shape
    scale = antennas * frame_energies(heard.samples) / np.maximum(heard.energies, 1e-300)
    shares = abs(peaks.gains.astype(complex)) ** 2 * (1 - peaks.delays / length) * scale[:, None]
    most = shares.max(axis=1, initial=0)
    if most.max() <= LONE_EXCESS:
        return 0.0
    is_pair = np.sum(shares > 0.1, axis=1) == 2
    return float(most.max(initial=0, where=most > np.where(is_pair, PAIR_EXCESS, LONE_EXCESS)))


def most_crowded(peaks: Peaks, units: Units) -> int | None:
    """Of the frames whose strongest target has neighbours of its own speed, the fullest.

    That is what the fit makes of one target whose delay is of another model.
    """
    if peaks.gains.shape[1] < 2:
        return None
    assert peaks.deviations is not None
    is_target, strongest = peaks.gains != 0, abs(peaks.gains).argmax(axis=1)[:, None]
    delays, dopplers = (abs(v - np.take_along_axis(v, strongest, 1)) for v in peaks[1:3])
    # Four deviations of a difference, and a little for the misfit itself.
    is_alike = dopplers <= 6 * peaks.deviations[..., 1] + 0.05
    is_near = is_target & is_alike & (delays <= NEIGHBOUR_BINS * units.oversampling)
    # Such ghosts fall off slowly, so a lone one is near the threshold, and its Doppler is vague.
    is_faint = is_near & (peaks.deviations[..., 1] > FAINT_DEVIATION)
    counts = is_target.sum(axis=1) * (is_near.sum(axis=1) > 2 - is_faint.any(axis=1))
    return int(counts.argmax()) if counts.any() else None


def _beyond_search(left: Array, samples: Array, window: SearchWindow, *, moves: bool) -> int | None:
    """The delay of the matched filter's highest peak beyond the search, if far above the noise.

    `left` is `(antennas, n)`. Unless the echo `moves`, one FFT looks for it at rest.
    """
    length, first = samples.size, math.ceil(window.max_delay)
    reach = int(moves * min(window.max_doppler, MOST_DOPPLERS))
    scales = [frame_energies(one[None])[0] ** 0.5 for one in (left, samples)]
    if first >= length // 2 or not scales[0]:
        return None
    size = scipy.fft.next_fast_len(length * (1 + moves))  # then in half cycles a frame
    spectrum, known = (
        scipy.fft.fft((one * (1 / scale)).astype(np.complex64), size)
        for one, scale in zip((left, samples), scales, strict=True)
    )
    best = np.zeros(length // 2 - first)  # later ones could be early ones that have wrapped
    for shift in range(-2 * reach, 2 * reach + 1):
        products = np.roll(spectrum, -shift, axis=1) * known.conj()
        outputs = scipy.fft.ifft(products)[:, first : length // 2]
        best = np.maximum(best, np.sum(outputs.real**2 + outputs.imag**2, axis=0))
    # Noise gives each output a share of `1 / length`, and passes this once in about 1e10 frames.
    level = 2 * THRESHOLD + math.log(length * (4 * reach + 1))
    return first + int(best.argmax()) if best.max() * length > level else None


def cancelling(peaks: Peaks, heard: Heard) -> str | None:
    if not (excess := _excess_energy(peaks, heard)):
        return None
    return (
        f"a target has {excess:.3g} times the energy of the whole echo. Unless targets this "
        "close cancel each other, it is a ghost, and the radar's model does not explain the "
        "echo: check the waveform, the frame, the method and delay_model"
    )


def unexplained(
    fit: Fit,
    heard: Heard,
    echo_of: Callable[[int, Array], Array],
    window: SearchWindow,
    units: Units,
) -> str | None:
    """Looks beyond the search in one frame: with most above its noise, or with no target."""
    echoes, totals, sent, variance = heard
    left = fit.left * totals / echoes[0].size
    if variance is None:
        suspects = left * ~fit.peaks.gains.any(axis=1)
    else:
        suspects = left * (left > NOISE_EXCESS * variance) * (fit.left > 1e-6)
    if not suspects[frame := int(suspects.argmax())]:
        return None
    rest, samples = echoes[frame], sent[frame % len(sent)]
    if fit.peaks.gains[frame].any():
        rest = rest - echo_of(frame, samples)
    delay = _beyond_search(rest, samples, window, moves=variance is not None)
    if delay is not None:
        return (
            f"an echo from about {delay * units.metres:.4g} m is unexplained, since it "
            f"is beyond the max_range of {window.wanted_delay * units.metres:.4g} m; "
            "raise max_range, or take out the radio's own delay"
        )
    if variance is None or fit.left[frame] < 0.5:
        return None
    return (
        f"{fit.left[frame]:.0%} of the echo is unexplained, far more than noise_var accounts "
        "for: it is of another frame or model, or from beyond max_range or max_speed"
    )
