"""`EP(safeguards=False)` against the equations of docs/methods.md, for each linear step."""

from functools import cache

import numpy as np
import pytest
import reference as ref

import otfs_fast as of

LENGTH = 2


def spectral_mean(H, noise_var, period):
    """The iterative step's S: a mean over the subcarriers, and over the time within the slots."""
    (M, N), rate, paths = H.grid.shape, H.grid.sample_rate, H.paths
    places, weights = np.polynomial.legendre.leggauss(24)
    times = (LENGTH + period * np.arange(N)[:, None] + (M - 1 + M * places) / 2) / rate
    gains = paths.gains.reshape(*(paths.gains.shape[:-1] or (1, 1)), -1)
    delays, dopplers = (
        values.reshape(-1, gains.shape[-1])[0] for values in (paths.delays, paths.dopplers)
    )
    turns = np.exp(2j * np.pi * dopplers * (times[..., None] - delays))
    ramps = np.exp(-2j * np.pi * np.fft.fftfreq(M, 1 / rate)[:, None] * delays)
    response = np.einsum("rtp,nqp,mp->nmqrt", gains, turns, ramps)
    gram = response.conj().swapaxes(-1, -2) @ response / noise_var
    return lambda V: (
        np.einsum("nmqij,q->ij", np.linalg.inv(gram + np.linalg.inv(V)), weights) / (2 * M * N)
    )


@cache
def case(kind, shape, name, solver, senders=1, has_prior=False):
    """The arguments of `detect`, and the estimates and LLRs that the equations give."""
    rng, grid, c = np.random.default_rng(7), of.Grid(*shape), of.Constellation.named(name)
    noise_var, together, shared = 2.4 / c.points.size**1.2, None, None
    wave = grid if kind in ("ideal", "matrix") else ref.make_waveform(kind, grid, LENGTH)
    fading = of.Fading(np.arange(3) / grid.sample_rate, max_doppler=900.0)
    if senders == 1:
        paths = fading.draw(1, rng=3)[0]
        H = of.IdealChannel(grid, paths) if wave is grid else of.WaveformChannel(wave, paths)
    else:
        arrays = {"tx_antennas": senders, "rx_antennas": senders, "correlation": "high"}
        H, noise_var = of.MimoChannel(wave, fading.draw(1, rng=3, **arrays)[0]), noise_var / 4
        together = [[0, 1], [2]] if (senders, name) == (3, "16qam") else [list(range(senders))]
    matrix = H.to_sparse().toarray()
    bits = rng.integers(2, size=matrix.shape[1] * c.bits_per_symbol)
    y = of.awgn(matrix @ c.map(bits), noise_var, rng=1)
    prior = (1 - 2 * bits) + 2**0.5 * rng.normal(size=bits.size) if has_prior else None
    run = 1 if kind in ("ofdm", "matrix") else grid.size
    if solver == "exact" and kind in ("cp", "zp", "rcp"):
        run = grid.N
    elif solver == "iterative" and kind not in ("ideal", "ofdm"):
        shared = spectral_mean(H, noise_var, grid.M + LENGTH * (kind == "cp"))
    groups = np.arange(grid.size) // run
    expected = ref.ep(
        matrix,
        y,
        noise_var,
        c.points,
        3,
        0.7,
        groups,
        together,
        shared,
        0 if prior is None else prior,
    )
    given = (y, matrix) if kind == "matrix" else (y.reshape(H.received_shape), H)
    return (*given, noise_var, c), prior, expected


@pytest.mark.parametrize(
    "row",
    [
        *((kind, (18, 17), "16qam", "exact") for kind in ("ideal", "zp", "cp", "rcp", "afdm")),
        ("matrix", (7, 9), "8psk", "exact"),
        ("cp", (7, 9), "qpsk", "exact", 1, True),
        ("cp", (34, 9), "16qam", "iterative"),
        ("rcp", (34, 9), "qpsk", "iterative"),
        ("afdm", (18, 17), "8psk", "iterative", 1, True),
        ("ofdm", (34, 9), "16qam", "iterative"),
        ("ideal", (9, 17), "qpsk", "iterative", 2),
        ("cp", (17, 9), "16qam", "iterative", 2, True),
        ("afdm", (9, 9), "8psk", "iterative", 2),
        ("rcp", (9, 5), "qpsk", "iterative", 4),
        ("cp", (9, 5), "16qam", "iterative", 3),
        ("ofdm", (9, 9), "16qam", "iterative", 2, True),
        ("ofdm", (6, 5), "qpsk", "iterative", 3),
        ("ofdm", (6, 5), "16qam", "iterative", 3),
    ],
    ids=str,
)
def test_ep_without_safeguards_is_its_equations(simd, row):
    given, prior, (estimates, llr) = case(*row)
    found = of.EP(3, 0.7, 0, solver=row[3], safeguards=False).detect(*given, prior_llr=prior)
    np.testing.assert_allclose(found.estimates.ravel(), estimates, rtol=1e-5, atol=1e-5)
    is_exact = abs(llr + (0 if prior is None else prior)) < 40  # beyond, joint LLRs are max-log
    np.testing.assert_allclose(found.extrinsic_llr[is_exact], llr[is_exact], rtol=1e-5, atol=1e-5)
    np.testing.assert_allclose(found.extrinsic_llr, llr, rtol=0.05, atol=1e-5)


@pytest.mark.filterwarnings("ignore:prefix_length is")
def test_so_it_is_where_ofdms_slots_run_into_each_other(rng):
    grid, c = of.Grid(8, 5), of.Constellation.named("qpsk")
    fading = of.Fading(np.arange(3) / grid.sample_rate, max_doppler=900.0)
    paths = fading.draw(1, rng=3, tx_antennas=2, rx_antennas=2, correlation="high")[0]
    H = of.MimoChannel(of.OFDM(grid, 0), paths)
    y = of.awgn(H.apply(rng.choice(c.points, H.sent_shape)), 0.1, rng=1)
    matrix, groups = H.to_sparse().toarray(), np.arange(40)
    estimates, _ = ref.ep(matrix, y.ravel(), 0.1, c.points, 3, 0.7, groups, [[0, 1]])
    found = of.EP(3, 0.7, 0, safeguards=False).detect(y, H, 0.1, c)
    np.testing.assert_allclose(found.estimates.ravel(), estimates, rtol=1e-5, atol=1e-5)
