"""Zak-OTFS with QPSK, as a careful NumPy user would detect it: densely, and without a matrix."""

import numpy as np
import scipy.fft
import scipy.linalg
from shared_baselines import conjugate_gradients, denoised, inner, turns

NODES = np.array([1, -1]) * 0.5**0.5  # Chebyshev's, within a slot
CHUNK = 16  # frames at once; their arrays then stay in the cache


class Slots:
    """Overlap-save on streams (frames, N, M), with FFTs of `size` that start `lead` early."""

    def __init__(self, wave, size, lead):
        (self.M, self.N), window = wave.grid.shape, wave.shaping.sent
        self.pulse, self.rate, self.size, self.lead = (
            wave.pulses[0],
            wave.grid.sample_rate,
            size,
            lead,
        )
        self.window = np.ascontiguousarray(window.values.T, np.float32)
        self.slots = window.first + np.arange(len(self.window))
        x = 2 * np.arange(self.M) / (self.M - 1) - 1
        self.weights = (0.5 + NODES[:, None, None] * x).astype(np.float32) * self.window
        self.folding = (self.slots % self.N == np.arange(self.N)[:, None]).astype(np.float32)

    def _spectra(self, delays, dopplers, size):
        frequencies = np.fft.fftfreq(size) + np.array([-1, 0, 1])[:, None, None, None]
        grid, table = np.linspace(0, self.pulse.edge, self.pulse.table().size), self.pulse.table()
        sizes = np.interp(abs(frequencies + dopplers[..., None]), grid, table, right=0)
        sizes *= np.interp(abs(frequencies), grid, table, right=0)
        return (sizes.astype(np.float32) * turns(-frequencies * delays[:1, :, None])).sum(axis=0)

    def responses(self, gains, delays, dopplers):
        """At the nodes, (frames, nodes, slots, size); and of the cells, (frames, N, M)."""
        delays, dopplers = delays * self.rate, dopplers / self.rate
        times = self.slots * self.M + (self.M - 1) / 2 * (1 + np.append(NODES, 0)[:, None])
        phases = turns(dopplers[:, None, None] * (times[..., None] - delays[:, None, None]))
        phases *= gains.astype(np.complex64)[:, None, None]
        by_slot = self.folding * np.mean(self.window**2, axis=1) @ phases[:, 2]
        at_nodes = phases[:, :2] @ self._spectra(delays, dopplers, self.size)[:, None]
        return at_nodes, by_slot @ self._spectra(delays, dopplers, self.M)

    def _fold(self, slots):
        out = np.zeros((len(slots), self.N, self.M), np.complex64)
        first = self.slots[0]
        for start in range(first // self.N * self.N, self.slots[-1] + 1, self.N):
            low, high = max(start, first), min(start + self.N, self.slots[-1] + 1)
            out[:, low - start : high - start] += slots[:, low - first : high - first]
        return out

    def _segments(self, x):
        M, lead = self.M, self.lead
        out = np.zeros((len(x), len(self.slots), self.size), np.complex64)
        own = np.multiply(x[:, self.slots % self.N], self.window, out=out[..., lead : lead + M])
        out[:, 1:, :lead], out[:, :-1, lead + M :] = (
            own[:, :-1, -lead:],
            own[:, 1:, : self.size - lead - M],
        )
        return scipy.fft.fft(out, overwrite_x=True)

    def forward(self, responses, x):
        terms = scipy.fft.ifft(responses * self._segments(x)[:, None], overwrite_x=True)
        return self._fold((terms[..., self.lead : self.lead + self.M] * self.weights).sum(axis=1))

    def at_rest(self, response, x):
        filtered = scipy.fft.ifft(response * self._segments(x), overwrite_x=True)
        return self._fold(filtered[..., self.lead : self.lead + self.M] * self.window)

    def adjoint(self, conjugates, y):
        M, lead = self.M, self.lead
        terms = np.zeros(conjugates.shape, np.complex64)
        np.multiply(y[:, None, self.slots % self.N], self.weights, out=terms[..., lead : lead + M])
        terms = scipy.fft.fft(terms, overwrite_x=True)
        terms *= conjugates
        out = scipy.fft.ifft(terms.sum(axis=1), overwrite_x=True)
        own = out[..., lead : lead + M]
        own[:, :-1, -lead:] += out[:, 1:, :lead]
        own[:, 1:, : self.size - lead - M] += out[:, :-1, lead + M :]
        return self._fold(own * self.window)


def _precondition(inverse, r):
    return scipy.fft.ifft(scipy.fft.fft(r) * inverse, overwrite_x=True)


def _ep_chunk(slots, colour, noise_cells, y, paths, noise_var, ep):
    def product(R, conjugates, ratio, p):
        """With ratio H H^H + G."""
        return slots.forward(R, ratio * slots.adjoint(conjugates, p)) + slots.at_rest(colour, p)

    cells = slots.M * slots.N
    R, gains = slots.responses(paths.gains, paths.delays, paths.dopplers)
    conjugates, powers = R.conj(), abs(gains) ** 2
    received = scipy.fft.ifft(y.swapaxes(1, 2), axis=1, norm="ortho")
    mean, z, matched, soft, out = np.zeros((5, *received.shape), np.complex64)
    frames, variance = np.arange(len(y)), np.ones((len(y), 1, 1), np.float32)
    for iteration in range(ep.iterations):
        ratio, left = variance / np.float32(noise_var), received.copy()
        inverse = 1 / (ratio * powers + noise_cells)
        alpha = np.minimum((inverse * noise_cells).mean(axis=(1, 2), keepdims=True), 1 - 1e-6)
        if iteration:
            left -= slots.forward(R, scipy.fft.ifft(mean, axis=1, norm="ortho") + ratio * matched)
            left -= slots.at_rest(colour, z)
        enough = 0.02 * noise_var * cells * (alpha * np.sqrt(1 - alpha)).ravel()
        model = R, conjugates, ratio
        z = z + conjugate_gradients(product, model, _precondition, inverse, left, enough)
        matched = slots.adjoint(conjugates, z)
        change = scipy.fft.fft(matched, axis=1, norm="ortho")
        out[frames] = estimates = np.ascontiguousarray(mean + change * (ratio / (1 - alpha)))
        precision, before = (1 - alpha) / (variance * alpha), soft
        soft, mean, variance = denoised(estimates, precision, mean, variance, ep.damping)
        going = inner(soft - before, soft - before).ravel() > ep.tolerance * cells
        if not going.any():
            break
        if not going.all():
            state = frames, R, conjugates, powers, received, mean, variance, soft, z, matched
            frames, R, conjugates, powers, received, mean, variance, soft, z, matched = (
                a[going] for a in state
            )
    return out.swapaxes(1, 2)


def _prepared(wave):
    """The library's FFT size for Veh-A at 14 dB, and the noise's filter and cells."""
    slots = Slots(wave, 56, 13)
    colour, cells = slots.responses(np.ones((1, 1)), np.zeros((1, 1)), np.zeros((1, 1)))
    return slots, colour[0, 0, 0], cells[0].real


def ep_numpy(y, paths, wave, noise_var, ep):
    """The library's algorithm, in single precision and batches."""
    shared, parts = _prepared(wave), [slice(i, i + CHUNK) for i in range(0, len(y), CHUNK)]
    return np.concatenate([_ep_chunk(*shared, y[i], paths[i], noise_var, ep) for i in parts])


def lmmse_dense(y, paths, wave, noise_var):
    """Builds each frame's matrix between the samples, and solves by Cholesky's factorization."""
    slots, colour, _ = _prepared(wave)
    impulses = np.eye(wave.grid.size, dtype=np.complex64).reshape(-1, slots.N, slots.M)
    noise = np.float32(noise_var) * slots.at_rest(colour, impulses).reshape(len(impulses), -1).T
    received, out = scipy.fft.ifft(y.swapaxes(1, 2), axis=1, norm="ortho"), []
    for R, frame in zip(
        slots.responses(paths.gains, paths.delays, paths.dopplers)[0], received, strict=True
    ):
        H = slots.forward(R, impulses).reshape(len(impulses), -1).T
        system = scipy.linalg.blas.cherk(1.0, H, 1.0, noise)
        z = scipy.linalg.cho_solve(
            scipy.linalg.cho_factor(system, check_finite=False), frame.ravel()
        )
        out.append((z.conj() @ H).conj().reshape(frame.shape))
    return scipy.fft.fft(out, axis=1, norm="ortho").swapaxes(1, 2)
