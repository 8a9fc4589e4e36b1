import baselines
import numpy as np
import pytest
from cases import Case

import otfs_fast as of


def through(case):
    wave = case.link.waveform
    sent = wave.modulate(case.x, threads=1)
    return wave.demodulate(
        of.propagate(sent, case.paths, wave.grid.sample_rate, threads=1), threads=1
    )


@pytest.mark.parametrize("side", ["otfs-fast", "NumPy and SciPy"])
def test_modulate_propagate_demodulate(measure, side):
    case = Case("eva-500kmh", 13, 32)
    wave, exact = case.link.waveform, case.link.channel(case.paths).apply(case.x.astype(complex))

    def baseline():
        return baselines.zp_link_numpy(
            case.x, case.paths, wave.grid.sample_rate, wave.prefix_length
        )

    measure(
        "Modulate, propagate and demodulate on eva-500kmh, per frame",
        side,
        baseline if side != "otfs-fast" else lambda: through(case),
        case.frames,
        lambda y: f"error {np.abs(y - exact).max():.0e}",
    )


@pytest.mark.parametrize("N", [32, 128, 512])
def test_scaling(measure, N):
    case = Case("eva-500kmh", 13, 1024 // N, N=N)
    group = "Modulate, propagate and demodulate, per 4096 symbols"
    measure(group, f"128 x {N}", lambda: through(case), 32)
