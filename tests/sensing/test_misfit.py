"""Echoes that the radar's model, or its search, does not explain."""

import numpy as np
import pytest
import reference as ref

import otfs_fast as of

C = 299_792_458.0
GRID = of.Grid(32, 16, 312.5e3, 5.89e9)
WAVE, BIN = of.OFDM(GRID, 8), C / 2e7


def qpsk(rng, grid=GRID):
    return ref.turn(rng.integers(4, size=grid.shape) / 4 + 1 / 8)


def from_zero(wave, x, delay, speed):
    """The sum of each slot's subcarriers 0 to M - 1, at the times of the samples received."""
    (M, N), rate = wave.grid.shape, wave.grid.sample_rate
    slots = np.fft.fft(wave.modulate(x).reshape(N, -1)[:, -M:]) / M
    times = np.arange(wave.n_samples) - delay
    slot, offset = np.divmod(times, M + 8)
    sums = np.sum(slots[slot.astype(int)] * ref.turn(np.outer(offset - 8, np.arange(M)) / M), 1)
    return sums * (times >= 0) * ref.turn(2 * speed * 5.89e9 / C / rate * times)


@pytest.mark.parametrize("M", [32, 33])
@pytest.mark.parametrize("delay", [2.1, 4.5])
def test_subcarriers_from_zero(rng, M, delay):
    grid = of.Grid(M, 16, 1e7 / M, 5.89e9)
    wave, x = of.OTFS(grid, "cp", 8), qpsk(rng, grid)
    echo, targets = 0.5j * from_zero(wave, x, delay, 40), of.Targets(delay * BIN, 40, 0.5j)
    radar = of.Radar(wave, subcarriers="from-zero")
    assert abs(radar.echo(targets, x) - echo).max() < 1e-8
    found = radar.detect(echo, x)
    for name in ("ranges", "speeds", "gains"):
        assert getattr(found, name) == pytest.approx(getattr(targets, name), abs=1e-4)
    with pytest.warns(of.OtfsWarning, match="subcarriers='from-zero', 1 of these"):
        of.Radar(wave).detect(of.awgn(echo, 0.025, rng=1), x)
    with pytest.warns(of.OtfsWarning, match="subcarriers='centred'"):
        radar.detect(of.awgn(of.Radar(wave).echo(targets, x), 0.025, rng=1), x)


def test_the_map_and_the_bound_from_zero(rng):
    radar, x = of.Radar(WAVE, subcarriers="from-zero"), qpsk(rng)
    assert radar.map(from_zero(WAVE, x, 2.5, 0), x)[5, radar.map_axes()[1] == 0] == pytest.approx(1)
    values = np.array([[1, 0, 2.3, 10], [0, 0.7, 2.9, 60]])

    def echo(rows):
        return sum((a + 1j * b) * from_zero(WAVE, x, *place) for a, b, *place in rows)

    J = np.array([echo(values + d) - echo(values - d) for d in 1e-4 * np.eye(8).reshape(8, 2, 4)])
    expected = np.diag(np.linalg.inv(2 * (J.conj() @ J.T).real / 2e-4**2))[2::4] ** 0.5 * BIN
    bound = radar.bound(of.Targets(values[:, 2] * BIN, values[:, 3], [1, 0.7j]), x, 1)
    assert bound.range_std == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    ("near", "speed", "noise_var"), [(0, 0, None), (0, 2000, 1e-3), (10, -900, 1e-3)]
)
def test_an_echo_from_beyond_the_search_gets_its_range(rng, near, speed, noise_var):
    x, targets = qpsk(rng), of.Targets([40, 50 * BIN], [5, speed], [near, 1])
    echo = of.awgn(of.Radar(WAVE, 900).echo(targets, x), 1e-3, rng=1)
    with pytest.warns(of.OtfsWarning, match=r"from about 749\.5 m.*max_range"):
        of.Radar(WAVE).detect(echo, x, noise_var)


def test_the_echo_of_another_frame_is_unexplained(rng):
    radar = of.Radar(WAVE)
    with pytest.warns(of.OtfsWarning, match="100% of the echo is unexplained"):
        radar.detect(radar.echo(of.Targets(40, 5), qpsk(rng)), qpsk(rng), 1e-3)


def test_ghosts_that_cancel_are_named(rng):
    radar, x = of.Radar(WAVE), qpsk(rng)
    echo = radar.echo(of.Targets(40, 5), x) * np.linspace(
        -1, 1, WAVE.n_samples
    )  # a gain that drifts
    with pytest.warns(of.OtfsWarning, match="times the energy of the whole echo"):
        radar.detect(of.awgn(echo, 1e-3, rng=1), x)
