"""Any array-like works in every public function, and is never changed."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import otfs_fast as of

QPSK = of.Constellation.named("qpsk")


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def unaligned(array):
    return np.frombuffer(b"\0" + array.tobytes(), array.dtype, offset=1).reshape(array.shape)


FORMS = {
    "list": np.ndarray.tolist,
    "read-only": read_only,
    "strided": lambda a: np.repeat(a[..., ::-1], 2, axis=-1)[..., ::-2],
    "fortran": np.asfortranarray,
    "byte-swapped": lambda a: a.astype(a.dtype.newbyteorder()),
    "unaligned": unaligned,
}


def calls(form, frames, M, N):
    """Each function's result, with every array argument put into `form`."""
    rng, grid, passed = np.random.default_rng(1), of.Grid(M, N), []

    def arg(*shape, real=False, scale=1.0):
        values = rng.random(shape) + (0 if real else 1j * rng.random(shape))
        return same(values * scale)

    def same(values):
        passed.append((form(values), values.copy()))
        return passed[-1][0]

    paths = of.Paths(
        arg(frames, 2),
        arg(frames, 2, real=True, scale=0.9 / grid.sample_rate),
        arg(frames, 2, real=True),
    )
    wave, pilot = of.OTFS(grid, "cp", 1), same(of.pn_pilot(3))
    ideal, real = (
        of.IdealChannel(grid, paths),
        of.WaveformChannel(wave, paths, delay_model="sampled"),
    )
    layout = of.FrameLayout(same(np.ones((M, N), bool)), arg(M, N))
    taps = of.Taps(arg(frames, 2), same(np.array([0, 3])), arg(frames, 2, real=True))
    tall, spread = of.Grid(M + 1, N), of.Spread(0, 10.0)
    results = [
        of.isfft(arg(frames, M, N), window=arg(M, N)),
        of.sfft(arg(frames, M, N)),
        QPSK.map(same(rng.integers(2, size=(frames, 2 * M)))),
        QPSK.demap(arg(frames, M)),
        QPSK.llr(arg(frames, M), arg(frames, 1, real=True)),
        of.Constellation(arg(4)).points,
        of.awgn(arg(frames, M, N), arg(frames, real=True), rng=1),
        of.propagate(arg(frames, M), paths, grid.sample_rate),
        layout.place(arg(frames, M * N)),
        layout.extract(arg(frames, M, N)),
        *(
            of.channel_response(grid, paths, domain)
            for domain in ("time-frequency", "doppler-delay")
        ),
        of.Fading(arg(M, real=True), arg(M, real=True), 5.0).draw(frames, rng=1).gains,
        of.pilot_channel(pilot, taps),
        taps.to_paths(1e3, 7).gains,
        of.matched_filter(arg(frames, 7), pilot),
        of.matched_filter(arg(frames, M), arg(M)),
        of.estimate_taps(arg(frames, 7), pilot, 2).gains,
        of.estimate_taps(
            arg(frames, M), arg(M), 1, noise_var=arg(frames, real=True), refine=True
        ).gains,
        of.PNPilot(7, n_paths=1).estimate(arg(frames, 7), grid, spread, 0.1).error_var,
        *(
            of.EmbeddedPilot(m).estimate(arg(frames, M + 1, N), tall, spread, 1e-3).error_var
            for m in ("fractional", "threshold")
        ),
        of.ber_awgn(arg(frames, real=True)),
        of.ber_rayleigh(arg(frames, real=True)),
        of.matched_filter_bound(arg(frames, real=True), arg(M, real=True)),
        of.ebn0_to_snr_db(arg(frames, real=True), 2),
        of.simulate(of.Link(grid), arg(frames, real=True), frames=2, threads=1).ber,
        of.EP()
        .detect(arg(frames, M, N), ideal, 0.1, QPSK, prior_llr=arg(frames, 2 * M * N, real=True))
        .llr,
        of.Gibbs(init=arg(M, N)).detect(arg(frames, M, N), ideal, 0.1, QPSK, rng=1).llr,
        of.LMMSE().detect(arg(frames, M), arg(M, N), 0.1, QPSK).llr,
    ]
    for one in (wave, of.OFDM(grid, 1), of.OTFS(grid, "rzp", 1, tx_window=arg(M, N))):
        results += [one.modulate(arg(frames, M, N)), one.demodulate(arg(frames, one.n_samples))]
    for H in (ideal, real):
        results += [H.apply(arg(frames, M, N)), H.adjoint(arg(frames, M, N)), of.channel_error(H)]
        assert H.to_sparse().shape == H.as_operator().shape == (frames * M * N,) * 2
    for detector in (of.LMMSE(), of.EP(), of.Gibbs(), of.MessagePassing(), of.MRC(), of.OneTap()):
        results.append(
            detector.detect(arg(frames, M, N), real, arg(frames, real=True), QPSK, rng=1).llr
        )
    unbatched = [of.autocorrelation(arg(M)), of.cyclic_extension(arg(M), 2), results.pop(5)]
    assert all(len(result) == frames and np.isfinite(result).all() for result in results)
    assert all(np.array_equal(given, original) for given, original in passed)
    return results + unbatched


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_array_gives_the_same(form):
    for plain, other in zip(calls(np.copy, 3, 5, 4), calls(FORMS[form], 3, 5, 4), strict=True):
        assert plain.dtype == other.dtype
        assert np.array_equal(plain, other)


@pytest.mark.parametrize("frames", [0, 1, 2])
@given(M=st.integers(1, 6), N=st.integers(1, 6))
def test_every_shape_from_one_by_one_up(frames, M, N):
    assert calls(read_only, frames, M, N)[0].shape == (frames, M, N)


@pytest.mark.parametrize(
    ("given", "result"),
    [("f4", "c8"), (">c8", "c8"), ("f2", "c16"), ("i4", "c16"), ("?", "c16"), ("G", "c16")],
)
def test_the_signal_decides_the_precision(given, result):
    x, paths = np.ones((3, 1), given), of.Paths(np.complex64(1), 0, 0)
    assert of.IdealChannel(of.Grid(3, 1), paths).apply(x).dtype == result
    assert of.matched_filter(x.T, of.pn_pilot(2).astype(np.float32)).dtype == result


def test_objects_unpickled_from_unaligned_buffers():
    """Dask hands a worker its arrays as views into a message."""
    grid, buffers = of.Grid(8, 4), []
    points = of.Constellation([1, 2j, -3, 0.1 - 1j, 4, 5, 6j, 7])
    links = [
        of.Link(grid, of.Paths([1, 0.3j], [0, 1 / 120e3], [5, -7]), points, **options)
        for options in (
            {
                "detector": of.Gibbs(init=np.ones((8, 4))),
                "estimator": of.PNPilot(15, model="index"),
            },
            {"waveform": of.OTFS(grid, "zp", 1), "estimator": of.EmbeddedPilot()},
            {"waveform": of.OTFS(grid, "cp", 1, tx_window="hamming"), "estimator": of.PNPilot(15)},
            {"waveform": of.OFDM(grid, 1)},
        )
    ]
    data = pickle.dumps(links, protocol=5, buffer_callback=buffers.append)
    shifted = [memoryview(b"\0" + bytes(buffer.raw()))[1:] for buffer in buffers]
    for copy, link in zip(pickle.loads(data, buffers=shifted), links, strict=True):
        assert not copy.fading.gains.flags.aligned
        assert (
            of.replay(copy, 5, seed=1, frame=0).y.tobytes()
            == of.replay(link, 5, seed=1, frame=0).y.tobytes()
        )
