import json

import numpy as np
import pytest
from scipy.io import wavfile

import otfs_fast as of
from otfs_fast.cli import main

sigmf = pytest.importorskip("sigmf")
LINK = ["--M", "64", "--N", "16", "--subcarrier-spacing", "30kHz"]
CONTENT = np.random.default_rng(0).bytes(300)  # 84 bytes a frame
BURST = 2816


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "file").write_bytes(CONTENT)
    return tmp_path


@pytest.fixture
def samples():
    assert main(["transmit", "file", "--out", "sent.cf32", *LINK]) == 0
    return of.awgn(np.fromfile("sent.cf32", np.complex64), 1e-4, rng=1)


def failure(capsys, recording, *flags):
    if not isinstance(recording, str):
        recording.tofile("heard.cf32")
        recording, flags = "heard.cf32", [*LINK, *flags]
    assert main(["receive", recording, "--out", "back", *flags]) == 2
    return capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("rec", []),
        ("rec.sigmf", ["--format", "ci16", "--sample-rate", "2.5MHz"]),
        ("rec.sigmf.gz", []),
    ],
)
def test_sigmf_carries_the_link_and_passes_the_validator(folder, capsys, name, flags):
    assert main(["transmit", "file", "--out", name, *LINK, *flags]) == 0
    theirs = sigmf.fromfile(name)
    theirs.validate()
    assert len(theirs.get_annotations()) == 4
    assert abs(theirs.read_samples()).max() == pytest.approx(0.8, abs=1e-3)
    assert main(["receive", name, "--out", "back"]) == 0
    assert (folder / "back").read_bytes() == CONTENT
    out, err = capsys.readouterr()
    assert (out.count(" ok "), err) == (4, "")


@pytest.mark.parametrize("suffix", ["cs16", "cs8"])
def test_raw_files_are_typed_by_their_suffix(folder, suffix):
    assert main(["transmit", "file", "--out", f"rec.{suffix}", *LINK]) == 0
    assert main(["receive", f"rec.{suffix}", "--out", "back", *LINK]) == 0
    assert (folder / "back").read_bytes() == CONTENT


def test_an_empty_file_comes_back(folder):
    (folder / "file").write_bytes(b"")
    assert main(["transmit", "file", "--out", "rec.cf32", *LINK]) == 0
    assert main(["receive", "rec.cf32", "--out", "back", *LINK]) == 0
    assert (folder / "back").read_bytes() == b""


def test_frames_are_annotated_beside_a_users_own_and_drawn(folder, samples):
    theirs = sigmf.fromarray(of.CarrierOffset(5e3)(samples, 3.84e6))
    theirs.add_annotation(3000, 5, {"core:label": "mine"})
    theirs.tofile("heard")
    for flags in ([], ["--plot", "frame.png"]):
        assert main(["receive", "heard", "--out", "back", "--annotate", *LINK, *flags]) == 0
    annotated = sigmf.fromfile("heard")
    annotated.validate()
    notes = annotated.get_annotations()
    assert [one["core:label"] for one in notes][:3] == ["packet 0", "mine", "packet 1"]
    assert [one["core:sample_start"] for one in notes[2:]] == [2048 + BURST * n for n in (1, 2, 3)]
    assert notes[0]["otfs_fast:carrier_offset"] == pytest.approx(5e3, abs=30)
    assert (folder / "frame.png").stat().st_size > 10_000


def test_lost_bytes_are_named_and_the_rest_is_kept(folder, capsys, samples):
    samples[2048 + BURST + 800 : 2048 + 2 * BURST] = 0
    assert "bytes 84-167, 252-299 were not recovered" in failure(capsys, samples[:-3000])
    assert (folder / "back").read_bytes() == CONTENT[:84] + bytes(84) + CONTENT[168:252] + bytes(48)


def test_each_mistake_is_named(folder, capsys, samples):
    parts = samples.view(np.float32)
    assert "decodes with I and Q swapped" in failure(capsys, 1j * samples.conj())
    assert "give --format ci16_le" in failure(capsys, (parts * 3e4).astype(np.int16))
    unsigned = (parts * 100 + 128).astype(np.uint8)
    assert "give --format cu8" in failure(capsys, unsigned, "--format", "ci8")
    assert "is clipped" in failure(capsys, (parts + 0.1).clip(-0.01, 0.01))
    assert "a recording of another link" in failure(capsys, samples, "--constellation", "16qam")
    assert "another link's preambles" in failure(capsys, samples, "--code-rate", "0.3")
    assert "decodes at 3840000 Hz" in failure(capsys, samples, "--sample-rate", "7.68e6")
    assert "give --carrier-offset 250000" in failure(
        capsys, of.CarrierOffset(250e3)(samples, 3.84e6)
    )
    weak = failure(capsys, of.awgn(samples, 0.15, rng=2))
    assert "no cause is confirmed. Check whether the signal is too weak" in weak
    assert "only noise" in failure(capsys, of.awgn(0 * samples, 1.0, rng=2))
    assert "too short" in failure(capsys, samples[:0])
    assert not (folder / "back").exists()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"tap_table": "../file"}, "must be those of a link"),
        ({"paths": "file"}, "must be those of a link"),
        ({"detector": {"type": "os.system"}}, "must be those of a link"),
        ({"detector": "os.system"}, "detector must be one of"),
        ({"profile": "../file"}, "profile must be one of"),
        ({"M": 4096, "N": 4096}, "frame may have 262144 cells"),
    ],
)
def test_metadata_can_only_choose_among_the_librarys_blocks(folder, capsys, settings, message):
    known = {"core:datatype": "cf32_le", "core:version": "1.2.0", "otfs_fast:settings": settings}
    (folder / "r.sigmf-meta").write_text(json.dumps({"global": known}))
    (folder / "r.sigmf-data").write_bytes(bytes(80))
    assert message in failure(capsys, "r")


def test_an_input_is_never_overwritten(folder, capsys, samples):
    assert main(["receive", "sent.cf32", "--out", "sent.cf32", *LINK]) == 2
    assert main(["transmit", "sent.cf32", "--out", "sent.cf32", *LINK]) == 2
    assert capsys.readouterr().err.count("must not be the file that is read") == 2


def comes_back(folder, name, *flags):
    status = main(["receive", name, "--out", "back", *LINK, *flags])
    return status == 0 and (folder / "back").read_bytes() == CONTENT


def test_a_radio_tuned_beside_the_carrier_is_named_and_followed(folder, capsys, samples):
    heard = (of.CarrierOffset(-700e3)(samples, 3.84e6) + 0.5).astype(np.complex64)  # with its DC
    assert "give --carrier-offset -700000" in failure(capsys, heard)
    assert comes_back(folder, "heard.cf32", "--carrier-offset", "-690kHz")
    offsets = [float(line.split()[3]) for line in capsys.readouterr().out.splitlines()[1:5]]
    assert offsets == pytest.approx([-700e3] * 4, abs=30)


def test_a_header_is_named_skipped_and_recorded_in_the_metadata(folder, capsys, samples):
    header = np.random.default_rng(1).bytes(171)
    (folder / "heard.dat").write_bytes(header + samples.tobytes())
    assert "3 bytes more than a multiple of 8" in failure(capsys, "heard.dat", *LINK)
    assert comes_back(folder, "heard.dat", "--skip-bytes", "171", "--annotate")
    theirs = sigmf.fromfile("heard.dat.sigmf-meta")
    assert theirs.get_annotations()[0]["core:sample_start"] == 2048
    assert np.array_equal(theirs.read_samples(), samples)
    assert comes_back(folder, "heard.dat")


def test_a_wav_file_needs_no_flags(folder, samples):
    wavfile.write(
        "heard.wav", 3_840_000, (samples.view(np.float32) * 3e4).astype("i2").reshape(-1, 2)
    )
    assert comes_back(folder, "heard.wav", "--annotate")
    assert comes_back(folder, "heard.wav.sigmf-meta")


def test_antennas_that_the_sender_did_not_reckon_with_are_used(folder, samples):
    wavfile.write("heard.wav", 3_840_000, np.outer(samples, [1, 0.7j]).astype("c8").view("f4"))
    assert comes_back(folder, "heard.wav")


def test_annotations_count_from_the_recordings_offset(folder, samples):
    theirs = sigmf.fromarray(samples)
    theirs.set_global_field("core:offset", 10**6)
    theirs.tofile("heard")
    assert comes_back(folder, "heard", "--annotate")
    notes = json.loads((folder / "heard.sigmf-meta").read_text())["annotations"]
    assert [one["core:sample_start"] - 10**6 for one in notes] == [
        2048 + BURST * n for n in range(4)
    ]


def test_a_decoded_file_is_kept_if_its_metadata_cannot_be(folder, capsys, samples, monkeypatch):
    def refuse(path, *_):
        raise OSError(28, "No space left on device", str(path))

    monkeypatch.setattr("otfs_fast.io.sigmf_files.write_metadata", refuse)
    assert "sigmf-meta: No space" in failure(capsys, samples, "--annotate")
    assert (folder / "back").read_bytes() == CONTENT


@pytest.mark.parametrize(("peak", "largest"), [("2047", 2047), ("0.25", 8192), ("1", 32767)])
def test_the_peak_is_as_asked(peak, largest):
    assert main(["transmit", "file", "--out", "rec.ci16", "--peak", peak, *LINK]) == 0
    parts = np.fromfile("rec.ci16", "<i2").astype(float)
    assert abs(parts).max() <= largest == pytest.approx(abs(parts.view(complex)).max(), abs=1)
    assert main(["transmit", "file", "--out", "rec.ci8", "--peak", "2047", *LINK]) == 2


def test_grid_stands_for_m_and_n(folder, samples):
    samples.tofile("heard.cf32")
    assert main(["receive", "heard.cf32", "--out", "back", "--grid", "64x16", *LINK[4:]]) == 0
    assert (folder / "back").read_bytes() == CONTENT
