"""DataAided's general solver, which serves shaped pulses, windows and a user's own maps."""

from dataclasses import replace

import numpy as np
import pytest

import otfs_fast as of
from otfs_fast.estimation.data_aided.bem_fit import SoftSymbols
from otfs_fast.estimation.data_aided.convergence import IterationLimit
from otfs_fast.estimation.data_aided.estimator import fit_to_pilot
from otfs_fast.modulation.carrier import carrier_of
from otfs_fast.operators.sample_maps import SampleMaps

GRID = of.Grid(32, 12, 30e3)
TAPER = np.outer(np.hamming(32), np.hamming(12)) + 0.3


class Maps:
    """Only the two maps of a waveform."""

    takes_batches = True

    def __init__(self, inner):
        self.inner, self.grid = inner, inner.grid

    def modulate(self, x):
        return self.inner.modulate(x, threads=1)

    def demodulate(self, samples):
        return self.inner.demodulate(samples, threads=1)


WAVES = {
    "zak": of.ZakOTFS(GRID, "rrc", rolloff=1.0),
    "oddm": of.ODDM(GRID, 3, rolloff=0.5),
    "tx window": of.OTFS(GRID, "cp", 3, tx_window=TAPER),
    "rx window": of.OTFS(GRID, "cp", 3, rx_window=TAPER),
    "one prefix": of.OTFS(GRID, "rcp", 3, tx_window=TAPER),
    "gaussian": of.ZakOTFS(GRID, "gaussian"),
    "own": Maps(of.OTFS(GRID, "cp", 3)),
}


def gaussian(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def link_of(name, pilot="embedded", **settings):
    fading, estimator = of.Fading.named("EVA", 600.0), of.DataAided(pilot)
    return of.Link(GRID, fading, waveform=WAVES[name], estimator=estimator, **settings)


@pytest.mark.parametrize("name", WAVES)
def test_demodulation_and_its_adjoint_agree(name):
    rng, maps = np.random.default_rng(1), SampleMaps(carrier_of(WAVES[name]))
    samples, y = gaussian(rng, 2, 1, maps.carrier.n_samples), gaussian(rng, 2, 1, *GRID.shape)
    expected = np.vdot(y, maps.demodulate(samples.copy(), 1))
    assert np.vdot(maps.demodulate_adjoint(y, 1), samples) == pytest.approx(expected)


@pytest.mark.parametrize("name", ["zak", "oddm", "tx window"])
def test_with_known_data_it_is_the_lmmse_estimate(name):
    rng, link, noise_var = np.random.default_rng(1), link_of(name, "superimposed"), 1e-3
    data, wave = np.exp(2j * np.pi * rng.random(GRID.shape)), link.waveform
    x = data + link.pilot.added
    y = link.channel(link.fading.draw(1, rng=2)[0]).apply(x)
    y += noise_var**0.5 * gaussian(rng, *y.shape)
    fit = fit_to_pilot(
        link.estimator, y[None, None], carrier_of(wave), link.spread, noise_var, bits=0
    )
    fit.update(SoftSymbols(data[None, None], np.zeros((1, 1, 1))), IterationLimit(60, 0))

    basis, power = fit.design.basis, (np.mean(abs(y) ** 2) - noise_var) / np.mean(abs(x) ** 2)
    prior = power * np.outer(basis.delay_shares, basis.doppler_shares)
    functions = basis.paths(np.eye(prior.size).reshape(-1, *prior.shape), GRID.sample_rate)
    A = link.channel(functions).apply(x).reshape(prior.size, -1).T
    covariance = np.linalg.inv(A.conj().T @ A / noise_var + np.diag(1 / prior.ravel()))
    expected = covariance @ A.conj().T @ y.ravel() / noise_var

    error = np.trace(covariance).real
    assert np.sum(abs(fit.state.coefficients.ravel() - expected) ** 2) < 0.05 * error
    assert fit.error_var[0] == pytest.approx(error, rel=0.2)


@pytest.mark.parametrize(
    ("name", "snr_db"),
    [*((name, 18) for name in WAVES), ("zak", 45), ("oddm", 45), ("one prefix", 35)],
)
def test_it_states_its_error(name, snr_db):
    link = link_of(name)
    data, carrier = of.Dataset(link, snr_db, frames=8, seed=1)[:], carrier_of(link.waveform)
    fit = fit_to_pilot(
        link.estimator, data["y"][:, None], carrier, link.spread, data["noise_var"], 2
    )
    symbols = (data["x"] * link.layout.is_data)[:, None]
    fit.update(SoftSymbols(symbols, np.zeros((8, 1, 1))), IterationLimit(8, 0.1))
    paths, x = of.Paths(data["gains"], data["delays"], data["dopplers"]), data["x"]
    wrong = link.channel(fit.paths[:, 0, 0]).apply(x) - link.channel(paths).apply(x)
    error = np.mean(abs(SampleMaps(carrier).whitened(wrong, 1)) ** 2)
    assert error < 0.2 * 10 ** (-snr_db / 10)
    assert 0.5 < fit.error_var.mean() / error < 2


@pytest.mark.parametrize(("name", "pilot"), [("rx window", "superimposed"), ("own", "embedded")])
def test_antennas_have_no_errors_with_a_strong_signal(name, pilot):
    link = link_of(name, pilot, tx_antennas=2, rx_antennas=3, detector=of.EP(iterations=2))
    link = replace(link, fading=of.Fading([0, 1 / GRID.sample_rate], max_doppler=600.0))
    assert of.simulate(link, 20, frames=1, seed=1, threads=1).points[0].bit_errors == 0


def test_large_roll_offs_leave_no_floor():
    link = link_of("zak", constellation="16qam")
    assert of.simulate(link, 60, frames=4, seed=1, threads=1).points[0].bit_errors == 0


@pytest.mark.parametrize("scale", [0, 1e-18, 1e12])
def test_the_estimate_follows_the_frames_scale(scale):
    link = link_of("oddm")
    y = of.Dataset(link, 20, frames=1, seed=1)[:]["y"]
    plain, scaled = (
        link.estimator.estimate(y * by, link.waveform, link.spread, 0.01 * by**2)
        for by in (1, scale)
    )
    assert scaled.error_var == pytest.approx(plain.error_var * scale**2, rel=1e-3, abs=1e-200)
    assert np.allclose(scaled.paths.gains, plain.paths.gains * scale, 0, 1e-3 * scale + 1e-200)


def test_a_channel_outside_the_range_gives_a_warning():
    link = link_of("oddm")
    y = of.Dataset(link, 30, frames=2, seed=1)[:]["y"]
    with pytest.warns(of.OtfsWarning, match="more than DataAided can explain"):
        of.receive(y, link.waveform, of.DataAided(max_doppler=0), 1e-3, "qpsk", spread=link.spread)


def test_one_cell_of_a_waveform_like_ofdm_is_no_pilot():
    link = replace(link_of("own"), waveform=Maps(of.OFDM(GRID, 3)))
    with pytest.warns(of.OtfsWarning, match="does not tell delays"):
        link.estimator.estimate(np.zeros(GRID.shape), link.waveform, link.spread, 0.1)


@pytest.mark.parametrize(("wrong_symbols", "max_doppler"), [(2, None), (0, 60.0), (2, 60.0)])
def test_the_stated_error_counts_a_misfit_but_no_wrong_decisions(wrong_symbols, max_doppler):
    link, estimator = link_of("oddm"), of.DataAided(max_doppler=max_doppler)
    data, carrier = of.Dataset(link, 45, frames=8, seed=1)[:], carrier_of(link.waveform)
    fit = fit_to_pilot(estimator, data["y"][:, None], carrier, link.spread, data["noise_var"], 2)
    x = data["x"] * link.layout.is_data
    decided, (rows, columns) = x.copy(), np.nonzero(link.layout.is_data)
    decided[:, rows[:wrong_symbols], columns[:wrong_symbols]] *= -1
    for _ in range(2):  # the second fit is weighted by what the first left unexplained
        fit.update(SoftSymbols(decided[:, None], np.zeros((8, 1, 1))), IterationLimit(8, 0.1))
    paths = of.Paths(data["gains"], data["delays"], data["dopplers"])
    wrong = link.channel(fit.paths[:, 0, 0]).apply(x) - link.channel(paths).apply(x)
    assert 1 / 3 < fit.error_var.mean() / np.mean(abs(wrong) ** 2) < 3
