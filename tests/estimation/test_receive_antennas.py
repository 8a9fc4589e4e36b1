"""One sender's embedded or PN pilot, at several receive antennas."""

import numpy as np
import pytest

import otfs_fast as of

GRID = of.Grid(32, 8)
WAVE = of.OTFS(GRID, "cp", 3)
SPREAD = of.Spread(2 / GRID.sample_rate, 2 * GRID.doppler_resolution)
ESTIMATORS = {
    "embedded": of.EmbeddedPilot(),
    "threshold": of.EmbeddedPilot("threshold"),
    "pn": of.PNPilot(),
    "pn-index": of.PNPilot(255, model="index"),
}


def paths_at(rng, frames, antennas):
    gains = rng.normal(size=(frames, antennas, 1, 3, 2)) @ [1, 1j] / np.sqrt(6)
    dopplers = rng.uniform(-1, 1, (frames, 1, 1, 3)) * SPREAD.max_doppler
    return of.Paths(gains, np.arange(3) / GRID.sample_rate, dopplers)


def pilot_through(estimator, paths):
    """Without noise, and with the paths as the frame sees them."""
    pilot, each = estimator.pilot(WAVE, SPREAD), paths[:, :, 0]
    if pilot.layout is not None:
        return of.WaveformChannel(WAVE, each).apply(pilot.layout.known), paths
    if pilot.preamble is not None:
        later = paths.after(pilot.preamble.size / GRID.sample_rate)
        return of.propagate(pilot.preamble, each, GRID.sample_rate), later
    taps = of.Taps.from_paths(each, GRID.sample_rate, GRID.size)
    return of.pilot_channel(pilot.sequence, taps), paths


@pytest.mark.filterwarnings("ignore:the channel estimate is useless")
@pytest.mark.parametrize("name", ESTIMATORS)
def test_each_antenna_gets_its_own_paths_and_a_frame_their_mean_error(name, rng):
    estimator, noise_var = ESTIMATORS[name], np.array([0.01, 0.1])
    clean, _ = pilot_through(estimator, paths_at(rng, 2, 3))
    received = of.awgn(clean, 0.01, rng=1)
    together = estimator.estimate(received, WAVE, SPREAD, noise_var, rx_antennas=3)
    apart = [estimator.estimate(received[:, r], WAVE, SPREAD, noise_var) for r in range(3)]
    assert together.paths.batch_shape == (2, 3, 1)
    for r, alone in enumerate(apart):
        H, G = (of.WaveformChannel(WAVE, p) for p in (together.paths[:, r, 0], alone.paths))
        assert (of.channel_error(H, G) < 1e-6).all()
    np.testing.assert_allclose(together.error_var, np.mean([a.error_var for a in apart], axis=0))


@pytest.mark.parametrize("name", ["embedded", "pn"])
def test_the_reported_error_is_that_at_one_antenna(name, rng):
    """480 paths give the mean to about 0.3 dB, so the 2 dB are for the bound's own slack."""
    estimator = ESTIMATORS[name]
    clean, paths = pilot_through(estimator, paths_at(rng, 40, 4))
    found = estimator.estimate(of.awgn(clean, 0.01, rng=1), WAVE, SPREAD, 0.01, rx_antennas=4)
    x = np.exp(2j * np.pi * rng.random((1, *GRID.shape)))
    gap = of.MimoChannel(WAVE, found.paths).apply(x) - of.MimoChannel(WAVE, paths).apply(x)
    assert abs(10 * np.log10(found.error_var.mean() / np.mean(abs(gap) ** 2))) < 2


@pytest.mark.filterwarnings("ignore:the channel estimate is useless")
@pytest.mark.parametrize("carrier", [WAVE, GRID], ids=["cp", "ideal"])
def test_antennas_that_hear_nothing_can_still_be_detected_with(carrier):
    silence = np.zeros((2, 2, *GRID.shape))
    found = of.EmbeddedPilot().estimate(silence, carrier, SPREAD, 0.1, rx_antennas=2)
    H = of.MimoChannel(carrier, found.paths)
    assert not of.EP().detect(silence, H, 0.1, of.Constellation.named("qpsk")).extrinsic_llr.any()


@pytest.mark.parametrize(
    ("count", "message"),
    [
        (3, r"received must have shape \(\.\.\., 3, 32, 8\)"),
        (0, "rx_antennas"),
        (257, "rx_antennas"),
    ],
)
def test_a_wrong_count_of_antennas_is_refused(count, message):
    with pytest.raises(ValueError, match=message):
        of.EmbeddedPilot().estimate(np.ones((2, 32, 8)), WAVE, SPREAD, 0.1, rx_antennas=count)


@pytest.mark.parametrize("name", ["embedded", "pn", "pn-index"])
def test_a_link_combines_its_antennas_whatever_the_batch(name):
    fading = of.Fading(np.arange(3) / GRID.sample_rate, max_doppler=200.0)

    def errors(antennas, **options):
        blocks = {"waveform": WAVE, "estimator": ESTIMATORS[name], "rx_antennas": antennas}
        link = of.Link(GRID, fading, "qpsk", of.EP(), **blocks)
        return of.simulate(link, 4, frames=16, seed=1, threads=1, **options).points[0].bit_errors

    # Three antennas bring 4.8 dB and their diversity: a BER near 0.004 in place of 0.08.
    assert 0 < errors(3) == errors(3, batch_size=1) < errors(1) / 5
