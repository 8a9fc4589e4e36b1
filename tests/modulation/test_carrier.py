"""A waveform is worked out once."""

import otfs_fast as of
from otfs_fast.modulation.carrier import carrier_of


def test_a_users_precoder_is_probed_once():
    calls = []

    class Counting(of.Precoded):
        def precode(self, x):
            calls.append(x.shape)
            return x

        def unprecode(self, samples):
            return samples

    wave = Counting(of.Grid(4, 2))
    assert carrier_of(wave).precoder.keeps_rows
    assert calls
    calls.clear()
    assert carrier_of(wave).precoder.keeps_rows
    assert not calls
    assert carrier_of(Counting(of.Grid(4, 2))) is not carrier_of(wave)  # though they are equal
