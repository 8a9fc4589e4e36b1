import itertools
import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import expit

import otfs_fast as of

GRID = of.Grid(32, 8)
ACCESS = "shared", "delay", "doppler", "interleaved"
DIRECTIONS = of.Uplink, of.Downlink


def small(**settings):
    return of.preset("eva-realistic", **{"M": 32, "N": 8, **settings})


def point_of(link, snr_db, frames):
    return of.simulate(link, snr_db, frames=frames, seed=1, threads=1).points[0]


def received(users, snr_db, frames, **options):
    """The frames of an uplink, and what its receiver makes of them."""
    data = of.Dataset(users, snr_db, frames, seed=1)[:]
    paths = of.Paths(data["gains"], data["delays"], data["dopplers"])
    out = users.receive(y=data["y"], paths=paths, noise_var=data["noise_var"], threads=1, **options)
    return data, paths, out


def assert_near(point, expected):
    """Within four standard errors, as if a symbol's bits failed together."""
    error = np.sqrt(2 * expected / point.bits)
    assert abs(point.ber - expected) < 4 * error, (point.ber, expected)


@pytest.mark.parametrize("direction", DIRECTIONS)
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"profile": "CDL-C", "delay_spread": 1e-7, "tx_antennas": 2, "rx_antennas": 2},
        {"waveform": "ofdm", "tx_antennas": 2, "rx_antennas": 2},
        {"estimator": "data-aided", "turbo_passes": 2, "harq_transmissions": 2},
    ],
)
def test_one_user_has_the_counts_of_the_plain_link(direction, settings):
    is_cdl = "profile" in settings
    link = small(**settings, **({"direction": direction.__name__.lower()} if is_cdl else {}))
    plain, found = (
        point_of(one, -2, 6)
        for one in (link, direction(link, [of.User(antennas=link.tx_antennas)]))
    )
    assert plain.bit_errors > 0
    for point in found, *found.users:
        for name in "bit_errors", "bits", "ber_high", "throughput", "nmse":
            assert getattr(point, name) == getattr(plain, name)
        assert point.ebn0_db == pytest.approx(plain.ebn0_db)


@pytest.mark.parametrize("direction", DIRECTIONS)
@pytest.mark.parametrize("access", ACCESS[1:])
@pytest.mark.parametrize("waveform", ["ideal", "otfs", "ofdm", "dft-s-ofdm"])
def test_users_on_their_own_cells_match_the_closed_forms(direction, access, waveform):
    users = [
        of.User(None, name, power_db=db) for name, db in (("bpsk", -3), ("16qam", 7), ("qpsk", 0))
    ]
    link = of.preset("eva-500kmh", M=32, N=12, waveform=waveform, profile="awgn")
    point = point_of(direction(link, users, access), 4, 24)
    for user, own in zip(users, point.users, strict=True):
        assert_near(own, float(of.ber_awgn(4 + user.power_db, user.constellation)))
    assert point.bit_errors == sum(own.bit_errors for own in point.users)


@pytest.mark.parametrize("access", ACCESS)
@pytest.mark.parametrize(
    ("waveform", "M", "solver"),
    [("otfs", 16, "exact"), ("ofdm", 16, "exact"), ("otfs", 64, "auto")],
)
def test_lmmse_matches_a_dense_solve(access, waveform, M, solver):
    link = small(
        M=M,
        N=4,
        waveform=waveform,
        detector="lmmse",
        solver=solver,
        rx_antennas=2,
        precision="double",
    )
    up = of.Uplink(link, [of.User(), of.User(constellation="16qam", power_db=6)], access)
    data, paths, out = received(up, 8, 1)
    is_data, noise_var = np.ravel(up.cells), data["noise_var"][0]
    H = of.MimoChannel(link.waveform, paths[0]).to_sparse().toarray()
    H = (H * np.repeat([1, 10**0.3], 4 * M))[:, is_data]
    inverse = np.linalg.inv(H.conj().T @ H / noise_var + np.eye(H.shape[1]))
    means, errors = inverse @ H.conj().T @ data["y"].ravel() / noise_var, inverse.diagonal().real
    expected = []
    for own, name in zip(np.split(np.arange(len(means)), 2), ("qpsk", "16qam"), strict=True):
        # The iterative step has one variance for each user, and measures it with a probe.
        error = errors[own] if solver == "exact" else errors[own].mean()
        expected += [
            of.Constellation.named(name).llr(means[own] / (1 - error), error / (1 - error))
        ]
    expected = np.concatenate(expected)
    miss = np.linalg.norm(out.llr[0] - expected) / np.linalg.norm(expected)
    assert miss < (1e-6 if solver == "exact" else 0.15)


@pytest.mark.parametrize("names", [("qpsk", "qpsk"), ("16qam", "bpsk"), ("8psk", "qpsk")])
def test_two_superposed_users_come_near_joint_ml(simd, names):
    flat, first, second = of.Fading([0], [0], 0.0), *map(of.Constellation.named, names)
    link = of.Link(GRID, flat, waveform=of.OTFS(GRID, "cp", 0))
    up = of.Uplink(link, [of.User(None, first), of.User(None, second, power_db=-3)])
    data, paths, out = received(up, 18, 40)
    pairs = np.array([*itertools.product(first.points, second.points)])
    arrivals = (paths.gains.sum(axis=-1)[:, 0] * [1, 10**-0.15]) @ pairs.T
    best = pairs[abs(data["y"].reshape(40, -1, 1) - arrivals[:, None]).argmin(axis=2)]
    searched = np.hstack([first.demap(best[..., 0]), second.demap(best[..., 1])])
    least, found = (np.sum(bits != data["bits"]) for bits in (searched, out.bits))
    assert least > 200
    assert found < 1.1 * least


def test_two_users_in_multipath_come_near_joint_ml():
    grid, frames = of.Grid(2, 2), 240
    fading = of.Fading([0, 1 / grid.sample_rate], [0, 0], 3000.0)
    drawn = fading.draw(6, rng=1, tx_antennas=2, rx_antennas=2)[np.arange(frames) // 40]
    users = [of.User(drawn[:, :, [index]].normalized()) for index in range(2)]
    link = of.Link(grid, None, "bpsk", waveform=of.OTFS(grid, "cp", 1), rx_antennas=2)
    data, paths, out = received(of.Uplink(link, users), 0, frames)
    words = np.array([*itertools.product([0, 1], repeat=8)])
    arrivals = of.MimoChannel(link.waveform, paths).apply((1 - 2.0 * words).reshape(-1, 1, 2, 2, 2))
    searched = words[np.sum(abs(arrivals - data["y"]) ** 2, axis=(2, 3, 4)).argmin(axis=0)]
    least, found = (np.sum(bits != data["bits"]) for bits in (searched, out.bits))
    assert least > 60
    assert found < 1.3 * least


@pytest.mark.parametrize(
    ("access", "antennas", "snr_db"),
    [("shared", 2, 3), ("delay", 1, 6), ("doppler", 1, 6), ("interleaved", 1, 6)],
)
def test_a_weak_user_has_honest_llrs(simd, access, antennas, snr_db):
    link = small(M=64, N=16, rx_antennas=antennas)
    up = of.Uplink(link, [of.User(), of.User(power_db=20)], access)
    data, _, out = received(up, snr_db, 12)
    llr, bits = up.split(out.llr)[0], up.split(data["bits"])[0]
    errors, foretold = np.sum((llr < 0) != bits), expit(-abs(llr)).sum()
    assert abs(errors - foretold) < 0.1 * foretold + 4 * np.sqrt(foretold)
    assert errors > 200


@pytest.mark.parametrize("waveform", ["otfs", "dft-s-ofdm"])
def test_a_far_stronger_user_leaves_the_weak_ones_llrs_as_they_are_alone(simd, waveform):
    link = small(M=64, rx_antennas=2, waveform=waveform, detector="ep")
    ups = (of.Uplink(link, [of.User(), of.User(power_db=db)]) for db in (20, -100))
    beside, alone = (abs(up.split(received(up, 3, 4)[2].llr)[0]).mean() for up in ups)
    assert beside == pytest.approx(alone, rel=0.02)


def test_ep_goes_on_until_a_far_stronger_user_is_cancelled():
    ups = (of.Uplink(small(M=64), [of.User(), of.User(power_db=db)]) for db in (20, -100))
    beside, alone = (point_of(up, 8, 16).users[0].bit_errors for up in ups)
    assert beside < 1.1 * alone


def test_a_user_alone_takes_the_other_for_noise():
    link = of.Link(GRID, detector="lmmse", waveform=of.OTFS(GRID, "cp", 0))
    up = of.Uplink(
        link, [of.User(), of.User(constellation="16qam", power_db=-10)], joint_detection=False
    )
    data, _, out = received(up, 10, 2)
    expected = link.constellation.llr(data["y"].reshape(2, -1), 0.1 + 0.1)
    np.testing.assert_allclose(out.llr[:, :512], expected, rtol=1e-3, atol=1e-3)


def test_any_detector_serves_users_alone():
    users = [of.User(constellation="bpsk"), of.User()]
    link = small(detector="gibbs", profile="awgn")
    with pytest.raises(ValueError, match="different constellations need EP"):
        of.Uplink(link, users, "delay")
    assert point_of(of.Uplink(link, users, "delay", joint_detection=False), 20, 2).bit_errors == 0


@pytest.mark.parametrize("direction", DIRECTIONS)
def test_a_decoded_user_is_cancelled(direction):
    """LMMSE sees the weak user at -3 dB until the strong one is gone."""
    link = small(profile="awgn", detector="lmmse", code_rate=0.5, turbo_passes=2)
    users = [of.User(constellation="16qam", power_db=12), of.User()]
    first, second = (
        point_of(direction(replace(link, turbo_passes=n), users), 4, 6) for n in (1, 2)
    )
    assert [user.frame_errors for user in first.users] == [0, 6]
    assert [user.frame_errors for user in second.users] == [0, 0]
    assert first.throughput == pytest.approx(first.users[0].throughput)


def test_each_user_has_its_own_code():
    link = small(code_rate=0.25, profile="awgn")
    up = of.Uplink(link, [of.User(), of.User(code=of.LDPC(60, 120), power_db=-20)], "delay")
    data, _, out = received(up, 5, 3)
    assert [one.shape[1] for one in up.split(data["bits"])] == [256 // 4 - 16, 2 * 60]
    assert out.is_valid.tolist() == [[True, False]] * 3
    np.testing.assert_array_equal(up.split(out.bits)[0], up.split(data["bits"])[0])


def test_users_have_channels_and_noise_of_their_own():
    slow = of.Fading.named("EVA", 0.0)
    data = of.Dataset(of.Uplink(small(), [of.User(), of.User(), of.User(slow)]), 10, 200)[:]
    gains = data["gains"].sum(axis=-1)[:, 0]
    assert abs(np.corrcoef(gains.T) - np.eye(3)).max() < 4 / np.sqrt(200)
    moves = ((data["dopplers"] != 0) & (data["gains"] != 0)).any(axis=(0, 1, 3))
    assert moves.tolist() == [True, True, False]
    data = of.Dataset(of.Downlink(of.Link(GRID), [of.User(), of.User()]), 0, 4)[:]
    noise = (data["y"] - data["x"]).swapaxes(0, 1).reshape(2, -1)
    assert abs(np.cov(noise) - np.eye(2)).max() < 4 / np.sqrt(1024)


@pytest.mark.parametrize("direction", DIRECTIONS)
def test_a_data_set_has_the_channel_of_a_user_that_accelerates(direction):
    users = [of.User(), of.User(of.Paths(1, 0, 100.0, doppler_rates=1e4))]
    data = of.Dataset(direction(link := small(), users), 80, 2)[:]
    paths = of.Paths(*(data[key] for key in ("gains", "delays", "dopplers", "doppler_rates")))
    expected = of.MimoChannel(link.waveform, paths).apply(data["x"])
    np.testing.assert_allclose(data["y"], expected, atol=2e-3)


def test_users_meet_different_rows_of_a_set():
    link = of.Link(GRID, of.Paths(np.exp(1j * np.arange(4))[:, None] * [0.8, 0.6], [0, 0], [0, 0]))
    gains = of.Dataset(of.Uplink(link, [of.User(), of.User()]), 10, 4)[:]["gains"].sum(axis=-1)
    np.testing.assert_allclose(gains[:, 0, 1], np.roll(gains[:, 0, 0], -2))


@pytest.mark.parametrize("direction", DIRECTIONS)
def test_transmit_and_receive_agree_with_the_data_set(direction):
    users = [of.User(power_db=3), of.User(constellation="16qam", antennas=2)]
    link = small(rx_antennas=2, code_rate=0.5)
    both = direction(link, users, "doppler")
    data = of.Dataset(both, 40, 2)[:]
    sent, paths = (
        both.transmit(data["bits"]),
        of.Paths(data["gains"], data["delays"], data["dopplers"]),
    )
    np.testing.assert_allclose(sent.x, data["x"], atol=1e-6)
    np.testing.assert_allclose(link.waveform.modulate(sent.x), sent.samples, atol=1e-5)
    np.testing.assert_allclose(
        of.MimoChannel(link.waveform, paths).apply(sent.x), data["y"], atol=0.05
    )
    own = np.s_[:1], np.s_[1:]
    if direction is of.Uplink:
        out = both.receive(data["samples"], paths=[paths[:, :, run] for run in own], noise_var=1e-4)
        found, are_valid = both.split(out.bits), out.is_valid
        assert out.llr.shape == sent.coded_bits.shape == (2, 128 * (2 + 8))
    else:
        each = [
            both.receive(data["samples"][:, run], user=i, paths=paths[:, run], noise_var=1e-4)
            for i, run in enumerate(own)
        ]
        found, are_valid = [one.bits for one in each], [one.is_valid for one in each]
    assert np.all(are_valid)
    np.testing.assert_array_equal(np.hstack(found), data["bits"])


@pytest.mark.parametrize(
    ("access", "diversity", "joint_detection"), [("shared", 2, True), ("doppler", 4, False)]
)
def test_zero_forcing_across_users_matches_its_closed_form(access, diversity, joint_detection):
    """Each other user that shares its cells costs a user one of the base's four antennas."""
    grid, flat = of.Grid(4, 3), of.Fading([0], [0], 0.0)
    link = of.Link(grid, flat, waveform=of.OFDM(grid, 0), tx_antennas=4, beamformer="zf")
    users = [of.User(power_db=db) for db in (0, -3, 2)]
    point = point_of(of.Downlink(link, users, access, joint_detection=joint_detection), -1, 400)
    for user, own in zip(users, point.users, strict=True):
        expected = of.matched_filter_bound(
            user.power_db - 1, flat, link.constellation, rx_antennas=diversity
        )
        assert abs(own.ber - expected) < own.ber_high - own.ber_low  # four standard errors


@pytest.mark.parametrize("estimator", ["none", "data-aided"])
def test_a_beamformed_downlink_transmits_and_receives(estimator):
    link = small(tx_antennas=8, beamformer="zf", speed_kmh=30, estimator=estimator)
    down = of.Downlink(link, [of.User(power_db=3), of.User(constellation="16qam", antennas=2)])
    data = of.Dataset(down, 25, 2)[:]
    paths, runs = of.Paths(data["gains"], data["delays"], data["dopplers"]), (np.s_[:1], np.s_[1:])
    aimed = down.beamform([paths[:, run] for run in runs])
    np.testing.assert_allclose(aimed[1].weights, data["weights"], atol=1e-3)
    sent = down.transmit(data["bits"], paths=aimed)
    power = np.mean(np.sum(abs(sent.samples) ** 2, axis=1))
    assert estimator != "none" or power == pytest.approx(1 + 10**0.3, rel=0.15)
    for user, (run, bits) in enumerate(zip(runs, down.split(data["bits"]), strict=True)):
        given = {"paths": aimed[user]} if estimator == "none" else {}
        out = down.receive(data["samples"][:, run], user=user, noise_var=10**-2.5, **given)
        np.testing.assert_array_equal(out.bits, bits)


@pytest.mark.parametrize("access", ["shared", "delay"])
@pytest.mark.parametrize("waveform", ["otfs", "ofdm"])
def test_channels_and_noise_are_estimated_from_all_users(access, waveform):
    link = small(
        M=64,
        N=16,
        waveform=waveform,
        detector="ep",
        rx_antennas=2,
        estimator="data-aided",
        estimate_noise=True,
    )
    users = [of.User(), of.User(constellation="16qam", power_db=6)]
    pilot_alone = replace(link, estimator=replace(link.estimator, refits=0))
    first, fitted = (point_of(of.Uplink(one, users, access), 14, 2) for one in (pilot_alone, link))
    assert fitted.nmse < 0.8 * first.nmse
    assert max(user.ber for user in fitted.users) < 5e-3


def test_a_mask_replaces_the_access():
    cells = np.arange(256).reshape(32, 8) % 3 == 0
    up = of.Uplink(of.Link(GRID), [of.User(cells=cells), of.User(cells=~cells)])
    x = up.transmit(np.zeros(512)).x
    np.testing.assert_array_equal(x != 0, [cells, ~cells])
    assert pickle.loads(pickle.dumps(up)) == up


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: of.Uplink(small(), []), "the number of users"),
        (lambda: of.Uplink(small(), 2), "a list of User"),
        (lambda: of.Uplink(small(), [of.User(antennas=8)] * 3), "all users' streams"),
        (lambda: of.Uplink(small(N=2), [of.User()] * 3, "doppler"), "a column of data cells"),
        (lambda: of.Uplink(small(), [of.User(cells=np.ones((4, 4)))]), "the grid's shape"),
        (lambda: of.Uplink(small(), [of.User(cells=np.zeros((32, 8)))]), "a data cell"),
        (lambda: of.User(cells=[[2, 0]]), "a mask"),
        (lambda: small(users=2, estimator="embedded"), "each sender needs a pilot"),
        (
            lambda: small(users=3, direction="downlink", tx_antennas=2, beamformer="zf"),
            "zero forcing",
        ),
        (lambda: of.Uplink(small(profile="CDL-A", delay_spread=1e-7), [of.User()]), "direction"),
        (lambda: small(access="delay"), "access has no effect"),
        (lambda: of.simulate(small(users=2), 5, importance=True), "importance is for a Link"),
    ],
)
def test_what_cannot_work_is_refused(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


def test_a_detector_that_cannot_be_told_the_users_cells_gets_a_warning():
    class Blind:
        def detect(self, y, H, noise_var, constellation):
            return of.LMMSE().detect(y, H, noise_var, constellation)

    link, users = of.Link(of.Grid(8, 4), detector=Blind(), rx_antennas=2), [of.User()] * 2
    with pytest.warns(of.OtfsWarning, match="takes no layout"):
        of.Uplink(link, users, "delay")
    of.Uplink(link, users, "shared")
    of.Uplink(link, users, "delay", joint_detection=False)


@pytest.mark.parametrize("beamformer", [None, "mrt"])
def test_a_path_loss_weakens_only_what_its_user_hears(beamformer):
    grid = of.Grid(32, 16)
    link = of.Link(grid, detector="lmmse", waveform=of.OFDM(grid), beamformer=beamformer)
    users = [of.User(power_db=-2), of.User(power_db=3, path_loss_db=8)]
    down = of.Downlink(link, users, "delay")
    near, far = of.simulate(down, 8, frames=100).points[0].users
    assert_near(near, of.ber_awgn(6, "qpsk"))
    assert_near(far, of.ber_awgn(3, "qpsk"))
    gains = of.Dataset(down, 8, frames=1)[0]["gains"]
    np.testing.assert_allclose(abs(gains).ravel(), [1, 10**-0.4], rtol=1e-6)
    with pytest.raises(ValueError, match="path_loss_db must be 0 in an uplink, got 8"):
        of.Uplink(of.Link(grid), users)


def test_a_near_users_errors_vanish_with_the_noise_on_an_estimated_channel():
    link = of.preset("eva-realistic", M=32, N=14, speed_kmh=30, estimator="data-aided")
    down = of.Downlink(link, [of.User(power_db=-10), of.User(path_loss_db=10)])
    assert of.simulate(down, 40, frames=12, seed=1, threads=1).points[0].bit_errors == 0


def test_a_strong_users_word_does_not_pass_for_a_weak_ones():
    link = of.preset("eva-coded", M=32, N=14, speed_kmh=3, detector="lmmse")
    down = of.Downlink(link, [of.User(power_db=-10), of.User()])
    assert of.simulate(down, 30, frames=4, threads=1).points[0].bit_errors == 0


@pytest.mark.parametrize("safeguards", [True, False])
def test_ep_goes_on_until_a_strong_user_on_other_cells_is_cancelled(safeguards):
    link = of.preset("eva-realistic", M=64, N=14, detector=of.EP(safeguards=safeguards))
    up = of.Uplink(link, [of.User(power_db=30), of.User()], "doppler")
    # Stopping once the means stand still leaves 35 errors, or 279 without the safeguards.
    assert of.simulate(up, 20, frames=100, seed=2, threads=1).points[0].users[1].bit_errors < 10
