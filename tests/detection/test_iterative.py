"""Message passing and MRC against their equations, and everything against stored decisions."""

import numpy as np
import pytest
import reference as ref

import otfs_fast as of


@pytest.mark.parametrize("name", ["bpsk", "qpsk", "16qam"])
@pytest.mark.parametrize("kind", ["ideal", "zp", "rcp", "ofdm", "matrix"])
def test_message_passing_equals_its_equations(simd, rng, kind, name):
    grid, c = of.Grid(7, 5), of.Constellation.named(name)
    H, matrix = ref.channel_and_matrix(
        kind.replace("matrix", "cp"), grid, ref.random_paths(rng, grid)
    )
    y = of.awgn(H.apply(rng.choice(c.points, (7, 5))), 0.7, rng=1)
    history = ref.message_passing(matrix, y.ravel(), 0.7, c.points, 4, 0.6)
    confident = [np.sum(logs.max(axis=1) > np.log(0.99)) for logs in history]
    logs = history[max(range(4), key=lambda i: (confident[i], i))]
    found = of.MessagePassing(4, prune=0).detect(
        *((y.ravel(), matrix) if kind == "matrix" else (y, H)), 0.7, c
    )
    ref.assert_close(found.symbols.ravel(), c.points[logs.argmax(axis=1)])
    bits = ref.label_bits(c.points.size)
    expected = np.log(np.exp(logs) @ (1 - bits) / (np.exp(logs) @ bits)).ravel()
    agrees = (expected < 0) == found.bits
    ref.assert_close(found.llr[agrees], expected[agrees], slack=1e3)
    assert agrees.mean() > 0.8


@pytest.mark.parametrize("prefix", ["zp", "cp", "rzp"])
def test_an_mrc_pass_equals_its_equations(simd, rng, prefix):
    grid, c = of.Grid(6, 5), of.Constellation.named("qpsk")
    H, matrix = ref.channel_and_matrix(prefix, grid, ref.random_paths(rng, grid))
    y = of.awgn(H.apply(rng.choice(c.points, (6, 5))), 0.3, rng=1)
    x, expected = of.OneTap().detect(y, H, 0.3, c).symbols, np.empty((6, 5), complex)
    for row in range(6):
        # The branches of one delay row, combined by least squares with the other rows cancelled.
        columns, residual = matrix[:, 5 * row : 5 * row + 5], y.ravel() - matrix @ x.ravel()
        expected[row] = x[row] + np.linalg.lstsq(columns, residual, rcond=None)[0]
        x[row] = 0.6 * c.map(c.demap(expected[row])) + 0.4 * expected[row]
    ref.assert_close(of.MRC(1, 0.6).detect(y, H, 0.3, c).estimates, expected, slack=100)


@pytest.mark.parametrize(
    ("name", "theirs", "ours"),
    [
        ("zp", "x_mrc", of.MRC()),
        ("zp", "x_lmmse", of.LMMSE()),
        ("rcp", "x_mp", of.MessagePassing()),
    ],
)
def test_against_the_stored_monash_decisions(simd, vectors, name, theirs, ours):
    v, c = np.load(vectors / f"monash_{name}.npz"), of.Constellation.named("qpsk")
    wave = of.OTFS(of.Grid(v["M"], v["N"], v["subcarrier_spacing"]), name, v["prefix_length"])
    H = of.WaveformChannel(wave, of.Paths(v["gains"], v["delays"], v["dopplers"]))
    y = wave.demodulate(v["received"]) if name == "zp" else v["y"]

    def errors(symbols):
        return np.count_nonzero(c.demap(symbols) != c.demap(v["x"]))

    assert errors(ours.detect(y, H, v["noise_var"], c).symbols) <= 1.15 * errors(v[theirs]) + 3
    assert errors(of.EP().detect(y, H, v["noise_var"], c).symbols) < errors(v[theirs])
