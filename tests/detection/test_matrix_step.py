"""The exact step on a matrix, dense or in an envelope, against dense NumPy."""

import numpy as np
import pytest
import reference as ref
from hypothesis import given
from hypothesis import strategies as st

import otfs_fast as of
from otfs_fast.detection import matrix_step

QPSK = of.Constellation.named("qpsk")


def gaussian(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j] / np.sqrt(2 * shape[-2])


def lmmse(H, y, noise_var):
    inverse = np.linalg.inv(H.conj().T @ H + noise_var * np.eye(H.shape[1]))
    return inverse @ (H.conj().T @ y) / (1 - noise_var * inverse.diagonal().real)


@pytest.fixture(params=["dense", "envelope"])
def system(request, monkeypatch):
    """Runs a test with each system, whatever their costs."""
    monkeypatch.setattr(matrix_step, "DENSE_SPEED", 1e9 if request.param == "dense" else 0)
    monkeypatch.setattr(matrix_step, "FEW_COLUMNS", 0)


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
@pytest.mark.parametrize("shape", [(1, 1), (5, 3), (64, 64), (31, 131), (530, 521)], ids=str)
def test_lmmse_is_the_inverse_across_tiles_and_panels(simd, rng, shape, dtype):
    H, y = gaussian(rng, *shape), gaussian(rng, shape[0], 1)[:, 0]
    found = of.LMMSE().detect(y.astype(dtype), H, 0.1, QPSK, threads=1).estimates
    expected = lmmse(H, y, 0.1)
    assert abs(found - expected).max() < 4e3 * np.finfo(dtype).eps * abs(expected).max()


@given(st.integers(1, 90), st.integers(1, 90), st.sampled_from([(), (2, 1), (2, 3)]))
def test_each_frame_has_its_own_matrix_and_noise(rows, columns, stack):
    rng = np.random.default_rng(rows)
    H, y = gaussian(rng, *stack, rows, columns), gaussian(rng, 2, 3, rows, 1)[..., 0]
    noise_var = np.array([[0.1, 0.1, 0.3], [0.3, 0.1, 0.1]])
    found = of.LMMSE().detect(y, H, noise_var, QPSK, threads=1).estimates
    each = np.broadcast_to(H, (2, 3, rows, columns))
    for i in np.ndindex(2, 3):
        np.testing.assert_allclose(found[i], lmmse(each[i], y[i], noise_var[i]), 1e-7, 1e-9)


@pytest.mark.parametrize("G", [None, np.diag(np.linspace(0.5, 2, 70))], ids=["white", "uneven"])
@pytest.mark.parametrize("detector", [of.EP(), of.EP(solver="iterative"), of.MessagePassing()])
def test_a_frame_does_not_depend_on_the_others_in_its_stack(rng, detector, G):
    H = gaussian(rng, 3, 70, 70) * np.array([1, 1e-12, 1])[:, None, None]
    H[2] = np.triu(np.tril(H[2], 1), -1) * 5  # which takes the envelope
    noise_var = np.array([0.02, 2e-26, 0.02])
    y = of.awgn((H @ rng.choice(QPSK.points, (3, 70, 1)))[..., 0], noise_var, rng=1)
    together = detector.detect(y, H, noise_var, QPSK, noise_covariance=G, threads=2).estimates
    for i in range(3):
        alone = detector.detect(y[i], H[i], noise_var[i], QPSK, noise_covariance=G).estimates
        np.testing.assert_allclose(together[i], alone, rtol=1e-6)


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_a_singular_matrix_without_noise_keeps_its_digits(system, rng, dtype):
    """The estimates are a projection of x over its gains of about 3 / 200."""
    H = gaussian(rng, 200, 3) @ gaussian(rng, 3, 200)
    y = (H @ rng.choice(QPSK.points, 200)).astype(dtype)
    assert abs(of.LMMSE().detect(y, H, 0, QPSK).estimates).max() < 1e3


def correlated(rng, name, senders, noise_var, shape=(7, 5)):
    grid, c = of.Grid(*shape), of.Constellation.named(name)
    fading = of.Fading(np.arange(3) / grid.sample_rate, max_doppler=900.0)
    arrays = {"tx_antennas": senders, "rx_antennas": senders, "correlation": "high"}
    H = of.MimoChannel(of.OTFS(grid, "cp", 2), fading.draw(1, rng=3, **arrays)[0])
    x = rng.choice(c.points, H.sent_shape)
    return of.awgn(H.apply(x), noise_var, rng=1), H, noise_var, c


@pytest.mark.parametrize(
    ("name", "together"),
    [("8psk", [[0, 1]]), ("qpsk", [[0, 1, 2]]), ("16qam", [[0, 1], [2]])],
    ids=str,
)
def test_antennas_are_taken_together_as_the_equations_say(simd, system, rng, name, together):
    y, H, noise_var, c = correlated(rng, name, sum(map(len, together)), 0.05)
    prior = rng.normal(size=y.size * c.bits_per_symbol)
    given = H.to_sparse().toarray(), y.ravel(), noise_var, c.points
    estimates, llr = ref.ep(*given, 3, 0.7, np.arange(35), together, prior=prior)
    detector = of.EP(3, 0.7, 0, solver="exact", safeguards=False)
    found = detector.detect(y, H, noise_var, c, prior_llr=prior)
    np.testing.assert_allclose(found.estimates.ravel(), estimates, rtol=1e-5, atol=1e-5)
    is_exact = abs(llr + prior) < 40  # beyond, joint LLRs are max-log
    np.testing.assert_allclose(found.extrinsic_llr[is_exact], llr[is_exact], rtol=1e-5, atol=1e-5)


def test_real_symbols_are_taken_together_in_real_numbers(system, rng):
    """Each cell's pair under real Gaussian messages, in plain EP without damping."""
    y, H, noise_var, c = correlated(rng, "bpsk", 2, 1.0)
    A, cell = H.to_sparse().toarray(), np.arange(35)
    gram, matched = (2 * (A.conj().T @ b).real / noise_var for b in (A, y.ravel()))
    pairs, inv = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]]), np.linalg.inv
    sites, shifts = np.tile(np.eye(2), (35, 1, 1)), np.zeros((35, 2, 1))
    for _ in range(2):
        whole = gram.reshape(2, 35, 2, 35).copy()
        whole[:, cell, :, cell] += sites
        Sigma = inv(whole.reshape(70, 70))
        mean = (Sigma @ (matched + shifts[..., 0].T.ravel())).reshape(2, 35).T[..., None]
        marginal = inv(Sigma.reshape(whole.shape)[:, cell, :, cell])
        Lambda, linear = marginal - sites, marginal @ mean - shifts
        weights = np.exp((pairs @ linear)[..., 0] - np.sum(pairs @ Lambda * pairs, axis=2) / 2)
        weights /= weights.sum(axis=1, keepdims=True)
        soft = (weights @ pairs)[..., None]
        C = (pairs.T * weights[:, None]) @ pairs - soft @ soft.swapaxes(1, 2)
        moves = np.linalg.eigvals(C @ Lambda).real.max(axis=1) < 0.99
        sites[moves], shifts[moves] = (inv(C) - Lambda)[moves], (inv(C) @ soft - linear)[moves]
    found = of.EP(2, 1, 0, solver="exact", safeguards=False).detect(y, H, noise_var, c)
    expected = (inv(Lambda) @ linear)[..., 0].T.ravel()
    np.testing.assert_allclose(found.estimates.ravel(), expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
@pytest.mark.parametrize("noise_var", [0.01, 0])
def test_taking_correlated_antennas_together_removes_their_errors(rng, dtype, noise_var):
    grid = of.Grid(8, 4)
    fading = of.Fading(np.arange(3) / grid.sample_rate, max_doppler=900.0)
    paths = fading.draw(30, rng=3, tx_antennas=2, rx_antennas=2, correlation="high")
    H, bits = of.MimoChannel(of.OTFS(grid, "cp", 2), paths), rng.integers(2, size=(30, 128))
    y = of.awgn(H.apply(QPSK.map(bits).reshape(30, 2, 8, 4)), noise_var, rng=1).astype(dtype)
    assert np.mean(of.EP().detect(y, H, noise_var, QPSK).bits != bits) < 1e-3
    if noise_var:  # as one matrix, the antennas are not known to be such
        matrices = [of.MimoChannel(H.waveform, paths[i]).to_sparse() for i in range(30)]
        assert np.mean(of.EP().detect(y.reshape(30, -1), matrices, 0.01, QPSK).bits != bits) > 3e-3
