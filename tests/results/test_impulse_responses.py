from dataclasses import replace

import numpy as np
import pytest

import otfs_fast as of

GRID = of.Grid(16, 4)


def link_with(dtype, antennas):
    rng = np.random.default_rng(3)
    shifts = rng.uniform(-0.05, 0.05, (3, *antennas, 2, 4, 1))
    gains = np.exp(2j * np.pi * (shifts * np.arange(20) + rng.random(shifts.shape))).sum(-2)
    response = of.ImpulseResponse(gains.astype(dtype), np.array([-1, 1.5]) / GRID.sample_rate, 6e4)
    counts = dict(zip(("rx_antennas", "tx_antennas"), antennas, strict=False))
    wave = of.OTFS(GRID, "cp", 2)
    fading = response.normalized().after(1e-5)
    return of.Link(GRID, fading, waveform=wave, precision="double", **counts)


@pytest.mark.parametrize(("dtype", "antennas"), [(complex, ()), (np.complex64, (2, 2))])
def test_a_result_is_saved_rebuilt_and_resumed(dtype, antennas, tmp_path):
    link, path = link_with(dtype, antennas), tmp_path / "result.json"
    of.save_result(of.simulate(link, 4, frames=4, threads=1), path)
    earlier = of.load_result(path)
    rebuilt = earlier.link()
    assert rebuilt == link
    assert rebuilt.fading.gains.dtype == dtype
    resumed = of.simulate(rebuilt, 4, frames=9, resume=earlier, threads=1).points[0]
    whole = of.simulate(link, 4, frames=9, threads=1).points[0]
    assert (resumed.frames, resumed.bit_errors) == (9, whole.bit_errors)
    assert whole.bit_errors > 0
    of.export_csv(earlier, tmp_path / "result.csv")
    assert "impulse-response" in (tmp_path / "result.csv").read_text()
    with pytest.raises(ValueError, match=r"link\.fading\.start is"):
        of.simulate(replace(link, fading=link.fading.after(1e-6)), 4, frames=9, resume=earlier)
