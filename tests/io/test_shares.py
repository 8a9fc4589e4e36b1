"""File systems that refuse things, and spreadsheets in other locales."""

import csv
import errno
import os
import subprocess
import sys
from unittest.mock import Mock

import pytest
from hypothesis import given
from hypothesis import strategies as st

import otfs_fast as of
from otfs_fast.io import files
from otfs_fast.io.export import write_csv

LINK = of.Link(of.Grid(8, 4))
RUN = {"link": LINK, "snr_db": [3, 5], "frames": 20, "threads": 1}


def refusal(code):
    return Mock(side_effect=OSError(code, os.strerror(code)))


@pytest.mark.parametrize(
    ("call", "code"), [("chmod", errno.EPERM), ("chmod", errno.ENOTSUP), ("fsync", errno.EINVAL)]
)
def test_a_share_without_modes_or_flushing_takes_a_result(tmp_path, monkeypatch, call, code):
    monkeypatch.setattr(os, call, refused := refusal(code))
    assert of.simulate_to_file(tmp_path / "r.json", **RUN) == of.load_result(tmp_path / "r.json")
    assert refused.called


def test_a_flush_that_fails_is_not_ignored(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "fsync", refusal(errno.EIO))
    with pytest.raises(OSError, match=r"r\.json"):
        of.simulate_to_file(tmp_path / "r.json", **RUN)
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(sys.platform == "win32", reason="needs fcntl")
@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_share_without_locks_takes_a_result_with_a_warning(tmp_path, monkeypatch, code):
    monkeypatch.setattr("fcntl.flock", refusal(code))
    with pytest.warns(of.OtfsWarning, match="has no locks"):
        result = of.simulate_to_file(tmp_path / "r.json", **RUN)
    assert [of.load_result(path) for path in tmp_path.iterdir()] == [result]


@pytest.mark.parametrize("patience", [0, 2], ids=["a slow reader", "a quick reader"])
def test_a_reader_on_windows_does_not_end_a_run(tmp_path, monkeypatch, patience):
    denied, replace = [PermissionError(errno.EACCES, "Access is denied")], os.replace

    def replace_unless_read(source, target):
        if denied and os.path.exists(target):
            raise denied.pop()
        replace(source, target)

    monkeypatch.setattr(files, "READER_PATIENCE_SECONDS", patience)
    monkeypatch.setattr(os, "replace", replace_unless_read)
    result = of.simulate_to_file(tmp_path / "r.json", **RUN)
    assert not denied
    assert {p.name: of.load_result(p) for p in tmp_path.iterdir()} == {"r.json": result}


def test_a_reader_that_never_leaves_costs_no_result(tmp_path, monkeypatch):
    earlier = of.simulate_to_file(tmp_path / "r.json", **{**RUN, "frames": 5})
    monkeypatch.setattr(files, "READER_PATIENCE_SECONDS", 0)
    monkeypatch.setattr(os, "replace", refusal(errno.EACCES))
    with pytest.raises(PermissionError, match="holds it open") as caught:
        of.simulate_to_file(tmp_path / "r.json", **RUN)
    (spare,) = tmp_path.glob("r-unsaved-*.json")
    assert spare.name in str(caught.value)
    assert of.load_result(spare) == of.simulate(**RUN)
    assert of.load_result(tmp_path / "r.json") == earlier


@given(st.lists(st.sampled_from([*';,\t\n\r "=+-@x', ";=", '\t"+']), max_size=6).map("".join))
def test_no_locale_finds_a_formula_in_a_csv_file(tmp_path, text):
    write_csv(tmp_path / "r.csv", ["n", text], [[1, text]])
    for delimiter in ",;\t":
        with (tmp_path / "r.csv").open(newline="") as file:
            cells = [cell for row in csv.reader(file, delimiter=delimiter) for cell in row]
        assert not [cell for cell in cells if cell.lstrip().startswith(tuple("=+-@"))]
    with (tmp_path / "r.csv").open(newline="") as file:
        assert next(csv.reader(file))[1].replace("'", "") == text


HOLDER = """
import os, sys
from otfs_fast.io.files import locked
with locked(sys.argv[1]):
    if not os.fork():
        print("forked", flush=True)
        sys.stdin.read()
        os._exit(0)
    os.wait()
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs fork")
def test_a_lock_ends_with_its_run_although_a_forked_worker_lives_on(tmp_path):
    command = [sys.executable, "-c", HOLDER, tmp_path / "r.json"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as run:
        assert run.stdout.readline() == b"forked\n"
        with pytest.raises(OSError, match="another run is writing"):
            of.simulate_to_file(tmp_path / "r.json", **RUN)
        run.kill()
        run.wait()
        of.simulate_to_file(tmp_path / "r.json", **RUN)
    assert [path.name for path in tmp_path.iterdir()] == ["r.json"]
