import pytest
from hypothesis import given
from hypothesis import strategies as st

from otfs_fast._units import quantity, with_unit


@pytest.mark.parametrize(
    ("text", "base", "value"),
    [
        ("300ns", "s", 300e-9),
        ("0.3 \u00b5s", "s", 300e-9),
        ("2 microseconds", "s", 2e-6),
        ("3e-7", "s", 300e-9),
        ("4GHz", "Hz", 4e9),
        ("3.75\u00a0KHZ", "Hz", 3750),
        ("\u221248kHz", "Hz", -48e3),
        ("15_000", "Hz", 15e3),
        ("500 kmh", "km/h", 500),
        ("10m/s", "km/h", 36),
        ("3 dB", "dB", 3),
        (7, None, 7),
    ],
)
def test_quantities(text, base, value):
    assert quantity("x", text, base) == value


@pytest.mark.parametrize("text", ["4 ns", "GHz", "", "4,5GHz", "nan", "1e999", "4 G Hz"])
def test_a_wrong_unit_or_number_names_the_setting(text):
    with pytest.raises(ValueError, match="carrier must be"):
        quantity("carrier", text, "Hz")


@given(st.floats(1e-15, 1e15), st.sampled_from(["s", "Hz"]))
def test_what_is_printed_reads_back(value, base):
    assert quantity("x", with_unit(value, base), base) == pytest.approx(value, rel=1e-5, abs=0)
