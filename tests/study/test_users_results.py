import csv
import json

import pytest

import otfs_fast as of

LINK = of.Link(of.Grid(8, 4))
UP = of.Uplink(LINK, [of.User(), of.User(constellation="16qam", power_db=10)], "delay")


def run(link=UP, snr_db=8, **options):
    return of.simulate(link, snr_db, **{"seed": 1, "threads": 1, **options})


def test_a_rule_waits_for_every_user():
    point = run(stop=of.Stop(frame_errors=10)).points[0]
    assert sorted(user.frame_errors for user in point.users)[0] == 10
    assert run(stop=of.Stop(frame_errors=10), batch_size=7, threads=2).points[0] == point
    for user in run(snr_db=5, stop=of.Stop(precision=0.2)).points[0].users:
        assert user.ber - user.ber_low < 0.2 * user.ber


def test_a_floor_waits_for_every_user():
    up = of.Uplink(LINK, [of.User(), of.User(power_db=20)], "delay")
    result = run(up, [4, 12, 20], stop=of.Stop(frames=50, ber_floor=0.04))
    assert result.points[0].ber < 0.04
    assert [point.stopped_by for point in result.points] == ["frames", "ber_floor"]


def test_throughputs_add_up_and_energy_is_counted():
    point = run(frames=200).points[0]
    assert point.throughput == pytest.approx(sum(user.throughput for user in point.users))
    assert point.users[1].throughput == pytest.approx(2 * (1 - point.users[1].fer))
    _, low, high = point.measures["throughput"]
    assert low < point.throughput < high
    assert 10 ** (point.ebn0_db / 10) == pytest.approx(10**0.8 * (1 + 10) / (2 + 4))


@pytest.mark.parametrize("direction", [of.Uplink, of.Downlink])
def test_a_file_resumes(tmp_path, direction):
    users = direction(LINK, [of.User(cells=UP.cells[1]), of.User(None, "bpsk", power_db=-3)])
    path, options = tmp_path / "users.json", {"seed": 1, "threads": 1}
    of.simulate_to_file(path, users, 8, frames=5, **options)
    resumed = of.simulate_to_file(path, users, 8, frames=20, **options)
    assert resumed == run(users, frames=20) == of.load_result(path)
    assert resumed.link() == users
    worst = resumed.points[0].users[1]
    assert (
        of.replay(users, 8, seed=1, frame=worst.worst_frame, user=1).bit_errors
        == worst.worst_errors
    )
    with pytest.raises(ValueError, match="another scenario"):
        of.simulate_to_file(path, UP, 8, frames=20, **options)
    document = json.loads(path.read_text())
    del document["points"][0]["users"][1]
    path.write_text(json.dumps(document))
    with pytest.raises(ValueError, match="users' counts"):
        of.load_result(path)


def test_a_sweep_exports_prints_and_plots_each_user(tmp_path):
    result = of.sweep(
        "eva-realistic",
        M=16,
        N=4,
        users=2,
        access="delay",
        power_step_db=[0, 6],
        snr_db=5,
        frames=4,
        threads=1,
    )
    of.export_csv(result, tmp_path / "users.csv")
    with open(tmp_path / "users.csv") as file:
        row = [*csv.DictReader(file)][1]
    assert (row["users"], row["direction"], row["power_step_db"]) == ("2", "uplink", "6.0")
    assert float(row["user1.ber"]) == result.points[1].users[1].ber
    assert [line.split()[0] for line in str(result).splitlines()[2:6]] == ["user", "all", "0", "1"]
    pytest.importorskip("matplotlib")
    ax = of.plot.ber(result.by_user(), x="power_step_db")
    assert [text.get_text() for text in ax.get_legend().get_texts()][:2] == ["user 0", "user 1"]


def test_a_users_own_channel_hides_the_links_speed():
    link = of.preset("eva-realistic", M=16, N=4)
    up = of.Uplink(link, [of.User(of.Fading.named("EPA", 10.0)), of.User()])
    records = run({"": up, "speed_kmh=3": up}, frames=1).records()
    assert [row["speed_kmh"] for row in records] == ["custom", 3]


def test_a_measure_sees_all_users():
    def errors(frames, out):
        return (frames["bits"] != out.bits).sum(axis=1)

    point = run(frames=30, measures={"errors": errors}).points[0]
    assert point.measures["errors"].mean == pytest.approx(point.bit_errors / 30)


def test_it_runs_on_dask():
    distributed = pytest.importorskip("distributed")
    with distributed.Client(processes=False, n_workers=1, dashboard_address=None) as client:
        assert of.simulate(UP, 8, seed=1, frames=40, executor=client) == run(frames=40)
