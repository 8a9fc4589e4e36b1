"""Batches are sized by the memory that they take."""

import tracemalloc

import numpy as np
import pytest

import otfs_fast as of
from otfs_fast.engine import schedule
from otfs_fast.simulation import dataset

GRID, BUDGET = of.Grid(16, 8), 2**22
JAKES = of.Fading.named("EVA", 500.0, doppler_model="jakes")


class OwnShifts:
    """Each pair of antennas has its own Doppler shifts."""

    def draw(self, frames, *, rng, tx_antennas, rx_antennas):
        shape = frames, rx_antennas, tx_antennas, 12
        return of.Paths(np.full(shape, 12**-0.5), 0, rng.uniform(-500, 500, shape))


def peak_of(call):
    tracemalloc.start()
    try:
        return call(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.fixture(params=[JAKES, OwnShifts()], ids=["jakes", "own shifts"])
def link(request, monkeypatch):
    for module in (schedule, dataset):
        monkeypatch.setattr(module, "BYTES_PER_BATCH", BUDGET)
    wave = of.OFDM(GRID, 2)
    return of.Link(GRID, request.param, waveform=wave, tx_antennas=4, rx_antennas=4)


def test_a_data_set_takes_little_more_than_it_returns(link):
    frames, peak = peak_of(lambda: of.Dataset(link, 10, 32)[:])
    assert peak < 2 * BUDGET + sum(values.nbytes for values in frames.values())


def test_a_run_keeps_to_the_budget_with_the_same_counts(link):
    options = {"frames": 48, "threads": 1, "measures": {"m": lambda frames, _: frames["noise_var"]}}
    expected = of.simulate(link, 10, batch_size=48, **options)
    result, peak = peak_of(lambda: of.simulate(link, 10, **options))
    assert peak < 2 * BUDGET
    assert result == expected
