"""Paths that accelerate and scale time, against their formula summed directly."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import otfs_fast as of
from otfs_fast.results.description import describe, rebuild

pytestmark = pytest.mark.filterwarnings("ignore::otfs_fast.OtfsWarning")
GRID = of.Grid(12, 5, 250.0, 8e3)
RATE = GRID.sample_rate


def error_db(got, wanted):
    return 10 * np.log10(np.sum(abs(got - wanted) ** 2) / np.sum(abs(wanted) ** 2) + 1e-40)


def frames(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j]


def drawn(rng, *batch, carrier=8e3, delays=(0, 1, 2.3), doppler=60, rate=900):
    shape = *batch, len(delays)
    shifts, rates = rng.uniform(-1, 1, (2, *shape))
    delays = np.array(delays) / RATE
    return of.Paths(frames(rng, *shape), delays, doppler * shifts, rate * rates, carrier)


def direct(signal, paths, times):
    """`signal` is a function of time."""
    u = times[:, None] - paths.delays
    c = paths.dopplers * u + paths.doppler_rates * u**2 / 2
    sent = signal(u + c / (paths.carrier_frequency or np.inf))
    return np.sum(paths.gains * np.exp(2j * np.pi * c) * sent, axis=1)


def on_slots(samples, prefix, length, grid=GRID):
    """The signal between the samples: each slot, and its prefix, is a sum of subcarriers."""
    M, N = grid.shape
    period, start = M + length * (prefix in ("cp", "zp")), length * (prefix in ("cp", "rcp"))
    spectra = np.fft.fft(samples[start + period * np.arange(N)[:, None] + np.arange(M)]) / M

    def signal(seconds):
        t = np.round(seconds * grid.sample_rate, 10)
        slot = np.floor((t - start * (prefix == "rcp")) / period).astype(int)
        place = t - start - slot * period
        is_on = (t >= 0) & (slot < N) & (place < M)
        tones = np.exp(2j * np.pi * place[..., None] * np.fft.fftfreq(M))
        return is_on * np.sum(spectra[slot % N] * tones, axis=-1)

    return signal


@pytest.mark.parametrize("prefix", ["cp", "zp", "rcp"])
@pytest.mark.parametrize("kind", ["rates", "scaled"])
def test_the_stored_samples(vectors, prefix, kind):
    data = np.load(vectors / "moving.npz")
    grid = of.Grid(*data["x"].shape, float(data["subcarrier_spacing"]))
    wave = of.OTFS(grid, prefix, int(data["prefix_length"]))
    carrier = float(data["carrier_frequency"]) if kind == "scaled" else None
    paths = of.Paths(*(data[k] for k in ("gains", "delays", "dopplers", "doppler_rates")), carrier)
    samples = of.propagate(wave.modulate(data["x"]), paths, grid.sample_rate, waveform=wave)
    assert error_db(samples, data[f"r_{prefix}_{kind}"]) < -120


@settings(max_examples=15)
@given(
    st.sampled_from(["cp", "zp", "rcp", "rzp", "none"]),
    st.sampled_from([of.OTFS, of.OTSM]),
    st.sampled_from([None, 4e3, 2e4, 1e9]),
    st.tuples(st.integers(2, 13), st.sampled_from([2, 4, 16])),
    st.integers(0, 2**32),
)
def test_slots_match_the_direct_sum_where_delays_cross_their_edges(
    simd, prefix, kind, carrier, shape, seed
):
    rng, grid = np.random.default_rng(seed), of.Grid(*shape, RATE / shape[0])
    length = 0 if prefix == "none" else 3
    wave = kind(grid, prefix=prefix, prefix_length=length)
    x, paths = frames(rng, *shape), drawn(rng, carrier=carrier)
    sent = wave.modulate(x)
    wanted = direct(on_slots(sent, prefix, length, grid), paths, np.arange(sent.size) / RATE)
    assert error_db(of.propagate(sent, paths, RATE, waveform=wave), wanted) < -140
    H = of.WaveformChannel(wave, paths, delay_model="continuous")
    assert error_db(H.apply(x.astype(np.complex64)), wave.demodulate(wanted)) < -85
    y = frames(rng, *H.received_shape)
    assert np.vdot(y, H.apply(x)) == pytest.approx(np.vdot(H.adjoint(y), x), rel=1e-8)


@pytest.mark.parametrize("are_shared", [True, False])
def test_antennas_and_batches_are_sums_of_their_pairs(rng, are_shared):
    wave, x = of.OTFS(GRID, "zp", 3), frames(rng, 2, 2, *GRID.shape).astype(np.complex64)
    paths = drawn(rng, 2, 3, 2)
    if are_shared:
        paths = replace(drawn(rng, 2, 1, 1), gains=paths.gains)
    y = of.MimoChannel(wave, paths).apply(x)
    for frame, to in np.ndindex(2, 3):
        pairs = of.WaveformChannel(wave, paths[frame, to], delay_model="continuous")
        assert error_db(y[frame, to], pairs.apply(x[frame]).sum(axis=0)) < -85


def test_matrices_and_norms_are_of_the_same_channel(rng):
    x, H = (
        frames(rng, *GRID.shape),
        of.WaveformChannel(of.OTFS(GRID, "rcp", 3), drawn(rng), delay_model="continuous"),
    )
    matrix = H.to_sparse().toarray()
    assert error_db(matrix @ x.ravel(), H.apply(x).ravel()) < -120
    assert of.channel_error(H) == pytest.approx(np.linalg.norm(matrix))


def pulse_train(rng, count, rate):
    """A signal with no edges, in a quarter of the band on each side."""
    weights, centres = frames(rng, count), 30 + 4 * np.arange(count)

    def signal(seconds):
        return np.exp(-(((seconds * rate)[..., None] - centres) ** 2) / 18) @ weights

    return signal


@pytest.mark.parametrize("carrier", [None, 4e3])
def test_the_sampled_model_follows_a_smooth_signal(rng, carrier):
    signal, times = pulse_train(rng, 40, RATE), np.arange(230) / RATE
    paths = drawn(rng, carrier=carrier)
    assert error_db(of.propagate(signal(times), paths, RATE), direct(signal, paths, times)) < -60


@pytest.mark.parametrize("carrier", [None, 8e3])
@pytest.mark.parametrize(
    "wave",
    [
        of.OTFS(GRID, "cp", 3),
        of.ZakOTFS(GRID, "gaussian"),
        of.ZakOTFS(GRID, "gaussian-sinc"),
        of.ODDM(GRID, prefix_length=3),
    ],
)
def test_rays_agree_with_interpolating_each_sample(rng, wave, carrier):
    x = frames(rng, *GRID.shape).astype(np.complex64)
    paths = drawn(rng, carrier=carrier, delays=(0, 2.3), doppler=20, rate=300)
    rate, origin = getattr(wave, "sample_rate", RATE), getattr(wave, "time_origin", 0)
    wanted = wave.demodulate(of.propagate(wave.modulate(x), paths.after(-origin), rate))
    assert error_db(of.WaveformChannel(wave, paths, delay_model="sampled").apply(x), wanted) < -60


def test_ideal_pulses_sample_the_response(rng):
    paths = drawn(rng)
    f, t = np.arange(12)[:, None, None] * 250.0, np.arange(5)[:, None] / 250 - paths.delays
    c = paths.dopplers * t + paths.doppler_rates * t**2 / 2
    wanted = np.sum(paths.gains * np.exp(2j * np.pi * (c * (1 + f / 8e3) - f * paths.delays)), -1)
    assert error_db(of.channel_response(GRID, paths), wanted) < -140


@pytest.mark.parametrize("carrier", [None, 4e3])
def test_after_is_the_same_channel_later(rng, carrier):
    signal, times, paths = (
        pulse_train(rng, 9, RATE),
        np.arange(99) / RATE,
        drawn(rng, carrier=carrier),
    )
    wanted = direct(lambda t: signal(t - 0.2), paths, times + 0.2)
    assert error_db(direct(signal, paths.after(0.2), times), wanted) < -180


@pytest.mark.parametrize("carrier", [None, 4e3])
def test_resampled_is_the_same_channel_on_another_clock(rng, carrier):
    signal, times, paths = (
        pulse_train(rng, 9, RATE),
        np.arange(99) / RATE,
        drawn(rng, carrier=carrier),
    )
    clock = times / (1 + 40 / (carrier or np.inf))
    wanted = direct(signal, paths, clock) * np.exp(-2j * np.pi * 40 * clock)
    assert error_db(direct(signal, paths.resampled(40), times), wanted) < -180


def test_every_method_keeps_the_motion(rng):
    paths = drawn(rng, 2)
    for other in (paths.normalized(), paths.rounded(RATE), paths.aligned(RATE), paths[:]):
        assert other.carrier_frequency == 8e3
        assert np.array_equal(other.doppler_rates, paths.doppler_rates)
    assert paths == rebuild(describe(paths)) == pickle.loads(pickle.dumps(paths))
    assert replace(paths, doppler_rates=0) != paths != replace(paths, carrier_frequency=None)
    still = of.Paths([1, 1], [0, 1e-6], 5)
    assert still.doppler_rates.tolist() == [0, 0]
    assert still == of.Paths([1, 1], [0, 1e-6], 5, [0, 0])
    assert describe(still)["doppler_rates"] == 0


def test_a_frame_does_not_depend_on_its_batch(rng):
    wave, x = of.OTFS(GRID, "zp", 3), frames(rng, *GRID.shape).astype(np.complex64)
    paths = drawn(rng, 3)
    paths = replace(paths, dopplers=paths.dopplers * [[1], [1e-3], [0.1]])
    together = of.WaveformChannel(wave, paths, delay_model="continuous").apply(x)
    for i, y in enumerate(together):
        assert (y == of.WaveformChannel(wave, paths[i], delay_model="continuous").apply(x)).all()


@pytest.mark.parametrize(
    ("motion", "message"),
    [
        ({"doppler_rates": np.nan}, "doppler_rates must be finite"),
        ({"doppler_rates": [1, 2, 3]}, "doppler_rates"),
        ({"carrier_frequency": 0}, "carrier_frequency"),
        ({"carrier_frequency": 12}, "within half the carrier_frequency"),
        ({"doppler_rates": 1e12}, "a Doppler shift by 326 bins"),
        ({"doppler_rates": 1e308}, "a Doppler shift by 326 bins"),
    ],
)
def test_bad_motion_is_refused(motion, message):
    with pytest.raises(ValueError, match=message):
        of.channel_response(GRID, of.Paths([1, 1], [0, 1e-3], 16, **motion))


def test_empty_batches_and_no_paths(rng):
    wave = of.OTFS(GRID, "cp", 3)
    for paths in drawn(rng, 0), drawn(rng, 2, delays=()):
        y = of.WaveformChannel(wave, paths, delay_model="continuous").apply(np.ones(GRID.shape))
        assert y.shape == paths.batch_shape + GRID.shape
        assert not y.any()


def test_a_data_sets_delays_that_drifted_below_zero_make_its_channel():
    link = of.preset("eva-realistic", M=32, N=4, estimator="pn", wideband=True)
    data = of.Dataset(link, 200, 4, seed=1)[:]
    assert data["delays"].min() < 0
    rays = (data[key] for key in ("gains", "delays", "dopplers", "doppler_rates"))
    H = link.channel(of.Paths(*rays, data["carrier_frequency"][0]))
    assert abs(H.apply(data["x"]) - data["y"]).max() < 1e-4
