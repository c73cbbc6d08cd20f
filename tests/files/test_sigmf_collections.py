"""SigMF collections, compressed archives and captures."""

import hashlib
import json
import tarfile
import zipfile

import numpy as np
import pytest

from jaxshrink.files import limits, open_recording, read

PARTS = np.random.default_rng(6).integers(-999, 999, (40, 3, 2)).astype("<i2")
SAMPLES = PARTS[..., 0] + 1j * PARTS[..., 1]
NAMES = ["north", "east", "up.1"]  # Not in alphabetical order.
ARCHIVES = ["a.sigmf", "a.sigmf.gz", "a.sigmf.xz", "a.sigmf.zip", "A.1.SIGMF.GZ"]


def record(folder, name, parts, tuning=((0, 1e9),), **fields):
    fields = {
        "datatype": "ci16_le",
        "num_channels": parts[0].size // 2,
        "sample_rate": 2e6,
        "sha512": hashlib.sha512(parts.tobytes()).hexdigest(),
    } | fields
    info = {f"core:{key}": value for key, value in fields.items()}
    captures = [{"core:sample_start": start, "core:frequency": f} for start, f in tuning]
    folder.mkdir(parents=True, exist_ok=True)
    (folder / f"{name}.sigmf-data").write_bytes(parts.tobytes())
    meta = folder / f"{name}.sigmf-meta"
    meta.write_text(json.dumps({"global": info, "captures": captures}))
    return meta


def collect(folder, nested=False, pairs=False, **options):
    streams = []
    for index, name in enumerate(NAMES):
        meta = record(folder / name if nested else folder, name, PARTS[:, index], **options)
        checksum = hashlib.sha512(meta.read_bytes()).hexdigest()
        streams.append([name, checksum] if pairs else {"name": name, "hash": checksum})
    path = folder / "array.sigmf-collection"
    path.write_text(json.dumps({"collection": {"core:streams": streams}}))
    return path


def pack(folder, path):
    kind = path.suffix.lower()[1:]
    if kind == "zip":
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            for file in folder.rglob("*"):
                archive.write(file, file.relative_to(folder.parent))
    else:
        with tarfile.open(path, "w" if kind == "sigmf" else f"w:{kind}") as archive:
            archive.add(folder, folder.name)
    return path


@pytest.mark.parametrize("name", [None, *ARCHIVES])
@pytest.mark.parametrize("nested", [False, True])
def test_streams_become_columns_in_order(tmp_path, name, nested):
    path = collect(tmp_path / "run", nested, pairs=nested)
    path = pack(path.parent, tmp_path / name) if name else path
    np.testing.assert_array_equal(read(path), SAMPLES, strict=True)
    np.testing.assert_array_equal(read(path, "up.1"), SAMPLES[:, 2:])
    with open_recording(path, counts=[3]) as file:
        assert (file.frames, file.rate, file.centre, file.is_complex) == (40, 2e6, 1e9, True)
        for _ in range(2):
            np.testing.assert_array_equal(np.vstack(list(file.pieces(7))), SAMPLES)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"parts": PARTS[:30, 1]}, r"length \(east has 30 samples, north has 40"),
        ({"sample_rate": 1e6}, r"core:sample_rate \(east has 1,000,000 Hz"),
        ({"tuning": [(0, 1e9 + 1)]}, r"core:frequency \(east has 1,000,000,001 Hz"),
        ({"datatype": "cu16_le"}, "core:datatype"),
        ({"sha512": "0" * 128}, r"east\.sigmf-data fails its core:sha512"),
    ],
)
def test_unlike_streams_are_refused(tmp_path, options, cause):
    path = collect(tmp_path)
    record(tmp_path, "east", **{"parts": PARTS[:, 1]} | options)
    with pytest.raises(ValueError, match=cause):
        read(path)
    np.testing.assert_array_equal(read(path, "north"), SAMPLES[:, :1])


def test_changed_and_missing_members(tmp_path):
    path = collect(tmp_path)
    meta = record(tmp_path, "east", PARTS[:, 1], author="someone")
    with pytest.warns(UserWarning, match="east does not match its hash"):
        read(path)
    meta.unlink()
    with pytest.raises(ValueError, match=r"lists east\.sigmf-meta, which cannot be found"):
        read(path)


def test_a_collection_stays_in_its_folder(tmp_path):
    record(tmp_path, "outside", PARTS)
    path = collect(tmp_path / "run")
    for name in ("../outside", str(tmp_path / "outside")):
        path.write_text(json.dumps({"collection": {"core:streams": [{"name": name}]}}))
        with pytest.raises(ValueError, match="cannot be found"):
            read(path)


@pytest.mark.parametrize("nested", [False, True])
def test_a_member_by_itself_names_its_collection(tmp_path, nested):
    collect(tmp_path, nested)
    with pytest.warns(UserWarning, match=r"one channel of the collection .*array\.sigmf-coll"):
        read(next(tmp_path.rglob("east.sigmf-data")))
    with pytest.warns(UserWarning, match=r"collection far\.sigmf-collection"):
        read(record(tmp_path, "moved", PARTS[:, 0], collection="far"))
    assert read(record(tmp_path, "unrelated", PARTS[:, 0])).shape == (40, 1)


@pytest.mark.parametrize("collection", [False, True])
def test_captures_at_different_frequencies(tmp_path, collection):
    tuning = [(0, 1e9), (10, 2.4e9), (25, 1e9)]
    path = collect(tmp_path, tuning=tuning) if collection else record(tmp_path, "a", PARTS, tuning)
    listing = "capture0 at 1,000,000,000 Hz, capture1 at 2,400,000,000 Hz"
    with pytest.warns(UserWarning, match=f"joined .*{listing}.*pick one with key="):
        np.testing.assert_array_equal(read(path), SAMPLES)
    with pytest.raises(ValueError, match=f"{listing}.*--key"), open_recording(path, counts=[3]):
        pass
    np.testing.assert_array_equal(read(path, "capture2"), SAMPLES[25:])
    with open_recording(path, "capture1", counts=[3]) as file:
        assert (file.frames, file.centre) == (15, 2.4e9)
        np.testing.assert_array_equal(np.vstack(list(file.pieces(4))), SAMPLES[10:25])
    with pytest.raises(ValueError, match="has no capture3; give key= capture0 to capture2"):
        read(path, "capture3")


def test_a_capture_of_one_recording_in_an_archive(tmp_path):
    record(tmp_path / "run", "a", PARTS, [(100, 1e9), (110, 1e9)], offset=100, sha512=None)
    record(tmp_path / "run", "b", PARTS)
    path = pack(tmp_path / "run", tmp_path / "a.sigmf.xz")
    np.testing.assert_array_equal(read(path, "a"), SAMPLES)
    np.testing.assert_array_equal(read(path, "run/a/capture1"), SAMPLES[10:])
    with pytest.raises(ValueError, match="give key= one of: run/a, run/b"):
        read(path, "c")


@pytest.mark.parametrize("name", ARCHIVES[1:4])
def test_bombs_and_damage(tmp_path, monkeypatch, name):
    record(tmp_path / "run", "a", PARTS)
    (tmp_path / "run" / "padding").write_bytes(bytes(2**22))
    path = pack(tmp_path / "run", tmp_path / name)
    before = sorted(tmp_path.rglob("*"))
    np.testing.assert_array_equal(read(path), SAMPLES)
    assert sorted(tmp_path.rglob("*")) == before
    for limit, cause in (("FREE_EXPANSION", "200 times"), ("MAX_METADATA", "bytes of metadata")):
        with monkeypatch.context() as patch, pytest.raises(ValueError, match=cause):
            patch.setattr(limits, limit, 100)
            read(path)
    path.write_bytes(path.read_bytes()[:-6])
    with pytest.raises(ValueError, match=f"truncated, damaged or not a {name[1:]} file"):
        read(path)
