"""EP and LMMSE on a channel that is known only by its products with vectors."""

from dataclasses import replace

import numpy as np
import pytest
import reference as ref
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import otfs_fast as of

QPSK, GRID = of.Constellation.named("qpsk"), of.Grid(33, 8)
PATHS = of.Fading.named("ETU", 1500.0).draw(1, rng=3)[0]


def operator_of(kind, rng):
    if kind in ("tall", "uneven"):
        matrix = ref.normal(rng, 330, 264) / 330**0.5
        return matrix * np.linspace(0.2, 1.6, 264) if kind == "uneven" else matrix
    wave = of.OFDM(GRID, 3) if kind == "ofdm" else of.OTFS(GRID, "cp", 3)
    return of.WaveformChannel(wave, PATHS, delay_model="continuous").to_sparse().toarray()


@pytest.mark.parametrize("kind", ["otfs", "ofdm", "tall", "uneven"])
@pytest.mark.parametrize(("is_coloured", "dtype"), [(False, np.complex64), (True, np.complex128)])
def test_lmmse_is_the_dense_formula_but_for_its_probes(kind, is_coloured, dtype, rng):
    H, x = operator_of(kind, rng), rng.choice(QPSK.points, 264)
    colour = np.eye(len(H)) + 0.6j * is_coloured * np.eye(len(H), k=1)
    y, G = H @ x + colour @ of.awgn(np.zeros(len(H)), 0.03, rng=1), colour @ colour.conj().T
    filters = np.linalg.solve(H @ H.conj().T + 0.03 * G, H).conj().T
    gains = np.sum(filters * H.T, axis=1).real
    given = {"noise_covariance": aslinearoperator(G)} if is_coloured else {}
    found = of.LMMSE().detect(y.astype(dtype), aslinearoperator(H), 0.03, QPSK, **given)
    variances = 1 / gains - 1
    assert np.mean(abs(found.estimates - filters @ y / gains) ** 2 / variances) < 1 / 16
    claimed = 1 / found.solution.cell_precisions()[0]
    assert np.median(claimed / variances) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(
    ("kind", "name", "noise_var"),
    [
        ("otfs", "qpsk", 0.2),
        ("otfs", "bpsk", 0.5),
        ("ofdm", "16qam", 0.02),
        ("uneven", "qpsk", 0.1),
    ],
)
def test_ep_is_as_good_as_on_the_matrix(kind, name, noise_var, rng):
    H, points = operator_of(kind, rng), of.Constellation.named(name)
    bits = rng.integers(2, size=(2, 264 * points.bits_per_symbol))
    y = of.awgn(points.map(bits) @ H.T, noise_var, rng=1).astype(np.complex64)
    found = [of.EP(4).detect(y, one, noise_var, points) for one in (H, aslinearoperator(H))]
    exact, ours = (np.logaddexp(0, -one.llr * (1 - 2 * bits)).sum() for one in found)
    assert 10 < ours < 1.15 * exact


def test_known_cells_priors_and_scale(rng):
    H, is_data = 1e-9 * operator_of("otfs", rng), np.arange(264) % 2 == 0
    layout = of.FrameLayout(is_data.reshape(33, 8), 3.0 * ~is_data.reshape(33, 8))
    bits = rng.integers(2, size=264)
    y = of.awgn(H @ layout.place(QPSK.map(bits)).ravel(), 4e-19, rng=1).astype(np.complex64)
    given = {"layout": layout, "prior_llr": 0.5 * (1 - 2 * bits) + rng.normal(size=264)}
    exact, ours = (of.EP().detect(y, one, 4e-19, QPSK, **given) for one in (H, aslinearoperator(H)))
    assert np.median(abs(ours.extrinsic_llr / exact.extrinsic_llr - 1)) < 0.15


@pytest.mark.parametrize("detector", [of.LMMSE(), of.EP(), of.MessagePassing()])
def test_a_small_system_is_whitened_exactly(detector, rng):
    H, colour = ref.normal(rng, 12, 8), np.eye(12) + 0.3 * ref.normal(rng, 12, 12)
    y, G = ref.normal(rng, 12), colour @ colour.conj().T
    found = detector.detect(y, aslinearoperator(H), 0.5, QPSK, noise_covariance=G)
    powers, vectors = np.linalg.eigh(G)
    whitener = (vectors / powers**0.5).conj().T
    expected = detector.detect(whitener @ y, whitener @ H, 0.5, QPSK)
    np.testing.assert_allclose(found.estimates, expected.estimates, atol=1e-3)


def test_a_frame_too_large_for_any_dense_matrix(rng):
    grid = of.Grid(256, 36)
    wave = of.OTFS(grid, "cp", 10, tx_window=np.outer(np.ones(256), np.hamming(36) + 0.5))
    H = of.WaveformChannel(
        wave, of.Paths([0.9, 0.4j], [0, 1.3e-6], [300, -900]), delay_model="continuous"
    )
    bits = rng.integers(2, size=2 * grid.size)
    y = of.awgn(H.apply(QPSK.map(bits).reshape(grid.shape)), 0.01, rng=1).astype(np.complex64)
    assert (of.EP(3).detect(y, H, 0.01, QPSK, threads=1).bits == bits).all()


class Opaque:
    def __init__(self, wave):
        self.grid, self.modulate, self.demodulate = wave.grid, wave.modulate, wave.demodulate


SMALL = of.Grid(6, 4)


@pytest.mark.parametrize(
    "wave",
    [
        *(of.OTFS(SMALL, prefix, 2) for prefix in ("cp", "zp", "rcp", "rzp")),
        of.AFDM(SMALL, 3, c1=0.123),
        of.OTFS(SMALL, "cp", 2, tx_window=np.arange(24).reshape(6, 4) * 1j),
        of.OTFS(SMALL, "cp", 2, tx_window=np.ones((6, 4)) * (1 - 2j)),
    ],
)
def test_a_users_waveform_has_an_adjoint(wave, rng):
    H = of.WaveformChannel(Opaque(wave), ref.random_paths(rng, SMALL, whole_delays=False))
    y = ref.normal(rng, *H.received_shape)
    ref.assert_close(H.adjoint(y).ravel(), H.to_sparse().conj().T @ y.ravel(), slack=100)


def test_a_users_dense_waveform_needs_no_matrix(rng):
    wave = Opaque(of.AFDM(of.Grid(256, 36), 3))
    H = of.WaveformChannel(wave, of.Paths([0.9, 0.4j], [0, 3 / wave.grid.sample_rate], [300, -900]))
    x = rng.choice(QPSK.points, wave.grid.shape)
    assert (of.LMMSE().detect(H.apply(x), H, 0.01, QPSK, threads=1).symbols == x).all()


@pytest.mark.parametrize(
    ("name", "more"), [("bpsk", {}), ("qpsk", {"tx_antennas": 2, "rx_antennas": 2})]
)
def test_a_link_with_a_users_waveform_errs_as_ours(name, more):
    ours = of.preset("eva-500kmh", M=17, N=16, constellation=name, prefix="cp", **more)
    theirs = replace(ours, waveform=Opaque(ours.waveform))
    first, second = (of.simulate(link, 3, frames=2, threads=1).points[0] for link in (ours, theirs))
    assert second.bit_errors == pytest.approx(first.bit_errors, rel=0.15)


def test_a_subclass_that_changes_apply_alone_is_probed(rng):
    class Turned(of.IdealChannel):
        def apply(self, x, *, threads=None):
            return 1j * super().apply(x, threads=threads)

    H, x = Turned(GRID, of.Paths(1, 0, 0)), rng.choice(QPSK.points, GRID.shape)
    with pytest.warns(of.OtfsWarning, match="give Turned an adjoint"):
        assert (of.EP().detect(H.apply(x), H, 0.01, QPSK, threads=1).symbols == x).all()


def fails_later():
    calls = iter(range(45))
    return lambda x: x if next(calls, None) is not None else x * np.nan


@pytest.mark.parametrize(
    ("H", "G", "error", "message"),
    [
        (lambda: LinearOperator((300, 300), lambda x: x), None, TypeError, "must define rmatvec"),
        (
            lambda: LinearOperator((300, 300), lambda x: 1j * x, lambda x: 1j * x),
            None,
            ValueError,
            "conjugate transpose",
        ),
        (
            lambda: LinearOperator((300, 300), *[fails_later()] * 2),
            None,
            ValueError,
            "what H returns",
        ),
        (lambda: np.eye(300), np.eye(3), ValueError, "noise_covariance must have shape"),
        (lambda: np.eye(300), -np.eye(300), ValueError, "must be Hermitian with a positive"),
        (lambda: np.eye(300), np.tri(300), ValueError, "must be Hermitian"),
        (lambda: np.eye(300), np.ones(300), TypeError, "must be a matrix or a LinearOperator"),
    ],
)
def test_bad_operators_are_refused(H, G, error, message):
    with pytest.raises(error, match=message):
        of.EP().detect(np.ones(300), H(), 0.1, QPSK, noise_covariance=G)


@pytest.mark.parametrize("gain", [0, 1])
def test_no_noise_and_no_channel_give_finite_llrs(gain):
    H = aslinearoperator(gain * scipy.sparse.identity(300))
    for frames in (0, 2):
        assert np.isfinite(of.EP().detect(np.ones((frames, 300)), H, 0, QPSK).llr).all()
