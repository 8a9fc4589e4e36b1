"""Random links, drawn from what the blocks and settings declare.

A setting joins by declaring `tried`, and a block by having a name. Each choice depends only on the
seed, the key and the value, so a new setting or value leaves a seed's other choices as they were.
"""

import random
from contextlib import suppress
from functools import cache

import otfs_fast as of
from otfs_fast._blocks import DECLARED
from otfs_fast.settings.link_settings import declared_settings
from otfs_fast.settings.presets import build_link

PRESET = "eva-realistic"
# These are always given, and any other setting with this chance.
ALWAYS = "M", "N", "constellation", "waveform", "profile", "delay_spread", "speed_kmh", "detector"
CHANCE = 1 / 3


def _luck(*names):
    return random.Random(repr(names)).random()


def _value(seed, key, setting):
    values = (True, False) if setting.kind is bool else setting.tried
    if key not in ALWAYS and _luck(seed, key) > CHANCE:
        return None
    return max(values, key=lambda value: _luck(seed, key, value), default=None)


def declared(settings, without=()):
    """Each `Setting`, as the blocks that these settings name declare it, but for some groups."""
    groups = (group for name, group in declared_settings().items() if name not in without)
    table = {key: one for group in groups for key, one in group.items()}
    for role in table.keys() & DECLARED.keys():
        if block := DECLARED[role].get(settings.get(role)):
            table |= block.settings
    return table


@cache
def drawn_settings(seed, without=(), **fixed):
    """Those of a link that is not refused: what would be is left out. None if `fixed` must be."""
    roles = {key: _value(seed, key, one) for key, one in declared({}, without).items()}
    wanted = {key: _value(seed, key, one) for key, one in declared(roles | fixed, without).items()}
    keys = [key for key, value in wanted.items() if value is not None and key not in fixed]
    keys.sort(key=lambda key: (key not in ALWAYS, _luck(seed, "order", key)))
    kept, unused = dict(fixed), None
    for key in 2 * keys:  # one may need another that comes later
        if key not in kept:
            with suppress(ValueError, TypeError):
                _, unused = build_link(PRESET, kept | {key: wanted[key]})
                kept[key] = wanted[key]
    if unused is None or unused & fixed.keys():
        return None
    return {key: value for key, value in kept.items() if key not in unused}


def link_of(settings, **changes):
    """None if it is refused, which it may be only here, when it is built."""
    try:
        return of.preset(PRESET, **{**settings, **changes})
    except (ValueError, TypeError):
        return None
