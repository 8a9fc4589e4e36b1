import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import otfs_fast as of
from otfs_fast.channel.impulse_response import as_paths

RATE, SAMPLES = 1.92e6, 4256  # of 32 slots at 15 kHz
DURATION = SAMPLES / RATE
DELAYS = np.array([0, 0.7e-6, 2.2e-6])


def noise(seed, *shape):
    return np.random.default_rng(seed).normal(size=(*shape, 2)) @ [0.5**0.5, 0.5**0.5 * 1j]


def gains_at(paths, times, delays=DELAYS):
    """Each tap's gain at the time of reception, `(..., taps, times)`."""
    late = times - paths.delays[..., None]
    rays = paths.gains[..., None] * np.exp(2j * np.pi * paths.dopplers[..., None] * late)
    return np.stack([(rays * (paths.delays == d)[..., None]).sum(-2) for d in delays], -2)


def drawn(model="jakes", frames=2, **antennas):
    fading = of.Fading(DELAYS, max_doppler=1850.0, doppler_model=model, rays=8)
    return fading.draw(frames, rng=5, **antennas)


def sampled(paths, count, duration=DURATION, dtype=complex):
    gains = gains_at(paths, np.arange(count) * duration / count)
    return of.ImpulseResponse(gains.astype(dtype), DELAYS, count / duration)


def error_db(rays, paths, duration=DURATION):
    times = np.linspace(0, duration - 1 / RATE, 211)
    true = gains_at(paths, times)
    return 10 * np.log10(np.sum(abs(gains_at(rays, times) - true) ** 2) / np.sum(abs(true) ** 2))


@pytest.mark.parametrize("count", [10, 32, SAMPLES])
def test_a_tone_is_one_ray_with_its_own_gain_and_shift(count):
    paths = drawn("ray")
    rays = as_paths(sampled(paths, count), DURATION)
    np.testing.assert_allclose(rays.gains, paths.gains, rtol=1e-9)
    np.testing.assert_allclose(rays.dopplers, paths.dopplers, rtol=1e-9)


@pytest.mark.parametrize(
    ("count", "single_db", "double_db"),
    [(32, -70, -120), (64, -90, -160), (128, -95, -190), (SAMPLES, -95, -200)],
)
def test_fading_is_followed_between_the_snapshots_and_past_the_last(count, single_db, double_db):
    paths = drawn()
    response = sampled(paths, count)
    assert error_db(as_paths(response, DURATION), paths) < double_db
    rays = as_paths(response, DURATION, dtype=np.complex64)
    assert error_db(rays, paths) < single_db
    assert rays.gains.shape[-1] < 30 * len(DELAYS)
    assert 0.5 < rays.mean_power / response.mean_power < 2
    rounded = as_paths(sampled(paths, count, dtype=np.complex64), DURATION)
    assert error_db(rounded, paths) < single_db
    assert rounded.gains.shape[-1] < 30 * len(DELAYS)


@pytest.mark.parametrize(("count", "cycles"), [(3, 0.03), (5, 0.25), (14, 1.8)])
def test_a_few_snapshots_of_slow_fading_are_enough(count, cycles):
    paths, duration = drawn(), cycles / 1850
    rays = as_paths(sampled(paths, count, duration), duration, dtype=np.complex64)
    assert error_db(rays, paths, duration) < -60


def test_noise_on_the_snapshots_is_not_amplified_between_them():
    paths = drawn()
    gains = sampled(paths, 32).gains + 1e-3 * noise(2, 2, 3, 32)
    rays = as_paths(of.ImpulseResponse(gains, DELAYS, 32 / DURATION), DURATION)
    noise_db = 10 * np.log10(3e-6 / paths.mean_power)
    assert error_db(rays, paths) < noise_db + 10  # most of it past the last snapshot


def test_a_record_of_more_cycles_than_any_band_holds_is_followed_too():
    paths, duration = drawn(frames=1), 40 * DURATION
    assert error_db(as_paths(sampled(paths, 1280, duration), duration), paths, duration) < -80


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 99), st.integers(1, 70))
def test_any_snapshots_are_met_exactly(seed, count):
    gains = noise(seed, 2, 3, count)
    rays = as_paths(of.ImpulseResponse(gains, DELAYS, 1e4), count / 1e4)
    np.testing.assert_allclose(gains_at(rays, np.arange(count) / 1e4), gains, atol=1e-9)


def test_a_later_frame_meets_the_later_channel():
    paths = drawn()
    response, start = sampled(paths, 512, 4 * DURATION), 1.37 * DURATION
    rays = as_paths(response, DURATION, start)
    assert error_db(rays, paths.after(start)) < -190
    assert as_paths(response.after(start), DURATION) == rays
    assert response.after(start).after(-start) == response != response.after(start)


def test_a_frames_rays_do_not_depend_on_its_batch():
    gains = np.concatenate([sampled(drawn(m), 64).gains for m in ("ray", "jakes")])
    gains[0, 1], gains[3, 2] = 0, noise(1, 64)
    response = of.ImpulseResponse(gains, DELAYS, 64 / DURATION)
    together = as_paths(response, DURATION)
    for frame in range(4):
        alone = as_paths(response[frame], DURATION)
        count = len(alone.gains)
        assert np.array_equal(together.gains[frame, :count], alone.gains)
        assert np.array_equal(together.dopplers[frame, :count], alone.dopplers)
        assert not together.gains[frame, count:].any()


def test_antennas_share_each_rays_delay_and_shift():
    paths = drawn(tx_antennas=2, rx_antennas=3)
    response = sampled(paths, 64)
    assert error_db(as_paths(response, DURATION), paths) < -160
    gains = response.gains.copy()
    gains[:, 0, 0, 1] = 0
    rays = as_paths(of.ImpulseResponse(gains, DELAYS, 64 / DURATION), DURATION)
    assert (rays.dopplers == rays.dopplers[:, :1, :1]).all()
    assert (rays.delays == rays.delays[:, :1, :1]).all()


@pytest.mark.parametrize("shape", [(0, 3, 8), (2, 0, 8), (3, 8), (0, 2, 2, 3, 8)])
def test_no_frames_no_paths_and_no_power(shape):
    rays = as_paths(of.ImpulseResponse(np.zeros(shape), 0, 1e3), 8e-3)
    assert rays.batch_shape == shape[:-2]
    assert not rays.gains.any()


def test_it_is_described_and_changed_as_paths_are():
    paths = drawn("ray")
    response = sampled(paths, 32)
    assert response.mean_power == pytest.approx(paths.mean_power)
    assert response.spread(RATE).max_doppler == pytest.approx(paths.spread(RATE).max_doppler)
    assert response.spread(RATE).max_delay == DELAYS[-1]
    assert response.rounded(RATE).spread(RATE).whole_delays
    faint = of.ImpulseResponse(response.gains * 1e-200, DELAYS - 1 / RATE, 1e3)
    assert faint.normalized().mean_power == pytest.approx(1)
    assert faint.first_arrivals.tolist() == [-1 / RATE] * 2
    np.testing.assert_allclose(faint.aligned(RATE).delays, response.delays, atol=1e-18)
    assert response[..., 1] == response[[1]][0] != response[0]
    assert not response[[1]].gains.flags.writeable


@pytest.mark.parametrize(
    ("count", "cycles"), [(15, 0.02), (14, 0.3), (14, 1.8), (56, 1.5), (128, 4), (300, 30)]
)
def test_the_spread_is_that_of_the_fading_however_short_the_record(count, cycles):
    response = sampled(drawn(frames=100), count, cycles / 1850)
    assert 0.95 < response.spread(RATE).max_doppler / 1850 < 1.35


def test_the_precision_is_that_of_the_values():
    rounded = noise(0, 2, 9).astype(np.complex64)
    assert of.ImpulseResponse(rounded.astype(complex), 0, 1).normalized().gains.dtype == "F"
    assert of.ImpulseResponse(np.arange(5000, dtype="f")[None], 0, 1).gains.dtype == "D"


def test_rays_are_cached_but_not_pickled():
    response = sampled(drawn(), 32)
    size = len(pickle.dumps(response))
    assert as_paths(response, DURATION) is as_paths(response, DURATION)
    assert len(pickle.dumps(response)) == size
    assert pickle.loads(pickle.dumps(response)) == response


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 2], 0, 1e3), "gains must have shape"),
        ((np.ones((2, 0)), 0, 1e3), "at least one snapshot"),
        (([[np.nan]], 0, 1e3), "gains must be finite"),
        ((np.ones((2, 5)), np.zeros(5), 1e3), r"delays must broadcast to \(2,\)"),
        (([[1]], np.nan, 1e3), "delays must be finite"),
        (([[1]], 0, 0), "snapshot_rate must be"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        of.ImpulseResponse(*arguments)


def test_what_a_signal_cannot_meet_is_refused():
    response = of.ImpulseResponse(np.ones((1, 10)), -2e-6, 1e5)
    assert as_paths(response, 101e-6, sample_rate=1e6).delays.tolist() == [-2e-6]
    with pytest.raises(ValueError, match="must last as long as the signal"):
        as_paths(response, 102e-6, sample_rate=1e6)
    with pytest.raises(ValueError, match="must last as long as the signal"):
        as_paths(response.after(1e-5), 1e-4)
    with pytest.raises(ValueError, match="negative delays must be whole samples"):
        as_paths(response, 1e-5, sample_rate=1.2e6)
    with pytest.raises(ValueError, match="rays times the signal's samples"):
        as_paths(of.ImpulseResponse(noise(0, 1, 2**16 + 1), 0, 1.0), 2**16)
