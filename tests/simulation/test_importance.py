"""Importance sampling against closed forms, whatever kind of fade causes the errors."""

import json
from dataclasses import dataclass, replace

import numpy as np
import pytest

import otfs_fast as of
from otfs_fast._random import Streams
from otfs_fast.results.result import tally_of
from otfs_fast.simulation.importance.mixture import MAX_WEIGHT, biased

GRID = of.Grid(8, 4)
SAMPLE = 1 / GRID.sample_rate
FADINGS = {
    "rays": of.Fading([0, 0.4 * SAMPLE, 2 * SAMPLE], [0, -2, -5], 2000.0),
    "jakes": of.Fading([0, SAMPLE], max_doppler=900.0, doppler_model="jakes", rays=5),
    "two lines of sight": of.Fading([0, SAMPLE], max_doppler=900.0, k_factors=[4, 1]),
}


@dataclass(frozen=True)
class SingleCarrier:
    grid: of.Grid

    def modulate(self, x, *, threads=None):
        return np.reshape(x, (*np.shape(x)[:-2], -1))

    def demodulate(self, samples, *, threads=None):
        return np.reshape(samples, (*np.shape(samples)[:-1], *self.grid.shape))


def assert_near(point, truth, effective):
    assert point.effective_errors > effective
    assert point.ber == pytest.approx(truth, rel=4 / np.sqrt(point.effective_errors))


@pytest.mark.parametrize("name", FADINGS)
@pytest.mark.parametrize("waveform", [None, of.OFDM(GRID, 3)], ids=["ideal", "ofdm"])
def test_weighted_draws_have_the_plain_moments(name, waveform):
    link, frames = of.Link(GRID, FADINGS[name], waveform=waveform), 6000
    plain = link.fading.draw(frames, rng=1)
    paths, weights = biased(link, plain, 0.05, Streams((1, 2, 3, 4)))

    def statistics(gains):
        near_null = np.exp(-3 * abs(gains.sum(axis=1)) ** 2)
        return np.array([np.ones(frames), *abs(gains.T) ** 2, near_null])

    differences = statistics(paths.gains) * weights - statistics(plain.gains)
    assert (abs(differences.mean(axis=1)) < 4.5 * differences.std(axis=1) / frames**0.5).all()
    assert weights.max() <= MAX_WEIGHT
    assert weights.min() < 1 / 3


@pytest.mark.parametrize("snr_db", [50, 90])
def test_taps_that_cancel_on_a_subcarrier(snr_db):
    grid = of.Grid(128, 2)
    link = of.Link(
        grid, of.Fading.named("EVA").rounded(grid.sample_rate), waveform=of.OFDM(grid, 5)
    )
    point = of.simulate(link, snr_db, frames=1500, importance=True).points[0]
    assert_near(point, of.ber_rayleigh(snr_db), 100)


def test_rays_that_cancel_for_an_instant_on_a_waveform_of_the_user():
    fading = of.Fading([0], max_doppler=3000.0, doppler_model="jakes", rays=4)
    link = of.Link(GRID, fading, detector=of.LMMSE(), waveform=SingleCarrier(GRID))
    point = of.simulate(link, 50, frames=500, importance=True).points[0]
    assert_near(point, of.ber_rayleigh(50), 30)


@pytest.mark.parametrize(
    "fading",
    [of.Fading([0], k_factors=[12]), of.Fading([0], doppler_model="jakes"), of.Fading([0, 0, 0])],
    ids=["rician", "jakes", "one delay"],
)
def test_paths_that_act_as_one(fading):
    link = of.Link(GRID, fading, detector=of.LMMSE())
    point = of.simulate(link, 45, frames=2000, importance=True).points[0]
    truth = of.matched_filter_bound(45, of.Fading([0], k_factors=fading.k_factors[:1]))
    assert_near(point, truth, 200)


@pytest.mark.parametrize("correlation", ["low", "high", ([[1]], [[1, 0.6j], [-0.6j, 1]])], ids=str)
def test_two_receive_antennas(correlation):
    fading = of.Fading([0], doppler_model="jakes", rays=2)
    link = of.Link(GRID, fading, detector=of.LMMSE(), rx_antennas=2, correlation=correlation)
    truth = of.matched_filter_bound(40, of.Fading([0]), rx_antennas=2, correlation=correlation)
    assert_near(of.simulate(link, 40, frames=1500, importance=True).points[0], truth, 200)


def test_several_transmit_antennas_are_refused():
    link = of.Link(GRID, of.Fading([0]), tx_antennas=2, rx_antennas=2)
    with pytest.raises(ValueError, match="needs one transmit antenna, got 2"):
        of.simulate(link, 20, frames=10, importance=True)


def test_a_coded_link_fails_as_its_curve_without_fading_implies():
    flat = of.Link(of.Grid(16, 8), of.Fading([0]), detector=of.LMMSE(), code=of.LDPC(128, 256))
    unfaded = of.simulate(replace(flat, fading=None), np.arange(-19.5, 6), frames=60)
    # At 50 dB, the density of so small a power gain is 1.
    truth = np.sum(unfaded.ber * 10 ** (unfaded.snr_db / 10 - 5)) * np.log(10) / 10
    assert_near(of.simulate(flat, 50, frames=1000, importance=True).points[0], truth, 150)


@pytest.mark.filterwarnings("ignore:.*effective sample size")
@pytest.mark.parametrize("name", FADINGS)
def test_frames_depend_on_their_index_alone(name):
    link = of.Link(GRID, FADINGS[name], waveform=of.OFDM(GRID, 3))
    options = {"seed": 2, "importance": True}
    result = of.simulate(link, 15, frames=20, **options, threads=1)
    assert of.simulate(link, 15, frames=20, **options, threads=2, batch_size=1) == result
    frames = [of.replay(link, 15, frame=index, **options) for index in range(20)]
    total = sum(frame.weight * frame.bit_errors for frame in frames)
    assert total / result.points[0].bits == pytest.approx(result.ber[0])


def test_a_cause_that_no_fade_explains_widens_the_interval():
    # Mostly the sampler's own floor, which the frames drawn plainly carry with large weights.
    with pytest.warns(of.OtfsWarning, match="interval is widened"):
        result = of.simulate(
            of.preset("paper-detection", M=16, N=8), 40, frames=60, importance=True
        )
    assert result.points[0].ber_high > 3 * result.points[0].ber


@pytest.mark.filterwarnings("ignore:.*effective sample size")
def test_a_file_that_names_no_proposal_replays_and_resumes_with_its_own(data, tmp_path):
    path, link = tmp_path / "old.json", of.preset("paper-detection", M=16, N=8, detector="lmmse")
    path.write_bytes((data / "result-importance-1.json").read_bytes())
    stored = of.load_result(path)
    point = stored.points[0]
    assert point.ber == json.loads(path.read_text())["points"][0]["ber"]
    frame = of.replay(stored.link(), 14, seed=4, frame=point.worst_frame, importance=True)
    assert frame.bit_errors == point.worst_errors
    for frames in (300, 400):
        with pytest.warns(of.OtfsWarning, match="misses paths that cancel"):
            longer = of.simulate_to_file(path, link, 14, frames=frames, seed=4, importance=True)
    assert longer.ber[0] == pytest.approx(8.668e-5, rel=0.01)  # as the release gives it
    fresh = of.simulate(link, 14, frames=800, seed=4, importance=True)
    with pytest.raises(ValueError, match="proposal"):
        of.save_result(fresh, path)


def without_full_diversity(M, N):
    """Four paths on the grid, and the BER of the pairs of frames that one cell tells apart."""
    grid, s = of.Grid(M, N), M * N * 1e6
    delays, dopplers = np.array([[0, 0, 1, 1], [0, 1, 0, 1]])
    fading = of.Fading(delays * grid.delay_resolution, dopplers=dopplers * grid.doppler_resolution)
    return of.Link(grid, fading, "bpsk"), 8 / 2 ** (M * N) * (1 - np.sqrt(s / (1 + s))) / 2


def test_the_cells_of_ideal_pulses_are_faded():
    link, _ = without_full_diversity(2, 2)
    paths, weights = biased(link, link.fading.draw(5000, rng=1), 1e-6, Streams((1, 2, 3, 4)))
    # Each cell's gain is Rayleigh, so it is this small once in a million frames.
    is_faded = abs(of.channel_response(link.grid, paths)) ** 2 < 1e-6
    assert is_faded.sum() > 50
    assert np.mean(is_faded.T * weights) == pytest.approx(1e-6, rel=4 / is_faded.sum() ** 0.5)


def test_errors_that_need_rare_data_are_in_the_interval(tmp_path):
    link, floor = without_full_diversity(4, 4)
    with pytest.warns(of.OtfsWarning, match="lacks full diversity") as caught:
        result = of.simulate_to_file(
            tmp_path / "a.json", link, 60, frames=100, importance=True, threads=1
        )
    assert "more frames" not in "".join(str(one.message) for one in caught)
    assert tally_of(result.points[0]).unreached / 16 == pytest.approx(floor, rel=0.05)
    assert result.points[0].ber_high > floor
    assert of.load_result(tmp_path / "a.json") == result
