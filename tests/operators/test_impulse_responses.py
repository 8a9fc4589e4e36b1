"""Any time-varying filter, against the sum that defines it."""

import numpy as np
import pytest

import otfs_fast as of

GRID, QPSK = of.Grid(12, 4), of.Constellation.named("qpsk")
RATE, LAGS = GRID.sample_rate, np.array([-2, -1, 0, 1, 3])
WAVES = {
    **{prefix: of.OTFS(GRID, prefix, 3) for prefix in ("cp", "zp", "rcp", "rzp")},
    "none": of.OTFS(GRID, "none"),
    "windows": of.OTFS(GRID, "cp", 3, tx_window=np.linspace(0.8, 1.2, 48).reshape(12, 4)),
    "ofdm": of.OFDM(GRID, 3),
    "otsm": of.OTSM(GRID, "zp", 3),
    "dft-s-ofdm": of.DFTsOFDM(GRID, 3),
    "afdm": of.AFDM(GRID, 3),
    "ocdm": of.OCDM(GRID, 3),
}
SHAPED = {"zak": of.ZakOTFS(GRID), "oddm": of.ODDM(GRID, 3)}


def noise(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [0.5**0.5, 0.5**0.5 * 1j]


def direct_sum(samples, gains, lags):
    """`r[n] = sum_p g_p[n] s[n - lag_p]`."""
    n = samples.shape[-1]
    received = np.zeros(samples.shape, complex)
    for gain, lag in zip(gains, lags, strict=True):
        for time in range(max(lag, 0), min(n, n + lag)):
            received[..., time] += gain[time] * samples[..., time - lag]
    return received


def filter_and_matrix(wave, gains):
    """From gains `(n_rx, n_tx, lags, samples)`."""
    factor = getattr(wave, "oversampling", 1)
    sent = wave.modulate(np.eye(GRID.size).reshape(-1, *GRID.shape))
    blocks = [
        [wave.demodulate(direct_sum(sent, pair, LAGS * factor)) for pair in row] for row in gains
    ]
    matrix = np.block([[block.reshape(GRID.size, -1).T for block in row] for row in blocks])
    if gains.shape[:2] == (1, 1):
        response = of.ImpulseResponse(gains[0, 0], LAGS / RATE, RATE * factor)
        return of.WaveformChannel(wave, response), matrix
    return of.MimoChannel(wave, of.ImpulseResponse(gains, LAGS / RATE, RATE * factor)), matrix


def frame_shape(antennas):
    return GRID.shape if antennas == (1, 1) else (antennas[1], *GRID.shape)


@pytest.mark.parametrize("name", [None, *WAVES])
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.complex64, 2e-5), (complex, 1e-10)])
def test_propagate_is_the_direct_sum(name, dtype, tolerance, rng):
    wave = WAVES.get(name)
    samples = wave.modulate(noise(rng, *GRID.shape)) if wave else noise(rng, 50)
    gains = noise(rng, len(LAGS), len(samples))
    response = of.ImpulseResponse(gains, LAGS / RATE, RATE)
    received = of.propagate(samples.astype(dtype), response, RATE, waveform=wave)
    assert received.dtype == dtype
    np.testing.assert_allclose(received, direct_sum(samples, gains, LAGS), atol=tolerance)


@pytest.mark.parametrize("antennas", [(1, 1), (3, 2)])
@pytest.mark.parametrize("name", WAVES)
def test_the_channel_its_adjoint_and_lmmse_are_those_of_the_direct_sum(name, antennas, rng):
    wave = WAVES[name]
    H, matrix = filter_and_matrix(wave, noise(rng, *antennas, len(LAGS), wave.n_samples) / 5**0.5)
    x = noise(rng, *frame_shape(antennas))
    y = H.apply(x)
    np.testing.assert_allclose(y.ravel(), matrix @ x.ravel(), atol=1e-9)
    np.testing.assert_allclose(H.adjoint(y).ravel(), matrix.conj().T @ y.ravel(), atol=1e-9)
    np.testing.assert_allclose(H.to_sparse().toarray(), matrix, atol=1e-9)
    weights = np.linalg.solve(matrix.conj().T @ matrix + 0.1 * np.eye(x.size), matrix.conj().T)
    dense = weights @ y.ravel()
    for solver in ("exact", "iterative"):
        found = of.LMMSE(solver=solver).detect(y, H, 0.1, QPSK).solution
        # The estimates are unbiased, and this gives them their bias back.
        gains = (found.precisions / (1 + found.precisions)).reshape(-1, 1)
        biased = (found.estimates.reshape(len(gains), -1) * gains).ravel()
        assert np.linalg.norm(biased - dense) < 1e-4 * np.linalg.norm(dense), solver


DETECTORS = {
    "ep": of.EP(),
    "exact ep": of.EP(solver="exact"),
    "iterative ep": of.EP(solver="iterative"),
    "lmmse": of.LMMSE(),
    "iterative lmmse": of.LMMSE(solver="iterative"),
    "mp": of.MessagePassing(),
    "gibbs": of.Gibbs(sweeps=30),
}


@pytest.mark.parametrize("antennas", [(1, 1), (3, 2)])
@pytest.mark.parametrize("name", WAVES | SHAPED)
def test_every_detector_allows_for_early_taps(name, antennas, rng):
    """The strongest tap is early, so a detector that dropped or misplaced it would guess."""
    wave = (WAVES | SHAPED)[name]
    sizes = np.array([0.1, 1, 0.6, 0.1, 0.1])[:, None]
    sizes = sizes * (np.eye(*antennas) + 0.2)[..., None, None]
    times = np.linspace(0, 1, wave.n_samples)
    turns = rng.random((*antennas, 5, 1)) + rng.uniform(-0.3, 0.3, (5, 1)) * times
    H, matrix = filter_and_matrix(wave, sizes * np.exp(2j * np.pi * turns))
    bits = rng.integers(0, 2, 2 * matrix.shape[1])
    x = QPSK.map(bits).reshape(frame_shape(antennas))
    y = (matrix @ x.ravel()).reshape(H.apply(x).shape)
    np.testing.assert_allclose(H.apply(x), y, atol=2e-4 if name in SHAPED else 1e-9)
    errors = {
        label: np.count_nonzero(detector.detect(y, H, 1e-3, QPSK, rng=1).bits.ravel() != bits)
        for label, detector in DETECTORS.items()
    }
    assert errors == dict.fromkeys(DETECTORS, 0)
    if name != "windows":  # one tap cannot undo the interference between slots
        assert np.mean(of.OneTap().detect(y, H, 1e-3, QPSK).bits.ravel() != bits) < 0.2


@pytest.mark.parametrize("prefix", ["cp", "zp", "rcp", "rzp", "none"])
def test_an_mrc_pass_combines_the_early_taps_too(prefix, rng):
    wave, N = WAVES[prefix], GRID.N
    H, matrix = filter_and_matrix(wave, noise(rng, 1, 1, len(LAGS), wave.n_samples))
    y = H.apply(rng.choice(QPSK.points, GRID.shape))
    x, expected = of.OneTap().detect(y, H, 0.3, QPSK).symbols, np.empty(GRID.shape, complex)
    back = np.fft.fft(np.eye(N), norm="ortho")
    for row in range(GRID.M):
        columns = matrix[:, N * row : N * row + N] @ back
        combined = columns.conj().T @ (y.ravel() - matrix @ x.ravel())
        expected[row] = x[row] + back @ (combined / (abs(columns) ** 2).sum(axis=0))
        x[row] = QPSK.map(QPSK.demap(expected[row]))
    np.testing.assert_allclose(of.MRC(1).detect(y, H, 0.3, QPSK).estimates, expected, atol=1e-8)


@pytest.mark.parametrize("name", ["ideal", "cp", "rcp", "ofdm", *SHAPED])
def test_snapshots_of_rays_between_samples_are_those_rays(name, rng):
    wave, delays = (WAVES | SHAPED).get(name, GRID), np.array([0, 0.4, 2.3]) / RATE
    paths = of.Paths(noise(rng, 6), delays.repeat(2), rng.uniform(-2e3, 2e3, 6))
    # Snapshots count from the first sample, and Zak-OTFS's time from the frame's middle.
    late = np.arange(200) / 6e4 - getattr(wave, "time_origin", 0) - paths.delays[:, None]
    rays = paths.gains[:, None] * np.exp(2j * np.pi * paths.dopplers[:, None] * late)
    response, x = of.ImpulseResponse(rays[::2] + rays[1::2], delays, 6e4), noise(rng, *GRID.shape)

    def outputs(channel):
        yield of.channel_response(wave, channel)
        if wave is GRID:
            yield of.IdealChannel(GRID, channel).apply(x)
        else:
            yield of.WaveformChannel(wave, channel, delay_model="continuous").apply(x)
            yield of.propagate(wave.modulate(x), channel, RATE, waveform=wave)

    for found, expected in zip(outputs(response), outputs(paths), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-4 if name in SHAPED else 1e-7)
