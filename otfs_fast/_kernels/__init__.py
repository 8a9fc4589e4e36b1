"""Compiled kernels: contiguous arrays in, caller-owned arrays out, the GIL released."""

import os
import sys
from importlib import import_module
from importlib.util import find_spec

if find_spec(f"{__name__}.runner") is None:
    raise ImportError(
        "otfs_fast was found as source code that has not been compiled: run Python from another "
        "folder to use the installed package, or install with 'pip install -e .'"
    )

# Under OMP_PROC_BIND or OMP_PLACES, loading OpenMP pins this thread to the first place.
if sys.platform == "linux":
    _cpus = os.sched_getaffinity(0)
    _places = import_module(f"{__name__}.runner").places()
    if _places and _cpus == _places[0]:  # another library has loaded it already
        _cpus = _cpus.union(*_places)
    if _cpus != os.sched_getaffinity(0):
        os.sched_setaffinity(0, _cpus)
