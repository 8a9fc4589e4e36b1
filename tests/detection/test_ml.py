import itertools
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import otfs_fast as of


def exhaustive(y, H, noise_var, constellation, prior=0.0):
    """The best bits, and max-log LLRs, from the cost of every frame."""
    count = H.shape[1] * constellation.bits_per_symbol
    bits = np.array(list(itertools.product((0, 1), repeat=count)))
    costs = np.sum(abs(y - constellation.map(bits) @ H.T) ** 2, axis=1) / noise_var
    costs += np.sum(bits * prior, axis=1)
    llr = [costs[one == 1].min() - costs[one == 0].min() for one in bits.T]
    return bits[costs.argmin()], np.array(llr)


def normal(rng, *shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


@settings(max_examples=40)
@given(
    st.sampled_from([("bpsk", 9), ("qpsk", 5), ("8psk", 3), ("16qam", 3), ("qpsk", 1)]),
    st.integers(-2, 3),
    st.sampled_from([0.03, 1.0, 10.0]),
    st.booleans(),
    st.integers(0, 2**32),
)
def test_it_equals_an_exhaustive_search(kind, extra_rows, noise_var, has_prior, seed):
    rng, constellation, columns = (
        np.random.default_rng(seed),
        of.Constellation.named(kind[0]),
        kind[1],
    )
    H = normal(rng, max(columns + extra_rows, 1), columns)
    y = H @ rng.choice(constellation.points, columns) + noise_var**0.5 * normal(rng, len(H))
    prior = rng.normal(0, 3, columns * constellation.bits_per_symbol) if has_prior else None
    found = of.ML().detect(y, H, noise_var, constellation, prior_llr=prior)
    bits, llr = exhaustive(y, H, noise_var, constellation, 0 if prior is None else prior)
    assert np.array_equal(found.bits, bits)
    assert np.allclose(found.llr, llr, rtol=1e-7, atol=1e-7)
    assert np.allclose(found.extrinsic_llr, llr - (0 if prior is None else prior), atol=1e-6)
    assert found.cost == pytest.approx(np.sum(abs(y - H @ found.symbols) ** 2))


@pytest.mark.parametrize("antennas", [(1, 1), (2, 2), (1, 2)])
@pytest.mark.parametrize("wave", [of.Grid(3, 2), of.OTFS(of.Grid(3, 2), prefix_length=2)])
def test_it_equals_that_search_with_pilots_and_antennas(simd, wave, antennas):
    rng, bpsk, n_tx = np.random.default_rng(1), of.Constellation.named("bpsk"), antennas[1]
    size = 4, *antennas, 3
    paths = of.Paths(normal(rng, *size), rng.uniform(0, 2 / 45e3, size), rng.uniform(0, 5e3, size))
    is_data = np.ones((n_tx, 3, 2), bool)
    is_data[:, 1, 0] = False
    layout = of.FrameLayout(is_data, np.where(is_data, 0, 2 + 1j))
    H = of.MimoChannel(wave, paths)
    y = of.awgn(H.apply(layout.place(rng.choice(bpsk.points, (4, 5 * n_tx)))), 4.0, rng=2)
    found = of.ML().detect(y, H, 4.0, bpsk, layout=layout)
    for frame in range(4):
        matrix = of.MimoChannel(wave, paths[frame]).to_sparse().toarray()
        rest = y[frame].ravel() - matrix @ layout.known.ravel()
        bits, llr = exhaustive(rest, matrix[:, is_data.ravel()], 4.0, bpsk)
        assert np.array_equal(found.bits[frame], bits)
        assert np.allclose(found.llr[frame], llr, atol=1e-6)
    assert np.array_equal(pickle.loads(pickle.dumps(found)).llr, found.llr)


def test_a_search_that_is_too_long_ends_with_a_message():
    rng, qpsk = np.random.default_rng(0), of.Constellation.named("qpsk")
    with pytest.raises(ValueError, match="did not end within max_nodes=1000"):
        of.ML(1000).detect(10 * normal(rng, 40), normal(rng, 40, 40), 1.0, qpsk)
    with pytest.raises(ValueError, match="128 data symbols, got 4096"):
        of.preset("eva-500kmh", grid="128x32", detector="ml")


@pytest.mark.parametrize("level", [0.0, 1.0])
def test_no_noise_and_no_channel_give_finite_llrs(level):
    qpsk = of.Constellation.named("qpsk")
    found = of.ML().detect(level * qpsk.points, level * np.eye(4), 0.0, qpsk)
    assert np.isfinite(found.llr).all()
    assert not level or np.allclose(found.symbols, qpsk.points)
