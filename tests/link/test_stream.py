import tracemalloc
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import otfs_fast as of
from otfs_fast.link import stream as streams

SMALL = {"M": 32, "N": 8, "subcarrier_spacing": 60e3, "estimator": "data-aided"}
FIELDS = "starts", "carrier_offsets", "snr_db", "noise_var", "dc_offsets", "samples", "llr", "bits"
# The link's settings, and those of the stream.
CASES = {
    "slots": ({}, {}),
    "a postamble": ({"prefix": "zp", "speed_kmh": 0}, {}),
    "antennas": ({"rx_antennas": 2}, {}),
    "tuned and resampled": ({}, {"sample_rate": 1e8 / 13, "carrier_offset": -1.1e6}),
    "a random detector": ({"detector": "gibbs", "estimator": "embedded"}, {}),
}
GAPS = [333, 0, 1, 4000, 17]


@cache
def case(name):
    """A modem, the stream's arguments, bits, their recording, and all that `receive` finds."""
    changes, options = CASES[name]
    modem = of.Modem(of.preset("eva-coded", **SMALL | changes))
    rate = options.get("sample_rate", modem.sample_rate)
    bits = np.random.default_rng(1).integers(2, size=(len(GAPS), modem.link.bits_per_frame))
    bursts = [modem.transmit(one, sample_rate=rate).ravel() for one in bits]
    sent = np.concatenate([np.pad(one, (gap, 0)) for one, gap in zip(bursts, GAPS, strict=True)])
    sent = of.CarrierOffset(options.get("carrier_offset", 0) + 40e3)(sent, rate)
    heard = of.awgn(np.outer([1, 0.5j][: modem.link.rx_antennas], sent).squeeze(), 0.05, rng=2) + 1
    heard = heard.astype(np.complex64)
    return modem, options, bits, heard, modem.receive(heard, **options, threads=2)


def pushed(stream, heard, sizes):
    """As a radio does it: from one buffer, which is filled again and again."""
    buffer, at = np.empty_like(heard), 0
    while at < heard.shape[-1]:
        for size in sizes:
            part = heard[..., at : at + size]
            buffer[...], at = np.nan, at + size
            buffer[..., : part.shape[-1]] = part
            yield min(at, heard.shape[-1]), stream.push(buffer[..., : part.shape[-1]])
    yield heard.shape[-1], stream.flush()


@pytest.mark.parametrize("name", CASES)
@settings(max_examples=4)
@given(sizes=st.lists(st.integers(0, 3000), max_size=3), last=st.integers(100, 9000))
def test_frames_do_not_depend_on_the_buffers(name, sizes, last):
    modem, options, bits, heard, whole = case(name)
    parts = [found for _, found in pushed(modem.stream(1, **options), heard, [*sizes, last])]
    np.testing.assert_array_equal(whole.bits, bits)
    for field in FIELDS:
        joined = np.concatenate([getattr(found, field) for found in parts])
        np.testing.assert_array_equal(joined, getattr(whole, field), field)


@settings(max_examples=4)
@given(st.integers(0, 3000), st.lists(st.integers(0, 30_000), max_size=4))
def test_no_frame_is_lost_or_doubled_where_pieces_meet(wait, cuts):
    modem = case("slots")[0]
    bits = np.random.default_rng(3).integers(2, size=(10, modem.link.bits_per_frame))
    heard = of.awgn(np.pad(modem.transmit(bits), (wait, 0)), 0.02, rng=1)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(streams, "PIECE", 1000)
        batches = list(modem.receive_pieces(np.split(heard, sorted(cuts))))
    starts = np.concatenate([found.starts for found in batches])
    assert len(batches) > 3
    assert np.array_equal(starts, wait + modem.burst_length * np.arange(10))


@pytest.mark.parametrize("name", ["slots", "a postamble", "tuned and resampled"])
@pytest.mark.parametrize("share", [0.1, 0.5, 0.99])
def test_a_frame_comes_within_two_bursts_of_its_end(name, share):
    modem, options, bits, heard, _ = case(name)
    burst = modem.burst_length * options.get("sample_rate", modem.sample_rate) / modem.sample_rate
    heard = np.append(heard, of.awgn(np.ones(round(3 * burst), np.complex64), 0.05, rng=3))
    calls = pushed(modem.stream(1, **options), heard, [round(share * burst)])
    late = [given - start - burst for given, found in calls for start in found.starts]
    assert len(late) == len(bits)
    assert max(late) < 2 * burst


def test_a_flush_ends_one_recording_and_bad_samples_end_none():
    modem, _, bits, heard, whole = case("slots")
    stream, cut = modem.stream(), whole.starts[1] + modem.burst_length // 2
    assert stream.flush().bits.shape == (0, modem.link.bits_per_frame)
    assert len(stream.push(heard[:cut]).bits) + len(stream.flush().bits) == 1
    first = stream.push(heard[:cut])
    for bad in ([1j, np.nan], [1e20j]):
        with pytest.raises(ValueError, match="the recording must"):
            stream.push(bad)
    parts = [first, stream.push(heard[cut:]), stream.flush()]
    np.testing.assert_array_equal(np.concatenate([one.starts for one in parts]), whole.starts)
    np.testing.assert_array_equal(np.concatenate([one.bits for one in parts]), bits)


@pytest.mark.parametrize("name", ["slots", "tuned and resampled"])
def test_memory_does_not_grow(name):
    modem, options, *_ = case(name)
    stream, noise = modem.stream(1, **options), of.awgn(np.zeros(8192, np.complex64), 1, rng=1)
    tracemalloc.start()
    for _ in range(100):
        stream.push(noise)
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held < 4 * noise.nbytes
