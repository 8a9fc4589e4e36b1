"""Settings as a paper's legend prints them."""

import re
from fractions import Fraction
from typing import Any

from .._units import with_unit

_NAMES: dict[str, dict[str, str]] = {
    "waveform": {"ideal": "ideal pulses", "zak": "Zak-OTFS", "dft-s-ofdm": "DFT-s-OFDM"},
    "detector": {"one-tap": "one tap", "gibbs": "Gibbs"},
    "estimator": {
        "none": "perfect CSI",
        "data-aided": "data-aided",
        "embedded": "embedded pilot",
        "pn": "PN pilot",
        "pn-index": "PN pilot (index model)",
        "read-off": "read-off",
    },
    "code": {"none": "uncoded"},
    "prefix": {"none": "no prefix"},
    "pulse": {"sinc": "sinc", "gaussian": "Gaussian", "gaussian-sinc": "Gaussian-sinc"},
    "profile": {"awgn": "AWGN", "flat": "flat fading"},
    "method": {
        **{name: f"{name} pilot" for name in ("embedded", "superimposed", "scattered", "point")},
        "spread": "spread pilot",
        "dmrs": "DMRS",
        "cfar": "CA-CFAR",
        "fit": "joint fit",
    },
    "doppler_model": {"jakes": "Jakes", "ray": "one ray a tap"},
}
# Whose other values are acronyms, unless they are a user's own class.
_ACRONYMS = "waveform", "beamformer", "detector", "estimator", "code", "prefix", "pulse"
# The text around a value, and the unit that it takes a prefix for.
_FORMS: dict[str, tuple[str, str]] = {
    "snr_db": ("Es/N0 = {} dB", ""),
    "ebn0_db": ("Eb/N0 = {} dB", ""),
    "speed_kmh": ("{} km/h", ""),
    "max_doppler": ("{} Doppler", "Hz"),
    "doppler_shift": ("{} Doppler shift", "Hz"),
    "subcarrier_spacing": ("{} spacing", "Hz"),
    "carrier_frequency": ("{} carrier", "Hz"),
    "carrier_offset": ("{} offset", "Hz"),
    "phase_noise": ("{} linewidth", "Hz"),
    "delay_spread": ("{} delay spread", "s"),
    "backoff_db": ("{} dB back-off", ""),
    "pilot_power_db": ("pilot at {} dB", ""),
    "pilot_snr_db": ("pilot SNR {} dB", ""),
    "M": ("M = {}", ""),
    "N": ("N = {}", ""),
    "tx_antennas": ("{} Tx", ""),
    "csi_age": ("{} old CSI", "s"),
    "csi_error_db": ("CSI error {} dB", ""),
    "rx_antennas": ("{} Rx", ""),
    "correlation": ("{} correlation", ""),
    "code_rate": ("rate {}", ""),
    "mcs": ("MCS {}", ""),
    "mcs_table": ("MCS table {}", ""),
    "rolloff": ("roll-off {}", ""),
    "solver": ("{} solver", ""),
    "target_range": ("{} m", ""),
    "target_speed": ("{} m/s", ""),
    "gain_model": ("{} gains", ""),
    "precision": ("{} precision", ""),
    "delay_model": ("{} delays", ""),
    **dict.fromkeys(("preset", "profile", "tap_table", "paths", "method", "rule"), ("{}", "")),
}
_COUNTED = {
    "iterations": "iteration",
    "decoder_iterations": "decoder iteration",
    "sweeps": "sweep",
    "restarts": "restart",
    "refits": "refit",
    "n_paths": "path",
    "targets": "target",
    "turbo_passes": "pass",
    "harq_transmissions": "transmission",
}


def _number(key: str, value: float, unit: str) -> str:
    if key == "code_rate" and float(ratio := Fraction(value).limit_denominator(16)) == value:
        return str(ratio)
    is_derived = key in ("snr_db", "ebn0_db", "code_rate")
    return with_unit(value, unit) if unit else f"{value:.{4 if is_derived else 6}g}"


def described(key: str, value: Any) -> str:
    words = key.rpartition(".")[2].replace("_", " ")
    if value is None:
        return f"no {'back-off' if key == 'backoff_db' else words}"
    if isinstance(value, bool):
        return words if value else f"no {words}"
    if isinstance(value, str):
        if value in _NAMES.get(key, ()):
            return _NAMES[key][value]
        if key in _ACRONYMS:
            return value.upper() if value.islower() else value
        if key == "constellation":
            return re.sub(r"^(\d+)(?=[QP])", r"\1-", value.upper()) if value != "custom" else value
        if key == "grid":
            return re.sub(r"\s*[xX]\s*", " \u00d7 ", value)
    if key in _COUNTED:
        noun = _COUNTED[key]
        return f"{value} {noun}{'' if value == 1 else 'es' if noun.endswith('s') else 's'}"
    form, unit = _FORMS.get(key, (f"{words} {{}}", ""))
    return form.replace("{}", _number(key, value, unit) if isinstance(value, float) else str(value))
