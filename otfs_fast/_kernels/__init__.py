"""Compiled kernels: contiguous arrays in, caller-owned arrays out, the GIL released."""
