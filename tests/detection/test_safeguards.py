"""Each safeguard of EP, on frames where bench/safeguards.py finds that it matters."""

import re
from pathlib import Path

import numpy as np
import pytest
from safeguards import Guarded, errors
from tuning import LADDERS

import otfs_fast as of
from otfs_fast.detection.safeguards import ALL, Safeguard
from otfs_fast.detection.tuning import Tuning

FRAMES = {
    "MEASURED_VARIANCE": (16, 27, 29),
    "WEAK_ROWS": (4, 39),
    "STRAGGLERS": (7, 9, 14),
    "BEST_ITERATE": (2156, 2505, 2809),
    "NOISE_FLOOR": (123, 388, 529),
    "SEAM": (3, 69, 83),
    "SPLIT_ROW": (162, 234, 241, 255),
}


def test_every_safeguard_is_tested():
    assert {*FRAMES, "KNOWN_CELLS"} == set(Safeguard.__members__)


@pytest.mark.parametrize("name", FRAMES)
def test_a_safeguard_removes_errors(name):
    kept, dropped = (
        sum(errors(name, is_kept, [frame]).item() for frame in FRAMES[name]) for is_kept in (1, 0)
    )
    assert kept < 0.7 * dropped


@pytest.mark.parametrize(("iterations", "in_turn"), [(1, True), (20, True), (1, False)])
def test_known_cells_that_arrive_on_the_data_do_not_count_as_uncertain(iterations, in_turn):
    """Two senders use every other row. If they take turns, the step needs no safeguard for it."""
    grid, qam = of.Grid(16, 10), of.Constellation.named("16qam")
    paths = of.Fading.named("ETU", 1850.0).draw(2, rng=1, tx_antennas=2, rx_antennas=1)
    H = of.MimoChannel(of.OTFS(grid, "cp", 3), paths)
    sender, row, _ = np.indices((2, 16, 10))
    is_data = (row + sender * in_turn) % 2 == 0
    layout = of.FrameLayout(is_data, 0.5j * ~is_data)
    bits = np.random.default_rng(0).integers(2, size=(2, 640))
    y = of.awgn(H.apply(layout.place(qam.map(bits))), 0.01, rng=3)
    exact, usual, dropped = (
        np.sum(detector.detect(y, H, 0.01, qam, layout=layout).bits != bits)
        for detector in (
            of.EP(iterations, solver="exact"),
            of.EP(iterations),
            Guarded(iterations, flags=ALL ^ Safeguard.KNOWN_CELLS),
        )
    )
    assert usual < 1.25 * exact + 5
    assert dropped == usual if in_turn else dropped > 1.25 * exact + 5


def test_safeguards_are_a_setting():
    assert of.preset("eva-realistic", safeguards=False).detector == of.EP(safeguards=False)
    with pytest.raises((TypeError, ValueError), match="safeguards"):
        of.EP(safeguards="no")


@pytest.mark.filterwarnings("ignore:prefix_length is")
def test_ofdm_with_a_short_prefix_errs_as_little_as_with_the_exact_step():
    settings = {"M": 32, "N": 9, "waveform": "ofdm", "detector": "ep", "profile": "ETU"}
    links = (
        of.preset(
            "eva-realistic", prefix_length=0, constellation="16qam", solver=solver, **settings
        )
        for solver in ("auto", "exact")
    )
    usual, exact = (of.simulate(link, 20, frames=3, seed=1, threads=1).ber[0] for link in links)
    assert 0 < usual < 1.2 * exact


def test_every_tuned_number_has_links_and_its_place_in_the_kernels():
    assert list(LADDERS) == list(Tuning._fields)
    header = Path(of.__file__).parent / "_kernels/src/detection/linear/linear.h"
    if not header.exists():
        pytest.skip("a wheel has no kernel sources")
    fields = re.findall(r"\w+", re.search(r"double ([^;]*);\s*} Tuning", header.read_text())[1])
    assert tuple(fields) == Tuning._fields[-len(fields) :]


def test_a_frame_whose_variance_is_corrected_stops_at_its_fixed_point():
    """Told half the noise, EP corrects every iteration's variance, which is no movement."""
    link = of.preset("eva-realistic", M=64, N=16)
    paths, rng = link.fading.draw(8, rng=1), np.random.default_rng(1)
    H, qpsk = link.channel(paths), link.constellation
    y = of.awgn(H.apply(rng.choice(qpsk.points, (8, 64, 16))), 0.03, rng=2)
    stopped, endless = (of.EP(tolerance=t).detect(y, H, 0.015, qpsk) for t in (1e-5, 0))
    assert np.median(stopped.iterations) < 10
    assert np.array_equal(stopped.bits, endless.bits)


@pytest.mark.filterwarnings("ignore::otfs_fast.OtfsWarning")
@pytest.mark.parametrize("solver", ["auto", "exact"])
def test_sure_and_unsure_cells_that_share_a_probe_keep_their_variances(solver):
    """The receiver knows nothing of the impairments, so its cells' variances differ widely."""
    frame = {"M": 18, "N": 8, "subcarrier_spacing": 30e3, "waveform": "ofdm", "prefix_length": 0}
    channel = {"profile": "TDL-C", "delay_spread": 1e-6, "round_delays": True, "speed_kmh": 3}
    hardware = {"tx_antennas": 2, "rx_antennas": 2, "carrier_offset": 150, "phase_noise": 10}
    link = of.preset("eva-realistic", **frame, **channel, **hardware)
    data = of.Dataset(link, 40, 24, seed=1)[[6, 11, 19, 20]]
    H = link.channel(of.Paths(data["gains"], data["delays"], data["dopplers"]))
    found = of.EP(solver=solver).detect(data["y"], H, 1e-4, link.constellation, threads=1)
    assert np.isfinite(found.llr).all()
    assert np.mean(found.bits != data["bits"]) < 0.01
