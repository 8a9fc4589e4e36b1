"""What the NumPy baselines of EP share. Their arrays have a row for each frame."""

import itertools

import numpy as np


def turns(x):
    return np.exp(2j * np.pi * x).astype(np.complex64)


def inner(a, b):
    rows = (v.reshape(len(v), -1).view(np.float32) for v in (a, b))
    return np.einsum("fi,fi->f", *rows).reshape(-1, *[1] * (a.ndim - 1))


def conjugate_gradients(product, model, precondition, inverse, r, enough, least_steps=0):
    """Solves `product(*model, u) = r`. Frames drop out as they converge."""
    solution, frames = np.empty_like(r), np.arange(len(r))
    z = precondition(inverse, r)
    u, p, left = np.zeros_like(r), z, inner(r, z)
    for steps in itertools.count():
        if steps >= least_steps and (done := left.ravel() < enough).any():
            solution[frames[done]] = u[done] + z[done]
            state = frames, inverse, r, u, p, left, enough, *model
            frames, inverse, r, u, p, left, enough, *model = (a[~done] for a in state)
        if not frames.size:
            break
        q = product(*model, p)
        step = left / inner(p, q)
        u += step * p
        r -= step * q
        z, before = precondition(inverse, r), left
        left = inner(r, z)
        p = z + left / before * p
    return solution


def denoised(estimates, precision, mean, variance, damping):
    """QPSK's soft symbols `(..., N, M)`, and the next mean and variance of EP's prior."""
    parts = np.tanh(estimates.view(np.float32) * (np.float32(2**0.5) * precision))
    soft = (parts * np.float32(0.5**0.5)).view(np.complex64)
    power = np.einsum("...nm,...nm->...", parts, parts) / (parts.shape[-2] * parts.shape[-1])
    doubt = np.maximum(1 - power, 1e-5)[..., None, None]
    share = np.minimum(doubt * precision, 0.99)
    mean = (1 - damping) * mean + damping / (1 - share) * (soft - share * estimates)
    return soft, mean, (1 - damping) * variance + damping * doubt / (1 - share)
