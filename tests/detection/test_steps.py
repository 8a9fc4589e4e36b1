"""The iterative and dense linear steps against dense algebra and the exact step."""

from dataclasses import replace

import numpy as np
import pytest
import reference as ref

import otfs_fast as of
from otfs_fast.simulation.chain import run_batch
from otfs_fast.simulation.trial import Trial

QPSK = of.Constellation.named("qpsk")
pytestmark = pytest.mark.filterwarnings("ignore:prefix_length is")


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
@pytest.mark.parametrize("delay_model", ref.DELAY_MODELS)
@pytest.mark.parametrize("kind", ref.KINDS)
def test_iterative_lmmse_equals_a_dense_solve(simd, rng, kind, delay_model, dtype):
    grid = of.Grid(20, 4)
    drawn = ref.random_paths(rng, grid, 6, 2, whole_delays=False)
    paths = of.Paths(drawn.gains, drawn.delays, drawn.dopplers / 3)
    H, matrix = ref.channel_and_matrix(kind, grid, paths, 2, delay_model)
    y = (matrix @ rng.choice(QPSK.points, 80) + 0.1**0.5 * ref.normal(rng, len(matrix))).astype(
        dtype
    )
    biased, gain = ref.lmmse(matrix, y, 0.1)
    found = of.LMMSE(solver="iterative").detect(y.reshape(H.received_shape), H, 0.1, QPSK)
    estimates = found.estimates.ravel()
    scale = gain if kind == "ofdm" else np.vdot(estimates, biased) / np.vdot(estimates, estimates)
    if kind == "ocdm":  # each row of chirps has its own gain
        scale = np.mean((biased / estimates).reshape(grid.shape), axis=1).repeat(grid.N)
    loose = dtype == np.complex64 or (kind, delay_model) == ("ofdm", "sampled")
    np.testing.assert_allclose(estimates * scale, biased, atol=0.02 if loose else 1e-5)
    assert np.mean(scale).real == pytest.approx(gain.mean(), rel=0.03)


def test_ofdms_lmmse_has_each_cells_own_variance():
    grid, qam = of.Grid(128, 2), of.Constellation.named("64qam")
    paths = of.Fading.named("EVA", 1852.0).draw(3, rng=3)
    for frame, length in enumerate([5, 5, 1]):
        H = of.WaveformChannel(of.OFDM(grid, length), paths[frame], delay_model="continuous")
        y = of.awgn(
            H.apply(ref.random_frames(np.random.default_rng(1), qam, 128, 2)[1]), 3e-4, rng=1
        )
        biased, gain = ref.lmmse(H.to_sparse().toarray(), y, 3e-4)
        expected = ref.llr(qam.points, biased / gain, 1 / gain - 1)
        found = of.LMMSE(solver="iterative").detect(y, H, 3e-4, qam)
        np.testing.assert_allclose(found.llr, expected.clip(-1e4, 1e4), rtol=0.1, atol=0.05)


def errors_of(link, snr_db, frames):
    return of.simulate(link, snr_db, frames=frames, seed=1, threads=1).points[0].bit_errors


@pytest.mark.parametrize(
    ("settings", "snr_db"),
    [
        ({}, 11),
        ({"prefix": "zp", "constellation": "16qam"}, 18),
        ({"prefix": "rcp", "constellation": "16qam", "M": 16, "N": 64}, 20),
        ({"prefix": "rcp", "constellation": "16qam", "M": 44, "N": 8}, 19),
        ({"waveform": "ofdm", "detector": "ep", "constellation": "16qam", "N": 8}, 28),
    ],
    ids=str,
)
def test_iterative_ep_errs_as_little_as_exact_ep(settings, snr_db):
    settings = {"M": 32, "subcarrier_spacing": 30e3, **settings}
    exact, iterative = (
        errors_of(of.preset("eva-realistic", solver=solver, **settings), snr_db, 48)
        for solver in ("exact", "iterative")
    )
    assert 100 < iterative < 1.1 * exact


@pytest.mark.parametrize("prefix", ["cp", "zp", "rcp"])
def test_few_rows_get_the_exact_step(prefix):
    settings = {"M": 16, "N": 64, "prefix": prefix, "constellation": "16qam"}
    exact = of.preset("eva-realistic", solver="exact", **settings)
    assert errors_of(of.preset("eva-realistic", **settings), 18, 8) == errors_of(exact, 18, 8) > 0


@pytest.mark.parametrize("waveform", ["afdm", "ocdm"])
def test_exact_ep_iterates_with_fewer_slots_than_lanes(simd, waveform):
    settings = {"M": 60, "N": 3, "waveform": waveform, "constellation": "16qam"}
    exact, iterative = (
        errors_of(of.preset("eva-realistic", solver=solver, **settings), 16, 32)
        for solver in ("exact", "iterative")
    )
    assert 100 < exact < 1.1 * iterative


@pytest.mark.parametrize("M", [36, 45, 75])
def test_rows_that_fill_no_whole_vector_leave_nothing_for_later_frames(simd, M):
    link = of.preset("eva-realistic", M=M, N=16, constellation="16qam", prefix="zp")
    assert errors_of(link, 21, 64) < 0.01 * 64 * link.bits_per_frame


@pytest.mark.parametrize("snr_db", [12, 30])
def test_ep_corrects_a_slots_ends_as_well_as_the_noise_demands(simd, snr_db):
    link = of.preset("eva-realistic", N=4, waveform="afdm", profile="ETU")
    gaps = []
    for frame in (of.replay(link, snr_db, seed=1, frame=index) for index in (1, 2, 3)):
        H = link.channel(frame.paths)
        biased, gain = ref.lmmse(H.to_sparse().toarray(), frame.y, frame.noise_var)
        # So little feedback leaves EP at LMMSE, but with EP's cheaper products.
        found = of.EP(2, damping=1e-9).detect(frame.y, H, frame.noise_var, QPSK).estimates.ravel()
        scaled = found * np.vdot(found, biased) / np.vdot(found, found)
        gaps.append(np.mean(abs(scaled - biased) ** 2) / np.mean(gain * (1 - gain)))
    assert np.median(gaps) < 0.04  # twice the solver's tolerance


@pytest.mark.parametrize("N", [1, 2, 3, 4, 5, 7, 9, 11])
@pytest.mark.parametrize(("prefix", "antennas"), [("rcp", 1), ("none", 1), ("rzp", 2)])
def test_the_row_that_a_slots_start_cuts_is_solved_with_the_others(simd, N, prefix, antennas):
    shape = {"M": 36, "N": N, "tx_antennas": antennas, "rx_antennas": antennas}
    link = of.preset("eva-realistic", prefix=prefix, subcarrier_spacing=60e3, **shape)
    frame = of.replay(link, 15, seed=1, frame=1)
    H = link.channel(frame.paths)
    biased, gain = ref.lmmse(H.to_sparse().toarray(), frame.y, frame.noise_var)
    weak = of.EP(2, damping=1e-9, solver="iterative")  # LMMSE, by EP's way
    dense = of.Constellation.named("256qam")  # for which the solver's tolerance is 0.00125
    found = weak.detect(frame.y, H, frame.noise_var, dense).estimates.reshape(antennas, 36, N)
    for rows in (slice(1), slice(1, None)):  # each has its own scale
        for ours, wanted in zip(found[:, rows], biased.reshape(found.shape)[:, rows], strict=True):
            scale = np.vdot(ours, wanted).real / np.vdot(ours, ours).real
            assert np.mean(abs(ours * scale - wanted) ** 2) < 0.01 * np.mean(gain * (1 - gain))


@pytest.mark.parametrize(
    ("profile", "snr_db"),
    [({}, 50), ({"profile": "ETU"}, 30), ({"profile": "TDL-C", "delay_spread": 3e-7}, 40)],
)
def test_static_ofdm_follows_the_rayleigh_curve(profile, snr_db):
    link = of.preset("eva-realistic", waveform="ofdm", speed_kmh=0, N=4, **profile)
    point = of.simulate(link, snr_db, frames=20_000 if snr_db > 40 else 4000, threads=1).points[0]
    assert abs(point.ber - of.ber_rayleigh(snr_db)) < 4.5 * (point.ber_high - point.ber) / 1.96
    assert point.ber_high < 3 * point.ber


def test_a_half_sample_delay_notches_nothing():
    grid = of.Grid(128, 8)
    path, cp = of.Paths(1, 2.5 / grid.sample_rate, 0), of.OTFS(grid, "cp", 3)
    for wave, detector in ((of.OFDM(grid, 3), "one-tap"), (cp, "lmmse"), (cp, "ep")):
        assert errors_of(of.Link(grid, path, "64qam", detector, waveform=wave), 30, 8) == 0


@pytest.mark.parametrize(
    "detector", [of.MRC(), of.MessagePassing(), of.Gibbs(init="lmmse")], ids=repr
)
@pytest.mark.parametrize("kind", ["cp", "rzp"])
def test_other_detectors_take_the_continuous_model(rng, detector, kind):
    grid = of.Grid(12, 4)
    paths = of.Paths([1, 0.2j], np.array([1.5, 0.3]) / grid.sample_rate, [300, -900])
    H, matrix = ref.channel_and_matrix(kind, grid, paths, 2, "continuous")
    bits, x = ref.random_frames(rng, QPSK, 12, 4)
    found = detector.detect((matrix @ x.ravel()).reshape(12, 4), H, 0.01, QPSK, rng=1)
    assert (found.bits == bits).all()
    if detector == of.MRC():  # the others work on the sparse form, which is tested on its own
        ref.assert_close(found.estimates, x)


@pytest.mark.parametrize("settings", [{"prefix": "cp"}, {"prefix": "rcp", "M": 32}], ids=str)
def test_frames_with_other_delays_do_not_change_a_frames_rounding(rng, settings):
    link = of.preset("eva-500kmh", N=16, **settings)
    delays = rng.integers(3, size=(6, 3)) + [[0], [0], [0.5], [0], [0], [0]] * np.eye(3)[0]
    rows = of.Paths(ref.normal(rng, 6, 3), delays / link.grid.sample_rate, 500).normalized()
    trial = Trial(replace(link, fading=rows), 10.0, 1, False)
    alone = [run_batch(trial, i, 1).output.detected.solution.estimates[0] for i in range(6)]
    assert (run_batch(trial, 0, 6).output.detected.solution.estimates == alone).all()


def test_ep_goes_on_from_an_earlier_detection(rng):
    link = of.preset("eva-realistic", M=64, N=16)
    frame = of.replay(link, 14, seed=1, frame=0)
    given = frame.y, link.channel(frame.paths), frame.noise_var, QPSK
    first, both = of.EP(1).detect(*given), of.EP(2, damping=1).detect(*given)
    resumed = of.EP(1).detect(*given, start=first).estimates
    assert abs(resumed - both.estimates).max() < 0.05 * abs(first.estimates - both.estimates).max()
    with pytest.raises(ValueError, match="start must be a detection of 2 frames"):
        of.EP().detect([frame.y] * 2, *given[1:], start=first)


def test_a_solve_that_does_not_converge_says_so(rng):
    sizes = np.logspace(0, -6, 150)
    matrix = np.linalg.qr(ref.normal(rng, 150, 150))[0] * sizes
    with pytest.warns(of.OtfsWarning, match="did not converge"):
        of.LMMSE(solver="iterative").detect(matrix @ rng.choice(QPSK.points, 150), matrix, 0, QPSK)
