"""The combinations of blocks that cannot work. docs/refusals.md prints this table."""

from collections.abc import Callable
from typing import Any, NamedTuple

from .. import _checks as check
from ..adapters.blocks import Blocks
from ..adapters.users.alone import EachAlone
from ..channel.beamformer import Beamformer
from ..channel.correlation import MAX_STREAMS
from ..channel.paths import Spread
from ..detection.ep import EP
from ..detection.lmmse import LMMSE
from ..detection.mrc import MRC
from ..detection.one_tap import OneTap
from ..detection.slot_form import MAX_SPREADING
from ..estimation.data_aided.estimator import DataAided
from ..estimation.dmrs.estimator import DMRS
from ..estimation.embedded.estimator import EmbeddedPilot
from ..estimation.pilot import Pilot
from ..estimation.pn.estimator import PNPilot
from ..estimation.shaped.read_off import ReadOff
from ..modulation.shaped import ZakOTFS
from .beamforming import is_wideband


class Parts(NamedTuple):
    """What a link is made of. `uncorrelated` is its fading, if that takes no correlation."""

    blocks: Blocks
    uncorrelated: Any = None
    has_impairments: bool = False
    has_pilot_snr: bool = False
    transmissions: int = 1
    is_synchronized: bool = False
    is_wideband: bool = False
    has_users: bool = False
    impairs_sum: bool = False
    users_beamform: bool = False
    beamformer: Beamformer | None = None

    @property
    def estimator(self) -> Any:
        return None if self.blocks.estimator is None else self.blocks.estimator.block

    @property
    def waveform(self) -> str:
        carrier = self.blocks.carrier
        name = "ideal pulses" if carrier.is_ideal else type(carrier.wave).__name__
        return f"{name} with windows" if carrier.has_windows else name

    def precoder_is(self, *kinds: str) -> bool:
        """Whether symbols go onto slots, through no window, in one of these ways."""
        carrier = self.blocks.carrier
        if carrier.framing is None or carrier.has_windows:
            return False
        return any(getattr(carrier.precoder, kind) for kind in kinds)


class Refusal(NamedTuple):
    """`broken_by` names what breaks the rule, and is false for parts that keep it."""

    rule: str
    reason: str
    remedy: str
    broken_by: Callable[[Parts], Any]


def _is_ofdm(parts: Parts) -> bool:
    framing = parts.blocks.carrier.framing
    is_cyclic = framing and not framing.is_ideal and framing.prefix.wraps_slots
    return bool(is_cyclic and parts.precoder_is("is_spectral", "is_identity"))


def _is_too_long_for_mrc(parts: Parts) -> bool:
    """A user's precoder has a matrix for each row."""
    carrier = parts.blocks.carrier
    matrices = carrier.received_shape[0] if carrier.precoder and carrier.precoder.call else 1
    return matrices * carrier.grid.N**2 > MAX_SPREADING


def _interpolates_slots(parts: Parts) -> bool:
    carrier, estimator = parts.blocks.carrier, parts.blocks.estimator
    if estimator is None or carrier.framing is None or carrier.is_ideal:
        return False
    spread = estimator.spread
    return (
        isinstance(spread, Spread) and spread.delay_model == "sampled" and not spread.whole_delays
    )


def _has_cells(parts: Parts) -> bool:
    carrier = parts.blocks.carrier
    is_padded = carrier.windows[1] is not None and len(carrier.windows[1]) > carrier.grid.M
    return bool(carrier.precoder and (carrier.framing or carrier.shaping) and not is_padded)


def _hides_beams(parts: Parts) -> bool:
    carrier, estimator = parts.blocks.carrier, parts.blocks.estimator
    if parts.beamformer is None or estimator is None or is_wideband(parts.beamformer, carrier):
        return False
    is_cyclic = carrier.framing and (carrier.is_ideal or carrier.framing.prefix.wraps_slots)
    return not is_cyclic and bool(getattr(estimator.spread, "max_delay", True))


# A built-in block's rules are not its subclasses', which may work otherwise. Those that look at
# the pilot come last, since an estimator gives none on a link that it does not suit.
REFUSALS = (
    Refusal(
        f"a link has at most {MAX_STREAMS} streams",
        "each transmit antenna sends its own, and they are detected together",
        "use fewer `tx_antennas`, or a `Beamformer`",
        lambda p: p.blocks.arrays.senders > MAX_STREAMS and str(p.blocks.arrays.senders),
    ),
    Refusal(
        "`doppler_span` is for ideal pulses",
        "a waveform's samples meet the whole channel",
        "leave it out",
        lambda p: (
            p.blocks.medium.doppler_span is not None
            and not p.blocks.carrier.is_ideal
            and p.waveform
        ),
    ),
    Refusal(
        "the continuous delay model needs the waveform to have slots or shaped pulses",
        "nothing else says what lies between its samples",
        'derive it from `Precoded`, or use `delay_model="sampled"`',
        lambda p: p.blocks.medium.delay_model not in p.blocks.carrier.delay_models and p.waveform,
    ),
    Refusal(
        "impairments act on samples",
        "ideal pulses have none",
        "give a waveform such as OTFS",
        lambda p: p.has_impairments and p.blocks.carrier.is_ideal and p.waveform,
    ),
    Refusal(
        "`correlation` needs a `Fading`, or a model whose `draw` takes it",
        "other channels already fix how their antennas are related",
        "leave it out",
        lambda p: p.uncorrelated is not None and check.shown(p.uncorrelated),
    ),
    Refusal(
        "`MRC` needs OTFS without windows, OTSM, or another precoder that keeps rows",
        "it combines the delayed copies of each row's samples",
        "use `EP` or `LMMSE`",
        lambda p: (
            type(p.blocks.detector.block) is MRC
            and (p.blocks.carrier.is_ideal or not p.precoder_is("keeps_rows"))
            and p.waveform
        ),
    ),
    Refusal(
        f"`MRC` needs `N * N`, times the rows with a precoder of your own, "
        f"to be at most {MAX_SPREADING}",
        "it holds the map along the slots as a matrix",
        "use `EP` or `LMMSE`",
        lambda p: (
            type(p.blocks.detector.block) is MRC
            and _is_too_long_for_mrc(p)
            and f"N = {p.blocks.carrier.grid.N}"
        ),
    ),
    Refusal(
        "`MRC` needs delays that do not drift",
        "it takes each delay to read the same samples in every slot",
        "use `EP` or `LMMSE`",
        lambda p: (
            type(p.blocks.detector.block) is MRC
            and p.is_wideband
            and p.blocks.medium.slots is not None
            and "wideband paths"
        ),
    ),
    Refusal(
        "`OneTap` needs a built-in or a `Precoded` waveform",
        "nothing else says where its time-frequency cells are",
        "use `EP` or `LMMSE`",
        lambda p: (
            type(p.blocks.detector.block) is OneTap
            and p.blocks.carrier.precoder is None
            and p.waveform
        ),
    ),
    Refusal(
        "a beamformer needs a built-in or a `Precoded` waveform, and no window on zero padding",
        "nothing else says where its time-frequency cells are",
        "derive it from `Precoded`, or leave `rx_window` out",
        lambda p: p.beamformer and not _has_cells(p) and p.waveform,
    ),
    Refusal(
        "`MRC` takes no beamformer",
        "the weights spread each row over all the others",
        "use `EP` or `LMMSE`",
        lambda p: p.beamformer and type(p.blocks.detector.block) is MRC and "one",
    ),
    Refusal(
        "a beamformer's `predict` needs rectangular or ideal pulses",
        "shaped pulses give no response that belongs to one slot",
        "leave it out",
        lambda p: p.beamformer and p.beamformer.predict and p.blocks.carrier.shaping and p.waveform,
    ),
    Refusal(
        "an estimator behind a beamformer needs a cyclic prefix on each slot, or one subband",
        "weights that vary over the band act cyclically in a slot, as no path would",
        'use `prefix="cp"`, or `subband=None`',
        lambda p: _hides_beams(p) and p.waveform,
    ),
    Refusal(
        "synchronization takes no beamformer",
        "its preamble has no cells to weight",
        "leave one of them out",
        lambda p: p.is_synchronized and p.beamformer and "one",
    ),
    Refusal(
        "`turbo_passes` needs a code",
        "each pass starts from a decoder's output",
        "give `code`",
        lambda p: p.blocks.turbo_passes > 1 and p.blocks.code is None and "no code",
    ),
    Refusal(
        "`turbo_passes` needs a detector that takes `prior_llr`",
        "that is how the decoder's output reaches it",
        "use `EP`",
        lambda p: (
            p.blocks.turbo_passes > 1
            and not p.blocks.detector.takes_priors
            and check.shown(p.blocks.detector.block)
        ),
    ),
    Refusal(
        "`harq_transmissions` needs a code",
        "a decoder combines the transmissions",
        "give `code`",
        lambda p: p.transmissions > 1 and p.blocks.code is None and "no code",
    ),
    Refusal(
        "several users, or one on its own cells, have no HARQ",
        "each would repeat its blocks at other times",
        "leave `harq_transmissions` out",
        lambda p: p.has_users and p.transmissions > 1 and f"{p.transmissions} transmissions",
    ),
    Refusal(
        "several users, or one on its own cells, have no `sync`",
        "the search finds one transmitter's offsets",
        "put each user's offsets into its paths",
        lambda p: p.has_users and p.is_synchronized and "synchronization",
    ),
    Refusal(
        "a downlink's impairments must be at the receivers",
        "its users' signals are summed only after the channel",
        "leave out those of the transmitter",
        lambda p: p.impairs_sum and "one at the transmitter",
    ),
    Refusal(
        "an uplink has no beamformer",
        "that is the base's, which sends nothing there",
        "leave it out",
        lambda p: p.users_beamform and "one",
    ),
    Refusal(
        "users with different constellations need `EP`, `LMMSE` or `OneTap`",
        "other detectors take one alphabet",
        "give `joint_detection=False`, with which any will do",
        lambda p: (
            p.blocks.constellation.points.ndim > 1
            and not isinstance(p.blocks.detector, EachAlone)
            and type(p.blocks.detector.block) not in (EP, LMMSE, OneTap)
            and check.shown(p.blocks.detector.block)
        ),
    ),
    Refusal(
        "`EmbeddedPilot` needs ideal pulses or OTFS without windows",
        "it reads the paths from one cell's response in delay and Doppler",
        "use `DataAided` or `PNPilot`",
        lambda p: type(p.estimator) is EmbeddedPilot and not p.precoder_is("is_zak") and p.waveform,
    ),
    Refusal(
        "`PNPilot` needs rectangular or ideal pulses",
        "its chips have no pulse shape",
        "use `DataAided`",
        lambda p: type(p.estimator) is PNPilot and p.blocks.carrier.shaping and p.waveform,
    ),
    Refusal(
        "`DMRS` is for `OFDM` and `DFTsOFDM`",
        "its pilots lie on their subcarriers",
        "use `DataAided` (`data-aided`)",
        lambda p: type(p.estimator) is DMRS and not _is_ofdm(p) and p.waveform,
    ),
    Refusal(
        "`ReadOff` needs `ZakOTFS`",
        "it reads the taps of that waveform's twisted convolution",
        "use `DataAided`",
        lambda p: (
            type(p.estimator) is ReadOff
            and not isinstance(p.blocks.carrier.wave, ZakOTFS)
            and p.waveform
        ),
    ),
    Refusal(
        '`DataAided` and `DMRS` need integer delays or `delay_model="continuous"` on slots',
        "their basis does not model the interpolator",
        "round the delays, or leave `delay_model` out",
        lambda p: (
            isinstance(p.estimator, DataAided | DMRS)
            and _interpolates_slots(p)
            and "fractional delays and 'sampled'"
        ),
    ),
    Refusal(
        "an estimator is for single antennas unless its `pilot` takes `tx_antennas` or, with one "
        "sender, its `estimate` takes `rx_antennas`",
        "each sender needs a pilot of its own, and each receiver an estimate",
        "use `DataAided`",
        lambda p: (
            p.blocks.estimator
            and not p.blocks.estimator.suits_arrays
            and type(p.estimator).__name__
        ),
    ),
    Refusal(
        "synchronization needs a link with a waveform such as OTFS",
        "it searches the samples",
        "give `waveform`",
        lambda p: p.is_synchronized and p.blocks.carrier.is_ideal and p.waveform,
    ),
    Refusal(
        "synchronization needs a link with an estimator",
        "the offsets that are left become part of the channel",
        "use `DataAided` (`data-aided`)",
        lambda p: p.is_synchronized and p.estimator is None and "none",
    ),
    Refusal(
        "a beamformer needs its pilots in the frame, and sent with it",
        "only the frame's cells have weights",
        "use `DataAided` or `DMRS`",
        lambda p: (
            p.beamformer
            and (p.blocks.pilot.outside.size or type(p.blocks.pilot).send is not Pilot.send)
            and type(p.estimator).__name__
        ),
    ),
    Refusal(
        "a pilot outside the frame needs one transmit antenna",
        "several would send the same samples",
        "put the pilots in the frame",
        lambda p: (
            p.blocks.pilot.outside.size
            and p.blocks.arrays.senders > 1
            and str(p.blocks.arrays.senders)
        ),
    ),
    Refusal(
        "a pilot of the index model meets no impairments, and a radio cannot send it",
        "it is no part of the samples",
        "use the physical model (`pn`)",
        lambda p: (
            p.blocks.pilot.sequence is not None
            and (p.has_impairments or p.is_synchronized)
            and ("impairments" if p.has_impairments else "synchronization")
        ),
    ),
    Refusal(
        "`pilot_snr_db` needs a `PNPilot`",
        "it sets the power of a pilot outside the frame",
        "give other pilots `power_db`",
        lambda p: p.has_pilot_snr and not p.blocks.pilot.outside.size and check.shown(p.estimator),
    ),
)


def check_parts(parts: Parts) -> None:
    for rule, reason, remedy, broken_by in REFUSALS:
        if got := broken_by(parts):
            raise ValueError(f"{rule}, got {got}: {reason}; {remedy}".replace("`", ""))
