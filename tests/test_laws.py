"""Laws that every link obeys, on links that are drawn from the declarations.

`pytest tests/test_laws.py --laws FIRST:COUNT` tries other seeds, and `-k` picks laws. A failure
prints the link's settings, which are those of `of.preset("eva-realistic", ...)`.
"""

import math
import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import scipy.sparse
from drawn_links import declared, drawn_settings, link_of

import otfs_fast as of
from otfs_fast._blocks import DECLARED
from otfs_fast.channel.beamformer import with_weights
from otfs_fast.link.link import stages_of
from otfs_fast.simulation.chain import run_batch
from otfs_fast.simulation.trial import checked_trial
from otfs_fast.simulation.users import UsersExperiment

pytestmark = pytest.mark.filterwarnings("ignore::otfs_fast.OtfsWarning")

SAMPLE, FRAMES = (0, 2, 4, 7), 12
# The groups of settings that leave EP, a known channel, no code and no impairments.
PLAIN = "receiver", "channel estimation", "code", "hardware", "users"


def pytest_generate_tests(metafunc):
    first, _, count = metafunc.config.getoption("laws").partition(":")
    metafunc.parametrize("seed", range(int(first), int(first) + int(count)) if first else SAMPLE)


def required(condition):
    if not condition:
        pytest.skip("the law is not about this link")
    return condition


def plain(seed, **fixed):
    settings = required(drawn_settings(seed, PLAIN, **{"detector": "ep", **fixed}))
    print(settings)
    return settings


def usual_snr_db(link):
    """Where the BER is near 1e-2."""
    return 3 + 3 * getattr(link, "link", link).constellation.bits_per_symbol


def errors(settings, above_db=0, frames=FRAMES, **changes):
    """Of each frame, this far above the usual SNR."""
    link = required(link_of(settings, **changes))
    trial = checked_trial(link, usual_snr_db(link) + above_db, 1, False)
    return np.ravel(run_batch(trial, 0, frames).errors)


def drawn_paths(link, frames):
    paths = link.fading
    if isinstance(paths, of.CDL):
        paths = paths.draw(frames, rng=1)
        paths = paths[:, 0, 0] if paths.batch_shape[1:] == (1, 1) else paths
    elif not isinstance(paths, of.Paths):
        antennas = {"tx_antennas": link.tx_antennas, "rx_antennas": link.rx_antennas}
        paths = paths.draw(frames, rng=1, **(antennas if max(antennas.values()) > 1 else {}))
    return paths if link.beamformer is None else link.beamform(paths, 0.1)


def is_well_posed(settings):
    """Whether the channel tells all symbols apart, as a rule, and with little loss."""
    link = link_of(settings)
    loses_samples = settings.get("prefix") == "none" or "prefix_length" in settings
    is_narrow = settings.get("pulse") == "gaussian" or (
        ("correlation" in settings or isinstance(link.fading, of.CDL | of.Train))
        and link.streams > 1
    )
    return link.streams <= link.rx_antennas and not (loses_samples or is_narrow)


def assert_no_worse(first, second, factor, slack=3):
    """Frames are paired, so their differences give the standard error."""
    excess = first - factor * second
    assert excess.sum() <= 3 * np.sqrt(np.sum(excess**2.0)) + slack, (first, second)


def assert_not_far_worse(settings, first, second):
    """For faults in a few frames, which would hide in their own standard error."""
    bits = link_of(settings).bits_per_frame
    assert first.mean() <= 1.5 * second.mean() + 4e-3 * bits, (first, second, bits)


def test_a_link_runs_if_it_is_built(seed):
    print(settings := drawn_settings(seed))
    link = link_of(settings)
    try:
        point = of.simulate(link, usual_snr_db(link) + 10, frames=1, threads=1).points[0]
    except ValueError as error:
        if "did not end within max_nodes" not in str(error):
            raise
        pytest.skip("only a frame's own channel and noise say how long ML's search takes")
    assert 0 <= point.ber <= 1


def test_a_neutral_setting_changes_nothing(seed):
    print(settings := drawn_settings(seed, ("receiver", "users"), detector="ep"))
    neutrals = {key: one.neutral for key, one in declared(settings).items()}
    neutrals = {key: value for key, value in neutrals.items() if value is not None}
    settings = {key: value for key, value in settings.items() if key not in neutrals}
    usual = errors(settings, frames=2)
    for key, value in neutrals.items():
        if link_of(settings, **{key: value}):
            # Another route through the code may round otherwise.
            found = errors(settings, frames=2, **{key: value})
            np.testing.assert_allclose(found, usual, rtol=0.05, atol=2, err_msg=key)


def test_a_frame_does_not_depend_on_its_batch(seed):
    print(settings := drawn_settings(seed, ("receiver", "users"), detector="ep"))
    link = link_of(settings)
    trial = checked_trial(link, usual_snr_db(link), 1, False)
    alone = [run_batch(trial, frame, 1).errors for frame in range(4)]
    np.testing.assert_array_equal(np.ravel(run_batch(trial, 0, 4).errors), np.ravel(alone))


def test_an_identity_covariance_changes_nothing(seed):
    link = link_of(settings := plain(seed))
    required("gaussian" not in settings.get("pulse", ""))  # whose noise is not white
    H, points = link.channel(drawn_paths(link, 2)), link.constellation
    x = np.random.default_rng(seed).choice(points.points, (2, *link.frame_shape))
    noise_var = 10 ** -(usual_snr_db(link) / 10)
    y = of.awgn(H.apply(x, threads=1), noise_var, rng=1)
    detect = partial(link.detector.detect, y, H, noise_var, points, threads=1)
    given = detect(noise_covariance=scipy.sparse.identity(math.prod(y.shape[1:])))
    np.testing.assert_allclose(given.llr, detect().llr, rtol=1e-4, atol=1e-4)


def test_no_errors_without_noise(seed):
    """A moving null makes a channel singular, so here it is at rest."""
    settings = plain(seed, speed_kmh=0, detector="lmmse", precision="double")
    required(is_well_posed(settings))
    assert not errors(settings, 90).any()


def test_few_errors_with_little_noise(seed):
    required(is_well_posed(settings := plain(seed)))
    assert np.median(errors(settings, 35)) <= 1e-3 * link_of(settings).bits_per_frame


@pytest.mark.parametrize("detector", ["ep", "lmmse"])
def test_less_noise_makes_no_more_errors(seed, detector):
    settings = plain(seed, detector=detector)
    assert_not_far_worse(settings, errors(settings, 40, 6), errors(settings, 15, 6))


def test_ep_is_no_worse_than_lmmse(seed):
    settings = plain(seed)
    assert_no_worse(errors(settings), errors(settings, detector="lmmse"), 1.02)
    quiet = errors(settings, 25, 6), errors(settings, 25, 6, detector="lmmse")
    assert_not_far_worse(settings, *quiet)


def test_no_link_beats_the_matched_filter_bound(seed):
    link = link_of(settings := plain(seed))
    required(isinstance(link.fading, of.Fading) and "pulse" not in settings and not link.beamformer)
    snr_db = usual_snr_db(link) - 6
    point = of.simulate(link, snr_db, frames=4 * FRAMES, threads=1).points[0]
    bound = of.matched_filter_bound(
        snr_db, link.fading, link.constellation, rx_antennas=link.rx_antennas
    )
    # Twice the 95% interval's upper half is about four standard errors.
    assert 2 * point.ber_high - point.ber > bound


def test_single_precision_agrees_with_double(seed):
    settings = plain(seed)
    single, double = (errors(settings, precision=name) for name in ("single", "double"))
    assert_no_worse(single, double, 1.02)
    assert_no_worse(double, single, 1.02)


def test_both_linear_steps_agree(seed):
    """On a frame that is small enough for the exact one to be quick."""
    settings = plain(seed, tx_antennas=1, rx_antennas=1, M=20 + seed % 30, N=2 ** (seed % 4))
    exact, iterative = (errors(settings, solver=name) for name in ("exact", "iterative"))
    assert_no_worse(exact, iterative, 1.05)
    assert_no_worse(iterative, exact, 1.3)


def test_the_default_solver_is_near_the_exact_one(seed):
    """Also with antennas, with a prefix that is too short, and with many known cells."""
    rng, settings, frames = np.random.default_rng(seed), plain(seed, N=2 ** (seed % 4)), 3
    rows = 264 // (settings["N"] * link_of(settings).streams) + seed % 16
    link = required(link_of(settings, M=rows))
    points, shape = link.constellation, link.frame_shape
    is_data = rng.random((*shape[:-1], rng.choice([1, shape[-1]]))) >= rng.choice([0, 0.2, 0.5])
    is_data = np.broadcast_to(is_data, shape)
    layout = None if is_data.all() else of.FrameLayout(is_data, 0 * is_data)
    bits = rng.integers(2, size=(frames, is_data.sum() * points.bits_per_symbol))
    x = layout.place(points.map(bits)) if layout else points.map(bits).reshape(frames, *shape)
    H = link.channel(drawn_paths(link, frames))
    required("gaussian" not in settings.get("pulse", ""))  # whose noise is not white
    noise_var = 10 ** -((usual_snr_db(link) + rng.choice([0, 8])) / 10)
    y = of.awgn(H.apply(x, threads=1), noise_var, rng=1).astype(np.complex64)
    for detector in (of.LMMSE, partial(of.EP, 8)):
        found = (
            detector(solver=name).detect(y, H, noise_var, points, layout=layout, threads=1)
            for name in ("auto", "exact")
        )
        default, exact = (np.sum(one.bits != bits) for one in found)
        # A few frames say little of their own scatter, so the counts' Poisson error stands in.
        assert default <= 1.3 * exact + 4 * np.sqrt(exact + 3), (detector, rows, is_data.mean())


def test_no_link_beats_the_outage_bound(seed):
    """Channel by channel, with a code that is near capacity. A finite one has 0.7 dB of luck."""
    settings = plain(seed, M=48 + seed % 80, N=4 << seed % 2, constellation="qpsk")
    extra = [{}, {"estimator": "data-aided"}, {"harq_transmissions": 2}, {}][seed // 2 % 4]
    link = required(link_of(settings, code_rate=1 / 3, **extra))
    required(settings.get("beamformer") != "mmse" and "csi_error_db" not in settings)
    paths, snrs_db = drawn_paths(link, 2), np.arange(-30, 40, 0.05)
    for one in [link.fading] if isinstance(link.fading, of.Paths) else [paths[0], paths[1]]:
        fixed = replace(link, fading=one, correlation="low")
        needed = snrs_db[np.argmax(of.outage_bound(snrs_db, fixed, frames=1) == 0)]
        assert of.simulate(fixed, needed - 0.7, frames=2, threads=1).points[0].fer == 1, extra


def several(seed, **fixed):
    """A plain link, with its users drawn too."""
    settings = required(drawn_settings(seed, PLAIN[:-1], users=2 + seed % 2, **fixed))
    print(settings)
    return settings


def users_errors(settings, above_db=0, frames=4, **changes):
    link = required(link_of(settings, **changes))
    trial = checked_trial(link, usual_snr_db(link) + above_db, 1, False)
    return UsersExperiment(link, trial, {}).run(0, frames).errors


def test_one_user_is_the_plain_link(seed):
    print(settings := drawn_settings(seed, ("users", "receiver"), detector="ep"))
    direction = ("uplink", "downlink")[seed // 2 % 2]
    if "CDL" in str(settings.get("profile")):  # which has a direction with or without users
        settings = {**settings, "direction": direction}
    found = users_errors(settings, frames=2, users=1, direction=direction)
    np.testing.assert_array_equal(found, errors(settings, frames=2))


def test_ep_is_no_worse_than_lmmse_for_several_users(seed):
    settings = several(seed, detector="ep")
    assert_not_far_worse(settings, users_errors(settings), users_errors(settings, detector="lmmse"))


def test_users_are_detected_no_worse_together_than_alone(seed):
    settings = several(seed, detector="ep")
    together, alone = (users_errors(settings, 10, joint_detection=one) for one in (True, False))
    assert_not_far_worse(settings, together, alone)


def test_estimating_the_noise_costs_little(seed):
    link = link_of(settings := plain(seed))
    required(link.streams <= link.rx_antennas)
    estimated, known = errors(settings, 25, 6, estimate_noise=True), errors(settings, 25, 6)
    assert_not_far_worse(settings, estimated, known)


@pytest.mark.parametrize("estimator", sorted(DECLARED["estimator"]))
def test_an_estimate_knows_its_error(seed, estimator):
    """`error_var` is within a factor of 4 of the truth wherever either matters, or it warns."""
    with warnings.catch_warnings(record=True) as said:
        settings = plain(seed)
        warnings.simplefilter("always", of.OtfsWarning)
        link = required(link_of(settings, estimator=estimator))
        required(link.waveform and link.pilot.sequence is None)  # the pilot is in the samples
        data = of.Dataset(link, usual_snr_db(link) + 14, frames=6, seed=1)[:]
        estimate = link.receive(data["samples"], noise_var=data["noise_var"], threads=1).estimate
    required(all("prefix" in str(one.message) for one in said))
    x = data["x"] * (True if link.layout is None else link.layout.is_data)
    motion = data.get("doppler_rates", 0), data.get("carrier_frequency", [None])[0]
    paths = of.Paths(data["gains"], data["delays"], data["dopplers"], *motion)
    paths = with_weights(paths, data["weights"]) if link.beamformer else paths
    channel = stages_of(link).blocks.medium.public_channel  # an estimate includes any weights
    found, true = (channel(one).apply(x, threads=1) for one in (estimate.paths, paths))
    error, claimed = np.mean(abs(found - true) ** 2), np.mean(estimate.error_var)
    floor = np.mean(data["noise_var"]) / 4
    assert 0.25 < (claimed + floor) / (error + floor) < 4, (claimed, error)
