import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.special import ndtr

import otfs_fast as of
from otfs_fast.cli import main
from otfs_fast.receiver.receiver import Receiver

GRID = of.Grid(24, 14)


class Plain:
    """Each bit as it is, so that a frame's error rate has a closed form."""

    k = n = 8
    takes_batches = True

    def encode(self, bits):
        return bits

    def decode(self, llr):
        return llr < 0


def mean(point, name):
    return point.measures[name].mean


def small(**changes):
    settings = {"M": 24, "prefix_length": 2, "mcs": 12, "max_doppler": 300}
    return of.preset("nr-pusch", **settings | changes)


def test_repeats_add_their_energies():
    grid = of.Grid(2, 2)
    link = of.Link(grid, waveform=of.OFDM(grid), code=Plain(), harq_transmissions=2)
    point = of.simulate(link, 2, frames=600).points[0]
    first, second = (1 - ndtr(math.sqrt(count * 10**0.2)) ** 8 for count in (1, 2))
    assert mean(point, "bler_1") == pytest.approx(first, abs=3 * math.sqrt(0.25 / 600))
    # Wrong both times, by draws of the two noises.
    signals = np.random.default_rng(0).normal(10**0.1, size=(2, 125_000, 8))
    both = np.mean((signals[0] < 0).any(axis=1) & (signals.sum(axis=0) < 0).any(axis=1))
    assert both < second
    assert point.fer == mean(point, "bler_2") == pytest.approx(both, abs=3 * math.sqrt(both / 600))
    assert mean(point, "retransmissions") == pytest.approx(mean(point, "bler_1"))
    expected = link.peak_throughput * (1 - point.fer) / (1 + mean(point, "retransmissions"))
    _, low, high = point.measures["throughput"]
    assert low < point.throughput < high
    assert point.throughput == pytest.approx(expected) == mean(point, "throughput")


def test_one_version_sent_twice_gains_3_db():
    once = of.Link(GRID, waveform=of.OFDM(GRID), code=of.TransportBlock(320, 672))
    twice = replace(once, harq_transmissions=2, harq_rv_order=[0])
    rates = [
        of.simulate(link, snr_db, frames=200).points[0].fer
        for link, snr_db in ((once, 0.6), (twice, 0.6 - 10 * math.log10(2)))
    ]
    # Near one half, the BLER moves by about 0.09 in 0.1 dB.
    assert 0.25 < rates[0] < 0.75
    assert rates[1] == pytest.approx(rates[0], abs=3 * math.sqrt(2 * 0.25 / 200))


def test_the_standards_order_beats_repetition():
    # At 1.3 dB, rate 5/12 has about 1 dB to spare, and rate 5/6 with 3 dB more lacks about 1 dB.
    link = of.Link(GRID, code=of.TransportBlock(544, 672), harq_transmissions=2)
    assert of.simulate(link, 1.3, frames=20).points[0].fer < 0.2
    assert of.simulate(replace(link, harq_rv_order="0"), 1.3, frames=20).points[0].fer > 0.8


def test_a_retransmission_meets_the_same_paths_later():
    # Two paths cancel at first, and add up after half a turn of their Doppler difference.
    paths = of.Paths(np.array([1, -1]) / math.sqrt(2), [0, 0], [0.5, -0.5])
    link = of.Link(GRID, paths, code=of.LDPC(100, 200), harq_transmissions=2, harq_rv_order="0")
    rates = [
        of.simulate(replace(link, harq_round_trip=seconds), 10, frames=4).points[0].fer
        for seconds in (0.5, 1.0)
    ]
    assert rates == [0, 1]


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"waveform": "otfs", "estimator": "data-aided", "turbo_passes": 2, "estimate_noise": False},
        {"estimator": "none", "detector": "gibbs", "rx_antennas": 1, "mcs": 6, "phase_noise": 5},
    ],
    ids=["nr", "turbo", "random"],
)
def test_counts_are_the_same_however_they_are_run(changes, tmp_path):
    link, path = small(**changes), tmp_path / "result.json"
    whole = of.simulate(link, 0, frames=9, threads=1, batch_size=9).points[0]
    assert mean(whole, "bler_1") > mean(whole, "bler_4")
    of.save_result(of.simulate(link, 0, frames=4, threads=2, batch_size=1), path)
    earlier = of.load_result(path)
    resumed = of.simulate(earlier.link(), 0, frames=9, batch_size=2, resume=earlier)
    names = whole.measures.keys() - {"nmse"}
    assert resumed.points[0].bit_errors == whole.bit_errors
    assert all(resumed.points[0].measures[name] == whole.measures[name] for name in names)
    assert resumed.records()[0]["bler_2"] == mean(whole, "bler_2")
    assert of.replay(link, 0, seed=0, frame=whole.worst_frame).bit_errors == whole.worst_errors


def test_the_throughputs_interval_has_room_at_both_ends():
    link = small()
    none, every = of.simulate(link, [-20, 40], frames=5).points
    assert none.throughput == 0 < none.measures["throughput"].high
    assert every.measures["throughput"].low < every.throughput == link.peak_throughput


@pytest.mark.parametrize("changes", [{}, {"dmrs_groups": 1}, {"waveform": "dft-s-ofdm"}])
def test_dmrs_shows_the_noise(changes):
    link = small(M=120, prefix_length=9, code="none", **changes)
    ratio = {"ratio": lambda frames, out: out.noise_var / frames["noise_var"]}
    for point in of.simulate(link, [-5, 25], frames=12, measures=ratio).points:
        found, low, high = point.measures["ratio"]
        assert low < high
        assert found == pytest.approx(1, abs=0.07)  # over 2000 cells: 3 deviations


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"code": None}, "harq_transmissions needs a code"),
        ({"harq_transmissions": 0}, "harq_transmissions"),
        ({"harq_rv_order": "0+4"}, "harq_rv_order"),
        ({"harq_rv_order": (10,)}, "harq_rv_order"),
        ({"harq_rv_order": ()}, "harq_rv_order"),
        ({"harq_rv_order": (2, 0)}, "the code's own rv"),
        ({"harq_round_trip": -1}, "harq_round_trip"),
    ],
)
def test_bad_arguments_are_named(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        replace(small(), **changes)


def test_the_presets_detector_follows_the_waveform():
    assert small().detector == of.OneTap()
    assert small(waveform="otfs", estimator="data-aided").detector == of.EP()


def test_the_command_plots_the_bler_of_any_transmission(tmp_path, capsys):
    pytest.importorskip("matplotlib")
    command = "ber --preset nr-pusch --M 24 --snr 0 --frames 2 --plot"
    words = [*command.split(), str(tmp_path / "bler.png"), "--y"]
    assert main([*words, "bler_5"]) != 0
    assert main([*words, "bler_2"]) == 0
    assert "retransmissions" in capsys.readouterr().out


@pytest.mark.parametrize(("code", "snr_db"), [(of.TransportBlock(544, 672), -2.5), (Plain(), 6)])
def test_a_scheduler_gets_what_simulate_gets(code, snr_db, monkeypatch):
    wave, paths = of.OFDM(GRID), of.Paths([1.0], [0.0], [0.0])
    link = of.Link(GRID, paths, waveform=wave, code=code, harq_transmissions=4)
    calls, run = [], Receiver.run

    def watched(receiver, seen):
        calls.append((seen, run(receiver, seen)))
        return calls[-1][1]

    with monkeypatch.context() as patch:
        patch.setattr(Receiver, "run", watched)
        of.simulate(link, snr_db, frames=1, threads=1)
    assert len(calls) > 1
    buffer = None
    for rv, (seen, expected) in zip((0, 2, 3, 1), calls, strict=False):
        given = {"y": seen.y[:, 0], "paths": paths, "noise_var": seen.noise_var}
        out = link.receive(**given, rv=rv, soft_buffer=buffer)
        np.testing.assert_array_equal(out.bits, expected.bits)
        if buffer is not None:
            sums = [getattr(one, "llr", one) for one in (buffer, seen.soft_buffer)]
            np.testing.assert_array_equal(*sums)
        buffer = out.soft_buffer


def test_a_scheduler_sends_again_only_the_frames_that_failed():
    link = of.Link(GRID, waveform=of.OFDM(GRID), code=of.TransportBlock(544, 672))
    bits, paths = np.random.default_rng(1).integers(2, size=(2, 3, 544)), of.Paths([1], [0], [0])
    noise_var = np.array([[0.6, 0.01, 0.6], [0.01, 0.6, 0.6]])

    def received(frames, rv, seed, soft_buffer=None):
        samples, variances = link.transmit(bits[frames], rv=rv).samples, noise_var[frames]
        samples += of.awgn(0 * samples, 1, rng=seed) * np.sqrt(variances)[..., None]
        given = {"paths": paths, "noise_var": variances, "soft_buffer": soft_buffer}
        return link.receive(samples, rv=rv, **given)

    first = received(..., 0, 1)
    failed = ~first.is_valid
    np.testing.assert_array_equal(failed, noise_var > 0.1)
    assert not received(failed, 2, 2).is_valid.any()
    second = received(failed, 2, 2, first.soft_buffer[failed])
    np.testing.assert_array_equal(second.bits, bits[failed])
    assert received((0, 0), 2, 2, first.soft_buffer[0, 0]).is_valid
    none = np.zeros((2, 3), bool)
    assert not len(received(none, 2, 2, first.soft_buffer[none]).soft_buffer.llr)
    other = replace(link.frame_code, code=of.TransportBlock(544, 672, rv=2))
    np.testing.assert_array_equal(link.transmit(bits, rv=2).coded_bits, other.encode(bits))
    with pytest.raises(ValueError, match="soft_buffer must be of the same frames"):
        received(failed, 2, 2, first.soft_buffer)
    with pytest.raises(TypeError, match="soft_buffer must be that of a Reception"):
        received(..., 2, 2, first)
    with pytest.raises(ValueError, match="rv must be"):
        link.transmit(bits, rv=4)


def test_versions_and_soft_buffers_need_a_code():
    link, given = of.Link(GRID), {"y": np.ones(GRID.shape), "paths": of.Paths([1], [0], [0])}
    assert link.receive(**given, noise_var=0.1).soft_buffer is None
    with pytest.raises(ValueError, match="rv is for a link with a code"):
        link.receive(**given, rv=0)
    with pytest.raises(ValueError, match="soft_buffer is for a link with a code"):
        link.receive(**given, soft_buffer=np.zeros(672))
