import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import otfs_fast as of


@pytest.mark.parametrize("padding", [-1, 5.0, 1e-7 / 3, np.nan, np.inf])
def test_a_path_with_no_gain_is_ignored(padding):
    padded = of.Paths([[1, 0], [0.6, 0.8j]], [[1e-6, padding], [0, 2e-6]], [[5, padding], [0, 9]])
    assert padded.spread(1e6) == of.Spread(2e-6, 9, whole_delays=True)
    x = np.arange(6.0)
    assert np.allclose(of.propagate(x, padded, 1e6)[0], of.propagate(x, of.Paths(1, 1e-6, 5), 1e6))


def test_a_delay_that_another_frame_uses_is_no_padding():
    assert of.Paths([[1, 0], [0, 1]], [1e-6, 2e-6], 0).delays.tolist() == [[1e-6, 2e-6]] * 2
    with pytest.raises(ValueError, match="delays must be at least 0"):
        of.Paths([[1, 0], [0, 1]], [0, -1], 0)


@pytest.mark.parametrize("scale", [1e-200, 1e-4, 1e9])
def test_normalizing_keeps_the_frames_relative_powers(scale):
    paths = of.Paths(scale * np.array([[3, 4j], [5, 10]]), [0, 1e-6], 0).normalized()
    assert np.allclose(paths.gains, np.array([[3, 4j], [5, 10]]) / np.sqrt(75))
    assert paths.mean_power == pytest.approx(1)
    with pytest.raises(ValueError, match="some power"):
        of.Paths(0, 0, 0).normalized()


@given(st.integers(0, 2000), st.floats(1e3, 1e9))
def test_single_precision_delays_are_whole_to_their_precision(samples, rate):
    divided = np.float32(samples) / np.float32(rate)
    multiplied = np.float32(samples) * np.float32(1 / rate)
    assert of.Paths(1, [divided, multiplied], 0).spread(rate).whole_delays
    assert of.Fading(np.array([divided, multiplied])).spread(rate).whole_delays
    assert not of.Paths(1, np.float32((samples + 0.01) / rate), 0).spread(rate).whole_delays


def test_double_precision_delays_keep_their_small_fractions():
    assert not of.Paths(1, 3.0000001 / 1.92e6, 0).spread(1.92e6).whole_delays


@pytest.mark.parametrize("row", [(3,), (1, 3)])
def test_a_column_beside_a_row_is_refused_with_both_readings(row):
    with pytest.raises(ValueError, match=r"one channel of 3 paths.*3 channels of 3 paths"):
        of.Paths(np.ones((3, 1)), np.arange(3.0).reshape(row), 0)


def test_columns_of_paths_warn_with_both_readings():
    with pytest.warns(of.OtfsWarning, match=r"one channel of 3 paths.*3 channels of one path"):
        of.Paths(np.ones((3, 1)), np.arange(3.0)[:, None], 0)


@pytest.mark.parametrize(
    ("gains", "delays", "dopplers", "shape"),
    [
        ((3, 1), (), (3, 1), (3, 1)),
        ((3, 3), (3,), (3, 1), (3, 3)),
        ((3,), (3,), (4, 1), (4, 3)),
        ((3, 1, 1, 3), (3,), (3, 1, 1, 1), (3, 1, 1, 3)),
        ((3, 1, 1, 1), (3, 1, 1, 1), (), (3, 1, 1, 1)),
    ],
)
def test_axes_of_length_one_that_have_one_meaning_stay(gains, delays, dopplers, shape):
    rng = np.random.default_rng(1)
    assert of.Paths(*(rng.random(one) for one in (gains, delays, dopplers))).gains.shape == shape
