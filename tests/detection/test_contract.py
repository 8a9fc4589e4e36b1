"""What every detector promises."""

import pickle

import numpy as np
import pytest
import reference as ref
import scipy.sparse

import otfs_fast as of

GENERAL = [
    of.LMMSE(),
    of.EP(),
    of.Gibbs(),
    of.Gibbs("conventional", init="lmmse"),
    of.MessagePassing(),
]
CASES = [
    (d, kind) for d in GENERAL for kind in ("ideal", "zp", "rcp", "ofdm", "matrix", "windowed")
]
CASES += [(of.MRC(), "zp"), (of.MRC(), "rcp"), (of.OneTap(), "zp"), (of.OneTap(), "ofdm")]
every_case = pytest.mark.parametrize(
    ("detector", "kind"), CASES, ids=lambda v: v if isinstance(v, str) else type(v).__name__
)
GRID, QPSK = of.Grid(8, 6), of.Constellation.named("qpsk")
GENTLE = of.Paths([1, 0.02j], [0, 1 / GRID.sample_rate], [30, -70])


def channel(kind, paths):
    if kind in ("ideal", "matrix"):
        return of.IdealChannel(GRID, paths)
    if kind == "windowed":
        return of.WaveformChannel(
            of.OTFS(GRID, "cp", 2, rx_window=np.linspace(0.99, 1.01, 6)), paths
        )
    return of.WaveformChannel(ref.make_waveform(kind, GRID, 2), paths)


def detect(detector, kind, H, y, noise_var, c, **options):
    if kind == "matrix":
        H, y = H.to_sparse(), y.reshape(*y.shape[:-2], GRID.size)
    return detector.detect(y, H, noise_var, c, rng=1, **options)


@every_case
@pytest.mark.parametrize("name", ["bpsk", "8psk", "64qam"])
def test_shapes_precision_and_signs(rng, detector, kind, name):
    c, H = of.Constellation.named(name), channel(kind, GENTLE)
    bits, x = ref.random_frames(rng, c, 2, 3, 8, 6)
    found = detect(detector, kind, H, H.apply(x.astype(np.complex64)), 1e-4, c)
    assert found.symbols.shape == ((2, 3, 48) if kind == "matrix" else x.shape)
    assert (found.symbols.dtype, found.bits.dtype, found.llr.dtype) == (
        np.complex64,
        np.uint8,
        np.float32,
    )
    assert ((found.llr < 0) == found.bits).all()
    ref.assert_close(found.symbols.ravel(), c.map(found.bits).ravel(), np.complex64)
    # The randomized rule spoils about one symbol a sweep on purpose.
    assert np.mean(found.bits != bits) <= (0.03 if detector == of.Gibbs() else 0)
    assert pickle.loads(pickle.dumps(detector)) == detector
    assert (pickle.loads(pickle.dumps(found)).llr == found.llr).all()


@every_case
@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_nothing_is_nan(rng, detector, kind, dtype):
    singular = of.Paths([1, -1], [0, 1 / GRID.sample_rate], 0)
    for paths in (
        of.Paths(0, 0, 0),
        of.Paths([1, -1], 0, 0),
        singular,
        ref.random_paths(rng, GRID),
    ):
        H = channel(kind, paths)
        for name in ("bpsk", "16qam"):
            c = of.Constellation.named(name)
            y = H.apply(ref.random_frames(rng, c, 2, 8, 6)[1].astype(dtype))
            for added, told in [(100, 100), (1e-9, 1e-9), (0, 0), (1, 0), (0, 1e30)]:
                found = detect(detector, kind, H, of.awgn(y, added, rng=1), told, c)
                assert np.isfinite(found.llr).all()
                assert np.isfinite(found.estimates).all()


@every_case
def test_scaling_everything_changes_no_decision(rng, detector, kind):
    paths = ref.random_paths(rng, GRID)
    y = of.awgn(
        channel(kind, paths).apply(ref.random_frames(rng, QPSK, 8, 6)[1]), 0.1, rng=1
    ).astype(np.complex64)
    plain = detect(detector, kind, channel(kind, paths), y, 0.1, QPSK)
    for scale in (2.0**-70, 2.0**35):
        H = channel(kind, of.Paths(paths.gains * scale, paths.delays, paths.dopplers))
        found = detect(detector, kind, H, y * np.float32(scale), 0.1 * scale**2, QPSK)
        assert (found.bits == plain.bits).all()
        ref.assert_close(found.llr, plain.llr, np.float32, 100)


@every_case
def test_known_cells_stay_known(rng, detector, kind):
    is_data = np.ones((8, 6), bool)
    is_data[2:4], is_data[6, 1] = False, False
    layout, H = of.FrameLayout(is_data, np.eye(8, 6) * 5), channel(kind, GENTLE)
    bits = rng.integers(2, size=2 * is_data.sum())
    x = layout.place(QPSK.map(bits))
    found = detect(detector, kind, H, H.apply(x), 1e-3, QPSK, layout=layout)
    assert np.sum(found.bits != bits) <= (3 if detector == of.Gibbs() else 0)
    assert (found.symbols.reshape(8, 6)[~is_data] == x[~is_data]).all()
    assert found.llr.shape == bits.shape


@pytest.mark.parametrize("detector", [*GENERAL[:2], *GENERAL[3:], of.MRC(), of.OneTap()], ids=repr)
def test_a_strong_known_cell_does_not_interfere(rng, detector):
    H = channel("zp", of.Paths([1, 0.2], [0, 1 / GRID.sample_rate], [700, -2000]))
    layout = of.FrameLayout(np.arange(48).reshape(8, 6) != 20, np.full((8, 6), 300))
    bits = rng.integers(2, size=94)
    y = H.apply(layout.place(QPSK.map(bits)))
    assert (detector.detect(y, H, 0.01, QPSK, layout=layout, rng=1).bits == bits).all()


@every_case
def test_batches_and_threads_change_nothing(rng, detector, kind):
    paths = ref.random_paths(rng, GRID, batch=() if kind == "matrix" else (21,))
    H, noise_var = channel(kind, paths), rng.uniform(0.05, 0.3, 21)
    y = of.awgn(
        H.apply(ref.random_frames(rng, QPSK, 21, 8, 6)[1].astype(np.complex64)), noise_var, rng=1
    )
    one, two = (detect(detector, kind, H, y, noise_var, QPSK, threads=n) for n in (1, 2))
    assert (one.llr == two.llr).all()
    last = 0 if isinstance(detector, of.Gibbs) else 20  # its draws go by the place in the batch
    alone = H if kind == "matrix" else channel(kind, paths[last])
    ref.assert_close(
        detect(detector, kind, alone, y[last], noise_var[last], QPSK).llr, one.llr[last], np.float32
    )
    empty = detect(detector, kind, alone, y[:0], 0.1, QPSK)
    assert empty.bits.shape == empty.llr.shape == (0, 96)
    assert empty.symbols.size == 0


@pytest.mark.parametrize(
    ("detector", "kind"), [(of.MRC(), "ideal"), (of.MRC(), "ofdm"), (of.OneTap(), "matrix")]
)
def test_an_unsuited_detector_names_another(detector, kind):
    with pytest.raises(ValueError, match=r"use (EP|LMMSE)"):
        detect(detector, kind, channel(kind, GENTLE), np.ones((8, 6)), 0.1, QPSK)


@pytest.mark.parametrize("detector", GENERAL, ids=repr)
def test_bad_input_is_refused(detector):
    H, y = channel("ideal", GENTLE), np.ones((8, 6))
    for arguments, message in [
        ((y.T, H, 0.1, QPSK), r"y must have shape \(..., 8, 6\)"),
        ((y * np.nan, H, 0.1, QPSK), "y must be finite"),
        ((y * 1e12, H, 0.1, QPSK), "y, relative to H"),
        ((y, H, -0.1, QPSK), "noise_var must be at least 0"),
        ((y, H, np.inf, QPSK), "noise_var must be finite"),
        ((y, H, [1, 2], QPSK), "noise_var must be one value or one per frame"),
        ((y, H, 0.1, "qpsk"), "constellation must be of type Constellation"),
        ((y, GENTLE, 0.1, QPSK), "H must be an IdealChannel"),
        ((y.ravel(), H.to_sparse() * np.nan, 0.1, QPSK), "H must be finite"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            detector.detect(*arguments)


@pytest.mark.parametrize("detector", GENERAL, ids=repr)
@pytest.mark.parametrize(
    ("form", "field", "value"),
    [
        *((f, "indices", v) for f in ("csr", "csc", "bsr") for v in (-1, 4, 2**30)),
        *((f, "indptr", v) for f in ("csr", "csc") for v in (-1, 3, 99)),
        ("coo", "row", 4),
        ("coo", "col", -1),
    ],
)
def test_broken_indices_never_reach_a_kernel(detector, form, field, value):
    H = scipy.sparse.csr_array(np.eye(4)).asformat(form)
    getattr(H, field)[1] = value
    with pytest.raises(ValueError, match=r"H's .* must"):
        detector.detect(np.ones(4), H, 0.1, QPSK)


@pytest.mark.parametrize("detector", GENERAL, ids=repr)
def test_duplicate_entries_are_summed_and_left_alone(detector):
    H = scipy.sparse.csc_matrix(([3, 1, -5, 2], [0, 1, 0, 1], [0, 3, 4]), shape=(2, 2))
    found = detector.detect([1 + 1j, 2j], H, 0.1, QPSK, rng=1)
    assert H.data.tolist() == [3, 1, -5, 2]
    ref.assert_close(
        found.llr, detector.detect([1 + 1j, 2j], [[-2, 0], [1, 2]], 0.1, QPSK, rng=1).llr
    )
