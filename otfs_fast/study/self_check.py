"""Runs the same seeded frames in each SIMD variant that the processor has, and compares them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .. import _checks as check
from .._checks import Array
from .._kernels import runner
from ..simulation.chain import run_batch
from ..simulation.trial import Trial
from .preset import preset

_SMALL = {"M": 64, "N": 16}
# Between them they run every family of kernels. Each is a preset, its settings and an SNR in dB.
LINKS: dict[str, tuple[str, dict[str, Any], float]] = {
    "EP": ("eva-realistic", {}, 10),
    "exact EP, double": ("eva-500kmh", {**_SMALL, "precision": "double"}, 8),
    "LDPC, data-aided": ("eva-coded", {**_SMALL, "estimator": "data-aided"}, 12),
    "AFDM, 16-QAM": ("eva-realistic", {**_SMALL, "waveform": "afdm", "constellation": "16qam"}, 16),
    "OFDM, phase noise": ("eva-realistic", {**_SMALL, "waveform": "ofdm", "phase_noise": 5}, 10),
    "2 x 2": ("eva-realistic", {**_SMALL, "tx_antennas": 2, "rx_antennas": 2}, 6),
    "Zak-OTFS": ("zak-veh-a", {}, 10),
    "Gibbs, ideal pulses": ("paper-detection", _SMALL, 12),
    "Gibbs": ("eva-realistic", {**_SMALL, "detector": "gibbs"}, 12),
    "message passing": ("eva-500kmh", {**_SMALL, "detector": "mp"}, 10),
    "MRC, embedded pilot": (
        "eva-500kmh",
        {**_SMALL, "detector": "mrc", "estimator": "embedded"},
        10,
    ),
    "PN pilot": ("paper-estimation", {"detector": "ep"}, 8),
}
FRAMES = 17  # a full vector of the widest variant, and one more
# Rounding moves samples by about 1e-6, and now and then a marginal decision. A fault moves most.
MAX_SAMPLE_GAP, MAX_BIT_GAP = 1e-4, 0.002


def _run(name: str) -> tuple[Array, Array]:
    """The received frames, and the bits decided."""
    start, settings, snr_db = LINKS[name]
    batch = run_batch(Trial(preset(start, **settings), snr_db, 1, False), 0, FRAMES)
    return batch.frames.capture.y, batch.output.bits


def variants_agree(report: Callable[[str], None]) -> bool:
    """Each is compared with the plainest. With only one, this shows just that it runs."""
    before, agree = runner.choice(), True
    try:
        with check.holding_warnings():
            runner.choose(runner.USABLE[0])
            expected = {name: _run(name) for name in LINKS}
            report(f"{runner.USABLE[0]}: {len(LINKS)} links ran")
            for variant in runner.USABLE[1:]:
                runner.choose(variant)
                wrong = [name for name in LINKS if not _is_same(_run(name), expected[name])]
                status = f"differs on {'; '.join(wrong)}" if wrong else "agrees on all"
                report(f"{variant}: {status}")
                agree &= not wrong
    finally:
        runner.choose(before)
    return agree


def _is_same(found: tuple[Array, Array], expected: tuple[Array, Array]) -> bool:
    gap = np.linalg.norm(found[0] - expected[0]) / np.linalg.norm(expected[0])
    return bool(gap < MAX_SAMPLE_GAP and np.mean(found[1] != expected[1]) < MAX_BIT_GAP)
