"""What was released keeps working: its names and flags, the counts of seeded links, and its files.

The files in data/released were written by the release that they are named after. Never edit them.
"""

import json
import math
from pathlib import Path

import numpy as np
import pytest
import surface

import otfs_fast as of
from otfs_fast.cli import main

FOLDER = Path(__file__).parent / "data/released"
RELEASES = [json.loads(path.read_text()) for path in sorted(FOLDER.glob("*.json"))]
# Their defaults say which release made a result, so they move with each.
STAMPS = "library_version", "revisions"
POSITIONAL = "POSITIONAL_OR_KEYWORD"
# Blocks whose numerics have changed since a release, on purpose. Every other link keeps its counts.
REVISED = (of.EP, of.DataAided, of.TransportBlock, of.MessagePassing, of.PNPilot, of.EmbeddedPilot)


def assert_accepts(name, released, present):
    by_name = {parameter[0]: parameter for parameter in present}
    for place, (argument, kind, *default) in enumerate(released):
        assert argument in by_name, f"{name} lost {argument}"
        if kind == POSITIONAL:
            assert present[place][:2] == [argument, kind], f"{name} moved {argument}"
        if default and argument not in STAMPS:
            assert by_name[argument][2:] == default, f"{name} changed the default of {argument}"
    for argument in by_name.keys() - {parameter[0] for parameter in released}:
        is_optional = by_name[argument][2:] or by_name[argument][1].startswith("VAR_")
        assert is_optional, f"{name} has a new required argument, {argument}"


def test_every_name_takes_what_it_took():
    present = surface.names()
    assert RELEASES
    for release in RELEASES:
        assert not release["names"].keys() - present.keys()
        for name, released in release["names"].items():
            if released is not None:
                assert_accepts(name, released, present[name])


def test_every_flag_is_there_with_its_default():
    present = surface.flags()
    for release in RELEASES:
        assert {flag: present.get(flag) for flag in release["flags"]} == release["flags"]


@pytest.mark.parametrize(
    "run",
    [run for release in RELEASES for run in release["counts"]],
    ids=lambda run: "-".join(map(str, [run["preset"], *run["settings"].values()])),
)
def test_seeded_counts(run):
    link = of.preset(run["preset"], **run["settings"])
    point = of.simulate(link, run["snr_db"], frames=run["frames"], seed=1).points[0]
    if not any(isinstance(block, REVISED) for block in (link.detector, link.estimator, link.code)):
        # Another instruction set rounds differently, which now and then changes a decision.
        assert point.bit_errors == pytest.approx(run["bit_errors"], rel=0.003, abs=2)
        return
    # The frames are the same, so only the marginal errors can come or go: at most a Poisson count.
    # A code's bit errors come a block at a time, so there the blocks are counted.
    name = "bit_errors" if link.code is None else "frame_errors"
    deviations = 3 if link.code is None else 0.5
    assert getattr(point, name) <= run[name] + deviations * math.sqrt(run[name])


@pytest.mark.parametrize("recording", sorted(FOLDER.glob("*/*.sigmf-meta")), ids=lambda p: p.stem)
def test_a_recording_decodes(recording, tmp_path):
    pytest.importorskip("sigmf")
    assert main(["receive", str(recording), "--out", str(tmp_path / "back")]) == 0
    assert (tmp_path / "back").read_bytes() == recording.with_name("message.txt").read_bytes()


def test_a_data_set_is_made_again(tmp_path):
    flags = "dataset --preset eva-realistic --grid 16x8 --snr 10 --frames 2 --seed 1 --out"
    assert main([*flags.split(), str(tmp_path / "again.npz")]) == 0
    with np.load(FOLDER / "bf4858b/dataset.npz") as old, np.load(tmp_path / "again.npz") as new:
        for key in set(old) - {"link", "seed", "library_version"}:
            np.testing.assert_allclose(new[key], old[key], atol=1e-5, err_msg=key)
