import numpy as np
import pulse_reference
import pytest
import scipy.linalg

import otfs_fast as of
from otfs_fast.operators.whitening import whitened

QPSK = of.Constellation.named("qpsk")
AT_REST = of.Paths(1, 0, 0)


def frames(wave, noise_var, count=1, **antennas):
    """Bits, their channel, and what the matched filter makes of them in white noise."""
    paths = of.Fading.named("ETU", 2000.0).draw(count, rng=1, **antennas)
    H = (of.MimoChannel if antennas else of.WaveformChannel)(wave, paths)
    bits = np.random.default_rng(2).integers(2, size=(count, 2 * np.prod(H.sent_shape)))
    clean = H.apply(QPSK.map(bits).reshape(count, *H.sent_shape))
    noise = of.awgn(np.zeros((*clean.shape[:-2], wave.n_samples)), noise_var, rng=3)
    return bits, H, clean + wave.demodulate(noise)


def dense_lmmse(H, G, y, noise_var):
    """The estimates, and each one's gain."""
    weights = np.linalg.solve(H @ H.conj().T + noise_var * G, H).conj().T
    return weights @ y.ravel(), np.einsum("ij,ji->i", weights, H).real


@pytest.mark.parametrize("pulse", ["sinc", "gaussian", "gaussian-sinc"])
def test_lmmse_is_a_dense_solve_with_the_noise_covariance(pulse):
    wave = of.ZakOTFS(of.Grid(11, 7), pulse)
    _, H, y = frames(wave, 0.05)
    matrices = (pulse_reference.matrix(wave, paths) for paths in (H.paths[0], AT_REST))
    expected, gains = dense_lmmse(*matrices, y, 0.05)
    found = of.LMMSE().detect(y, H, 0.05, QPSK)
    assert np.allclose(found.solution.estimates[0], expected / gains, atol=1e-3)
    assert np.allclose(found.solution.precisions[0], gains / (1 - gains), rtol=1e-3)


@pytest.mark.parametrize(
    ("name", "antennas"),
    [("sinc", 0), ("oddm", 0), ("gaussian", 0), ("gaussian", 2), ("gaussian", 3)],
)
def test_the_iterative_step_is_that_solve_with_a_mean_gain(simd, name, antennas):
    grid = of.Grid(17, 9 if antennas else 12, 30e3)
    wave = of.ODDM(grid, 3) if name == "oddm" else of.ZakOTFS(grid, name)
    arrays = {"tx_antennas": 2, "rx_antennas": antennas} if antennas else {}
    _, H, y = frames(wave, 0.1, **arrays)
    G = of.WaveformChannel(wave, AT_REST).to_sparse().toarray()
    G = scipy.linalg.block_diag(*[G] * arrays.get("rx_antennas", 1))
    expected, gains = (
        part.reshape(-1, grid.size) for part in dense_lmmse(H.to_sparse().toarray(), G, y, 0.1)
    )
    # With more receivers than senders it takes an inverse of G, whose error is 3e-4 at this size.
    for dtype, error in (("F", 2e-2), ("D", 1e-3 if antennas == 3 else 2e-5)):
        found = of.LMMSE(solver="iterative").detect(y.astype(dtype), H, 0.1, QPSK).solution
        used = (found.precisions / (1 + found.precisions)).reshape(-1, 1)
        assert abs(found.estimates.reshape(expected.shape) * used - expected).max() < error
        assert np.allclose(used[:, 0], gains.mean(axis=1), rtol=0.03)


def test_ep_matches_its_exact_solver_and_states_its_error():
    wave = of.ZakOTFS(of.Grid(16, 12, 30e3), "gaussian")
    bits, H, y = frames(wave, 0.2, 3)
    exact, fast = (of.EP(6, solver=s).detect(y, H, 0.2, QPSK) for s in ("exact", "iterative"))
    errors = [np.count_nonzero(found.bits != bits) for found in (exact, fast)]
    assert 20 < errors[1] < errors[0] + 3 * errors[0] ** 0.5
    squares = abs(fast.solution.estimates - QPSK.map(bits)) ** 2 * fast.solution.precisions
    assert squares.mean() == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("detector", [of.MessagePassing(), of.Gibbs(init="lmmse")])
def test_detectors_that_know_only_white_noise_get_it_whitened(detector):
    wave = of.ZakOTFS(of.Grid(16, 8, 30e3), "gaussian-sinc")
    bits, H, y = frames(wave, 0.003)
    assert np.mean(detector.detect(y, H, 0.003, QPSK, rng=1).bits != bits) < 0.01


@pytest.mark.parametrize("N", [5, 70])  # by a stored matrix, and by a filter
def test_whitening_undoes_the_covariance(rng, N):
    wave, x = of.ZakOTFS(of.Grid(8, N), "gaussian"), rng.standard_normal((1, 8, N)) + 0j
    G = of.WaveformChannel(wave, AT_REST)
    once = G.apply(whitened(wave.shaping, x, 1, adjoint=True))
    assert np.allclose(whitened(wave.shaping, once, 1), x, atol=2e-3)


def test_a_frame_whose_normal_equations_stall_is_solved_in_the_other_form():
    frame = {"M": 36, "N": 16, "subcarrier_spacing": 30e3, "waveform": "oddm", "rolloff": 0.1}
    channel = {"profile": "ETU", "speed_kmh": 120, "correlation": "high"}
    link = of.preset(
        "eva-realistic", **frame, **channel, tx_antennas=2, rx_antennas=2, constellation="64qam"
    )
    assert of.simulate(link, 61, frames=4, seed=1, threads=1).points[0].bit_errors == 0
