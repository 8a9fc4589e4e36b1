"""Plots, with matplotlib (the `plot` extra). Each function takes and returns `Axes`."""

from .curves import ber
from .files import save
from .images import channel, constellation, delay_doppler, matched_filter
from .patterns import pattern
from .peaks import papr
from .radar import range_speed, sensing
from .spectra import spectrum

__all__ = [
    "ber",
    "channel",
    "constellation",
    "delay_doppler",
    "matched_filter",
    "papr",
    "pattern",
    "range_speed",
    "save",
    "sensing",
    "spectrum",
]
