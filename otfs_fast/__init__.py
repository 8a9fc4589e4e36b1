"""Fast OTFS link simulation. The names in `__all__` are the public interface."""

from importlib import import_module
from typing import TYPE_CHECKING

from ._checks import OtfsWarning
from ._version import __version__
from .channel.antenna_array import AntennaArray
from .channel.beamformer import Beamformer
from .channel.cdl import CDL
from .channel.clusters import Clusters
from .channel.fading import Fading, FadingModel
from .channel.impairments import Amplifier, CarrierOffset, PhaseNoise
from .channel.impulse_response import ImpulseResponse
from .channel.noise import awgn, ebn0_to_snr_db
from .channel.orbit import Orbit
from .channel.paths import Paths, Spread
from .channel.propagation import propagate
from .channel.train import Train
from .coding.base import Code, Decoding
from .coding.convolutional import Convolutional
from .coding.ldpc import LDPC
from .coding.mcs import MCS, mcs, transport_block_size
from .coding.transport_block import TransportBlock
from .constellation import Constellation
from .detection.base import Detector
from .detection.ep import EP
from .detection.gibbs import Gibbs
from .detection.lmmse import LMMSE
from .detection.message_passing import MessagePassing
from .detection.ml import ML
from .detection.mrc import MRC
from .detection.one_tap import OneTap
from .detection.result import Detection
from .estimation.base import ChannelEstimate, Estimator
from .estimation.data_aided.estimator import DataAided
from .estimation.dmrs.estimator import DMRS
from .estimation.embedded.estimator import EmbeddedPilot
from .estimation.path_fit.matched_filter import matched_filter
from .estimation.path_fit.search import estimate_taps
from .estimation.pilot import Pilot
from .estimation.pn.estimator import PNPilot
from .estimation.pn.sequence import autocorrelation, cyclic_extension, pilot_channel, pn_pilot
from .estimation.pn.taps import Taps
from .estimation.shaped.read_off import ReadOff
from .grid import FrameLayout, Grid
from .modulation.chirps import AFDM, OCDM
from .modulation.oversampling import oversampled
from .modulation.papr import papr_db
from .modulation.precoded import Precoded
from .modulation.shaped import ODDM, ZakOTFS
from .modulation.spectrum import aclr_db
from .modulation.transforms import isfft, sfft
from .modulation.waveforms import OFDM, OTFS, OTSM, DFTsOFDM, Waveform
from .operators.error import channel_error
from .operators.ideal import IdealChannel
from .operators.mimo import MimoChannel
from .operators.response import channel_response
from .operators.waveform_channel import WaveformChannel
from .radio.offsets import SyncOffsets
from .runtime import show_config

# Blocks go above: they declare their settings on import, and what follows lists them.
# isort: split
from .link.link import Link
from .link.modem import Modem
from .link.receive import receive
from .link.stream import FoundFrames, ModemStream
from .link.transmitter import Transmission
from .link.user import User
from .link.users import Downlink, Uplink
from .receiver.reception import Reception

if TYPE_CHECKING:
    from . import plot
    from .engine.tally import Stop
    from .io.export import export_csv, export_mat
    from .io.path_set import read_impulse_response, read_paths
    from .io.tap_table import read_tap_table
    from .results.result import Point, Result
    from .sensing.radar import Radar
    from .sensing.scene import Scene
    from .sensing.targets import Targets
    from .simulation.dataset import Dataset
    from .simulation.replay import Frame, replay
    from .study.preset import preset
    from .study.result_files import load_result, save_result, simulate_to_file
    from .study.scenario import read_scenario
    from .study.sense import sense
    from .study.simulate import simulate
    from .study.sweep import sweep
    from .theory.closed_forms import ber_awgn, ber_rayleigh, matched_filter_bound
    from .theory.outage import outage_bound
    from .theory.rate import achievable_rate
    from .theory.union_bound import diversity_order, union_bound

# A program that only sends and receives never needs these, so they are loaded on first use.
_ON_FIRST_USE = {
    "engine.tally": ["Stop"],
    "io.export": ["export_csv", "export_mat"],
    "io.path_set": ["read_impulse_response", "read_paths"],
    "io.tap_table": ["read_tap_table"],
    "results.result": ["Point", "Result"],
    "sensing.radar": ["Radar"],
    "sensing.scene": ["Scene"],
    "sensing.targets": ["Targets"],
    "simulation.dataset": ["Dataset"],
    "simulation.replay": ["Frame", "replay"],
    "study.preset": ["preset"],
    "study.result_files": ["load_result", "save_result", "simulate_to_file"],
    "study.scenario": ["read_scenario"],
    "study.sense": ["sense"],
    "study.simulate": ["simulate"],
    "study.sweep": ["sweep"],
    "theory.closed_forms": ["ber_awgn", "ber_rayleigh", "matched_filter_bound"],
    "theory.outage": ["outage_bound"],
    "theory.rate": ["achievable_rate"],
    "theory.union_bound": ["diversity_order", "union_bound"],
}


def _load(name: str) -> object:
    if name == "plot":
        return import_module(".plot", __name__)
    for module, names in _ON_FIRST_USE.items():
        if name in names:
            return globals().setdefault(name, getattr(import_module(f".{module}", __name__), name))
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


if not TYPE_CHECKING:  # a type checker would then accept any name
    __getattr__ = _load


__all__ = [
    "AFDM",
    "CDL",
    "DMRS",
    "EP",
    "LDPC",
    "LMMSE",
    "MCS",
    "ML",
    "MRC",
    "OCDM",
    "ODDM",
    "OFDM",
    "OTFS",
    "OTSM",
    "Amplifier",
    "AntennaArray",
    "Beamformer",
    "CarrierOffset",
    "ChannelEstimate",
    "Clusters",
    "Code",
    "Constellation",
    "Convolutional",
    "DFTsOFDM",
    "DataAided",
    "Dataset",
    "Decoding",
    "Detection",
    "Detector",
    "Downlink",
    "EmbeddedPilot",
    "Estimator",
    "Fading",
    "FadingModel",
    "FoundFrames",
    "Frame",
    "FrameLayout",
    "Gibbs",
    "Grid",
    "IdealChannel",
    "ImpulseResponse",
    "Link",
    "MessagePassing",
    "MimoChannel",
    "Modem",
    "ModemStream",
    "OneTap",
    "Orbit",
    "OtfsWarning",
    "PNPilot",
    "Paths",
    "PhaseNoise",
    "Pilot",
    "Point",
    "Precoded",
    "Radar",
    "ReadOff",
    "Reception",
    "Result",
    "Scene",
    "Spread",
    "Stop",
    "SyncOffsets",
    "Taps",
    "Targets",
    "Train",
    "Transmission",
    "TransportBlock",
    "Uplink",
    "User",
    "Waveform",
    "WaveformChannel",
    "ZakOTFS",
    "__version__",
    "achievable_rate",
    "aclr_db",
    "autocorrelation",
    "awgn",
    "ber_awgn",
    "ber_rayleigh",
    "channel_error",
    "channel_response",
    "cyclic_extension",
    "diversity_order",
    "ebn0_to_snr_db",
    "estimate_taps",
    "export_csv",
    "export_mat",
    "isfft",
    "load_result",
    "matched_filter",
    "matched_filter_bound",
    "mcs",
    "outage_bound",
    "oversampled",
    "papr_db",
    "pilot_channel",
    "plot",
    "pn_pilot",
    "preset",
    "propagate",
    "read_impulse_response",
    "read_paths",
    "read_scenario",
    "read_tap_table",
    "receive",
    "replay",
    "save_result",
    "sense",
    "sfft",
    "show_config",
    "simulate",
    "simulate_to_file",
    "sweep",
    "transport_block_size",
    "union_bound",
]
