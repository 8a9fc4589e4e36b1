from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import resample_poly

from otfs_fast.radio.resampling import Tuner, _lowpass, ratio_of, resampled, through


def tones(times):
    return np.exp(2j * np.pi * np.outer(times, [0.11, -0.2, 0.003])).sum(axis=1)[None]


@pytest.mark.parametrize("ratio", [Fraction(8, 5), Fraction(96, 125), Fraction(3), Fraction(2, 3)])
def test_tones_come_out_at_their_own_times(ratio):
    sent = tones(np.arange(70_001)).astype(np.complex64)
    out = np.hstack(list(resampled(np.array_split(sent, 7, axis=1), ratio, 0.21)))
    assert out.shape[1] == np.ceil(70_001 * float(ratio))
    assert out.dtype == np.complex64
    assert abs(out - tones(np.arange(out.shape[1]) / float(ratio)))[:, 60:-60].max() < 6e-3


def test_what_would_fold_into_the_band_is_removed():
    tone = np.exp(2j * np.pi * 0.27 * np.arange(4000))[None]
    out = np.hstack(list(resampled([tone], Fraction(1, 4), 0.1)))
    assert abs(out[:, 50:-50]).max() < 1e-3


@given(st.integers(1, 9), st.integers(1, 9), st.integers(1, 40))
def test_even_a_short_input_gives_the_right_length(up, down, count):
    pieces = resampled([np.ones((2, count), np.complex64)], Fraction(up, down), 0.1)
    assert np.hstack(list(pieces)).shape == (2, -(-count * up // down))


def test_a_ratio_is_exact_for_usual_rates_and_close_for_any():
    assert ratio_of(3.84e6, 2.048e6) == Fraction(15, 8)
    for rate in (3.84e6 * (1 + 7e-6), 3.84e6 * (1 - 3e-5), 1e8 / 27, np.pi * 1e6):
        assert abs(float(ratio_of(3.84e6, rate)) * rate / 3.84e6 - 1) < 8e-6


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
@pytest.mark.parametrize(("up", "down"), [(8, 5), (1, 40), (96, 125)])
def test_the_kernel_is_scipys_polyphase_filter(simd, rng, dtype, up, down):
    sent = (rng.normal(size=(2, 500, 2)) @ [1, 1j]).astype(dtype)
    pieces = np.split(sent, [1, 1, 30, 301], axis=1)
    out = np.hstack(list(resampled(pieces, Fraction(up, down), 0.01)))
    taps = _lowpass(up, down, 0.01).astype(float) / up
    expected = resample_poly(sent.astype(complex), up, down, axis=1, window=taps)
    np.testing.assert_allclose(out, expected, atol=30 * np.finfo(dtype).eps)


def test_a_tuner_moves_a_tone_and_drops_the_dc():
    times = np.arange(2500)
    sent = (np.exp(2j * np.pi * 0.31 * times) + 2j).astype(np.complex64)[None]
    out = np.hstack(list(through(Tuner(0.3017, 300, 1), np.split(sent, [7, 1000], axis=1))))
    np.testing.assert_allclose(out[0], np.exp(2j * np.pi * 0.0083 * times), atol=1e-4)
