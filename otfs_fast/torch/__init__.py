"""Waveforms and channels inside PyTorch. It needs the `torch` extra.

No other part of the library imports PyTorch.
"""

from .compiled import Channel, demodulate, modulate
from .path_channel import PathChannel

__all__ = ["Channel", "PathChannel", "demodulate", "modulate"]
