"""An impulse response, wherever a link takes paths."""

import numpy as np
import pytest

import otfs_fast as of

GRID = of.Grid(16, 8)
RATE = GRID.sample_rate
OTFS = of.OTFS(GRID, "cp", 4)
WAVES = {
    "ideal": None,
    "otfs": OTFS,
    "ofdm": of.OFDM(GRID, 4),
    "zak": of.ZakOTFS(GRID),
    "oddm": of.ODDM(GRID, 4),
}


def rays(*batch, lags=(0, 1, 3), seed=1):
    rng = np.random.default_rng(seed)
    gains = np.exp(2j * np.pi * rng.random((*batch, 3))) * np.sqrt([0.7, 0.2, 0.1])
    return of.Paths(gains, np.divide(lags, RATE), [300, -500, 100])


def snapshots(paths, origin=0.0, count=200, early=0):
    """Of these rays, whose `t = 0` is `origin` after the first."""
    times = np.arange(count) * 8 / RATE - origin - paths.delays[..., None]
    gains = paths.gains[..., None] * np.exp(2j * np.pi * paths.dopplers[..., None] * times)
    return of.ImpulseResponse(gains, paths.delays - early / RATE, RATE / 8)


def frames_of(fading, **options):
    return of.Dataset(of.Link(GRID, fading, **options), 20, 3, seed=2)[:]


@pytest.mark.parametrize("batch", [(), (2,), (1, 2, 2), (2, 2, 1)])
@pytest.mark.parametrize("name", WAVES)
def test_a_link_sends_and_receives_as_through_the_rays_that_were_sampled(name, batch):
    wave, paths = WAVES[name], rays(*batch)
    response = snapshots(paths, getattr(wave, "time_origin", 0))
    options = {
        "waveform": wave,
        **dict(zip(("rx_antennas", "tx_antennas"), batch[1:], strict=False)),
    }
    ours, wanted = frames_of(response, **options), frames_of(paths, **options)
    for key in ("y", "response"):
        np.testing.assert_allclose(ours[key], wanted[key], atol=1e-3)
    link = of.Link(GRID, response, **options)
    first, its_rays = (one[0] if batch else one for one in (response, paths))
    x = ours["x"][0]
    np.testing.assert_allclose(
        link.channel(first).apply(x), link.channel(its_rays).apply(x), atol=1e-4
    )
    out = link.receive(y=ours["y"][0], paths=first, noise_var=0.01)
    np.testing.assert_array_equal(out.bits, of.replay(link, 20, seed=2, frame=0).detected_bits)


def test_snapshots_start_with_a_preamble():
    options = {"waveform": OTFS, "estimator": of.PNPilot(127, model="physical")}
    ours, wanted = frames_of(snapshots(rays()), **options), frames_of(rays(), **options)
    np.testing.assert_allclose(ours["samples"], wanted["samples"], atol=1e-3)


def test_negative_lags_are_kept_for_a_receiver_that_is_told_them():
    data = of.Dataset(of.Link(GRID, snapshots(rays(), early=2), waveform=OTFS), 200, 1)[0]
    sent, gains = np.pad(OTFS.modulate(data["x"]), 4), snapshots(rays(), count=1).gains
    turns = np.exp(2j * np.pi * rays().dopplers[:, None] * np.arange(OTFS.n_samples) / RATE)
    copies = [np.roll(sent, lag)[4:-4] for lag in (-2, -1, 1)]
    np.testing.assert_allclose(data["samples"], np.sum(gains * turns * copies, 0), atol=1e-4)


class Snapshots:
    """Draws of different lengths, which start early."""

    def draw(self, n_frames, *, rng=None):
        return snapshots(rays(seed=rng), count=int(rng.integers(40, 50)), early=2)

    def spread(self, sample_rate):
        return of.Spread(3 / sample_rate, 500)


@pytest.mark.parametrize("fading", [snapshots(rays(), early=2), Snapshots()])
def test_negative_lags_are_taken_out_for_an_estimator(fading):
    with pytest.warns(of.OtfsWarning, match="common delay of -8.3.* is taken out"):
        link = of.Link(GRID, fading, waveform=OTFS, estimator=of.DataAided())
    assert of.replay(link, 30, seed=0, frame=0).paths.delays.min() == 0
    assert of.simulate(link, 30, frames=3, threads=1).points[0].ber == 0


def test_a_preset_sizes_its_prefix_for_the_aligned_response():
    with pytest.warns(of.OtfsWarning, match="taken out"):
        link = of.preset(
            "eva-realistic", M=16, N=8, profile=snapshots(rays(), early=2), estimator="data-aided"
        )
    assert link.waveform.prefix_length == 3


def test_harq_meets_later_snapshots_and_is_refused_without_them():
    gains = np.repeat([[1e-3, np.sqrt(2)]], 40, axis=1)  # silent for two frames
    options = {"waveform": OTFS, "code": of.LDPC(100, 256), "harq_transmissions": 2}
    response = of.ImpulseResponse(gains, 0, RATE / 8)
    link = of.Link(GRID, response, harq_round_trip=400 / RATE, **options)
    point = of.simulate(link, 10, frames=3, threads=1).points[0]
    assert (point.measures["bler_1"].mean, point.fer) == (1, 0)
    with pytest.raises(ValueError, match="harq_transmissions=2, the impulse response must last"):
        of.Link(GRID, response, **options)


@pytest.mark.filterwarnings("ignore:a common delay")
@pytest.mark.parametrize("fading", [snapshots(rays(), count=40), Snapshots()])
def test_a_response_that_ends_before_a_burst_is_refused(fading):
    options = {"waveform": OTFS, "estimator": of.DataAided(), "sync": of.SyncOffsets(1e-4, 2e3)}
    with pytest.raises(ValueError, match="must last as long as the signal"):
        of.Link(GRID, fading, **options)


def test_a_burst_is_found_behind_a_response():
    options = {"waveform": OTFS, "estimator": of.DataAided(), "sync": of.SyncOffsets(1e-4, 2e3)}
    link = of.Link(GRID, snapshots(rays()), **options)
    assert of.simulate(link, 30, frames=2, threads=1).points[0].ber == 0
