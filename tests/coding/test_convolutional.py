import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import logsumexp

import otfs_fast as of


def all_words(code):
    messages = np.array(list(itertools.product((0, 1), repeat=code.k)))
    return messages, code.encode(messages)


def test_words_match_another_encoder(vectors):
    given = np.load(vectors / "convolutional.npz")
    code = of.Convolutional(500, (0o5, 0o7), terminated=False)
    assert np.array_equal(code.encode(given["u"]), given["x"])


def test_each_output_is_a_convolution_with_its_generator():
    bits = np.random.default_rng(0).integers(2, size=40)
    taps = [[1, 0, 1, 1, 0, 1, 1], [1, 1, 1, 1, 0, 0, 1]]
    expected = np.stack([np.convolve(bits, one) % 2 for one in taps], axis=1)
    assert np.array_equal(of.Convolutional(40).encode(bits), expected.ravel())


@pytest.mark.parametrize(
    "code",
    [
        of.Convolutional(8),
        of.Convolutional(9, (0o5, 0o7), terminated=False),
        of.Convolutional(8, (0o13, 0o15, 0o17)),
        of.Convolutional(9, puncturing="3/4"),
        of.Convolutional(1, (3, 1)),
    ],
)
@pytest.mark.parametrize("size", [0.5, 12.0])
def test_llrs_match_a_sum_over_all_words(simd, code, size):
    messages, words = all_words(code)
    llr = np.random.default_rng(1).normal(0, size, (11, code.n))
    logs = -llr @ words.T

    def marginals(bits):
        sums = [logsumexp(np.where(bits == b, logs[..., None], -1e9), axis=1) for b in (0, 1)]
        return sums[0] - sums[1]

    out, varies = code.decode(llr), words.any(axis=0)
    assert np.allclose(out.llr[:, varies], marginals(words)[:, varies], rtol=1e-6, atol=1e-6)
    assert np.array_equal(out.bits, marginals(messages) < 0)


@pytest.mark.parametrize(
    ("puncturing", "distance"), [(None, 10), ("2/3", 6), ("3/4", 5), ("5/6", 4), ("7/8", 3)]
)
def test_punctured_codes_have_their_known_free_distances(puncturing, distance):
    assert (
        all_words(of.Convolutional(14, puncturing=puncturing))[1][1:].sum(axis=1).min() == distance
    )


@settings(max_examples=20)
@given(st.integers(1, 300), st.sampled_from([None, "2/3", "7/8"]), st.sampled_from([1, 50, np.inf]))
def test_a_clean_word_of_any_certainty_decodes(k, puncturing, size):
    code, bits = (
        of.Convolutional(k, puncturing=puncturing),
        np.random.default_rng(k).integers(2, size=(3, k)),
    )
    out = code.decode(5 * size * (1 - 2.0 * code.encode(bits)))
    assert np.array_equal(out.bits, bits)
    assert np.isfinite(out.llr).all()


@pytest.mark.parametrize("rate", [1 / 3, 0.5, 0.67, 0.75, 5 / 6, 0.875])
def test_the_setting_fills_the_frame(rate):
    link = of.preset("eva-500kmh", grid="23x11", code="convolutional", code_rate=rate)
    longer = of.Convolutional(
        link.code.k + 1, link.code.generators, puncturing=link.code.puncturing
    )
    assert link.code.n <= 506 < longer.n
    assert link.code.rate == pytest.approx(rate, abs=0.02)


def test_turbo_passes_gain():
    settings = {
        "grid": "32x8",
        "code": "convolutional",
        "detector": "lmmse",
        "turbo_passes": [1, 3],
    }
    once, thrice = of.sweep(
        "eva-500kmh", **settings, constellation="16qam", snr_db=10, frames=200
    ).points
    assert thrice.frame_errors < 0.8 * once.frame_errors


def test_users_on_their_own_cells_get_words_that_fit():
    users = of.preset("eva-500kmh", grid="32x8", code="convolutional", users=2, access="delay")
    assert [one.bits for one in of.simulate(users, 30, frames=1).points[0].users] == [122, 122]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"k": 0}, "k"),
        ({"k": 10**9}, "k"),
        ({"generators": (1, 1)}, "longest generator"),
        ({"generators": (7, 0)}, "each generator"),
        ({"puncturing": "4/5"}, "puncturing"),
        ({"puncturing": [[1, 0], [0, 0]]}, "as many ones"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        of.Convolutional(**{"k": 10, **arguments})
