import csv
import json
import sys
from dataclasses import replace

import numpy as np
import pytest
import scipy.io

import otfs_fast as of

LINK = of.preset("paper-detection", M=16, N=8)
GRID = of.Grid(8, 4)
ODD = of.Link(
    GRID,
    of.Paths([1, 0.3j], [0, 1e-6], [5, -7]),
    of.Constellation([1, 2j, -3, 0.1 - 1j]),
    of.Gibbs(init=np.ones((8, 4))),
    waveform=of.OTFS(GRID, "cp", 1, tx_window="hamming"),
    estimator=of.PNPilot(31),
)


@pytest.mark.parametrize(
    "link",
    [LINK, ODD, of.preset("eva-500kmh", N=4, estimator="embedded")],
    ids=["paper", "odd", "eva"],
)
def test_a_file_holds_the_whole_result_and_link(tmp_path, link):
    result = of.simulate({"é": link}, [0, 200], frames=5, seed=2**100)
    of.save_result(result, tmp_path / "r.json")
    assert of.load_result(tmp_path / "r.json") == result
    assert of.load_result(tmp_path / "r.json").link() == link
    assert [path.name for path in tmp_path.iterdir()] == ["r.json"]


def test_a_file_of_format_1_opens_and_resumes(data):
    stored = of.load_result(data / "result-format-1.json")
    assert (stored.labels, stored.seed) == (("Café, detector=lmmse", "Café, detector=ep"), 0)
    assert [(p.snr_db, p.frames, p.bits) for p in stored.points[:2]] == [
        (5, 20, 5120),
        (7.5, 20, 5120),
    ]
    scenario = {**of.read_scenario(data / "scenario.toml"), "stop": of.Stop(frames=30)}
    with pytest.warns(of.OtfsWarning, match="revision 1"):
        resumed = of.simulate(**scenario, resume=stored).points
    whole, start = (of.simulate(**scenario | {"stop": of.Stop(frames=n)}).points for n in (30, 20))
    assert resumed[:2] == whole[:2]
    # EP has been revised since, so its stored frames keep their counts and the next are added.
    for count in ("bits", "bit_errors", "frame_errors"):
        kept, both, fresh, first = (
            np.array([getattr(one, count) for one in points])
            for points in (stored.points, resumed, whole, start)
        )
        np.testing.assert_array_equal(both, kept + fresh - first)


def test_running_again_extends(tmp_path):
    path = tmp_path / "r.json"
    of.simulate_to_file(path, LINK, [5], frames=30)
    assert of.simulate_to_file(path, LINK, [5, 7], frames=80) == of.simulate(
        LINK, [5, 7], frames=80
    )
    assert of.simulate_to_file(path, LINK, [7], frames=10) == of.simulate(LINK, [5, 7], frames=80)
    links = {"old": LINK, "new": replace(LINK, detector=of.EP())}
    assert of.simulate_to_file(path, links, [5, 7], frames=80) == of.simulate(
        links, [5, 7], frames=80
    )


def test_no_other_file_is_overwritten(tmp_path):
    path = tmp_path / "r.json"
    of.simulate_to_file(path, LINK, 5, frames=30)
    before = path.read_bytes()
    for call, message in [
        (
            lambda: of.simulate_to_file(path, ODD, 5, frames=30),
            "another scenario: link.grid.M is 16 there and 8",
        ),
        (lambda: of.simulate_to_file(path, LINK, 5, frames=30, seed=1), "another scenario: seed"),
        (lambda: of.save_result(of.simulate(ODD, 5, frames=30), path), "another scenario"),
        (lambda: of.save_result(of.simulate(LINK, 5, frames=29), path), "has more frames"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
        assert path.read_bytes() == before
    newer, edited = json.loads(before), json.loads(before)
    newer["version"] = 2
    edited["points"][0]["bit_errors"] += 1
    for content, message in [
        (b"my notes", ""),
        (before.replace(b'"label": ""', b'"label": "x"', 1), "label must be a curve's"),
        (before[:300], ""),
        (json.dumps(newer).encode(), "upgrade"),
        (json.dumps(edited).encode(), "contradict"),
    ]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=f"not a readable otfs-fast result.*{message}"):
            of.simulate_to_file(path, LINK, 5, frames=30)
        assert path.read_bytes() == content


def test_two_runs_in_one_process_cannot_share_a_file(tmp_path):
    def second_run(_):
        of.simulate_to_file(tmp_path / "r.json", LINK, 5, frames=5)

    with pytest.raises(OSError, match="another run is writing"):
        of.simulate_to_file(tmp_path / "r.json", LINK, 5, frames=5, on_update=second_run)


@pytest.mark.skipif(sys.platform == "win32", reason="needs resource limits")
def test_a_full_disk_leaves_the_last_good_file(tmp_path):
    import resource

    path = tmp_path / "r.json"
    good = of.simulate_to_file(path, LINK, 5, frames=30)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (path.stat().st_size + 100, limits[1]))
    try:
        with pytest.raises(OSError, match=r"r\.json"):
            of.simulate_to_file(path, LINK, [5, 6], frames=30)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert of.load_result(path) == good
    assert [one.name for one in tmp_path.iterdir()] == ["r.json"]


def test_exports_keep_numbers_exact_and_labels_text(tmp_path):
    labels = ["=1+1", " @x", "-1", 'é, "quoted"\nline', "$x"]
    result = of.simulate(dict.fromkeys(labels, LINK), [-3], frames=9)
    of.export_csv(result, tmp_path / "r.csv")
    with (tmp_path / "r.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["label"] for row in rows] == ["'=1+1", "' @x", "'-1", *labels[3:]]
    assert (float(rows[0]["ber"]), rows[0]["snr_db"]) == (result.ber[0], "-3.0")
    of.export_mat(result, tmp_path / "r.mat")
    stored = scipy.io.loadmat(tmp_path / "r.mat", squeeze_me=True)
    assert stored["label"].tolist() == labels
    assert (stored["ber"] == result.ber).all()
    assert json.loads(stored["scenarios"]) == result.scenarios


def test_a_radars_result_without_its_bound_still_prints(tmp_path):
    of.save_result(of.sense(M=16, N=8, snr_db=0, frames=3, threads=1), path := tmp_path / "r.json")
    document = json.loads(path.read_text())
    del document["points"][0]["measures"]["range_crb"]
    path.write_text(json.dumps(document))
    table = str(of.load_result(path))
    assert ("range RMSE" in table, "range bound" in table) == (True, False)
