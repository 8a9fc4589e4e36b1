"""Flat settings as changes to a link that was built by hand."""

from dataclasses import replace
from typing import Any

from .. import _checks as check
from .._blocks import DECLARED, Context, Settings
from ..channel.cdl import CDL
from ..channel.fading import Fading
from ..channel.impulse_response import ImpulseResponse
from ..channel.paths import Paths
from ..link.joint import bare
from ..link.link import Link
from ..link.user import inherited_code
from ..link.users import MultiUser, Uplink
from .fading_settings import FADING_SETTINGS, build_fading, max_doppler_of, on_doppler_grid
from .link_settings import OFFSETS, constellation_of, context_of, is_filled, link_arguments
from .users_settings import with_users

# The rest of a link was made for its grid, and a preset is needed to make it anew.
_OF_THE_GRID = {"M", "N", "subcarrier_spacing", "carrier_frequency"}
_FIELDS = "tx_antennas", "rx_antennas", "correlation", "estimate_noise", "precision"


def _blocks(link: Link, context: Context, *roles: str) -> dict[str, Any]:
    """The link's own, unless a setting gives another."""
    names = {role: context.get(role) or getattr(link, role) for role in roles}
    return dict.fromkeys(roles) | link_arguments(context, **names)


def _fading(link: Link, get: Settings, is_estimated: bool) -> Any:
    fading, keys = link.fading, get.own & FADING_SETTINGS.keys() - {"direction"}
    if not keys:
        return fading
    if get("profile") is not None or isinstance(fading, Fading | Paths | ImpulseResponse):
        with_profile = Settings({"profile": fading, **get.values}, get.own)
        with_profile.used = get.used
        return build_fading(with_profile, link.grid, is_estimated=is_estimated)
    if isinstance(fading, CDL) and not (keys := keys - {"max_doppler", "speed_kmh"}):
        return replace(fading, max_doppler=max_doppler_of(get, link.grid) or 0.0)
    raise ValueError(
        f"{min(keys)} cannot change a link's {type(fading).__name__}; give a profile too, or a "
        "list of links"
    )


def _hardware(link: Link, context: Context) -> dict[str, Any]:
    """An impairment that a setting asks for takes the place of the link's of that kind."""
    get, impairments = context.get, list(link.impairments)
    for name, declared in DECLARED["impairment"].items():
        if name in get.own:
            impairments = [one for one in impairments if type(one) is not declared.block]
            impairments += [] if get(name) is None else [declared.build(context)]
    sync, offsets = link.sync, OFFSETS.arguments(get)
    if offsets:
        sync = OFFSETS.build(context) if sync is None else replace(sync, **offsets)
    return {"impairments": impairments, "sync": sync}


def _coded(link: Link, uncoded: Link, context: Context) -> Link:
    get, code = context.get, link.code
    if get("code") is None and get.given("code_rate", "mcs"):
        named = (one.name for one in DECLARED["code"].values() if one.block is type(code))
        code = next(named, "ldpc")  # type: ignore[assignment]
    elif code is not None:
        width = uncoded.constellation.bits_per_symbol
        streams = uncoded.coded_bits_per_frame // width, width, uncoded.arrays.senders
        code = inherited_code(link, *streams)
    if not (coding := link_arguments(context._replace(link=uncoded), code=get("code") or code)):
        return uncoded
    kept = {"turbo_passes": link.turbo_passes, "harq_transmissions": link.harq_transmissions}
    changes: dict[str, Any] = kept | coding
    return replace(uncoded, **changes)


def prefix_of(base: Link | MultiUser) -> str | None:
    """The kind that a waveform keeps if a setting names another waveform."""
    link = base.link if isinstance(base, MultiUser) else base
    return getattr(link.waveform, "prefix", None)


def changed(base: Link | MultiUser, get: Settings) -> Link | MultiUser:
    if isinstance(base, MultiUser):
        if "users" in get.own:
            raise ValueError("users needs a preset or a Link to start from, got several users")
        # A user has its own number of antennas, so the link's at that end would be ignored.
        end = "tx_antennas" if isinstance(base, Uplink) else "rx_antennas"
        if end in get.own:
            base = replace(base, users=[replace(one, antennas=get(end)) for one in base.users])
        return replace(base, link=changed(base.link, get), **get.given("access", "joint_detection"))  # type: ignore[arg-type]
    if keys := get.own & _OF_THE_GRID:
        raise ValueError(
            f"{min(keys)} needs a preset to start from, since a Link's blocks are made for its "
            f"grid; got a Link on {check.shown(base.grid)}"
        )
    is_estimated = is_filled("estimator", get("estimator") or base.estimator)
    fading = _fading(base, get, is_estimated)
    context = context_of(
        get, base.grid, fading, is_estimated=is_estimated, beamformer=base.beamformer
    )
    changes = _blocks(base, context, "estimator", "waveform", "detector", "beamformer")
    changes |= get.given(*_FIELDS, "delay_model" if changes["waveform"] else "doppler_span")
    changes |= _hardware(base, context)
    if changes["estimator"] is None:
        changes["pilot_snr_db"] = None
    uncoded = bare(
        base,
        fading=on_doppler_grid(fading, get, base.grid, changes["waveform"]),
        constellation=constellation_of(get) or base.constellation,
        **changes,
    )
    return with_users(_coded(base, uncoded, context), get)
