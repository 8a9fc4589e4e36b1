from dataclasses import dataclass, replace

import numpy as np
import pytest

import otfs_fast as of
from otfs_fast.plot.lines import lines_of

LINK = of.preset("eva-realistic", grid="32x8")
RUN = {"snr_db": 8, "frames": 6}


@dataclass(frozen=True)
class Mine:
    iterations: int = 2
    depth: int = 1

    def detect(self, y, H, noise_var, constellation):
        return of.EP(self.iterations).detect(y, H, noise_var, constellation)


def errors(result):
    return [point.bit_errors for point in result.points]


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("eva-realistic", {}),
        ("eva-realistic", {"speed_kmh": [3, 900], "constellation": "16qam"}),
        ("eva-realistic", {"waveform": ["afdm", "otsm"], "detector": ["lmmse", "ep"]}),
        ("eva-realistic", {"rx_antennas": 2, "carrier_offset": ["none", "0.1scs"]}),
        ("eva-realistic", {"profile": "EPA", "speed_kmh": 30, "prefix_length": 2}),
        ("eva-realistic", {"code": ["none", "convolutional"], "turbo_passes": 2}),
        ("eva-realistic", {"users": 2, "access": ["shared", "delay"]}),
        ("eva-realistic", {"doppler_rate": [0, 1e6], "doppler_model": "jakes"}),
        ("eva-coded", {"constellation": ["16qam", "64qam"], "decoder_iterations": 3}),
        ("eva-coded", {"code_rate": 0.9, "estimator": ["none", "data-aided"]}),
    ],
)
def test_a_link_takes_settings_as_its_preset_does(name, settings):
    by_name = of.sweep(name, grid="32x8", **settings, **RUN)
    by_link = of.sweep(of.preset(name, grid="32x8"), **settings, **RUN)
    assert (by_link.labels, errors(by_link)) == (by_name.labels, errors(by_name))


@pytest.mark.parametrize("start", [{"preset": LINK}, {"preset": "eva-realistic", "grid": "32x8"}])
def test_a_shared_field_is_one_axis(start):
    result = of.sweep(**start, detector=["ep", Mine()], iterations=[1, 4], **RUN)
    assert result.labels[-1] == "detector=Mine, iterations=4"
    assert errors(result)[:2] == errors(result)[2:]
    assert errors(result)[0] > errors(result)[1]
    assert [row["iterations"] for row in result.records()] == [1, 4, 1, 4]
    assert [line.x for line in lines_of(result, "iterations")] == [[1, 4], [1, 4]]


def test_blocks_are_named_by_what_sets_them_apart():
    detectors = [Mine(1), Mine(3), of.EP(1), of.EP(3), "lmmse"]
    result = of.sweep(LINK, detector=detectors, **RUN)
    assert [label.removeprefix("detector=") for label in result.labels] == [
        *(f"{name}, iterations={count}" for name in ("Mine", "ep") for count in (1, 3)),
        "lmmse",
    ]
    assert len(lines_of(result, "iterations")) == 3
    assert len(set(of.sweep(LINK, detector=[Mine(), Mine()], **RUN).labels)) == 2


@pytest.mark.parametrize("iterations", [[1], [1, 2]])
def test_a_label_leaves_out_a_field_that_a_setting_changes(iterations):
    detectors = [Mine(3, depth=1), Mine(5, depth=2), of.EP(3), of.EP(5)]
    result = of.sweep(LINK, detector=detectors, iterations=iterations, snr_db=8, frames=1)
    names = "Mine, detector.depth=1", "Mine, detector.depth=2", "ep-3", "ep-4"
    ends = [f", iterations={count}" for count in iterations] if iterations[1:] else [""]
    assert result.labels == tuple(f"detector={name}{end}" for name in names for end in ends)


def test_what_cannot_change_is_refused():
    class Plain:
        iterations, detect = 2, Mine.detect

    with pytest.raises(TypeError, match="only a field of a dataclass"):
        of.sweep(LINK, detector=Plain(), iterations=3, **RUN)
    with pytest.raises(ValueError, match="M needs a preset"):
        of.sweep(LINK, M=[16, 32], **RUN)
    with pytest.raises(ValueError, match="sweeps has no effect"):
        of.sweep(LINK, detector=Mine(), sweeps=3, **RUN)


@pytest.mark.parametrize("kind", [of.EP, of.MessagePassing, of.MRC])
def test_the_iterations_taken_are_the_fewest_that_give_the_result(kind):
    H, points = LINK.channel(LINK.fading.draw(1, rng=1)[0]), LINK.constellation.points
    y = of.awgn(H.apply(np.random.default_rng(1).choice(points, (32, 8))), 0.05, rng=1)
    found = kind().detect(y, H, 0.05, LINK.constellation)
    same, fewer = (
        kind(found.iterations - i).detect(y, H, 0.05, LINK.constellation) for i in (0, 1)
    )
    assert 1 < found.iterations < kind().iterations
    assert np.array_equal(same.estimates, found.estimates)
    assert fewer.iterations == found.iterations - 1


def test_iterations_are_a_measure():
    links = {"ours": replace(LINK, detector=of.EP(2)), "mine": replace(LINK, detector=Mine())}
    ours, mine, linear = of.simulate(
        {**links, "linear": replace(LINK, detector=of.LMMSE())}, **RUN
    ).points
    assert ours.measures["iterations"].mean == mine.measures["iterations"].mean == 2
    assert not linear.measures


@pytest.mark.parametrize(
    ("kind", "end"), [(of.Uplink, "tx_antennas"), (of.Downlink, "rx_antennas")]
)
def test_the_antennas_at_the_users_end_are_the_users(kind, end):
    base = kind(of.Link(of.Grid(8, 4), of.Fading([0])), [of.User(), of.User()], "delay")
    result = of.sweep(base, **{end: [1, 2]}, snr_db=5, frames=1)
    counts = [[user.antennas for user in result.link(label).users] for label in result.labels]
    assert counts == [[1, 1], [2, 2]]


def test_none_and_a_constellation_mean_what_they_do_for_a_link():
    link = of.Link(of.Grid(8, 8), of.Fading([0]), code=of.LDPC(64, 128))
    points = [of.Constellation([1, -1]), of.Constellation([1, 1j, -1j, -1])]
    result = of.sweep(link, code=None, constellation=points, snr_db=3, frames=4)
    for point, own in zip(result.points, points, strict=True):
        alone = of.simulate(of.Link(link.grid, link.fading, own), 3, frames=4).points[0]
        assert (point.bits, point.bit_errors) == (alone.bits, alone.bit_errors)
    with pytest.raises(ValueError, match="did you mean 'profile'"):
        of.sweep(link, fading=[link.fading, None])
