"""ML against an exhaustive search in NumPy, and the BCJR decoder against a tuned one in numba."""

import numpy as np
import pytest
from numba import njit

import otfs_fast as of

BPSK, SMALL = of.Constellation.named("bpsk"), of.Grid(4, 4)
WORDS = (np.arange(2**16)[:, None] >> np.arange(16) & 1).astype(np.uint8)
SYMBOLS = BPSK.map(WORDS).real.astype(np.float32)


def exhaustive(y, matrices):
    """Real symbols need only the real parts of the Gram matrix and the matched filter."""
    bits = []
    for seen, H in zip(y.reshape(len(y), -1), matrices, strict=True):
        gram, matched = (H.conj().T @ H).real, (H.conj().T @ seen).real
        linear = SYMBOLS @ gram.astype(np.float32) - 2 * matched.astype(np.float32)
        bits.append(WORDS[np.einsum("ws,ws->w", linear, SYMBOLS).argmin()])
    return np.array(bits)


@pytest.mark.parametrize("name", ["otfs-fast", "otfs-fast, with LLRs", "NumPy, exhaustive"])
def test_maximum_likelihood(measure, name):
    delays, dopplers, frames = *np.array([[0, 0, 1, 1], [0, 1, 0, 1]]), 256
    fading = of.Fading(delays / SMALL.sample_rate, dopplers=dopplers / SMALL.frame_duration)
    paths, noise_var = fading.draw(frames, rng=1), 10**-1.5
    H, bits = of.IdealChannel(SMALL, paths), np.random.default_rng(1).integers(2, size=(frames, 16))
    y = of.awgn(H.apply(BPSK.map(bits).reshape(frames, 4, 4)), noise_var, rng=2)
    matrices = [of.IdealChannel(SMALL, paths[i]).to_sparse().toarray() for i in range(frames)]

    def detect():
        if "NumPy" in name:
            return exhaustive(y, matrices)
        found = of.ML().detect(y, H, noise_var, BPSK, threads=1)
        return found.llr < 0 if "LLRs" in name else found.bits

    group = "ML on 4 x 4 BPSK at 15 dB, per frame"
    measure(group, name, detect, frames, lambda found: f"{(found != bits).sum()} bit errors", 3)


@njit(fastmath=True, error_model="numpy")
def numba_bcjr(llr, words):
    """Probabilities in single precision, by butterflies: the LLRs of the inputs and the outputs.

    Both generators have their first and last bits set, so a butterfly has two branch metrics.
    """
    blocks, steps, _ = llr.shape
    half, one = words.size // 4, np.float32(1)
    first, second = (words[: 2 * half : 2] & 1) == 1, (words[: 2 * half : 2] >> 1) == 1
    out, forward = (
        np.empty((blocks, steps, 3), np.float32),
        np.zeros((steps + 1, 2 * half), np.float32),
    )
    straight, crossed = np.empty((2, steps, half), np.float32)
    later, earlier = np.empty((2, 2 * half), np.float32)
    forward[0, 0] = 1
    for block in range(blocks):
        for t in range(steps):
            p, q = np.exp(-llr[block, t, 0]), np.exp(-llr[block, t, 1])
            a, b, g, h, total = forward[t], forward[t + 1], straight[t], crossed[t], np.float32(0)
            for j in range(half):
                g[j] = (p if first[j] else one) * (q if second[j] else one)
                h[j] = (one if first[j] else p) * (one if second[j] else q)
            for j in range(half):
                b[j] = a[2 * j] * g[j] + a[2 * j + 1] * h[j]
                b[j + half] = a[2 * j] * h[j] + a[2 * j + 1] * g[j]
                total += b[j] + b[j + half]
            for j in range(2 * half):
                b[j] *= one / total
        later[:], later[0] = 0, 1
        for t in range(steps - 1, -1, -1):
            a, g, h = forward[t], straight[t], crossed[t]
            total = u0 = u1 = p0 = p1 = q0 = q1 = np.float32(1e-30)
            for j in range(half):
                low, high, even, odd = later[j], later[j + half], a[2 * j], a[2 * j + 1]
                earlier[2 * j], earlier[2 * j + 1] = (
                    g[j] * low + h[j] * high,
                    h[j] * low + g[j] * high,
                )
                total += (g[j] + h[j]) * (low + high)
                u0 += (even * g[j] + odd * h[j]) * low
                u1 += (even * h[j] + odd * g[j]) * high
                same, other = (even * low + odd * high) * g[j], (odd * low + even * high) * h[j]
                p0, p1 = p0 + (other if first[j] else same), p1 + (same if first[j] else other)
                q0, q1 = q0 + (other if second[j] else same), q1 + (same if second[j] else other)
            for j in range(2 * half):
                later[j] = earlier[j] * (one / total)
            out[block, t] = np.log(u0 / u1), np.log(p0 / p1), np.log(q0 / q1)
    return out


@pytest.mark.parametrize("name", ["otfs-fast", "numba"])
def test_bcjr(measure, name):
    code, rng = of.Convolutional(4090), np.random.default_rng(1)
    bits, variance = rng.integers(2, size=(64, code.k)), 10**-0.25
    seen = 1 - 2.0 * code.encode(bits) + rng.normal(0, variance**0.5, (64, code.n))
    llr = (2 * seen / variance).astype(np.float32)

    def decode():
        if name == "numba":
            return numba_bcjr(llr.reshape(64, -1, 2), code._words)[:, : code.k, 0] < 0
        return code.decode(llr, threads=1).bits

    decode()
    group = "BCJR on 64 states and 4096 steps, per block"
    measure(group, name, decode, 64, lambda found: f"BER {(found != bits).mean():.2e}", 5)
