"""Gibbs, message passing and MRC from a channel's structure, against the same on its matrix."""

from dataclasses import replace

import numpy as np
import pytest
import reference as ref
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st

import otfs_fast as of
from otfs_fast.detection import forms
from otfs_fast.detection.arguments import checked_problem, normalized

QPSK = of.Constellation.named("qpsk")
PREFIXES = ["cp", "zp", "rcp", "rzp", "none"]


class Mixed(of.Precoded):
    """It keeps rows, and spreads each by a unitary matrix of its own."""

    def matrices(self):
        M, N = self.grid.shape
        return np.linalg.qr(ref.normal(np.random.default_rng(1), M, N, N))[0]

    def precode(self, x):
        return np.einsum("lnk,...lk->...ln", self.matrices(), x)

    def unprecode(self, samples):
        return np.einsum("lnk,...ln->...lk", self.matrices().conj(), samples)


def channel_of(rng, kind, prefix, M, N, delays, antennas=()):
    """With delays past the prefix, and on short slots past a whole slot."""
    grid = of.Grid(M, 1 << N.bit_length() - 1 if kind == "otsm" else N)
    paths = ref.random_paths(
        rng, grid, 4, min(4, M - 1 if kind == "ideal" else 4), delays == "whole"
    )
    if antennas:
        paths = of.Paths(ref.normal(rng, *antennas, 4) / 2, paths.delays, paths.dopplers)
    length = 0 if prefix == "none" else min(int(rng.integers(6)), grid.size)
    if kind == "ideal":
        span = int(rng.integers(2)) or None
        if antennas:
            return of.MimoChannel(grid, paths, doppler_span=span)
        return of.IdealChannel(grid, paths, span)
    if kind == "plain":
        wave = of.DFTsOFDM(grid, length)
    elif kind in ("otfs", "otsm", "mixed"):
        wave = {"otfs": of.OTFS, "otsm": of.OTSM, "mixed": Mixed}[kind](grid, prefix, length)
    else:
        wave = ref.make_waveform(kind, grid, length)
    model = "sampled" if delays == "sampled" else "continuous"
    return (of.MimoChannel if antennas else of.WaveformChannel)(wave, paths, delay_model=model)


def matrix_of(H):
    """By the channel's own map, which shares no code with the detectors' columns."""
    cells = np.prod(H.sent_shape)
    return H.apply(np.eye(cells).reshape(-1, *H.sent_shape), threads=1).reshape(cells, -1).T


@pytest.mark.filterwarnings("ignore::otfs_fast.OtfsWarning")
@pytest.mark.parametrize("kind", ["otfs", "otsm", "mixed", "plain", "ofdm", "afdm", "ideal"])
@settings(max_examples=10)
@given(
    prefix=st.sampled_from(PREFIXES),
    M=st.sampled_from([1, 2, 3, 7, 8]),
    N=st.sampled_from([1, 2, 3, 4, 9]),
    delays=st.sampled_from(["whole", "continuous", "sampled"]),
    antennas=st.sampled_from([(), (), (), (2, 1), (1, 2), (3, 2)]),
    name=st.sampled_from(["bpsk", "qpsk", "16qam"]),
    has_pilots=st.booleans(),
    has_prior=st.booleans(),
)
def test_the_structure_gives_what_the_matrix_gives(
    simd, kind, prefix, M, N, delays, antennas, name, has_pilots, has_prior
):
    rng, c = np.random.default_rng([M, N, len(prefix)]), of.Constellation.named(name)
    H = channel_of(rng, kind, prefix, M, N, delays, antennas)
    matrix, shape = matrix_of(H), H.sent_shape
    is_data = rng.random(shape) < (0.8 if has_pilots and not antennas else 1)
    is_data.flat[0] = True
    options = {"rng": 1, "threads": 1}
    if not is_data.all():
        options["layout"] = of.FrameLayout(is_data, ref.normal(rng, *shape) * ~is_data)
    if has_prior:
        options["prior_llr"] = rng.normal(size=(2, is_data.sum() * c.bits_per_symbol))
    y = H.apply(rng.choice(c.points, (2, *shape)), threads=1)
    y += 0.5 * ref.normal(rng, *y.shape)
    for detector in of.Gibbs(), of.MessagePassing(3, prune=0):
        found = detector.detect(y, H, 0.3, c, **options)
        plain = detector.detect(y.reshape(2, -1), matrix, 0.3, c, **options)
        ref.assert_close(found.llr, plain.llr, complex, 1e3)
        assert found.cost is None or found.cost == pytest.approx(plain.cost)


@pytest.mark.filterwarnings("ignore::otfs_fast.OtfsWarning")
def test_long_rows_give_what_the_matrix_gives(simd, rng):
    H = channel_of(rng, "otfs", "zp", 2, 195, "whole")
    y = of.awgn(H.apply(rng.choice(QPSK.points, (2, 195))), 0.3, rng=1)
    for detector in of.Gibbs(), of.MessagePassing(2, prune=0):
        found = detector.detect(y, H, 0.3, QPSK, rng=1)
        plain = detector.detect(y.ravel(), matrix_of(H), 0.3, QPSK, rng=1)
        ref.assert_close(found.llr, plain.llr, complex, 1e3)


@pytest.mark.parametrize("settings", [{"prefix": "rcp"}, {"waveform": "ofdm"}], ids=str)
def test_single_precision_draws_the_chain_of_double(simd, settings):
    link = of.preset("eva-realistic", M=40, N=19, subcarrier_spacing=60e3, **settings)
    H = link.channel(link.fading.draw(2, rng=1))
    x = ref.random_frames(np.random.default_rng(1), QPSK, 2, 40, 19)[1]
    y = of.awgn(H.apply(x), 0.1, rng=2)
    single, double = (
        of.Gibbs().detect(y.astype(dtype), H, 0.1, QPSK, rng=1) for dtype in (np.complex64, complex)
    )
    ref.assert_close(single.estimates, double.estimates, np.complex64, 10)


def test_columns_too_many_to_keep_are_made_again():
    link = of.preset("eva-realistic", M=300, N=8, prefix="rcp")
    H = link.channel(link.fading.draw(1, rng=1)[0])
    y = of.awgn(H.apply(ref.random_frames(np.random.default_rng(1), QPSK, 300, 8)[1]), 0.1, rng=2)
    found = of.Gibbs().detect(y, H, 0.1, QPSK, rng=1)
    assert found.cost == pytest.approx(np.sum(abs(y - H.apply(found.symbols)) ** 2))


@pytest.mark.filterwarnings("ignore::otfs_fast.OtfsWarning")
@pytest.mark.parametrize(
    ("kind", "prefix", "M", "N"),
    [(kind, prefix, 7, 4) for kind in ("otfs", "otsm", "mixed") for prefix in PREFIXES]
    + [("otfs", "cp", 2, 197), ("otfs", "rcp", 2, 200)],  # long rows are spread by an FFT
)
def test_an_mrc_pass_on_any_precoder_that_keeps_rows(simd, rng, kind, prefix, M, N):
    H = channel_of(rng, kind, prefix, M, N, "continuous")
    matrix, wave = matrix_of(H), H.waveform
    y = of.awgn(H.apply(rng.choice(QPSK.points, (M, N))), 0.3, rng=1)
    x, expected = of.OneTap().detect(y, H, 0.3, QPSK).symbols, np.empty((M, N), complex)
    spreading = wave.precode(np.repeat(np.eye(N)[:, None], M, axis=1))
    for row in range(M):
        # Each time sample's branches are combined by themselves.
        back = spreading[:, row].conj()
        columns = matrix[:, N * row : N * row + N] @ back
        combined = columns.conj().T @ (y.ravel() - matrix @ x.ravel())
        expected[row] = x[row] + back @ (combined / (abs(columns) ** 2).sum(axis=0))
        x[row] = 0.6 * QPSK.map(QPSK.demap(expected[row])) + 0.4 * expected[row]
    ref.assert_close(of.MRC(1, 0.6).detect(y, H, 0.3, QPSK).estimates, expected, slack=100)


def strong_matrix(H, noise_var):
    y = np.zeros(H.received_shape, complex)
    problem = normalized(checked_problem(y, H, noise_var, QPSK, None, None, 1))
    ((_, form),) = forms.forms_of(problem, 0.002)
    strong = np.zeros((y.size, problem.cells), complex)
    strong[form.indices, np.repeat(np.arange(problem.cells), np.diff(form.starts))] = form.values
    return strong, form.weak


@pytest.mark.filterwarnings("ignore::otfs_fast.OtfsWarning")
@pytest.mark.parametrize("antennas", [(), (2, 2)])
@pytest.mark.parametrize("delays", ["whole", "continuous", "sampled"])
@pytest.mark.parametrize("kind", ["afdm", "ocdm"])
def test_a_chirp_waveforms_strong_diagonals_are_exact(rng, kind, delays, antennas):
    H = channel_of(rng, kind, "rcp", 6, 20, delays, antennas)
    matrix, (strong, weak) = matrix_of(H), strong_matrix(H, 1.0)
    is_kept = strong != 0
    assert 0.01 < is_kept.mean() < 0.5
    ref.assert_close(strong[is_kept], matrix[is_kept])
    assert weak.power == pytest.approx(np.sum(abs(matrix - strong) ** 2) / len(matrix), rel=0.1)


def pruned_message_passing(matrix, is_edge, y, noise_var, iterations, damping):
    """QPSK, where a weak entry carries its symbol's whole belief instead of a message."""
    points, pmf = QPSK.points, np.full((*matrix.shape, 4), 0.25)
    weak_power = np.sum(abs(matrix * ~is_edge) ** 2) / len(y)
    belief, edges = pmf[0], matrix * is_edge
    for _ in range(iterations):
        means, variances = edges * (pmf @ points), abs(edges) ** 2 * (1 - abs(pmf @ points) ** 2)
        rest = y - (matrix - edges) @ (belief @ points) - means.sum(axis=1)
        noise = noise_var + weak_power * np.mean(1 - abs(belief @ points) ** 2)
        spread = variances.sum(axis=1, keepdims=True) - variances + noise
        linear = edges.conj() * (rest[:, None] + means) / spread
        total = linear.sum(axis=0)
        fresh = [np.exp(2 * (a[..., None] * points.conj()).real) for a in (total - linear, total)]
        pmf, belief = (
            damping * new / new.sum(axis=-1, keepdims=True) + (1 - damping) * old
            for new, old in zip(fresh, (pmf, belief), strict=True)
        )
    return total / (abs(edges) ** 2 / spread).sum(axis=0)


@pytest.mark.filterwarnings("ignore::otfs_fast.OtfsWarning")
@pytest.mark.parametrize("kind", ["otfs", "otsm", "mixed", "ofdm", "ideal"])
@pytest.mark.parametrize("prefix", ["cp", "rcp"])
def test_message_passing_cancels_weak_entries(simd, rng, kind, prefix):
    H = channel_of(rng, kind, prefix, 8, 9, "continuous")
    matrix = matrix_of(H)
    y = of.awgn(H.apply(rng.choice(QPSK.points, H.sent_shape)), 0.2, rng=1)
    is_edge = abs(matrix) ** 2 > 0.02 * 0.2
    expected = pruned_message_passing(matrix, is_edge, y.ravel(), 0.2, 3, 0.6)
    found = of.MessagePassing(3, prune=0.02).detect(y, H, 0.2, QPSK)
    ref.assert_close(found.estimates.ravel(), expected, slack=100)


@pytest.mark.parametrize("waveform", ["otfs", "afdm"])
@pytest.mark.parametrize("detector", [of.MessagePassing(), of.Gibbs(init="lmmse")], ids=repr)
def test_few_entries_leave_no_floor(monkeypatch, waveform, detector):
    monkeypatch.setattr(forms, "MOST_ENTRIES", 0)
    link = of.preset("eva-realistic", M=48, N=12, subcarrier_spacing=45e3, waveform=waveform)
    link = replace(link, detector=detector)
    assert of.simulate(link, 60, frames=3, seed=1, threads=1).points[0].bit_errors == 0


def test_gibbs_on_strong_entries_knows_its_true_cost_and_its_frames():
    link = of.preset("eva-realistic", M=48, N=12, subcarrier_spacing=45e3, waveform="afdm")
    H = link.channel(link.fading.draw(1, rng=1)[0])
    x = ref.random_frames(np.random.default_rng(1), QPSK, 3, 48, 12)[1]
    y = of.awgn(H.apply(x), 0.1, rng=2)
    found = of.Gibbs(init=x).detect(y, H, [0.1, 0.1, 0.2], QPSK, rng=1, threads=2)
    assert found.cost == pytest.approx(np.sum(abs(y - H.apply(found.symbols)) ** 2, axis=(1, 2)))
    assert np.mean(found.symbols != x) < 0.05


@pytest.mark.parametrize("detector", [of.MessagePassing(), of.Gibbs(sweeps=2**30)], ids=repr)
def test_an_interruption_between_sweeps_comes_out(monkeypatch, detector):
    def fail(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(forms.WeakEntries, "write_residual", fail)
    link = of.preset("eva-realistic", M=48, N=12, subcarrier_spacing=45e3, waveform="ocdm")
    with pytest.raises(KeyboardInterrupt):
        detector.detect(np.ones((48, 12)), link.channel(link.fading.draw(1, rng=1)[0]), 0.1, QPSK)


class Scrambled(of.Precoded):
    """It keeps no rows, so its entries are found by probing."""

    def precode(self, x):
        return np.einsum("il,...lk->...ik", scipy.linalg.dft(self.grid.M, "sqrtn"), x)

    def unprecode(self, samples):
        return np.einsum("il,...ik->...lk", scipy.linalg.dft(self.grid.M, "sqrtn").conj(), samples)


def test_any_other_precoders_strong_entries(rng):
    grid = of.Grid(16, 3)
    paths = ref.random_paths(rng, grid, 3, 2, False)
    H = of.WaveformChannel(Scrambled(grid, "cp", 2), paths, delay_model="continuous")
    matrix, (strong, weak) = matrix_of(H), strong_matrix(H, 1.0)
    ref.assert_close(strong, matrix * (abs(matrix) ** 2 > 0.002))
    assert weak.power == pytest.approx(np.sum(abs(matrix - strong) ** 2) / len(matrix))


@pytest.mark.parametrize("detector", [of.MessagePassing(), of.Gibbs(init="lmmse")], ids=repr)
@pytest.mark.parametrize("waveform", ["zak", "oddm"])
def test_shaped_pulses_go_by_their_strong_entries(waveform, detector):
    link = of.preset("eva-realistic", M=44, N=12, subcarrier_spacing=45e3, waveform=waveform)
    link = replace(link, detector=detector)
    assert of.simulate(link, 30, frames=1, seed=1, threads=1).points[0].bit_errors == 0
