"""Up to an |LLR| of 8, bits must be wrong about as often as their LLRs claim."""

from dataclasses import replace

import numpy as np
import pytest
from llrs import by_band, link_of

import otfs_fast as of


def ratios(link, snr_db, frames=64):
    """For the bands 0-2, 2-4 and 4-8."""
    wrong, predicted = np.add.reduceat(by_band(link, snr_db, frames), [0, 1, 2], axis=1)
    assert predicted.min() > 50
    return wrong / predicted


@pytest.mark.filterwarnings("ignore:.*DataAided")
@pytest.mark.parametrize(
    ("row", "snr_db", "factor"),
    [
        (("one-tap", "otfs", "EVA", "64qam", "whole"), 33, 2),
        (("one-tap", "ofdm", "TDL-C", "256qam", "fractional"), 40, 2),
        (("one-tap", "afdm", "EVA", "16qam", "whole"), 29, 2),
        (("lmmse", "otfs", "TDL-C", "64qam", "fractional"), 25, 2),
        (("lmmse", "ofdm", "EVA", "256qam", "whole"), 31, 2),
        (("ep", "ofdm", "EVA", "16qam", "estimated"), 19, 4),
        (("ep", "otfs", "EPA", "qpsk", "estimated"), 9, 4),
        (("ep", "otfs", "ETU", "8psk", "whole"), 15, 2),
        (("ep", "otfs", "NTN-TDL-A", "16qam", "fractional"), 17, 2),
        (("ep", "afdm", "ETU", "16qam", "fractional"), 17, 2),
        (("ep", "otfs", "EVA", "64qam", "fractional"), 16, 2),
    ],
    ids=str,
)
def test_llrs_hold_within_a_factor(row, snr_db, factor):
    assert (abs(np.log(ratios(link_of(*row), snr_db))) < np.log([1.5, 2, factor])).all()


def test_without_its_scaling_ep_overstates_large_llrs():
    link = link_of("ep", "otfs", "ETU", "256qam", "fractional")
    plain = replace(link, detector=of.EP(calibrate=False))
    assert ratios(plain, 28, 32)[2] > 2.5 > ratios(link, 28, 32)[2]


def test_llrs_do_not_depend_on_the_precision():
    """At rest, rounding alone decides whether two rows' variances are equal."""
    grid, qam = of.Grid(32, 16), of.Constellation.named("16qam")
    paths = of.Fading(np.arange(4) * grid.delay_resolution).draw(12, rng=1)
    H = of.WaveformChannel(of.OTFS(grid, "cp", 3), paths)
    y = of.awgn(H.apply(np.random.default_rng(0).choice(qam.points, (12, 32, 16))), 0.03, rng=1)
    single, double = (of.EP().detect(y.astype(kind), H, 0.03, qam).llr for kind in "FD")
    assert np.median(abs(single / double - 1), axis=1).max() < 0.01


@pytest.mark.parametrize("detector", [of.LMMSE(), of.EP(), of.OneTap()], ids=repr)
def test_a_prior_of_zeros_is_no_prior(rng, detector):
    grid, qam = of.Grid(32, 16), of.Constellation.named("64qam")
    H = of.WaveformChannel(of.OTFS(grid, "cp", 1), of.Paths([1, 0.3], [0, 1 / grid.sample_rate], 0))
    given = of.awgn(H.apply(rng.choice(qam.points, (2, 32, 16))), 0.08, rng=1), H, 0.08, qam
    none = detector.detect(*given).extrinsic_llr
    zeros = detector.detect(*given, prior_llr=0 * none).extrinsic_llr
    np.testing.assert_allclose(zeros, none, atol=1e-9)


def test_a_channel_without_paths_tells_nothing():
    H = of.WaveformChannel(of.OTFS(of.Grid(8, 4), "cp", 1), of.Paths([], [], []))
    found = of.EP().detect(np.ones((8, 4)), H, 0.1, of.Constellation.named("qpsk"))
    assert abs(found.llr).max() < 1e-6


@pytest.mark.parametrize("receivers", [1, 2])
def test_each_row_of_chirps_has_its_own_gain(simd, receivers):
    grid, noise_var = of.Grid(26, 11), 0.1
    fading = of.Fading.named("ETU", 1850.0)
    H = of.MimoChannel(of.OCDM(grid, 3), fading.draw(1, rng=2, rx_antennas=receivers)[0])
    x = np.random.default_rng(1).choice([1, 1j, -1, -1j], H.sent_shape)
    found = of.LMMSE().detect(H.apply(x), H, noise_var, of.Constellation.named("qpsk")).solution
    matrix = H.to_sparse().toarray()
    left = np.linalg.inv(matrix.conj().T @ matrix / noise_var + np.eye(grid.size)).diagonal().real
    left = left.reshape(grid.shape).mean(axis=1)
    expected = (1 - left) / left
    assert expected.max() > 1.4 * expected.min()  # so no one value is within 12% of all
    np.testing.assert_allclose(found.precisions[0], expected, rtol=0.12)
    filtered = np.linalg.solve(
        matrix.conj().T @ matrix + noise_var * np.eye(grid.size),
        matrix.conj().T @ matrix @ x.ravel(),
    )
    unbiased = filtered.reshape(grid.shape) / (1 - left[:, None])
    np.testing.assert_allclose(found.estimates.reshape(grid.shape), unbiased, atol=0.08)
