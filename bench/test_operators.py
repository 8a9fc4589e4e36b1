"""Composed operators in the general step, against a built-in channel of their size."""

import numpy as np
import pytest

import otfs_fast as of
from otfs_fast.operators.base import own_operator
from otfs_fast.operators.cells import CellWeights
from otfs_fast.operators.composed import COLUMNS, Product, Stack, stack

LINK, FRAMES, NOISE_VAR = of.preset("eva-realistic"), 64, 10**-0.6


def channel(n_tx, seed=1):
    paths = LINK.fading.draw(FRAMES, rng=seed, tx_antennas=n_tx, rx_antennas=2)
    return own_operator(of.MimoChannel(LINK.waveform, paths), (FRAMES,), np.complex64)


def precoded():
    H, unitary = channel(2), np.array([[1, 1j], [1j, 1]]) / np.sqrt(2)
    weights = unitary[None, :, :, None, None] * np.ones(LINK.grid.shape)
    return Product(H, CellWeights(H.precoder, weights))


OPERATORS = {
    "built in": lambda: channel(2),
    "times a precoder": precoded,
    "two side by side": lambda: Stack(channel(1), channel(1, 2), COLUMNS),
    "those two, merged": lambda: stack([channel(1), channel(1, 2)], COLUMNS),
}


@pytest.mark.parametrize("name", OPERATORS)
def test_ep(measure, name):
    H, qpsk = OPERATORS[name](), LINK.constellation
    bits = np.random.default_rng(1).integers(2, size=(FRAMES, 2 * H.cells))
    x = qpsk.map(bits).reshape(FRAMES, *H.sent_shape).astype(np.complex64)
    y = of.awgn(H.forward(x, 1), NOISE_VAR, rng=2)
    measure(
        "EP on eva-realistic with 2 x 2 antennas at 6 dB, per frame",
        name,
        lambda: of.EP().detect(y, H, NOISE_VAR, qpsk, threads=1).bits,
        FRAMES,
        lambda found: f"BER {np.mean(found != bits):.2e}",
        3,
    )
