"""The iterative steps on frames with many known cells, and with streams that outnumber antennas."""

import numpy as np
import pytest

import otfs_fast as of

QPSK = of.Constellation.named("qpsk")
ROWS = np.arange(32)[:, None] % 2 == np.zeros(8)
RRC = {"waveform": "zak", "pulse": "rrc", "rolloff": 0.1}


def frames_of(is_data, snr_db, frames, **settings):
    """The data's bits, a detector's first arguments, and the layout."""
    link = of.preset("eva-realistic", M=32, N=8, tx_antennas=2, **settings)
    data = of.Dataset(link, snr_db, frames=frames, seed=1)[:]
    H = link.channel(of.Paths(data["gains"], data["delays"], data["dopplers"]))
    is_data = np.broadcast_to(is_data, (2, 32, 8))
    y = data["y"] - H.apply(data["x"] * ~is_data)
    layout = of.FrameLayout(is_data, np.zeros(is_data.shape))
    return QPSK.demap(data["x"][:, is_data]), (y, H, data["noise_var"], QPSK), layout


@pytest.mark.parametrize(
    "settings",
    [{}, {"prefix": "zp"}, {"waveform": "afdm"}, {"waveform": "dft-s-ofdm"}, RRC],
    ids=str,
)
def test_known_rows_tell_two_senders_apart(simd, settings):
    bits, given, layout = frames_of(ROWS, 40, 2, **settings)
    for detector in of.EP(), of.LMMSE():
        assert (detector.detect(*given, layout=layout, threads=1).bits == bits).all()


@pytest.mark.parametrize(
    ("is_data", "settings"),
    [
        (ROWS, {}),
        (True, {"prefix": "zp"}),
        (np.stack([ROWS, ~ROWS]), {"rx_antennas": 2}),
        (ROWS, {"rx_antennas": 2, "correlation": "high"}),
    ],
    ids=["overloaded", "padded", "apart", "correlated"],
)
def test_lmmse_has_the_dense_solution_and_about_its_variance(simd, is_data, settings):
    _, (y, H, noise_var, _), layout = frames_of(is_data, 12, 1, precision="double", **settings)
    found = of.LMMSE().detect(y, H, noise_var, QPSK, layout=layout).solution
    kept = layout.is_data.ravel()
    matrix = of.MimoChannel(H.waveform, H.paths[0]).to_sparse().toarray()[:, kept]
    inverse = np.linalg.inv(matrix.conj().T @ matrix / noise_var[0] + np.eye(kept.sum()))
    errors = 1 / (1 + found.cell_precisions()[0, kept])
    means = inverse @ matrix.conj().T @ y.ravel() / noise_var[0]
    np.testing.assert_allclose(found.estimates[0, kept] * (1 - errors), means, atol=1e-4)
    # Three standard errors of a probe of each stream's cells.
    assert errors.mean() == pytest.approx(
        inverse.trace().real / kept.sum(), rel=3 / kept.sum() ** 0.5
    )


@pytest.mark.parametrize("settings", [{}, RRC], ids=str)
def test_correlated_senders_are_denoised_together_on_the_data_cells(simd, settings):
    """After two steps, the precisions are those of the estimates' true errors."""
    bits, given, layout = frames_of(ROWS, 10, 6, rx_antennas=2, correlation="high", **settings)
    found, kept = of.EP(2).detect(*given, layout=layout, threads=1).solution, layout.is_data.ravel()
    assert found.is_joint.all()
    errors = abs(found.estimates[:, kept] - QPSK.map(bits)) ** 2
    assert np.mean(errors * found.cell_precisions()[:, kept]) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("settings", [{"prefix": "zp"}, {"waveform": "dft-s-ofdm"}], ids=str)
def test_two_senders_to_one_antenna_make_no_more_errors_with_less_noise(settings):
    link = of.preset("eva-realistic", M=32, N=8, tx_antennas=2, detector="ep", **settings)
    noisy, quiet = of.simulate(link, [25, 50], frames=4, seed=1, threads=1).ber
    assert 0 < quiet < 1.1 * noisy
