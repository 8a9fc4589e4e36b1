"""Compiled kernels: contiguous arrays in, caller-owned arrays out, the GIL released."""

from importlib.util import find_spec

if find_spec(f"{__name__}.runner") is None:
    raise ImportError(
        "otfs_fast was found as source code that has not been compiled: run Python from another "
        "folder to use the installed package, or install with 'pip install -e .'"
    )
