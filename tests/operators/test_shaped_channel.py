import numpy as np
import pulse_reference
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import otfs_fast as of

PULSES = ("sinc", "rrc", "gaussian", "gaussian-sinc")
AT_REST = of.Paths(1, 0, 0)


def gap(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def noise(rng, *shape):
    return rng.standard_normal((*shape, 2)).view(complex)[..., 0]


def waveform(name, grid, prefix=9):
    return of.ODDM(grid, prefix, 0.25) if name == "oddm" else of.ZakOTFS(grid, name)


def random_paths(rng, grid, count, delay=3.0, doppler=0.2):
    delays = rng.uniform(0, delay, count) / grid.sample_rate
    dopplers = rng.uniform(-doppler, doppler, count) * grid.subcarrier_spacing
    return of.Paths(noise(rng, count), delays, dopplers)


@pytest.mark.parametrize("pulse", PULSES)
def test_the_frame_taps_and_noise_are_the_stored_ones(vectors, simd, pulse):
    stored, key = np.load(vectors / "zak.npz"), pulse.replace("-", "_")
    wave = of.ZakOTFS(of.Grid(11, 7, 30e3), pulse)
    H = of.WaveformChannel(wave, of.Paths(stored["gains"], stored["delays"], stored["dopplers"]))
    assert gap(H.apply(stored["x"]), stored[f"y_{key}"]) < 3e-5
    covariance = of.WaveformChannel(wave, AT_REST).to_sparse().toarray()
    assert gap(covariance, stored[f"noise_{key}"]) < 3e-5
    if pulse != "sinc":
        assert gap(H.effective_taps(stored["k"], stored["l"]), stored[f"taps_{key}"]) < 3e-5


def test_an_outside_program_gives_the_same_frame_and_taps(vectors):
    stored = np.load(vectors / "zak_outside.npz")
    wave = of.ZakOTFS(of.Grid(31, 37, 30e3), "gaussian-sinc")
    H = of.WaveformChannel(wave, of.Paths(stored["gains"], stored["delays"], stored["dopplers"]))
    assert gap(H.apply(stored["x"]), stored["y"]) < 1e-3
    assert gap(H.effective_taps(stored["k"], stored["l"]), stored["taps"]) < 1e-3


@settings(max_examples=5)
@given(st.integers(2, 19), st.integers(1, 19), st.sampled_from([1, 3, 14]), st.integers(0, 99))
@pytest.mark.parametrize("name", [*PULSES, "oddm"])
def test_products_are_the_direct_sum(name, M, N, count, seed):
    grid, rng = of.Grid(M, min(N, 60 // M)), np.random.default_rng(seed)
    wave, x = waveform(name, grid), noise(rng, *grid.shape)
    paths = random_paths(rng, grid, count, min(grid.size / 8, 9), 0.2)
    # The reference does not cut the windows, which shows on frames of a few cells.
    expected, H = pulse_reference.matrix(wave, paths), of.WaveformChannel(wave, paths)
    assert gap(H.apply(x).ravel(), expected @ x.ravel()) < 1e-3
    assert gap(H.adjoint(x.astype("F")).ravel(), expected.conj().T @ x.ravel()) < 1e-3


@pytest.mark.parametrize("name", [*PULSES, "oddm"])
def test_samples_through_the_paths_give_the_channel(simd, rng, name):
    grid = of.Grid(37, 19)  # more slots than lanes, and a Doppler shift past the period
    wave, x = waveform(name, grid), noise(rng, 2, *grid.shape)
    paths = random_paths(rng, grid, 20, 8, 1.3)
    samples = of.propagate(wave.modulate(x), paths, wave.sample_rate, waveform=wave)
    H = of.WaveformChannel(wave, paths)
    assert gap(wave.demodulate(samples), H.apply(x)) < 1e-3
    assert np.vdot(x[0], H.apply(x[1])) == pytest.approx(np.vdot(H.adjoint(x[0]), x[1]))


@pytest.mark.parametrize("name", [*PULSES, "oddm"])
def test_white_noise_on_the_samples_has_the_covariance_of_a_path_at_rest(name):
    wave = waveform(name, of.Grid(5, 3))
    rows = np.conj(wave.modulate(np.eye(15).reshape(15, 5, 3)))
    if name == "oddm":  # its receiver drops the prefix
        rows = wave.demodulate(np.eye(wave.n_samples)).reshape(-1, 15).T
    else:
        samples = np.exp(1j * np.arange(wave.n_samples) ** 2.0)
        assert gap(wave.demodulate(samples).ravel(), rows @ samples) < 1e-9
    assert gap(rows @ rows.conj().T, pulse_reference.matrix(wave, AT_REST)) < 1e-3


def test_antennas_sum_their_pairs(simd, rng):
    wave = of.ZakOTFS(of.Grid(9, 5), "gaussian-sinc")
    paths = of.Fading.named("ETU", 900.0).draw(2, rng=1, tx_antennas=2, rx_antennas=3)
    x, y, H = noise(rng, 2, 2, 9, 5), noise(rng, 2, 3, 9, 5), of.MimoChannel(wave, paths)
    pairs = of.WaveformChannel(wave, paths)
    assert gap(H.apply(x), pairs.apply(x[:, None]).sum(axis=2)) < 1e-9
    assert gap(H.adjoint(y), pairs.adjoint(y[:, :, None]).sum(axis=1)) < 1e-9


def test_the_error_is_the_norm_of_the_matrices_difference(rng):
    wave = of.ZakOTFS(of.Grid(5, 4), "gaussian")
    paths = [random_paths(rng, wave.grid, 2, 1.0) for _ in range(2)]
    difference = np.subtract(*(pulse_reference.matrix(wave, one) for one in paths))
    found = of.channel_error(*(of.WaveformChannel(wave, one) for one in paths))
    assert found == pytest.approx(np.linalg.norm(difference), rel=1e-4)


def test_a_path_beyond_the_frame_and_no_paths_give_nothing():
    wave, x = of.ZakOTFS(of.Grid(8, 4)), np.ones((8, 4))
    for paths in (of.Paths(1, 10.0, 0), of.Paths([], [], [])):
        assert not of.WaveformChannel(wave, paths).apply(x).any()
    assert of.WaveformChannel(wave, AT_REST).apply(np.ones((0, 8, 4))).shape == (0, 8, 4)
    assert wave.demodulate(wave.modulate(np.ones((0, 8, 4)))).shape == (0, 8, 4)


@pytest.mark.parametrize("name", ["rrc", "oddm"])
def test_the_response_is_what_a_cell_meets(rng, name):
    grid = of.Grid(64, 16)
    wave, paths = waveform(name, grid), random_paths(rng, grid, 3, 1.0, 0.05)
    slots = np.zeros(grid.shape, complex)
    slots[:, 13] = np.exp(2j * np.pi * 5 * np.arange(64) / 64)
    x = np.fft.fft(slots, norm="ortho")
    gain = np.vdot(x, of.WaveformChannel(wave, paths).apply(x)) / 64
    assert of.channel_response(wave, paths)[5, 13] == pytest.approx(gain, abs=0.05)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"pulse": "hann"}, "pulse must be one of"),
        ({"rolloff": 1.5}, "rolloff must be at most 1"),
        ({"rolloff": (0.1, 0.2, 0.3)}, "two for delay and Doppler"),
        ({"pulse": "sinc", "alpha": 1}, "alpha needs the pulse"),
        ({"pulse": "gaussian", "alpha": 0}, "alpha must be at least"),
        ({"grid": of.Grid(4096, 4096), "oversampling": 64}, "bins times oversampling"),
        ({"oversampling": 1}, "oversampling must be from 2"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        of.ZakOTFS(**{"grid": of.Grid(8, 4), **arguments})
