import numpy as np
import pytest
import reference as ref

import otfs_fast as of


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_the_kernels_fft_at_every_radix_in_every_place(simd, rng, dtype):
    """A fractional delay between ideal pulses is a phase ramp between two transforms."""
    for M in [*range(1, 100), 121, 128, 169, 216, 512, 624, 961, 1023, 1024, 1200, 3276]:
        grid, x = of.Grid(M, 1), ref.normal(rng, M, 1).astype(dtype)
        H = of.IdealChannel(grid, of.Paths(1, 0.3 / grid.sample_rate, 0))
        ramp = np.exp(-2j * np.pi * 0.3 * np.arange(M) / M)
        ref.assert_close(H.apply(x)[:, 0], np.fft.ifft(np.fft.fft(x[:, 0]) * ramp), dtype)


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
@pytest.mark.parametrize("M", [16, 20, 32, 37, 48, 64, 128, 256])
def test_weights_inside_its_first_and_last_passes(simd, rng, M, dtype):
    """Many slow paths make a few terms diag(time) IFFT diag(frequency), for each pair."""
    wave = of.OTFS(of.Grid(M, 1), "cp", 3)
    drawn = ref.random_paths(rng, wave.grid, 20, 3, whole_delays=False)
    paths = of.Paths(drawn.gains, drawn.delays, drawn.dopplers / 20)
    rate, lags = wave.grid.sample_rate, np.subtract.outer(np.arange(M), np.arange(M))
    ages = (3 + np.arange(M)[:, None]) / rate - paths.delays
    gains = paths.gains * np.exp(2j * np.pi * paths.dopplers * ages)
    pulses = np.fft.ifft(np.exp(-2j * np.pi * np.outer(paths.delays * rate, np.fft.fftfreq(M))))
    matrix = np.take_along_axis(gains @ pulses, lags % M, axis=1)
    for mix in np.ones((1, 1)), ref.normal(rng, 2, 2):
        pairs = of.Paths(mix[..., None] * paths.gains, paths.delays, paths.dopplers)
        H, whole = of.MimoChannel(wave, pairs, delay_model="continuous"), np.kron(mix, matrix)
        x = ref.normal(rng, len(mix), M, 1).astype(dtype)
        ref.assert_close(H.apply(x).ravel(), whole @ x.ravel(), dtype, 3)
        ref.assert_close(H.adjoint(x).ravel(), whole.conj().T @ x.ravel(), dtype, 3)
