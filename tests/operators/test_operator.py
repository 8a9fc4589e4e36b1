"""What every operator must obey, and the solvers on operators that are composed or a user's own."""

import pickle

import numpy as np
import pytest
import reference as ref
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import otfs_fast as of
from otfs_fast.modulation.precoder import ZAK
from otfs_fast.operators.base import own_operator
from otfs_fast.operators.cells import CellWeights
from otfs_fast.operators.composed import COLUMNS, ROWS, Product, Stack, stack
from otfs_fast.operators.given import given_channel, given_covariance
from otfs_fast.operators.operator import Operator

QPSK, GRID, FRAMES = of.Constellation.named("qpsk"), of.Grid(19, 14), 2
WAVE = of.OTFS(GRID, "cp", 2)


class Echo(Operator):
    """A direct path, and an echo one sample later whose gain differs in each slot and frame."""

    def __init__(self, gains):
        super().__init__((1, *GRID.shape), (1, *GRID.shape), len(gains), precoder=ZAK)
        self.gains = gains

    def forward(self, x, threads):
        return x + self._echo(x, self.gains, 1)

    def adjoint(self, y, threads):
        return y + self._echo(y, self.gains.conj(), -1)

    def _echo(self, frames, gains, delay):
        slots = np.fft.ifft(np.roll(frames, delay, axis=2)) * gains[:, None, None]
        return np.fft.fft(slots).astype(frames.dtype)

    def take(self, frames):
        return Echo(self.gains[frames])

    def cell_gains(self):
        turns = np.exp(-2j * np.pi * np.fft.fftfreq(GRID.M))[:, None]
        return 1 + turns * self.gains[:, None, None, None]


class Opaque:
    def __init__(self, wave):
        self.grid, self.modulate, self.demodulate = wave.grid, wave.modulate, wave.demodulate


def channel(wave=WAVE, n_rx=1, n_tx=1, seed=1):
    paths = of.Fading.named("ETU", 900.0).draw(FRAMES, rng=seed, tx_antennas=n_tx, rx_antennas=n_rx)
    return own_operator(of.MimoChannel(wave, paths), (FRAMES,), complex)


def echo():
    return Echo(0.7 * ref.normal(np.random.default_rng(1), FRAMES, GRID.N))


def beamformed(wave=WAVE, n_rx=2):
    H = channel(wave, n_rx, 3)
    weights = ref.normal(np.random.default_rng(1), FRAMES, 3, 2, 1, GRID.N) / 3**0.5
    return Product(
        H, CellWeights(H.precoder, np.broadcast_to(weights, (FRAMES, 3, 2, *GRID.shape)))
    )


def windowed(prefix, **windows):
    return channel(of.OTFS(GRID, prefix, 2, **windows))


def matrix():
    return ref.normal(np.random.default_rng(1), 7, 5)


ZAK_WAVE, ZP = of.ZakOTFS(GRID), of.OTFS(GRID, "zp", 2)
HAMMING = np.hamming(GRID.N) + 0.5
SOLVED = {
    "own": echo,
    "product": beamformed,
    "tall product": lambda: beamformed(n_rx=3),
    "padded product": lambda: beamformed(ZP),
    "shaped product": lambda: beamformed(ZAK_WAVE),
    "ideal product": lambda: beamformed(GRID),
    "columns": lambda: Stack(channel(n_rx=2), channel(n_rx=2, seed=2), COLUMNS),
    "rows": lambda: Stack(channel(), channel(ZAK_WAVE, seed=2), ROWS),
    "own rows": lambda: Stack(channel(), echo(), ROWS),
    "windows": lambda: windowed("cp", tx_window=HAMMING, rx_window=HAMMING * 1j),
}
OTHERS = {
    "slots": lambda: channel(n_rx=2, n_tx=3),
    "padded": lambda: channel(ZP),
    "chirps": lambda: channel(of.AFDM(GRID, 2, c1=0.123)),
    "ideal": lambda: channel(GRID, 2, 3),
    "shaped": lambda: channel(of.ZakOTFS(GRID, "gaussian"), 2, 1),
    "noise": lambda: channel(of.ZakOTFS(GRID, "gaussian"), 2, 1).noise,
    "whitener": lambda: channel(of.ZakOTFS(GRID, "gaussian")).noise.whitener(),
    "samples": lambda: channel(Opaque(WAVE), 1, 2),
    "padded window": lambda: windowed("zp", rx_window=HAMMING),
    "merged": lambda: stack([channel(n_rx=2), channel(n_rx=2, n_tx=2, seed=2)], COLUMNS),
    "scaled": lambda: echo().scaled(np.array([2.0, 3.0])),
    "matrix": lambda: given_channel(matrix()).operator((), complex),
    "matrices": lambda: given_channel([matrix(), 2j * matrix()]).operator((2,), complex),
    "linear operator": lambda: given_channel(aslinearoperator(matrix())).operator((), complex),
    "covariance": lambda: given_covariance(matrix() @ matrix().conj().T, (1, 1, 7))[0],
}


@pytest.mark.parametrize("name", SOLVED | OTHERS)
def test_it_is_linear_has_that_adjoint_and_takes_frames(name, rng):
    H = (SOLVED | OTHERS)[name]()
    (x, other), y = (
        ref.normal(rng, 2, FRAMES, *H.sent_shape),
        ref.normal(rng, FRAMES, *H.received_shape),
    )
    image = H.forward(x, 1)
    np.testing.assert_allclose(
        H.forward(x + 2j * other, 1), image + 2j * H.forward(other, 1), atol=1e-9
    )
    assert np.vdot(y, image) == pytest.approx(np.vdot(H.adjoint(y, 1), x), rel=1e-8)
    np.testing.assert_allclose(H.take([1]).forward(x[1:], 1), image[1:], atol=1e-9)
    assert H.forward(x.astype("F"), 1).dtype == H.adjoint(y.astype("F"), 1).dtype == "F"


def received(H, noise_var, rng):
    x = rng.choice(QPSK.points, (FRAMES, *H.sent_shape))
    return x, of.awgn(H.forward(x, 1), noise_var, rng=1)


def dense_lmmse(H, y, noise_var, G=None):
    """The last frame's estimates, and each one's gain."""
    A = H.take([FRAMES - 1]).to_sparse().toarray()
    covariance = A @ A.conj().T + noise_var * (np.eye(len(A)) if G is None else G)
    filters = np.linalg.solve(covariance, A).conj().T
    return filters @ y[-1].ravel(), np.einsum("ij,ji->i", filters, A).real


def assert_is_lmmse(found, expected, gains, error, rtol):
    """But for the gain, which the cells of each precision share."""
    precisions = found.precisions[-1, :, None]
    used, groups = precisions / (1 + precisions), len(precisions)
    assert (
        abs(found.estimates[-1].reshape(groups, -1) * used - expected.reshape(groups, -1)).max()
        < error
    )
    np.testing.assert_allclose(used[:, 0], gains.reshape(groups, -1).mean(axis=1), rtol=rtol)


@pytest.fixture(scope="module", params=SOLVED)
def solved(request):
    H = SOLVED[request.param]()
    y = received(H, 0.1, np.random.default_rng(1))[1]
    return H, y, *dense_lmmse(H, y, 0.1)


def test_the_general_step_is_a_dense_solve(simd, solved):
    H, y, expected, gains = solved
    for dtype, error in (("F", 2e-2), ("D", 1e-4)):
        found = of.LMMSE().detect(y.astype(dtype), H, 0.1, QPSK, threads=1)
        assert_is_lmmse(found.solution, expected, gains, error, 0.03)


@pytest.mark.parametrize("name", SOLVED)
def test_each_detector_runs_in_batches_and_states_its_error(name, rng):
    H = SOLVED[name]()
    x, y = received(H, 0.1, rng)
    errors = []
    for detector in (of.OneTap(), of.LMMSE(), of.EP()):
        found = detector.detect(y.astype("F"), H, 0.1, QPSK, threads=1)
        alone = detector.detect(y[1].astype("F"), H.take([1]), 0.1, QPSK, threads=1)
        np.testing.assert_allclose(alone.estimates, found.estimates[1], atol=1e-4)
        squares = abs(found.estimates - x).reshape(FRAMES, -1) ** 2
        assert np.mean(squares * found.solution.cell_precisions()) == pytest.approx(1, abs=0.25)
        errors.append(squares.mean())
    assert errors[2] < errors[1] < 1.01 * errors[0]


@pytest.mark.parametrize("axis", [ROWS, COLUMNS])
@pytest.mark.parametrize("wave", [WAVE, GRID, of.OFDM(GRID, 2)], ids=["otfs", "ideal", "ofdm"])
def test_a_stack_of_like_channels_keeps_its_slots(wave, axis, rng):
    parts = [channel(wave, 2, 2, seed) for seed in (1, 2)]
    merged, plain = stack(parts, axis), Stack(*parts, axis)
    x = ref.normal(rng, FRAMES, *plain.sent_shape)
    assert merged.slots is not None
    np.testing.assert_allclose(merged.forward(x, 1), plain.forward(x, 1), atol=1e-9)


@pytest.mark.parametrize("wave", [WAVE, ZP, ZAK_WAVE], ids=["cp", "zp", "zak"])
def test_a_channel_with_a_covariance_is_not_called_back(wave, monkeypatch, rng):
    H = channel(wave)
    size = np.prod(H.received_shape)
    G = scipy.sparse.diags([0.4j, 1, -0.4j], [-1, 0, 1], (size, size))
    y = received(H, 0.1, rng)[1]
    monkeypatch.setattr("otfs_fast.operators.compiled.Callback", None)
    found = of.LMMSE().detect(y, H, 0.1, QPSK, noise_covariance=G, threads=1)
    assert_is_lmmse(found.solution, *dense_lmmse(H, y, 0.1, G.toarray()), 2e-2, 0.03)


@pytest.mark.parametrize("detector", [of.EP(), of.LMMSE(), of.OneTap(), of.MRC()])
def test_a_multiple_of_the_identity_is_white_noise(detector, rng):
    H = channel()
    y, G = received(H, 0.1, rng)[1], 2 * scipy.sparse.identity(GRID.size)
    found = detector.detect(y, H, 0.05, QPSK, noise_covariance=G)
    np.testing.assert_allclose(found.llr, detector.detect(y, H, 0.1, QPSK).llr, rtol=1e-9)


def test_as_operator_pickles():
    H = of.WaveformChannel(WAVE, of.Paths([0.8, 0.6], [0, 1 / GRID.sample_rate], 100))
    copy, x = pickle.loads(pickle.dumps(H.as_operator())), np.arange(GRID.size)
    np.testing.assert_allclose(copy @ x, H.to_sparse() @ x, atol=1e-9)
