"""The equations in their plainest form, sharing no code with the library."""

import itertools
from functools import lru_cache

import numpy as np
from scipy.linalg import hadamard
from scipy.special import logsumexp

import otfs_fast as of

PREFIXES = ["cp", "zp", "rcp", "rzp", "none"]
KINDS = [*PREFIXES, "ofdm", "otsm", "afdm", "ocdm"]
DELAY_MODELS = ["sampled", "continuous"]
NAMES = ["bpsk", "qpsk", "8psk", "16qam", "64qam", "256qam"]


def turn(x):
    return np.exp(2j * np.pi * np.asarray(x))


def normal(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def random_paths(rng, grid, count=3, max_delay=2, whole_delays=True, batch=()):
    shape = (*batch, count)
    delays = (
        rng.integers(max_delay + 1, size=shape)
        if whole_delays
        else rng.uniform(0, max_delay, shape)
    )
    dopplers = rng.uniform(-0.45, 0.45, shape) * grid.subcarrier_spacing
    return of.Paths(normal(rng, *shape) / np.sqrt(count), delays / grid.sample_rate, dopplers)


def random_frames(rng, constellation, *shape):
    bits = rng.integers(
        2, size=(*shape[:-2], shape[-2] * shape[-1] * constellation.bits_per_symbol)
    )
    return bits, constellation.map(bits).reshape(shape)


def each_path(paths):
    return zip(paths.gains, paths.delays, paths.dopplers, strict=True)


def isfft(x):
    M, N = x.shape
    m, n = np.arange(M), np.arange(N)
    return turn(-np.outer(m, m) / M) @ x @ turn(np.outer(n, n) / N) / np.sqrt(M * N)


def sfft(X):
    return isfft(X.conj()).conj()


def ideal_matrix(grid, paths, span=None):
    M, N = grid.shape
    H = np.zeros((M * N, M * N), complex)
    for gain, delay, doppler in each_path(paths):
        alpha, bins = delay * M * grid.subcarrier_spacing, doppler * N / grid.subcarrier_spacing
        beta = int(np.floor(bins + 1e-12))
        residues = range(N) if span is None else {q % N for q in range(-span, span + 1)}
        along_doppler = sum(
            turn((q + bins - beta) * np.arange(N) / N).mean() * np.roll(np.eye(N), beta - q, axis=0)
            for q in residues
        )
        along_delay = sum(
            turn((d - alpha) * np.arange(M) / M).mean() * np.roll(np.eye(M), d, axis=0)
            for d in range(M)
        )
        H += gain * turn(-doppler * delay) * np.kron(along_delay, along_doppler)
    return H


def propagation_matrix(length, paths, rate):
    t = np.arange(length)
    matrix = np.zeros((length, length), complex)
    for gain, delay, doppler in each_path(paths):
        offset = t[:, None] - t - np.round(delay * rate, 11)
        window = np.i0(6.5 * np.sqrt(np.clip(1 - (offset / 16) ** 2, 0, 1))) / np.i0(6.5)
        taps = np.sinc(offset) * window * (abs(offset) < 16)
        matrix += gain * turn(doppler * (t / rate - delay))[:, None] * taps
    return matrix


@lru_cache(maxsize=2)
def precoder_matrix(wave):
    """From C-order symbols to time samples, slot by slot."""
    (M, N), K = wave.grid.shape, wave.grid.size
    n = np.arange(K)[:, None]
    if isinstance(wave, of.AFDM):
        return turn(wave.c1 * n**2 + wave.c2 * n.T**2 + n * n.T / K) / np.sqrt(K)
    if isinstance(wave, of.OCDM):
        return turn(1 / 8 - (n.T + K % 2 / 2 - n) ** 2 / (2 * K)) / np.sqrt(K)
    return np.einsum("nk,il->nilk", walsh(N), np.eye(M)).reshape(K, K)


def walsh(N):
    rows = hadamard(N)
    return rows[np.argsort((np.diff(rows) != 0).sum(axis=1))] / np.sqrt(N)


def slots_of(wave, x):
    """Time samples, a row a slot."""
    M, N = x.shape
    if not isinstance(wave, of.OTFS | of.OFDM):
        return (precoder_matrix(wave) @ x.ravel()).reshape(N, M)
    X = x if isinstance(wave, of.OFDM) else isfft(x)
    if getattr(wave, "tx_window", None) is not None:
        X = X * wave.tx_window
    return (turn(np.outer(np.arange(M), np.arange(M)) / M) @ X / np.sqrt(M)).T


def modulate(wave, x):
    return signal_matrix(wave, np.arange(wave.n_samples)) @ slots_of(wave, x).ravel()


def demodulate(wave, r):
    (M, N), L, prefix = wave.grid.shape, wave.prefix_length, wave.prefix
    if prefix == "rzp":
        r = r[: M * N] + np.append(r[M * N :], np.zeros(M * N - L))
    slots = r[L:].reshape(N, M) if prefix == "rcp" else r.reshape(N, -1)
    slots = slots[:, L:] if prefix == "cp" else slots
    if isinstance(wave, of.OTSM):
        return slots.T @ walsh(N)
    if not isinstance(wave, of.OTFS | of.OFDM):
        return (precoder_matrix(wave).conj().T @ slots.ravel()).reshape(M, N)
    rows = np.arange(slots.shape[1])
    Y = turn(-np.outer(rows, rows) / rows.size) @ slots.T / np.sqrt(rows.size)
    if getattr(wave, "rx_window", None) is not None:
        Y = Y * wave.rx_window
    return Y if isinstance(wave, of.OFDM) else sfft(Y)


def signal_matrix(wave, times):
    """From time samples, slot by slot, to the signal at these times."""
    (M, N), L, prefix = wave.grid.shape, wave.prefix_length, wave.prefix
    times = np.round(times, 11)
    slot, t = np.divmod(times - L * (prefix == "rcp"), M + L if prefix in ("cp", "zp") else M)
    weight = (times >= 0) * (slot < N) * ((t < M) | (prefix == "cp")) + 0j
    if isinstance(wave, of.AFDM):
        whole = np.floor(times - L)
        weight *= turn(wave.c1 * (whole**2 - (whole % (M * N)) ** 2))
    f, since = np.fft.fftfreq(M), t - L * (prefix == "cp")
    pulses = turn(np.outer(since, f)) @ turn(-np.outer(f, np.arange(M))) / M * weight[:, None]
    is_own = slot[:, None] % N == np.arange(N)
    return (is_own[..., None] * pulses[:, None]).reshape(len(times), M * N)


def stream_matrix(wave, paths, delay_model):
    """From time samples, slot by slot, to the stream that is heard."""
    t, rate = np.arange(wave.n_samples), wave.grid.sample_rate
    if delay_model == "sampled":
        return propagation_matrix(t.size, paths, rate) @ signal_matrix(wave, t)
    return sum(
        gain * turn(doppler * (t / rate - delay))[:, None] * signal_matrix(wave, t - delay * rate)
        for gain, delay, doppler in each_path(paths)
    )


def waveform_matrix(wave, paths, delay_model="sampled"):
    stream = stream_matrix(wave, paths, delay_model)
    impulses = np.eye(wave.grid.size).reshape(-1, *wave.grid.shape)
    received = stream @ np.array([slots_of(wave, e).ravel() for e in impulses]).T
    return np.array([demodulate(wave, column).ravel() for column in received.T]).T


def grid_for(kind, M, N):
    """OTSM needs a power of two."""
    return of.Grid(M, 1 << (N - 1).bit_length() if kind == "otsm" else N)


def make_waveform(kind, grid, length):
    if kind == "afdm":
        return of.AFDM(grid, length, c1=0.0371, c2=0.0123)
    if kind in ("ofdm", "ocdm"):
        return (of.OFDM if kind == "ofdm" else of.OCDM)(grid, length)
    if kind == "otsm":
        return of.OTSM(grid, "zp", length)
    return of.OTFS(grid, kind, {"none": 0, "rzp": min(length, grid.size)}.get(kind, length))


def channel_and_matrix(kind, grid, paths, length=2, delay_model="sampled"):
    if kind == "ideal":
        return of.IdealChannel(grid, paths), ideal_matrix(grid, paths)
    wave = make_waveform(kind, grid, length)
    H = of.WaveformChannel(wave, paths, delay_model=delay_model)
    return H, waveform_matrix(wave, paths, delay_model)


def mimo_channel_and_matrix(rng, kind, grid, antennas, count, delay_model, shared=True):
    drawn = random_paths(rng, grid, count, min(2, grid.M - 1), False, () if shared else antennas)
    gains = normal(rng, *antennas, count) / np.sqrt(count)
    paths = of.Paths(gains, drawn.delays, drawn.dopplers / 3)
    blocks = [
        [channel_and_matrix(kind, grid, paths[r, t], 2, delay_model)[1] for t in range(antennas[1])]
        for r in range(antennas[0])
    ]
    carrier = grid if kind == "ideal" else make_waveform(kind, grid, 2)
    return of.MimoChannel(carrier, paths, delay_model=delay_model), np.block(blocks)


def matched_filter(received, pilot):
    n = np.arange(pilot.size)
    shifted = pilot[(n - n[:, None]) % pilot.size]
    return (received * shifted.conj()) @ turn(-(np.outer(n, n) % pilot.size) / pilot.size)


def pilot_channel(pilot, gains, delays, dopplers):
    n = np.arange(pilot.size)
    taps = zip(gains, delays, dopplers, strict=True)
    return sum(a * turn(w * n / pilot.size) * np.roll(pilot, d) for a, d, w in taps)


def label_bits(count):
    return np.array(list(itertools.product([0, 1], repeat=count.bit_length() - 1)))


def llr(points, symbols, noise_var, prior=0):
    bits = label_bits(points.size)
    prior = np.zeros((symbols.size, bits.shape[1])) + prior
    metrics = (
        -(abs(symbols[:, None] - points) ** 2) / np.reshape(noise_var, (-1, 1)) - prior @ bits.T
    )
    sides = [logsumexp(metrics[:, b == 0], 1) - logsumexp(metrics[:, b == 1], 1) for b in bits.T]
    return np.array(sides).T.ravel()


def all_costs(H, y, points):
    """The cost of every vector, in the order of their labels read as digits."""
    vectors = np.array(list(itertools.product(points, repeat=H.shape[1])))
    return (abs(y - vectors @ H.T) ** 2).sum(axis=1)


def lmmse(matrix, y, noise_var):
    """The biased estimates, and their gains."""
    W = np.linalg.solve(
        matrix.conj().T @ matrix + noise_var * np.eye(matrix.shape[1]), matrix.conj().T
    )
    return W @ y.ravel(), np.einsum("ij,ji->i", W, matrix).real


def denoise(points, estimates, variance):
    metrics = -(abs(estimates[:, None] - points) ** 2) / np.reshape(variance, (-1, 1))
    weights = np.exp(metrics - logsumexp(metrics, axis=1, keepdims=True))
    mean = weights @ points
    return mean, weights @ abs(points) ** 2 - abs(mean) ** 2


def ep(H, y, noise_var, points, iterations, damping, groups, together=None, shared=None, prior=0):
    """The section on EP of docs/methods.md. Returns the last estimates, and LLRs less the prior.

    The cells of one of `groups` share a variance. `together` lists the antennas that are denoised
    together, and `shared(V)` replaces the mean of the inverse's diagonal.
    """
    cells, inv = len(groups), np.linalg.inv
    together = together or [[0]]
    n, width = H.shape[1] // cells, points.size.bit_length() - 1
    is_joint = sum(np.outer(*[np.isin(range(n), members)] * 2) for members in together)
    prior = np.broadcast_to(prior, H.shape[1] * width).reshape(n, cells, width)
    pooling = (groups[:, None] == groups) / np.bincount(groups)[groups][:, None]

    def times(matrices, vectors):
        return np.einsum("cij,cj->ci", matrices, vectors)

    def denoised(r, precision):
        mean, C, llrs = np.zeros((cells, n), complex), np.zeros((cells, n, n), complex), 0 * prior
        for members in map(np.array, together):
            labels = np.indices([points.size] * len(members)).reshape(len(members), -1).T
            x, bits, own = (
                points[labels],
                label_bits(points.size)[labels],
                (members[:, None], members),
            )
            gaps = x - r[:, None, members]
            logs = -(gaps.conj() @ precision[:, *own] * gaps).sum(axis=2).real
            logs -= np.einsum("acb,kab->ck", prior[members], bits)
            weights = np.exp(logs - logsumexp(logs, axis=1, keepdims=True))
            mean[:, members] = weights @ x
            gaps = x - mean[:, None, members]
            C[:, *own] = (gaps * weights[..., None]).swapaxes(1, 2) @ gaps.conj()
            for a, b in np.ndindex(len(members), width):
                sides = [logsumexp(logs[:, bits[:, a, b] == side], axis=1) for side in (0, 1)]
                llrs[members[a], :, b] = sides[0] - sides[1] - prior[members[a], :, b]
        return mean, np.tensordot(pooling, C, 1) + 1e-9 * np.eye(n), llrs.ravel()

    prior = prior.astype(float)
    m, V, _ = denoised(np.zeros((cells, n)), np.zeros((cells, n, n)))
    gram, diagonal = H.conj().T @ H / noise_var, np.arange(cells)
    for _ in range(iterations):
        system = gram.reshape(n, cells, n, cells).copy()
        system[:, diagonal, :, diagonal] += inv(V)
        Sigma = inv(system.reshape(gram.shape))
        change = (Sigma @ (H.conj().T @ (y - H @ m.T.ravel())) / noise_var).reshape(n, cells).T
        S = np.tensordot(pooling, Sigma.reshape(system.shape)[:, diagonal, :, diagonal], 1)
        S = (S if shared is None else shared(V[0]) + 0 * S) * is_joint
        Lambda = inv(S) - inv(V)
        r = m + times(inv(S @ Lambda), change)
        soft, C, llrs = denoised(r, Lambda)
        step = np.zeros((cells, n))
        for members in map(np.array, together):
            shares = np.linalg.eigvals((C @ Lambda)[:, members[:, None], members]).real
            step[:, members] = damping * (shares.max(axis=1, keepdims=True) < 0.99)
        new = inv(inv(C) - Lambda)
        m = m + step * (soft + times(new @ Lambda, soft - r) - m)
        V = V + step[..., None] * (new - V)
    return r.T.ravel(), llrs


def message_passing(H, y, noise_var, points, iterations, damping):
    """With whole distributions on the edges; the log-posteriors at each iteration."""
    pmf, history = np.full((*H.shape, points.size), 1 / points.size), []
    for _ in range(iterations):
        means = H * (pmf @ points)
        variances = abs(H) ** 2 * (pmf @ abs(points) ** 2) - abs(means) ** 2
        others = means.sum(axis=1, keepdims=True) - means
        spread = variances.sum(axis=1, keepdims=True) - variances + noise_var
        logs = (
            -(abs((y[:, None] - others)[..., None] - H[..., None] * points) ** 2)
            / spread[..., None]
        )
        total = logs.sum(axis=0)
        history.append(total - logsumexp(total, axis=1, keepdims=True))
        extrinsic = total - logs
        pmf = (
            damping * np.exp(extrinsic - logsumexp(extrinsic, 2, keepdims=True))
            + (1 - damping) * pmf
        )
    return history


def assert_close(actual, expected, dtype=np.complex128, slack=1):
    tolerance = slack * (3e-6 if np.dtype(dtype).char in "fF" else 1e-11)
    assert np.shape(actual) == np.shape(expected)
    np.testing.assert_allclose(
        actual, expected, atol=tolerance * max(1, np.abs(expected).max(initial=0)), rtol=0
    )


def assert_rate(count, trials, probability, sigmas=4.5):
    """A binomial count, within a bound that chance passes but once in 150,000."""
    assert (
        abs(count - trials * probability)
        <= sigmas * np.sqrt(trials * probability * (1 - probability)) + 1
    )


def assert_near(point, expected, sigmas=4.5):
    """Within `sigmas` standard errors; the 95% interval's lower half is 1.96 of them."""
    assert point.bit_errors > 200
    assert abs(point.ber - expected) < sigmas * (point.ber - point.ber_low) / 1.96
