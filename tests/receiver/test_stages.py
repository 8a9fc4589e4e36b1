"""`Link.transmit` and `Link.receive`, through a channel that is written out here."""

from dataclasses import replace

import numpy as np
import pytest

import otfs_fast as of

GRID = {"M": 64, "N": 16}
FADING = of.Fading(np.array([0, 1, 3]) / 960e3, [0, -3, -6], max_doppler=900.0)
LINKS = {
    "known": {},
    "zp, 16-QAM": {"prefix": "zp", "constellation": "16qam", "estimator": "data-aided"},
    "rcp, coded": {"prefix": "rcp", "code": "ldpc", "turbo_passes": 2, "estimator": "data-aided"},
    "superimposed": {"estimator": "data-aided", "method": "superimposed"},
    "embedded": {"estimator": "embedded", "detector": "lmmse"},
    "preamble": {"estimator": "pn"},
    "ofdm": {"waveform": "ofdm", "estimator": "data-aided", "code": "ldpc"},
    "afdm": {"waveform": "afdm", "estimator": "data-aided"},
    "otsm": {"waveform": "otsm"},
    "2 x 2": {"tx_antennas": 2, "rx_antennas": 2, "estimator": "data-aided"},
    "1 x 2": {"rx_antennas": 2},
}


def link_of(name, **settings):
    return of.preset(
        "eva-realistic", **GRID, profile=FADING, max_doppler=900, **{**LINKS[name], **settings}
    )


def through(link, samples, rng, snr_db, scale=1e-3):
    """The received samples, and the paths from the frame's first sample on."""
    shape = (link.rx_antennas, link.tx_antennas, 3)
    gains = scale * np.exp(2j * np.pi * rng.random(shape)) * np.sqrt([0.8, 0.15, 0.05])
    if link.tx_antennas > 1:
        gains[..., 0] = scale * np.sqrt(0.8) * np.array([[1, 1], [1, -1]])
    lags, dopplers, rate = [0, 1, 3], np.array([700.0, -400.0, 150.0]), link.grid.sample_rate
    sent = samples.reshape(len(samples), link.tx_antennas, -1)
    n, received = np.arange(sent.shape[-1]), 0
    for path, (lag, doppler) in enumerate(zip(lags, dopplers, strict=True)):
        shifted = np.roll(sent, lag) * (n >= lag) * np.exp(2j * np.pi * doppler * (n - lag) / rate)
        received = received + np.einsum("rt,ftn->frn", gains[..., path], shifted)
    noise = rng.normal(size=(*received.shape, 2)) @ [1, 1j] / np.sqrt(2)
    received = received + scale * 10 ** (-snr_db / 20) * noise
    if link.arrays.are_single:
        received, gains = received[:, 0], gains[0, 0]
    return received, of.Paths(gains, np.array(lags) / rate, dopplers)


def exchange(link, rng, snr_db, frames=2, scale=1e-3):
    bits = rng.integers(2, size=(frames, link.bits_per_frame))
    samples, paths = through(link, link.transmit(bits).samples, rng, snr_db, scale)
    return bits, samples, {} if link.estimator else {"paths": paths}


@pytest.mark.parametrize("name", LINKS)
def test_scaled_samples_decode_without_being_told_the_noise(name, rng):
    link = link_of(name)
    bits, samples, given = exchange(link, rng, 28)
    out = link.receive(samples, **given, threads=1)
    assert np.array_equal(out.bits, bits)
    assert out.is_valid is None if link.code is None else out.is_valid.tolist() == [True, True]
    assert abs(10 * np.log10(out.noise_var / 1e-6) + 28).max() < 1
    if link.estimator:
        assert abs(out.estimate.paths.gains).max() < 2e-3


@pytest.mark.parametrize("snr_db", [0, 10, 20, 30])
@pytest.mark.parametrize("name", ["known", "zp, 16-QAM", "ofdm", "preamble"])
def test_the_noise_estimate_is_within_a_decibel(name, snr_db, rng):
    link = link_of(name)
    _, samples, given = exchange(link, rng, snr_db, frames=3)
    out = link.receive(samples, **given, threads=1)
    assert abs(10 * np.log10(out.noise_var.mean() / 1e-6) + snr_db) < 1


def test_estimating_the_noise_costs_under_a_tenth_of_a_decibel():
    link = of.preset("eva-realistic", **GRID, estimator="data-aided")

    def errors(snr_db, is_told):
        frames = of.Dataset(link, snr_db, 24)[:]
        out = link.receive(frames["samples"], noise_var=frames["noise_var"] if is_told else None)
        return np.count_nonzero(out.bits != frames["bits"])

    assert errors(6.1, False) < errors(6, True)


@pytest.mark.parametrize("scale", [1e-12, 3e4])
def test_single_precision_at_any_scale(scale, rng):
    link = link_of("embedded")
    bits, samples, _ = exchange(link, rng, 25, scale=scale)
    out = link.receive(samples.astype(np.complex64), noise_var=scale**2 * 10**-2.5)
    assert np.array_equal(out.bits, bits)
    assert out.noise_var == pytest.approx(scale**2 * 10**-2.5, abs=0)
    assert out.estimate.paths.mean_power == pytest.approx(scale**2, rel=0.05, abs=0)


def test_it_says_which_frames_passed_their_crc(rng):
    link = link_of("rcp, coded", estimator="none")
    bits, samples, given = exchange(link, rng, 20, frames=3)
    samples[1] = rng.permutation(samples[1])
    out = link.receive(samples, **given)
    assert out.is_valid.tolist() == (out.bits == bits).all(axis=1).tolist() == [True, False, True]


@pytest.mark.parametrize(
    "link",
    [
        *(link_of(name) for name in ("known", "rcp, coded", "preamble", "2 x 2")),
        of.preset("paper-estimation", detector="ep", report_error=True),
        of.preset("paper-detection", **GRID, detector="ep"),
    ],
)
def test_simulate_runs_the_same_stages(link):
    frames = of.Dataset(link, 4, 3, seed=5)[:]
    sent = link.transmit(frames["bits"])
    assert np.array_equal(sent.x, frames["x"])
    assert (sent.samples is None) == (link.waveform is None)
    given = {"samples": frames["samples"]} if link.waveform else {"y": frames["y"]}
    if link.estimator is None:
        given["paths"] = of.Paths(frames["gains"], frames["delays"], frames["dopplers"])
    out = link.receive(**given, pilot=frames.get("pilot"), noise_var=frames["noise_var"])
    point = of.simulate(link, 4, frames=3, seed=5).points[0]
    assert np.count_nonzero(out.bits != frames["bits"]) == point.bit_errors > 0


@pytest.mark.parametrize("name", ["superimposed", "embedded", "preamble"])
def test_a_given_channel_is_not_estimated(name):
    link = link_of(name)
    frames = of.Dataset(link, 30, 2, seed=1)[:]
    paths = of.Paths(frames["gains"], frames["delays"], frames["dopplers"])
    out = link.receive(y=frames["y"], paths=paths, noise_var=1e-3)
    assert out.estimate is None
    assert np.array_equal(out.bits, frames["bits"])


@pytest.mark.parametrize("batch", [(), (0,), (2, 1)])
def test_any_batch_shape(batch):
    link = link_of("rcp, coded")
    sent = link.transmit(np.ones((*batch, link.bits_per_frame)))
    assert sent.coded_bits.shape == (*batch, link.coded_bits_per_frame)
    out = link.receive(sent.samples)
    assert out.bits.shape == (*batch, link.bits_per_frame)
    assert out.bits.all()
    assert np.shape(out.is_valid) == np.shape(out.noise_var) == batch
    assert out.estimate.paths.batch_shape == batch


def test_a_noise_variance_above_all_that_was_received_gets_a_warning(rng):
    link = link_of("known")
    _, samples, given = exchange(link, rng, 20)
    with pytest.warns(of.OtfsWarning, match="noise_var is 0.01, but a frame's mean power is only"):
        link.receive(samples, **given, noise_var=0.01)


def test_bad_input_is_named():
    link, ideal = link_of("known"), of.preset("paper-detection", **GRID)
    samples, flat = np.ones(link.waveform.n_samples), of.Paths(1, 0, 0)
    for call, message in [
        (lambda: link.transmit(np.ones(5)), r"bits must have shape \(\.\.\., 2048\)"),
        (lambda: link.transmit(np.full(2048, 2)), "bits must be 0 or 1"),
        (lambda: link.receive(), "give samples or y, got neither"),
        (lambda: link.receive(samples[1:], paths=flat), "samples must have shape"),
        (lambda: link.receive(samples * np.nan, paths=flat), "samples must be finite"),
        (lambda: link.receive(samples), "must be given the channel as paths"),
        (lambda: link.receive(samples, paths=of.Paths(np.ones((3, 2)), 0, 0)), "paths must be"),
        (lambda: ideal.receive(samples, paths=flat), "ideal pulses have no samples"),
        (lambda: link_of("preamble").receive(y=np.ones((64, 16))), "pilot is outside the frame"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize("turbo_passes", [1, 2])
def test_receive_takes_frames_that_were_coded_by_hand(turbo_passes, rng):
    link = link_of("rcp, coded", turbo_passes=turbo_passes)
    code = of.TransportBlock(600, link.coded_bits_per_frame - 40)
    bits = rng.integers(2, size=(2, code.k))
    words = np.hstack([code.encode(bits), rng.integers(2, size=(2, 40))])
    x = link.pilot.place(link.constellation.map(words), link.grid)
    y = link.waveform.demodulate(through(link, link.waveform.modulate(x), rng, 10)[0])
    options = {"spread": link.spread, "code": code, "turbo_passes": turbo_passes}
    out = of.receive(y, link.waveform, link.estimator, None, "qpsk", **options)
    assert np.array_equal(out.bits, bits)
    assert out.is_valid.all()


def test_the_receiver_is_not_told_the_channel_that_it_estimates():
    class Watcher:
        takes_batches = True

        def detect(self, y, H, noise_var, constellation, **options):
            told.append((H.paths, noise_var))
            return of.EP().detect(y, H, noise_var, constellation, **options)

    link, told = replace(link_of("rcp, coded", prefix="cp"), detector=Watcher()), []
    for index in range(4):
        frame = of.replay(link, 3, seed=0, frame=index)
        paths, noise_var = told[-1]
        assert paths[0] == frame.estimated_paths != frame.paths
        assert noise_var == pytest.approx(frame.noise_var + frame.error_var)
