"""Whole links against closed forms, and users' own blocks in them."""

import pickle

import numpy as np
import pytest
import reference as ref
from reference import assert_near
from scipy import stats

import otfs_fast as of
from otfs_fast.link.link import stages_of


def test_closed_forms_equal_the_textbook_ones():
    snr_db = np.array([-10.0, 0, 8, 16])
    snr, Q = 10 ** (snr_db / 10), stats.norm.sf
    np.testing.assert_allclose(of.ber_awgn(snr_db, "bpsk"), Q(np.sqrt(2 * snr)), rtol=1e-9)
    d = np.sqrt(snr / 5)
    np.testing.assert_allclose(
        of.ber_awgn(snr_db, "16qam"), (3 * Q(d) + 2 * Q(3 * d) - Q(5 * d)) / 4, rtol=1e-9
    )
    p = (1 - np.sqrt(snr / (1 + snr))) / 2
    np.testing.assert_allclose(of.ber_rayleigh(snr_db, "bpsk"), p, rtol=1e-9)
    p = (1 - np.sqrt(snr / (5 + snr))) / 2
    np.testing.assert_allclose(
        of.matched_filter_bound(snr_db, [1] * 5, "bpsk"), stats.binom.sf(4, 9, p), rtol=1e-9
    )


@pytest.mark.parametrize("axis", ["snr_db", "ebn0_db"])
@pytest.mark.parametrize("name", ref.NAMES)
def test_awgn_ber_matches_theory(simd, name, axis):
    grid, width = of.Grid(32, 16), of.Constellation.named(name).bits_per_symbol
    link = of.Link(grid, None, name, of.LMMSE(), waveform=of.OTFS(grid, "cp", 8))
    for level in (0, 3 + 2 * width - (axis == "ebn0_db") * width):
        point = of.simulate(link, **{axis: level}, frames=300).points[0]
        snr_db = level + (axis == "ebn0_db") * 10 * np.log10(width * 32 / 40)
        assert getattr(point, axis) == pytest.approx(level)
        assert_near(point, of.ber_awgn(snr_db, name))


@pytest.mark.parametrize("name", ["bpsk", "8psk", "16qam"])
def test_static_ofdm_matches_the_rayleigh_curve(name):
    link = of.preset(
        "paper-detection", M=32, N=2, waveform="ofdm", max_doppler=0, constellation=name
    )
    assert_near(of.simulate(link, 15, frames=20_000).points[0], of.ber_rayleigh(15, name))


def test_flat_rician_fading_matches_its_curve():
    fading = of.Fading([0], k_factors=[4])
    point = of.simulate(of.Link(of.Grid(8, 4), fading), 10, frames=50_000).points[0]
    assert_near(point, of.matched_filter_bound(10, fading))


def test_ofdm_has_an_error_floor_at_high_doppler():
    result = of.simulate(of.preset("paper-detection", waveform="ofdm"), [30, 60], frames=200)
    assert result.ber[1] > 0.9 * result.ber[0] > 0.02


class DenseLmmse:
    def detect(self, y, H, noise_var, constellation):
        A = H.to_sparse().toarray()
        x = np.linalg.solve(A.conj().T @ A + noise_var * np.eye(A.shape[1]), A.conj().T @ y.ravel())
        return of.Detection(x, constellation.demap(x), constellation.llr(x, noise_var))


class Guesser:
    def detect(self, y, H, noise_var, constellation, rng):
        bits = rng.integers(2, size=2 * y.size)
        return of.Detection(constellation.map(bits), bits, 1.0 - 2 * bits)


class Flat:
    def draw(self, n_frames, *, rng=None):
        return of.Paths(ref.normal(rng, n_frames, 1), 0, 0)

    def spread(self, sample_rate):
        return of.Spread(0, 0)


class Averager:
    def pilot(self, carrier, spread):
        return of.Pilot(preamble=np.ones(500))

    def estimate(self, received, carrier, spread, noise_var):
        return of.ChannelEstimate(of.Paths(received.mean(axis=-1, keepdims=True), 0, 0))


class SingleCarrier:
    grid = of.Grid(4, 4)

    def modulate(self, x, *, threads=None):
        return 2 * np.reshape(x, (*np.shape(x)[:-2], 16))

    def demodulate(self, samples, *, threads=None):
        return np.reshape(samples, (*np.shape(samples)[:-1], 4, 4))


@pytest.mark.parametrize("estimator", ["none", "pn"])
def test_a_users_detector_sees_the_same_frames(estimator):
    ours = of.preset(
        "eva-500kmh", M=8, N=4, detector="lmmse", estimator=estimator, precision="double"
    )
    theirs = of.Link(
        ours.grid,
        ours.fading,
        "qpsk",
        DenseLmmse(),
        waveform=ours.waveform,
        estimator=ours.estimator,
        precision="double",
    )
    assert of.simulate(theirs, 5, frames=40).points == of.simulate(ours, 5, frames=40).points


@pytest.mark.parametrize("kind", [of.OFDM, of.DFTsOFDM, of.AFDM, of.OCDM])
def test_the_energy_of_some_cells_is_that_of_their_impulses(rng, kind):
    wave, is_data = kind(of.Grid(6, 4), 3), rng.random((6, 4)) < 0.6
    impulses = np.eye(24)[is_data.ravel()].reshape(-1, 6, 4)
    carrier = stages_of(of.Link(wave.grid, waveform=wave)).blocks.carrier
    assert carrier.data_energy(is_data) == pytest.approx(np.sum(abs(wave.modulate(impulses)) ** 2))


def test_users_blocks_drop_into_a_link():
    grid = SingleCarrier.grid
    link = of.Link(grid, Flat(), waveform=SingleCarrier(), estimator=Averager())
    assert link.overhead == pytest.approx(4 + 500 / 16)
    assert_near(
        of.simulate(link, 0, frames=800, threads=1).points[0], of.ber_rayleigh(10 * np.log10(4))
    )
    link = of.Link(grid, Flat(), detector=Guesser())
    one, two = (of.simulate(link, 0, frames=100, threads=n) for n in (1, 2))
    assert one == two
    assert_near(one.points[0], 0.5)


@pytest.mark.parametrize("name", ["paper-detection", "paper-estimation", "eva-500kmh"])
def test_presets_pickle_and_print(name):
    link = of.preset(name)
    assert pickle.loads(pickle.dumps(link)) == link
    assert repr(link).startswith("Link(grid=Grid(M=")


def test_bad_links_are_refused():
    grid = of.Grid(4, 4)
    for call, message in [
        (lambda: of.Link(grid, detector=of.EP), "detector must be a detector object"),
        (lambda: of.Link(grid, "EVA"), "fading must be a fading object"),
        (lambda: of.Link(grid, waveform=of.OTFS(of.Grid(4, 2))), "waveform must be on the grid"),
        (lambda: of.Link(grid, pilot_snr_db=3), "pilot_snr_db needs a PNPilot"),
        (
            lambda: of.Link(grid, waveform=of.OFDM(grid), estimator=of.EmbeddedPilot()),
            "use DataAided or PNPilot",
        ),
        (lambda: of.preset("paper-detection", max_dopler=3), "did you mean 'max_doppler'"),
        (lambda: of.preset("eva-500kmh", sweeps=3), "sweeps has no effect"),
        (lambda: of.simulate(of.Link(grid), [np.nan]), "snr_db must be finite"),
        (lambda: of.simulate(of.Link(grid), 3, frames=0), "frames must be from 1"),
        (lambda: of.simulate(of.Link(grid), 3, importance=True), "needs a Fading"),
        (lambda: of.simulate(of.Link(grid), 3, ebn0_db=3), "got both"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            call()
