"""Arrays against their geometry, and CDL channels against Sionna's statistics and their tables."""

import json
from dataclasses import replace

import numpy as np
import pytest

import otfs_fast as of
from otfs_fast._random import FADING, as_streams
from otfs_fast.channel.cdl import OFFSETS

ARRAYS = {
    "ula": (of.AntennaArray(4), of.AntennaArray(2)),
    "xpol": (of.AntennaArray(2, 1, "cross", "38.901"), of.AntennaArray(1, 1, "vh")),
}


@pytest.mark.parametrize(("letter", "kind"), [("A", "xpol"), ("C", "ula"), ("D", "xpol")])
def test_covariances_are_sionnas(vectors, letter, kind):
    """bench/arrays.py has all six, and the moments."""
    expected = np.load(vectors / "sionna_cdl.npz")[f"{letter}_{kind}_covariance"]
    cdl = of.CDL(f"CDL-{letter}", 300e-9, 400.3, *ARRAYS[kind], heading_deg=30)
    gains = cdl.draw(40, rng=1).gains.reshape(40, 8, -1)
    found = np.einsum("fip,fjp->ij", gains, gains.conj()) / 40
    assert abs(found - expected).max() < 0.05 * expected.diagonal().real.mean()


def test_the_tables_are_the_reports(vectors):
    tables = json.loads((vectors / "cdl_tables.json").read_text())
    assert OFFSETS.tolist() == tables["ray_offsets"]
    for name, table in tables["profiles"].items():
        spreads = [table[key] for key in ("cASD", "cASA", "cZSD", "cZSA")]
        options = {"spreads_deg": spreads, "xpr_db": table["xpr"], "line_of_sight": table["los"]}
        assert of.Clusters.named(name) == of.Clusters(*np.transpose(table["rows"]), **options)


def test_an_arrays_phases_are_those_of_its_elements_places():
    array = of.AntennaArray(3, 2, "vh", spacing=0.7, bearing_deg=40, downtilt_deg=15)
    bearing, tilt, azimuth, zenith = np.radians([40, 15, 65, 100])
    along = np.array([-np.sin(bearing), np.cos(bearing), 0])
    up = np.array([np.cos(bearing) * np.sin(tilt), np.sin(bearing) * np.sin(tilt), np.cos(tilt)])
    places = 0.7 * np.array([column * along - row * up for column in range(3) for row in range(2)])
    way = [np.sin(zenith) * np.cos(azimuth), np.sin(zenith) * np.sin(azimuth), np.cos(zenith)]
    # The turn of the polarization, from equation 7.1-15 of TR 38.901 with no slant.
    turn = np.angle(
        np.sin(zenith) * np.cos(tilt)
        - np.cos(zenith) * np.sin(tilt) * np.cos(azimuth - bearing)
        + 1j * np.sin(tilt) * np.sin(azimuth - bearing)
    )
    fields = np.array([[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]])
    expected = fields[:, None] * np.exp(2j * np.pi * places @ way)[:, None]
    np.testing.assert_allclose(array.response(65, 100), expected.reshape(12, 2), atol=1e-12)


def test_an_elements_pattern_and_an_arrays_gain():
    element = of.AntennaArray(1, pattern="38.901", bearing_deg=20)
    np.testing.assert_allclose(element.gain_db([20, 52.5, -160]), [8, 5, -22], atol=1e-9)
    assert replace(element, downtilt_deg=12).gain_db(20, 102) == pytest.approx(8)
    line = of.AntennaArray(16)
    steered = line.response(30)[:, 0].conj()
    assert line.gain_db(30, weights=5 * steered) == pytest.approx(10 * np.log10(16))
    assert line.gain_db(np.degrees(np.arcsin(1 / 8))) < -100  # the first null


def test_a_line_of_sight_is_one_plane_wave():
    ray = of.Clusters(1e-6, 0, aod_deg=25, aoa_deg=-140, zoa_deg=70, line_of_sight=True)
    base, terminal = of.AntennaArray(4, 1, "cross", "38.901"), of.AntennaArray(2, 1, "vh")
    cdl = of.CDL(ray, None, 100, base, terminal, heading_deg=-110, doppler_shift=5)
    paths = cdl.draw(1, rng=1)[0]
    expected = terminal.response(-140, 70) @ np.diag([1, -1]) @ base.response(25).T
    phase = paths.gains[0, 0, 0] / expected[0, 0]
    np.testing.assert_allclose(paths.gains[..., 0], expected * phase / abs(phase), atol=1e-12)
    np.testing.assert_allclose(paths.dopplers, 5 + 100 * np.sin(np.radians(70)) * 3**0.5 / 2)
    assert cdl.mean_power == pytest.approx(paths.mean_power)


@pytest.mark.parametrize("name", ["CDL-B", "CDL-E", "NTN-CDL-B", "NTN-CDL-D"])
def test_directions_batches_and_power(name):
    base = of.AntennaArray(1, 2, "cross", "38.901", downtilt_deg=20)
    cdl = of.CDL(name, 1e-7, 300, base, of.AntennaArray(1, 1, "vh", "38.901", bearing_deg=170))
    down, streams = cdl.draw(40, rng=2), as_streams(2, FADING)
    up = replace(cdl, direction="uplink").draw(3, rng=streams.skip(5))
    np.testing.assert_allclose(up.gains.swapaxes(1, 2), down.gains[5:8], atol=1e-12)
    powers = np.mean(np.sum(abs(down.gains) ** 2, axis=-1), axis=(1, 2))
    assert abs(powers.mean() - cdl.mean_power) < 4 * powers.std() / 40**0.5
    scaled = replace(cdl, normalize=True).draw(1, rng=2).gains
    np.testing.assert_allclose(scaled, down.gains[:1] / cdl.mean_power**0.5, atol=1e-12)
    assert abs(down.dopplers).max() <= cdl.spread(1e6).max_doppler == 300
    assert cdl.draw(0).gains.shape[:3] == (0, 2, 4)


def test_a_link_takes_its_antennas_from_it_and_does_not_warn_of_their_gain():
    grid, base = of.Grid(16, 4), of.AntennaArray(3, 1, "cross", "38.901")
    cdl = of.CDL("CDL-D", 1e-7, 100, base, of.AntennaArray(2), "uplink")
    link = of.Link(grid, cdl, waveform=of.OFDM(grid, 1))
    assert (link.tx_antennas, link.rx_antennas) == (2, 6)
    single = replace(link, fading=of.CDL("CDL-A", 1e-7).rounded(grid.sample_rate))
    assert single.frame_shape == grid.shape
    assert of.simulate(single, 80, frames=3, threads=1).points[0].ber == 0
    with pytest.raises(ValueError, match="rx_antennas must be the CDL's 6, or left out; got 4"):
        of.Link(grid, cdl, rx_antennas=4)
    settings = {"profile": "CDL-C", "delay_spread": 3e-7, "tx_antennas": 2, "rx_antennas": 8}
    assert of.preset("eva-realistic", **settings, direction="uplink").fading.base.ports == 8
    assert of.preset("eva-realistic", **settings).fading.base.ports == 2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: of.AntennaArray(16, 16, "cross"), "polarizations must be from 1 to 256"),
        (lambda: of.AntennaArray(2, pattern="dipole"), "pattern must be"),
        (lambda: of.AntennaArray(2).gain_db(0, weights=[0, 0]), "2 values, not all zero"),
        (lambda: of.CDL("CDL-C"), "needs a delay_spread"),
        (lambda: of.CDL("TDL-C", 1e-7), "profile must be"),
        (lambda: of.CDL("CDL-C", 1e-7, base=4), "base must be"),
        (lambda: of.CDL("CDL-C", 1e-7).draw(10**7), "n_frames must be"),
        (lambda: of.Clusters([0, 1], [0, 0, 0], 0, 0), "powers_db must be one value or 2"),
    ],
)
def test_bad_arguments_are_refused(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_the_plot_shows_the_beam():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    array = of.AntennaArray(8, 4, bearing_deg=10, downtilt_deg=20)
    axes = of.plot.pattern(array, {"steered": array.response(40, 110)[:, 0].conj()})
    assert np.interp(40, *axes.lines[0].get_data()) == pytest.approx(10 * np.log10(32))
    angles, gains = of.plot.pattern(array, cut="zenith").lines[0].get_data()
    assert angles[gains.argmax()] == pytest.approx(110)
    pyplot.close("all")
