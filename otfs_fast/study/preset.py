"""One link from a name and the settings of a sweep."""

from typing import Any

from .. import _checks as check
from ..settings.link_settings import refuse_unused
from ..settings.presets import PRESETS, build_link
from .sweep import link_changes


def preset(name: str, **settings: Any) -> Any:
    """A named `Link`, or with the setting `users` an `Uplink` or a `Downlink`.

    Args:
        name: `eva-realistic`, `eva-coded`, `nr-slot`, `nr-pusch`, `eva-500kmh`, `zak-veh-a`,
            `train`, `satellite`, `underwater`, `paper-detection` or `paper-estimation`.
        **settings: Changes to it, by the keys of a scenario file. `profile` may be a `Fading`
            or `Paths`, and a number may be text with a unit, such as `"300ns"`. They are those
            of `sweep`, such as `grid="32x8"` and `tap_table`, with one value each.

    Examples:
        >>> of.preset("paper-detection", detector="ep", max_doppler=100).detector
        EP(iterations=20, damping=0.8, tolerance=1e-05, calibrate=True)
    """
    link, unused = build_link(check.choice("preset", name, PRESETS), link_changes(settings))
    refuse_unused(unused)
    return link
