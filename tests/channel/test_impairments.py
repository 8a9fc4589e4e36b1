"""Impairments against their formulas, alone and in links."""

import operator
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import reference as ref
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import otfs_fast as of
from otfs_fast._method import accepts
from otfs_fast.cli import main

GRID = of.Grid(32, 4)
OFDM = of.Link(GRID, waveform=of.OFDM(GRID, 3), precision="double")
ALL = {"carrier_offset": 40.0, "phase_noise": 10.0, "backoff_db": 3.0}
PRECISIONS = pytest.mark.parametrize(("dtype", "rtol"), [("complex64", 3e-6), (complex, 1e-12)])


@PRECISIONS
@given(length=st.integers(0, 700), turns=st.floats(-0.5, 0.5))
def test_a_carrier_offset_is_a_phase_ramp(simd, dtype, rtol, length, turns):
    x = ref.normal(np.random.default_rng(length), 2, 3, length).astype(dtype)
    y = of.CarrierOffset(turns * 1024)(x, 1024.0)
    assert y.dtype == x.dtype
    np.testing.assert_allclose(y, x * np.exp(2j * np.pi * turns * np.arange(length)), rtol=rtol)


@PRECISIONS
@given(length=st.integers(0, 700), backoff_db=st.floats(-20, 20), p=st.floats(0.5, 12))
def test_the_amplifier_follows_rapps_formula(simd, dtype, rtol, length, backoff_db, p):
    rng = np.random.default_rng(length)
    x = (ref.normal(rng, length) * 10 ** rng.uniform(-4, 2, length)).astype(dtype)
    x[:1] = 0
    ratio = abs(x.astype(complex)) / 10 ** (backoff_db / 20)
    expected = x / (1 + ratio ** (2 * p)) ** (1 / (2 * p))
    np.testing.assert_allclose(of.Amplifier(backoff_db, p)(x), expected, rtol=rtol)


def test_a_sharp_amplifier_clips_anything(simd):
    x = np.tile(np.complex64([1e-20, 0.5, 3j, -1e14]), 5000)
    expected = np.tile([1e-20, 0.5, 1j, -1], 5000)
    np.testing.assert_allclose(of.Amplifier(0, 1e6)(x, threads=2), expected, rtol=1e-5)


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_phase_noise_is_a_wiener_process(simd, dtype):
    y = of.PhaseNoise(50.0)(np.ones((40, 2, 1001), dtype), 1e4, rng=1)
    assert (y[:, 0] == y[:, 1]).all()
    assert (y[..., 0] == 1).all()
    np.testing.assert_allclose(abs(y), 1, rtol=1e-6)
    steps = np.angle(y[:, 0, 1:] / y[:, 0, :-1]) / np.sqrt(2 * np.pi * 50 / 1e4)
    assert stats.kstest(steps.ravel(), "norm").pvalue > 1e-3
    for lag in (1, 16, 256):
        products = steps[:, lag:] * steps[:, :-lag]
        assert abs(products.mean()) < 4.5 / np.sqrt(products.size)


def kept_and_leaked(link, frames):
    """The power that each OFDM symbol keeps on its own subcarriers, and what leaks to others."""
    runs = [of.replay(link, 200, seed=1, frame=i) for i in range(frames)]
    x, y = (np.fft.ifft([getattr(run, name) for run in runs], axis=1) for name in "xy")
    heard = abs(x) > 1e-6
    common = np.where(heard, y / np.where(heard, x, 1), 0).sum(axis=1) / heard.sum(axis=1)
    rest = np.fft.fft(y - common[:, None] * x, axis=1)
    return abs(common) ** 2, np.mean(abs(rest) ** 2, axis=1)


@pytest.mark.parametrize("offset", [0.05, -0.3])
def test_ofdms_interference_under_a_carrier_offset(offset):
    link = replace(OFDM, impairments=[of.CarrierOffset(offset * GRID.subcarrier_spacing)])
    kept = (np.sin(np.pi * offset) / (GRID.M * np.sin(np.pi * offset / GRID.M))) ** 2
    own, leaked = kept_and_leaked(link, 50)
    assert np.median(own) == pytest.approx(kept)
    assert abs(leaked.mean() - (1 - kept)) < 4.5 * stats.sem(leaked, None)


def test_ofdms_interference_under_phase_noise():
    link, lags = replace(OFDM, impairments=[of.PhaseNoise(600.0)]), np.arange(GRID.M)
    kept = np.exp(-np.pi * 600 / GRID.sample_rate * abs(lags - lags[:, None])).mean()
    _, leaked = kept_and_leaked(link, 300)
    assert abs(leaked.mean() - (1 - kept)) < 4.5 * stats.sem(leaked, None) < 0.15 * (1 - kept)


def test_the_amplifier_is_before_the_channel_and_oscillators_after_it():
    paths = of.Paths([0.8, 0.6j], [0, 2 / GRID.sample_rate], [100, -300])
    amplifier, offset, wave = of.Amplifier(1.0), of.CarrierOffset(900.0), OFDM.waveform
    impairments = [np.conj, offset, lambda samples: samples.real, amplifier]
    frame = of.replay(replace(OFDM, fading=paths, impairments=impairments), 200, seed=1, frame=0)
    heard = of.propagate(amplifier(wave.modulate(frame.x).conj()), paths, GRID.sample_rate)
    expected = wave.demodulate(offset(heard, GRID.sample_rate).real)
    np.testing.assert_allclose(frame.y, expected, atol=1e-8)
    assert frame.paths == paths


@pytest.mark.filterwarnings("ignore:the channel estimate is useless")  # PN's, on a few frames
@pytest.mark.parametrize("estimator", ["embedded", "pn"])
def test_only_an_estimator_learns_of_an_offset(estimator):
    link = partial(of.preset, "eva-500kmh", M=64, N=8, speed_kmh=100, carrier_offset=400.0)
    known, estimated, no_offset = (
        of.simulate(one, 20, frames=16, threads=1).ber[0]
        for one in (link(), link(estimator=estimator), link(estimator=estimator, carrier_offset=0))
    )
    assert estimated < 1.5 * no_offset + 1e-3 < known / 4


@pytest.mark.parametrize("estimator", ["embedded", "pn"])
def test_an_estimate_that_follows_the_offset_has_a_small_error(estimator):
    settings = {"M": 64, "N": 8, "profile": "flat", "speed_kmh": 100, "estimator": estimator}
    links = (of.preset("eva-500kmh", **settings, carrier_offset=hertz) for hertz in (0, 300))
    without, offset = (of.simulate(one, 20, frames=16, threads=1).points[0].nmse for one in links)
    assert offset < 3 * without < 0.01


def test_counts_depend_on_the_frame_alone():
    def jitter(samples, sample_rate, rng):
        assert (samples.ndim, sample_rate) == (1, link.grid.sample_rate)
        return samples * np.exp(0.2j * rng.normal(size=samples.shape))

    link = of.preset("eva-500kmh", M=32, N=4, **ALL)
    link = replace(link, impairments=[*link.impairments, jitter])
    whole = of.simulate(link, 10, frames=30, threads=1)
    start = of.simulate(link, 10, frames=11, threads=1, batch_size=1)
    assert of.simulate(link, 10, frames=30, threads=2, batch_size=4, resume=start) == whole


def test_flags_and_result_files(tmp_path):
    flags = [
        "--preset",
        "eva-500kmh",
        "--grid",
        "32x4",
        "--snr",
        "10",
        "--frames",
        "5",
        "--threads",
        "1",
    ]
    flags += [f"--{key.replace('_', '-')}={value}" for key, value in ALL.items()]
    assert main(["ber", *flags, "--out", str(tmp_path / "a.json")]) == 0
    stored = of.load_result(tmp_path / "a.json").link().impairments
    assert set(stored) == {of.CarrierOffset(40), of.PhaseNoise(10), of.Amplifier(3)}


def test_functions_that_differ_in_a_value_are_different_studies():
    def scaled(gain):
        return lambda samples: gain * samples

    for first, second in [
        (scaled(0.5), scaled(0.6)),
        (lambda s: s * 0.5, lambda s: s * 0.6),
        (partial(np.multiply, 0.5), partial(np.multiply, 0.6)),
    ]:
        run = partial(of.simulate, snr_db=5, frames=2, threads=1)
        earlier = run(replace(OFDM, impairments=[first]))
        assert run(replace(OFDM, impairments=[first]), resume=earlier) == earlier
        with pytest.raises(ValueError, match=r"link\.impairments"):
            run(replace(OFDM, impairments=[second]), resume=earlier)


def test_only_python_code_is_offered_keywords_for_its_kwargs():
    class Anything:
        def __call__(self, samples, **options):
            return samples

    for compiled in np.conj, partial(np.multiply, 2), operator.methodcaller("conj"):
        assert not accepts(compiled, "rng")
    for plain in Anything(), partial(Anything()), Anything().__call__, lambda s, **options: s:
        assert accepts(plain, "rng")


def test_bad_impairments_are_refused():
    def run(*impairments, link=OFDM):
        return of.replay(replace(link, impairments=impairments), 5, seed=0, frame=0)

    offset = of.CarrierOffset(100)
    for call, message in [
        (lambda: run(of.PhaseNoise), "a function of the samples"),
        (lambda: run(3.0), "a function of the samples"),
        (lambda: run(offset, link=of.Link(GRID)), "ideal pulses"),
        (lambda: run(offset, link=replace(OFDM, estimator=of.PNPilot(model="index"))), "physical"),
        (lambda: run(of.CarrierOffset(4e9)), "offset must be at most 240000 Hz"),
        (lambda: run(lambda s: s[1:]), r"must have shape \(1, 140\)"),
        (lambda: run(lambda s: s + np.nan), "must be finite"),
        (lambda: of.PhaseNoise(-1), "linewidth must be at least 0"),
        (lambda: of.preset("eva-500kmh", smoothness=3), "smoothness has no effect"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            call()
