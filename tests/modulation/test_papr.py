"""The peak-to-average power ratio against direct sums and closed forms."""

import numpy as np
import pytest
import reference as ref
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import otfs_fast as of


def ratio_db(samples):
    power = abs(samples) ** 2
    return 10 * np.log10(power.max(axis=-1) / power.mean(axis=-1))


@given(st.integers(2, 9), st.integers(1, 4), st.integers(1, 4), st.sampled_from(["cp", "zp"]))
def test_it_is_that_of_the_sum_of_subcarriers(M, N, factor, prefix):
    x = ref.normal(np.random.default_rng(M), 2, M, N)
    start = -2 if prefix == "cp" else 0
    t = start + np.arange((M + 2) * factor) / factor
    pulses = np.exp(2j * np.pi * np.fft.fftfreq(M) * t[:, None]) * (t < M)[:, None]
    signal = (pulses @ of.isfft(x)).reshape(2, -1)
    found = of.papr_db(of.OTFS(of.Grid(M, N), prefix, 2), x, oversampling=factor)
    np.testing.assert_allclose(found, ratio_db(signal), atol=1e-9)


@pytest.mark.parametrize("name", ["otfs", "ofdm", "otsm", "afdm", "ocdm"])
def test_without_oversampling_it_is_that_of_the_samples(rng, name):
    wave = of.preset("eva-500kmh", M=32, N=4, waveform=name).waveform
    x = ref.normal(rng, 3, 2, 32, 4)
    np.testing.assert_allclose(of.papr_db(wave, x, 1), ratio_db(wave.modulate(x)))
    tiny = of.papr_db(wave, (1e-25 * x).astype(np.complex64))
    np.testing.assert_allclose(tiny, of.papr_db(wave, x), atol=1e-4)


def test_ofdm_follows_its_closed_form(rng):
    grid = of.Grid(512, 2)
    x = of.Constellation.named("qpsk").points[rng.integers(4, size=(1500, *grid.shape))]
    ratios = 10 ** (of.papr_db(of.OFDM(grid), x, oversampling=1) / 10)
    # The form takes the samples for Gaussian, which they nearly are at this size.
    assert stats.kstest(ratios, lambda r: (1 - np.exp(-r)) ** grid.size).pvalue > 1e-3


def test_otfs_never_exceeds_its_number_of_slots(rng):
    wave = of.OTFS(of.Grid(16, 4))
    x = np.exp(0.5j * np.pi * rng.integers(4, size=(300, 16, 4)))
    assert of.papr_db(wave, x, oversampling=1).max() == pytest.approx(10 * np.log10(4))


def test_a_waveform_without_slots_is_interpolated_whole():
    class Serial:
        grid = of.Grid(2, 2)

        def modulate(self, x, *, threads=None):
            return np.reshape(x, (-1, 4))

        demodulate = modulate

    # A cosine, sampled 45 degrees from its peaks.
    x = [[1, -1], [-1, 1]]
    assert of.papr_db(Serial(), x, 1) == pytest.approx(0, abs=1e-9)
    assert of.papr_db(Serial(), x, 2) == pytest.approx(10 * np.log10(2))


def test_bad_input_is_refused():
    wave = of.OTFS(of.Grid(4, 2))
    assert of.papr_db(wave, np.ones((0, 4, 2))).shape == (0,)
    for arguments, message in [
        ((wave, np.zeros((4, 2))), "a frame of zeros"),
        ((wave, np.ones((4, 2)), 0), "oversampling must be from 1"),
        ((None, np.ones((4, 2))), "waveform must be"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            of.papr_db(*arguments)


def test_the_plot_shows_the_share_of_frames_above_each_level():
    ax = pytest.importorskip("matplotlib.figure").Figure().add_subplot()
    of.plot.papr({"$a": [[9, 7], [8, 10]], "_b": [5]}, ax)
    assert ax.lines[0].get_xydata().tolist() == [[7, 1], [8, 0.75], [9, 0.5], [10, 0.25]]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["$a", "_b"]
    with pytest.raises(ValueError, match="at least one value"):
        of.plot.papr([], ax)
