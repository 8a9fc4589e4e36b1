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
