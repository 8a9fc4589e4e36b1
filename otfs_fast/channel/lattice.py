"""Tones on an even lattice, `exp(j spacing k x)`, whose sums make chirps for `x` from -1 to 1."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .._checks import Array

# In radians, tried in turn. Wide ones cancel least. At pi, a sum would repeat from end to end.
SPACINGS = 2.8, 2.4, 2.0, 1.6, 1.2, 0.9, 0.6, 0.4, 0.25, 0.15, 0.08
# A fit's tones may hold this multiple of the chirp's power. More means that they cancel.
MAX_POWER = 2.0
# The ridge of a fit, over its tolerance.
RIDGE = 0.1


class Lattice(NamedTuple):
    """The tones' values at the points have the SVD `left * strengths @ right`."""

    frequencies: Array
    points: Array
    left: Array
    strengths: Array
    right: Array

    def tones(self, points: Array) -> Array:
        return np.exp(1j * np.outer(points, self.frequencies))


def _chebyshev(count: int) -> Array:
    return np.cos(np.pi * np.arange(count) / max(count - 1, 1))


@lru_cache(maxsize=64)
def lattice_of(side: int, spacing: float) -> Lattice:
    frequencies, points = spacing * np.arange(-side, side + 1), _chebyshev(4 * side + 1)
    points = points if side else np.zeros(1)
    left, strengths, right = np.linalg.svd(np.exp(1j * np.outer(points, frequencies)), False)
    return Lattice(frequencies, points, left, strengths / math.sqrt(points.size), right)


def fitted(values: Array, rows: Lattice, columns: Lattice, tolerance: float) -> Array:
    """The amplitudes of products of two lattices' tones, from `(..., points, points)`."""
    strengths = np.outer(rows.strengths, columns.strengths)
    inverses = strengths / (strengths**2 + (RIDGE * tolerance) ** 2)
    inverses /= math.sqrt(rows.points.size * columns.points.size)
    components = rows.left.conj().T @ values @ columns.left.conj()
    return rows.right.conj().T @ (components * inverses) @ columns.right.conj()


def _spans(lattice: Lattice, linear: float, square: float, tolerance: float) -> bool:
    slopes = np.linspace(0, linear, lattice.frequencies.size + 2 if linear else 1)
    bends = np.linspace(0, square, 3 if square else 1)[:, None]

    def chirps(x: Array) -> Array:
        return np.exp(1j * x[:, None, None] * (slopes + bends * x[:, None, None])).reshape(
            x.size, -1
        )

    columns = chirps(lattice.points).T[..., None]
    amplitudes = fitted(columns, lattice, lattice_of(0, 0.0), tolerance)[..., 0].T
    between = _chebyshev(lattice.points.size + 7)
    error = abs(lattice.tones(between) @ amplitudes - chirps(between)).max()
    return bool(error <= tolerance and np.sum(abs(amplitudes) ** 2, axis=0).max() <= MAX_POWER)


@lru_cache(maxsize=1024)
def smallest_lattice(linear: float, square: float, tolerance: float) -> tuple[int, float]:
    """The tones on each side of 0, and their spacing, that span `exp(j (a x + b x^2))`.

    `|a|` is at most `linear`, and `|b|` at most `square`.
    """
    if linear + square <= tolerance:
        return 0, 0.0
    highest = linear + 2 * square
    side = math.ceil(highest / SPACINGS[0])
    while True:
        for spacing in SPACINGS:
            if side * spacing >= highest and _spans(
                lattice_of(side, spacing), linear, square, tolerance
            ):
                return side, spacing
        side += 1 + side // 12
