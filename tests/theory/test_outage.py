from dataclasses import replace

import numpy as np
import pytest

import otfs_fast as of

GRID, CODE = of.Grid(32, 8), of.LDPC(384, 512)  # 1.5 bits a cell


def test_flat_rayleigh_fading_has_its_closed_form():
    link, snr_db = of.Link(GRID, of.Fading([0], [0]), code=CODE), np.array([0, 5, 10, 20])
    expected = 1 - np.exp(-(2**1.5 - 1) / 10 ** (snr_db / 10))
    spread = np.sqrt(expected * (1 - expected) / 4000)
    assert (abs(of.outage_bound(snr_db, link, frames=4000) - expected) < 4 * spread).all()


@pytest.mark.parametrize(("delay_bins", "doppler"), [(0, 0), (3, 0), (0, 1875), (2, -3750)])
def test_a_fixed_channel_fails_below_the_capacity_of_its_matrix(delay_bins, doppler):
    paths = of.Paths([0.8, 0.6j], [0, delay_bins / GRID.sample_rate], [0, doppler])
    link = of.Link(GRID, paths, code=CODE)
    powers = np.linalg.svd(link.channel(paths).to_sparse().toarray(), compute_uv=False) ** 2
    snr_db = np.linspace(0, 8, 401)
    needed = snr_db[np.log2(1 + np.outer(10 ** (snr_db / 10), powers)).mean(axis=1) > 1.5][0]
    assert of.outage_bound([needed - 0.1, needed + 0.1], link, frames=2).tolist() == [1, 0]


@pytest.mark.parametrize(
    ("grid", "more"),
    [
        (GRID, {}),
        (GRID, {"doppler_span": 0}),
        (GRID, {"waveform": of.OFDM(GRID, 2)}),
        (GRID, {"waveform": of.OTFS(GRID, "cp", 2, tx_window=np.outer(np.arange(32), [0.1] * 8))}),
        (GRID, {"waveform": of.ODDM(GRID, 4, rolloff=0.5)}),
        (GRID, {"waveform": of.OTFS(GRID, "rcp", 2)}),
        (GRID, {"waveform": of.OTFS(GRID, "cp", 20), "delay_model": "sampled"}),
        (of.Grid(256, 1, 1875), {"waveform": of.OCDM(of.Grid(256, 1, 1875), 2)}),
    ],
)
@pytest.mark.parametrize("doppler", [0, 700])
def test_fractional_paths_fail_below_the_capacity_of_the_links_own_matrix(grid, more, doppler):
    paths = of.Paths([0.8, -0.6j], [0, 0.5 / grid.sample_rate], [0, doppler])
    link = of.Link(grid, paths, code=CODE, **more)
    powers = np.linalg.svd(link.channel(paths).to_sparse().toarray(), compute_uv=False) ** 2
    snr_db = np.linspace(-4, 12, 801)
    needed = snr_db[np.log2(1 + np.outer(10 ** (snr_db / 10), powers)).mean(axis=1) > 1.5][0]
    assert of.outage_bound([needed - 0.15, needed + 0.15], link, frames=2).tolist() == [1, 0]


def test_the_transmissions_of_harq_add_up():
    link = of.Link(GRID, code=CODE, harq_transmissions=3)
    needed = 10 * np.log10(2 ** (1.5 / 3) - 1)
    assert of.outage_bound([needed - 0.01, needed + 0.01], link, frames=2).tolist() == [1, 0]


def test_a_pilot_leaves_the_rate_of_each_data_cell_alone():
    link = of.Link(GRID, of.Fading([0], [0]), tx_antennas=2, rx_antennas=2)
    bounds = [
        of.outage_bound([5, 10], one, frames=200).tolist()
        for one in (link, replace(link, estimator=of.DataAided()))
    ]
    assert bounds[0] == bounds[1]
    assert bounds[0][0] > 0.2


@pytest.mark.parametrize("antennas", [{"rx_antennas": 2}, {"tx_antennas": 2}])
def test_two_antennas_at_one_end_add_their_powers(antennas):
    link = of.Link(GRID, of.Fading([0], [0]), code=CODE, **antennas)
    needed = (2 ** (link.bits_per_frame / GRID.size) - 1) / 10**0.5
    expected = 1 - (1 + needed) * np.exp(-needed)
    assert of.outage_bound(5, link, frames=4000) == pytest.approx(expected, abs=0.03)


@pytest.mark.parametrize(("receivers", "senders"), [(2, 2), (3, 2), (2, 4), (4, 3)])
def test_antennas_at_both_ends_give_the_matrixs_capacity(receivers, senders, rng):
    gains = np.exp(2j * np.pi * rng.random((receivers, senders, 2))) * [0.8, 0.6]
    paths = of.Paths(gains, [0, 3 / GRID.sample_rate], [0, 1875])
    link = of.Link(GRID, paths, code=CODE, tx_antennas=senders, rx_antennas=receivers)
    turns = np.exp(2j * np.pi * np.arange(64) / 64)[:, None, None]
    powers = np.linalg.svd(gains[..., 0] + turns * gains[..., 1], compute_uv=False).ravel() ** 2
    snr_db = np.linspace(-8, 14, 2201)
    capacity = np.log2(1 + np.outer(10 ** (snr_db / 10), powers)).sum(axis=1) / 64
    needed = snr_db[capacity > 1.5 * senders][0]
    assert of.outage_bound([needed - 0.05, needed + 0.05], link, frames=2).tolist() == [1, 0]


def test_a_dead_channel_is_always_out():
    with pytest.warns(of.OtfsWarning, match="no power"):
        link = of.Link(GRID, of.Paths(0, 0, 0))
    assert of.outage_bound(200, link, frames=1) == 1


def test_the_coded_preset_lies_just_above_it():
    link = of.preset("eva-coded", round_delays=True)
    fer = of.simulate(link, 3, frames=100, threads=1).points[0].fer
    at_best, at_worst = of.outage_bound([3, 3 - 1.5], link, frames=100)
    assert at_best <= fer <= at_worst


@pytest.mark.parametrize("ebn0", [False, True])
def test_curves_of_one_channel_and_rate_share_a_plotted_bound(ebn0):
    figure = pytest.importorskip("matplotlib.figure").Figure()
    link = of.Link(of.Grid(8, 4), of.Fading([0], [0]), code=of.LDPC(16, 64))
    links = {"one": link, "two": replace(link, turbo_passes=2)}
    ax = of.plot.ber(
        of.simulate(links, [0, 6], frames=30), figure.add_subplot(), outage=True, ebn0=ebn0
    )
    (bound,) = (line for line in ax.lines if line.get_label().startswith("Outage"))
    assert ax.get_ylabel() == "Block error rate"
    assert bound.get_ydata()[0] == pytest.approx(1 - np.exp(1 - 2**0.5), rel=0.04)
    with pytest.raises(ValueError, match="outage bound is a block error rate"):
        of.plot.ber(of.simulate(link, 0, frames=1), y="ber", outage=True)


def test_several_users_are_refused():
    with pytest.raises(TypeError, match="link must be of type Link, got Uplink"):
        of.outage_bound(0, of.Uplink(of.Link(GRID, code=CODE), [of.User()]))
