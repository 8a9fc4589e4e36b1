import numpy as np
import pytest

import otfs_fast as of

GRID = of.Grid(12, 4)


@pytest.mark.parametrize("prefix", ["cp", "zp", "rcp", "rzp"])
def test_a_rectangular_pulse_is_what_an_early_path_would_sample(rng, prefix):
    wave, x = of.OTFS(GRID, prefix, 3), rng.standard_normal(GRID.shape)
    signal, samples = of.oversampled(wave, x, 4), wave.modulate(x)
    assert np.allclose(signal[::4], samples)
    late = of.propagate(samples, of.Paths(1, 0.75 / GRID.sample_rate, 0), 180e3, waveform=wave)
    assert np.allclose(signal[1::4][:-1], late[1:])


@pytest.mark.parametrize("wave", [of.ZakOTFS(GRID, "gaussian-sinc"), of.ODDM(GRID, 2, 0.3)])
def test_a_shaped_pulse_is_one_signal_at_every_rate(rng, wave):
    x = rng.standard_normal(GRID.shape)
    signal = of.oversampled(wave, x, 6)
    assert np.allclose(signal[::3], wave.modulate(x) * 2**0.5, atol=1e-4)
    assert np.allclose(signal[::6], of.oversampled(wave, x, 1), atol=1e-4)


def test_the_leakage_of_one_tone_is_that_of_its_rectangle():
    # A burst of T samples has the spectrum sin^2(pi f T) / (T sin^2(pi f)).
    expected = -10 * np.log10(
        (1 / np.tan(0.1 * np.pi) - 1 / np.tan(0.3 * np.pi)) / (2 * np.pi * 4000)
    )
    found = of.aclr_db(np.ones(4000), 1.0, 0.2)
    assert found == pytest.approx(expected, abs=0.01)


def test_an_amplifier_regrows_the_spectrum_by_its_third_order(rng):
    wave, band = of.ZakOTFS(of.Grid(32, 8), "rrc", rolloff=0.2), 480e3
    signal = of.oversampled(wave, rng.standard_normal((8, 32, 8, 2)).view(complex)[..., 0], 4)
    clean, mild, harsh = (
        of.aclr_db(of.Amplifier(backoff, 1.0)(signal), 4 * band, band, 1.2 * band)
        for backoff in (100, 36, 30)
    )
    assert clean > mild + 3
    assert mild - harsh == pytest.approx(12, abs=1.5)


def test_an_oversampled_amplifier_drops_what_would_fold_back():
    n = np.arange(32)
    tones = np.exp(2j * np.pi * 14 * n / 32) + np.exp(2j * np.pi * 9 * n / 32)
    plain, fine = (abs(np.fft.fft(of.Amplifier(6, oversampling=k)(tones))) for k in (1, 16))
    assert fine[4] == pytest.approx(plain[4], rel=0.02)  # 2 x 9 - 14, within the band
    assert fine[19] < 1e-3 * plain[19]  # 2 x 14 - 9, beyond it


def test_the_plot_puts_a_tone_at_its_frequency():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    axes = of.plot.spectrum({"tone": np.exp(2j * np.pi * 0.1 * np.arange(999))}, 2e6)
    megahertz, levels = axes.lines[0].get_data()
    pyplot.close(axes.figure)
    assert megahertz[levels.argmax()] == pytest.approx(0.2, abs=1 / 256)
    with pytest.raises(ValueError, match="oversample more"):
        of.aclr_db(np.ones(8), 2.0, 1.0)


@pytest.mark.parametrize("pulse", ["gaussian", "gaussian-sinc"])
def test_the_default_alphas_keep_99_percent_of_the_energy_in_band(pulse):
    wave, x = of.ZakOTFS(of.Grid(64, 32), pulse), np.zeros((64, 32))
    x[32, 16] = 1
    powers = abs(np.fft.fft(of.oversampled(wave, x, 4))) ** 2
    in_band = powers[abs(np.fft.fftfreq(powers.size, 1 / 4)) <= 0.5].sum()
    assert in_band / powers.sum() == pytest.approx(0.99, abs=0.005)
