"""The adjoints of `modulate` and `demodulate`, even of a waveform that offers only those two.

Neither map is the other's adjoint: one sends a cyclic prefix, and the other drops it.
"""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy

from .._checks import Array, Shape
from ..modulation.batched import Batched
from ..modulation.carrier import Carrier
from ..modulation.precoded import analyze, has_slots, synthesize
from ..modulation.shaped import Shaped, match, send
from ..modulation.waveforms import Waveform
from .probing import sparse_by_probing

Map: TypeAlias = Callable[[Array], Array]


class Adjoints(NamedTuple):
    """Each maps a batch: samples to sent frames, and received frames to samples."""

    of_modulate: Map
    of_demodulate: Map


_known: deque[tuple[Waveform, Adjoints]] = deque(maxlen=4)


def _noise(rng: np.random.Generator, shape: Shape) -> Array:
    return rng.standard_normal(shape) + 1j * rng.standard_normal(shape)


def _folding(first: Array, second: Array) -> tuple[Array, "scipy.sparse.csr_array"]:
    """From two frames' samples: which are no copy of a later one, and the adjoint of copying."""
    sent = np.flatnonzero(second)[::-1]
    _, last, which = np.unique(np.round(first[sent] / second[sent], 7), True, True)
    originals = sent[last][which]
    weights = (second[sent] / second[originals]).conj()
    is_kept = np.ones(first.size, bool)
    is_kept[sent] = sent == originals
    return is_kept, scipy.sparse.csr_array((weights, (originals, sent)), (first.size,) * 2)


def _if_matched(modulate: Map, demodulate: Map, shape: Shape) -> Adjoints | None:
    """For a demodulator that is a matched filter, once any cyclic prefixes are dropped."""
    rng = np.random.default_rng(0)
    x = _noise(rng, (2, *shape))
    sent = modulate(x)
    samples = _noise(rng, sent.shape)
    if (received := demodulate(samples)).shape != x.shape:
        return None
    plain = np.ones(sent.shape[1], bool), scipy.sparse.identity(sent.shape[1], format="csr")
    for is_kept, fold in (plain, _folding(*sent)):
        pairs = [
            (np.vdot(x[i], received[j]), np.vdot(sent[i] * is_kept, samples[j]))
            for i, j in np.ndindex(2, 2)
        ]
        own, matched = np.array(pairs).T
        gain = complex(np.vdot(matched, own) / (np.vdot(matched, matched) or 1))
        if gain and np.linalg.norm(own - gain * matched) < 1e-5 * np.linalg.norm(own):
            weights = is_kept * gain.conjugate()
            return Adjoints(
                lambda s, fold=fold, gain=gain: demodulate((fold @ s.T).T) / gain,  # type: ignore[misc]
                lambda y, weights=weights: modulate(y) * weights,  # type: ignore[misc]
            )
    return None


def _by_probing(modulate: Map, demodulate: Map, shape: Shape) -> Adjoints:
    """The two sparse matrices do not depend on the channel, so they are found only once."""
    n_samples = modulate(np.zeros((1, *shape), complex)).shape[1]
    sending = sparse_by_probing(modulate, shape, may_be_dense=False).conj()
    receiving = sparse_by_probing(demodulate, (n_samples,), may_be_dense=False).conj()
    return Adjoints(
        lambda s: (s @ sending).reshape(-1, *shape), lambda y: y.reshape(len(y), -1) @ receiving
    )


def adjoints_of(wave: Waveform) -> Adjoints:
    own = wave._wave if isinstance(wave, Batched) else wave  # each call may wrap it anew
    for known, adjoints in tuple(_known):
        if known is own:
            return adjoints
    maps = (
        lambda x: np.asarray(wave.modulate(x.copy(), threads=1)),
        lambda samples: np.asarray(wave.demodulate(samples.copy(), threads=1)),
    )
    adjoints = _if_matched(*maps, wave.grid.shape) or _by_probing(*maps, wave.grid.shape)
    _known.append((own, adjoints))
    return adjoints


def modulate_adjoint(carrier: Carrier, samples: Array, threads: int) -> Array:
    """Samples `(..., n_samples)` to frames `(..., M, N)`."""
    wave, flat = carrier.wave, samples.reshape(-1, samples.shape[-1])
    if has_slots(wave):
        frames = analyze(wave, flat, threads, sending=True)
    elif isinstance(wave, Shaped) and carrier.shaping:
        frames = match(wave, flat, threads, sending=True)
    else:
        frames = adjoints_of(carrier.batched).of_modulate(flat)
    return np.asarray(frames, samples.dtype).reshape(samples.shape[:-1] + carrier.grid.shape)


def demodulate_adjoint(carrier: Carrier, y: Array, threads: int) -> Array:
    """Received frames `(..., rows, N)` to samples `(..., n_samples)`."""
    wave, frames = carrier.wave, y.reshape(-1, *y.shape[-2:])
    if has_slots(wave):
        samples = synthesize(wave, frames, threads, sending=False)
    elif isinstance(wave, Shaped) and carrier.shaping:
        samples = send(wave, frames, wave.oversampling, threads, sending=False)
    else:
        samples = adjoints_of(carrier.batched).of_demodulate(frames)
    return np.asarray(samples, y.dtype).reshape(*y.shape[:-2], -1)
