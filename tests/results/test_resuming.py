"""Resuming knows a user's block by its values, and says when the receivers' numerics have moved."""

import json
import shutil
import threading
from dataclasses import dataclass, replace

import numpy as np
import pytest

import otfs_fast as of
from otfs_fast.results.result import REVISION

LINK = of.preset("eva-realistic", M=16, N=4)


class Tensor:
    """Like PyTorch's: its data is no attribute, and NumPy gets it only once it is detached."""

    __slots__ = ("__data", "__needs_gradient")

    def __init__(self, data, needs_gradient=True):
        self.__data, self.__needs_gradient = data, needs_gradient

    def detach(self):
        return Tensor(self.__data, False)

    def __array__(self, dtype=None, copy=None):
        if self.__needs_gradient:
            raise RuntimeError("detach it first")
        return np.array([self.__data])


class Network:
    def __init__(self, weight):
        self._parameters = {"weight": Tensor(weight)}

    def state_dict(self):
        return self._parameters


class Holder:
    def __init__(self, **attributes):
        vars(self).update(attributes)

    def __call__(self, samples):
        return samples


@dataclass(slots=True)
class Slotted:
    value: object


def capturing(value):
    return lambda samples: samples if value is not None else None


def with_constant(value):
    return eval(f"lambda samples: samples * {value} / {value}")


def resumed(first, second, tmp_path):
    for frames, block in enumerate((first, second), 1):
        link = replace(LINK, impairments=[block])
        result = of.simulate_to_file(tmp_path / "a.json", link, 9, frames=frames, threads=1)
    return result.points[0].frames


@pytest.mark.parametrize(
    "make",
    [
        lambda v: Holder(weight=Tensor(v)),
        lambda v: Holder(net=Network(v)),
        lambda v: Holder(_net=Network(v)),
        lambda v: Holder(layers=[{"a": Slotted(Tensor(v))}]),
        lambda v: capturing(Network(v)),
        lambda v: capturing(Tensor(v)),
        lambda v: capturing(str(v)),
        with_constant,
    ],
)
def test_changed_values_are_refused_and_equal_ones_resume(make, tmp_path):
    assert resumed(make(2), make(2), tmp_path) == 2
    with pytest.raises(ValueError, match=r"link\.impairments\[0\]"):
        resumed(make(2), make(3), tmp_path)


@pytest.mark.parametrize(
    ("first", "second", "cause"),
    [
        (Holder(_weights=np.ones(2)), Holder(_weights=np.zeros(2)), "keeps privately"),
        (capturing({"gain": 0.5}), capturing({"gain": 0.7}), "keeps privately"),
        (Holder(session=threading.Lock()), Holder(session=threading.Lock()), "cannot be read"),
    ],
)
def test_what_cannot_be_told_is_said(first, second, cause, tmp_path):
    with pytest.warns(of.OtfsWarning, match=f"may not be what the earlier result ran.*{cause}"):
        assert resumed(first, second, tmp_path) == 2


def test_a_private_counter_is_no_change(tmp_path):
    assert resumed(Holder(_calls=[1]), Holder(_calls=[1, 2]), tmp_path) == 2


def test_a_file_of_9a13cd8_opens_whole_and_resumes_with_one_notice(data, tmp_path):
    path = shutil.copy(data / "result-9a13cd8.json", tmp_path / "a.json")
    stored, entries = of.load_result(path), json.loads(path.read_text())["points"]
    for point, entry in zip(stored.points, entries, strict=True):
        for key in entry.keys() - {"sums", "peak_throughput"}:
            assert getattr(point, key) == pytest.approx(entry[key])
    links = {
        "known": of.preset("eva-realistic", M=32, N=8),
        "estimated": of.preset("eva-realistic", M=32, N=8, estimator="data-aided"),
        "coded": of.preset("eva-coded", M=32, N=8),
    }
    assert (stored.revisions, stored.link("estimated")) == ((2,), links["estimated"])
    with pytest.warns(of.OtfsWarning, match="numerics of revision 2") as notices:
        of.simulate_to_file(path, links, [4, 10], frames=28, seed=1)
    assert len(notices) == 1
    longer = of.simulate_to_file(path, links, [4, 10], frames=40, seed=1)
    assert longer.revisions == (2, REVISION)
    for before, after in zip(stored.points, longer.points, strict=True):
        assert (after.frames, after.bit_errors >= before.bit_errors) == (40, True)
    assert longer.points[2].nmse_low < stored.points[2].nmse < longer.points[2].nmse_high
