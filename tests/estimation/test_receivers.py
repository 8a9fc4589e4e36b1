import itertools

import numpy as np
import pytest
import reference as ref

import otfs_fast as of

GRID = of.Grid(16, 8)


def link(kind, estimator, on_grid=False, **options):
    wave = None if kind == "ideal" else ref.make_waveform(kind, GRID, 2)
    unit = GRID.doppler_resolution * (16 / 18 if kind in ("cp", "zp") else 1)
    dopplers = np.array([1, -1, 0] if on_grid else [1.3, -2.6, 0.45]) * unit
    paths = of.Paths([0.8, 0.4j, -0.3], np.arange(3) / GRID.sample_rate, dopplers)
    return of.Link(GRID, paths, "16qam", of.EP(), waveform=wave, estimator=estimator, **options)


def nmse(one, snr_db=200, frame=0):
    sent = of.replay(one, snr_db, seed=1, frame=frame)
    H = one.channel(sent.paths)
    return (of.channel_error(H, one.channel(sent.estimated_paths)) / of.channel_error(H)) ** 2, sent


@pytest.mark.parametrize("kind", ["ideal", "cp", "zp", "rcp", "rzp"])
@pytest.mark.parametrize(
    "options",
    [{}, {"method": "threshold"}, {"method": "threshold", "guard_doppler_bins": 2}],
    ids=str,
)
def test_noiseless_frames_decode_wherever_the_pilot_sits(kind, options):
    for row, column in itertools.product([0, 1, 8, 14, 15], [0, 3, 7]):
        estimator = of.EmbeddedPilot(delay_bin=row, doppler_bin=column, **options)
        error, sent = nmse(link(kind, estimator, on_grid=bool(options)))
        assert error < 1e-8
        assert sent.bit_errors == 0


def test_the_pilot_may_sit_at_the_edge_without_a_prefix():
    assert nmse(link("none", of.EmbeddedPilot(delay_bin=15)))[0] < 1e-8


def test_the_layout_and_its_overhead():
    one = link("cp", of.EmbeddedPilot(power_db=20, delay_bin=15, doppler_bin=1))
    assert np.flatnonzero(~one.layout.is_data.all(axis=1)).tolist() == [0, 1, 13, 14, 15]
    assert one.layout.known[15, 1] == 10
    assert one.bits_per_frame == 11 * 8 * 4
    assert one.overhead == pytest.approx((88 + 2 * 100) / 88)  # the prefix repeats the pilot's row
    assert link("zp", of.EmbeddedPilot()).overhead == pytest.approx(128 / 88)
    assert link("zp", of.PNPilot(63)).overhead == pytest.approx((128 + 65) / 128)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"guard_delay_bins": 1}, "guard_delay_bins is 1 but the channel's delays need 2"),
        (
            {"method": "threshold", "guard_doppler_bins": 1},
            "guard_doppler_bins is 1 but .* needs 2",
        ),
    ],
)
def test_a_small_guard_gives_a_warning(options, message):
    with pytest.warns(of.OtfsWarning, match=message):
        link("cp", of.EmbeddedPilot(**options), on_grid=True)


def test_doppler_beyond_half_the_slot_rate_gives_a_warning():
    with pytest.warns(of.OtfsWarning, match=r"up to \+-1818.18 Hz"):
        of.preset("paper-detection", prefix="zp", estimator="embedded")


@pytest.mark.parametrize("kind", ["ideal", *ref.PREFIXES, "ofdm"])
def test_a_noiseless_pn_pilot_gives_the_frames_channel(simd, kind):
    error, sent = nmse(link(kind, of.PNPilot(127)))
    assert error < 1e-8
    assert sent.bit_errors == 0 or kind == "none"


@pytest.mark.parametrize("estimator", [of.PNPilot(255), of.EmbeddedPilot()], ids=repr)
def test_delays_between_samples_are_estimated(estimator):
    grid = of.Grid(64, 16)
    paths = of.Paths([0.9, 0.4j], np.array([0.4, 2.7]) / grid.sample_rate, [2100, -3300])
    one = of.Link(grid, paths, waveform=of.OTFS(grid, "rcp", 20), estimator=estimator)
    assert nmse(one, 50)[0] < 1e-3


@pytest.mark.parametrize(
    "estimator", [of.PNPilot(127, n_paths=3), of.EmbeddedPilot(n_paths=3)], ids=["pn", "embedded"]
)
def test_the_reported_error_is_the_real_one(rng, estimator):
    one, frames = link("zp", estimator), 1500
    wave, paths = one.waveform, one.fading
    if one.layout is None:
        clean = of.propagate(one.pilot.preamble, paths, GRID.sample_rate)
        paths = paths.after(clean.size / GRID.sample_rate)
    else:
        clean = one.channel(paths).apply(one.layout.known)
    estimate = estimator.estimate(
        of.awgn(np.array([clean] * frames), 0.01, rng=1), wave, one.spread, 0.01
    )
    error = of.channel_error(one.channel(paths), one.channel(estimate.paths)) ** 2 / GRID.size
    # 9 real parameters a frame give the mean to 2%; the formula neglects the paths' coupling.
    assert estimate.error_var.mean() == pytest.approx(error.mean(), rel=0.1)


def test_the_pilot_may_have_its_own_snr():
    errors = [
        np.mean(
            [
                nmse(link("cp", of.PNPilot(63, n_paths=3), pilot_snr_db=snr_db), 10, i)[0]
                for i in range(10)
            ]
        )
        for snr_db in (None, 30)
    ]
    assert errors[0] / errors[1] == pytest.approx(100, rel=0.1)  # the same noise, 20 dB down


def reported_over_true(one, snr_db, frames):
    true = told = 0
    for index in range(frames):
        frame = of.replay(one, snr_db, seed=1, frame=index)
        x = frame.x if one.layout is None else frame.x * one.layout.is_data
        gap = one.channel(frame.paths).apply(x) - one.channel(frame.estimated_paths).apply(x)
        true, told = true + np.sum(abs(gap) ** 2) / np.sum(abs(x) ** 2), told + frame.error_var
    return told / true


@pytest.mark.filterwarnings("ignore:the channel estimate is useless")
@pytest.mark.parametrize("snr_db", [5, 30])
@pytest.mark.parametrize("rounded", [True, False])
@pytest.mark.parametrize(
    "settings",
    [{"estimator": "embedded"}, {"estimator": "embedded", "method": "threshold"}],
    ids=["fractional", "threshold"],
)
def test_an_embedded_pilot_reports_its_error_on_eva(settings, rounded, snr_db):
    one = of.preset(
        "eva-realistic", M=64, N=16, round_delays=rounded, detector="one-tap", **settings
    )
    assert 0.5 < reported_over_true(one, snr_db, 16) < 2


def test_a_pn_pilot_that_cannot_predict_the_frame_says_so():
    one = of.preset("eva-500kmh", N=16, detector="one-tap", estimator="pn")
    with pytest.warns(of.OtfsWarning, match="useless.*use an embedded pilot"):
        of.simulate(one, 14, frames=16, threads=1)
    with pytest.warns(of.OtfsWarning, match="useless"):
        assert 0.5 < reported_over_true(one, 30, 16) < 2
