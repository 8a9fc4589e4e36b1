import numpy as np
import pytest
import reference as ref
from scipy import stats

import otfs_fast as of
from otfs_fast._kernels import signals
from otfs_fast._random import Streams

ROTATIONS = [(10, 26), (11, 21), (13, 27), (23, 5), (6, 20), (17, 11), (25, 10), (18, 20)]


def threefry(counter, key):
    keys, x = [*key, 0x1BD11BDA ^ key[0] ^ key[1] ^ key[2] ^ key[3]], list(counter)
    for r in range(13):
        if r % 4 == 0:
            x = [(x[i] + keys[(r // 4 + i) % 5] + (i == 3) * r // 4) % 2**32 for i in range(4)]
        for (a, b), n in zip(
            [(0, 3), (2, 1)] if r % 2 else [(0, 1), (2, 3)], ROTATIONS[r % 8], strict=True
        ):
            x[a] = (x[a] + x[b]) % 2**32
            x[b] = (x[b] << n | x[b] >> 32 - n) % 2**32 ^ x[a]
    return x


def test_the_generator_is_threefry(simd):
    # Known answers published with Random123.
    assert threefry([0] * 4, [0] * 4) == [0x531C7E4F, 0x39491EE5, 0x2C855A92, 0x3D6ABF9A]
    assert threefry([2**32 - 1] * 4, [2**32 - 1] * 4) == [
        0xC4189358,
        0x1C9CC83A,
        0xD5881C67,
        0x6A0A89E0,
    ]
    key, words = (1, 2**31, 3, 4), np.empty((2, 128), np.uint32)
    signals.random_words(Streams(key, 2**32 + 6), words)
    expected = np.array([threefry([block, 0, 7, 1], key) for block in range(32)])
    assert (words[1] == expected.reshape(2, 16, 4).transpose(0, 2, 1).ravel()).all()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_noise_is_white_circular_and_gaussian(simd, dtype):
    count = 10**6
    noise = of.awgn(np.zeros(count, dtype), 2.0, rng=1)
    assert noise.real.dtype == dtype
    for part in (noise.real, noise.imag):
        assert stats.kstest(part[:100_000], "norm").pvalue > 1e-4
        ref.assert_rate(np.sum(part > 3.5), count, stats.norm.sf(3.5))
    assert abs(np.mean(noise**2)) < 4.5 * np.sqrt(8 / count)
    correlation = np.fft.ifft(abs(np.fft.fft(noise.astype(complex))) ** 2) / (2 * count)
    assert abs(correlation[1:]).max() < np.sqrt(np.log(count * 1e4) / count)


def test_noise_depends_on_the_seed_alone():
    x = np.ones((3, 40_000))
    assert (of.awgn(x, 1, rng=1, threads=1) == of.awgn(x, 1, rng=1, threads=2)).all()
    ref.assert_close(of.awgn(x.astype(np.float32), 1, rng=1), of.awgn(x, 1, rng=1), np.float32, 300)
    generator = np.random.default_rng(1)
    assert (of.awgn(x, 1, rng=generator) != of.awgn(x, 1, rng=generator)).all()


@pytest.mark.parametrize("shape", [(3,), (3, 1, 1)])
def test_each_frame_may_have_its_own_variance(shape):
    noisy = of.awgn(np.ones((3, 100, 100)), np.reshape([0, 1, 4], shape), rng=1)
    assert (noisy[0] == 1).all()
    assert noisy.var(axis=(1, 2))[1:] == pytest.approx([1, 4], rel=4.5 / 100)


@pytest.mark.parametrize(
    ("noise_var", "rng", "message"),
    [(-1, 1, "noise_var must be at least 0"), ([1, 1], 1, "leading axes"), (1, -1, "rng must be")],
)
def test_bad_input_is_refused(noise_var, rng, message):
    with pytest.raises(ValueError, match=message):
        of.awgn(np.ones(3), noise_var, rng=rng)
