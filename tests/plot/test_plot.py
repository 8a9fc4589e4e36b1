import io
import re

import numpy as np
import pytest

import otfs_fast as of

Figure = pytest.importorskip("matplotlib.figure").Figure
GRID = of.Grid(8, 4, 1e3)


def test_ber_shows_intervals_bounds_and_labels_as_typed():
    labels = [r"$\bad{$", "_hidden", "=1+1"]
    result, ax = (
        of.simulate(dict.fromkeys(labels, of.Link(GRID)), [40, 0], frames=20),
        Figure().add_subplot(),
    )
    assert of.plot.ber(result, ax, bounds={"theory": of.ber_awgn}) is ax
    ax.figure.savefig(io.BytesIO())
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [*labels, "theory"]
    empty, seen = result.points[:2]
    drawn = [line.get_xydata().tolist() for line in ax.lines]
    for pair in ([0, seen.ber], [0, pytest.approx(seen.ber_high)], [40, empty.ber_high]):
        assert [pair] in drawn


@pytest.mark.parametrize(
    ("domain", "unit"), [("doppler-delay", "Hz"), ("time-delay", "ms"), ("time-frequency", "ms")]
)
def test_channel_views_have_units(domain, unit):
    ax = of.plot.channel(GRID, of.Paths(1, 3 / 8e3, -250), domain, Figure().add_subplot())
    assert unit in ax.get_xlabel()
    if domain == "doppler-delay":
        mesh = ax.collections[0]
        row, column = np.unravel_index(mesh.get_array().argmax(), (8, 4))
        centre = mesh.get_coordinates()[row : row + 2, column : column + 2].mean(axis=(0, 1))
        assert centre.tolist() == pytest.approx([-250, 375])


def test_a_large_matched_filter_keeps_its_peak():
    pilot = of.pn_pilot(9)
    A = of.matched_filter(of.pilot_channel(pilot, of.Taps(2, 101, -7)), pilot)
    assert of.plot.matched_filter(A, Figure().add_subplot()).collections[
        0
    ].get_array().max() == pytest.approx(2)
    assert (
        of.plot.matched_filter(A[:9, :9], Figure().add_subplot(projection="3d")).get_zlabel()
        == "Magnitude"
    )


def test_a_constellation_over_its_symbols():
    ax = of.plot.constellation(of.Constellation.named("bpsk"), [0.5 + 2j], Figure().add_subplot())
    assert [line.get_xydata().tolist() for line in ax.lines] == [[[0.5, 2]], [[1, 0], [-1, 0]]]


def drawn(results, **options):
    """Each legend entry's points, and the axes."""
    ax = of.plot.ber(results, Figure().add_subplot(), **options)
    handles = [line for line in ax.lines if line.get_marker() in list("osD^PX*")]
    legend = ax.get_legend()
    names = [text.get_text() for text in legend.get_texts()] if legend else [""]
    return dict(zip(names, (line.get_xydata().tolist() for line in handles), strict=True)), ax


def small(**settings):
    return of.preset("eva-500kmh", M=16, N=4, **settings)


def test_links_built_by_hand_are_joined_along_a_setting():
    links = {
        f"{name} at {speed}": small(detector=name, speed_kmh=speed)
        for name in ("lmmse", "ep")
        for speed in (300, 0)
    }
    result = of.simulate(links, [0, 3], frames=4)
    lines, ax = drawn(result, x="speed_kmh", y="fer")
    assert list(lines) == [f"{d}, Es/N0 = {s} dB" for d in ("LMMSE", "EP") for s in (0, 3)]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Speed (km/h)", "Frame error rate")
    ber = {(p.label, p.snr_db): p.ber for p in result.points}
    expected = [[0, ber["ep at 0", 3]], [300, ber["ep at 300", 3]]]
    assert drawn(result, x="speed_kmh")[0]["EP, Es/N0 = 3 dB"] == expected
    styles = {(h.get_marker(), h.get_linestyle()) for h in ax.get_legend().legend_handles}
    assert len(styles) == 4  # they differ in grey too


def test_links_that_differ_in_more_than_x_are_not_joined():
    links = {
        str(speed): small(iterations=count, speed_kmh=speed)
        for count, speed in [(1, 0), (1, 100), (2, 50), (2, 150)]
    }
    lines, _ = drawn(of.simulate(links, 0, frames=2), x="speed_kmh")
    assert {name: [x for x, _ in xy] for name, xy in lines.items()} == {
        "1 iteration": [0, 100],
        "2 iterations": [50, 150],
    }


def test_a_file_of_format_1_against_a_named_setting(data):
    result = of.load_result(data / "result-format-1.json")
    assert list(drawn(result)[0]) == ["LMMSE", "EP"]
    lines, ax = drawn(result, x="detector")
    assert [text.get_text() for text in ax.get_xticklabels()] == ["lmmse", "ep"]
    assert [ber for _, ber in lines["Es/N0 = 5 dB"]] == result.ber[::2].tolist()


def test_results_without_labels_are_named_by_what_differs():
    results = [of.simulate(small(detector=name), 0, frames=2) for name in ("ep", "mrc")]
    assert list(drawn(results)[0]) == ["EP", "MRC"]


def test_each_measure_is_drawn_from_its_points():
    links = {"known": small(), "pilot": small(estimator="embedded", pilot_power_db=30)}
    result = of.simulate(links, 5, frames=6)
    point = result.points[1]
    for y, value in {
        "bler": point.fer,
        "nmse": 10 * np.log10(point.nmse),
        "throughput": point.throughput,
        "time": point.seconds / 6e-3,
    }.items():
        assert drawn(result, y=y)[0]["pilot"] == [[5, pytest.approx(value)]]
    for options, message in [
        ({"y": "nmse"}, "needs an estimator"),
        ({"x": "sped"}, "x must be a setting"),
        ({"y": "bar"}, "y must be"),
    ]:
        with pytest.raises(ValueError, match=message):
            drawn(result.curve("known"), **options)


def test_the_marker_without_errors_is_explained_only_where_it_shows():
    for snr_db, is_explained in ((0, False), (40, True)):
        ax = of.plot.ber(of.simulate(of.Link(GRID), snr_db, frames=2), Figure().add_subplot())
        texts = [one.get_text() for one in ax.findobj(lambda one: hasattr(one, "get_text"))]
        assert any("no errors" in text for text in texts) == is_explained


def test_a_channel_is_cropped_to_its_paths():
    grid = of.Grid(128, 32, 1e3)
    paths = of.Paths([1, 0.1, 1e-4], np.array([10, 20, 90]) / 128e3, [-62.5, 125, 400])
    ax = of.plot.channel(grid, paths, ax=Figure().add_subplot())
    assert np.array(ax.get_ylim()) * 0.128 == pytest.approx([5.5, 24.5])
    assert np.array(ax.get_xlim()) / 31.25 == pytest.approx([-6.5, 8.5])
    whole = of.plot.channel(grid, paths, ax=Figure().add_subplot(), crop=False)
    assert np.ptp(whole.get_ylim()) == pytest.approx(1000)


def test_a_pdf_is_one_column_wide_with_embedded_fonts(data, tmp_path):
    ax = of.plot.ber(of.load_result(data / "result-format-1.json"), Figure().add_subplot())
    of.plot.save(ax, tmp_path / "f.pdf")
    content = (tmp_path / "f.pdf").read_bytes()
    assert float(re.search(rb"MediaBox \[ 0 0 ([\d.]+)", content)[1]) == 3.5 * 72
    assert b"/Type3" not in content
    assert b"/FontFile2" in content
    assert {text.get_fontsize() for text in [ax.xaxis.label, *ax.get_yticklabels()]} == {8}


@pytest.mark.parametrize(
    ("settings", "names"),
    [
        ({"waveform": "otfs,ofdm"}, ["OTFS, EP", "OFDM, one tap"]),
        ({"waveform": "otfs,afdm", "speed_kmh": "3,500"}, ["OTFS, 3 km/h", "OTFS, 500 km/h"]),
        ({"detector": "ep,mp"}, ["EP", "MP"]),
        ({"constellation": "qpsk,16qam"}, ["QPSK", "16-QAM"]),
        ({"backoff_db": "none,3"}, ["no back-off", "3 dB back-off"]),
        ({"grid": "16x4,32x4"}, ["16 \u00d7 4", "32 \u00d7 4"]),
        ({"estimator": "none,data-aided", "code_rate": 0.5}, ["perfect CSI", "data-aided"]),
    ],
    ids=str,
)
def test_a_sweeps_legend_names_all_that_differs_as_a_paper_would(settings, names):
    result = of.sweep("eva-500kmh", **{"grid": "32x4", **settings}, snr_db=0, frames=1)
    assert list(drawn(result)[0])[:2] == names
    assert all("=" in label for label in result.labels)


@pytest.mark.parametrize("count", [2, 7])
def test_a_legend_covers_no_data_at_any_size(count, tmp_path):
    links = {f"a rather long label, number {i}": small(rx_antennas=i + 1) for i in range(count)}
    result = of.simulate(links, [-20, -10, 0], frames=2)
    ax = of.plot.ber(result, Figure(layout="constrained").add_subplot())
    for name in ("screen.png", "column.pdf"):
        of.plot.save(ax, tmp_path / name)
        ax.figure.draw_without_rendering()
        box = ax.get_legend().get_window_extent()
        assert ax.figure.bbox.count_contains([box.p0, box.p1]) == 2
        for line in (line for line in ax.lines if len(line.get_xdata())):
            points = ax.transData.transform(line.get_xydata())
            is_joined = line.get_linestyle() != "None"
            along = np.vstack([points, *np.linspace(points[:-1], points[1:], 50 * is_joined)])
            assert not box.count_contains(along[[ax.bbox.contains(*one) for one in along]])


def test_an_impulse_response_is_cropped_in_delay_as_its_paths_are():
    grid, gains, delays = of.Grid(64, 8), np.array([1, 0.5, 1e-4]), [0, 2e-6, 3e-5]
    response = of.ImpulseResponse(np.outer(gains, np.ones(9)), delays, 15e3)
    axes = [of.plot.channel(grid, one) for one in (response, of.Paths(gains, delays, 0))]
    assert axes[0].get_ylim() == axes[1].get_ylim()
    assert axes[0].get_ylim()[1] < 10
