"""OTSM, AFDM, OCDM and a user's precoder."""

import threading
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import replace

import numpy as np
import pytest
import reference as ref
from hypothesis import given
from hypothesis import strategies as st

import otfs_fast as of
from otfs_fast.modulation.precoded import has_slots

QPSK = of.Constellation.named("qpsk")


class Zak(of.Precoded):
    def precode(self, x):
        return np.fft.ifft(x, norm="ortho")

    def unprecode(self, samples):
        return np.fft.fft(samples, norm="ortho")


@pytest.mark.parametrize("kind", ["otsm", "afdm", "ocdm"])
@given(M=st.integers(1, 19), N=st.integers(1, 17), length=st.integers(0, 9), single=st.booleans())
def test_each_is_its_unitary_matrix(simd, kind, M, N, length, single):
    grid, dtype = ref.grid_for(kind, M, N), np.complex64 if single else np.complex128
    wave = ref.make_waveform(kind, grid, length)
    x = ref.normal(np.random.default_rng([M, N]), 2, *grid.shape).astype(dtype)
    samples = wave.precode(x)
    ref.assert_close(wave.modulate(x)[1], ref.modulate(wave, x[1]), dtype)
    ref.assert_close(samples[1].T, ref.slots_of(wave, x[1]), dtype)
    ref.assert_close(np.linalg.norm(samples), np.linalg.norm(x), dtype)
    ref.assert_close(wave.unprecode(samples), x, dtype)
    ref.assert_close(wave.demodulate(wave.modulate(x))[:, :M], x, dtype)


@pytest.mark.parametrize(("case", "shape"), [(0, (8, 4)), (0, (32, 1)), (1, (3, 5)), (2, (4, 6))])
def test_stored_afdm(simd, vectors, case, shape):
    stored = np.load(vectors / "waveform_vectors.npz")
    v = {key[6:]: stored[key] for key in stored if key.startswith(f"afdm{case}")}
    grid = of.Grid(*shape)
    wave, x = of.AFDM(grid, 4, c1=v["c1"], c2=v["c2"]), v["x"].T.reshape(2, *shape)
    ref.assert_close(wave.modulate(x), v["tx_cpp4"].T)
    gains = v["gains"] * ref.turn(-v["dopplers"] * (4 - v["delays"]) / grid.size)
    paths = of.Paths(gains, v["delays"] / grid.sample_rate, v["dopplers"] * grid.doppler_resolution)
    ref.assert_close(of.WaveformChannel(wave, paths).apply(x).reshape(2, -1), v["y"].T)


@pytest.mark.parametrize(("case", "shape"), [(0, (8, 2)), (1, (5, 3))])
def test_stored_ocdm(simd, vectors, case, shape):
    v = np.load(vectors / "waveform_vectors.npz")
    x = v[f"ocdm{case}_x"].T
    sent = of.OCDM(of.Grid(*shape), 3).modulate(x.reshape(2, *shape))
    ref.assert_close(sent.ravel(), v[f"ocdm{case}_tx_cp3"])
    heard = of.OCDM(of.Grid(*shape)).demodulate(x)
    ref.assert_close(heard.reshape(2, -1), v[f"ocdm{case}_dfnt_of_x"].T)


def test_stored_otsm(simd, vectors):
    v, grid = np.load(vectors / "waveform_vectors.npz"), of.Grid(6, 16)
    wave, rate = of.OTSM(grid, "zp", 2), grid.sample_rate
    ref.assert_close(wave.modulate(v["otsm_x"][:6]), v["otsm_s"])
    paths = of.Paths(v["otsm_gains"], v["otsm_delays"] / rate, v["otsm_dopplers"] * rate / 128)
    ref.assert_close(of.WaveformChannel(wave, paths).apply(v["otsm_x"][:6]), v["otsm_y"])


def test_afdm_without_chirps_on_one_slot_is_ofdm(rng):
    grid, x = of.Grid(24, 1), ref.normal(rng, 24, 1)
    ref.assert_close(of.AFDM(grid, 5, c1=0, c2=0).modulate(x), of.OFDM(grid, 5).modulate(x))


def test_from_settings_c1_keeps_the_paths_apart():
    link = of.preset("paper-detection", waveform="afdm", M=32, N=16, max_doppler=500)
    grid, bins = link.grid, np.arange(-2, 3)
    delays = np.arange(5)[:, None] + 0 * bins
    paths = of.Paths(
        1, delays.ravel() / grid.sample_rate, np.tile(bins, 5) * grid.doppler_resolution
    )
    assert of.WaveformChannel(link.waveform, paths).to_sparse().nnz == 25 * grid.size


@pytest.mark.parametrize("prefix", ["cp", "zp", "rcp"])
@pytest.mark.parametrize(
    "detector",
    [of.EP(), of.EP(solver="iterative"), of.LMMSE(), of.LMMSE(solver="iterative"), of.OneTap()],
)
def test_a_users_zak_transform_gives_otfs_decisions(rng, prefix, detector):
    grid, found = of.Grid(24, 12), []
    paths = ref.random_paths(rng, grid, 4, 3, whole_delays=False, batch=(3,))
    x, noise = ref.random_frames(rng, QPSK, 3, 24, 12)[1], None
    for wave in (of.OTFS(grid, prefix, 3), Zak(grid, prefix, 3)):
        noise = 0.3 * ref.normal(rng, 3, wave.n_samples) if noise is None else noise
        y = wave.demodulate(
            of.propagate(wave.modulate(x), paths, grid.sample_rate, waveform=wave) + noise
        )
        H = of.WaveformChannel(wave, paths, delay_model="continuous")
        found.append(detector.detect(y, H, 0.09, QPSK, threads=2))
    ref.assert_close(found[1].estimates, found[0].estimates, slack=1e3)
    assert (found[0].bits == found[1].bits).all()


class Loud(Zak):
    def precode(self, x):
        return np.fft.fft(x)


class Forgetful(Zak):
    def unprecode(self, samples):
        return samples


class Flat(Zak):
    def precode(self, x):
        return x.reshape(len(x), -1)


class Fickle(Zak):
    def unprecode(self, samples):
        if samples.dtype == np.complex64:
            raise KeyError("the user's own")
        return super().unprecode(samples)


@pytest.mark.parametrize(
    ("kind", "error", "message"),
    [
        (Loud, ValueError, "must be unitary, but scales the energy by 4"),
        (Forgetful, ValueError, "must undo precode"),
        (Flat, ValueError, "must keep the shape"),
        (of.Precoded, TypeError, "must define both"),
        (Fickle, KeyError, "the user's own"),
    ],
)
def test_a_broken_precoder_is_named(kind, error, message):
    H = of.WaveformChannel(kind(of.Grid(5, 4)), of.Paths(1, 0, 0))
    with pytest.raises(error, match=message):
        of.EP().detect(np.ones((3, 5, 4), np.complex64), H, 0.1, QPSK, threads=2)


def test_otsm_needs_a_power_of_two():
    with pytest.raises(ValueError, match="power of two for OTSM, got 14"):
        of.OTSM(of.Grid(8, 14))


def test_a_users_precoder_that_keeps_rows_takes_the_embedded_pilot():
    ours = of.preset("eva-realistic", M=64, N=16, estimator="data-aided")
    theirs = replace(ours, waveform=Zak(ours.grid, "cp", ours.waveform.prefix_length))
    first, second = (of.simulate(link, 10, frames=16).points[0] for link in (ours, theirs))
    assert second.bit_errors == pytest.approx(first.bit_errors, rel=0.02)
    assert second.nmse == pytest.approx(first.nmse, rel=0.02)


def test_a_subclass_keeps_its_slots_unless_its_override_changes_the_samples():
    class Scaled(of.OTFS):
        gain = 1

        def modulate(self, x, *, threads=None):
            return self.gain * super().modulate(x, threads=threads)

    class Louder(Scaled):
        gain = 2

    grid = of.Grid(8, 4)
    models = [of.Link(grid, waveform=kind(grid, "cp", 2)).delay_model for kind in (Scaled, Louder)]
    assert models == ["continuous", "sampled"]


def test_a_thread_waits_while_another_examines_a_subclass():
    is_probed, may_go_on = threading.Event(), threading.Event()

    class Slow(of.OTFS):
        def modulate(self, x, *, threads=None):
            is_probed.set()
            may_go_on.wait()
            return super().modulate(x, threads=threads)

    wave = Slow(of.Grid(8, 4), "cp", 2)
    with ThreadPoolExecutor(2) as pool:
        first = pool.submit(has_slots, wave)
        is_probed.wait()
        second = pool.submit(has_slots, wave)
        wait([second], timeout=0.05)
        may_go_on.set()
    assert first.result()
    assert second.result()


@pytest.mark.parametrize(("size", "longest"), [(256, 2), (64, 9), (45, 1)])
def test_afdms_default_keeps_paths_apart_on_one_slot(size, longest):
    grid = of.Grid(size, 1, 1e3)
    delays, bins = np.meshgrid(np.arange(longest + 1), np.arange(-2, 3))
    paths = of.Paths(1, delays.ravel() / grid.sample_rate, bins.ravel() * 1e3)
    H = of.WaveformChannel(of.AFDM(grid, longest), paths)
    assert np.count_nonzero(abs(H.apply(np.eye(size, 1))) > 0.5) == delays.size
