import numpy as np
import pytest
import scipy.fft

import otfs_fast as of

SMALL = {"M": 64, "N": 16, "subcarrier_spacing": 30e3, "estimator": "data-aided"}
RATE, STILL = 1.92e6, {"speed_kmh": 0}
# The first path is 8 dB under the strongest, and the last is at the end of EVA's range.
ECHOES = [(0.36, 0.0), (0.9j, 0.7e-6), (-0.25, 2.45e-6)]


def modem_of(preset="eva-coded", **changes):
    return of.Modem(of.preset(preset, **{**SMALL, **changes}))


@pytest.fixture(scope="module")
def modem():
    return modem_of()


def bits_for(modem, frames):
    return np.random.default_rng(frames).integers(2, size=(frames, modem.link.bits_per_frame))


def at_times(stream, times):
    """The band-limited signal between its samples, by a windowed sinc."""
    near = np.floor(times).astype(int)[:, None] + np.arange(-15, 17)
    gaps = times[:, None] - near
    values = np.pad(stream, 1).take(near + 1, mode="clip")
    return np.sum(values * np.sinc(gaps) * np.cos(np.pi * gaps / 32) ** 4, axis=1)


def over_the_air(modem, stream, snr_db=20, offset=0.0, ppm=0.0, echoes=ECHOES, late=0.3):
    times = np.arange(len(stream) + 20) / (1 + ppm * 1e-6) - late
    heard = sum(h * at_times(stream, times - delay * modem.sample_rate) for h, delay in echoes)
    heard = heard * np.exp(2j * np.pi * offset / modem.sample_rate * times)
    return of.awgn(heard, 10 ** (-snr_db / 10), rng=1)


@pytest.mark.parametrize(("offset", "ppm"), [(0.05 * RATE, 20), (-0.05 * RATE, -20), (2e3, 0)])
def test_frames_are_found_and_measured_between_any_gaps(modem, offset, ppm):
    bits, gaps = bits_for(modem, 4), [777, 0, 1, 3001]
    bursts = modem.transmit(bits).reshape(4, modem.burst_length)
    stream = np.concatenate([np.pad(one, (gap, 0)) for one, gap in zip(bursts, gaps, strict=True)])
    found = modem.receive(1e-3 * (over_the_air(modem, stream, 20, offset, ppm) + 2 - 1j))
    assert np.array_equal(found.bits, bits)
    assert found.is_valid.all()
    assert abs(found.starts - np.cumsum(gaps) - modem.burst_length * np.arange(4)).max() <= 3
    assert abs(found.carrier_offsets - offset).max() < 50  # a Doppler bin is 1700 Hz
    first, last = (found.estimate.paths.after(time) for time in (0, 1e-4))
    turns = np.angle(last.gains.sum(axis=1) / first.gains.sum(axis=1)) / (2 * np.pi)
    assert abs(found.removed_offsets + turns / 1e-4 - offset).max() < 200
    assert abs(found.dc_offsets / 1e-3 - (2 - 1j)).max() < 0.03
    # Four deviations, for the 300 samples that the noise is found from.
    assert abs(10 * np.log10(found.noise_var / 1e-8)).max() < 1
    assert abs(found.snr_db - 20).max() < 1.2
    assert np.allclose(found.gains, 1e-6, rtol=0.1)


@pytest.mark.parametrize(
    "changes",
    [
        {"prefix": "zp"},
        {"prefix": "rcp", "round_delays": True},
        {"waveform": "ofdm"},
        {"waveform": "afdm"},
        {"estimator": "embedded"},
        {"estimator": "pn", "speed_kmh": 0},
        {"estimator": "dmrs", "waveform": "ofdm", "speed_kmh": 30},
        {"doppler_shift": 3e3, "speed_kmh": 30},
    ],
    ids=str,
)
def test_other_links_come_through_echoes_and_offsets(changes):
    modem = modem_of(**changes)
    bits = bits_for(modem, 2)
    found = modem.receive(over_the_air(modem, modem.transmit(bits), 12, -70e3, 20))
    assert np.array_equal(found.bits, bits)
    assert abs(found.carrier_offsets + 70e3).max() < 200


@pytest.mark.parametrize(
    "changes", [STILL, {**STILL, "prefix": "zp"}, {"profile": "awgn"}], ids=str
)
def test_uncoded_64_qam_survives_the_filters_any_fraction_of_a_sample_and_the_clock(changes):
    modem = modem_of("eva-realistic", constellation="64qam", **changes)
    bits = bits_for(modem, 1)
    for late in (0, 0.25, 0.5, 1.1):
        heard = over_the_air(modem, modem.transmit(bits), 35, 33e3, 60, [(1, 0)], late)
        assert np.array_equal(modem.receive(heard).bits, bits)


def test_antennas_have_a_row_each():
    modem = modem_of(tx_antennas=2, rx_antennas=2, N=32)
    bits = bits_for(modem, 2)
    mixed = np.array([[1, 0.3j], [-0.5, 0.9]]) @ modem.transmit(bits)
    found = modem.receive([over_the_air(modem, row, 20, 50e3) for row in mixed])
    assert np.array_equal(found.bits, bits)
    assert found.dc_offsets.shape == (2, 2)


@pytest.mark.parametrize("prefix", ["cp", "zp"])
def test_the_stream_is_band_limited_and_keeps_the_energy(prefix):
    modem = modem_of(prefix=prefix)
    bits = bits_for(modem, 4)
    stream = modem.transmit(bits)
    power = abs(scipy.fft.fft(stream, norm="ortho")) ** 2
    is_outside = abs(scipy.fft.fftfreq(stream.size, 1 / modem.sample_rate)) > 0.8 * RATE
    assert modem.sample_rate == 2 * RATE
    assert power[is_outside].sum() < 1e-5 * power.sum()
    energy = np.sum(abs(modem.link.transmit(bits).samples) ** 2) + 4 * 256
    assert power.sum() == pytest.approx(energy, rel=0.01)


def test_frames_cut_off_at_either_end_are_left_out(modem):
    bits = bits_for(modem, 4)
    heard = over_the_air(modem, modem.transmit(bits))
    for cut in (400, modem.burst_length - 300):
        found = modem.receive(heard[cut:-cut])
        assert np.array_equal(found.bits, bits[1:3])


@pytest.mark.parametrize("rate", [2.4e6, 1e8 / 13])
def test_another_sample_rate_is_resampled(modem, rate):
    bits, step = bits_for(modem, 2), modem.sample_rate / rate
    stream = np.pad(modem.transmit(bits), 100)
    theirs = at_times(stream, np.arange(0, stream.size, step))
    for recording, wait in ((theirs, 100), (modem.transmit(bits, sample_rate=rate), 0)):
        found = modem.receive(of.awgn(recording, 0.01, rng=1), sample_rate=rate)
        assert np.array_equal(found.bits, bits)
        assert abs(found.starts - (wait + modem.burst_length * np.arange(2)) / step).max() <= 1


def test_noise_tones_and_silence_hold_no_frame(modem):
    noise = of.awgn(np.zeros(2 * 10**5, np.complex64), 1.0, rng=3)
    for recording in (noise, np.exp(0.3j * np.arange(9000)), np.zeros(9000), [1j], []):
        found = modem.receive(recording)
        assert found.bits.shape == (0, modem.link.bits_per_frame)
        assert found.starts.shape == found.is_valid.shape == (0,)
    assert modem.transmit(found.bits).shape == (0,)


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_scale_does_not_matter(modem, scale):
    bits = bits_for(modem, 1)
    assert np.array_equal(modem.receive(modem.transmit(bits) * np.float32(scale)).bits, bits)


def test_bad_input_is_named(modem):
    with pytest.raises(ValueError, match="needs a link with an estimator"):
        of.Modem(of.preset("eva-coded"))
    with pytest.raises(ValueError, match="with a waveform such as OTFS, got ideal pulses"):
        of.Modem(of.preset("paper-estimation"))
    with pytest.raises(ValueError, match=r"must be one vector, got shape \(2, 9\)"):
        modem.receive(np.ones((2, 9), complex))
    with pytest.raises(TypeError, match="must be complex, got int16"):
        modem.receive(np.ones(9, np.int16))
    with pytest.raises(ValueError, match="must be finite, got NaN"):
        modem.receive([1j, np.nan])
    with pytest.raises(ValueError, match="sample_rate must be from the link's bandwidth"):
        modem.receive([1j], sample_rate=2.4)
