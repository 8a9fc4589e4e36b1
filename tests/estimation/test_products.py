"""The general solver's products, against plain sums and the channel of the same paths."""

import numpy as np
import pytest

import otfs_fast as of
from otfs_fast._kernels import taps
from otfs_fast.estimation.data_aided.bem import BemRange
from otfs_fast.estimation.data_aided.general_fit import measured_basis
from otfs_fast.estimation.data_aided.products import DelayBank, Products, PulseBank, bank_of
from otfs_fast.modulation.carrier import carrier_of
from otfs_fast.operators.sample_maps import SampleMaps

GRID = of.Grid(13, 7, 30e3)


def gaussian(rng, *shape):
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.complex64, 1e-3), (complex, 1e-11)])
@pytest.mark.parametrize(("rows", "count", "length"), [(3, 1, 1), (1, 4, 256), (3, 7, 301)])
def test_the_kernel_is_the_plain_sum(simd, dtype, tolerance, rows, count, length):
    rng = np.random.default_rng(1)
    shapes = (rows, count, length), (5, length), (3, 2, count, 5), (3, 2, length)
    signals, rotations, gains, samples = (gaussian(rng, *one).astype(dtype) for one in shapes)
    terms = np.broadcast_to(signals, (3, count, length))[:, :, None] * rotations
    forward, adjoint = np.empty_like(samples), np.empty_like(gains)
    taps.apply(signals, rotations, gains, forward, False, 1)
    taps.apply(signals, rotations, adjoint, samples, True, 1)
    assert np.allclose(forward, np.einsum("freq,feqn->frn", gains, terms), 0, tolerance)
    assert np.allclose(adjoint, np.einsum("frn,feqn->freq", samples, terms.conj()), 0, tolerance)


# The channel between shaped pulses is exact; on samples, the interpolator errs by up to -60 dB.
@pytest.mark.parametrize(
    ("wave", "kind", "error"),
    [
        (of.ZakOTFS(GRID, "rrc"), PulseBank, 1e-7),
        (of.ZakOTFS(GRID, "rrc", rolloff=1.0), PulseBank, 1e-7),
        (of.ZakOTFS(GRID, "gaussian", alpha=3.0), PulseBank, 1e-7),
        (of.ZakOTFS(GRID, "gaussian-sinc"), PulseBank, 1e-7),
        (of.ODDM(GRID, 3, rolloff=0.05), PulseBank, 1e-7),
        (of.OTFS(GRID, "cp", 3, tx_window=np.outer(np.hamming(13), np.ones(7))), DelayBank, 1e-6),
    ],
)
def test_they_are_those_of_the_lattices_paths(wave, kind, error):
    rng, maps = np.random.default_rng(2), SampleMaps(carrier_of(wave))
    reach = BemRange(delay=2.6, doppler=0.008, integer_delays=False, shift=0.004)
    basis = measured_basis(maps, reach, 1.0)
    bank = bank_of(maps, basis, reach.shift)
    assert isinstance(bank, kind)

    priors = np.outer(basis.delay_shares, basis.doppler_shares)
    x, y = gaussian(rng, 2, 2, *GRID.shape), gaussian(rng, 2, 3, *GRID.shape)
    c, A = gaussian(rng, 2, 3, 2, *priors.shape) * priors**0.5, Products(bank, x, 1.5, 1)
    expected = of.MimoChannel(wave, basis.paths(c, GRID.sample_rate, reach.shift)).apply(x)
    assert np.sum(abs(A.received(c) - expected) ** 2) < error * np.sum(abs(expected) ** 2)
    assert np.vdot(A.adjoint(y), c) == pytest.approx(np.vdot(y, A.forward(c)))
