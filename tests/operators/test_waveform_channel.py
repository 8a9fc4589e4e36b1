import warnings

import numpy as np
import pytest
import reference as ref
from hypothesis import given
from hypothesis import strategies as st

import otfs_fast as of


@given(
    length=st.integers(1, 700),
    whole=st.booleans(),
    single=st.booleans(),
    reach=st.sampled_from([3, 800]),
)
def test_propagate_equals_the_sum(simd, length, whole, single, reach):
    rng, dtype = np.random.default_rng(length), np.complex64 if single else np.complex128
    grid = of.Grid(16, 4)
    paths, s = ref.random_paths(rng, grid, 6, reach, whole), ref.normal(rng, length).astype(dtype)
    r = of.propagate(s, paths, grid.sample_rate)
    assert r.dtype == dtype
    ref.assert_close(r, ref.propagation_matrix(length, paths, grid.sample_rate) @ s, dtype, 3)


def test_the_phase_does_not_drift_in_single_precision(simd):
    r = of.propagate(np.ones(10**6, np.complex64), of.Paths(1, 0, -123456.7), 1e6)
    ref.assert_close(r, ref.turn(-0.1234567 * np.arange(10**6)), np.complex64)


@pytest.mark.parametrize("delay", [0.01, 0.25, 0.5, 3.9])
def test_a_fractional_delay_has_its_stated_accuracy(delay):
    frequencies, t = np.linspace(-0.43, 0.43, 87)[:, None], np.arange(60)
    r = of.propagate(ref.turn(frequencies * t), of.Paths(1, delay, 0), 1.0)
    assert abs(r - ref.turn(frequencies * (t - delay)))[:, 20:40].max() < 1e-3


@pytest.mark.filterwarnings("ignore:prefix_length is")
@pytest.mark.parametrize("delay_model", ref.DELAY_MODELS)
@pytest.mark.parametrize("kind", ref.KINDS)
@given(M=st.integers(1, 9), N=st.integers(1, 7), length=st.integers(0, 5), whole=st.booleans())
def test_every_form_equals_modulate_propagate_demodulate(kind, delay_model, M, N, length, whole):
    rng, grid = np.random.default_rng([M, N, length]), ref.grid_for(kind, M, N)
    paths = ref.random_paths(rng, grid, 3, 4, whole)
    H, matrix = ref.channel_and_matrix(kind, grid, paths, length, delay_model)
    x, y, wave = ref.normal(rng, *grid.shape), ref.normal(rng, *H.received_shape), H.waveform
    pulses = wave if delay_model == "continuous" else None
    heard = of.propagate(wave.modulate(x), paths, grid.sample_rate, waveform=pulses)
    ref.assert_close(H.apply(x), wave.demodulate(heard))
    ref.assert_close(H.apply(x).ravel(), matrix @ x.ravel(), slack=10)
    ref.assert_close(H.to_sparse().toarray(), matrix, slack=10)
    assert np.vdot(y, H.apply(x)) == pytest.approx(np.vdot(H.adjoint(y), x), abs=1e-10)
    assert of.channel_error(H) == pytest.approx(np.linalg.norm(matrix), abs=1e-9)


class Reversed(of.OTFS):
    def modulate(self, x, *, threads=None):
        return super().modulate(np.flip(x, -1))


def test_windows_and_a_users_waveform(rng):
    grid = of.Grid(5, 3)
    paths, y = ref.random_paths(rng, grid), ref.normal(rng, 7, 3)
    wave = of.OTFS(grid, "zp", 2, tx_window=ref.normal(rng, 5, 3), rx_window=ref.normal(rng, 7, 3))
    plain = ref.waveform_matrix(of.OTFS(grid, "zp", 2), paths)
    for one, matrix in [
        (wave, ref.waveform_matrix(wave, paths)),
        (Reversed(grid, "zp", 2), plain.reshape(-1, 5, 3)[..., ::-1].reshape(-1, 15)),
    ]:
        H = of.WaveformChannel(one, paths)
        ref.assert_close(H.to_sparse().toarray(), matrix)
        ref.assert_close(H.adjoint(y).ravel(), matrix.conj().T @ y.ravel())


def test_stored_monash_signals(simd, vectors):
    for name in ("monash_zp", "monash_rcp"):
        v = np.load(vectors / f"{name}.npz")
        grid = of.Grid(v["M"], v["N"], v["subcarrier_spacing"])
        wave, paths = (
            of.OTFS(grid, v["prefix"], v["prefix_length"]),
            of.Paths(v["gains"], v["delays"], v["dopplers"]),
        )
        if name == "monash_rcp":
            ref.assert_close(
                of.WaveformChannel(wave, paths).apply(v["x"]), v["y_clean"], np.complex64
            )
            continue
        ref.assert_close(wave.modulate(v["x"][:4]), v["sent"], np.complex64)
        ref.assert_close(
            of.propagate(v["sent"], paths[:4], grid.sample_rate), v["received_clean"], np.complex64
        )


@pytest.mark.parametrize("prefix", ["cp", "zp", "rcp", "rzp"])
@pytest.mark.parametrize("bins", [2, -3])
def test_an_impulse_lands_in_its_bin(prefix, bins):
    wave = of.OTFS(of.Grid(16, 8), prefix, 3)
    slot = (19 if prefix in ("cp", "zp") else 16) / wave.grid.sample_rate
    x = np.zeros((16, 8))
    x[5, 1] = 1
    y = of.WaveformChannel(wave, of.Paths(1, 3 / wave.grid.sample_rate, bins / (8 * slot))).apply(x)
    assert np.argwhere(abs(y) > 1e-9).tolist() == [[8, (1 + bins) % 8]]


@pytest.mark.parametrize("kind", ["cp", "zp", "rcp", "rzp", "ofdm"])
def test_a_prefix_one_sample_short(kind):
    grid = of.Grid(8, 4)
    paths = of.Paths(1, 3 / grid.sample_rate, 0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        H = of.WaveformChannel(ref.make_waveform(kind, grid, 3), paths).to_sparse()
    ref.assert_close((H.conj().T @ H).toarray(), np.eye(32))
    with pytest.warns(of.OtfsWarning, match="prefix_length is 2 but the longest delay needs 3"):
        H = of.WaveformChannel(ref.make_waveform(kind, grid, 2), paths).to_sparse()
    assert abs((H.conj().T @ H).toarray() - np.eye(32)).max() > 0.02


def test_the_prefix_that_the_interpolators_tails_need():
    grid = of.Grid(64, 3)

    def leak(delay, length):
        path = of.Paths(1, delay / grid.sample_rate, 0)
        H = of.WaveformChannel(of.OFDM(grid, length), path, delay_model="sampled")
        return abs(H.apply(np.outer(np.arange(64), [0, 1, 0]))[:, [0, 2]]).max()

    assert leak(15.5, 31) < 1e-12
    assert leak(15.5, 30) > 1e-5
    assert leak(14.5, 31) > 1e-5


@pytest.mark.parametrize("fraction", [0, 0.4])
@pytest.mark.parametrize("prefix", ["cp", "rcp", "zp"])
def test_frames_may_share_their_delays_and_not_the_paths_at_each(simd, rng, prefix, fraction):
    grid, qpsk = of.Grid(24, 4), of.Constellation.named("qpsk")
    delays = (np.array([[0, 0, 2], [0, 2, 2]]) + fraction) / grid.sample_rate
    paths = of.Paths(ref.normal(rng, 2, 3), delays, 500 * rng.normal(size=(2, 3)))
    both, alone = (
        of.WaveformChannel(of.OTFS(grid, prefix, 4), one, delay_model="continuous")
        for one in (paths, paths[1])
    )
    x, detector = ref.normal(rng, 2, *grid.shape), of.LMMSE(solver="iterative")
    y = both.apply(x, threads=1)
    ref.assert_close(y[1], alone.apply(x[1]))
    found = detector.detect(y, both, 0.1, qpsk, threads=1).estimates[1]
    ref.assert_close(found, detector.detect(y[1], alone, 0.1, qpsk).estimates)
