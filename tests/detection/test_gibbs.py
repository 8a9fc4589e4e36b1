import numpy as np
import pytest
import reference as ref
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import otfs_fast as of
from otfs_fast._random import as_streams

TINY = [("bpsk", 3, 2), ("qpsk", 1, 3), ("8psk", 2, 1), ("16qam", 1, 2)]


def tiny_problem(name, M, N, kernel, noise_var, frames):
    rng, grid, c = np.random.default_rng(5), of.Grid(M, N), of.Constellation.named(name)
    H, matrix = ref.channel_and_matrix("ideal", grid, ref.random_paths(rng, grid, 3, M - 1, False))
    y = matrix @ rng.choice(c.points, M * N) + np.sqrt(noise_var) * ref.normal(rng, M * N)
    batch = np.tile(y.astype(np.complex64), (frames, 1))
    if kernel == "sparse":
        return batch, scipy.sparse.csc_array(matrix), c, ref.all_costs(matrix, y, c.points)
    return batch.reshape(-1, M, N), H, c, ref.all_costs(matrix, y, c.points)


def as_numbers(bits):
    return bits @ 2 ** np.arange(bits.shape[-1])[::-1]


def assert_frequencies(bits, probabilities):
    counts, expected = (
        np.bincount(as_numbers(bits), minlength=probabilities.size),
        probabilities * len(bits),
    )
    common = expected > 10
    pooled = [np.append(a[common], a[~common].sum()) for a in (counts, expected)]
    statistic = ((pooled[0] - pooled[1]) ** 2 / np.maximum(pooled[1], 1)).sum()
    assert common.sum() > 4
    assert statistic < stats.chi2.isf(1e-5, common.sum())


@pytest.mark.parametrize("kernel", ["stencil", "sparse"])
@pytest.mark.parametrize("temperature", [1, 2])
@pytest.mark.parametrize(("name", "M", "N"), TINY)
def test_visits_follow_the_exact_posterior(simd, name, M, N, kernel, temperature):
    y, H, c, costs = tiny_problem(name, M, N, kernel, 0.8, 10_000)
    sampler = of.Gibbs("conventional", 30, temperature=temperature, keep="last")
    posterior = np.exp(-costs / (0.8 * temperature**2))
    assert_frequencies(sampler.detect(y, H, 0.8, c, rng=1).bits, posterior / posterior.sum())


@pytest.mark.parametrize("kernel", ["stencil", "sparse"])
@pytest.mark.parametrize(("name", "M", "N"), TINY)
def test_the_randomized_rule_is_algorithm_1(simd, name, M, N, kernel):
    y, H, c, costs = tiny_problem(name, M, N, kernel, 0.1, 20_000)
    weights = np.exp(-(costs - costs.min()) / 0.1).reshape((c.points.size,) * (M * N))
    state, r = np.full(weights.shape, 1 / weights.size), 1 / (M * N)
    for axis in 2 * list(range(M * N)):
        conditional = (1 - r) * weights / weights.sum(axis, keepdims=True) + r / c.points.size
        state = state.sum(axis, keepdims=True) * conditional
    assert_frequencies(
        of.Gibbs(sweeps=2, keep="last").detect(y, H, 0.1, c, rng=1).bits, state.ravel()
    )


@pytest.mark.parametrize("kernel", ["stencil", "sparse"])
@pytest.mark.parametrize(("name", "M", "N"), TINY)
def test_the_best_vector_is_the_brute_force_one(simd, name, M, N, kernel):
    y, H, c, costs = tiny_problem(name, M, N, kernel, 0.3, 20)
    found = of.Gibbs(sweeps=2000).detect(y, H, 0.3, c, rng=1)
    assert (as_numbers(found.bits) == costs.argmin()).all()
    assert found.cost == pytest.approx(costs.min(), abs=2e-3)


@pytest.mark.parametrize("kind", ["ideal", "span", "zp", "rcp", "ofdm", "matrix"])
@given(
    M=st.integers(1, 12),
    N=st.sampled_from([1, 2, 3, 4, 7, 8, 16, 19, 32, 35, 48]),
    name=st.sampled_from(["bpsk", "qpsk", "8psk", "16qam"]),
    whole=st.booleans(),
    single=st.booleans(),
)
def test_without_noise_a_sweep_is_plain_coordinate_descent(simd, kind, M, N, name, whole, single):
    rng, grid, c = np.random.default_rng([M, N]), of.Grid(M, N), of.Constellation.named(name)
    dtype = np.complex64 if single else np.complex128
    paths = ref.random_paths(rng, grid, 3, min(2, M - 1), whole)
    if kind in ("ideal", "span", "matrix"):
        H = of.IdealChannel(grid, paths, 1 if kind == "span" else None)
    else:
        H = of.WaveformChannel(ref.make_waveform(kind, grid, 2), paths, delay_model="sampled")
    matrix, y = H.to_sparse().toarray(), ref.normal(rng, *H.received_shape).astype(dtype)
    start = rng.choice(c.points, (M, N))
    x = start.ravel().copy()
    residual = y.ravel() - matrix @ x
    for cell, column in enumerate(matrix.T):
        residual = residual + column * x[cell]
        x[cell] = c.points[(abs(residual - c.points[:, None] * column) ** 2).sum(axis=1).argmin()]
        residual -= column * x[cell]
    if kind == "matrix":
        H, y, start = scipy.sparse.csr_array(matrix), y.ravel(), start.ravel()
    found = of.Gibbs("conventional", 1, start).detect(y, H, 0, c)
    ref.assert_close(found.symbols.ravel(), x, dtype)
    assert found.cost == pytest.approx(np.sum(abs(residual) ** 2), rel=1e-4, abs=1e-4)
    field = matrix.conj().T @ residual / (abs(matrix) ** 2).sum(axis=0)
    ref.assert_close(
        found.estimates.ravel(), x + (field.real if name == "bpsk" else field), dtype, 100
    )


def test_restarts_and_an_lmmse_start_help(rng):
    link = of.preset("paper-detection", M=32)
    H, c = link.channel(link.fading.draw(300, rng=1)), link.constellation
    bits, x = ref.random_frames(rng, c, 300, 32, 32)
    y = of.awgn(H.apply(x), 0.05, rng=2)
    plain, restarted, seeded = (
        of.Gibbs(**options).detect(y, H, 0.05, c, rng=3)
        for options in ({}, {"restarts": 4}, {"init": "lmmse"})
    )
    assert (restarted.cost <= plain.cost).all()
    assert restarted.cost == pytest.approx(
        (abs(y - H.apply(restarted.symbols)) ** 2).sum(axis=(1, 2))
    )
    assert np.sum(restarted.bits != bits) < np.sum(plain.bits != bits)
    assert np.sum(seeded.bits != bits) < np.sum(plain.bits != bits) / 2


@pytest.mark.parametrize("kernel", ["stencil", "sparse"])
@pytest.mark.parametrize(("name", "M", "N"), TINY)
def test_a_prior_weighs_the_draws_and_the_choice(simd, rng, name, M, N, kernel):
    y, H, c, costs = tiny_problem(name, M, N, kernel, 0.8, 4000)
    count = M * N * c.bits_per_symbol
    prior = 1.5 * rng.normal(size=count)
    scores = costs / 0.8 + (np.arange(2**count)[:, None] >> np.arange(count)[::-1] & 1) @ prior
    posterior = np.exp(-scores / 1.5**2)
    sampler = of.Gibbs("conventional", 12, temperature=1.5, keep="last")
    found = sampler.detect(y, H, 0.8, c, prior_llr=prior, rng=1)
    assert_frequencies(found.bits, posterior / posterior.sum())
    for chooser in of.Gibbs(sweeps=1000), of.Gibbs(sweeps=10, restarts=60):
        found = chooser.detect(y[:5], H, 0.8, c, prior_llr=prior, rng=1)
        assert (as_numbers(found.bits) == scores.argmin()).all()
        assert found.cost == pytest.approx(costs[scores.argmin()], abs=2e-3)


def assert_same(found, frame, alone):
    for name in ("bits", "estimates", "llr", "cost"):
        np.testing.assert_array_equal(getattr(found, name)[frame], getattr(alone, name))


@given(
    rows=st.integers(1, 300),
    columns=st.integers(1, 300),
    frames=st.sampled_from([3, 8, 19]),
    name=st.sampled_from(["bpsk", "qpsk", "8psk", "16qam"]),
    dtype=st.sampled_from([np.complex64, np.complex128]),
    has_pilots=st.booleans(),
)
def test_frames_in_lanes_get_the_very_chains_that_they_get_alone(
    simd, rows, columns, frames, name, dtype, has_pilots
):
    rng, c = np.random.default_rng([rows, columns]), of.Constellation.named(name)
    # A band gives runs of rows, and the rest are scattered.
    is_used = abs(np.arange(rows)[:, None] - np.arange(columns)) < 5
    is_used ^= rng.random(is_used.shape) < 0.04
    H = scipy.sparse.csc_array(ref.normal(rng, rows, columns) * is_used)
    y, noise_var = ref.normal(rng, frames, rows).astype(dtype), rng.uniform(0.5, 3, frames)
    is_data = np.r_[True, rng.random(columns - 1) < 0.8][:, None]
    layout = of.FrameLayout(is_data, ref.normal(rng, columns, 1) * ~is_data) if has_pilots else None
    streams = as_streams(1, 0)
    found = of.Gibbs().detect(y, H, noise_var, c, layout=layout, rng=streams, threads=1)
    shared_out = of.Gibbs().detect(y, H, noise_var, c, layout=layout, rng=streams, threads=2)
    assert_same(found, slice(None), shared_out)
    for frame in (0, 1, frames - 1):
        options = {"layout": layout, "rng": streams.skip(frame)}
        assert_same(found, frame, of.Gibbs().detect(y[frame], H, noise_var[frame], c, **options))
    if not has_pilots:
        residuals = y - found.symbols @ H.T
        assert found.cost == pytest.approx((abs(residuals) ** 2).sum(axis=1), rel=1e-3, abs=1e-3)


@pytest.mark.parametrize("kind", ["zp", "cp", "rcp"])
def test_a_frame_of_a_waveform_does_not_depend_on_the_others_delays(simd, rng, kind):
    grid, c, streams = of.Grid(12, 35), of.Constellation.named("qpsk"), as_streams(1, 0)
    delays = np.array([[0, 1, 1], [0, 2, 3], [1, 3, 3]]) / grid.sample_rate
    dopplers = rng.uniform(-2, 2, (3, 3)) * grid.doppler_resolution
    paths, wave = (
        of.Paths(ref.normal(rng, 3, 3), delays, dopplers),
        ref.make_waveform(kind, grid, 3),
    )
    H = of.WaveformChannel(wave, paths)
    y = ref.normal(rng, 3, *H.received_shape)
    found = of.Gibbs().detect(y, H, 0.5, c, rng=streams)
    for frame in range(3):
        one, own = of.WaveformChannel(wave, paths[frame]), streams.skip(frame)
        alone = of.Gibbs().detect(y[frame], one, 0.5, c, rng=own)
        by_matrix = of.Gibbs().detect(y[frame].ravel(), one.to_sparse(), 0.5, c, rng=own)
        assert (found.bits[frame] == alone.bits).all()
        assert (alone.bits == by_matrix.bits).all()
        ref.assert_close(alone.llr, by_matrix.llr)


@given(
    M=st.integers(1, 16),
    N=st.sampled_from([1, 5, 16, 32, 33, 70, 96, 160]),
    name=st.sampled_from(["bpsk", "qpsk", "16qam"]),
    noise_var=st.sampled_from([0.01, 0.5]),
    span=st.sampled_from([0, 1, None]),
    has_pilots=st.booleans(),
)
def test_the_stencil_gives_the_chain_of_the_cell_by_cell_sweep(
    simd, M, N, name, noise_var, span, has_pilots
):
    rng, grid, c = np.random.default_rng([M, N]), of.Grid(M, N), of.Constellation.named(name)
    paths = ref.random_paths(rng, grid, 4, min(M - 1, 9), span is not None or M * N > 400)
    H = of.IdealChannel(grid, paths, span)
    is_data = rng.random((M, N)) < 0.8
    is_data[0, 0] = True
    layout = of.FrameLayout(is_data, ref.normal(rng, M, N) * ~is_data) if has_pilots else None
    y = of.awgn(H.apply(rng.choice(c.points, (2, M, N))), noise_var, rng=2)
    found = of.Gibbs().detect(y, H, noise_var, c, layout=layout, rng=1)
    plain = of.Gibbs().detect(y.reshape(2, -1), H.to_sparse(), noise_var, c, layout=layout, rng=1)
    assert (found.bits == plain.bits).all()
    assert found.cost == pytest.approx(plain.cost)
    ref.assert_close(found.llr, plain.llr, complex, 100)


@pytest.mark.parametrize("name", ["bpsk", "qpsk"])
def test_a_long_frame_whose_paths_lie_far_apart_in_doppler(simd, rng, name):
    grid, c = of.Grid(6, 320), of.Constellation.named(name)
    dopplers = np.array([-140.3, 3.6, 97.2]) * grid.doppler_resolution
    H = of.IdealChannel(
        grid, of.Paths([0.7, 0.5j, -0.5], np.arange(3) / grid.sample_rate, dopplers), 1
    )
    y = of.awgn(H.apply(rng.choice(c.points, grid.shape)), 0.2, rng=2)
    found = of.Gibbs().detect(y, H, 0.2, c, rng=1)
    ref.assert_close(found.llr, of.Gibbs().detect(y.ravel(), H.to_sparse(), 0.2, c, rng=1).llr)
