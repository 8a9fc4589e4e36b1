"""Links with a beamformer: against their parts, dense solves and closed forms."""

from dataclasses import replace

import numpy as np
import pytest
import reference as ref
import scipy.special

import otfs_fast as of
from otfs_fast.simulation.chain import run_batch
from otfs_fast.simulation.trial import checked_trial

pytestmark = pytest.mark.filterwarnings("ignore:prefix_length is")

SMALL = {"M": 12, "N": 5, "tx_antennas": 5, "rx_antennas": 2, "beamformer": "zf", "streams": 2}
WAVEFORMS = [
    {"waveform": "ofdm"},
    {"prefix": "cp"},
    {"prefix": "cp", "prefix_length": 0, "profile": "ETU"},
    {"prefix": "zp"},
    {"prefix": "rcp"},
    {"prefix": "cp", "delay_model": "sampled"},
    {"prefix": "cp", "max_doppler": 4e5},  # which no nodes can follow
    {"waveform": "ideal"},
    {"waveform": "dft-s-ofdm"},
    {"waveform": "afdm"},
    {"waveform": "zak"},
]


def link_of(**settings):
    return of.preset("eva-realistic", **{**SMALL, **settings})


def drawn(link, frames):
    return link.fading.draw(
        frames, rng=1, tx_antennas=link.tx_antennas, rx_antennas=link.rx_antennas
    )


@pytest.mark.filterwarnings("ignore::otfs_fast.OtfsWarning")
@pytest.mark.parametrize("settings", WAVEFORMS)
def test_the_receivers_model_is_what_was_sent(simd, settings):
    """Without noise, LMMSE inverts the channel. Its kernels take `G W` as one."""
    link = link_of(**settings, rx_antennas=3, csi_age=1e-4, precision="double")
    data = of.Dataset(link, 200, 2)[:]
    H = link.channel(of.Paths(data["gains"], data["delays"], data["dopplers"]))
    np.testing.assert_allclose(H.paths.weights, data["weights"], atol=1e-9)
    np.testing.assert_allclose(
        H.apply(data["x"]), data["y"], atol=2e-2 if "zak" in str(settings) else 1e-7
    )
    y = H.apply(data["x"])
    found = of.LMMSE(solver="iterative").detect(y, H, 1e-9, link.constellation)
    np.testing.assert_allclose(found.estimates.reshape(data["x"].shape), data["x"], atol=1e-3)
    probe = ref.normal(np.random.default_rng(1), *y.shape)
    assert np.vdot(probe, y) == pytest.approx(np.vdot(H.adjoint(probe), data["x"]))


@pytest.mark.parametrize("waveform", ["ofdm", "otfs", "ideal", "otsm"])
def test_zero_forcing_leaves_one_tap_for_each_stream(waveform):
    link = link_of(waveform=waveform, N=4, speed_kmh=0, detector="one-tap")
    data = of.Dataset(link, 200, 2)[:]
    assert abs(data["response"][:, [0, 1], [1, 0]]).max() < 1e-4
    if waveform != "otsm":
        cells = (lambda x: x) if waveform == "ofdm" else of.isfft
        gains = data["response"][:, [0, 1], [0, 1]]
        np.testing.assert_allclose(cells(data["y"]), gains * cells(data["x"]), atol=1e-3)
    assert of.simulate(link, 40, frames=2, threads=1).points[0].ber == 0


def flat_link(beamformer, n_tx, n_rx, max_doppler=0.0):
    antennas = {"tx_antennas": n_tx, "rx_antennas": n_rx}
    fading = of.Fading([0], max_doppler=max_doppler, doppler_model="jakes")
    return of.Link(of.Grid(4, 1), fading, detector="one-tap", beamformer=beamformer, **antennas)


@pytest.mark.parametrize(("method", "n_rx", "branches"), [("mrt", 1, 4), ("zf", 3, 2)])
def test_flat_fading_has_its_closed_form(method, n_rx, branches):
    link = flat_link(of.Beamformer(method, n_rx), 4, n_rx)
    point = of.simulate(replace(link, fading=of.Fading([0])), 0, frames=3000, threads=1).points[0]
    expected = of.matched_filter_bound(0, [1], "qpsk", rx_antennas=branches)
    assert abs(point.ber - expected) < point.ber_high - point.ber_low  # about four errors


def test_an_old_and_noisy_estimate_keeps_its_correlation_of_the_gain():
    link = flat_link(of.Beamformer("mrt", csi_age=4e-4, csi_error_db=-3), 16, 1, 500.0)
    powers = abs(of.Dataset(link, 0, 400)[:]["response"][:, 0, 0]) ** 2
    expected = 1 + 15 * scipy.special.j0(2 * np.pi * 500 * 4e-4) ** 2 / (1 + 10**-0.3)
    assert abs(powers.mean() - expected) < 4 * powers.std() / 400**0.5


@pytest.mark.parametrize("waveform", ["ofdm", "ideal"])
def test_prediction_wins_back_the_gain_on_a_few_paths(waveform):
    settings = {"M": 48, "tx_antennas": 16, "rx_antennas": 1, "streams": 1, "waveform": waveform}

    def gain(**options):
        return np.mean(abs(of.Dataset(link_of(**settings, **options), 0, 3)[:]["response"]) ** 2)

    old = {"csi_age": 1.03e-3, "csi_error_db": -10}
    assert gain(**old) < 0.5 * gain() < 0.95 * gain() < gain(**old, predict=True) < gain()


def test_a_frame_does_not_depend_on_its_batch_and_harq_aims_again():
    options = {"csi_age": 1e-4, "csi_error_db": -10, "predict": True, "csi_history": 16}
    link = link_of(**options, M=24, code_rate=0.5, harq_transmissions=3, beamformer="mmse")
    trial = checked_trial(link, -7, 1, False)
    whole, part = run_batch(trial, 0, 6), run_batch(trial, 4, 2)
    np.testing.assert_allclose(part.frames.paths.weights, whole.frames.paths.weights[4:], atol=1e-4)
    np.testing.assert_array_equal(part.failures, whole.failures[4:])
    assert whole.failures[:, 0].sum() > whole.failures[:, -1].sum() == 0


@pytest.mark.parametrize("streams", [1, 2])
def test_transmit_and_receive(rng, streams):
    link = link_of(streams=streams, rx_antennas=streams, beamformer="mmse", csi_error_db=-30)
    bits, paths = rng.integers(2, size=(3, link.bits_per_frame)), drawn(link, 3)
    for aimed in link.beamform(paths, 1e-3), link.beamform(paths[0], 1e-3):
        sent = link.transmit(bits, paths=aimed).samples
        assert np.mean(abs(sent) ** 2) * 5 == pytest.approx(streams, rel=0.1)
        heard = of.propagate(sent[:, None], aimed, link.grid.sample_rate, waveform=link.waveform)
        heard = heard.sum(axis=2).squeeze(1) if streams == 1 else heard.sum(axis=2)
        assert (link.receive(heard, paths=aimed, noise_var=1e-3).bits == bits).all()
    with pytest.raises(ValueError, match="got no paths"):
        link.transmit(bits)
    with pytest.raises(ValueError, match="beamformed for this link's"):
        link_of(M=13).channel(aimed)


@pytest.mark.parametrize(
    "settings",
    [
        {"estimator": "data-aided"},
        {"estimator": "data-aided", "waveform": "ofdm", "beamformer": "svd"},
        {"estimator": "dmrs", "waveform": "ofdm", "speed_kmh": 30},
        {"estimator": "data-aided", "prefix": "zp", "subband": 96, "speed_kmh": 30},
    ],
)
def test_pilots_show_the_beamformed_channel(settings):
    link = link_of(**{"M": 96, "N": 14, "tx_antennas": 16, "speed_kmh": 120, **settings})
    point = of.simulate(link, 8, frames=3, threads=1).points[0]
    assert point.nmse < 0.02
    assert point.ber < 2e-3


def test_a_users_function_and_detector_and_the_result_file(tmp_path):
    class Plain:
        def detect(self, y, H, noise_var, constellation):
            return of.LMMSE().detect(y, H, noise_var, constellation)

    link = link_of(beamformer="mrt", detector="lmmse", csi_age=1e-4)
    own = replace(link.beamformer, method=lambda G: 3 * G.conj().swapaxes(1, 2))
    links = link, replace(link, beamformer=own, detector=Plain())
    ours, theirs = (of.simulate(one, 0, frames=4, threads=1) for one in links)
    assert ours.points[0].bit_errors == theirs.points[0].bit_errors > 0
    cdl = link_of(profile="NTN-CDL-C", delay_spread=1e-7, round_delays=True, subband=4)
    of.save_result(of.simulate(cdl, 0, frames=1, threads=1), tmp_path / "beams.json")
    assert of.load_result(tmp_path / "beams.json").link() == cdl


def test_snapshots_begin_with_the_first_response_seen(rng):
    paths, times = drawn(link := link_of(csi_age=2e-4), 1)[0], np.arange(40) / 5e4
    turns = paths.dopplers[..., None] * (times - paths.delays[..., None])
    h = of.ImpulseResponse(paths.gains[..., None] * np.exp(2j * np.pi * turns), paths.delays, 5e4)
    np.testing.assert_allclose(
        link.beamform(h).weights, link.beamform(paths.after(2e-4)).weights, atol=1e-2
    )


@pytest.mark.parametrize("subband", [1, 64])
def test_a_swept_waveform_gets_the_prefix_that_the_links_beams_need(subband):
    beams = {"tx_antennas": 4, "beamformer": "mrt", "subband": subband}
    link = of.preset("eva-coded", M=64, N=16, estimator="data-aided", **beams)
    (swept,) = of.sweep(link, snr_db=10, waveform=["otfs"], frames=1).scenarios.values()
    assert swept["waveform"]["prefix_length"] == link.waveform.prefix_length
