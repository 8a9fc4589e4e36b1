"""`import otfs_fast` loads little, and every public name is still there."""

import subprocess
import sys

import pytest

import otfs_fast as of


def test_slow_modules_wait_until_they_are_used():
    code = (
        "import sys, otfs_fast as of; assert set(of.__all__) <= set(dir(of)); print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    slow = [f"scipy.{name}" for name in ("fft", "io", "linalg", "ndimage", "sparse", "special")]
    slow += [f"otfs_fast.{name}" for name in ("engine", "io", "plot", "sensing", "study")]
    assert "otfs_fast.link" in loaded
    assert not set(slow) & set(loaded)


def test_every_public_name_loads_and_no_other():
    assert all(hasattr(of, name) for name in of.__all__)
    with pytest.raises(AttributeError, match="has no attribute 'simulat'"):
        _ = of.simulat


def test_a_run_s_seconds_count_no_import_of_scipy():
    code = """
import sys, otfs_fast as of
link = of.preset("zak-veh-a", grid="16x12", estimator="read-off")
before = set(sys.modules)
of.simulate(link, 10, frames=1)
print(*set(sys.modules) - before)
"""
    assert "scipy" not in subprocess.check_output([sys.executable, "-c", code], text=True)
