"""OTFS with a cyclic prefix and delays between samples, as a careful NumPy user would detect it."""

import numpy as np
import scipy.fft
import scipy.sparse
import scipy.sparse.linalg
from shared_baselines import conjugate_gradients, denoised, inner, turns

NODES, WEIGHTS = np.polynomial.legendre.leggauss(3)


def _responses(paths, wave, times):
    """(frames, rx, tx, times, N, M), at these times within each slot."""
    (M, N), rate, prefix = wave.grid.shape, wave.grid.sample_rate, wave.prefix_length
    gains = paths.gains if paths.gains.ndim == 4 else paths.gains[:, None, None]
    frames, count = len(gains), gains.shape[-1]
    delays = paths.delays.reshape(-1, count)[0] * rate
    dopplers = paths.dopplers.reshape(frames, -1, count)[:, 0] / rate
    when = times[:, None] + prefix + (M + prefix) * np.arange(N)
    phases = turns(dopplers[:, None, None] * (when[..., None] - delays))
    by_path = gains.astype(np.complex64)[:, :, :, None, None] * phases[:, None, None]
    return by_path @ turns(-delays[:, None] * np.fft.fftfreq(M))


def _forward(C, basis, x):
    terms = C[:, :, 0] * x[:, None, 0, None]
    for t in range(1, x.shape[1]):
        terms += C[:, :, t] * x[:, None, t, None]
    terms = scipy.fft.ifft(terms, norm="ortho", overwrite_x=True)
    terms *= basis
    return terms.sum(axis=2)


def _adjoint(conjugates, basis, y):
    terms = scipy.fft.fft(y[:, :, None] * basis, norm="ortho", overwrite_x=True)
    return (conjugates * terms[:, :, None]).sum(axis=(1, 3))


def _cell_filter(grams, ridge):
    """The preconditioner, and the share of the variance that is left."""
    weights = WEIGHTS.astype(np.float32) / 2
    if grams.ndim == 4:
        left = ridge[..., 0, 0] * ((1 / (grams + ridge)).mean(axis=(2, 3)) @ weights)[:, None]
        return 1 / (np.einsum("q,fqnm->fnm", weights, grams)[:, None] + ridge), left
    on_diagonal = (ridge[..., 0] * np.eye(ridge.shape[1], dtype=np.float32))[:, None, None]
    inverse = np.linalg.inv(np.einsum("q,fqnmij->fnmij", weights, grams) + on_diagonal)
    sampled = np.linalg.inv(grams[:, :, :, ::3] + on_diagonal[:, None]).diagonal(0, -2, -1).real
    return inverse, ridge[..., 0, 0] * np.einsum("q,fqt->ft", weights, sampled.mean(axis=(2, 3)))


def _precondition(inverse, r):
    return (
        r * inverse if inverse.ndim == 4 else np.einsum("fnmij,fjnm->finm", inverse, r, order="C")
    )


def _ep_chunk(y, paths, wave, noise_var, ep):
    M, N = wave.grid.shape
    C = _responses(paths, wave, (M - 1 + NODES * M) / 2)
    x = (2 * np.arange(M) + 1) / M - 1
    basis = (np.vander(x, 3) @ np.linalg.inv(np.vander(NODES))).T[:, None].astype(np.float32)
    conjugates, senders = C.conj(), C.shape[2]

    def product(C, conjugates, ridge, p):
        return _adjoint(conjugates, basis, _forward(C, basis, p)) + ridge * p

    if senders == 1:
        grams = (C * conjugates).real.sum(axis=(1, 2))
    else:
        grams = np.einsum("friqnm,frjqnm->fqnmij", conjugates, C)
    heard = scipy.fft.ifft(y.reshape(len(y), -1, M, N).swapaxes(2, 3), axis=2, norm="ortho")
    mean = np.zeros((len(y), senders, N, M), np.complex64)
    out, soft, frames = np.empty_like(mean), mean.copy(), np.arange(len(y))
    variance = np.ones((len(y), senders, 1, 1), np.float32)
    for iteration in range(ep.iterations):
        ridge, left = noise_var / variance, heard
        inverse, alpha = _cell_filter(grams, ridge)
        if iteration:
            spectra = scipy.fft.fft(scipy.fft.ifft(mean, axis=2, norm="ortho"), norm="ortho")
            left = heard - _forward(C, basis, spectra)
        enough = 0.02 * noise_var * M * N * (alpha * (1 - alpha)).sum(axis=1)
        model, r = (C, conjugates, ridge), _adjoint(conjugates, basis, left)
        u = conjugate_gradients(product, model, _precondition, inverse, r, enough, least_steps=1)
        alpha = np.minimum(alpha, 1 - 1e-6)[..., None, None]
        u = scipy.fft.fft(scipy.fft.ifft(u, norm="ortho"), axis=2, norm="ortho")
        out[frames] = estimates = np.ascontiguousarray(mean + u / (1 - alpha))
        precision, before = (1 - alpha) / (variance * alpha), soft
        soft, mean, variance = denoised(estimates, precision, mean, variance, ep.damping)
        going = inner(soft - before, soft - before).ravel() > ep.tolerance * senders * M * N
        if not going.any():
            break
        if not going.all():
            state = frames, C, conjugates, grams, heard, mean, variance, soft
            frames, C, conjugates, grams, heard, mean, variance, soft = (a[going] for a in state)
    return out.swapaxes(2, 3)


def ep_numpy(y, paths, wave, noise_var, ep, chunk=8):
    """The iterative EP for QPSK, a few frames at a time so that they stay in the cache."""
    parts = (slice(first, first + chunk) for first in range(0, len(y), chunk))
    return np.concatenate([_ep_chunk(y[p], paths[p], wave, noise_var, ep) for p in parts])


def lmmse_sparse(y, paths, wave, noise_var):
    """SuperLU in the time domain, where the matrix is sparsest: a block for each slot."""
    M, N = wave.grid.shape
    out, lags = np.empty_like(y), (np.arange(M)[:, None] - np.arange(M)) % M
    for frame in range(len(y)):
        taps = scipy.fft.ifft(_responses(paths[frame : frame + 1], wave, np.arange(M))[0, 0, 0])
        H = taps[np.arange(M)[:, None], :, lags].transpose(2, 0, 1)
        adjoint = H.conj().swapaxes(1, 2)
        blocks = adjoint @ H + np.float32(noise_var) * np.eye(M, dtype=np.float32)
        gram = scipy.sparse.bsr_array((blocks, np.arange(N), np.arange(N + 1))).tocsc()
        matched = adjoint @ scipy.fft.ifft(y[frame], norm="ortho").T[..., None]
        samples = scipy.sparse.linalg.splu(gram, "NATURAL").solve(matched.ravel())
        out[frame] = scipy.fft.fft(samples.reshape(N, M).T, norm="ortho")
    return out
