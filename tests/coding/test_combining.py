from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import otfs_fast as of

QPSK = of.Constellation.named("qpsk")


def noisy(code, bits, noise_var, seed):
    return QPSK.llr(of.awgn(QPSK.map(code.encode(bits)), noise_var, rng=seed), noise_var)


@settings(max_examples=15)
@given(st.integers(30, 9000), st.floats(1.1, 7), st.integers(1, 8), st.integers(0, 3))
def test_the_buffer_holds_each_bit_at_its_place_in_the_word(k, expansion, width, rv):
    code = of.TransportBlock(k, int((k + 72) * expansion), width, code_rate=0.5)
    other = replace(code, rv=rv, n=code.n + 13, bits_per_symbol=2)
    bits = np.random.default_rng(k).integers(2, size=(2, k))
    kept = other.combine(1 - 2.0 * other.encode(bits), code.combine(1 - 2.0 * code.encode(bits)))
    # The votes would cancel somewhere if two different bits met.
    assert abs(kept.llr).sum(axis=(1, 2)).tolist() == [code.n + other.n] * 2
    again = other.decode(np.zeros((2, other.n)), soft_buffer=replace(kept, llr=8 * kept.llr))
    assert np.array_equal(again.bits, bits)
    assert np.array_equal(again.llr < 0, other.encode(bits))


@pytest.mark.parametrize("code", [of.LDPC(500, 1000), of.TransportBlock(9000, 18002, 4)])
def test_a_repeated_version_is_the_sum_of_its_llrs(simd, rng, code):
    bits = rng.integers(2, size=(2, 2, code.k))
    first, second = (noisy(code, bits, 1.6, seed).astype(np.float32) for seed in (1, 2))
    kept = code.combine(first)
    before = kept.llr.copy()
    combined, summed = code.decode(second, soft_buffer=kept), code.decode(first + second)
    assert np.array_equal(kept.llr, before)
    assert combined.is_valid.any()
    assert np.array_equal(combined.is_valid, summed.is_valid)
    assert np.array_equal(combined.bits[summed.is_valid], bits[summed.is_valid])
    assert np.array_equal(code.decode(second[1], soft_buffer=kept[1]).llr, combined.llr[1])


def test_new_parity_gains_more_than_repetition(rng):
    # At 1.2 dB, rate 5/12 has about 1 dB to spare, and rate 5/6 with 3 dB more lacks about 1 dB.
    code, bits = of.TransportBlock(2000, 2400), rng.integers(2, size=(20, 2000))
    kept = code.combine(noisy(code, bits, 0.75, 1))
    valid = [
        again.decode(noisy(again, bits, 0.75, 2), soft_buffer=kept).is_valid.sum()
        for again in (code, replace(code, rv=2))
    ]
    assert valid == [0, 20]


def test_bad_buffers_are_named():
    code = of.LDPC(100, 200)
    kept = code.combine(np.full((3, 200), np.inf))
    assert not code.combine(np.full((3, 200), -np.inf), kept).llr.any()
    assert code.decode(np.zeros((0, 200)), soft_buffer=kept[:0]).bits.shape == (0, 100)
    with pytest.raises(ValueError, match="same blocks"):
        code.decode(np.ones((2, 200)), soft_buffer=kept)
    with pytest.raises(ValueError, match="k = 99"):
        of.LDPC(99, 200).combine(np.ones((3, 200)), kept)
    with pytest.raises(TypeError, match="what combine returned"):
        code.decode(np.ones(200), soft_buffer=np.ones(200))
    with pytest.raises(ValueError, match="NaN"):
        code.combine(np.full(200, np.nan))


@pytest.mark.parametrize(
    "first",
    [
        of.TransportBlock(2000, 2400, code_rate=0.83),
        of.TransportBlock(9000, 10800, code_rate=0.83),
        of.LDPC(2000, 2400),
    ],
    ids=str,
)
def test_a_retransmission_may_have_fewer_bits_than_the_block(first, rng):
    bits = rng.integers(2, size=first.k)
    llr = (8 - 16.0 * first.encode(bits)) * (rng.random(first.n) > 1 / 3)
    assert not first.decode(llr).is_valid
    kept = first.combine(llr)
    for n, is_enough in ((first.n // 2, True), (5, False)):
        second = replace(first, n=n, rv=2)
        again = 8 - 16.0 * second.encode(bits)
        assert not second.decode(again).is_valid
        assert np.array_equal(second.decode(again, soft_buffer=kept).bits, bits) == is_enough
