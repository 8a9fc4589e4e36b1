import numpy as np
import pytest
import reference as ref

import otfs_fast as of


def test_the_three_views(rng):
    grid = of.Grid(6, 5)
    paths = ref.random_paths(rng, grid, whole_delays=False)
    f, t = np.arange(6)[:, None] * 15e3, np.arange(5) / 15e3
    expected = sum(h * ref.turn(nu * t - (nu + f) * tau) for h, tau, nu in ref.each_path(paths))
    ref.assert_close(of.channel_response(grid, paths), expected)
    ref.assert_close(of.channel_response(grid, paths, "time-delay"), np.fft.ifft(expected, axis=0))
    impulse = ref.ideal_matrix(grid, paths)[:, 0].reshape(6, 5)
    ref.assert_close(of.channel_response(grid, paths, "doppler-delay"), impulse)


@pytest.mark.parametrize("kind", ["ideal", "zp", "rcp", "ofdm"])
def test_the_error_equals_the_dense_norm(rng, kind):
    grid = of.Grid(7, 4)
    (H, A), (He, B) = (
        ref.channel_and_matrix(kind, grid, ref.random_paths(rng, grid, n)) for n in (3, 2)
    )
    assert of.channel_error(H, He) == pytest.approx(np.linalg.norm(A - B))
    assert of.channel_error(H) == pytest.approx(np.linalg.norm(A))
    with pytest.raises(ValueError, match="on one grid"):
        of.channel_error(H, of.IdealChannel(of.Grid(8, 4), of.Paths(1, 0, 0)))


class Subcarriers(of.Precoded):
    """OFDM with any prefix."""

    def precode(self, x):
        return np.fft.ifft(x, axis=-2, norm="ortho")

    def unprecode(self, samples):
        return np.fft.fft(samples, axis=-2, norm="ortho")


@pytest.mark.filterwarnings("ignore:prefix_length is")
@pytest.mark.parametrize("model", ["continuous", "sampled"])
@pytest.mark.parametrize("shape", [(24, 3), (21, 1)])
@pytest.mark.parametrize(
    ("prefix", "length"), [("cp", 4), ("cp", 1), ("zp", 4), ("zp", 1), ("rcp", 4), ("rzp", 4)]
)
def test_a_waveforms_response_is_the_diagonal_between_its_cells(model, shape, prefix, length, rng):
    grid = of.Grid(*shape)
    delays = np.array([0, 0.5, 2, 3.3]) / grid.sample_rate
    paths = of.Paths(rng.normal(size=4) + 1j * rng.normal(size=4), delays, [900, -4e3, 0, 17e3])
    wave, cells = Subcarriers(grid, prefix, length), np.eye(grid.size).reshape(-1, *shape)
    y = of.WaveformChannel(wave, paths, delay_model=model).apply(cells)
    tails = y[:, grid.M :]  # of zero-padded slots, which are added onto their starts
    y = y[:, : grid.M] + (np.fft.fft(tails, grid.M, 1, "ortho") if tails.size else 0)
    expected = y.reshape(grid.size, -1).diagonal().reshape(shape)
    for one in (wave, of.OTFS(grid, prefix, length)):
        ref.assert_close(of.channel_response(one, paths, delay_model=model), expected)


@pytest.mark.parametrize("span", [None, 1])
def test_the_response_keeps_the_antennas_and_the_doppler_span(span):
    grid = of.Grid(6, 5)
    paths = of.Fading.named("EVA", 4e3).draw(3, rng=1, tx_antennas=2, rx_antennas=3)
    ones = of.sfft(np.ones(grid.shape))
    expected = of.isfft(of.IdealChannel(grid, paths, span).apply(ones))
    got = of.channel_response(grid, paths, doppler_span=span)
    assert got.shape == (3, 3, 2, 6, 5)
    np.testing.assert_allclose(got, expected, atol=1e-7)
