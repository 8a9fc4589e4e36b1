"""Delays between samples, in the continuous model."""

import numpy as np
import pytest
import reference as ref
from hypothesis import given
from hypothesis import strategies as st

import otfs_fast as of

pytestmark = pytest.mark.filterwarnings("ignore:prefix_length is")


def continuous(wave, paths):
    return of.WaveformChannel(wave, paths, delay_model="continuous")


@pytest.mark.parametrize("kind", [*ref.PREFIXES, "afdm"])
@given(
    M=st.integers(1, 26),
    N=st.sampled_from([1, 2, 3, 9]),
    length=st.sampled_from([0, 1, 7, 30]),
    count=st.sampled_from([1, 3, 14]),
    reach=st.sampled_from([2, 9, 60]),
    shift=st.sampled_from([0, 2.3]),
    single=st.booleans(),
)
def test_products_equal_the_direct_sum(simd, kind, M, N, length, count, reach, shift, single):
    """Few paths are summed by delay, and many through a polynomial in time."""
    rng, grid = np.random.default_rng([M, N, length, count]), of.Grid(M, N)
    wave, dtype = ref.make_waveform(kind, grid, length), np.complex64 if single else np.complex128
    drawn = ref.random_paths(rng, grid, count, reach, whole_delays=False)
    delays = np.where(
        np.arange(count) % 4 == 3, drawn.rounded(grid.sample_rate).delays, drawn.delays
    )
    paths = of.Paths(drawn.gains, delays, drawn.dopplers / 4 + shift * grid.subcarrier_spacing)
    x, y = ref.normal(rng, M, N).astype(dtype), ref.normal(rng, *wave.received_shape).astype(dtype)
    expected = ref.stream_matrix(wave, paths, "continuous") @ ref.slots_of(wave, x).ravel()
    heard, H = (
        of.propagate(wave.modulate(x), paths, grid.sample_rate, waveform=wave),
        continuous(wave, paths),
    )
    assert heard.dtype == dtype
    ref.assert_close(heard, expected, dtype, 3)
    ref.assert_close(H.apply(x), ref.demodulate(wave, expected), dtype, 3)
    ref.assert_close(np.vdot(y, H.apply(x)), np.vdot(H.adjoint(y), x), dtype, 30)


@pytest.mark.parametrize("kind", [*ref.PREFIXES, "ofdm"])
def test_stored_signals(simd, vectors, kind):
    v = np.load(vectors / "continuous.npz")
    grid = of.Grid(*v["x"].shape, v["subcarrier_spacing"])
    wave, paths = ref.make_waveform(kind, grid, 3), of.Paths(v["gains"], v["delays"], v["dopplers"])
    heard = of.propagate(wave.modulate(v["x"]), paths, grid.sample_rate, waveform=wave)
    ref.assert_close(heard, v[f"r_{kind}"])
    ref.assert_close(continuous(wave, paths).apply(v["x"]), v[f"y_{kind}"])


@pytest.mark.parametrize("kind", ["cp", "zp", "rcp", "rzp", "ofdm", "afdm"])
@given(delay=st.floats(0, 5), M=st.sampled_from([7, 16]))
def test_a_unit_path_keeps_its_energy(kind, delay, M):
    grid = of.Grid(M, 3)
    path = of.Paths(1, delay / grid.sample_rate, 777.0)
    H = continuous(ref.make_waveform(kind, grid, 5), path).to_sparse().toarray()
    ref.assert_close(H.conj().T @ H, np.eye(grid.size), slack=10)


def test_a_frame_does_not_depend_on_its_batch(rng):
    wave = of.OTFS(of.Grid(12, 5), "zp", 3)
    drawn = ref.random_paths(rng, wave.grid, 9, 3, whole_delays=False, batch=(4,))
    delays = np.where(
        [[0], [1], [0], [0]], drawn.rounded(wave.grid.sample_rate).delays, drawn.delays
    )
    paths, x = of.Paths(drawn.gains, delays, drawn.dopplers), ref.normal(rng, 4, 12, 5)
    alone = [continuous(wave, paths[i]).apply(x[i]) for i in range(4)]
    assert (continuous(wave, paths).apply(x, threads=2) == alone).all()


def test_a_prefix_that_was_changed_is_heard(rng):
    wave = of.OTFS(of.Grid(8, 2), "cp", 3)
    samples, paths = ref.normal(rng, 22), of.Paths(1, (2 - 1e-7) / wave.grid.sample_rate, 0)
    heard = of.propagate(samples, paths, wave.grid.sample_rate, waveform=wave)
    ref.assert_close(heard, np.append([0, 0], samples[:-2]), np.complex64)


def test_leaving_the_model_out_keeps_the_interpolator_and_says_so(rng):
    wave = of.OTFS(of.Grid(8, 2), "cp", 3)
    paths, x = of.Paths(1, 1.5 / wave.grid.sample_rate, 0), ref.normal(rng, 8, 2)
    with pytest.warns(of.OtfsWarning, match='delay_model="continuous"') as said:
        y = of.WaveformChannel(wave, paths).apply(x)
    assert len(said) == 1
    ref.assert_close(y.ravel(), ref.waveform_matrix(wave, paths, "sampled") @ x.ravel())


def test_bad_input_is_refused():
    wave, paths = of.OTFS(of.Grid(8, 2), "cp", 3), of.Paths(1, 0, 0)
    for call, message in [
        (lambda: of.WaveformChannel(wave, paths, delay_model="sinc"), "delay_model must be one of"),
        (lambda: of.propagate(np.ones(16), paths, 1.0, waveform=wave), r"shape \(..., 22\)"),
        (lambda: of.propagate(np.ones(22), paths, 1.0, waveform="otfs"), "to have slots"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_paths_are_checked_for_a_waveform_of_one_sample():
    with pytest.raises(TypeError, match="paths"):
        of.propagate([1.0], "EVA", 15e3, waveform=of.OTFS(of.Grid(1, 1)))
