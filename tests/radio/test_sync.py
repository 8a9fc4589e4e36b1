import numpy as np
import pytest

import otfs_fast as of
from otfs_fast.radio.finder import FrameFinder
from otfs_fast.simulation.bursts import on_clock

SMALL = {"M": 64, "N": 16, "subcarrier_spacing": 30e3, "estimator": "data-aided"}
OFFSETS = {"sync_timing_offset": "33.3us", "sync_carrier_offset": "-90kHz", "sync_clock_ppm": 20}


def link_with(**settings):
    return of.preset("eva-coded", **SMALL, **settings)


def test_a_fast_clock_samples_a_tone_early():
    def tone(times):
        return np.exp(0.9j * times - ((times - 500) / 100) ** 2)

    times = np.arange(1000.0)
    assert abs(on_clock(tone(times), 800) - tone(times / 1.0008)).max() < 1e-6


@pytest.mark.parametrize("changes", [{}, {"rx_antennas": 2, "phase_noise": 1.0}], ids=str)
def test_the_receiver_finds_the_offsets_and_the_nmse_follows_it(changes):
    links = {"known": link_with(**changes), "found": link_with(**changes, **OFFSETS)}
    known, found = of.simulate(links, 12, frames=6, threads=1).points
    assert found.frame_errors == 0
    assert 0.5 < found.nmse / known.nmse < 2


def test_a_frame_that_is_missed_counts_as_lost():
    (point,) = of.simulate(link_with(**OFFSETS), -25, frames=2).points
    assert point.frame_errors == 2
    assert point.ber == pytest.approx(0.5, abs=0.06)


def test_a_frame_does_not_depend_on_its_batch():
    data = of.Dataset(link_with(**OFFSETS), snr_db=(5, 15), frames=3, seed=1)
    assert np.array_equal(data[:3]["y"][2], data[2]["y"])


def test_the_preamble_counts_in_energy_and_time():
    plain, found = link_with(), link_with(sync_timing_offset=0)
    assert (found.overhead - plain.overhead) * plain.layout.data_cells.size == pytest.approx(256)
    samples = of.Modem(plain).burst_length / 2
    assert found.peak_throughput == pytest.approx(plain.bits_per_frame / samples)


def test_the_offsets_are_swept_stored_and_rebuilt(tmp_path):
    result = of.sweep(preset="eva-coded", **SMALL, sync_carrier_offset=[0, 2e3], snr_db=9, frames=1)
    of.save_result(result, tmp_path / "r.json")
    loaded = of.load_result(tmp_path / "r.json")
    assert loaded.link(loaded.labels[1]).sync == of.SyncOffsets(carrier=2e3)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"sync_timing_offset": -1e-6}, "timing offset must be at least 0"),
        ({"sync_timing_offset": 5}, "timing offset, in seconds, must be at most"),
        ({"sync_carrier_offset": 1e6}, "carrier offset, in hertz, must be at most"),
        ({"sync_clock_ppm": 1, "estimator": "none"}, "needs a link with an estimator"),
    ],
)
def test_bad_offsets_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        of.preset("eva-coded", **{**SMALL, **settings})


@pytest.mark.parametrize("changes", [{}, {"speed_kmh": 0, "rx_antennas": 2}], ids=str)
def test_frames_that_are_cut_together_are_those_of_their_own_recordings(changes):
    modem = of.Modem(link_with(**changes))
    bits = np.random.default_rng(1).integers(2, size=(3, modem.link.bits_per_frame))
    bursts, rows = modem.transmit(bits).reshape(3, -1), np.ones((modem.link.rx_antennas, 1), "F")
    sent = [bursts[0, 5:], 0 * bursts[0], np.pad(bursts[1:].ravel(), (77, 0))]
    recordings = [of.awgn(rows * one, 0.1, rng=1) for one in sent]
    finder = FrameFinder(modem.synchronizer, 1)
    indices, together = finder.nearest_in_each(recordings, modem.burst_length)
    assert indices == [0, 2]
    for row, index in enumerate(indices):
        alone = FrameFinder(modem.synchronizer, 1).finish(recordings[index])
        for ours, theirs in zip(together, alone, strict=True):
            np.testing.assert_array_equal(ours[row], theirs[-1])
