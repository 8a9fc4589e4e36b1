import numpy as np
import pytest
import reference as ref
from hypothesis import given
from hypothesis import strategies as st

import otfs_fast as of


@pytest.mark.parametrize("kind", [*ref.PREFIXES, "ofdm"])
@given(M=st.integers(1, 40), N=st.integers(1, 40), length=st.integers(0, 6), single=st.booleans())
def test_waveforms_equal_the_heisenberg_and_wigner_sums(simd, kind, M, N, length, single):
    rng, dtype = np.random.default_rng([M, N]), np.complex64 if single else np.complex128
    wave = ref.make_waveform(kind, of.Grid(M, N), length)
    x, r = ref.normal(rng, M, N).astype(dtype), ref.normal(rng, wave.n_samples).astype(dtype)
    assert wave.modulate(x).dtype == wave.demodulate(r).dtype == dtype
    ref.assert_close(wave.modulate(x), ref.modulate(wave, x), dtype)
    ref.assert_close(wave.demodulate(r), ref.demodulate(wave, r), dtype)


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_the_compiled_fft_at_hundreds_of_sizes(simd, rng, dtype):
    for N in [*range(1, 300), 512, 1023, 1024, 2048, 4096, 8191]:
        x = ref.normal(rng, 2, N).astype(dtype)
        expected = np.fft.ifft(x.astype(complex), norm="ortho").T.ravel()
        ref.assert_close(of.OTFS(of.Grid(2, N)).modulate(x), expected, dtype)


@pytest.mark.parametrize("prefix", ["cp", "zp"])
def test_windows(rng, prefix):
    rows = 9 if prefix == "zp" else 7
    windows = {"tx_window": ref.normal(rng, 7, 5), "rx_window": ref.normal(rng, rows, 5)}
    wave = of.OTFS(of.Grid(7, 5), prefix, 2, **windows)
    x, r = ref.normal(rng, 7, 5), ref.normal(rng, 45)
    ref.assert_close(wave.modulate(x), ref.modulate(wave, x))
    ref.assert_close(wave.demodulate(r), ref.demodulate(wave, r))


def test_bad_arguments_are_refused():
    grid = of.Grid(4, 4)
    with pytest.raises(ValueError, match="prefix must be one of cp, zp"):
        of.OTFS(grid, "cyclic")
    with pytest.raises(ValueError, match="prefix_length for 'none'"):
        of.OTFS(grid, "none", 2)
    with pytest.raises(ValueError, match=r"samples must have shape \(..., 24\), got \(16,\)"):
        of.OTFS(grid, "cp", 2).demodulate(np.ones(16))
