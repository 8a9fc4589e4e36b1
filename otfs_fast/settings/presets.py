"""Named links, and how settings change them."""

from collections.abc import Mapping
from decimal import Decimal
from typing import Any

from .. import _checks as check
from .._blocks import Settings
from .._units import SHARES, quantity, share
from ..link.link import Link
from ..link.users import MultiUser
from ..modulation.carrier import own_detector
from .changed_link import changed, prefix_of
from .link_settings import LINK_SETTINGS, check_key, chosen, link_from
from .users_settings import with_users

DEFAULTS: dict[str, Any] = {
    "M": 128,
    "N": 32,
    "subcarrier_spacing": 15e3,
    "carrier_frequency": 4e9,
    "constellation": "qpsk",
    "waveform": "otfs",
    "prefix": "cp",
    "profile": "EVA",
    "detector": "ep",
}
_PAPER = {"constellation": "bpsk", "waveform": "ideal", "detector": "gibbs"}
_REALISTIC = {"speed_kmh": 500.0}
PRESETS: dict[str, dict[str, Any]] = {
    "paper-detection": {
        **_PAPER,
        "subcarrier_spacing": 3750.0,
        "profile": "paper-detection",
        "max_doppler": 1851.0,
        "doppler_span": 4,
    },
    "paper-estimation": {
        **_PAPER,
        "M": 32,
        "profile": "paper-estimation",
        "rule": "conventional",
        "temperature": 2.0,
        "sweeps": 100,
        "estimator": "pn-index",
        "method": "peaks",
        "n_paths": 5,
        "report_error": False,
    },
    "eva-500kmh": {"prefix": "zp", "speed_kmh": 500.0, "round_delays": True},
    "eva-realistic": _REALISTIC,
    "zak-veh-a": {
        "M": 32,
        "N": 48,
        "subcarrier_spacing": 30e3,
        "waveform": "zak",
        "pulse": "gaussian-sinc",
        "profile": "Veh-A",
        "max_doppler": 815.0,
    },
    "eva-coded": {**_REALISTIC, "code": "ldpc", "code_rate": 0.5, "turbo_passes": 4},
    # Scenario 3-LTE500a of TS 36.141, whose 1944 Hz is that of 4.2 GHz.
    "train": {**_REALISTIC, "carrier_frequency": 4.2e9, "profile": "HST"},
    "satellite": {
        "carrier_frequency": 2e9,
        "profile": "NTN-TDL-C",
        "delay_spread": 100e-9,
        "speed_kmh": 120.0,
        "altitude": 600e3,
        "elevation_deg": 50.0,
        "wideband": True,
        "resample": True,
        "doppler_error": "0.1ppm",
    },
    # A source that closes at 2 m/s, and waves that move each path by up to 0.25 m/s.
    "underwater": {
        "N": 16,
        "subcarrier_spacing": 31.25,
        "carrier_frequency": 12e3,
        "wave_speed": 1500.0,
        "profile": "underwater",
        "doppler_shift": 16.0,
        "speed_kmh": 0.9,
        "wideband": True,
        "resample": True,
    },
    "nr-slot": {
        **_REALISTIC,
        "M": 624,
        "N": 14,
        "prefix_length": 44,
        "profile": "TDL-C",
        "delay_spread": 300e-9,
        "doppler_model": "jakes",
        "constellation": "16qam",
    },
    # The reference channel G-FR1-A4-9 of TS 38.104, as in its table 8.2.1.2-2.
    "nr-pusch": {
        "M": 624,
        "N": 14,
        "waveform": "ofdm",
        "prefix_length": 44,
        "profile": "TDLC300",
        "max_doppler": 100.0,
        "doppler_model": "jakes",
        "rx_antennas": 2,
        "estimator": "dmrs",
        "dmrs_symbols": "2+11",
        "code": "ldpc",
        "mcs": 16,
        "constellation": "16qam",
        "code_rate": 658 / 1024,
        "harq_transmissions": 4,
        "estimate_noise": True,
    },
}
# Giving one of these drops the others' values from the layers below.
_DISPLACES = {
    "max_doppler": ("speed_kmh",),
    "speed_kmh": ("max_doppler",),
    "constellation": ("mcs",),
    "code_rate": ("mcs",),
    "estimator": ("method", "n_paths", "report_error"),
}


def layered(base: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    changed = [key for key, value in overrides.items() if value != base.get(key)]
    dropped = {other for key in changed for other in _DISPLACES.get(key, ())}
    return {**{key: value for key, value in base.items() if key not in dropped}, **overrides}


def _in_base_unit(key: str, value: Any) -> Any:
    setting = LINK_SETTINGS[key]
    is_text = setting.kind is float and isinstance(value, str) and not share(key, value)
    return quantity(key, value, setting.unit) if is_text else value


def _in_hertz(settings: Mapping[str, Any]) -> dict[str, Any]:
    """With each share of the carrier or the spacing worked out."""
    worked = dict(settings)
    for key, value in settings.items():
        if found := share(key, value):
            whole, size = SHARES[found[1]]
            worked[key] = float(found[0] * size * Decimal(check.number(whole, settings[whole], 0)))
    return worked


def build_link(
    name: str | Link | MultiUser | None, overrides: Mapping[str, Any]
) -> tuple[Any, set[str]]:
    """The link or its users, and the overrides that had no effect on it."""
    for key in overrides:
        check_key(key, LINK_SETTINGS)
    overrides = {key: _in_base_unit(key, value) for key, value in overrides.items()}
    if isinstance(name, Link | MultiUser):
        kept = {**vars(name.grid), "prefix": prefix_of(name) or DEFAULTS["prefix"]}
        get = Settings(_in_hertz({**kept, **overrides}), overrides)
        return changed(name, get), set(overrides) - get.used
    named = {} if name is None else PRESETS[check.choice("preset", name, PRESETS)]
    base = {**DEFAULTS, **named}
    implied = {}
    if base["waveform"] == "ideal" and {"prefix", "prefix_length"} & overrides.keys():
        implied["waveform"] = "otfs"
    if {"code_rate", "mcs", "harq_transmissions", "turbo_passes"} & overrides.keys():
        implied["code"] = "ldpc"
    # A preset that names no detector leaves it to the waveform.
    own = "ideal" if "detector" in named else base["waveform"]
    waveform = chosen("waveform", overrides.get("waveform", own))
    if waveform and (detector := own_detector(waveform.block)):
        implied["detector"] = detector
    get = Settings(_in_hertz(layered({**base, **implied}, overrides)), overrides)
    return with_users(link_from(get), get), set(overrides) - get.used
