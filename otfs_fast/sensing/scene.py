"""What a sensing study repeats: a radar, its data frames, and the targets around it."""

from dataclasses import KW_ONLY, dataclass

import numpy as np

from .. import _checks as check
from .._blocks import stored
from .._random import Streams
from ..adapters.blocks import constellation_named
from ..constellation import Constellation
from .radar import MAX_TARGETS, Radar
from .targets import Targets, unchecked_targets

GAIN_MODELS = ("steady", "rayleigh", "fixed")


@stored
@dataclass(frozen=True)
class Scene:
    """A radar that sends random data at some targets. `simulate` takes it in place of a link.

    The SNR is that of a target with a gain of 1, for each symbol and each receive antenna. A target
    counts as detected if the radar reports one within a bin of it in range, speed and angle. Each
    report counts for only one target. Each point has these `measures`:

    - `detection`: the share of the targets that were detected. Its `ber` is the share missed.
    - `false_alarm`: the share of frames in which anything else was found.
    - `range_mse`, `speed_mse` and with antennas `angle_mse`: the mean square errors of the
      detected targets, in metres, m/s and radians.
    - `range_crb`, `speed_crb`, `angle_crb`: the mean Cramer-Rao variance of those same targets.
      Each deviation, like each error, counts for no more than a bin.

    Args:
        radar: With its waveform, limits and method.
        targets: One set; it may be empty.
        range_width: Each range is drawn uniformly from an interval this wide around it, in metres.
        speed_width: Likewise, in m/s.
        angle_width: Likewise, in radians.
        gain_model: `"steady"` keeps each gain's size and draws its phase; `"rayleigh"` draws it
            from a complex Gaussian of that power (Swerling I); `"fixed"` leaves it as it is.
        constellation: Of the data: a `Constellation` or its name.
        known_noise: Whether the radar is told the noise's variance.

    Examples:
        >>> radar = of.Radar(of.OTFS(of.Grid(32, 16, 312.5e3, 5.89e9), "cp", 8))
        >>> scene = of.Scene(radar, of.Targets(60, 20), range_width=30)
        >>> of.simulate(scene, snr_db=0, frames=20).points[0].measures["detection"].mean
        1.0
    """

    radar: Radar
    targets: Targets
    _: KW_ONLY
    range_width: float = 0.0
    speed_width: float = 0.0
    angle_width: float = 0.0
    gain_model: str = "steady"
    constellation: Constellation = "qpsk"  # type: ignore[assignment]
    known_noise: bool = False

    def __post_init__(self) -> None:
        radar = check.instance("radar", self.radar, Radar)
        targets = check.instance("targets", self.targets, Targets)
        if targets.batch_shape:
            raise ValueError(f"targets must be one set, got a batch {targets.batch_shape}")
        kept = targets.gains != 0
        check.integer("the number of targets", kept.sum(), 0, MAX_TARGETS)
        names = "ranges", "speeds", "gains", "angles"
        targets = unchecked_targets(**{name: vars(targets)[name][kept] for name in names})
        check.set_fields(
            self,
            targets=targets,
            range_width=check.number("range_width", self.range_width, 0),
            speed_width=check.number("speed_width", self.speed_width, 0),
            angle_width=check.number("angle_width", self.angle_width, 0),
            gain_model=check.choice("gain_model", self.gain_model, GAIN_MODELS),
            constellation=constellation_named(self.constellation),
            known_noise=check.flag("known_noise", self.known_noise),
        )
        if not kept.any():
            return
        if (nearest := targets.ranges.min()) < self.range_width / 2:
            raise ValueError(
                f"range_width must be at most {2 * nearest:g} m, twice the nearest range; "
                f"got {self.range_width:g} m"
            )
        if (widest := abs(targets.angles).max() + self.angle_width / 2) > np.pi / 2 + 1e-6:
            raise ValueError(
                f"the angles with their width must be within +-pi/2 radians, got {widest:g}"
            )
        farthest = targets.ranges.max() + self.range_width / 2
        radar.check_reach(Targets(farthest, abs(targets.speeds).max() + self.speed_width / 2))

    def draw(self, frames: int, streams: Streams) -> Targets:
        """The targets of consecutive frames."""
        targets, count = self.targets, self.targets.gains.size
        uniform = streams.uniform(frames, 5 * count).reshape(frames, 5, count).swapaxes(0, 1)
        gains = targets.gains * np.ones((frames, 1))
        if self.gain_model != "fixed":
            gains *= np.exp(2j * np.pi * uniform[3])
        if self.gain_model == "rayleigh":
            gains *= np.sqrt(-np.log(uniform[4]))
        return unchecked_targets(
            ranges=targets.ranges + self.range_width * (uniform[0] - 0.5),
            speeds=targets.speeds + self.speed_width * (uniform[1] - 0.5),
            angles=targets.angles + self.angle_width * (uniform[2] - 0.5),
            gains=gains,
        )
