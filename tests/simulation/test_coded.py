from dataclasses import replace

import numpy as np
import pytest

import otfs_fast as of

SMALL = {"M": 32, "N": 16, "code": "ldpc"}


def small(**settings):
    return of.preset("eva-500kmh", **{**SMALL, **settings})


def counts(link, snr_db, frames=40, **options):
    point = of.simulate(link, snr_db, frames=frames, **{"threads": 1, **options}).points[0]
    return point.frame_errors, point.bit_errors


class Repeat:
    """Each bit three times: a user's code with nothing but the interface."""

    k, n = 100, 300

    def encode(self, bits):
        return np.repeat(bits, 3, axis=-1)

    def decode(self, llr):
        return llr.reshape(len(llr), -1, 3).sum(axis=-1) < 0


class SoftRepeat(Repeat):
    def decode(self, llr):
        sums = llr.reshape(len(llr), -1, 3).sum(axis=-1)
        return of.Decoding(sums < 0, np.repeat(sums, 3, axis=-1))


def test_a_users_repetition_code_gains_nothing_per_bit_in_white_noise():
    link = of.Link(of.Grid(30, 10), code=Repeat())
    point = of.simulate(link, ebn0_db=3, frames=200, threads=1).points[0]
    assert point.bits == 200 * 200
    expected = of.ber_awgn(3, "bpsk")
    assert point.ber == pytest.approx(expected, abs=4 * np.sqrt(expected / point.bits))


def test_spare_cells_cost_energy_and_carry_nothing():
    link = of.Link(of.Grid(32, 16), code=SoftRepeat(), turbo_passes=2)
    point = of.simulate(link, 20, frames=2, threads=1).points[0]
    assert (point.bits, point.bit_errors) == (600, 0)
    assert point.ebn0_db == pytest.approx(20 - 10 * np.log10(300 / 512))
    assert point.throughput == pytest.approx(300 / 512)


@pytest.mark.parametrize(
    ("settings", "k", "n"),
    [
        ({}, 4072, 8192),
        ({"code_rate": 0.25}, 2032, 8192),
        ({"code_rate": 0.75, "constellation": "64qam"}, 18408, 24576),
    ],
)
def test_from_settings_one_transport_block_fills_the_frame(settings, k, n):
    link = of.preset("eva-500kmh", code="ldpc", **settings)
    assert link.code == of.TransportBlock(k, n, n // 4096)
    point = of.simulate(link, 40, frames=1, threads=1).points[0]
    assert (point.bits, point.bit_errors) == (k, 0)
    assert point.ebn0_db == pytest.approx(40 - 10 * np.log10(k / 4096 / link.overhead))


@pytest.mark.parametrize("passes", [1, 3])
@pytest.mark.parametrize(("constellation", "snr_db"), [("qpsk", 2.5), ("16qam", 8)])
def test_the_receiver_is_the_detector_and_decoder_called_by_hand(passes, constellation, snr_db):
    link, failures = small(constellation=constellation, turbo_passes=passes), 0
    for index in range(8):
        frame, prior = of.replay(link, snr_db, seed=3, frame=index), None
        sent = link.constellation.map(link.frame_code.encode(frame.bits))
        assert np.allclose(sent, frame.x.ravel())
        for _ in range(passes):
            heard = frame.y, link.channel(frame.paths), frame.noise_var, link.constellation
            llr = link.detector.detect(*heard, prior_llr=prior).extrinsic_llr
            out = link.frame_code.decode(llr)
            prior = out.llr - llr
            if out.is_valid:
                break
        assert np.array_equal(out.bits, frame.detected_bits)
        assert frame.bit_errors == np.count_nonzero(out.bits != frame.bits)
        failures += frame.bit_errors > 0
    assert 0 < failures < 8


@pytest.mark.parametrize("detector", [of.EP(), of.LMMSE(), of.MessagePassing()])
def test_feedback_saves_frames(detector):
    grid = of.Grid(64, 16)
    notched = of.Paths([0.7, 0.7j], [0, 2 / grid.sample_rate], [0, 1875])
    link = of.Link(grid, notched, "qpsk", detector, code=of.TransportBlock(1008, 2048))
    one, four = (counts(replace(link, turbo_passes=n), 2.5)[0] for n in (1, 4))
    assert four < one / 2


def test_feedback_helps_a_users_code():
    one, three = (replace(small(M=128, N=8), code=SoftRepeat(), turbo_passes=n) for n in (1, 3))
    assert counts(three, 2)[1] < 0.9 * counts(one, 2)[1]


@pytest.mark.parametrize("detector", [of.EP(), of.LMMSE(), of.MessagePassing(prune=0)])
def test_sure_priors_leave_the_matched_filter(detector, rng, simd):
    """With every other symbol known, a bit's extrinsic LLR is that of a lone symbol."""
    grid, qpsk, bits = of.Grid(16, 8), of.Constellation.named("qpsk"), rng.integers(2, size=256)
    H = of.IdealChannel(grid, of.Paths([0.8, 0.6j], [0, 2 / grid.sample_rate], [0, 1875]))
    x, noise = qpsk.map(bits).reshape(16, 8), of.awgn(np.zeros((16, 8)), 2.0, rng=1)
    found = detector.detect(H.apply(x) + noise, H, 2.0, qpsk, prior_llr=40 - 80 * bits)
    expected = qpsk.llr((x + H.adjoint(noise)).ravel(), 2.0)
    assert np.allclose(found.extrinsic_llr, expected, rtol=0.02, atol=0.01)


class Dithered:
    """A user's detector that draws random numbers."""

    def detect(self, y, H, noise_var, constellation, rng, prior_llr=None):
        noisier = y + 0.2 * rng.standard_normal(y.shape)
        return of.LMMSE().detect(noisier, H, noise_var + 0.04, constellation, prior_llr=prior_llr)


@pytest.mark.parametrize(
    "link",
    [
        small(turbo_passes=3),
        small(turbo_passes=2, waveform="ofdm"),
        small(turbo_passes=2, estimator="pn", speed_kmh=3),
        small(turbo_passes=2, estimator="embedded"),
        small(turbo_passes=2, detector="mrc", precision="double"),
        small(turbo_passes=2, waveform="afdm", phase_noise=5.0),
        small(turbo_passes=2, detector="gibbs", init="lmmse"),
        small(turbo_passes=2, tx_antennas=2, rx_antennas=2, code_rate=0.75),
        replace(small(turbo_passes=2), detector=Dithered()),
    ],
)
def test_counts_do_not_depend_on_batches_or_threads(link):
    alone = counts(link, 5, 16, batch_size=1)
    assert 0 < alone[0] < 16
    assert counts(link, 5, 16, batch_size=16) == counts(link, 5, 16, threads=2) == alone
    assert counts(link, 30, 4) == (0, 0)


@pytest.mark.parametrize("code", [of.LDPC(100, 256, rv=3), of.TransportBlock(400, 1024, layers=2)])
def test_a_stored_link_comes_back(code, tmp_path):
    link = replace(small(), code=code, turbo_passes=2)
    of.save_result(of.simulate(link, 5, frames=2, threads=1), tmp_path / "coded.json")
    assert of.load_result(tmp_path / "coded.json").link() == link


def test_the_frame_is_scrambled_and_interleaved():
    frame_code = of.Link(of.Grid(30, 10), code=Repeat()).frame_code
    zeros, one = frame_code.encode([np.zeros(200), np.arange(200) == 7])
    assert abs(zeros.mean() - 0.5) < 0.08
    assert np.diff(np.flatnonzero(zeros != one)).min() > 1


class Hard:
    def detect(self, y, H, noise_var, constellation):
        return of.Detection(y, constellation.demap(y.ravel()), None)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: small(code="none", turbo_passes=2), "turbo_passes has no effect"),
        (lambda: small(code_rate=0.01), "code_rate must leave room for a CRC"),
        (lambda: small(code_rate=2), "code_rate must be at most 1"),
        (lambda: replace(small(), code=None, turbo_passes=2), "turbo_passes needs a code"),
        (lambda: replace(small(), code=of.LDPC(999, 2000)), "at most the 1024 bits"),
        (lambda: replace(small(), code="ldpc"), "code must be an object with k, n"),
        (lambda: replace(small(turbo_passes=2), detector=Hard()), "takes prior_llr.*use EP"),
        (
            lambda: counts(replace(small(), detector=Hard()), 5),
            "must return llr as well as bits",
        ),
        (lambda: counts(replace(small(turbo_passes=2), code=Repeat()), 5), "a Decoding with llr"),
    ],
)
def test_what_cannot_work_is_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


def test_a_rate_asks_for_the_code():
    assert of.preset("eva-500kmh", code_rate="1/2").code == of.preset("eva-coded").code


def test_waveforms_can_be_given_equal_overhead():
    kinds = [{"waveform": name} for name in ("otfs", "otsm", "afdm", "ocdm", "ofdm")]
    for settings in [*kinds, {"prefix": "rcp"}]:
        link = of.preset("eva-coded", prefix_overhead=0.04, **settings)
        assert link.peak_throughput == 4072 / (4096 + 160)
        assert link.overhead == pytest.approx(1 + 160 / 4096)
    with pytest.raises(ValueError, match="prefix_length or prefix_overhead, got both"):
        of.preset("eva-coded", prefix_overhead=0.04, prefix_length=5)


def test_the_table_gives_the_blers_interval():
    result = of.simulate(small(), [3, 30], frames=20, threads=1)
    header, first, second = str(result).splitlines()[-3:]
    point = result.points[0]
    assert "BLER 95% interval" in " ".join(header.split())
    assert f"{point.fer:.3e}  {point.fer_low:.2e} .. {point.fer_high:.2e}" in first
    assert f"<{1 - 0.025 ** (1 / 20):.2e}  no errors" in second


def test_points_stop_on_the_blers_precision_and_floor():
    stop = of.Stop(frames=400, fer_precision=0.2, fer_floor=0.1)
    results = [of.simulate(small(), [2, 12, 14], stop=stop, batch_size=n) for n in (7, 64)]
    first, second = results[0].points
    assert results[0].points == results[1].points
    assert (first.stopped_by, second.stopped_by) == ("fer_precision", "fer_floor")
    assert 0.15 < (first.fer_high - first.fer_low) / 2 / first.fer <= 0.2


def test_a_code_that_can_never_decode_warns():
    with pytest.warns(of.OtfsWarning, match="even without noise"):
        small(code_rate=0.99)
