"""What estimators work out once for a link, against slower ways to the same."""

import numpy as np
import pytest
from scipy.signal import max_len_seq

import otfs_fast as of
from otfs_fast.estimation.data_aided import bem


@pytest.mark.parametrize("degree", range(2, 17))
def test_the_pn_pilot_is_scipys_m_sequence(degree):
    assert np.array_equal(of.pn_pilot(degree) < 0, max_len_seq(degree)[0])


def test_a_wide_bands_delay_basis_is_that_of_the_decomposition(monkeypatch):
    given = np.fft.fftfreq(bem.WIDE_BAND + 6), bem.BemRange(12.5, 0, False)
    _, functions, shares, _ = bem._delay_axis(*given)
    monkeypatch.setattr(bem, "WIDE_BAND", np.inf)
    _, expected, expected_shares, _ = bem._delay_axis(*given)
    np.testing.assert_allclose(shares, expected_shares, rtol=1e-7)
    overlaps = abs(functions.T @ expected) / len(functions)
    np.testing.assert_allclose(overlaps, np.eye(len(shares)), atol=1e-7)
