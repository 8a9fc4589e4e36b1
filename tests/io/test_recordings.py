import io
import json
import tarfile
import wave
import zipfile

import numpy as np
import pytest
from scipy.io import wavfile

import otfs_fast as of
from otfs_fast.io.recording import SAMPLE_TYPES, decoded, encoded
from otfs_fast.io.sigmf_files import open_recording

sigmf = pytest.importorskip("sigmf")
SAMPLES = (np.random.default_rng(0).uniform(-0.9, 0.9, (300, 2)) @ [1, 1j]).astype(np.complex64)


def read(path):
    return np.hstack(list(open_recording(path).pieces()))


def write(folder, data=b"", captures=({"core:sample_start": 0.0},), **known):
    known = {"datatype": "cf32_le", "version": "1.2.0", **known}
    fields = {f"core:{key}": value for key, value in known.items()}
    metadata = {"global": fields, "captures": list(captures), "annotations": []}
    (folder / "r.sigmf-meta").write_text(json.dumps(metadata))
    (folder / "r.sigmf-data").write_bytes(data)
    return folder / "r.sigmf-meta"


@pytest.mark.parametrize("kind", SAMPLE_TYPES)
def test_each_sample_type_means_what_it_does_to_sigmf(tmp_path, kind):
    path = write(tmp_path, encoded(SAMPLES[None], kind), datatype=kind)
    assert abs(read(path)[0] - SAMPLES).max() < (6e-3 if "8" in kind else 3e-5)
    if kind in ("cf32_le", "ci16_le", "ci8", "cu8"):
        assert np.allclose(read(path)[0], sigmf.fromfile(path).read_samples(), atol=1e-6)


@pytest.mark.parametrize("suffix", ["", ".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip"])
def test_what_sigmf_writes_is_read(tmp_path, suffix):
    theirs = sigmf.fromarray(SAMPLES)
    theirs.set_global_field("core:sample_rate", 1e6)
    theirs.tofile(tmp_path / f"a.b{suffix}")
    names = [f"a.b{suffix}"] + ["a.b.sigmf-meta", "a.b.sigmf-data"] * (not suffix)
    for name in names:
        assert np.array_equal(read(tmp_path / name)[0], SAMPLES)
        assert open_recording(tmp_path / name).sample_rate == 1e6


def test_headers_trailers_and_channels_are_told_apart(tmp_path):
    data = encoded(SAMPLES.reshape(2, -1), "cf32_le")
    captures = [{"core:sample_start": at, "core:header_bytes": n} for at, n in ((0, 3), (10, 5))]
    data = b"abc" + data[:160] + b"defgh" + data[160:] + bytes(32)
    path = write(tmp_path, data, captures, num_channels=2, trailing_bytes=32)
    assert np.array_equal(read(path), SAMPLES.reshape(2, -1))


def test_a_raw_file_is_typed_by_its_suffix_and_may_end_within_a_sample(tmp_path):
    (tmp_path / "x.cs16").write_bytes(np.array([16384, -32768, 5], "<i2").tobytes())
    assert read(tmp_path / "x.cs16").tolist() == [[0.5 - 1j]]


def test_values_that_are_no_numbers_become_zeros():
    samples = decoded(np.array([np.nan, 1, np.inf, 3e38], "<f4").tobytes(), "cf32_le", 1)
    assert samples.tolist() == [[1j, 0]]


@pytest.mark.filterwarnings("ignore::otfs_fast.OtfsWarning")
@pytest.mark.parametrize("name", ["../other", "..\\other", "{}/other", "C:other", "..", "link"])
def test_metadata_cannot_name_a_file_outside_its_folder(tmp_path, name):
    (tmp_path / "other").write_bytes(bytes(80))
    (folder := tmp_path / "in").mkdir()
    if name == "link":
        try:
            (folder / "link").symlink_to(tmp_path / "other")
        except OSError:
            pytest.skip("this system allows no links")
    name = name.format(tmp_path)
    with pytest.raises(ValueError, match="core:dataset must name a file in the recording's folder"):
        open_recording(write(folder, dataset=name))


def test_an_archive_is_not_unpacked_and_its_links_are_not_followed(tmp_path):
    meta = write(tmp_path, bytes(80)).read_bytes()
    with tarfile.open(tmp_path / "a.sigmf", "w") as tar:
        entry, link = tarfile.TarInfo("../a.sigmf-meta"), tarfile.TarInfo("a.sigmf-data")
        entry.size, link.type, link.linkname = len(meta), tarfile.SYMTYPE, "r.sigmf-data"
        tar.addfile(entry, io.BytesIO(meta))
        tar.addfile(link)
    with pytest.raises(ValueError, match=r"must hold one \.sigmf-data file, got 0"):
        open_recording(tmp_path / "a.sigmf")
    assert not (tmp_path.parent / "a.sigmf-meta").exists()


@pytest.mark.filterwarnings("ignore::otfs_fast.OtfsWarning")
@pytest.mark.parametrize(
    ("known", "message"),
    [
        ({"datatype": "rf32_le"}, "core:datatype must be a type of complex samples"),
        ({"dataset": 7}, "core:dataset must be of type str"),
        ({"offset": -1}, "core:offset must be from 0"),
        ({"sample_rate": "fast"}, "core:sample_rate must be a real number"),
        ({"num_channels": 10**9}, "core:num_channels must be from 1 to 8"),
        ({"trailing_bytes": -1}, "core:trailing_bytes must be from 0"),
    ],
)
def test_bad_fields_are_named(tmp_path, known, message):
    with pytest.raises(ValueError, match=f"r.sigmf-meta: {message}"):
        open_recording(write(tmp_path, **known))


@pytest.mark.parametrize(
    "text", ["", pytest.param("[" * 10**5, id="deep"), "[]", '{"global": {}, "captures": [3]}']
)
def test_what_is_no_metadata_is_refused(tmp_path, text):
    write(tmp_path).write_text(text)
    with pytest.raises(ValueError, match=r"r\.sigmf-meta: .*must"):
        open_recording(tmp_path / "r")


def test_invalid_metadata_is_read_with_a_warning(tmp_path):
    with pytest.warns(of.OtfsWarning, match="not valid SigMF"):
        assert read(write(tmp_path, bytes(80), author=3)).shape == (1, 10)


@pytest.mark.parametrize("start", [0, 10**6], ids=["relative", "absolute"])
def test_headers_are_found_in_a_later_part_of_a_recording(tmp_path, start):
    data = SAMPLES.tobytes()
    captures = [{"core:sample_start": start + at, "core:header_bytes": 3} for at in (0, 10)]
    path = write(tmp_path, b"abc" + data[:80] + b"def" + data[80:], captures, offset=10**6)
    assert np.array_equal(read(path)[0], SAMPLES)
    assert open_recording(path).first_index == 10**6


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_metadata_as_other_programs_write_it(tmp_path, encoding):
    data = encoded(SAMPLES[None], "ci16_le")
    path = write(tmp_path, data, [{}], datatype="ri16_le", num_channels=2, dataset="r.dat")
    path.write_text(path.read_text(), encoding)
    (tmp_path / "r.sigmf-data").rename(tmp_path / "r.dat")
    (tmp_path / "r.cf32").write_bytes(SAMPLES.tobytes())  # which only shares the stem
    for name in ("r", "r.dat", "r.sigmf-meta", "r.cf32"):
        assert np.allclose(read(tmp_path / name), SAMPLES[None], atol=3e-5)


def test_a_given_type_replaces_one_that_cannot_be_read(tmp_path):
    path = write(tmp_path, SAMPLES.tobytes(), datatype="rf32_le")
    assert np.array_equal(next(open_recording(path, "cf32_le").pieces())[0], SAMPLES)


def test_a_needed_extension_is_named(tmp_path):
    needed = {"name": "packing", "version": "1.0.0", "optional": False}
    with pytest.warns(of.OtfsWarning, match="without its extension 'packing'"):
        open_recording(write(tmp_path, extensions=[needed]))


@pytest.mark.parametrize("name", ["a.sigmf-collection", "a.sigmf", "a.sigmf.zip"])
def test_a_collection_is_its_antennas_also_as_a_mac_packs_it(tmp_path, name):
    rows = SAMPLES.reshape(2, -1)
    for index, row in enumerate(rows):
        sigmf.fromarray(row).tofile(tmp_path / f"ch{index}")
    streams = ["ch0.sigmf-meta", "ch1.sigmf-meta"]
    sigmf.SigMFCollection(streams, base_path=tmp_path).tofile(tmp_path / "a")
    for path in list(tmp_path.iterdir()):
        path.with_name(f"._{path.name}").write_bytes(bytes(163))
    files = sorted(tmp_path.iterdir())
    with (
        tarfile.open(tmp_path / "a.sigmf", "w") as tar,
        zipfile.ZipFile(tmp_path / "a.sigmf.zip", "w") as zipped,
    ):
        for path in files:
            tar.add(path, f"a/{path.name}")
            zipped.write(path, f"a/{path.name}")
    assert np.array_equal(read(tmp_path / name), rows)


def test_an_archive_may_hold_a_dataset_under_its_own_name(tmp_path):
    path = write(tmp_path, SAMPLES.tobytes(), dataset="r.cf32")
    (tmp_path / "r.sigmf-data").rename(tmp_path / "r.cf32")
    sigmf.fromfile(path).tofile(tmp_path / "a.sigmf")
    assert np.array_equal(read(tmp_path / "a.sigmf")[0], SAMPLES)


@pytest.mark.parametrize("width", [1, 2, 3, 4])
@pytest.mark.parametrize("lost", [0, 10], ids=["whole", "cut short"])
def test_a_wav_file_gives_its_samples_and_rate(tmp_path, width, lost):
    values = np.rint(SAMPLES.view(np.float32) * 2.0 ** (8 * width - 1)) + 128 * (width == 1)
    with wave.open(str(tmp_path / "a.wav"), "wb") as file:
        file.setparams((2, width, 2_400_000, 0, "NONE", ""))
        file.writeframes(values.astype("<i4").view("u1").reshape(-1, 4)[:, :width].tobytes())
    whole = (tmp_path / "a.wav").read_bytes()
    (tmp_path / "a.wav").write_bytes(whole[: len(whole) - lost * 2 * width])
    assert open_recording(tmp_path / "a.wav").sample_rate == 2.4e6
    assert np.allclose(
        read(tmp_path / "a.wav"), SAMPLES[: 300 - lost], 0, 1.5 * 256.0**-width + 1e-7
    )


def test_a_wav_file_may_have_floats_antennas_and_a_recorders_chunk(tmp_path):
    wavfile.write(path := tmp_path / "a.wav", 10**7, SAMPLES.view(np.float32).reshape(-1, 4))
    body = path.read_bytes()[12:]
    body = b"WAVE" + b"auxi\3\0\0\0abc\0" + body + b"LIST\x10\0\0\0" + bytes(16)
    path.write_bytes(b"RIFF" + len(body).to_bytes(4, "little") + body)
    assert np.array_equal(read(path), SAMPLES.reshape(-1, 2).T)
    wavfile.write(path, 10**7, SAMPLES.real)
    with pytest.raises(ValueError, match=r"a WAV file of I and Q.*shape \(300,\)"):
        open_recording(path)
