"""`sense`: a radar's curves from flat settings."""

from concurrent.futures import Executor
from typing import Any

from .._blocks import Setting
from ..io.files import PathLike
from ..results.result import Result
from ..settings.scene_settings import SCENE_SETTINGS, build_scene
from .sweep import CURVE_SETTINGS, RUN_SETTINGS, Subject, run_sweep

SCENES = Subject(
    curve_settings={"grid": CURVE_SETTINGS["grid"], **SCENE_SETTINGS},
    run_settings={
        "label": RUN_SETTINGS["label"],
        "snr_db": Setting(
            list, "the first target's SNR in a sample: a list, or first:step:last", unit="dB"
        ),
        **{key: RUN_SETTINGS[key] for key in ("seed", "frames", "max_frames", "max_seconds")},
        "frame_errors": Setting(int, "end a point after this many frames with a missed target"),
    },
    build=build_scene,
    usual_snrs="-30:5:10",
    usual_rules={"frames": 1000},
)


def sense(
    *,
    out: PathLike | None = None,
    threads: int | None = None,
    executor: Executor | None = None,
    workers: int | None = None,
    progress: bool = False,
    resume: Result | None = None,
    **settings: Any,
) -> Result:
    """What `otfs-fast sense` does: `sweep` for a `Scene`, whose measures the points have.

    By default one target at 20 m and 22.2 m/s meets OTFS on 64 x 50 at 10 MHz and 5.89 GHz, with a
    cyclic prefix of 16, for 1000 frames a point.

    Args:
        out: As for `sweep`, and so are `threads`, `executor`, `workers`, `progress` and `resume`.
        **settings: The flags of `otfs-fast sense --help`, with underscores. A list, or text such
            as `"100:100:500"`, sweeps one.

    Examples:
        >>> result = of.sense(N=8, waveform=["otfs", "ofdm"], snr_db=0, frames=4)
        >>> [point.measures["detection"].mean for point in result.points]
        [1.0, 1.0]
    """
    options = {"threads": threads, "executor": executor, "workers": workers, "progress": progress}
    return run_sweep(SCENES, settings, out, resume, options)
