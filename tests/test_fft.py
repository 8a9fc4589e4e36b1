import numpy as np
import pytest
import reference as ref

import otfs_fast as of


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_the_kernels_fft_at_every_radix_in_every_place(simd, rng, dtype):
    """A fractional delay between ideal pulses is a phase ramp between two transforms."""
    for M in [*range(1, 100), 121, 128, 169, 216, 512, 624, 961, 1023, 1200, 3276]:
        grid, x = of.Grid(M, 1), ref.normal(rng, M, 1).astype(dtype)
        H = of.IdealChannel(grid, of.Paths(1, 0.3 / grid.sample_rate, 0))
        ramp = np.exp(-2j * np.pi * 0.3 * np.arange(M) / M)
        ref.assert_close(H.apply(x)[:, 0], np.fft.ifft(np.fft.fft(x[:, 0]) * ramp), dtype)
