import pytest
from cases import Case, point_ber

import otfs_fast as of

FRAMES = {"paper-detection": 8192, "paper-estimation": 8192, "eva-500kmh": 4096}
FRAMES |= {"eva-realistic": 4096, "nr-slot": 256}


def run(link, frames, threads=1):
    return lambda: of.simulate(link, 13, frames=frames, threads=threads)


@pytest.mark.parametrize("part", ["one thread", "two threads", "detector alone", "single frame"])
@pytest.mark.parametrize("preset", FRAMES)
def test_whole_link(measure, preset, part):
    group, link, frames = f"{preset} at 13 dB, per frame", of.preset(preset), FRAMES[preset]
    if part == "detector alone":
        case = Case(preset, 13, 128)
        measure(group, "detector alone, known channel", case.detect, case.frames, case.ber)
    elif part == "single frame":
        measure(group, "link, latency of one frame", lambda: of.replay(link, 13, seed=0, frame=0))
    else:
        job = run(link, frames, 1 if part == "one thread" else 2)
        measure(group, f"link, {part}", job, frames, point_ber, rounds=3)


@pytest.mark.parametrize(
    ("preset", "settings", "estimator"),
    [
        *(("paper-estimation", {}, e) for e in ("none", "pn-index")),
        *(("paper-detection", {"prefix": "zp", "detector": "ep"}, e) for e in ("none", "pn")),
        *(
            ("paper-detection", {"prefix": "rcp", "detector": "ep"}, e)
            for e in ("none", "embedded")
        ),
        *(("eva-500kmh", {}, e) for e in ("none", "embedded")),
    ],
)
def test_estimated_channel(measure, preset, settings, estimator):
    link = of.preset(preset, **settings, estimator=estimator)
    group = f"Link on {', '.join([preset, *settings.values()])}, per frame"
    measure(group, f"estimator: {estimator}", run(link, 256), 256, point_ber)
