"""Several users that are alike but for their power, from flat settings and back."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .. import _checks as check
from .._blocks import Setting, Settings
from ..adapters.users.allocation import ACCESS
from ..channel.correlation import MAX_STREAMS
from ..link.link import Link
from ..link.user import User
from ..link.users import Downlink, MultiUser, Uplink

DIRECTIONS: dict[str, type[MultiUser]] = {"uplink": Uplink, "downlink": Downlink}
USERS_SETTINGS = {
    "users": Setting(
        int,
        "how many; each user has the link's channel model and its number of terminal antennas",
        tried=(2, 3),
    ),
    "access": Setting(
        str, "for users: shared (the default), delay, doppler or interleaved", tried=ACCESS
    ),
    "power_step_db": Setting(
        float,
        "for users: the step in power from each to the next; the SNR is the first user's",
        unit="dB",
        tried=(-3.0, 10.0),
    ),
    "joint_detection": Setting(bool, "for users: if false, each takes the others for noise"),
}

# The link's settings that no longer describe all users, once one has its own block.
OWN_KEYS = {
    "fading": ("profile", "speed_kmh", "max_doppler"),
    "constellation": ("constellation",),
    "code": ("code", "code_rate"),
}


def with_users(link: Link, get: Settings) -> Link | MultiUser:
    if get("users") is None:
        return link
    count = check.integer("users", get("users"), 1, MAX_STREAMS)
    direction = check.choice("direction", get("direction") or "uplink", DIRECTIONS)
    step = check.number("power_step_db", get("power_step_db") or 0.0)
    antennas = link.tx_antennas if direction == "uplink" else link.rx_antennas
    users = [User(power_db=index * step + 0.0, antennas=antennas) for index in range(count)]
    return DIRECTIONS[direction](link, users, **get.given("access", "joint_detection"))


def stored_users(described: Mapping[str, Any]) -> dict[str, Any]:
    """What differs between users is `custom`, and so is a user's own choice of a block."""
    users = described["users"]
    steps = np.diff([0.0, *(one["power_db"] for one in users)])
    has_loss = any(one["path_loss_db"] for one in users)
    is_even = not (steps[0] or has_loss) and np.allclose(steps[1:], steps[-1])
    has_cells = any(one["cells"] is not None for one in users)
    found = {
        "users": len(users),
        "direction": described["type"].lower(),
        "access": "custom" if has_cells else described["access"],
        "power_step_db": round(float(steps[-1]), 9) if is_even else "custom",
        "joint_detection": described["joint_detection"],
    }
    counts = {one["antennas"] for one in users}
    antennas = "tx_antennas" if found["direction"] == "uplink" else "rx_antennas"
    found[antennas] = counts.pop() if len(counts) == 1 else "custom"
    for field, keys in OWN_KEYS.items():
        if any(one[field] is not None for one in users):
            found |= dict.fromkeys(keys, "custom")
    return found
