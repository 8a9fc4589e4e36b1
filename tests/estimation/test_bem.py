"""The kernels behind DataAided, against plain forms of their equations."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import otfs_fast as of
from otfs_fast._kernels import bem as kernels
from otfs_fast.constellation import alphabet
from otfs_fast.estimation.data_aided.bem_fit import SoftSymbols
from otfs_fast.estimation.data_aided.convergence import IterationLimit
from otfs_fast.estimation.data_aided.estimator import fit_to_pilot
from otfs_fast.modulation.carrier import carrier_of

EXACT = IterationLimit(60, 0)


def gaussian(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def channel(carrier, paths):
    if isinstance(carrier, of.Grid):
        return of.IdealChannel(carrier, paths)
    return of.WaveformChannel(carrier, paths, delay_model="continuous")


def with_known_data(estimator, carrier, spread, H, noise_var, rng, dtype=complex):
    """A frame, what was received of it, and the fit that is told its data."""
    pilot, grid = estimator.pilot(carrier, spread), H.grid
    cells = grid.size if pilot.layout is None else pilot.layout.data_cells.size
    x = pilot.place(np.exp(2j * np.pi * rng.random(cells)), grid)
    y = H.apply(x)
    y = (y + np.sqrt(noise_var) * gaussian(rng, *y.shape)).astype(dtype)
    fit = fit_to_pilot(estimator, y[None, None], carrier_of(carrier), spread, noise_var, bits=0)
    data = (x - pilot.place(np.zeros(cells), grid)).astype(dtype)
    for _ in range(20):  # each counts what the one before left unexplained as noise
        fit.update(SoftSymbols(data[None, None], np.zeros((1, 1, 1), data.real.dtype)), EXACT)
        if not fit.state.interference.any():
            break
    return x, y, fit


GRID = of.Grid(27, 11)
SPREAD = of.Spread(1.6 / GRID.sample_rate, 1500.0, whole_delays=False)


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
@pytest.mark.parametrize(
    ("carrier", "pilot"),
    [
        (of.OTFS(GRID, "cp", 2), "embedded"),
        (of.OTFS(GRID, "cp", 2), "superimposed"),
        (of.OFDM(GRID, 2), "scattered"),
        (GRID, "embedded"),
    ],
)
def test_with_known_data_it_is_the_lmmse_estimate(simd, carrier, pilot, dtype):
    rng, noise_var = np.random.default_rng(1), 1e-3
    H = channel(carrier, of.Paths([0.8, 0.6j], [0, SPREAD.max_delay], [1400, -600]))
    x, y, fit = with_known_data(of.DataAided(pilot), carrier, SPREAD, H, noise_var, rng, dtype)

    design = fit.design
    power = (np.mean(abs(y) ** 2) - noise_var) / np.mean(abs(x) ** 2)
    prior = power * np.outer(design.basis.delay_shares, design.basis.doppler_shares)
    functions = design.basis.paths(np.eye(prior.size).reshape(-1, *prior.shape), GRID.sample_rate)
    A = channel(carrier, functions).apply(x).reshape(prior.size, -1).T
    covariance = np.linalg.inv(A.conj().T @ A / noise_var + np.diag(1 / prior.ravel()))
    expected = covariance @ A.conj().T @ y.ravel() / noise_var

    error = np.trace(covariance).real
    assert np.sum(abs(fit.state.coefficients.ravel() - expected) ** 2) < 0.02 * error
    assert fit.error_var[0] == pytest.approx(error, rel=0.2)


@given(
    M=st.integers(16, 40),
    N=st.integers(1, 12),
    kind=st.sampled_from(["ideal", "cp", "zp", "rcp", "rzp", "none", "ofdm", "afdm"]),
    delay=st.floats(0, 3),
    doppler=st.sampled_from([0, 40, 900, 2500]),
    seed=st.integers(0, 99),
)
def test_any_channel_in_range_is_recovered(M, N, kind, delay, doppler, seed):
    grid, rng = of.Grid(M, N), np.random.default_rng(seed)
    others = {"ideal": grid, "ofdm": of.OFDM(grid, 3), "afdm": of.AFDM(grid, prefix_length=3)}
    carrier = others.get(kind) or of.OTFS(grid, kind, 3 * (kind != "none"))
    is_integer = kind not in ("ideal", "cp", "ofdm")
    delays = np.array([0, rng.random(), 1]) * delay
    delays = (np.floor(delays) if is_integer else delays) / grid.sample_rate
    H = channel(carrier, of.Paths(gaussian(rng, 3), delays, doppler * np.array([1, -1, 0.3])))
    spread, estimator = of.Spread(delays[-1], doppler, is_integer), of.DataAided("superimposed")
    fit = with_known_data(estimator, carrier, spread, H, 0.0, rng)[2]
    probe = gaussian(rng, M, N)
    error = channel(carrier, fit.paths[0, 0, 0]).apply(probe) - H.apply(probe)
    assert np.sum(abs(error) ** 2) < 2e-4 * np.sum(abs(H.apply(probe)) ** 2)


def test_unknown_data_improve_on_a_superimposed_pilot():
    link = of.preset("eva-realistic", estimator="data-aided", method="superimposed")
    rng, wave = np.random.default_rng(2), link.waveform
    H = link.channel(link.fading.draw(8, rng=3))
    y = of.awgn(H.apply(link.pilot.place(gaussian(rng, 8, 4096), link.grid)), 0.03, rng=4)
    linear = fit_to_pilot(link.estimator, y[:, None], carrier_of(wave), link.spread, 0.03, bits=0)
    linear.update(None, IterationLimit(1, 0))
    probe = gaussian(rng, 128, 32)
    errors = [
        np.mean(abs(link.channel(paths).apply(probe) - H.apply(probe)) ** 2)
        for paths in (
            linear.paths[:, 0, 0],
            link.estimator.estimate(y, wave, link.spread, 0.03).paths,
        )
    ]
    assert errors[0] == pytest.approx(linear.error_var.mean(), rel=0.3)
    assert errors[1] < errors[0] / 2


@pytest.mark.parametrize("name", ["bpsk", "qpsk", "8psk", "16qam"])
@pytest.mark.parametrize("precisions", [[5.0], [1.2, 1.7, 9.0]])
@pytest.mark.parametrize("has_prior", [False, True])
def test_soft_symbols_are_the_extrinsic_means(simd, name, precisions, has_prior):
    rng, constellation, cells = np.random.default_rng(5), of.Constellation.named(name), 301
    points, width = constellation.points, constellation.bits_per_symbol
    precision, is_data = np.resize(precisions, cells), rng.random(cells) < 0.9
    r = rng.choice(points, cells) + gaussian(rng, cells) / np.sqrt(precision)
    llr = rng.normal(size=(is_data.sum(), width)) * has_prior
    out = SoftSymbols(np.empty((1, 1, cells), complex), np.empty((1, 1, cells)))
    given_llr = llr if has_prior else None
    kernels.soft_symbols(
        r[None], precision[None], given_llr, alphabet(constellation), is_data, out, 1.0, 1
    )

    r, precision = r[is_data], precision[is_data]
    bits = np.arange(points.size)[:, None] >> np.arange(width)[::-1] & 1
    odds = np.exp(-precision[:, None] * abs(r[:, None] - points) ** 2 - llr @ bits.T)
    odds /= odds.sum(axis=1, keepdims=True)
    mean = odds @ points
    variance = odds @ abs(points) ** 2 - abs(mean) ** 2
    r, dimensions = (r.real, 2) if name == "bpsk" else (r, 1)
    for pool in filter(np.any, (precision < 2, precision > 2)):
        lean = np.mean((variance * precision)[pool]) * dimensions
        expected = (mean - lean * r)[pool] / (1 - lean)
        assert out.means[0, 0, is_data][pool] == pytest.approx(expected, abs=1e-5)
        left = variance[pool].mean() / (1 - lean)
        assert out.variances[0, 0, is_data][pool] == pytest.approx(left, abs=1e-5)
    assert not out.means[0, 0, ~is_data].any()
    assert not out.variances[0, 0, ~is_data].any()


def test_coupled_pilots_have_the_dense_estimate_and_error_after_one_step(simd):
    grid, rng, noise_var = of.Grid(40, 1), np.random.default_rng(1), 1e-4
    wave, spread = of.OTFS(grid, "cp", 4), of.Spread(3.6 / grid.sample_rate, 0, whole_delays=False)
    y = gaussian(rng, 1, 1, 40, 1)
    fit = fit_to_pilot(of.DataAided(), y, carrier_of(wave), spread, noise_var, 2, tx_antennas=3)
    fit.update(None, IterationLimit(1, 0))
    design, basis = fit.design, fit.design.basis
    spectra = np.fft.fft(fit.pilot.known, axis=1) * basis.ramp[:, None] * basis.delay_basis
    A = np.hstack(np.fft.ifft(spectra, axis=1)) * basis.doppler_basis.item()
    power = (np.mean(abs(y) ** 2) - noise_var) / (design.pilot_energy + 3 * design.data_share)
    weighted = A.conj().T / (noise_var + 3 * power * design.data_shares)
    covariance = np.linalg.inv(weighted @ A + np.diag(1 / np.tile(power * basis.delay_shares, 3)))
    expected = covariance @ weighted @ y.ravel()
    assert abs(fit.state.coefficients.ravel() - expected).max() < 1e-2 * abs(expected).max()
    assert fit.state.errors.sum() == pytest.approx(np.trace(covariance).real, rel=1e-2)


def test_pilots_in_two_slots_have_the_dense_estimate_and_error_after_one_step(simd):
    grid, rng, noise_var = of.Grid(72, 14), np.random.default_rng(1), 1e-2
    wave, spread = of.OFDM(grid, 2), of.Spread(2 / grid.sample_rate, 300.0)
    y, estimator = gaussian(rng, 1, 1, *grid.shape), of.DataAided(of.DMRS(symbols=(2, 5)))
    fit = fit_to_pilot(estimator, y, carrier_of(wave), spread, noise_var, 2)
    fit.update(None, IterationLimit(1, 0))
    design, basis = fit.design, fit.design.basis
    power = (np.mean(abs(y) ** 2) - noise_var) / (design.pilot_energy + design.data_share)
    prior = power * np.outer(basis.delay_shares, basis.doppler_shares)
    functions = basis.paths(np.eye(prior.size).reshape(-1, *prior.shape), grid.sample_rate)
    A = channel(wave, functions).apply(fit.pilot.known[0]).reshape(prior.size, -1).T
    ici = power * design.data_share * (1 - basis.term_shares[0])
    weighted = A.conj().T / (noise_var + ici + power * design.is_data.ravel())
    covariance = np.linalg.inv(weighted @ A + np.diag(1 / prior.ravel()))
    expected = covariance @ weighted @ y.ravel()
    assert abs(fit.state.coefficients.ravel() - expected).max() < 0.2 * abs(expected).max()
    assert fit.state.errors.sum() == pytest.approx(np.trace(covariance).real, rel=0.1)


def test_each_cell_has_the_error_of_the_dense_covariance(simd):
    rng, noise_var, wave = np.random.default_rng(1), 0.1, of.OFDM(GRID, 2)
    spread, estimator = of.Spread(SPREAD.max_delay, 300.0, False), of.DataAided("scattered")
    H = channel(wave, of.Paths([0.8, 0.6j], [0, spread.max_delay], [250, -100]))
    x, _, fit = with_known_data(estimator, wave, spread, H, noise_var, rng)
    fit.cell_maps, data = np.empty((1, 2, *GRID.shape)), x - fit.pilot.known
    fit.first_error[:] = 1  # only a frame that the pilot left poorly known is mapped
    fit.update(SoftSymbols(data[None], np.zeros((1, 1, 1))), EXACT)

    basis = fit.design.basis
    prior = fit.power * np.outer(basis.delay_shares, basis.doppler_shares)
    functions = basis.paths(np.eye(prior.size).reshape(-1, *prior.shape), GRID.sample_rate)
    A = channel(wave, functions).apply(x).reshape(prior.size, -1).T
    covariance = np.linalg.inv(A.conj().T @ A / noise_var + np.diag(1 / prior.ravel()))
    expected = np.sum(A @ covariance * A.conj(), axis=1).real.reshape(GRID.shape)
    errors = fit.cell_errors(np.arange(1))[0] - fit.cell_maps[0, 1]
    assert expected.max() > 3 * expected.mean()
    assert errors == pytest.approx(expected, rel=0.2)


def test_joint_llrs_give_cells_of_like_precision_their_own_variance(simd):
    qpsk, precisions = alphabet(of.Constellation.named("qpsk")), np.tile([1.0, 64.0], (1, 8))
    out = SoftSymbols(np.empty((1, 1, 16), complex), np.empty((1, 1, 16)))
    llr, unused = precisions.T.repeat(2, axis=1), np.ones((1, 16), complex)
    is_data, is_joint = np.ones(16, bool), np.ones(1, bool)
    kernels.soft_symbols(unused, precisions, llr, qpsk, is_data, out, 1.0, 1, is_joint)
    assert out.variances[0] == pytest.approx(1 - np.tanh(precisions / 2) ** 2, abs=1e-5)
