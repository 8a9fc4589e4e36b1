"""The same jobs as a capable user would write them in NumPy, SciPy or numba."""

import numba
import numpy as np
import scipy.fft
import scipy.linalg


def gibbs_numpy(y, H, noise_var, sweeps, rng):
    """Randomized Gibbs for BPSK, updating the residual over a ready CSC matrix."""
    count = H.shape[1]
    columns = [
        (H.indices[a:b], H.data[a:b]) for a, b in zip(H.indptr[:-1], H.indptr[1:], strict=True)
    ]
    energies = np.add.reduceat(abs(H.data) ** 2, H.indptr[:-1])
    x = rng.choice([-1.0, 1.0], count).astype(np.float32)
    residual = y - H @ x
    best, lowest = x.copy(), np.vdot(residual, residual).real
    for _ in range(sweeps):
        thresholds = rng.logistic(size=count) * noise_var / 4
        thresholds[rng.random(count) < 1 / count] *= np.inf
        for i, (rows, values) in enumerate(columns):
            field = np.vdot(values, residual[rows]).real + energies[i] * x[i]
            if (field > thresholds[i]) != (x[i] > 0):
                residual[rows] += 2 * x[i] * values
                x[i] = -x[i]
        if (cost := np.vdot(residual, residual).real) <= lowest:
            best, lowest = x.copy(), cost
    return best


@numba.njit(fastmath=True)
def gibbs_numba(y, starts, rows, values, noise_var, sweeps, seed):
    """The same, compiled, in single precision."""
    np.random.seed(seed)  # noqa: NPY002 - numba's own generator
    count = starts.size - 1
    x, energies, residual = np.empty(count, np.float32), np.empty(count, np.float32), y.copy()
    for i in range(count):
        x[i] = 1 if np.random.random() < 0.5 else -1  # noqa: NPY002
        energy, symbol = np.float32(0), x[i]
        for at in range(starts[i], starts[i + 1]):
            h = values[at]
            residual[rows[at]] -= h * symbol
            energy += h.real * h.real + h.imag * h.imag
        energies[i] = energy
    best, lowest = x.copy(), np.sum(residual.real**2 + residual.imag**2)
    for _ in range(sweeps):
        for i in range(count):
            field = energies[i] * x[i]
            for at in range(starts[i], starts[i + 1]):
                h, r = values[at], residual[rows[at]]
                field += h.real * r.real + h.imag * r.imag
            plus = 1 / (1 + np.exp(np.float32(max(min(-4 * field / noise_var, 60), -60))))
            # One draw serves both: with probability 1 / count the choice is a coin toss.
            if (np.random.random() < plus + (0.5 - plus) / count) != (x[i] > 0):  # noqa: NPY002
                step = np.float32(2) * x[i]
                for at in range(starts[i], starts[i + 1]):
                    residual[rows[at]] += values[at] * step
                x[i] = -x[i]
        cost = np.sum(residual.real**2 + residual.imag**2)
        if cost <= lowest:
            best, lowest = x.copy(), cost
    return best


def shift_matrix(pilot):
    n = np.arange(pilot.size, dtype=np.int32)
    return pilot.astype(np.float32)[(n - n[:, None]) % pilot.size]


def matched_filter_scipy(received, shifts):
    return scipy.fft.fft(received[:, None, :] * shifts, overwrite_x=True)


def _turns(x):
    return np.exp(2j * np.pi * x).astype(np.complex64)


def _slot_taps(paths, rate, rows, N):
    """For each whole delay, its gain at each (frame, slot, sample), as a small matrix product."""
    delays, steps = np.rint(paths.delays[0] * rate).astype(int), paths.dopplers[..., None] / rate
    by_slot = paths.gains[..., None].astype(np.complex64) * _turns(
        steps * (rows * np.arange(N) - delays[:, None])
    )
    by_sample = _turns(steps * np.arange(rows))
    return {
        d: by_slot[:, delays == d].transpose(0, 2, 1) @ by_sample[:, delays == d]
        for d in np.unique(delays)
    }


def zp_link_numpy(x, paths, rate, padding):
    """Modulate, propagate and demodulate zero-padded OTFS with whole delays."""
    frames, M, N = x.shape
    slots = scipy.fft.ifft(x.transpose(0, 2, 1), axis=1, norm="ortho")
    received = np.zeros((frames, N, M + padding), np.complex64)
    for delay, gains in _slot_taps(paths, rate, M + padding, N).items():
        received[..., delay : delay + M] += gains[..., delay : delay + M] * slots
    return scipy.fft.fft(received, axis=1, norm="ortho", overwrite_x=True).transpose(0, 2, 1)


def zp_lmmse_scipy(y, paths, rate, padding, noise_var):
    """Banded normal equations, built for all slots at once and solved one by one."""
    frames, rows, N = y.shape
    M = rows - padding
    received = scipy.fft.ifft(y.transpose(0, 2, 1), axis=1, norm="ortho")
    taps = _slot_taps(paths, rate, rows, N)
    bands = np.zeros((frames, N, padding + 1, M), np.complex64)
    matched = np.zeros((frames, N, M), np.complex64)
    for delay, gains in taps.items():
        column = gains[..., delay : delay + M]
        matched += column.conj() * received[..., delay : delay + M]
        for other, others in taps.items():
            if other <= delay:
                gap = delay - other
                bands[:, :, gap, : M - gap] += (
                    others[..., delay : other + M].conj() * column[..., : M - gap]
                )
    bands[:, :, 0] += np.float32(noise_var)
    for index in np.ndindex(frames, N):
        matched[index] = scipy.linalg.solveh_banded(
            bands[index], matched[index], overwrite_ab=True, lower=True, check_finite=False
        )
    return scipy.fft.fft(matched, axis=1, norm="ortho").transpose(0, 2, 1)


def _ideal_response(paths, grid, span):
    """The 2-D DFT of the paper's truncated stencil, for whole delays."""
    M, N = grid.shape
    bins, q = paths.dopplers[..., None] / grid.doppler_resolution, np.arange(-span, span + 1)
    offsets = bins % 1 + q
    leakage = np.sinc(offsets) / np.sinc(offsets / N) * np.exp(1j * np.pi * offsets * (N - 1) / N)
    spread = np.zeros((*paths.gains.shape, N), np.complex64)
    np.put_along_axis(spread, (np.floor(bins).astype(int) - q) % N, leakage, axis=-1)
    spread *= (paths.gains * _turns(-paths.dopplers * paths.delays))[..., None]
    return _turns(
        -np.outer(np.arange(M), paths.delays[0]) * grid.subcarrier_spacing
    ) @ scipy.fft.fft(spread)


def ep_numpy(y, paths, grid, span, noise_var, is_bpsk, iterations, damping, tolerance):
    """Ideal-pulse EP for BPSK (real FFTs) or QPSK. Settled frames leave the batch."""
    response = _ideal_response(paths, grid, span)
    power, matched = response.real**2 + response.imag**2, response.conj() * scipy.fft.fft2(y)
    forward, back, amplitude, dimensions = scipy.fft.fft2, scipy.fft.ifft2, np.float32(0.5**0.5), 1
    if is_bpsk:
        M, N = grid.shape
        mirror = slice(None), (-np.arange(M) % M)[:, None], -np.arange(N // 2 + 1) % N
        power = (power[..., : N // 2 + 1] + power[mirror]) / 2
        matched = (matched[..., : N // 2 + 1] + matched[mirror].conj()) / 2
        forward, back, amplitude, dimensions = scipy.fft.rfft2, scipy.fft.irfft2, np.float32(1), 2
    weights = np.ones(power.shape[-1], np.float32)
    weights[1:-1] = dimensions
    out = np.empty(y.shape, np.float32 if is_bpsk else np.complex64)
    mean, previous, active = np.zeros_like(out), np.float32(0), np.arange(len(y))
    variance = np.full((len(y), 1, 1), dimensions, np.float32)
    for iteration in range(iterations):
        ridge = np.float32(noise_var) / variance
        inverse = 1 / (power + ridge)
        trace = (inverse @ weights).sum(axis=1)[:, None, None] / np.float32(grid.size)
        gain = np.maximum(1 - ridge * trace, np.float32(1e-6))
        spectrum = matched - power * forward(mean) if iteration else matched
        estimate = mean + back(spectrum * (inverse / gain), overwrite_x=True)
        precision = gain / (np.float32(noise_var) * trace)
        soft = amplitude * np.tanh(estimate.view(np.float32) * (2 * amplitude * precision))
        step = soft - previous
        moving = np.einsum("fij,fij->f", step, step) >= tolerance * grid.size
        if iteration == iterations - 1:
            moving[:] = False
        out[active[~moving]] = estimate[~moving]
        if not moving.any():
            break
        spread = dimensions * (
            1 - np.einsum("fij,fij->f", soft, soft)[:, None, None] / np.float32(grid.size)
        )
        spread = np.maximum(spread, np.float32(1e-9))
        share = np.minimum(spread * precision, np.float32(0.99))
        weight = np.float32(damping) * (share < 0.99)
        boost = weight / (1 - share)
        mean = mean * (1 - weight) + soft.view(out.dtype) * boost - estimate * (boost * share)
        variance, previous = variance * (1 - weight) + spread * boost, soft
        if not moving.all():
            active, mean, variance, previous, power, matched = (
                array[moving] for array in (active, mean, variance, previous, power, matched)
            )
    return out
