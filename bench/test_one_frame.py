"""What `detect` costs when another simulator's loop calls it frame by frame."""

import numpy as np
import pytest
from cases import Case

LINKS = [
    *(("paper-detection", detector) for detector in ("ep", "lmmse", "gibbs")),
    *(("eva-500kmh", detector) for detector in ("ep", "lmmse", "gibbs", "mrc")),
    ("eva-realistic", "ep"),
]


@pytest.mark.parametrize("calls", ["one batch", "a call a frame"])
@pytest.mark.parametrize(("preset", "detector"), LINKS)
def test_one_frame(measure, preset, detector, calls):
    case, rng = Case(preset, 13, 64, detector=detector), np.random.default_rng(4)
    link, options = case.link, (case.noise_var, case.link.constellation)
    if calls == "one batch":
        inputs = [(case.y, link.channel(case.paths))]
    else:
        inputs = [(y, link.channel(case.paths[i])) for i, y in enumerate(case.y)]

    def job():
        return [link.detector.detect(y, H, *options, rng=rng, threads=1).bits for y, H in inputs]

    measure(f"detect with {detector} on {preset}, per frame", calls, job, case.frames, case.ber)
