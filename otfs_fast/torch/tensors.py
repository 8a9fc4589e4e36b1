"""Arguments as checked tensors."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .. import _checks as check
from .._checks import Shape


def tensor(name: str, value: Any) -> Tensor:
    """By way of NumPy, since PyTorch would round Python's numbers to single precision."""
    if isinstance(value, Tensor):
        return value
    return torch.from_numpy(check.numeric(name, value).copy())


def signal(name: str, value: Any, shape: Shape) -> Tensor:
    """Complex, with these last axes. Single precision and less give single, all else double."""
    given = tensor(name, value)
    if given.shape[-len(shape) :] != shape:
        axes = ", ".join(map(str, shape))
        raise ValueError(f"{name} must have shape (..., {axes}), got {tuple(given.shape)}")
    is_single = (given.is_floating_point() or given.is_complex()) and given.real.itemsize <= 4
    return given.to(torch.complex64 if is_single else torch.complex128)
