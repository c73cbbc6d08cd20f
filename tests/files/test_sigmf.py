"""Reading SigMF recordings."""

import hashlib
import json
import sys
import tarfile

import numpy as np
import pytest
import sigmf

from jaxshrink.files import limits, open_recording, read_array

SAMPLES = np.arange(12, dtype="<i2").reshape(6, 2)


def record(folder, data, captures=({"core:sample_start": 0},), name="a", **fields):
    checksum = hashlib.sha512(data).hexdigest()
    fields = {"datatype": "ri16_le", "num_channels": 2, "sha512": checksum, **fields}
    info = {f"core:{key}": value for key, value in {"version": "1.2.0", **fields}.items()}
    (folder / fields.get("dataset", f"{name}.sigmf-data")).write_bytes(data)
    meta = folder / f"{name}.sigmf-meta"
    meta.write_text(json.dumps({"global": info, "captures": captures, "annotations": []}))
    return meta


@pytest.mark.parametrize("field", "rc")
@pytest.mark.parametrize(
    "part", ["i8", "u8", "i16_le", "u16_be", "i32_be", "u32_le", "f32_be", "f64_le"]
)
def test_stored_numbers_are_exact(tmp_path, field, part):
    dtype = np.dtype(f"{'>' if 'be' in part else '<'}{part[0]}{int(part[1:3]) // 8}")
    rng = np.random.default_rng(1)
    if dtype.kind == "f":
        stored = rng.standard_normal((4, 6)).astype(dtype)
    else:
        stored = rng.integers(np.iinfo(dtype).min, np.iinfo(dtype).max, (4, 6)).astype(dtype)
    expected = stored.astype("f4" if part == "f32_be" else "f8")
    if field == "c":
        expected = expected[:, ::2] + 1j * expected[:, 1::2]
    meta = record(tmp_path, stored.tobytes(), datatype=field + part, num_channels=expected.shape[1])
    sigmf.fromfile(meta).archive(tmp_path / "a.sigmf")
    for name in ("a.sigmf-meta", "a.sigmf-data", "a.sigmf"):
        np.testing.assert_array_equal(read_array(tmp_path / name), expected, strict=True)


def test_upper_case_extensions(tmp_path):
    record(tmp_path, SAMPLES.tobytes())
    paths = [p.rename(p.with_suffix(p.suffix.upper())) for p in list(tmp_path.iterdir())]
    for path in paths:
        np.testing.assert_array_equal(read_array(path), SAMPLES)


def test_headers_and_trailer_are_skipped(tmp_path):
    data = b"abc" + SAMPLES[:2].tobytes() + b"defgh" + SAMPLES[2:].tobytes() + b"z"
    captures = [
        {"core:sample_start": 0, "core:header_bytes": 3},
        {"core:sample_start": 2, "core:header_bytes": 5},
    ]
    meta = record(tmp_path, data, captures, dataset="raw.BIN", trailing_bytes=1)
    with tarfile.open(tmp_path / "a.sigmf", "w") as archive:
        archive.add(tmp_path, "run")
    for path in (meta, tmp_path / "a.sigmf"):
        np.testing.assert_array_equal(read_array(path), SAMPLES)
    with open_recording(meta) as recording:
        for frames in (1, 2, 3):
            np.testing.assert_array_equal(np.vstack(list(recording.pieces(frames))), SAMPLES)


def test_neither_a_dataset_nor_a_link_leads_out_of_the_folder(tmp_path):
    (folder := tmp_path / "run").mkdir()
    for dataset in ("../outside", str(tmp_path / "outside")):
        with pytest.raises(ValueError, match="outside is missing"):
            read_array(record(folder, SAMPLES.tobytes(), dataset=dataset))
    record(folder, SAMPLES.tobytes()).with_suffix(".sigmf-data").unlink()
    (folder / "a.sigmf-data").symlink_to(tmp_path / "outside")
    with tarfile.open(tmp_path / "a.sigmf", "w") as archive:
        archive.add(folder, "run")
    with pytest.raises(ValueError, match="sigmf-data is missing"):
        read_array(tmp_path / "a.sigmf")


def test_a_vast_tar_header_is_not_read(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_METADATA", 2**16)
    with tarfile.open(
        tmp_path / "a.sigmf.gz", "w:gz", pax_headers={"note": "x" * 2**17}
    ) as archive:
        archive.add(record(tmp_path, SAMPLES.tobytes()))
    with pytest.raises(ValueError, match="bytes of metadata"):
        read_array(tmp_path / "a.sigmf.gz")


def test_archive_of_two_recordings(tmp_path):
    record(tmp_path, SAMPLES.tobytes())
    record(tmp_path, (-SAMPLES).tobytes(), name="b")
    path = tmp_path / "both.sigmf"
    with tarfile.open(path, "w") as archive:
        archive.add(tmp_path, "run")
    with pytest.raises(ValueError, match=r"run/a \(6, 2\), run/b \(6, 2\); pick one with --key"):
        read_array(path)
    np.testing.assert_array_equal(read_array(path, key="run/b"), -SAMPLES)


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"num_channels": 5}, "not a whole number of 10-byte samples"),
        ({"num_channels": 0}, "core:num_channels is 0"),
        ({"sha512": "0" * 128}, "fails its core:sha512 checksum"),
        ({"datatype": "complex64"}, "core:datatype is 'complex64'"),
        ({"trailing_bytes": 99}, "do not fit in the data"),
    ],
)
def test_bad_metadata(tmp_path, fields, cause):
    with pytest.raises(ValueError, match=cause):
        read_array(record(tmp_path, SAMPLES.tobytes(), **fields))


def test_incomplete_recordings(tmp_path):
    meta = record(tmp_path, b"")
    with pytest.raises(ValueError, match="an empty array"):
        read_array(meta)
    meta.with_suffix(".sigmf-data").unlink()
    with pytest.raises(ValueError, match=r"a\.sigmf-data is missing"):
        read_array(meta)
    meta.write_text('{"global": ')
    with pytest.raises(ValueError, match="not valid JSON"):
        read_array(meta)


def test_size_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_ELEMENTS", 999)
    with pytest.raises(ValueError, match=r"\(500, 2\) is too large"):
        read_array(record(tmp_path, bytes(2000)))


def test_missing_sigmf_names_the_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "sigmf.sigmffile", None)
    with pytest.raises(ValueError, match="needs sigmf; install the io extra"):
        read_array(record(tmp_path, SAMPLES.tobytes()))


def test_an_extension_that_is_not_optional_is_refused(tmp_path):
    extension = {"name": "packing", "version": "1.0.0", "optional": True}
    meta = record(tmp_path, SAMPLES.tobytes(), extensions=[extension])
    np.testing.assert_array_equal(read_array(meta), SAMPLES)
    record(tmp_path, SAMPLES.tobytes(), extensions=[extension | {"optional": False}])
    with pytest.raises(ValueError, match="needs the SigMF extension 'packing'"):
        read_array(meta)
