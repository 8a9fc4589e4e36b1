"""In each band of |LLR| up to 8, bits must be wrong about as often as their LLRs claim."""

import pytest
from llrs import by_band, link_of


@pytest.mark.filterwarnings("ignore:.*DataAided")
@pytest.mark.parametrize(
    ("row", "snr_db"),
    [
        (("one-tap", "otfs", "EVA", "64qam", "whole"), 33),
        (("one-tap", "ofdm", "TDL-C", "256qam", "fractional"), 40),
        (("one-tap", "ofdm", "TDL-D", "64qam", "whole"), 33),
        (("one-tap", "afdm", "EVA", "16qam", "whole"), 29),
        (("lmmse", "otfs", "TDL-C", "64qam", "fractional"), 25),
        (("lmmse", "ofdm", "EVA", "256qam", "whole"), 31),
        (("ep", "ofdm", "EVA", "16qam", "estimated"), 19),
        (("ep", "ofdm", "TDL-C", "256qam", "estimated"), 31),
        (("ep", "otfs", "EPA", "qpsk", "estimated"), 9),
        (("ep", "otfs", "EPA", "qpsk", "whole"), 9),
        (("ep", "otfs", "TDL-C", "256qam", "fractional"), 31),
        (("ep", "otfs", "EVA", "64qam", "fractional"), 16),
        (("ep", "otfs", "EVA", "16qam", "fractional"), 17),
    ],
    ids=str,
)
def test_llrs_hold_within_a_factor_of_two(row, snr_db):
    """Or of three, with an estimated channel."""
    factor = 3 if "estimated" in row else 2
    wrong, predicted = by_band(link_of(*row), snr_db, 64)
    assert predicted.min() > 25
    assert (wrong < factor * predicted).all()
    assert (wrong > predicted / factor).all()
