import subprocess
import sys

import pytest

PEAKS = """
import otfs_fast as of
for frames in (2000, 40_000):
    of.simulate(of.preset("paper-detection"), 13, frames=frames, threads=2)
    print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")
def test_memory_does_not_grow_with_frames(tmp_path):
    first, last = map(
        int, subprocess.check_output([sys.executable, "-c", PEAKS], cwd=tmp_path).split()
    )
    assert last < min(first + 30 * 1024, 300 * 1024)
