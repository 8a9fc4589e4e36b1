"""What a call costs when another simulator makes one a frame, and what the first one costs."""

import subprocess
import sys

import numpy as np
import pytest
from cases import Case

import otfs_fast as of
from otfs_fast.settings.presets import PRESETS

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


RECEIVERS = {
    "48 x 14 cells, told the channel": {"M": 48, "N": 14, "prefix_length": 4},
    "eva-coded with DataAided": {"estimator": "data-aided"},
}


@pytest.mark.parametrize("calls", ["one batch", "a call a frame"])
@pytest.mark.parametrize("stage", ["draw", "transmit", "receive"])
@pytest.mark.parametrize("name", RECEIVERS)
def test_link_calls(measure, name, stage, calls):
    link, frames, rng = of.preset("eva-coded", **RECEIVERS[name]), 64, np.random.default_rng(1)
    bits, paths = rng.integers(2, size=(frames, link.bits_per_frame)), link.fading.draw(64, rng=1)
    sent = link.transmit(bits).samples
    heard = of.propagate(sent, paths, link.grid.sample_rate, waveform=link.waveform)
    heard = of.awgn(heard, 0.1, rng=2)
    parts = [slice(None)] if calls == "one batch" else range(frames)
    inputs = [(bits[i], heard[i], None if link.estimator else paths[i]) for i in parts]
    call = {
        "draw": lambda *_: link.fading.draw(frames // len(parts), rng=rng),
        "transmit": lambda given, *_: link.transmit(given, threads=1).samples,
        "receive": lambda _, y, told: link.receive(y, paths=told, noise_var=0.1, threads=1).bits,
    }[stage]

    def check(outputs):
        return f"BER {np.mean(np.vstack(outputs) != bits):.1e}" if stage == "receive" else ""

    group = f"{stage} on {name}, per frame"
    measure(group, calls, lambda: [call(*one) for one in inputs], frames, check)


def in_a_new_python(code):
    """The seconds that it prints."""
    command = [sys.executable, "-W", "ignore", "-c", f"from time import perf_counter\n{code}"]
    return float(subprocess.check_output(command))


@pytest.mark.parametrize("module", ["numpy", "otfs_fast"])
def test_import(measure, module):
    code = f"start = perf_counter(); import {module}; print(perf_counter() - start)"
    times = []
    measure(
        "starting Python and importing",
        module,
        lambda: times.append(in_a_new_python(code)),
        check=lambda _: f"the import alone {min(times):.3f} s",
        rounds=7,
    )


FIRST = {name: f"{name!r}" for name in PRESETS} | {"nr-pusch, M=3276": "'nr-pusch', M=3276"}


@pytest.mark.parametrize("name", FIRST)
def test_first_frame(measure, name):
    """With the link's construction, and all that is loaded on first use."""
    code = (
        "import otfs_fast as of; start = perf_counter()\n"
        f"of.simulate(of.preset({FIRST[name]}), 10, frames=1, threads=1)\n"
        "print(perf_counter() - start)"
    )
    times = []
    measure(
        "starting Python and simulating one frame",
        name,
        lambda: times.append(in_a_new_python(code)),
        check=lambda _: f"after the import {min(times):.2f} s",
        rounds=3,
    )
